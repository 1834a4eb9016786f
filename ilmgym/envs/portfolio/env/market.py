"""ContractPortfolio: whom to interrupt today, when calls run out and customers tire."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, Reference, unit_box
from ilmgym.envs.portfolio import kernel, model
from ilmgym.envs.portfolio.case import Case, PortfolioParams
from ilmgym.envs.portfolio.env.references import References
from ilmgym.envs.portfolio.kernel import COVERS
from ilmgym.envs.portfolio.model import DELIVERY, FATIGUES, LEVELS, STRESS_NAMES, Portfolio
from ilmgym.envs.portfolio.solve import bound, joint, policies
from ilmgym.errors import InputError
from ilmgym.progress import track

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHARED_NAMES = (
    "days left (share of the season)",
    *(f"stress is {name} (0 or 1)" for name in STRESS_NAMES),
    "stress so far (share of its cap)",
    "today's forecast (share of all relief)",
    "tomorrow's forecast (share of all relief)",
    "fatigue is hidden (0 or 1)",
)
ROW_NAMES = (
    "relief (share of the mean)",
    "cost of a call (per MW, share of the mean)",
    "day-ahead notice (0 or 1)",
    "calls left (share of the mean budget)",
    "called yesterday for today (0 or 1)",
    "yesterday's delivery (1 delivered, -1 failed, 0 none due)",
    "fatigue (share of the most)",
    "chance of delivery (share)",
)
HIDDEN_IN_A_ROW = 2
_CUSTOMERS_IN_A_RECIPE = 50
_LOW_PRIORITY = 0.5


class Day(NamedTuple):
    number: Ints
    stress: Ints
    strain: Ints
    forecast_mw: Floats
    portfolio: Portfolio
    result: Array
    """Yesterday's deliveries."""
    belief: Floats
    """With `hidden`, (batch, customer, kind, fatigue) at today's delivery, by Bayes's rule."""
    # No policy may read the rest.
    shortage_mw: Floats
    delivery_luck: Floats
    weather_luck: Floats
    """(batch, 2, day): the whole season's luck of stress and of forecast errors."""
    first_replayed: Ints


