"""CongestionRelief: curtail load and redispatch generation so that the network survives outages."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, take, unit_box
from ilmgym.core.search import improve
from ilmgym.envs.common.checks import settings_in_force
from ilmgym.envs.congestion import kernel
from ilmgym.envs.congestion.case import ReliefParams, real_hours
from ilmgym.envs.congestion.case.hours import OBSERVATION_LIMIT
from ilmgym.envs.congestion.env.screening import OutageScreen
from ilmgym.envs.congestion.model import INTACT, Conditions, Security
from ilmgym.envs.congestion.solve.iteration import Task, linearised_plan, minimise, minimise_from
from ilmgym.errors import InputError, unknown
from ilmgym.physics.flow.ac import PowerFlow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REWARDS_IN_A_FINE = 100.0
PPO_SETTINGS = {
    "n_steps": 8,
    "batch_size": 512,
    "n_epochs": 4,
    "policy_kwargs": {"log_std_init": -2.0},
}
_terms_of = attrgetter("contingencies", "made_mw", "marginal_per_mwh", "lower_mw", "upper_mw")
_FURTHER_STARTS, _USUAL_HOURS = 5, 4
_CONTINGENCIES_IN_A_RECIPE = 4
_MARGIN_AMONG_MANY_LIMITS = 0.1  # a wider one cannot be kept from all of them at once
_BALANCING_UNIT_MW = 1e5  # so large that the shield always counts that headroom as nearly used up
# A population search gets this many buses to solve for, and at least and at most so many actions.
_SEARCH_BUSES, _SEARCH_ACTIONS, _BUSES_IN_A_SLOW_CHECK = 3_000_000, (600, 20_000), 30


class Situation(NamedTuple):
    """What the operator faces in one decision."""

    conditions: Conditions
    is_correction: Bools
    """Whether the contingency is already known."""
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


class _Reasons(dict[int, str]):
    """The text of each number that `tally` gives, made when it is first needed."""

    def __init__(self, security: Security) -> None:
        super().__init__({0: ""})
        self._names, self._labels = security.state_names, security.labels

    def __missing__(self, number: int) -> str:
        contingency, label = divmod(number - 1, len(self._labels) + 1)
        solved = label < len(self._labels)
        fault = f"{self._labels[label]} is broken" if solved else "split, or no power flow"
        return self.setdefault(number, f"{self._names[contingency]}: {fault}")


class CongestionRelief(Market[Situation]):
    r"""An operator curtails load and redispatches generation to keep an AC network secure.

    ## Description

    A grid must keep its limits even after it loses a line (Wu 2008, chapter 5). Customer $i$ has
    reported the type $\theta_i$, which is higher the less it minds being curtailed, and generators
    move at the price $\rho$. Every one of `checks` must hold in the intact network and after each
    of `outages`. The load, the types and the price are drawn anew each hour.

    With `mode="preventive"` one action must secure every outage. With `"corrective"` an outage has
    happened, and the action is limited by `corrective_share`. With `"both"` the operator acts, sees
    which outage happens, if any, and corrects.

    On your own `network`, whatever you do not give is chosen at peak load: the three worst outages
    that can be remedied, and the customers and generators that help most. `scope="full"` takes
    every outage that one plan can survive, every eligible customer and every running generator. If
    the limits would seldom bind or often be beyond remedy, the load range and the limits are
    fitted, and the remarks say how. `docs/congestion.md` has the rules.

    ## Action

    Each customer has an entry, the share of its curtailable load to cut; 0 or less cuts nothing.
    Each generator but the first then has one, which leaves it alone from -0.2 to 0.2 and uses all
    its headroom at -1 or 1. The first generator balances these moves, and they are reduced if it
    cannot.

    ## Observation

    The agent sees how far the tightest limits are broken before it acts, the load level, the
    redispatch price, and each customer's load and type relative to their usual values. With
    `scope="full"` it sees every load. Outside preventive mode it also sees which outage has
    happened, and with `mode="both"` the moves already made.

    ## Reward

    The payoff is minus the cost of the curtailments $x_i$ and the generators' moves $\Delta P_j$,

    $$\sum_i [K_1 x_i^2 + K_2 (1 - \theta_i) x_i] + \rho \sum_j |\Delta P_j|,$$

    less a penalty of `fine` times `info["cost"]`, the sum of the shares by which limits are broken.
    An outage that splits the network or has no power flow breaks every limit in full. In
    `mode="both"`, the penalty after an outage is divided by its probability, so that it never pays
    to gamble. `info["reason"]` names the worst limit. The reward is the payoff in hundredths of
    `fine`.

    ## Episode

    An episode is a day of 24 independent decisions. With `mode="both"` it is two decisions in
    sequence, and the second moves nothing if there is no outage.

    ## Benchmarks

    `optimal` is Wu's iterated quadratic programme, a local optimum. Where that is insecure, further
    starts and an evolutionary search improve on it. `engineer` linearises the margins once, before
    any move, and solves one quadratic programme with a safety margin. `idle` does nothing.
    """

    Params: ClassVar[type[ReliefParams]] = ReliefParams
    params: ReliefParams
    reference = "local"
    role = "operator"
    tolerance = 0.01
    recipe = Recipe(
        steps=600_000,
        settings=PPO_SETTINGS,
        episodes=40,
        fit_steps=200_000,
        guided=Guidance(lessons=2400),
    )
    engineers_margin = 0.2
    """The headroom that `engineer` plans for, as a share of the hour's worst violation."""

    def __init__(self, params: ReliefParams) -> None:
        super().__init__(params)
        self.hours = real_hours(params)
        study, self.days = self.hours.study, self.hours.level.days
        self.relief, self.remarks = study.relief, study.remarks
        self.outages_left_out = study.left_out
        """The cause for each outage that was considered and is not secured against."""
        self.security = security = self.relief.security
        if not self.hours.binds:
            warnings.warn(
                f"{security.network.name}: no limit binds, so the optimum is to do nothing; "
                "raise load_levels or tighten the checks",
                stacklevel=2,
            )
        if params.mode == "preventive":
            self.n_contingencies = security.n_contingencies
        if params.mode == "both":
            self.sequential, self.horizon = True, 2
        if params.scope == "full":  # every outage is a power flow in each step
            share = min(1.0, _CONTINGENCIES_IN_A_RECIPE / security.n_contingencies)
            self.engineers_margin = min(self.engineers_margin, _MARGIN_AMONG_MANY_LIMITS)
            least_steps = self.recipe.steps // 5
            self.recipe = self.recipe.scaled(share)
            self.recipe = replace(self.recipe, steps=max(self.recipe.steps, least_steps))
        self.tolerance = max(self.tolerance, 2e-6 * self.relief.fine)
        self._n, self._thermal = len(security.customers), kernel.thermal_constants(security)
        self._reasons = _Reasons(security)
        size = len(self.observation_names)
        self.observation_space = spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,))
        self.action_space = unit_box(len(self.action_names))

    def draw(self, chance: Chance) -> Situation:
        conditions, weights = self.hours.draw(chance), self.relief.outage_weights
        if self.params.mode != "corrective":
            return self._prevention(conditions)
        known = chance.choice(np.append(0.0, weights) if len(weights) else [1.0])
        return self._correction(conditions, known, np.zeros((chance.size, self.security.n_moves)))

    def advance(self, state: Situation, action: Array, chance: Chance) -> Situation:
        if state.is_correction.all():
            return state
        happened = chance.choice(self.relief.weights)
        return self._correction(state.conditions, happened, self._moves_mw(state, action))

    def _prevention(self, conditions: Conditions) -> Situation:
        relief, size = self.relief, len(conditions.types)
        lower_mw, upper_mw = relief.bounds(conditions)
        observation = np.zeros((size, *self.observation_space.shape))
        observation[:, : self.hours.size] = self.hours.observe(conditions)
        contingencies = np.arange(1 if self.sequential else self.security.n_contingencies)
        return Situation(
            conditions,
            np.zeros(size, bool),
            np.tile(contingencies, (size, 1)),
            np.full(size, relief.fine),
            np.zeros_like(lower_mw),
            relief.costs.marginal_cost(0.0, conditions.types),
            lower_mw,
            upper_mw,
            observation,
        )

    def _correction(self, conditions: Conditions, known: Ints, made_mw: Floats) -> Situation:
        relief = self.relief
        lower_mw, upper_mw = relief.corrective_bounds(conditions, made_mw)
        fine = np.full(len(known), relief.fine)
        seen = [
            self.hours.observe(conditions, made_mw, known),
            known[:, None] == np.arange(len(relief.weights)),
        ]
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
        if self._thermal is not None and kernel.fits_one_call(self.security, state.contingencies):
            schedule, _, price = state.conditions
            given = (self.relief.costs.k1, *schedule, price, *_terms_of(state), action)
            solved, *results = kernel.thermal_step(*self._thermal, *given)
        if not solved:
            results = self._step(state, action)
        cost, curtailed_mw, moved_mw, shortfall, reason = results
        fines = state.fine * shortfall
        reasons = np.array([self._reasons[number] for number in reason.tolist()], object)
        details = {
            "curtailed_mw": curtailed_mw,
            "redispatched_mw": moved_mw,
            "fines": fines,
            "cost": shortfall,
        }
        return Outcome(-cost - fines, reason == 0, reasons, details)

    def _contingencies(self, state: Situation) -> Ints:
        """A single row stands for all, if each checks every contingency."""
        shared = state.contingencies.shape[1] == self.security.n_contingencies
        return state.contingencies[: 1 if shared else None]

    def _step(self, state: Situation, action: Array) -> list[Any]:
        moves_mw, (schedule, _, price) = self._moves_mw(state, action), state.conditions
        costs = kernel.costs_of(moves_mw, self.relief.costs.k1, state.marginal_per_mwh, price)
        contingencies = self._contingencies(state)
        in_force_mw = state.made_mw + moves_mw
        return [*costs, *kernel.shortfalls_of(self.security, schedule, in_force_mw, contingencies)]

    def optimum(self, state: Situation) -> Array:
        rows = range(len(state.fine))
        return np.vstack([self._optimum_of(take(state, [row]), thorough=True) for row in rows])

    def _optimum_of(self, one: Situation, thorough: bool) -> Array:
        """If `thorough`, a local optimum that is insecure leads to a wider search."""

        def action_of(plan: Floats) -> Array:
            action = kernel.action_of(plan[:1], one.lower_mw, one.upper_mw, self._n)
            return action.astype(np.float32).astype(np.float64)

        if not one.fine[0]:  # no outage has happened
            return action_of(np.zeros_like(one.made_mw))
        task = self._task(one)
        point = minimise(task)
        if point.secure or not thorough:
            return action_of(point.plan)
        best = action_of(minimise(task, _FURTHER_STARTS).plan)
        if task.mode == "both":  # the value of a first decision is itself many optimisations
            return best
        found = improve(self, one, best, self._search_size(one.contingencies.shape[1]))
        polished = action_of(minimise_from(task, task.assess(self._moves_mw(one, found))).plan)
        return max(found, polished, key=lambda action: self.value(one, action)[0])

    def _task(self, one: Situation) -> Task:
        relief = replace(self.relief, fine=one.fine[0])
        if one.is_correction[0]:
            return Task(relief, one.conditions, one.contingencies[0], "corrective", one.made_mw[0])
        everyone = np.arange(self.security.n_contingencies)
        return Task(relief, one.conditions, everyone, self.params.mode)

    def benchmarks(self) -> dict[str, Callable[[Situation], Array]]:
        return {"engineer": self._engineer}

    def _engineer(self, state: Situation) -> Array:
        moves_mw = np.zeros_like(state.made_mw)
        for row in np.flatnonzero(state.fine).tolist():
            task = self._task(take(state, [row]))
            moves_mw[row] = linearised_plan(task, self.engineers_margin)[0]
        return kernel.action_of(moves_mw, state.lower_mw, state.upper_mw, self._n)

    def _search_size(self, n_contingencies: int) -> int:
        slow = not self.security.checks.keys() <= {"thermal", "voltage"}
        buses = (
            n_contingencies * self.security.network.n_bus * (_BUSES_IN_A_SLOW_CHECK if slow else 1)
        )
        return int(np.clip(_SEARCH_BUSES // buses, *_SEARCH_ACTIONS))

    def value(self, state: Situation, action: Array) -> Floats:
        value = self.settle(state, action).payoff
        if not self.sequential or state.is_correction.all():
            return value
        rows = np.flatnonzero(~state.is_correction)
        conditions, made_mw = take(state.conditions, rows), self._moves_mw(state, action)[rows]
        for outage, probability in enumerate(self.relief.outage_weights, start=1):
            after = self._correction(conditions, np.full(len(rows), outage), made_mw)
            correction = self.idle(after)
            for row in np.flatnonzero(self.settle(after, correction).details["cost"]).tolist():
                correction[row] = self._optimum_of(take(after, [row]), thorough=False)
            value[rows] += probability * self.settle(after, correction).payoff
        return value

    def _moves_mw(self, state: Situation, action: Array) -> Floats:
        return kernel.moves_of(action, state.lower_mw, state.upper_mw, self._n)

    @cached_property
    def _ordered(self) -> Ints:
        """The moves that have an entry in the action: all but the balancing generator's."""
        return np.flatnonzero(np.arange(self.security.n_moves) != self._n)

    def moves_of(self, state: Situation, action: Array) -> Floats:
        return self._moves_mw(state, action).take(self._ordered, axis=1)

    def action_of(self, state: Situation, moves: Floats) -> Array:
        moves_mw = np.zeros_like(state.made_mw)
        moves_mw[:, self._ordered] = moves
        return kernel.action_of(moves_mw, state.lower_mw, state.upper_mw, self._n)

    def move_range(self, state: Situation) -> tuple[Floats, Floats]:
        return state.lower_mw[:, self._ordered], state.upper_mw[:, self._ordered]

    def limit_margins(self, state: Situation, action: Array) -> Floats:
        """The checks' margins, and then the balancing generator's headroom down and up."""
        moves_mw, balancing = self._moves_mw(state, action), slice(self._n, self._n + 1)
        contingencies = self._contingencies(state)
        margins, solved = self.security.assess(
            state.conditions.schedule, state.made_mw + moves_mw, contingencies
        )
        ends = (moves_mw - state.lower_mw)[:, balancing], (state.upper_mw - moves_mw)[:, balancing]
        headroom = np.ones((*solved.shape, 2 * ends[0].shape[1]))
        headroom[:, 0] = np.hstack(ends) / _BALANCING_UNIT_MW
        return np.dstack([np.where(solved[..., None], margins, np.nan), headroom])

    def limit_slopes(self, state: Situation, action: Array, wanted: Bools) -> Floats:
        security, n, count = self.security, self._n, len(self.security.labels)
        in_force_mw = state.made_mw + self._moves_mw(state, action)
        limits = np.flatnonzero(wanted) % wanted.shape[2]
        slopes = np.zeros((len(limits), security.n_moves))
        owner, place = np.nonzero(wanted[..., :count].any(axis=2))
        at = take(state.conditions.schedule, owner), in_force_mw[owner]
        slopes[limits < count] = security.slopes(
            *at, state.contingencies[owner, place], wanted[owner, place, :count]
        )
        slopes[limits == count, n : n + 1] = 1 / _BALANCING_UNIT_MW
        slopes[limits > count, n : n + 1] = -1 / _BALANCING_UNIT_MW
        slopes[:, n + 1 :] -= slopes[:, n : n + 1]  # the first generator moves against the others
        return slopes[:, self._ordered]

    def estimated_margins(self, state: Situation, action: Array) -> Floats:
        if self._screen is None:
            return super().estimated_margins(state, action)
        flow = self.flow_after(state, action)
        margins = self._screen.margins(flow)
        margins[~flow.solved] = -np.inf
        return margins

    @cached_property
    def _screen(self) -> OutageScreen | None:
        """There is one if ratings are the only limits."""
        if (check := self.security.thermal) is None:
            return None
        usual = self.hours.draw(Chance.of_seed(0, _USUAL_HOURS)).schedule
        return OutageScreen(self.security, check, usual)

    def with_contingencies(self, state: Situation, chosen: Ints) -> Situation:
        return state._replace(contingencies=np.take_along_axis(state.contingencies, chosen, 1))

    @cached_property
    def observation_names(self) -> list[str]:
        names = self.hours.names
        if self.params.mode != "preventive":
            names += [f"{name} is known (0 or 1)" for name in self.security.state_names]
        if self.params.mode == "both":
            names += [f"{name}, made earlier (share of its range)" for name in self._movers]
        return names

    @cached_property
    def action_names(self) -> list[str]:
        cuts, moves = self._movers[: self._n], self._movers[self._n + 1 :]
        return [
            *(f"{name} (share of the curtailable load; none up to 0)" for name in cuts),
            *(f"{name} (share of the headroom; none from -0.2 to 0.2)" for name in moves),
        ]

    @property
    def _movers(self) -> list[str]:
        return [name.replace("_mw_", " at ").replace("_", " ") for name in self.security.move_names]

    def values_in_force(self) -> dict[str, Any]:
        study, security, network = self.hours.study, self.security, self.security.network
        generator_buses = network.bus_ids[network.gen_bus[security.generators]].tolist()
        customers = study.case.customers
        return (
            dict(self.params)
            | asdict(study.case)
            | settings_in_force(security.checks)
            | {
                "check_settings": study.params.check_settings,
                "outages": tuple(network.branch_names[k] for k in security.outages),
                "outage_probability": tuple(self.relief.outage_weights.tolist()),
                "customers": str(customers)
                if customers
                else tuple(network.bus_ids[security.customers].tolist()),
                "generators": tuple(dict.fromkeys(generator_buses)),
                "max_redispatch_mw": self.relief.max_redispatch_mw,
                "ratings": "network" if study.own_ratings else "derived",
                "fine": self.relief.fine,
            }
        )

    @cached_property
    def _outage_names(self) -> list[str]:
        """By contingency, as a scenario gives them."""
        return ["none", *(self.security.network.branch_names[k] for k in self.security.outages)]

    def read_scenario(self, state: Situation) -> dict[str, Array]:
        scenario = self.hours.read(state.conditions)
        if self.params.mode != "preventive":
            known = np.array(self._outage_names, object)[state.contingencies[:, 0]]
            scenario["outage"] = np.where(state.is_correction, known, "unknown")
        if self.params.mode == "both":
            earlier = (f"earlier_{name}" for name in self.security.move_names)
            scenario.update(zip(earlier, state.made_mw.T.copy(), strict=True))
        return scenario

    def with_scenario(self, state: Situation, values: Mapping[str, Array]) -> Situation:
        conditions, present = (
            self.hours.written(state.conditions, values),
            self.read_scenario(state),
        )
        for name in values.keys() if self.sequential else ():
            if name.startswith(("outage", "earlier_")) and np.any(values[name] != present[name]):
                raise InputError(
                    f"scenario: with mode=both, {name} follows from the first decision and cannot "
                    "be set; use mode=corrective to give an outage"
                )
        if not state.is_correction.any():
            return self._prevention(conditions)
        names = values.get("outage", present["outage"])
        known = np.array([self._contingency(str(name)) for name in names])
        return self._correction(conditions, known, state.made_mw)

    def _contingency(self, outage: str) -> int:
        network, name = self.security.network, outage.strip().lower()
        if name not in ("none", "intact"):
            name = network.branch_names[network.branch_index(outage, "scenario: outage")]
            if name not in self._outage_names:
                raise unknown("outage", name, self._outage_names, "scenario")
            return self._outage_names.index(name)
        return INTACT

    def itemise_action(self, state: Situation, action: Array) -> dict[str, Array]:
        return dict(zip(self.security.move_names, self._moves_mw(state, action).T, strict=True))

    def flow_after(self, state: Situation, action: Array) -> PowerFlow:
        moves_mw = state.made_mw + self._moves_mw(state, action)
        return self.security.flow(state.conditions.schedule, moves_mw, np.array([[INTACT]]))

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
