"""PeakDispatch: whom to interrupt now, and whom to save for later."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.clearing.peak.problem import peak_problem
from ilmgym.clearing.peak.programme import later_costs
from ilmgym.envs.chance import Chance
from ilmgym.envs.market import Market, Outcome, Recipe, unit_box
from ilmgym.envs.peak_forecasts import ERRORS, Forecasts, PeakDispatchParams
from ilmgym.plugins.networks import load_network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CUSTOMERS = 10
_MOST_STATES = 50_000_000
_KEPT_BYTES = 2**30
_REASONS = np.array(["", "shortage not covered", "network beyond its limits"], object)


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

    From -1 to 1: the time, the forecast's error, the load and the shortage; for each customer, its
    calls left and whether it has any; the energy that is left to call; the forecast shortage of all
    later periods; and the forecast shortage and load of each later period.

    ## Reward

    The payoff is minus the period's cost in dollars (eq. 1): purchases, the charge on losses, the
    customers' payments, and `penalty_per_mwh` for what is uncovered. A period is `secure` if its
    shortage is covered and the network keeps its limits. The reward is the saving on the cost of
    supply without calls, over the penalty on a tenth of the contracted MW.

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
    recipe = Recipe(steps=1_500_000, settings={"gamma": 1.0, "gae_lambda": 0.8, "ent_coef": 0.003})

    def __init__(self, params: PeakDispatchParams) -> None:
        super().__init__(params)
        self.problem = peak_problem(load_network(params.network), params)
        self.customers, self.budgets = self.problem.customers, self.problem.budgets
        self.horizon = len(self.problem.load_scale)
        place = "PeakDispatch (`ilmgym clear peak` takes more)"
        limits.require_at_most(len(self.customers), _MOST_CUSTOMERS, "customers", place)
        states = self.horizon * len(ERRORS) * self.budgets.count
        limits.require_at_most(states, _MOST_STATES, "states of period and calls left", place)
        self.forecasts = Forecasts(self.problem, params)
        self.days = self.forecasts.days
        self.table = self.problem.supply.table(self.forecasts.ladder)

        self._supply_cost = self.table.cost
        self._mean_price = self.table.price_per_mwh.mean(-1)
        self._called_mw = self.budgets.subsets @ self.customers.mw
        self._contracted_mw = max(float(self.customers.mw.sum()), 1e-9)
        self._later: dict[int, Floats] = {}
        self.action_space = spaces.MultiBinary(len(self.customers))
        self.observation_space = unit_box(self.observe(self.draw(Chance.of_seed(0, 1))).shape[1])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_later": {}}

    def draw(self, chance: Chance) -> Period:
        day, error = chance.integers(len(self.forecasts.level)), chance.integers(len(ERRORS))
        calls_left = np.tile(self.budgets.max_calls, (chance.size, 1))
        return self._period(day, np.zeros_like(day), error, calls_left, chance.random())

    def advance(self, state: Period, action: Array, chance: Chance) -> Period:
        lasts, redrawn, luck = chance.random(3).T
        error = (redrawn * len(ERRORS)).astype(np.int64)
        error = np.where(lasts < self.params.persistence, state.error, error)
        calls_left = np.maximum(state.calls_left - action, 0)
        return self._period(state.day, state.number + 1, error, calls_left, luck)

    def _period(self, day: Ints, number: Ints, error: Ints, left: Ints, luck: Floats) -> Period:
        place = day, np.minimum(number, self.horizon - 1), error
        shortage_mw = self.forecasts.shortage_mw[place] * (luck < self.params.shortage_chance)
        return Period(day, number, error, self.forecasts.level[place], shortage_mw, left)

    def observe(self, state: Period) -> Array:
        most_calls, rungs = np.maximum(self.budgets.max_calls, 1), len(self.forecasts.ladder)
        shares = np.column_stack(
            [
                state.number / self.horizon,
                state.error / (len(ERRORS) - 1),
                state.level / max(rungs - 1, 1),
                state.shortage_mw / self.forecasts.largest_shortage_mw,
                state.calls_left / most_calls,
                state.calls_left > 0,
                state.calls_left @ self.customers.mw / max(most_calls @ self.customers.mw, 1e-9),
                self.forecasts.outlook[state.day, state.number],
            ]
        )
        return 2 * shares - 1

    def settle(self, state: Period, action: Array) -> Outcome:
        called = self._called(state, action)
        subset = called @ self.budgets.bits
        place, called_mw = (state.level, subset), self._called_mw[subset]
        cost = self.problem.cost(self._supply_cost[place], state.shortage_mw, called)
        uncovered_mw = self.problem.uncovered_mw(state.shortage_mw, called_mw)
        fault = np.where(self.table.within_limits[place], uncovered_mw > 0, 2)
        details = {
            "interrupted_mw": called_mw,
            "uncovered_mw": uncovered_mw,
            "refused_calls": (action - called).sum(-1),
            "loss_mw": self.table.loss_mw[place],
            "mean_price_per_mwh": self._mean_price[place],
        }
        return Outcome(-cost, fault == 0, _REASONS[fault], details)

    def value(self, state: Period, action: Array) -> Floats:
        subset = self._called(state, action) @ self.budgets.bits
        return -self._costs_to_go(state)[np.arange(len(subset)), subset]

    def optimum(self, state: Period) -> Array:
        return self._cheapest(state, self._costs_to_go(state))

    def payoff_shift(self, state: Period) -> Floats:
        return -self.problem.period_hours * self._supply_cost[state.level, 0]

    def payoff_scale(self, state: Period) -> float:
        return 0.1 * self._contracted_mw * self.params.penalty_per_mwh * self.params.period_hours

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
        draw_network(
            grid,
            self.problem.supply.net,
            self.problem.supply.loading(load_scale, called, dispatch),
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
