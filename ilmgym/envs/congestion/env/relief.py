"""CongestionRelief: curtail load and redispatch generation so that the network survives outages."""

import warnings
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Market, Outcome, Recipe, take, unit_box
from ilmgym.envs.congestion.case import OBSERVATION_LIMIT, Hours, ReliefParams
from ilmgym.envs.congestion.kernel import (
    MOST_ROWS,
    action_of,
    costs_of,
    moves_of,
    thermal_constants,
    thermal_step,
    violations_of,
)
from ilmgym.envs.congestion.model import INTACT, Conditions
from ilmgym.envs.congestion.solve import Task, minimise, solve_quickly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REWARDS_IN_A_FINE = 100.0
PPO_SETTINGS = {
    "n_steps": 8,
    "batch_size": 512,
    "n_epochs": 4,
    "policy_kwargs": {"log_std_init": -2.0},
}
_terms_of = attrgetter(
    "contingencies", "fine", "made_mw", "marginal_per_mwh", "lower_mw", "upper_mw"
)


class Situation(NamedTuple):
    conditions: Conditions
    is_correction: Bools
    """Whether the state of the network is already known."""
    contingencies: Ints
    """The contingencies whose limits are fined after this decision."""
    fine: Floats
    made_mw: Floats
    """The moves of an earlier decision."""
    marginal_per_mwh: Floats
    """What each customer's next MW costs."""
    lower_mw: Floats
    upper_mw: Floats
    observation: Floats


