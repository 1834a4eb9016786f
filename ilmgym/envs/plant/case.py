"""The plant's parameters, and its weeks: real ones from the user's files, or the Markov model's."""

import json
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import field_validator, model_validator

from ilmgym.arrays import Floats, Ints
from ilmgym.core.chance import Chance, episode_keys, seed_keys
from ilmgym.core.days import Days, SeriesParams, describe_series
from ilmgym.envs.plant.kernel import draw_quotes
from ilmgym.envs.plant.model import QUOTE, WEEK_HOURS, Markov, Plant, Quotes
from ilmgym.errors import InputError
from ilmgym.params import param

if TYPE_CHECKING:
    import pandas as pd

MODEL_FILE = Path(__file__).parents[2] / "data" / "cases" / "energinet" / "dk2_2021.json"
FILES = ("prices", "reserve_prices", "activations", "balancing_prices")
_LEAST_DAYS = 15  # a day of history, a week to train on and a week to evaluate on
_LONGEST_FILLED_GAP_HOURS = 3
_HOUR_S = 3600


class FlexiblePlantParams(SeriesParams):
    max_load_mw: float = param(10.0, "The plant's greatest load", "MW", gt=0)
    min_load_mw: float = param(2.0, "Its least load, to which activation cuts it", "MW", ge=0)
    demand_mw: float = param(6.0, "The steady load that meets the demand for product", "MW", ge=0)
    stock_mwh: float = param(
        40.0, "The size of the store, as the energy that fills it", "MWh", ge=0
    )
    load_steps: int | None = param(
        None, "Steps from the least load to the greatest; if unset, 4 to 8", ge=1, le=50
    )
    ramp_cost: float | None = param(
        None, "Cost of changing the load; if unset, 0.1 x the mean spot price", "money/MW", ge=0
    )
    reserve_penalty: float | None = param(
        None,
        "Penalty for missing reserve, on top of its price; if unset, the mean spot price",
        "money/MW/h",
        ge=0,
    )
    product_penalty: float | None = param(
        None,
        "Penalty for undelivered product, on top of the spot price; if unset, 5 x its mean",
        "money/MWh",
        ge=0,
    )
    block_hours: int = param(1, "The length of a market block: 1 or 4", "h")
    lead_hours: int | None = param(
        None, "How long before its block reserve is offered; if unset, one block", "h", ge=1, le=48
    )
    pricing: Literal["uniform", "pay-as-bid"] = param(
        "uniform", "Whether accepted reserve is paid the clearing price or its bid"
    )
    bid_multiples: tuple[float, ...] = param(
        (0.0, 0.5, 0.8, 0.95, 1.0, 1.1, 1.3, 1.6, 2.5, 4.0),
        "The bids to choose from, as multiples of the latest clearing price",
    )
    prices: str | Path | None = param(None, "File of spot prices")
    reserve_prices: str | Path | None = param(None, "File of prices for a MW held for an hour")
    activations: str | Path | None = param(None, "File of the upward reserve that was activated")
    balancing_prices: str | Path | None = param(
        None, "File of prices for activated energy; if unset, the spot price is paid"
    )
    activation_threshold: float = param(
        0.0, "The plant is activated while `activations` is above this, in that file's unit", ge=0
    )

    @field_validator("block_hours")
    @classmethod
    def _is_a_block(cls, hours: int) -> int:
        if hours not in (1, 4):
            raise ValueError("must be 1 or 4")
        return hours

    @field_validator("bid_multiples")
    @classmethod
    def _rise(cls, multiples: tuple[float, ...]) -> tuple[float, ...]:
        if not 0 < len(multiples) <= 100 or multiples[0] < 0:
            raise ValueError("must be 1 to 100 numbers, none of them negative")
        if any(low >= high for low, high in pairwise(multiples)):
            raise ValueError("must rise")
        return multiples

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if not self.min_load_mw <= self.demand_mw <= self.max_load_mw > self.min_load_mw:
            raise ValueError(
                f"demand_mw={self.demand_mw:g} must lie from min_load_mw={self.min_load_mw:g} to "
                f"max_load_mw={self.max_load_mw:g}, and those two must differ"
            )
        if (self.lead_hours or 0) % self.block_hours:
            raise ValueError(f"lead_hours must be a multiple of block_hours={self.block_hours}")
        given = [name for name in FILES if getattr(self, name) is not None]
        if lacking := [name for name in FILES[:2] if given and name not in given]:
            raise ValueError(f"real weeks need both prices and reserve_prices; set {lacking[0]}")
        if self.balancing_prices is not None and self.activations is None:
            raise ValueError("balancing_prices is paid for activations; set activations too")
        return self

    @property
    def lead(self) -> int:
        """In blocks."""
        return (self.lead_hours or self.block_hours) // self.block_hours


