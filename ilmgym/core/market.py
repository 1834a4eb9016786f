"""The one definition of an environment, from which every interface is derived."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces

from ilmgym import params as parameters
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.actions import checked_actions
from ilmgym.core.chance import Chance
from ilmgym.core.fields import numbers_in, with_numbers
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ilmgym.core.days import Days
    from ilmgym.physics import PowerFlow

State = TypeVar("State")
Method = TypeVar("Method", bound=Callable[..., Any])
Reference = Literal["analytic", "exact", "local", "bound", "bracket", "none"]


class Outcome(NamedTuple):
    """What a batch of actions brought. All of it reaches `info`."""

    payoff: Floats
    """Dollars, negative for a cost."""
    secure: Bools | None = None
    """Whether the grid kept its limits, in an operator's market."""
    reason: Array | None = None
    """Why not, as text; empty where nothing went wrong."""
    details: Mapping[str, Array] = MappingProxyType({})
    """Further results, named with their units.

    An operator's market adds `cost`: how far the limits are broken, and 0 where it is `secure`.
    """


@dataclass(frozen=True)
class Guidance:
    """How `ilmgym train --recipe guided` trains: it imitates a teacher, and then practises."""

    lessons: int = 4000
    """The number of the teacher's decisions. For a bidder, of tables of every bid's payoff."""
    updates: int = 1500
    """Gradient steps on those lessons."""
    steps: int = 0
    """Decisions of practice. A sequential market practises by its recipe's algorithm."""
    tries: int = 16
    """The actions that practice compares in each scenario."""
    layers: tuple[int, ...] = (128, 128)
    teachers: tuple[str, ...] = ("optimal",)
    """Names of benchmarks or of the market's methods. The first that it has is imitated."""
    spread: tuple[float, float] = (0.1, 0.01)
    """Exploration at the start and the end of practice.

    For continuous actions it is a standard deviation. For discrete ones it is the weight of
    entropy, as a share of the mean payoff at stake.
    """
    fines: str | None = None
    """The entry of `details` that holds the fines, if practice is to count only `fine_share`.

    The shield removes a small violation for much less than its fine, so the agent need not keep
    its distance from the limits.
    """
    fine_share: float = 1.0
    whole_numbers: tuple[int, ...] = ()
    """If the first entries of a continuous action stand for whole numbers: the choices of each.

    The choices take equal parts of the range from -1 to 1. Unless they make over 4,096
    combinations, practice then learns the cost of every combination.
    """

    @property
    def learns_combinations(self) -> bool:
        return 1 < math.prod(self.whole_numbers) <= 4096