class CongestionRelief(Market[Situation]):
    r"""An operator curtails load and redispatches generation to keep an AC network secure.

    ## Description

    The problem is that of Wu (2008), chapter 5. Customer $i$ has reported the type $\theta_i$, and
    generators move at the price $\rho$. Every one of `checks` must hold in the intact network and
    after each of `outages`. The load, the types and the price are drawn anew each hour.

    With `mode="preventive"` one action must secure every state. With `"corrective"` an outage has
    happened, and the action is limited by `corrective_share`. With `"both"` the operator acts, sees
    which outage happens, if any, and corrects.

    On your own `network`, whatever you do not give is chosen at peak load: the three worst outages
    that can be remedied, and the customers and generators that help most. If its ratings never
    bind, they are derived from its flows. `docs/congestion.md` has the rules.

    ## Action

    For each customer, the share of its curtailable load to cut; 0 or less cuts nothing. Then, for
    each generator but the first, a move: none from -0.2 to 0.2, and its whole room at -1 or 1. The
    first generator balances the others, whose moves are trimmed if it cannot.

    ## Observation

    How far each limit that can bind is broken before the action; the load level; the redispatch
    price; each customer's load and type, against the usual. Outside preventive mode there follow
    the state that is known, one-hot, and with `mode="both"` the moves already made.

    ## Reward

    The payoff is minus $\sum_i [K_1 x_i^2 + K_2 (1 - \theta_i) x_i] + \rho \sum_j |\Delta P_j|$,
    less `fine` times the sum of the negative margins. A state that is islanded or has no power flow
    breaks every limit in full. After an outage in `mode="both"`, the fine is divided by the
    outage's probability, so that it never pays to gamble. `info["reason"]` names the worst limit.
    Rents are settled outside the environment. The reward is the payoff in hundredths of `fine`.

    ## Episode

    A day of 24 independent decisions. With `mode="both"`, two decisions in sequence; the second
    moves nothing if there is no outage.

    ## Benchmarks

    `optimal` is the thesis's iterated quadratic programme, a local optimum. `idle` does nothing.
    """

    Params: ClassVar[type[ReliefParams]] = ReliefParams
    params: ReliefParams
    reference = "local"
    tolerance = 0.01
    recipe = Recipe(steps=600_000, settings=PPO_SETTINGS, episodes=40, fit_steps=200_000)

    def __init__(self, params: ReliefParams) -> None:
        super().__init__(params)
        self.hours = Hours(params)
        self.relief, self.days = self.hours.study.relief, self.hours.level.days
        self.security = security = self.relief.security
        if not self.hours.binds:
            warnings.warn(
                f"{security.network.name}: no limit binds, so the optimum is to do nothing; "
                "raise load_levels or tighten the checks",
                stacklevel=2,
            )
        if params.mode == "both":
            self.sequential, self.horizon = True, 2
        self.tolerance = max(self.tolerance, 2e-6 * self.relief.fine)
        self._n, self._thermal = len(security.customers), thermal_constants(security)
        known = {
            "corrective": security.n_contingencies,
            "both": security.n_contingencies + security.n_moves,
        }
        size = self.hours.size + known.get(params.mode, 0)
        self.observation_space = spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,))
        self.action_space = unit_box(security.n_moves - bool(len(security.generators)))
        faults = (*(f"{label} is broken" for label in security.labels), "split, or no power flow")
        reasons = (f"{state}: {fault}" for state in security.state_names for fault in faults)
        self._reasons = np.array(["", *reasons], dtype=object)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        # A copy's arrays are writeable, for which every kernel would be compiled again.
        vars(self).update(attributes, _thermal=thermal_constants(attributes["security"]))

    def draw(self, chance: Chance) -> Situation:
        conditions, relief = self.hours.draw(chance), self.relief
        if self.params.mode == "corrective":
            weights = np.append(0.0, relief.outage_weights) if len(relief.outage_weights) else [1.0]
            nothing = np.zeros((chance.size, self.security.n_moves))
            return self._correction(conditions, chance.choice(weights), nothing)
        lower_mw, upper_mw = relief.bounds(conditions)
        observation = np.zeros((chance.size, *self.observation_space.shape))
        observation[:, : self.hours.size] = self.hours.observe(conditions)
        contingencies = np.arange(1 if self.sequential else self.security.n_contingencies)
        return Situation(
            conditions,
            np.zeros(chance.size, bool),
            np.tile(contingencies, (chance.size, 1)),
            np.full(chance.size, relief.fine),
            np.zeros_like(lower_mw),
            relief.costs.marginal_cost(0.0, conditions.types),
            lower_mw,
            upper_mw,
            observation,
        )

    def advance(self, state: Situation, action: Array, chance: Chance) -> Situation:
        if state.is_correction.all():
            return state
        happened = chance.choice(self.relief.weights)
        return self._correction(state.conditions, happened, self._moves_mw(state, action))

    def _correction(self, conditions: Conditions, known: Ints, made_mw: Floats) -> Situation:
        relief = self.relief
        lower_mw, upper_mw = relief.corrective_bounds(conditions, made_mw)
        fine = np.full(len(known), relief.fine)
        seen = [self.hours.observe(conditions, made_mw, known), np.eye(len(relief.weights))[known]]
        if self.sequential:
            # The intact network was settled with the first decision.
            failed = known != INTACT
            fine = fine / np.append(np.inf, relief.outage_weights)[known]
            lower_mw, upper_mw = failed[:, None] * lower_mw, failed[:, None] * upper_mw
            least_mw, most_mw = relief.bounds(conditions)
            seen.append(made_mw / np.maximum(np.maximum(-least_mw, most_mw), 1e-9))
        marginal_per_mwh = relief.costs.marginal_cost(made_mw[:, : self._n], conditions.types)
        return Situation(
            conditions,
            np.ones(len(known), bool),
            known[:, None],
            fine,
            made_mw,
            marginal_per_mwh,
            lower_mw,
            upper_mw,
            np.hstack(seen),
        )

    def observe(self, state: Situation) -> Array:
        return state.observation

    def settle(self, state: Situation, action: Array) -> Outcome:
        solved = False
        results: list[Any]
        if self._thermal is not None and len(action) <= MOST_ROWS:
            schedule, _, price = state.conditions
            given = (self.relief.costs.k1, *schedule, price, *_terms_of(state), action)
            solved, *results = thermal_step(*self._thermal, *given)
        if not solved:
            results = self._step(state, action)
        payoff, secure, reason, curtailed_mw, moved_mw, fines = results
        details = {"curtailed_mw": curtailed_mw, "redispatched_mw": moved_mw, "fines": fines}
        return Outcome(payoff, secure, self._reasons[reason], details)

    def _step(self, state: Situation, action: Array) -> list[Any]:
        moves_mw, conditions = self._moves_mw(state, action), state.conditions
        cost, curtailed_mw, redispatched_mw = costs_of(
            moves_mw, self.relief.costs.k1, state.marginal_per_mwh, conditions.redispatch_per_mwh
        )
        contingencies = (
            state.contingencies[:1] if self.params.mode == "preventive" else state.contingencies
        )
        made_mw = state.made_mw + moves_mw
        margins = self.security.margins(
            conditions.schedule, made_mw, contingencies, only_broken=True
        )
        shortfall, secure, reason = violations_of(margins, state.contingencies)
        fines = state.fine * shortfall
        return [-cost - fines, secure, reason, curtailed_mw, redispatched_mw, fines]

    def optimum(self, state: Situation) -> Array:
        moves_mw = np.zeros_like(state.lower_mw)
        everyone = np.arange(self.security.n_contingencies)
        for row in np.flatnonzero(state.fine).tolist():
            one, relief = take(state, [row]), replace(self.relief, fine=state.fine[row])
            task = Task(relief, one.conditions, everyone, self.params.mode)
            if one.is_correction[0]:
                task = Task(
                    relief, one.conditions, one.contingencies[0], "corrective", one.made_mw[0]
                )
            moves_mw[row] = minimise(task, solve_quickly).plan[0]
        return action_of(moves_mw, state.lower_mw, state.upper_mw, self._n)

    def value(self, state: Situation, action: Array) -> Floats:
        value = self.settle(state, action).payoff
        if not self.sequential or state.is_correction.all():
            return value
        rows = np.flatnonzero(~state.is_correction)
        conditions, made_mw = take(state.conditions, rows), self._moves_mw(state, action)[rows]
        for outage, probability in enumerate(self.relief.outage_weights, start=1):
            after = self._correction(conditions, np.full(len(rows), outage), made_mw)
            correction = self.optimum(after).astype(np.float32).astype(np.float64)
            value[rows] += probability * self.settle(after, correction).payoff
        return value

    def _moves_mw(self, state: Situation, action: Array) -> Floats:
        return moves_of(action, state.lower_mw, state.upper_mw, self._n)

    def payoff_scale(self, state: Situation) -> float:
        return self.relief.fine / _REWARDS_IN_A_FINE

    def describe_action(self, state: Situation, action: Array) -> dict[str, Array]:
        moves_mw = self._moves_mw(state, action)
        return {
            "curtailed (MW)": moves_mw[:, : self._n].sum(axis=1),
            "redispatched (MW)": np.abs(moves_mw[:, self._n :]).sum(axis=1) / 2,
        }

    def plot(self, figure: "Figure", state: Situation, action: Array) -> None:
        from ilmgym.envs.congestion.picture import plot_relief

        moves_mw = state.made_mw + self._moves_mw(state, action)
        contingencies = (
            state.contingencies[0]
            if state.is_correction[0]
            else np.arange(self.security.n_contingencies)
        )
        plot_relief(figure, self.security, state.conditions.schedule, moves_mw, contingencies)