def make_plant(params: FlexiblePlantParams, typical_price: float) -> tuple[Plant, list[str]]:
    """The plant on its grid of loads, and remarks on what was rounded to that."""
    range_mw = params.max_load_mw - params.min_load_mw
    share = (params.demand_mw - params.min_load_mw) / range_mw
    steps = params.load_steps or min(
        range(4, 9), key=lambda n: round(abs(share - round(share * n) / n), 9)
    )
    step_mw, demand = range_mw / steps, round(share * steps)
    capacity = int(params.stock_mwh / step_mw + 1e-9)
    shares = {"ramp_cost": 0.1, "reserve_penalty": 1.0, "product_penalty": 5.0}
    costs = (
        float(f"{usual * typical_price:.3g}") if (cost := getattr(params, name)) is None else cost
        for name, usual in shares.items()
    )
    plant = Plant(
        *(params.block_hours, params.lead, params.min_load_mw, step_mw, steps, demand, capacity),
        *costs,  # type: ignore[arg-type]
        pays_as_bid=params.pricing == "pay-as-bid",  # type: ignore[misc]
    )
    rounded = {"demand_mw": plant.least_mw + demand * step_mw, "stock_mwh": capacity * step_mw}
    return plant, [
        f"{name} was rounded to {value:.4g}, a whole number of steps of {step_mw:.4g} MW; "
        "load_steps sets the step."
        for name, value in rounded.items()
        if not np.isclose(value, getattr(params, name))
    ]


class ModelledWeeks:
    """Weeks that are drawn from a Markov model. Each begins on a Monday."""

    def __init__(self, model: Markov, hours: int, lead: int) -> None:
        self.model, self._lead = model, lead
        day, blocks = 24 // hours, WEEK_HOURS // hours
        usual = np.resize(model.spot_shape + model.spot_odds @ model.spot_levels, blocks + day + 1)
        odds, clearing = model.clearing_odds, np.empty(day)
        for time in list(range(day)) * 20:  # until the odds repeat from day to day
            odds = odds @ model.clearing_moves[time]
            clearing[time] = odds @ model.clearing_levels
        self.quotes: Quotes = np.zeros((1, blocks + 1), QUOTE)
        """[0, block]: what is the same in every week."""
        _fill_usual(self.quotes, usual[None], hours)
        week, number = self.quotes[0], np.arange(blocks + 1)
        week["mean_price"] = week["last_mean_price"] = week["day_mean_price"] = model.mean_price
        week["price_scale"] = model.price_scale
        week["usual_clearing_price"] = clearing[(number + lead) % day]
        week["is_weekend"] = number >= 5 * day
        # The chain does not remember what a block's reserve was sold for.
        week["refund_price"] = model.clearing_levels[-1]

    def first(self, chance: Chance) -> tuple[Ints, Quotes]:
        model, zeros = self.model, np.zeros(chance.size, np.int64)
        before = self.quotes[0].take(zeros)
        before["spot_price"] = (
            model.spot_shape[-1] + model.spot_levels[chance.choice(model.spot_odds)]
        )
        before["clearing_price"] = model.clearing_levels[chance.choice(model.clearing_odds)]
        before["activated_hours"] = chance.choice(model.activation_odds)
        return zeros, self.next(zeros, zeros, before, chance)

    def next(self, week: Ints, number: Ints, before: Quotes, chance: Chance) -> Quotes:
        quotes = self.quotes[0].take(number)
        draw_quotes(self.model, self._lead, number, before, chance.random(3), quotes)
        return quotes

    def moved(self, week: Ints, number: Ints, quotes: Quotes, numbers_before: Ints) -> Quotes:
        """`quotes` at another time of the week, with the same levels of the chains."""
        moved, shape = self.quotes[0].take(number), self.model.spot_shape
        shift = shape[number % len(shape)] - shape[numbers_before % len(shape)]
        for name in ("spot_price", "last_spot_price", "balancing_price"):
            moved[name] = quotes[name] + shift
        for name in ("clearing_price", "activated_hours"):
            moved[name], moved[f"last_{name}"] = quotes[name], quotes[f"last_{name}"]
        return moved

    def training_weeks(self, count: int = 64) -> Quotes:
        """[week, block]: weeks of a seed that evaluation does not use."""
        keys = episode_keys(seed_keys([2**62 + 17]), np.arange(count))
        week, quotes = self.first(Chance(keys, np.zeros(count, np.int64)))
        columns = [quotes]
        for number in (np.full(count, each) for each in range(1, self.quotes.shape[1])):
            columns.append(self.next(week, number, columns[-1], Chance(keys, number)))
        return np.stack(columns, axis=1)


