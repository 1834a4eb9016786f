"""PeakDispatch: whom to interrupt now, and whom to save for later."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, unit_box
from ilmgym.envs.common.columns import distinct, named, replaced, require
from ilmgym.envs.common.networks import open_network
from ilmgym.envs.peak.case import (
    ERRORS,
    Forecasts,
    PeakDispatchParams,
    assumptions,
    at_levels,
    calibrated_params,
    peak_problem,
)
from ilmgym.envs.peak.kernel import FAULTS, SETTLED, next_periods, observations, settlements
from ilmgym.envs.peak.model import COVERED_MW
from ilmgym.envs.peak.solve import Budgets, Supply, later_costs
from ilmgym.physics.flow.ac import PowerFlow, power_flow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CUSTOMERS = 10
_MOST_STATES = 50_000_000
_KEPT_BYTES = 2**30


class Period(NamedTuple):
    day: Ints
    number: Ints
    """From 0. The state after the last period is only observed."""
    error: Ints
    """Position in `ERRORS`."""
    level: Ints
    shortage_mw: Floats
    calls_left: Ints


class PeakDispatch(Market[Period]):
    r"""A distributor covers shortages with interruptible customers, each of whom allows few calls.

    ## Description

    In each period the distributor sees the load and the shortage and calls some customers (Liao et
    al. 2011). A call interrupts the customer's whole contract and uses up one of its calls. An AC
    optimal power flow supplies the rest of the load. A call is cheaper than the energy that it
    saves, so calls should be spent; but one spent now is missing from a later shortage.

    Each period's load and shortage have a forecast, whose error tends to persist. A forecast
    shortage occurs only with `shortage_chance`. The load is rounded to a few levels, at which the
    power flows are solved once and kept on disk.

    With `loads`, each forecast is the periods around the peak of one day of your series, and the
    shortage is the load above `firm_supply_mw`. `docs/peak.md` has the defaults for that and for
    other networks.

    ## Action

    The action has one bit for each customer, and 1 calls it. A customer with no call left is not
    interrupted, which `info["refused_calls"]` counts and `action_masks()` shows beforehand.

    ## Observation

    All entries lie from -1 to 1. The agent sees the shortage, the energy that it can still call,
    each customer's calls left, the time, the forecast's error and the load. It also sees the
    forecast shortage and load of each later period.

    ## Reward

    The payoff is minus the period's cost in dollars: purchases, the charge on losses, the
    customers' payments, and `penalty_per_mwh` for what is uncovered. Any shortfall also costs as
    much as calling everyone. A period is `secure` if its shortage is covered and the network keeps
    its limits. The reward is the saving against supply without calls, in units of the penalty for a
    tenth of the contracted MW.

    ## Episode

    An episode is twelve periods in sequence, or those in `periods`. Regret is the expected loss
    against optimal play from the same state on.

    ## Benchmarks

    `optimal` is stochastic dynamic programming on the forecast and its probabilities, which is all
    that the agent can know. It is exact given the power flows, and those are local optima. `myopic`
    is the paper's rule, the least cost in each period. `smallest_cover` calls the fewest MW that
    cover the shortage. `idle` calls nobody.
    """

    Params = PeakDispatchParams
    params: PeakDispatchParams
    reference = "local"
    sequential = True
    recipe = Recipe(
        steps=1_200_000,
        settings={"gamma": 1.0, "gae_lambda": 0.8, "ent_coef": 0.003},
        guided=Guidance(lessons=20_000, updates=3000, steps=2_400_000, spread=(0.003, 0.003)),
    )

    def __init__(self, params: PeakDispatchParams) -> None:
        opened = open_network(params)
        problem = peak_problem(opened, params)
        self.customers, self.budgets = problem.customers, Budgets(problem.max_calls)
        self.horizon = len(problem.load_scale)
        place = "PeakDispatch (`ilmgym clear peak` takes more)"
        limits.require_at_most(len(self.customers), _MOST_CUSTOMERS, "customers", place)
        states = self.horizon * len(ERRORS) * self.budgets.count
        limits.require_at_most(states, _MOST_STATES, "states of period and calls left", place)
        given, (params, chosen) = params, calibrated_params(opened, problem, params)
        # A range that only repeats the periods' own must not outlive them in a changed copy.
        super().__init__(params if chosen else given)
        self._load_levels = params.load_levels
        self.remarks = (*assumptions(opened, params), *chosen)
        all_payments = float(problem.customers.payment_per_hour.sum())
        self.problem = replace(
            at_levels(problem, params.load_levels), shortfall_charge=all_payments
        )
        self.forecasts = Forecasts(self.problem, params)
        self.days = self.forecasts.days
        self.table = Supply(problem, params.starts).table(self.forecasts.ladder)

        self._supply_cost = self.table.cost
        self._called_mw = self.budgets.subsets @ self.customers.mw
        covered_cost = self._costs(np.arange(len(self._supply_cost)), np.zeros(1))
        self._payoff_without_calls = -covered_cost[:, 0]
        breach_mw = (self.table.violation_cost - problem.insecurity_cost) / params.penalty_per_mwh
        breach_mw = np.maximum(breach_mw, COVERED_MW) * ~self.table.within_limits
        prices = self.table.price_per_mwh.mean(-1)
        self._outcomes = np.stack([covered_cost, breach_mw, self.table.loss_mw, prices], -1)
        self._fines = (
            params.period_hours * params.penalty_per_mwh,
            params.period_hours * all_payments,
        )
        self._scale = 0.1 * self._fines[0] * (float(self.customers.mw.sum()) or 1.0)
        self._labels = distinct(name.replace(" ", "_") for name in self.customers.names)
        self._later: dict[int, Floats] = {}
        self.action_space = spaces.MultiBinary(len(self.customers))
        self.observation_space = unit_box(self.observe(self.draw(Chance.of_seed(0, 1))).shape[1])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_later": {}}

    def draw(self, chance: Chance) -> Period:
        day = chance.integers(len(self.forecasts.level))
        calls_left = np.tile(self.budgets.max_calls, (chance.size, 1))
        first = np.zeros_like(day)
        return self._period(day, first, first, calls_left, chance, persistence=0.0)

    def advance(self, state: Period, action: Array, chance: Chance) -> Period:
        left, persistence = np.maximum(state.calls_left - action, 0), self.params.persistence
        return self._period(state.day, state.number + 1, state.error, left, chance, persistence)

    def _period(
        self, day: Ints, number: Ints, error: Ints, left: Ints, chance: Chance, persistence: float
    ) -> Period:
        odds = chance.random(3), persistence, self.params.shortage_chance
        forecast = self.forecasts.level, self.forecasts.shortage_mw
        return Period(day, number, *next_periods(day, number, error, *odds, *forecast), left)

    def observe(self, state: Period) -> Array:
        forecasts = self.forecasts
        forecast = forecasts.outlook, len(forecasts.ladder), forecasts.largest_shortage_mw
        return observations(*state, *forecast, self.budgets.max_calls, self.customers.mw)

    def settle(self, state: Period, action: Array) -> Outcome:
        now = state.number, self.horizon, state.level, state.shortage_mw, state.calls_left
        settled, refused, fault = settlements(
            *now, action, self.customers.mw, self._outcomes, *self._fines
        )
        details: dict[str, Array] = dict(zip(SETTLED, settled, strict=True), refused_calls=refused)
        return Outcome(details.pop("payoff"), fault == 0, FAULTS[fault], details)

    def value(self, state: Period, action: Array) -> Floats:
        subset = self._called(state, action) @ self.budgets.bits
        return -self._costs_to_go(state)[np.arange(len(subset)), subset]

    def optimum(self, state: Period) -> Array:
        return self._cheapest(state, self._costs_to_go(state))

    def payoff_shift(self, state: Period) -> Floats:
        return self._payoff_without_calls[state.level]

    def payoff_scale(self, state: Period) -> float:
        return self._scale

    def benchmarks(self) -> dict[str, Callable[[Period], Array]]:
        return {"myopic": self._myopic, "smallest_cover": self._smallest_cover}

    @cached_property
    def observation_names(self) -> Sequence[str]:
        ahead = [f"{count} period(s) ahead" for count in range(1, max(self.horizon, 2))]
        return [
            "shortage (MW, scaled)",
            "energy left to call (MWh, scaled)",
            *(f"calls left for {label} (count, scaled)" for label in self._labels),
            *(f"any call left for {label} (1 or -1)" for label in self._labels),
            "period (count, scaled)",
            "error of the forecast (-1, 0 or 1)",
            "load (MW, scaled)",
            "forecast shortage of all later periods (MW, scaled)",
            *(f"forecast shortage {when} (MW, scaled)" for when in ahead),
            *(f"forecast load {when} (MW, scaled)" for when in ahead),
        ]

    @cached_property
    def action_names(self) -> Sequence[str]:
        return [f"call {label} (1 or 0)" for label in self._labels]

    def allowed_actions(self, state: Period) -> Bools:
        callable_now = self._usable_calls(state) > 0
        return np.stack([callable_now | True, callable_now], -1).reshape(len(callable_now), -1)

    def values_in_force(self) -> dict[str, Any]:
        return dict(self.params) | {"load_levels": self._load_levels}

    def read_scenario(self, state: Period) -> dict[str, Array]:
        return ({"day": state.day + 1} if self.days else {}) | {
            "period": state.number + 1,
            "forecast_error": state.error - 1,
            "load_mw": self._ladder_mw[state.level],
            "shortage_mw": state.shortage_mw.copy(),
            **named(self._named("calls_left"), state.calls_left),
        }

    def decisions_left(self, state: Period) -> int:
        return self.horizon - int(state.number.max())

    def with_scenario(self, state: Period, values: Mapping[str, Array]) -> Period:
        """A load and a shortage that are not given follow the forecast of the period that is."""
        given, forecasts = self.read_scenario(state) | dict(values), self.forecasts
        day = given.setdefault("day", state.day + 1) - 1
        number, error = given["period"] - 1, given["forecast_error"] + 1
        calls_left = replaced(self._named("calls_left"), state.calls_left, values)
        self._require_sense(given)

        levels = forecasts.level[day, number]
        if "load_mw" in values:
            level = abs(given["load_mw"][:, None] - self._ladder_mw).argmin(axis=1)
            if "forecast_error" not in values:
                error = (abs(levels - level[:, None]) + abs(ERRORS) / 2).argmin(axis=1)
        else:
            level = levels[np.arange(len(day)), error]
        drawn = state.day, np.minimum(state.number, self.horizon - 1), state.error
        strikes = state.shortage_mw >= forecasts.shortage_mw[drawn]
        shortage_mw = values.get("shortage_mw", strikes * forecasts.shortage_mw[day, number, error])
        return Period(day, number, error, level, np.array(shortage_mw, float), calls_left)

    def _require_sense(self, given: Mapping[str, Array]) -> None:
        rungs_mw = self._ladder_mw
        reach_mw = max(np.diff(rungs_mw).max(initial=0.0) / 2, 1e-6)
        ranges = {
            "day": (1, len(self.forecasts.level), ""),
            "period": (1, self.horizon, ""),
            "forecast_error": (-1, 1, ""),
            "shortage_mw": (0, np.inf, ""),
            "load_mw": (rungs_mw[0] - reach_mw, rungs_mw[-1] + reach_mw, ", or widen load_levels"),
        }
        for name, most in zip(self._named("calls_left"), self.budgets.max_calls, strict=True):
            ranges[name] = (0, most, "")
        for name, (least, greatest, advice) in ranges.items():
            holds = (given[name] >= least) & (given[name] <= greatest)
            require(holds, name, given[name], f"give from {least:.5g} to {greatest:.5g}{advice}")

    def itemise_action(self, state: Period, action: Array) -> dict[str, Array]:
        return named(self._named("cut_mw"), self._called(state, action) * self.customers.mw)

    def flow_after(self, state: Period, action: Array) -> PowerFlow:
        net, called = self.problem.net, self._called(state, action)
        dispatch = self.table.at(state.level, called @ self.budgets.bits)
        rows = list(map(self.problem.loads, self.forecasts.ladder[state.level], called))
        load_mw, load_mvar = ([row[name] for row in rows] for name in ("load_mw", "load_mvar"))
        outputs: dict[str, Any] = {"gen_mw": dispatch.gen_mw, "gen_mvar": dispatch.gen_mvar}
        return power_flow(net, load_mw, load_mvar, gen_vm=dispatch.vm[:, net.gen_bus], **outputs)

    def _named(self, quantity: str) -> list[str]:
        return [f"{quantity}_{label}" for label in self._labels]

    @property
    def _ladder_mw(self) -> Floats:
        return self.forecasts.ladder * self.problem.net.load_mw.sum()

    def describe_action(self, state: Period, action: Array) -> dict[str, Array]:
        called = self._called(state, action)
        return {"interrupted (MW)": called @ self.customers.mw, "calls": called.sum(-1)}

    def plot(self, figure: "Figure", state: Period, action: Array) -> None:
        from ilmgym.physics.drawing import draw_network

        grid, calls = figure.subplots(1, 2, width_ratios=[3, 2])
        called, bus = self._called(state, action)[0], self.customers.bus
        dispatch = self.table.at(state.level[0], called @ self.budgets.bits)
        called_mw = called @ self.customers.mw
        draw_network(
            grid,
            self.problem.net,
            self.flow_after(state, action).loading[0],
            marks={"interrupted": bus[called], "not called": bus[~called]},
            labels={at: f"{dispatch.price_per_mwh[at]:.1f} $/MWh" for at in bus.tolist()},
            title=f"Short {state.shortage_mw[0]:.1f} MW, interrupted {called_mw:.1f} MW",
        )
        rows, left = np.arange(len(bus)), state.calls_left[0] - called
        calls.barh(rows, self.budgets.max_calls, color="0.9", label="spent")
        calls.barh(rows, left, color="#4585b8", label="left")
        calls.barh(rows, called, left=left, color="#1b9e77", label="now")
        calls.set_yticks(rows, self.customers.names, parse_math=False)
        number = min(state.number[0] + 1, self.horizon)
        calls.set(xlabel="Calls", title=f"Period {number} of {self.horizon}")
        calls.set_ylim(-0.6, len(bus) + 0.1)  # leaves the legend a row of its own
        calls.legend(fontsize=7, ncols=3, loc="upper center", frameon=False)

    def _called(self, state: Period, action: Array) -> Bools:
        return (action > 0) & (self._usable_calls(state) > 0)

    def _usable_calls(self, state: Period) -> Ints:
        """None after the last period, where an agent may still ask for its mask."""
        return state.calls_left * (state.number < self.horizon)[:, None]

    def _myopic(self, state: Period) -> Array:
        return self._cheapest(state, self._costs(state.level, state.shortage_mw))

    def _smallest_cover(self, state: Period) -> Array:
        uncovered_mw = self.problem.uncovered_mw(state.shortage_mw[:, None], self._called_mw)
        return self._cheapest(state, 1e9 * uncovered_mw + self._called_mw)

    def _cheapest(self, state: Period, costs: Floats) -> Array:
        allowed = self.budgets.allowed(self._usable_calls(state))
        return self.budgets.subsets[np.where(allowed, costs, np.inf).argmin(-1)].astype(np.int64)

    def _costs(self, level: Ints, shortage_mw: Floats) -> Floats:
        """A period's cost for each subset, on a new last axis."""
        supply_cost = self._supply_cost[level]
        return self.problem.cost(supply_cost, shortage_mw[..., None], self.budgets.subsets)

    def _costs_to_go(self, state: Period) -> Floats:
        """[row, subset]: minus the Q-function. It means nothing where a subset is not allowed."""
        costs = self._costs(state.level, state.shortage_mw * (state.number < self.horizon))
        left = ((state.calls_left @ self.budgets.strides)[:, None] - self.budgets.spent).clip(0)
        number = np.minimum(state.number, self.horizon - 1)  # a program may ask after the last
        for day in np.unique(state.day).tolist():
            rows = state.day == day
            place = number[rows, None], state.error[rows, None], left[rows]
            costs[rows] += self._later_costs(day)[place]
        return costs

    def _later_costs(self, day: int) -> Floats:
        if day not in self._later:
            forecasts = self.forecasts
            shortage_mw = forecasts.shortage_mw[day, ..., None] * [0, 1]
            cost = self._costs(forecasts.level[day, ..., None], shortage_mw)
            later = later_costs(self.budgets, cost, forecasts.strike_chances, forecasts.transition)
            if len(self._later) * later.nbytes > _KEPT_BYTES:
                self._later.popitem()
            self._later[day] = later
        return self._later[day]
