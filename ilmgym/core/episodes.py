"""Episodes of a market in lockstep: the engine under every adapter."""

import math
import secrets
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats
from ilmgym.core.actions import checked_actions, choice_counts
from ilmgym.core.chance import Chance, Keys, episode_keys, seed_keys
from ilmgym.core.market import Market, Outcome, defines, take
from ilmgym.core.picture import drawn_figure, pixels
from ilmgym.core.scenarios import applied
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Independent decisions are drawn ahead, up to this many at once, so that a small batch is cheap.
_DRAWN_AHEAD = 2048


class Episodes:
    """`size` episodes that start and end together.

    `axes` are any that actions and payoffs have after the batch: the number of bidders in a game.
    """

    def __init__(self, market: Market[Any], size: int, *axes: int) -> None:
        if size < 1:
            raise InputError(f"the number of environments must be at least 1, not {size}")
        _require_within_limits(market, size)
        self.market, self.size, self._axes = market, size, axes
        self.state: Any = None
        """The state in which the next decision is taken."""
        self.observation: Array = np.empty(0)
        self.decisions = 0
        """How many have been taken in this episode."""
        self._seeds: Array = seed_keys([secrets.randbits(64)]).repeat(size) + np.arange(
            size, dtype=np.uint64
        )
        self._length = market.horizon
        self._started = np.zeros(size, np.int64)

    @property
    def over(self) -> bool:
        return self.decisions == self._length

    def seed(self, seeds: Sequence[int | None]) -> None:
        """Restart each row's stream of episodes. A row whose seed is None goes on with its own."""
        rows = [row for row, seed in enumerate(seeds) if seed is not None]
        self._seeds[rows] = seed_keys(seed for seed in seeds if seed is not None)
        self._started[rows] = 0

    def start(self, keys: Keys | None = None, scenario: Mapping[str, Any] | None = None) -> Array:
        """Begin each row's next episode, or those of `keys`, and return the observations.

        The values in `scenario` replace the drawn ones of the first decision.
        """
        keys = episode_keys(self._seeds, self._started) if keys is None else keys
        if scenario is not None:  # first, so that a refused one changes nothing
            drawn = self.market.draw(Chance(keys, np.zeros(self.size, np.int64)))
            first = applied(self.market, drawn, scenario)
        self._keys = keys
        self._started += 1
        self.decisions = 0
        if scenario is None:
            self._draw()
        else:
            self._hold(first)
        self._enter()
        self._length = (
            self.market.horizon if scenario is None else self.market.decisions_left(self.state)
        )
        self._shown: tuple[Any, Array | None] = self.state, None
        return self.observation

    def step(self, actions: Array) -> tuple[Outcome, Floats]:
        """Settle checked actions and move on. Returns the outcome and the rewards."""
        self.require_running()
        outcome = self.market.settle(self.state, actions)
        rewards = (outcome.payoff - self._shift[self._rows]) / self._scale[self._rows]
        self._shown = self.state, actions
        self._move_on(actions)
        return outcome, rewards

    def checked(self, actions: Any) -> Array:
        return checked_actions(self.market.action_space, actions, self.size, *self._axes)

    def optimal_actions(self) -> Array:
        self.require_running()
        return self.checked(self.market.optimum(self.state))

    def regret(self, actions: Array) -> Floats:
        """Dollars that `actions` lose against the optimum in the present state."""
        best = self.market.value(self.state, self.optimal_actions())
        return best - self.market.value(self.state, actions)

    def side_chance(self) -> Chance:
        """Luck for a random policy at this decision, apart from the market's own."""
        return Chance(self._keys, np.full(self.size, -2 - self.decisions))

    def action_masks(self) -> Bools:
        """(row, choice): which choices are not void, for each entry of the action in turn."""
        space = self.market.action_space
        if isinstance(space, spaces.Box):
            raise InputError(f"{type(self.market).__name__} has continuous actions, so no masks")
        allowed = allowed_actions(self.market, self.present())
        return (
            np.ones((self.size, choice_counts(space).sum()), bool) if allowed is None else allowed
        )

    def present(self) -> Any:
        if self.state is None:
            raise InputError("there is no state yet: call reset() first")
        return self.state

    def last_decision(self) -> tuple[Any, Array]:
        """The last state and its actions; at the start, the first state and doing nothing."""
        self.present()
        state, actions = self._shown
        return state, self.checked(self.market.idle(state)) if actions is None else actions

    def figure(self, row: int) -> "Figure":
        state, actions = self.last_decision()
        return drawn_figure(self.market, take(state, [row]), actions[[row]])

    def pictures(self) -> list[Array]:
        return [pixels(self.figure(row)) for row in range(self.size)]

    def require_running(self) -> None:
        if self.state is None or self.over:
            raise InputError("no episode is running: call reset() first")

    def _move_on(self, actions: Array) -> None:
        self.decisions += 1
        if self.market.sequential:
            chance = Chance(self._keys, np.full(self.size, self.decisions))
            self._hold(self.market.advance(self.state, actions, chance))
        elif self._rows.stop == len(self._observations):
            self._draw()
        self._enter()

    def _draw(self) -> None:
        left = 1 if self.market.sequential else self.market.horizon + 1 - self.decisions
        steps = self.decisions + np.arange(min(left, max(1, _DRAWN_AHEAD // self.size)))
        chance = Chance(np.tile(self._keys, len(steps)), steps.repeat(self.size))
        self._hold(self.market.draw(chance))

    def _hold(self, states: Any) -> None:
        market = self.market
        self._states = states
        self._observations = np.array(market.observe(states), dtype=market.observation_space.dtype)
        zeros = np.zeros((len(self._observations), *self._axes))
        self._shift = market.payoff_shift(states) + zeros
        self._scale = market.payoff_scale(states) + zeros
        self._rows = slice(0, 0)

    def _enter(self) -> None:
        self._rows = slice(self._rows.stop, self._rows.stop + self.size)
        self.state = take(self._states, self._rows)
        self.observation = self._observations[self._rows].copy()


def _require_within_limits(market: Market[Any], size: int) -> None:
    """Refuse a batch that is too large, before any of it is allocated."""
    limits.require_at_most(size, limits.BATCH, "environments")
    entries = size * math.prod(market.observation_space.shape)
    limits.require_at_most(
        entries, limits.OBSERVED_NUMBERS, "observed numbers", f"{size:,} environments"
    )
    if size > _DRAWN_AHEAD and defines(market, "flow_after"):
        one = market.draw(Chance.of_seed(0, 1))
        flow = market.flow_after(one, checked_actions(market.action_space, market.idle(one), 1))
        buses = size * flow.net.n_bus if flow is not None else 0
        limits.require_at_most(
            buses, limits.BATCH_TIMES_BUSES, "buses in all", f"{size:,} environments"
        )


def allowed_actions(market: Market[Any], state: Any) -> Bools | None:
    # A market that is older than masks may use that name for data of its own.
    return market.allowed_actions(state) if callable(market.allowed_actions) else None


def require_regret(market: Market[Any]) -> None:
    """Refuse `regret=True` where the market cannot give it."""
    name = type(market).__name__
    if market.reference == "none":
        raise InputError(f"regret=True: {name} has no optimum to measure regret against")
    if not market.has_value:
        raise InputError(
            f"regret=True: {name} cannot value single decisions; ilmgym.evaluate gives the regret "
            "of whole episodes"
        )


def info_columns(outcome: Outcome, regret: Floats | None = None) -> dict[str, Array]:
    """The entries of `info`, each with the batch on its first axis."""
    columns: dict[str, Array] = {"payoff": outcome.payoff}
    if outcome.secure is not None:
        columns["secure"] = outcome.secure
    if outcome.reason is not None:
        columns["reason"] = outcome.reason
    if regret is not None:
        columns["regret"] = regret
    columns.update(outcome.details)
    if outcome.secure is not None and "cost" not in columns:
        columns["cost"] = 1.0 - outcome.secure
    return columns