def bundled_model(hours: int) -> Markov:
    fields = json.loads(MODEL_FILE.read_text(encoding="utf-8"))[f"{hours}-hour blocks"]
    model = {k: np.array(v, float) if isinstance(v, list) else float(v) for k, v in fields.items()}
    for name in (name for name in model if name.endswith(("moves", "odds"))):  # they were rounded
        model[name] = model[name] / np.sum(model[name], axis=-1, keepdims=True)
    return Markov(**model)  # type: ignore[arg-type]


class Hours(NamedTuple):
    """The user's series on one hourly grid, over the whole days that all of them cover."""

    frame: "pd.DataFrame"
    currency: str
    read: str
    remarks: list[str]


class RealWeeks:
    """The weeks of the user's files. Training weeks overlap, and held-out ones do not."""

    def __init__(self, params: FlexiblePlantParams) -> None:
        self.hours = hours = read_hours(params)
        frame, self.remarks = hours.frame, list(hours.remarks)
        midnights = np.flatnonzero(np.diff(frame.index.day, prepend=0))
        spot = frame["prices"].iloc[midnights[1] :].tz_convert("UTC")
        spot.attrs["tz"] = str(frame.index.tz)
        self.days = Days(spot, params, str(params.prices), span_days=7, read=hours.read)
        first_held_out = midnights[1] + self.days.test_rows[0]

        # A week that holds the spring's change of the clock runs an hour into the next.
        starts = midnights[1:][midnights[1:] + WEEK_HOURS <= len(frame) + 1]
        gaps = np.cumsum([0, *frame.isna().any(axis=1), 0])
        is_whole = gaps[starts + WEEK_HOURS] == gaps[np.maximum(starts - 24, 0)]
        held_out = np.isin(starts, starts[starts >= first_held_out][::7])
        choices = {"train": starts + WEEK_HOURS <= first_held_out + 1, "test": held_out}
        for use, name in (("train", "training"), ("test", "held-out")):
            if not (choices[use] & is_whole).any():
                raise InputError(
                    f"{_longest_gap(frame, params)}, so none of the {name} weeks is whole; give "
                    "longer series or fill the gaps"
                )
        if not is_whole.all():
            self.remarks.append(
                f"{_longest_gap(frame, params)}. Weeks that touch a gap of more than "
                f"{_LONGEST_FILLED_GAP_HOURS} hours are left out: {np.sum(held_out & ~is_whole)} "
                f"of the {held_out.sum()} held out."
            )
        self.remarks.append(
            f"Evaluation draws its episodes from {np.sum(held_out & is_whole)} held-out week(s), "
            "so its intervals do not show how much other weeks would differ."
        )
        chosen = starts[choices.get(params.days, True) & is_whole]
        self.starts = frame.index[chosen]
        self.quotes = _week_quotes(frame, chosen, params)
        """[week, block], with one block more for the last observation."""
        training = starts[choices["train"] & is_whole]
        self._training = (
            self.quotes if params.days == "train" else _week_quotes(frame, training, params)
        )

    def first(self, chance: Chance) -> tuple[Ints, Quotes]:
        week = chance.integers(len(self.quotes))
        return week, self.quotes[:, 0].take(week)

    def next(self, week: Ints, number: Ints, *_: Any) -> Quotes:
        return self.quotes.take(week * self.quotes.shape[1] + number)

    moved = next

    def training_weeks(self) -> Quotes:
        return self._training


