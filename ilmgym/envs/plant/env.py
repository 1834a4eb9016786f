"""FlexiblePlant: how much to consume now, and how much reserve to offer at what price."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.core.market import Guidance, Market, Outcome, Recipe, Reference, unit_box
from ilmgym.core.search import evolve
from ilmgym.envs.plant import picture, solve
from ilmgym.envs.plant.case import (
    FlexiblePlantParams,
    ModelledWeeks,
    RealWeeks,
    bundled_model,
    make_plant,
)
from ilmgym.envs.plant.kernel import DETAILS, OBSERVED, observations, settlements
from ilmgym.envs.plant.model import (
    HIDDEN,
    KNOWN,
    WEEK_HOURS,
    Block,
    Markov,
    Quotes,
    bid_base,
    fit_markov,
    nearest,
)
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STATES = 60_000_000
_SMALLER = "lower load_steps, stock_mwh or lead_hours"
_RULE_EVALUATIONS = 3000
_SPOT_FIELDS = [name for name in KNOWN if "price" in name and "clearing" not in name]


class FlexiblePlant(Market[Block]):
    """A plant that can pause buys energy and sells reserve, on real or modelled prices.

    ## Description

    The plant turns energy into product, keeps it in a store, and meets a steady demand from that
    store. So it can run hard while energy is cheap and slow down while it is expensive. It can also
    sell upward reserve: the promise to cut its load when the system operator asks.

    In each market block it chooses its load, and offers reserve for the block `lead_hours` ahead.
    An offer at or below the clearing price is accepted, and is paid that price or its bid
    (`pricing`). In that block the plant must consume at least its least load plus what it has sold.
    If the reserve is activated, the plant is paid the balancing price for the energy that it cuts,
    and loses the product. It is taken to be too small to move any price.

    Without files, prices and activations come from a Markov model with a daily shape, fitted to
    eastern Denmark in 2021 (data: Energinet, CC BY 4.0). With `prices` and `reserve_prices`, and
    optionally `activations` and `balancing_prices`, real weeks are replayed, and the last ones are
    held out for evaluation. Each path takes its own options, as in `spot.csv?column=SpotPriceEUR`.

    ## Action

    The action is three whole numbers: the load, in steps above the least; the reserve to offer, in
    the same steps; and the bid, as one of `bid_multiples` times the latest clearing price. A load
    whose product would not fit in the store is lowered. An offer for a block after the week's end
    is void.

    ## Observation

    All entries lie from -1 to 1. The agent sees the time, the stock, the last load and activation,
    and the reserve that it owes in each coming block. It also sees the spot price against recent
    ones, how that usually moves from this time of day, and the latest and the usual price of
    reserve. Prices are relative to the last 7 days' mean, so a policy carries over to other price
    levels and currencies. Later spot prices are not shown.

    ## Reward

    The payoff has four parts, which are in `info`. `energy` is the change in the value of the
    stock, less purchases and the cost of changing the load; over a week, stock is valued at the
    week's mean spot price. `capacity` is paid when an offer is accepted, and `activation` when the
    load is cut. `fines` are the penalties for reserve that is not held and for product that is not
    delivered.

    The reward is the payoff less a baseline that no action changes, which reduces its variance. The
    baseline is the payoff of a constant load that sells all the reserve it can, and replaces lost
    product at the mean price. The reward's unit is the cost of half the plant's range of load for
    one block, at the last week's mean price.

    ## Episode

    An episode is a week of 168 or 42 blocks, which begins with a half-full store and no reserve
    sold.

    ## Benchmarks

    Without files, `optimal` is stochastic dynamic programming, and is `exact`. With files it is
    hindsight: the best of all sequences of actions for that very week, so it is a `bound` that no
    policy can beat in any week. `idle` keeps a constant load and sells nothing. `rule` has ten
    thresholds that are tuned on the training weeks. `mpc` plans the next day again in each block,
    on a simple forecast. `model` is the optimal policy of a Markov model fitted to the training
    weeks.
    """

    Params = FlexiblePlantParams
    params: FlexiblePlantParams
    reference: Reference = "exact"
    sequential = True
    role = "bidder"
    payoff_parts = DETAILS[:4]
    episodes_per_year = 365.25 / 7
    recipe = Recipe(
        steps=4_000_000,
        n_envs=512,
        settings={
            **{"n_steps": 16, "batch_size": 2048, "n_epochs": 3, "learning_rate": 0.004},
            **{"gamma": 0.97, "gae_lambda": 0.7, "ent_coef": 0.01},
        },
        guided=Guidance(lessons=60_000, updates=4000, teachers=("model",), spread=(0.01, 0.01)),
    )

    def __init__(self, params: FlexiblePlantParams) -> None:
        super().__init__(params)
        hours, self._multiples = params.block_hours, np.array(params.bid_multiples)
        self.weeks: RealWeeks | ModelledWeeks
        if params.prices is None:
            self.weeks = ModelledWeeks(bundled_model(hours), hours, params.lead)
            self.reference, self.currency = "exact", "EUR"
            typical_price = self.weeks.model.price_scale
            remarks = [
                "Prices and activations come from a Markov model fitted to eastern Denmark in 2021 "
                "(data: Energinet, Energi Data Service, CC BY 4.0)."
            ]
        else:
            self.weeks = RealWeeks(params)
            self.reference, self.currency = "bound", self.weeks.hours.currency
            self.days, remarks = self.weeks.days, self.weeks.remarks
            typical_price = float(np.abs(self.weeks.training_weeks()["spot_price"]).mean()) or 1.0
        self.plant, rounded = make_plant(params, typical_price)
        plant, self.horizon = self.plant, WEEK_HOURS // hours
        self._flat_mw = plant.least_mw + plant.demand * plant.step_mw
        half_range_mw = plant.steps * plant.step_mw / 2
        self._scales = self.weeks.quotes["price_scale"][:, 0] * half_range_mw * hours
        self.tolerance = 1e-9 * self.horizon * typical_price * params.max_load_mw * hours
        self.remarks = [
            "The plant is taken to be too small to move prices.",
            f"Changing the load costs {plant.ramp_cost:g} {self.currency} for each MW. Penalties "
            f"are {plant.reserve_penalty:g} for each MW of reserve missing for an hour and "
            f"{plant.product_penalty:g} for each MWh of product missing, on top of their prices.",
            *remarks,
            *rounded,
        ]
        self._require_solvable()
        choices = plant.steps + 1
        self.action_space = spaces.MultiDiscrete([choices, choices, len(self._multiples)])
        self.observation_space = unit_box(len(OBSERVED) + plant.lead)
        self._hours_ahead = range(0, plant.lead * hours, hours)
        owed = (f"reserve owed in {ahead} h (-1 none, 1 all)" for ahead in self._hours_ahead)
        self.observation_names = [*OBSERVED, *owed]
        self.action_names = [
            f"load (steps of {plant.step_mw:.4g} MW above {plant.least_mw:g} MW)",
            f"reserve offered (steps of {plant.step_mw:.4g} MW)",
            "bid (position in bid_multiples)",
        ]

    def _require_solvable(self) -> None:
        states = solve.markov_states(self.plant, self.model)
        self._has_model = states <= _MOST_STATES
        if isinstance(self.weeks, ModelledWeeks):
            place = f"FlexiblePlant ({_SMALLER}, or give prices and reserve_prices)"
            limits.require_at_most(states, _MOST_STATES, "states of the dynamic programme", place)
            return
        own = self.weeks.quotes.size * (self.plant.capacity + 1) * (self.plant.steps + 1)
        place = "FlexiblePlant (lower load_steps or stock_mwh, or give shorter series)"
        limits.require_at_most(own, 4 * _MOST_STATES, "states of hindsight", place)
        if not self._has_model:
            left_out = f"The benchmark `model` is left out, as it has too many states; {_SMALLER}."
            self.remarks = [*self.remarks, left_out]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_model_values", "_free_values")}

    def draw(self, chance: Chance) -> Block:
        week, quote = self.weeks.first(chance)
        plant, zeros = self.plant, np.zeros(chance.size, np.int64)
        owed = np.zeros((chance.size, plant.lead), np.int64)
        return Block(week, zeros, zeros + plant.capacity // 2, zeros + plant.demand, owed, quote)

    def advance(self, state: Block, action: Array, chance: Chance) -> Block:
        _, stock, load, owed = settlements(self.plant, self._multiples, *state[1:], action)
        number = np.minimum(state.number + 1, self.horizon)
        quote = self.weeks.next(state.week, number, state.quote, chance)
        return Block(state.week, number, stock, load, owed, quote)

    def observe(self, state: Block) -> Array:
        return observations(self.plant, *state[1:])

    def settle(self, state: Block, action: Array) -> Outcome:
        details = settlements(self.plant, self._multiples, *state[1:], action)[0]
        return Outcome(details[:4].sum(axis=0), details=dict(zip(DETAILS, details, strict=True)))

    def payoff_shift(self, state: Block) -> Floats:
        plant, quote = self.plant, state.quote
        sold = quote["clearing_price"] * plant.hours * (state.number + plant.lead < self.horizon)
        cut = quote["activated_hours"] * (quote["balancing_price"] - quote["mean_price"])
        bill = self._flat_mw * plant.hours * quote["spot_price"]
        return (plant.demand * plant.step_mw * (sold + cut) - bill) * (state.number < self.horizon)

    def payoff_scale(self, state: Block) -> Floats:
        return self._scales[state.week]

    def idle(self, state: Block) -> Array:
        return np.tile([self.plant.demand, 0, 0], (len(state.week), 1))

    def optimum(self, state: Block) -> Array:
        return _best(self.value_table(state))

    def value(self, state: Block, action: Array) -> Floats:
        return self.value_table(state)[np.arange(len(action)), *action.T]

    def benchmarks(self) -> dict[str, Callable[[Block], Array]]:
        rules: dict[str, Callable[[Block], Array]] = {"rule": self._rule, "mpc": self._mpc}
        if self._has_model:
            rules["model"] = self._model_policy
        return rules

    @cached_property
    def model(self) -> Markov:
        """The Markov model: the bundled one, or one fitted to the training weeks."""
        if isinstance(self.weeks, ModelledWeeks):
            return self.weeks.model
        return fit_markov(self.weeks.training_weeks(), self.plant.hours, self.plant.lead)

    @cached_property
    def _model_values(self) -> Floats:
        calendar = ModelledWeeks(self.model, self.plant.hours, self.plant.lead).quotes[0]
        return solve.markov_values(self.plant, self._multiples, self.model, calendar)

    @cached_property
    def _free_values(self) -> Floats:
        problem, certain = (self.plant, self._multiples), np.ones(self.horizon)
        return np.stack([solve.path_values(*problem, w[:-1], certain) for w in self.weeks.quotes])

    @cached_property
    def _forecast(self) -> solve.Forecast:
        return solve.fit_forecast(self.weeks.training_weeks(), self.plant.hours)

    @cached_property
    def _thresholds(self) -> Floats:
        weeks = self.weeks.training_weeks()
        weeks = np.ascontiguousarray(
            weeks[:: 1 if self.days is None else min(7, len(weeks) // 8 + 1)]
        )

        def earnings(candidates: Floats) -> Floats:
            return solve.rule_earnings(self.plant, self._multiples, candidates.copy(), weeks)

        return evolve(earnings, solve.RULE_START, 0.3, _RULE_EVALUATIONS)

    def value_table(self, state: Block) -> Floats:
        """[row, load, offer, bid]: the value of each action, with optimal play after it."""
        state = _packed(state)
        if isinstance(self.weeks, ModelledWeeks):
            return self._markov_values(state)
        later = solve.hindsight_continuation(
            self.plant, state, self.weeks.quotes, self._free_values
        )
        return self._at_price(state, later, state.quote["clearing_price"])

    def _at_price(self, state: Block, continuation: Floats, clearing_price: Floats) -> Floats:
        prices = clearing_price[:, None].copy()
        return solve.action_values(
            self.plant, self._multiples, state, continuation, prices, np.ones_like(prices)
        )

    def _markov_values(self, state: Block) -> Floats:
        later, odds = solve.markov_continuation(self.plant, self.model, state, self._model_values)
        prices = np.tile(self.model.clearing_levels, (len(odds), 1))
        return solve.action_values(self.plant, self._multiples, state, later, prices, odds)

    def _model_policy(self, state: Block) -> Array:
        if isinstance(self.weeks, RealWeeks):
            quote, levels = self.model.in_own_prices(state.quote), self.model.clearing_levels
            quote["last_clearing_price"] = levels[nearest(levels, quote["last_clearing_price"])]
            quote["refund_price"] = levels[-1]
            state = state._replace(quote=quote)
        return _best(self._markov_values(_packed(state)))

    def _rule(self, state: Block) -> Array:
        return solve.rule_actions(self.plant, self._multiples, self._thresholds, _packed(state))

    def _mpc(self, state: Block) -> Array:
        plant, state, rows = self.plant, _packed(state), np.arange(len(state.week))
        later = solve.mpc_continuation(
            plant, self._multiples, self._forecast, state, self.weeks.quotes
        )
        action = _best(self._at_price(state, later, state.quote["last_clearing_price"]))
        if not plant.pays_as_bid:  # the bid does not set the price, so bid what the reserve costs
            load, offer = action[:, 0], action[:, 1]
            cost = later[rows, load, 0, 0] - later[rows, load, 0, offer]
            cost /= np.maximum(offer, 1) * plant.step_mw * plant.hours
            highest = np.searchsorted(self._multiples, cost / self._bid_bases(state), "right") - 1
            action[:, 2] = highest.clip(0)
        return action

    def _bid_bases(self, state: Block) -> Floats:
        quote = state.quote
        return np.array(list(map(bid_base, quote["last_clearing_price"], quote["price_scale"])))

    def allowed_actions(self, state: Block) -> Bools:
        plant, steps = self.plant, np.arange(self.plant.steps + 1)
        fits = steps <= plant.demand + (plant.capacity - state.stock[:, None]) // plant.hours
        is_open = state.number[:, None] + plant.lead < self.horizon
        bids = np.arange(len(self._multiples))
        return np.hstack([fits, is_open | (steps == 0), is_open | (bids == 0)])

    def values_in_force(self) -> dict[str, Any]:
        plant = self.plant
        return super().values_in_force() | {
            "demand_mw": self._flat_mw,
            "stock_mwh": plant.capacity * plant.step_mw,
            "load_steps": plant.steps,
            "lead_hours": plant.lead * plant.hours,
            "ramp_cost": plant.ramp_cost,
            "reserve_penalty": plant.reserve_penalty,
            "product_penalty": plant.product_penalty,
        }

    def read_scenario(self, state: Block) -> dict[str, Array]:
        mw = self.plant.step_mw
        return {
            **({} if self.days is None else {"week": state.week.copy()}),
            "block": state.number.copy(),
            "stock_mwh": state.stock * mw,
            "last_load_mw": self.plant.least_mw + state.load * mw,
            **{f"owed_mw_in_{h}_h": state.owed[:, i] * mw for i, h in enumerate(self._hours_ahead)},
            **{name: state.quote[name].copy() for name in KNOWN + HIDDEN},
        }

    def decisions_left(self, state: Block) -> int:
        return self.horizon - int(state.number.max())

    def with_scenario(self, state: Block, values: Mapping[str, Array]) -> Block:
        plant = self.plant

        def counted(name: str, drawn: Ints, most: int, step: float = 1, least: float = 0) -> Ints:
            if name not in values:
                return drawn
            count = np.rint((values[name] - least) / step)
            wrong = (count < 0) | (count > most)
            if wrong.any():
                limit = f"from {least:g} to {least + most * step:g}"
                raise InputError(f"scenario: {name}={values[name][wrong][0]:g}: must be {limit}")
            if (is_off := ~np.isclose(least + count * step, values[name])).any():
                given, taken = values[name][is_off][0], least + count[is_off][0] * step
                remark = f"{name}={given:g} was rounded to {taken:g}; load_steps sets the step"
                warnings.warn(f"scenario: {remark}", stacklevel=2)
            return count.astype(np.int64)

        week = counted("week", state.week, len(self.weeks.quotes) - 1)
        number = counted("block", state.number, self.horizon)
        owed = [
            counted(f"owed_mw_in_{ahead}_h", state.owed[:, i], plant.steps, plant.step_mw)
            for i, ahead in enumerate(self._hours_ahead)
        ]
        quote = state.quote.copy()
        if (moved := (week != state.week) | (number != state.number)).any():
            quote[moved] = self.weeks.moved(week, number, quote, state.number)[moved]
        return Block(
            week,
            number,
            counted("stock_mwh", state.stock, plant.capacity, plant.step_mw),
            counted("last_load_mw", state.load, plant.steps, plant.step_mw, plant.least_mw),
            np.stack(owed, axis=1),
            self._with_quote(quote, values),
        )

    def _with_quote(self, quote: Quotes, values: Mapping[str, Array]) -> Quotes:
        """Set the given prices in place. Those that are left out keep their relation to them."""
        if "mean_price" in values:
            ratio = np.abs(values["mean_price"]) / quote["price_scale"]
            for name in (*_SPOT_FIELDS, "balancing_price"):
                quote[name] *= np.where(ratio > 0, ratio, 1.0)
            quote["last_mean_price"] = values["mean_price"]
        if "spot_price" in values:
            shift = values["spot_price"] - quote["spot_price"]
            quote["balancing_price"] += shift
            quote["last_spot_price"] += shift
        if "last_clearing_price" in values:
            quote["clearing_price"] = values["last_clearing_price"]
            quote["refund_price"] = np.maximum(quote["refund_price"], quote["clearing_price"])
        for name in values.keys() & {*KNOWN, *HIDDEN}:
            quote[name] = values[name]
        counts = {"is_weekend": 1} | dict.fromkeys(
            ("activated_hours", "last_activated_hours"), self.plant.hours
        )
        for name, most in counts.items():
            if not np.isin(quote[name], range(most + 1)).all():
                raise InputError(f"scenario: {name} must be a whole number from 0 to {most}")
        if (quote["price_scale"] <= 0).any():
            raise InputError("scenario: price_scale must be above 0")
        return quote

    def itemise_action(self, state: Block, action: Array) -> dict[str, Array]:
        is_open = state.number + self.plant.lead < self.horizon
        return {
            "load_mw": self.settle(state, action).details["load_mw"],
            "offer_mw": action[:, 1] * is_open * self.plant.step_mw,
            "bid_price": self._multiples[action[:, 2]] * self._bid_bases(state),
        }

    def describe_action(self, state: Block, action: Array) -> dict[str, Array]:
        details = self.settle(state, action).details
        return {"load (MW)": details["load_mw"], "reserve sold (MW)": details["sold_mw"]}

    def _happenings(self, state: Block, action: Array) -> dict[str, Floats]:
        mw = self.plant.step_mw
        before = {"owed_mw": state.owed[:, 0] * mw, "stock_before_mwh": state.stock * mw}
        return {
            **before,
            **self.settle(state, action).details,
            **self.itemise_action(state, action),
        }

    def _week_name(self, week: int) -> str:
        if isinstance(self.weeks, RealWeeks):
            return f"The week from {self.weeks.starts[week]:%Y-%m-%d}"
        return "A week of the Markov model"

    def plot(self, figure: "Figure", state: Block, action: Array) -> None:
        done = {name: values[0] for name, values in self._happenings(state, action).items()}
        day, hour = divmod(int(state.number[0]) * self.plant.hours, 24)
        title = f"{self._week_name(state.week[0])}: day {day + 1}, {hour:02}:00"
        picture.draw_block(figure, self.plant, self.currency, state.quote[0], done, title)

    def plot_episode(
        self, figure: "Figure", states: Sequence[Block], actions: Sequence[Array]
    ) -> None:
        week = Block(*map(np.concatenate, zip(*states[: len(actions)], strict=True)))
        done = self._happenings(week, np.concatenate(actions))
        flat_bill = self._flat_mw * self.plant.hours * week.quote["spot_price"].sum()
        gain = sum(done[part].sum() for part in self.payoff_parts) + flat_bill
        title = f"{self._week_name(week.week[0])}: {gain:,.0f} {self.currency} over a constant load"
        picture.draw_week(figure, self.plant, self.currency, week.quote, done, title)


def _packed(state: Block) -> Block:
    """With contiguous arrays, so that each solver is compiled only once."""
    return Block(*map(np.ascontiguousarray, state))


def _best(values: Floats) -> Ints:
    flat = values.reshape(len(values), -1).argmax(axis=1)
    return np.stack(np.unravel_index(flat, values.shape[1:]), axis=1)