class ContractPortfolio(Market[Day]):
    r"""An operator calls interruptible customers through a season, with a limited number of calls.

    ## Description

    The stress on the grid persists from day to day, with rare heat waves. It sets the forecast of
    the day's shortage, and the price of whatever is left uncovered. Each customer allows a few
    interruptions, or calls, and some need a day's notice. Calls cause fatigue, which fades with
    rest. A fatigued customer may fail to deliver, and then pays a penalty. Part of the interrupted
    energy comes back later, at a cost. Payments are Wu's (2008) cost of interruption.
    `docs/portfolio.md` has the model.

    `customers` is a count or a table of your contracts. `loads` fits the stress to your series.
    With `hidden=true` the agent sees neither fatigue nor reliability, which then differs from
    season to season.

    ## Action

    The first two entries are the MW to call for today and for tomorrow: nothing at -1, the forecast
    shortage at 0, twice that at 0.5, and no limit at 1. A priority for each customer follows. Those
    of positive priority are called, the highest first, until their expected MW reach the target.

    ## Observation

    Ten entries are shared: the days left, the stress level (one-hot), the stress so far, the
    forecasts for today and tomorrow, and whether fatigue is hidden. Each customer then has a row of
    eight: its MW of relief, the cost of a call, its notice, its calls left, whether it is due
    today, yesterday's delivery, its fatigue and its chance of delivery. With `hidden` a row lacks
    the last two.

    ## Reward

    The payoff is minus the payments, the cost of the energy that comes back and the price of the
    uncovered shortage, plus the penalties received. The reward is the payoff plus what the day
    would cost if 65 % of its forecast were covered for free, as a share of what a heat wave's day
    costs without calls.

    ## Episode

    An episode is a season of `season_days` decisions in sequence.

    ## Benchmarks

    `optimal` is exact dynamic programming where that fits in memory, as with five customers.
    Otherwise it is the best known policy, `index`, which weighs each call against the value of
    keeping it for later. `mpc` plans the rest of the season on the forecast. `rule` calls the
    cheapest first, and holds some calls back.
    """

    Params = PortfolioParams
    params: PortfolioParams
    reference: Reference = "bracket"
    sequential = True
    role = "operator"
    payoff_parts = ("payments", "rebound", "penalties", "shortage")
    recipe = Recipe(
        steps=15_000_000,
        layers=(64, 64),
        settings={
            "n_steps": 30,
            "batch_size": 1280,
            "n_epochs": 2,
            "learning_rate": 2e-3,
            "clip_range": 0.3,
            # The weather's noise drowns long returns, so the critic has to carry the season.
            "gae_lambda": 0.6,
            "reward_scale": 20.0,
            "max_grad_norm": 1000.0,
            "policy_kwargs": {"log_std_init": -1.2},
        },
        episodes=200,
        fit_steps=100_000,
        policy="ilmgym.envs.portfolio.env.policy:SharedPolicy",
        guided=Guidance(lessons=40_000, updates=3000, teachers=("ranked_optimum",)),
    )

    def __init__(self, params: PortfolioParams) -> None:
        super().__init__(params)
        self.case = case = Case(params)
        self.contracts, self.season = contracts, season = case.contracts, case.season
        self.days, self.remarks, self.horizon = case.days, case.remarks, season.days
        self.references = References(contracts, season)
        self.has_value = not (params.hidden or case.replay) and joint.fits(contracts, season)
        self.reference = "exact" if self.has_value else "bracket"
        self._worst_day = float(season.price_per_mw[-1] * season.forecast_mw[-1])
        self.tolerance = 1e-9 * self._worst_day

        self.size, mw = len(case.names), contracts.relief_mw
        share = min(1.0, _CUSTOMERS_IN_A_RECIPE / self.size)  # so that training takes as long
        self.recipe = self.recipe.scaled(share)
        cost = (contracts.payment + contracts.rebound_cost) / mw
        shares = [mw / mw.mean(), cost / (cost.mean() or 1.0), contracts.day_ahead]
        self._terms = np.column_stack(shares)
        self._row_names = ROW_NAMES[: len(ROW_NAMES) - HIDDEN_IN_A_ROW * params.hidden]
        entries = len(SHARED_NAMES) + self.size * len(self._row_names)
        most = max(self.size, 2 * season.forecast_mw.max() / mw.sum(), 2.0)
        self.observation_space = spaces.Box(-1.0, float(most), (entries,))
        self.action_space = unit_box(COVERS + self.size)

    def draw(self, chance: Chance) -> Day:
        batch, size, replay = chance.size, self.size, self.case.replay
        weather = chance.random((2, self.season.days + 1))
        first = chance.integers(len(replay.stress) - self.season.days + 1 if replay else 1)
        number, nobody = np.zeros(batch, np.int64), np.zeros((batch, size), np.int64)
        stress, forecast_mw, shortage_mw = self._weather(
            number, self.season.first_odds, weather, first
        )
        reliability = self.case.kinds[np.arange(size), chance.integers(2, size)]
        portfolio = Portfolio(nobody + self.contracts.budget, nobody, nobody > 0, reliability)
        belief = np.zeros((batch, size * self.params.hidden, 2, FATIGUES))
        belief[..., 0] = 0.5
        seen = (number, stress, number, forecast_mw, portfolio, nobody.astype(np.int8), belief)
        return Day(*seen, shortage_mw, chance.random(size), weather, first)

    def _weather(
        self, day: Ints, odds: Floats, luck: Floats, first: Ints
    ) -> tuple[Ints, Floats, Floats]:
        """A day's stress, forecast and shortage."""
        if replay := self.case.replay:
            row = np.minimum(first + day, len(replay.stress) - 1)  # the last morning is only seen
            return (
                replay.stress[row],
                self.season.forecast_mw[replay.stress[row]],
                replay.shortage_mw[row],
            )
        stress_luck, error_luck = luck[np.arange(len(day)), :, day].T
        stress = model.picked(odds, stress_luck)
        forecast_mw = self.season.forecast_mw[stress]
        return (
            stress,
            forecast_mw,
            forecast_mw * self.season.errors[model.picked(model.ERROR_ODDS, error_luck)],
        )

    def called(self, state: Day, action: Array) -> Bools:
        """(batch, customer): who is called, for today or for tomorrow."""
        today = (state.number, state.stress, state.forecast_mw)
        return kernel.calls_of(
            self.contracts, self.season, state.portfolio, *today, action, self.params.hidden
        )

    def settle(self, state: Day, action: Array) -> Outcome:
        called = self.called(state, action)
        _, sums = kernel.deliveries(self.contracts, state.portfolio, called, state.delivery_luck)
        delivered_mw, payments, rebound, penalties = sums
        uncovered_mw = np.maximum(state.shortage_mw - delivered_mw, 0)
        shortage = self.season.price_per_mw[state.stress] * uncovered_mw
        details = {
            "calls": np.count_nonzero(called, axis=1),
            "delivered_mw": delivered_mw,
            "uncovered_mw": uncovered_mw,
            "payments": -payments,
            "rebound": -rebound,
            "penalties": penalties,
            "shortage": -shortage,
            "cost": uncovered_mw,
        }
        return Outcome(penalties - payments - rebound - shortage, details=details)

    def advance(self, state: Day, action: Array, chance: Chance) -> Day:
        contracts, season, called = self.contracts, self.season, self.called(state, action)
        result, _ = kernel.deliveries(contracts, state.portfolio, called, state.delivery_luck)
        rest_luck = chance.random(self.size)
        portfolio = kernel.next_portfolio(
            contracts, state.portfolio, called, season.recovery, rest_luck
        )
        belief, number = state.belief, state.number + 1
        if self.params.hidden:
            belief = self._belief_after(belief, result)
        lasting = (state.weather_luck, state.first_replayed)
        stress, forecast_mw, shortage_mw = self._weather(
            number, season.transition[state.stress], *lasting
        )
        strain = model.strain_after(state.strain, state.stress)
        seen = (number, stress, strain, forecast_mw, portfolio, result, belief)
        return Day(*seen, shortage_mw, chance.random(self.size), *lasting)

    def _belief_after(self, belief: Floats, result: Array) -> Floats:
        informed = model.belief_informed(belief, self.case.kinds, result)
        return model.belief_moved(informed, result != 0, self.season.recovery)

    def observe(self, state: Day) -> Array:
        season, all_mw = self.season, self.contracts.relief_mw.sum()
        shared = np.column_stack(
            [
                1 - state.number / season.days,
                np.eye(LEVELS)[state.stress],
                state.strain / model.MOST_STRAIN,
                state.forecast_mw / all_mw,
                (season.transition @ season.forecast_mw)[state.stress] / all_mw,
                np.full(len(state.number), self.params.hidden),
            ]
        )
        usual = self.contracts.budget.mean()
        return kernel.observations(
            shared, self._terms, state.portfolio, state.result, usual, self.params.hidden
        )

    def payoff_shift(self, state: Day) -> Floats:
        # Near what a good policy pays, so that the weather adds little noise to the reward.
        uncovered_mw = np.maximum(state.shortage_mw - 0.65 * state.forecast_mw, 0)
        return -self.season.price_per_mw[state.stress] * uncovered_mw

    def payoff_scale(self, state: Day) -> float:
        return self._worst_day

    def known(self, state: Day) -> policies.Known:
        """What follows from the observations so far, which is all that the benchmarks use."""
        left, fatigue, notified, reliability = state.portfolio
        if self.params.hidden:
            chances = self.case.kinds[..., None] * DELIVERY
            # A day-ahead call made now is delivered after today's delivery or rest.
            later = model.belief_moved(state.belief, notified, self.season.recovery)
            belief = np.where(self.contracts.day_ahead[:, None, None], later, state.belief)
            due, chance = ((each * chances).sum(axis=(2, 3)) for each in (state.belief, belief))
            odds = belief.sum(axis=2)
        else:
            due, chance = (
                reliability * DELIVERY[fatigue - notified],
                reliability * DELIVERY[fatigue],
            )
            odds = np.eye(FATIGUES)[fatigue]
        promised_mw = (notified * due * self.contracts.relief_mw).sum(axis=1)
        today = (state.number, state.stress, state.strain, state.forecast_mw, promised_mw)
        return policies.Known(*today, left, odds, chance)

    def optimum(self, state: Day) -> Array:
        if not self.has_value:
            return self._by_index(state)
        return self._calling(state, self.references.joint.best_calls(*self._for_joint(state)))

    def value(self, state: Day, action: Array) -> Floats:
        if not self.has_value:
            raise InputError("only a portfolio whose reference is exact can value single actions")
        return -self.references.joint.expected_costs(
            *self._for_joint(state), self.called(state, action)
        )

    def _for_joint(self, state: Day) -> tuple[Floats, Ints, Ints, Floats, Portfolio]:
        ahead = self.references.costs_ahead
        return ahead, state.number, state.stress, state.forecast_mw, state.portfolio

    def benchmarks(self) -> dict[str, Callable[[Day], Array]]:
        rules = {"rule": self._by_rule, "mpc": self._by_plan}
        return rules | ({"index": self._by_index} if self.has_value else {})

    def ranked_optimum(self, state: Day) -> Array:
        """The teacher: the optimum, with the customers that it leaves out ranked low but positive.

        An imitator that mistakes one customer for another then still calls the right MW.
        """
        action = self.optimum(state)
        action[:, COVERS:] = action[:, COVERS:].clip(min=_LOW_PRIORITY)
        return action

    def _calling(self, state: Day, called: Bools) -> Floats:
        """The action that calls just these customers, with covers that an imitator can learn."""
        _, fatigue, notified, reliability = state.portfolio
        early = self.contracts.day_ahead
        called_mw, promised_mw = (
            chosen
            * self.contracts.relief_mw
            * (1.0 if self.params.hidden else reliability * DELIVERY[level])
            for chosen, level in ((called, fatigue), (notified, fatigue - 1))
        )
        today_mw = promised_mw.sum(axis=1) + (called_mw * ~early).sum(axis=1)
        wanted_mw = np.column_stack([today_mw, (called_mw * early).sum(axis=1)])
        tomorrow_mw = (self.season.transition @ self.season.forecast_mw)[state.stress]
        covers = kernel.covers_of(wanted_mw, np.column_stack([state.forecast_mw, tomorrow_mw]))
        return np.hstack([covers, np.where(called, 1.0, -1.0)])

    def _by_index(self, state: Day) -> Array:
        plans = (self.references.group, self.references.plans.losses)
        return self._calling(
            state, policies.index_calls(self.contracts, self.season, self.known(state), *plans)
        )

    def _by_plan(self, state: Day) -> Array:
        days = self.references.days_ahead
        return self._calling(
            state, policies.planned_calls(self.contracts, self.season, self.known(state), days)
        )

    def _by_rule(self, state: Day) -> Array:
        rule = (policies.merit_order(self.contracts), self.references.thresholds)
        return self._calling(
            state, policies.rule_calls(self.contracts, self.season, self.known(state), *rule)
        )

    def bound(self, state: Day) -> Floats:
        season, references, replay = self.season, self.references, self.case.replay
        if replay:
            rows = state.first_replayed[:, None] + np.arange(season.days + 1)
            paths = replay.stress[np.minimum(rows, len(replay.stress) - 1)]
        else:
            paths = model.stress_paths(season, state.stress, state.weather_luck[:, 0, 1:])
        costs = np.empty(len(paths))
        for row in track(range(len(paths)), "Bounding the seasons"):
            contracts = self.contracts._replace(reliability=state.portfolio.reliability[row])
            shortage_mw = replay.shortage_mw[rows[row, :-1]] if replay else None
            plans = (references.group, references.plans)
            costs[row] = bound.least_cost(contracts, season, *plans, paths[row], shortage_mw)
        return -costs if replay else -costs - self._luck_of_the_weather(state)

    def _luck_of_the_weather(self, state: Day) -> Floats:
        """What each season's stress and forecast errors cost the index policy, beyond expectation.

        Its mean is zero, so the bound stays one. With it, a season's bound rises and falls with a
        policy's cost in that season, and their difference is known far better than either.
        """
        season, plans, mw = self.season, self.references.plans, self.contracts.relief_mw
        luck, rows = np.zeros(len(state.number)), np.arange(len(state.number))
        keys = (state.weather_luck[:, 0, 0] * 2**53).astype(np.uint64)
        for day in range(season.days):
            action = self._by_index(state)
            details = self.settle(state, action).details
            usual = model.shortage_cost(
                season, state.stress, state.forecast_mw, details["delivered_mw"]
            )
            odds, state = (
                season.transition[state.stress],
                self.advance(state, action, Chance(keys, rows * 0 + day)),
            )
            own = state.portfolio.calls_left * FATIGUES + state.portfolio.fatigue
            values = plans.values[self.references.group, day + 1, :, state.strain[:, None], own]
            promised_mw = self.known(state).promised_mw[:, None]
            ahead = mw @ values - promised_mw * plans.prices[day + 1, :, state.strain]
            luck += (
                ahead[rows, state.stress] - (odds * ahead).sum(axis=1) - details["shortage"] - usual
            )
        return luck

    @cached_property
    def observation_names(self) -> Sequence[str]:
        rows = (
            f"customer {name}: {entry}" for name in self.case.names for entry in self._row_names
        )
        return [*SHARED_NAMES, *rows]

    @cached_property
    def action_names(self) -> Sequence[str]:
        covers = (
            f"cover of {day}'s forecast (-1 none, 0 all, 1 no limit)"
            for day in ("today", "tomorrow")
        )
        return [
            *covers,
            *(f"customer {name}: priority (above 0 to call)" for name in self.case.names),
        ]

    def values_in_force(self) -> dict[str, Any]:
        budget = self.contracts.budget
        return dict(self.params) | {
            "calls": int(budget[0]) if np.ptp(budget) == 0 else budget.tolist(),
            "heat_wave_mw": float(self.season.forecast_mw[-1]),
            "forecast_error": float(np.diff(self.season.errors).mean().round(12)),
        }

    def _by_customer(self, quantity: str, table: Array) -> dict[str, Array]:
        return {f"{quantity}_{name}": table[:, i].copy() for i, name in enumerate(self.case.names)}

    def read_scenario(self, state: Day) -> dict[str, Array]:
        scenario = {
            "day": state.number,
            "stress": state.stress,
            "stress_so_far": state.strain,
            "forecast_mw": state.forecast_mw,
            "shortage_mw": state.shortage_mw,
        }
        for quantity, table in self._tables(state).items():
            scenario |= self._by_customer(quantity, table)
        return scenario

    def _tables(self, state: Day) -> dict[str, Array]:
        tables = state.portfolio._asdict() | {
            "last_delivery": state.result,
            "delivery_luck": state.delivery_luck,
        }
        return {
            name: each
            for name, each in tables.items()
            if self.params.hidden or name != "reliability"
        }

    def with_scenario(self, state: Day, values: Mapping[str, Array]) -> Day:
        season, tables = (
            self.season,
            {name: each.copy() for name, each in self._tables(state).items()},
        )
        for quantity, table in tables.items():
            for i, name in enumerate(self.case.names):
                table[:, i] = values.get(f"{quantity}_{name}", table[:, i])
        limits = {"day": season.days - 1, "stress": LEVELS - 1, "stress_so_far": model.MOST_STRAIN}
        for name, most in (limits | {"forecast_mw": np.inf, "shortage_mw": np.inf}).items():
            if name in values and not ((values[name] >= 0) & (values[name] <= most)).all():
                raise InputError(f"scenario: {name} must be from 0 to {most}")
        stress = values.get("stress", state.stress)
        if "forecast_mw" in values and "stress" not in values:
            stress = np.abs(values["forecast_mw"][:, None] - season.forecast_mw).argmin(axis=1)
        forecast_mw = values.get(
            "forecast_mw",
            np.where(stress == state.stress, state.forecast_mw, season.forecast_mw[stress]),
        )
        number, strain = values.get("day", state.number), state.strain
        if "day" in values:
            usual = number * (season.first_odds @ model.STRAIN)
            strain = np.minimum(usual.round().astype(np.int64), model.MOST_STRAIN)
        error = season.errors[model.picked(model.ERROR_ODDS, state.weather_luck[:, 1, 0])]
        shortage_mw = np.where(
            forecast_mw == state.forecast_mw, state.shortage_mw, forecast_mw * error
        )
        result, luck = tables.pop("last_delivery"), tables.pop("delivery_luck")
        portfolio = state.portfolio._replace(**tables)
        self._require_possible(portfolio)
        belief = state.belief
        if self.params.hidden and not state.number.any():
            belief = self._belief_after(belief, result)
        return state._replace(
            belief=belief,
            number=number,
            stress=stress,
            strain=values.get("stress_so_far", strain),
            forecast_mw=forecast_mw,
            portfolio=portfolio,
            result=result,
            shortage_mw=values.get("shortage_mw", shortage_mw),
            delivery_luck=luck,
        )

    def decisions_left(self, state: Day) -> int:
        return self.horizon - int(state.number.max())

    def _require_possible(self, portfolio: Portfolio) -> None:
        left, fatigue, notified, reliability = portfolio
        used = self.contracts.budget - left
        rules = {
            "calls_left must be from 0 to its budget": (left >= 0) & (used >= 0),
            f"fatigue must be from 0 to {FATIGUES - 1}": (fatigue >= 0) & (fatigue < FATIGUES),
            "fatigue cannot be more than the calls that it has used; lower calls_left": fatigue
            <= used,
            "only a day-ahead customer can be notified": self.contracts.day_ahead | ~notified,
            "yesterday's call has tired it, so fatigue must be at least 1": fatigue >= notified,
            "reliability must be above 0 and at most 1": (reliability > 0) & (reliability <= 1),
        }
        for rule, holds in rules.items():
            if not holds.all():
                raise InputError(f"customer {self.case.names[holds.all(axis=0).argmin()]}: {rule}")

    def describe_action(self, state: Day, action: Array) -> dict[str, Array]:
        called_mw, early = (
            self.called(state, action) * self.contracts.relief_mw,
            self.contracts.day_ahead,
        )
        return {
            "called for today (MW)": called_mw @ ~early,
            "called for tomorrow (MW)": called_mw @ early,
        }

    def itemise_action(self, state: Day, action: Array) -> dict[str, Array]:
        return self._by_customer("called_mw", self.called(state, action) * self.case.table["mw"])

    def plot(self, figure: "Figure", state: Day, action: Array) -> None:
        from ilmgym.envs.portfolio.picture import plot_day

        heading = (
            f"Day {state.number[0] + 1} of {self.season.days}: {STRESS_NAMES[state.stress[0]]}"
        )
        details = self.settle(state, action).details
        balance_mw = {
            "forecast": state.forecast_mw[0],
            "shortage": state.shortage_mw[0],
            "delivered": details["delivered_mw"][0],
            "uncovered": details["uncovered_mw"][0],
        }
        plot_day(
            figure,
            heading,
            self.contracts,
            state.portfolio.calls_left[0],
            self.called(state, action)[0],
            balance_mw,
        )

    def plot_episode(
        self, figure: "Figure", states: Sequence[Day], actions: Sequence[Array]
    ) -> None:
        from ilmgym.envs.portfolio.picture import Record, plot_season

        days = [
            (
                day.stress,
                day.shortage_mw,
                self.settle(day, action).details["delivered_mw"],
                self.called(day, action),
                day.portfolio.calls_left,
            )
            for day, action in zip(states, actions, strict=False)
        ]
        plot_season(figure, self.contracts, Record(*map(np.concatenate, zip(*days, strict=True))))