def read_hours(params: FlexiblePlantParams) -> Hours:
    import pandas as pd

    from ilmgym.data.series.read import read_series

    series = {
        name: read_series(
            path,
            None,
            params.tz,
            params.where,
            kind="quantity" if name == "activations" else "price",
        )
        for name in FILES
        if (path := getattr(params, name)) is not None
    }
    zone = next((z for each in series.values() if (z := each.attrs["tz"]) != "UTC"), "UTC")
    bounds = {name: _interval_bounds_s(each) for name, each in series.items()}
    spans = {}
    for name, (start_s, end_s) in bounds.items():
        known = series[name].notna().to_numpy()
        seconds = [start_s[known][0], end_s[known][-1]]
        spans[name] = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone)
    first, last = max(span[0] for span in spans.values()), min(span[1] for span in spans.values())
    dates = first.tz_localize(None).ceil("D"), last.tz_localize(None).floor("D")
    if (days := max(0, (dates[1] - dates[0]).days)) < _LEAST_DAYS:
        listed = "; ".join(
            f"{name} ({series[name].attrs['file']}) runs from {start:%Y-%m-%d %H:%M} to "
            f"{end:%Y-%m-%d %H:%M}"
            for name, (start, end) in spans.items()
        )
        raise InputError(
            f"the series share {days} whole day(s), and need {_LEAST_DAYS}: a day of history, a "
            f"week for training and a week for evaluation. {listed}"
        )
    ends = (day.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") for day in dates)
    edges = pd.date_range(*ends, freq="h")
    edges_s = edges.as_unit("s").asi8
    frame, remarks = pd.DataFrame(index=edges[:-1]), []
    for name, each in series.items():
        values = each.to_numpy()
        if name == "activations":
            values = np.where(np.isnan(values), np.nan, values > params.activation_threshold)
        frame[name] = _hourly_means(values, *bounds[name], edges_s)
    if "activations" in frame:
        frame["activations"] = np.floor(frame["activations"] + 0.5)
    else:
        frame["activations"] = 0.0
    paid = frame.get("balancing_prices", frame["prices"])
    frame["balancing_prices"] = paid.where(frame["activations"] > 0, 0.0)

    for name in series:
        missing = frame[name].isna()
        length = missing.groupby((~missing).cumsum()).transform("sum")
        fill = frame["prices"] if name == "balancing_prices" else frame[name].ffill()
        if (filled := missing & (length <= _LONGEST_FILLED_GAP_HOURS) & fill.notna()).any():
            frame.loc[filled, name] = fill[filled]
            source = "the spot price" if name == "balancing_prices" else "the hour before"
            remarks.append(
                f"{name} has no value in {filled.sum()} hour(s), the first at "
                f"{filled.idxmax():%Y-%m-%d %H:%M}; {source} stands in."
            )
    if "balancing_prices" not in series:
        frame["balancing_prices"] = frame["prices"]
    remarks += _remarks_on_series(series, bounds["reserve_prices"], frame)
    read = "; ".join(f"{name} is {describe_series(each)}" for name, each in series.items())
    return Hours(frame, _currency(series), read, remarks)


def _interval_bounds_s(series: "pd.Series") -> tuple[Ints, Ints]:
    """Each value lasts until the next, unless rows are missing: then as long as its neighbours."""
    import pandas as pd

    start_s = series.index.as_unit("s").asi8
    steps = pd.Series(np.diff(start_s), dtype=float)
    around = [each.rolling(5, min_periods=3).median() for each in (steps, steps[::-1])]
    usual = pd.concat(around, axis=1).max(axis=1).fillna(steps.min())
    # A change of the clock makes a block of four hours, or a day, an hour longer.
    is_next = steps <= usual + _HOUR_S * (usual >= 3 * _HOUR_S)
    lengths = [*steps.where(is_next, usual), usual.iloc[-1] if len(usual) else _HOUR_S]
    return start_s, start_s + np.array(lengths, np.int64)


def _hourly_means(values: Floats, start_s: Ints, end_s: Ints, edges_s: Ints) -> Floats:
    """The mean over time in each hour, or NaN if less than half of the hour has a value."""
    cuts = np.unique(np.concatenate([start_s, end_s, edges_s]).clip(edges_s[0], edges_s[-1]))
    row = (np.searchsorted(start_s, cuts[:-1], "right") - 1).clip(0)
    is_known = (start_s[row] <= cuts[:-1]) & (cuts[:-1] < end_s[row]) & ~np.isnan(values[row])
    hour, share = (cuts[:-1] - edges_s[0]) // _HOUR_S, is_known * np.diff(cuts) / _HOUR_S
    covered = np.bincount(hour, share)
    means = np.bincount(hour, share * np.nan_to_num(values[row])) / np.maximum(covered, 1e-9)
    return np.where(covered > 0.499, means.round(9), np.nan)


def _currency(series: dict[str, "pd.Series"]) -> str:
    named = {name: s.attrs["currency"] for name, s in series.items() if name != "activations"}
    named = {name: currency for name, currency in named.items() if currency}
    # A sign may stand for any of the currencies that use it.
    signs = {"$": ("USD", "AUD", "CAD", "NZD", "SGD"), "kr": ("DKK", "NOK", "SEK")}
    known = set(named.values())
    known -= {sign for sign, codes in signs.items() if known.intersection(codes)}
    if len(known) > 1:
        listed = ", ".join(f"{k} is in {v} ({series[k].name!r})" for k, v in named.items())
        raise InputError(
            f"the prices must share one currency, but {listed}; choose other columns with "
            "?column=NAME, or convert a file"
        )
    return known.pop() if known else "currency units"


def _remarks_on_series(
    series: dict[str, "pd.Series"], reserve_bounds_s: tuple[Ints, Ints], frame: "pd.DataFrame"
) -> list[str]:
    remarks = []
    if "activations" in series:
        remarks.append(
            "All the reserve that the plant holds is activated for the whole hour whenever "
            f"activations shows any for half of it, which is in {frame['activations'].mean():.0%} "
            "of hours; activation_threshold makes that rarer."
        )
        if "balancing_prices" not in series:
            remarks.append("Without balancing_prices, activated energy is paid the spot price.")
    else:
        remarks.append("Without activations, reserve is never activated.")
    hours = round(np.median(reserve_bounds_s[1] - reserve_bounds_s[0]) / _HOUR_S)
    if hours > 1 and not (series["reserve_prices"].attrs["unit"] or "").endswith("h"):
        currency = series["reserve_prices"].attrs["currency"] or "money"
        remarks.append(
            f"reserve_prices is taken to be for a MW held for one hour; if it is for all {hours}, "
            f"give its path the option unit={currency}/MW/{hours}h."
        )
    return remarks


def _longest_gap(frame: "pd.DataFrame", params: FlexiblePlantParams) -> str:
    missing = frame[[name for name in FILES if getattr(params, name) is not None]].isna()
    name = str(missing.sum().idxmax())
    return (
        f"{name} ({getattr(params, name)}) lacks {missing[name].sum()} hours, the first at "
        f"{missing[name].idxmax():%Y-%m-%d %H:%M}"
    )


def _week_quotes(frame: "pd.DataFrame", starts: Ints, params: FlexiblePlantParams) -> Quotes:
    """The quotes of the weeks from the hours `starts`. A known field uses no later block."""
    hours, lead = params.block_hours, params.lead
    blocks, day = WEEK_HOURS // hours, 24 // hours
    rows = starts[:, None] + np.arange(-WEEK_HOURS, WEEK_HOURS)

    def by_hour(name: str) -> Floats:
        """[week, block, hour], over the week before and the week itself."""
        values = np.where(rows < 0, np.nan, frame[name].to_numpy()[rows.clip(0, len(frame) - 1)])
        return values.reshape(len(starts), 2 * blocks, hours)

    def mean_of(values: Floats, lags: range, length: int) -> Floats:
        """The mean of the values `lags` earlier, for `length` blocks from block -1 on."""
        padded = np.pad(values, [(0, 0), (1, length)], constant_values=np.nan)
        windows = [padded[:, blocks - lag :][:, :length] for lag in lags]
        count = sum(~np.isnan(window) for window in windows)
        return sum(map(np.nan_to_num, windows)) / np.maximum(count, 1)

    spot, reserve = (by_hour(name).mean(axis=-1).round(9) for name in FILES[:2])
    is_activated = by_hour("activations")
    activated = is_activated.sum(axis=-1)
    balancing = (by_hour("balancing_prices") * is_activated).sum(axis=-1) / np.maximum(activated, 1)

    quotes = np.zeros((len(starts), blocks + 1), QUOTE)
    number = np.minimum(np.arange(blocks + 1), blocks - 1)
    now, same_times = blocks + number, range(day, blocks + 1, day)
    mean = mean_of(spot, range(blocks), blocks + 1)
    scale = mean_of(np.abs(spot), range(blocks), blocks + 1)
    usual_reserve = mean_of(reserve, same_times, blocks + lead + 1)
    _fill_usual(quotes, mean_of(spot, same_times, blocks + day + 2)[:, 1:], hours)
    for name, values in {
        "spot_price": spot[:, now],
        "last_spot_price": spot[:, now - 1],
        "day_mean_price": mean_of(spot, range(day), blocks + 1)[:, number + 1],
        "mean_price": mean[:, number + 1],
        "last_mean_price": mean[:, number],
        "price_scale": np.where(scale > 0, scale, 1.0)[:, number + 1],
        "last_clearing_price": reserve[:, np.minimum(now + lead - 1, now[-1])],
        "usual_clearing_price": usual_reserve[:, number + lead + 1],
        "last_activated_hours": activated[:, now - 1],
        "is_weekend": (frame.index[starts].dayofweek.to_numpy()[:, None] + number // day) % 7 >= 5,
        "clearing_price": reserve[:, np.minimum(now + lead, now[-1])],
        "activated_hours": activated[:, now],
        "balancing_price": np.where(activated > 0, balancing, spot)[:, now],
        "refund_price": reserve[:, now],
    }.items():
        quotes[name] = values
    return quotes


def _fill_usual(quotes: Quotes, usual: Floats, hours: int) -> None:
    """`usual` is the usual spot price of each block, to at least 12 hours past the quotes."""
    length = quotes.shape[1]
    quotes["usual_price"] = usual[:, :length]
    for name, ahead in (("next", 1), ("soon", 4 // hours), ("later", 12 // hours)):
        coming = [usual[:, step : step + length] for step in range(1, ahead + 1)]
        quotes[f"usual_price_{name}"] = np.mean(coming, axis=0)
