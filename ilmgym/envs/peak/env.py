"""PeakDispatch: whom to interrupt now, and whom to save for later."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Market, Outcome, Recipe, unit_box
from ilmgym.envs.peak.case import ERRORS, Forecasts, PeakDispatchParams, peak_problem
from ilmgym.envs.peak.kernel import FAULTS, next_periods, observations, settlements
from ilmgym.envs.peak.solve import Budgets, Supply, later_costs
from ilmgym.physics.flow.ac import power_flow
from ilmgym.plugins.networks import load_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CUSTOMERS = 10
_MOST_STATES = 50_000_000
_KEPT_BYTES = 2**30


class Period(NamedTuple):
    day: Ints
    number: Ints
    error: Ints
    """Position in `ERRORS`."""
    level: Ints
    shortage_mw: Floats
    calls_left: Ints


class PeakDispatch(Market[Period]):
    r"""A distributor covers shortages with interruptible customers, each of whom allows few calls.

    ## Description

    In each period the distributor sees the load and the shortage and calls some customers (Liao et
    al. 2011). A call interrupts the customer's whole contract and uses up one of its calls. The
    rest of the load is bought by AC optimal power flow. A call is cheaper than the energy that it
    saves, so calls should be spent; but one spent now is missing from a later shortage.

    The periods' loads and shortages are a forecast. Both turn out below it, on it or above it, and
    that error tends to last. A forecast shortage strikes only with `shortage_chance`. The load is
    rounded to a ladder, on which the power flows are solved once and kept on disk.

    With `loads`, the forecast is the periods around the peak of one day of the series. What exceeds
    `firm_supply_mw` is short. If that is unset, the day's peak is short by 60 % of the contracted
    MW, and the shortage ends where the load scale is 0.04 lower.

    ## Action

    One bit for each customer: 1 calls it. A customer with no call left is not interrupted, which
    `info["refused_calls"]` counts.

    ## Observation

    From -1 to 1: the shortage and the energy that is left to call; each customer's calls left, then
    whether it has any; the time, the forecast's error and the load; the forecast shortage of all
    later periods together and of each; and the forecast load of each.

    ## Reward

    The payoff is minus the period's cost in dollars (eq. 1): purchases, the charge on losses, the
    customers' payments, and `penalty_per_mwh` for what is uncovered. Any shortfall also costs as
    much as calling everyone, so that it can pay only by saving calls for a worse one. A period is
    `secure` if its shortage is covered and the network keeps its limits. The reward is the saving
    on the cost of supply without calls, over the penalty on a tenth of the contracted MW.

    ## Episode

    Twelve periods, or those in `periods`. It is sequential: regret is the expected loss against
    optimal play from the same state on.

    ## Benchmarks

    `optimal` is stochastic dynamic programming on the forecast and its odds, which is all that the
    agent can know. It is exact given the power flows, and those are local optima. `myopic` is the
    paper's rule, the least cost in each period. `smallest_cover` calls the fewest MW that cover the
    shortage. `idle` calls nobody.
    """

    Params = PeakDispatchParams
    params: PeakDispatchParams
    reference = "local"
    sequential = True
    recipe = Recipe(steps=1_200_000, settings={"gamma": 1.0, "gae_lambda": 0.8, "ent_coef": 0.003})

    def __init__(self, params: PeakDispatchParams) -> None:
        super().__init__(params)
        problem = peak_problem(load_network(params.network), params)
        all_payments = float(problem.customers.payment_per_hour.sum())
        self.problem = replace(problem, shortfall_charge=all_payments)
        self.customers, self.budgets = self.problem.customers, Budgets(problem.max_calls)
        self.horizon = len(self.problem.load_scale)
        place = "PeakDispatch (`ilmgym clear peak` takes more)"
        limits.require_at_most(len(self.customers), _MOST_CUSTOMERS, "customers", place)
        states = self.horizon * len(ERRORS) * self.budgets.count
        limits.require_at_most(states, _MOST_STATES, "states of period and calls left", place)
        self.forecasts = Forecasts(self.problem, params)
        self.days = self.forecasts.days
        self.table = Supply(problem, params.starts).table(self.forecasts.ladder)

        self._supply_cost = self.table.cost
        self._mean_price = self.table.price_per_mwh.mean(-1)
        self._called_mw = self.budgets.subsets @ self.customers.mw
        self._covered_cost = self._costs(np.arange(len(self._supply_cost)), np.zeros(1))
        self._payoff_without_calls = -self._covered_cost[:, 0]
        self._fines = (
            params.period_hours * params.penalty_per_mwh,
            params.period_hours * all_payments,
        )
        self._scale = 0.1 * self._fines[0] * (float(self.customers.mw.sum()) or 1.0)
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
        day, number, error, _, shortage_mw, calls_left = state
        forecast = self.forecasts.outlook, self.forecasts.largest_shortage_mw
        contracts = self.budgets.max_calls, self.customers.mw
        return observations(day, number, error, shortage_mw, calls_left, *forecast, *contracts)

    def settle(self, state: Period, action: Array) -> Outcome:
        prices = self._covered_cost, self.table.within_limits, *self._fines
        subset, payoff, called_mw, uncovered_mw, refused, fault = settlements(
            state.level, state.shortage_mw, state.calls_left, action, self.customers.mw, *prices
        )
        details = {
            "interrupted_mw": called_mw,
            "uncovered_mw": uncovered_mw,
            "refused_calls": refused,
            "loss_mw": self.table.loss_mw[state.level, subset],
            "mean_price_per_mwh": self._mean_price[state.level, subset],
        }
        return Outcome(payoff, fault == 0, FAULTS[fault], details)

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

    def describe_action(self, state: Period, action: Array) -> dict[str, Array]:
        called = self._called(state, action)
        return {"interrupted (MW)": called @ self.customers.mw, "calls": called.sum(-1)}

    def plot(self, figure: "Figure", state: Period, action: Array) -> None:
        from ilmgym.physics.drawing import draw_network

        grid, calls = figure.subplots(1, 2, width_ratios=[3, 2])
        called, bus = self._called(state, action)[0], self.customers.bus
        dispatch = self.table.at(state.level[0], called @ self.budgets.bits)
        load_scale, called_mw = self.forecasts.ladder[state.level[0]], called @ self.customers.mw
        net, loads = self.problem.net, self.problem.loads(load_scale, called)
        flow = power_flow(net, **loads, gen_mw=dispatch.gen_mw, gen_vm=dispatch.vm[net.gen_bus])
        draw_network(
            grid,
            net,
            flow.loading[0],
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
        calls.legend(fontsize=7)

    def _called(self, state: Period, action: Array) -> Bools:
        return (action > 0) & (state.calls_left > 0)

    def _myopic(self, state: Period) -> Array:
        return self._cheapest(state, self._costs(state.level, state.shortage_mw))

    def _smallest_cover(self, state: Period) -> Array:
        uncovered_mw = self.problem.uncovered_mw(state.shortage_mw[:, None], self._called_mw)
        return self._cheapest(state, 1e9 * uncovered_mw + self._called_mw)

    def _cheapest(self, state: Period, costs: Floats) -> Array:
        allowed = self.budgets.allowed(state.calls_left)
        return self.budgets.subsets[np.where(allowed, costs, np.inf).argmin(-1)].astype(np.int64)

    def _costs(self, level: Ints, shortage_mw: Floats) -> Floats:
        """A period's cost for each subset, on a new last axis."""
        supply_cost = self._supply_cost[level]
        return self.problem.cost(supply_cost, shortage_mw[..., None], self.budgets.subsets)

    def _costs_to_go(self, state: Period) -> Floats:
        """[row, subset]: minus the Q-function. It means nothing where a subset is not allowed."""
        costs = self._costs(state.level, state.shortage_mw)
        left = ((state.calls_left @ self.budgets.strides)[:, None] - self.budgets.spent).clip(0)
        number = np.minimum(state.number, self.horizon - 1)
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