@dataclass(frozen=True)
class Recipe:
    """How `ilmgym train` trains on a market, and how much work evaluation puts in."""

    algorithm: str = "ppo"
    steps: int = 300_000
    n_envs: int = 256
    layers: tuple[int, ...] = (64, 64)
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Arguments of the Stable-Baselines3 class, over those in `training/algorithms.py`."""
    episodes: int = 200
    """Episodes in an evaluation. Fewer suit a market whose optimum is slow."""
    fit_steps: int = 1_000_000
    """About how many decisions are settled in the search for the best constant action."""
    policy: Any = None
    """A Stable-Baselines3 policy class or its import string, in place of the algorithm's MLP."""
    guided: Guidance = Guidance()

    def scaled(self, share: float) -> "Recipe":
        """With that share of the decisions, for a larger setting in which each takes longer."""
        guided = self.guided
        lessons = max(int(share * guided.lessons), guided.lessons // 5)
        guided = replace(guided, lessons=lessons, steps=int(share * guided.steps))
        steps, fit_steps = int(share * self.steps), int(share * self.fit_steps)
        return replace(self, steps=steps, fit_steps=fit_steps, guided=guided)


def unit_box(size: int) -> spaces.Box:
    """The space of `size` numbers between -1 and 1."""
    return spaces.Box(-1.0, 1.0, (size,), np.float32)


def numbered(noun: str, count: int) -> list[str]:
    return [f"{noun} {index} (no unit)" for index in range(count)]


def take(state: Any, rows: Any) -> Any:
    """Some rows of a state. `rows` is a slice or an array of indices."""
    if isinstance(state, np.ndarray):
        return state[rows]
    parts = [part[rows] if isinstance(part, np.ndarray) else take(part, rows) for part in state]
    return tuple.__new__(type(state), parts)


def fallback(method: Method) -> Method:
    """Mark a method that only stands in for one which a market may leave out."""
    method.is_fallback = True  # type: ignore[attr-defined]
    return method


def defines(market: Any, *methods: str) -> bool:
    """Whether a market or its class has one of the methods, and not just its fallback."""
    found = (getattr(market, name, None) for name in methods)
    return any(method and not hasattr(method, "is_fallback") for method in found)


class _UnstatedReference:
    """Nobody has claimed a proof, so an optimum counts as `local`."""

    def __get__(self, market: Any, owner: type) -> Reference:
        return "local" if defines(owner, "optimum", "optimum_one") else "none"


def holds_cvxpy(value: Any, depth: int = 3) -> bool:
    if type(value).__module__.startswith("cvxpy."):
        return True
    parts = getattr(value, "__dict__", value)
    parts = list(parts.values()) if isinstance(parts, dict) else parts
    nested = depth > 0 and isinstance(parts, list | tuple)
    return nested and any(holds_cvxpy(part, depth - 1) for part in parts)


class Market(ABC, Generic[State]):
    """A market as pure functions of a batch of states.

    A state is a NamedTuple of arrays (or of such tuples) with the batch on the first axis. No
    method changes it, and no row's result depends on another row or on an earlier call.

    Actions also have the batch on the first axis. They arrive checked: those of a Box as float64
    that were clipped and rounded to float32, all others as int64.

    A subclass sets both spaces in `__init__`. There it may also override the attributes below,
    where they depend on the parameters.
    """

    Params: ClassVar[type[parameters.Params]] = parameters.Params
    reference: Reference = _UnstatedReference()  # type: ignore[assignment]
    """What kind of optimum `optimum` gives. Unless stated, `local`, or `none` if there is none."""
    sequential: bool = False
    """Whether a decision affects later ones. If so, write `advance` and `value` too."""
    horizon: int = 24
    """The number of decisions in an episode."""
    tolerance: float = 1e-6
    """Dollars by which an action may beat `optimum`, through rounding and solver precision."""
    recipe: Recipe = Recipe()
    days: "Days | None" = None
    """The days of the user's series, if one drives the scenarios. Reports name them."""
    remarks: Sequence[str] = ()
    """What was assumed, chosen or left out, in sentences that `show` and reports print."""
    currency: str = "$"
    """The unit of payoffs."""
    payoff_parts: Sequence[str] = ()
    """Names of `details` that add up to the payoff. Reports split the gain by them."""
    episodes_per_year: float | None = None
    """If episodes follow one another in time, reports also give the gain for a year."""
    n_contingencies: int = 1
    """The length of the contingency axis of `limit_margins`, for `with_contingencies`."""

    observation_space: spaces.Box
    action_space: spaces.Space[Any]

    def __init__(self, params: Any) -> None:
        self.params = params

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A solved cvxpy problem does not pickle, so a copy is built anew from the parameters.
        if "cvxpy" in sys.modules and holds_cvxpy(self):
            return type(self), (self.params,)
        return super().__reduce_ex__(protocol)

    @cached_property
    def role(self) -> Literal["operator", "bidder"]:
        """What `gap` is a share of: an operator's cost, or a bidder's gain over doing nothing.

        Unless stated, a market whose outcomes say whether the grid is secure is an operator's.
        """
        state = self.draw(Chance.of_seed(0, 1))
        idle = checked_actions(self.action_space, self.idle(state), 1)
        return "bidder" if self.settle(state, idle).secure is None else "operator"

    @cached_property
    def has_value(self) -> bool:
        """Whether `value` exists. Without it, regret is known only for whole episodes."""
        return not self.sequential or defines(self, "value", "value_one")

    @abstractmethod
    def draw(self, chance: Chance) -> State:
        """Scenarios: one for every decision, or the first state of an episode if `sequential`."""

    @abstractmethod
    def observe(self, state: State) -> Array:
        """What the agent sees, scaled to lie in `observation_space`."""

    @abstractmethod
    def settle(self, state: State, action: Array) -> Outcome:
        """Clear the market."""

    @fallback
    def optimum(self, state: State) -> Array:
        """The action with the greatest `value`. A market without it is compared by payoff alone."""
        raise InputError(
            f"{type(self).__name__} has no optimum, so it has no optimal action and no regret; "
            "compare policies by their payoff, or give the market an optimum()"
        )

    @fallback
    def bound(self, state: State) -> Floats:
        """For a `bracket`: a number for each first state of an episode.

        No policy can expect more from a whole episode than the mean of these numbers.
        """
        raise NotImplementedError(f"{type(self).__name__} is a bracket, so it needs bound()")

    def advance(self, state: State, action: Array, chance: Chance) -> State:
        """The next state of a sequential market. After the last decision it is only observed."""
        raise NotImplementedError(f"{type(self).__name__} is sequential, so it needs advance()")

    @fallback
    def value(self, state: State, action: Array) -> Floats:
        """The expected payoff of `action`, and of optimal play in the rest of a sequential episode.

        Regret is the optimum's value less the action's.
        """
        if self.sequential:
            raise NotImplementedError(f"{type(self).__name__} is sequential, so it needs value()")
        return self.settle(state, action).payoff

    @fallback
    def value_table(self, state: State) -> Floats:
        """`value` of every discrete action: (batch, *choices), with an axis for each entry.

        Guided training calls this if it is defined, as it may be much quicker than one at a time.
        """
        raise NotImplementedError(f"{type(self).__name__} has no value_table()")

    def payoff_shift(self, state: State) -> Floats | float:
        """Reward is (payoff - shift) / scale.

        In a sequential market the shift must not depend on earlier actions either, and the scale
        must be the same at every step.
        """
        return 0.0

    def payoff_scale(self, state: State) -> Floats | float:
        """Dollars in one unit of reward."""
        return 1.0

    def idle(self, state: State) -> Array:
        """The action of doing nothing. Unless overridden, zeros."""
        return np.zeros((len(self.observe(state)), *(self.action_space.shape or ())))

    def benchmarks(self) -> dict[str, Callable[[State], Array]]:
        """Rules by name, besides `optimal`, `constant`, `random` and `idle`."""
        return {}

    @cached_property
    def observation_names(self) -> Sequence[str]:
        """A distinct name for each entry of an observation, ending in its unit in brackets."""
        return numbered("observation", math.prod(self.observation_space.shape))

    @cached_property
    def action_names(self) -> Sequence[str]:
        """The same for an action. A Discrete one has one entry."""
        return numbered("action", math.prod(self.action_space.shape or ()))

    def values_in_force(self) -> dict[str, Any]:
        """Every parameter as plain data, with what an unset one came to, and the checks' too."""
        return dict(self.params)

    @fallback
    def read_scenario(self, state: State) -> dict[str, Array]:
        """All the inputs of each decision, as (batch,) arrays named like `load_mw_bus_5`.

        By default these are the numbers in the state, under the names of its fields.
        """
        return {name: column.copy() for name, column in numbers_in(state, 1)}

    def with_scenario(self, state: State, values: Mapping[str, Array]) -> State:
        """`state` with some of the inputs of `read_scenario` replaced, and all that they imply.

        A value that makes no sense, such as a negative capacity, raises an InputError.
        """
        return with_numbers(state, values, 1)

    def decisions_left(self, state: State) -> int:
        """The length of an episode that begins in `state`, whose time a scenario may have set."""
        return self.horizon

    def itemise_action(self, state: State, action: Array) -> dict[str, Array]:
        """Each bid or move in physical units, as (batch,) arrays named like `cut_mw_bus_5`."""
        return self.describe_action(state, action)

    @fallback
    def flow_after(self, state: State, action: Array) -> "PowerFlow | None":
        """In an AC market, the flow of the intact network once `action` is taken."""
        return None

    def moves_of(self, state: State, action: Array) -> Floats:
        """A continuous action in MW or like units, in which the shield and imitation measure.

        Each move rises with its own entry of the action. Override this, `action_of` and
        `move_range` together, if the action has dead bands or entries of very different effect.
        """
        return action

    def action_of(self, state: State, moves: Floats) -> Array:
        """The inverse of `moves_of`."""
        return moves

    def move_range(self, state: State) -> tuple[Floats, Floats]:
        """The least and the greatest of each move, with the batch on the first axis."""
        ones = np.ones(np.shape(self.idle(state)))
        return -ones, ones

    @fallback
    def limit_margins(self, state: State, action: Array) -> Floats:
        """For the shield: the headroom to each limit, as a share of it, and negative if broken.

        The shape is (batch, limit) or (batch, contingency, limit), with NaN where there is no power
        flow. Without this method, the shield has only `secure` and `details["cost"]` to go by.
        """
        outcome = self.settle(state, action)
        secure = np.asarray(outcome.secure)
        return np.where(secure, 0.0, -outcome.details.get("cost", 1.0))[:, None]

    @fallback
    def limit_slopes(self, state: State, action: Array, wanted: Bools) -> Floats:
        """(margin, move): the derivatives of `limit_margins(state, action)[wanted]` by the moves.

        `wanted` has three axes. Without this method, the shield takes finite differences.
        """
        raise NotImplementedError(f"{type(self).__name__} has no limit_slopes()")

    @fallback
    def with_contingencies(self, state: State, chosen: Ints) -> State:
        """For the shield: a state that checks only the `chosen` of its `n_contingencies`.

        `chosen` is (batch, count), and holds places on the second axis of `limit_margins`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no with_contingencies()")

    def estimated_margins(self, state: State, action: Array) -> Floats:
        """A quick guess at `limit_margins`, with no NaN, to rank the contingencies by."""
        margins = self.limit_margins(state, action)
        return np.where(np.isnan(margins), -np.inf, margins)

    def allowed_actions(self, state: State) -> Bools | None:
        """Where some discrete choices are void: (batch, choice), each entry's choices in turn."""
        return None

    def describe_action(self, state: State, action: Array) -> dict[str, Array]:
        """A few quantities that sum an action up, by name with unit, for reports."""
        columns = action.reshape(len(action), -1).T
        return {f"action {index}": column for index, column in enumerate(columns)}

    def plot(self, figure: "Figure", state: State, action: Array) -> None:
        """Draw one decision, given as a batch of one, on an empty figure."""
        seen, done = figure.subplots(1, 2)
        observation = self.observe(state)[0]
        seen.bar(range(len(observation)), observation)
        seen.set(title="Observation", xlabel="entry")
        quantities = self.describe_action(state, action)
        done.barh(list(quantities), [values[0] for values in quantities.values()])
        done.set(title="Action")

    def plot_episode(
        self, figure: "Figure", states: Sequence[State], actions: Sequence[Array]
    ) -> None:
        """Draw a whole episode, given as batches of one. Reports show it, unless it stays empty."""
