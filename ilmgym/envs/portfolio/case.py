"""A portfolio from its parameters: the contracts, and the stress of its seasons."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import field_validator

from ilmgym.arrays import Floats, Ints
from ilmgym.core.days import Days, LoadParams, read_known_values
from ilmgym.envs.portfolio import model
from ilmgym.envs.portfolio.model import FATIGUES, LEVELS, Contracts, Season
from ilmgym.errors import InputError
from ilmgym.limits import require_at_most
from ilmgym.params import param

MOST_CUSTOMERS = 5000
_SMALL = 5  # up to this many invented customers get a budget at which the exact optimum fits
_PLANNING_DAYS = 28
_MOST_DAYS_TIMES_CALLS = 12_000  # the customers' plans then take up to 2 GB

# An assumption: spells of stress last a few days, and about one day in thirty is a heat wave.
_TRANSITION = np.array(
    [
        [0.85, 0.12, 0.03, 0.00, 0.00],
        [0.35, 0.42, 0.18, 0.05, 0.00],
        [0.12, 0.28, 0.40, 0.17, 0.03],
        [0.03, 0.12, 0.30, 0.43, 0.12],
        [0.00, 0.02, 0.08, 0.20, 0.70],
    ]
)
_SHORTAGE_SHARES = np.array([0.0, 0.2, 0.4, 0.65, 1.0])  # of a heat wave's


class PortfolioParams(LoadParams):
    customers: int | str | Path = param(
        50, "A number of invented customers, or a file of contracts"
    )
    hidden: bool = param(False, "Hide fatigue, and draw an unseen reliability for each season")
    season_days: int = param(90, "The length of a season", "days", ge=2, le=366)
    calls: int | None = param(
        None,
        "Each customer's budget. If unset, the file's; or 4 to 10, and 3 for up to 5 customers",
        ge=1,
        le=366,
    )
    peak_hours: float = param(6.0, "How long a day's shortage lasts", "h", gt=0, le=24)
    heat_wave_mw: float | None = param(
        None, "The shortage forecast in a heat wave. If unset, 35 % of all relief", "MW", gt=0
    )
    shortage_prices: tuple[float, float, float, float] = param(
        (300.0, 500.0, 900.0, 1500.0),
        "The price of an uncovered shortage, from a mild day to a heat wave",
        "$/MWh",
    )
    forecast_error: float = param(
        0.2, "Standard deviation of the shortage, as a share of its forecast", ge=0, le=0.5
    )
    recovery: float = param(
        0.3, "The chance that a day's rest removes a level of fatigue", ge=0, le=1
    )
    reliability_spread: float = param(
        0.15,
        "With `hidden`, how far a season's reliability lies above or below the contract's",
        ge=0,
        le=0.5,
    )
    rebound_per_mwh: float = param(60.0, "The price of energy that comes back later", "$/MWh", ge=0)
    k1: float = param(2.0, "Quadratic cost of interruption", "$/MW²h", ge=0)
    k2: float = param(160.0, "Linear cost of interruption at type 0", "$/MWh", ge=0)

    @field_validator("customers", mode="before")
    @classmethod
    def _count_or_file(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip().lstrip("-").isdigit():
            value = int(value)
        if not isinstance(value, str | Path) and not (
            isinstance(value, int | float | np.number) and 1 <= value <= MOST_CUSTOMERS
        ):
            raise ValueError(f"give a file, or a number from 1 to {MOST_CUSTOMERS:,}")
        return value

    @field_validator("shortage_prices")
    @classmethod
    def _positive(cls, value: tuple[float, ...]) -> tuple[float, ...]:
        if min(value) <= 0:
            raise ValueError("a price must be above 0")
        return value


class Replay(NamedTuple):
    """The days of a user's series that episodes run through."""

    stress: Ints
    shortage_mw: Floats


class Case:
    def __init__(self, params: PortfolioParams) -> None:
        self.remarks: list[str] = []
        given = params.customers
        self.table = _invented(given) if isinstance(given, int) else _read(given)
        """The contracts as the user states them, by column."""
        self.names: list[str] = self.table["customer"].tolist()
        reliability = self.table["reliability"]
        spread = np.minimum(params.reliability_spread, np.minimum(1 - reliability, reliability / 2))
        self.kinds = reliability[:, None] + np.outer(params.hidden * spread, [-1, 1])
        """(customer, 2): the reliabilities that a season may bring, with equal chances."""
        self.contracts = self._contracts(params)
        days_and_calls = (params.season_days + 1) * (int(self.contracts.budget.max()) + 1)
        advice = "ContractPortfolio (lower calls or season_days)"
        require_at_most(days_and_calls, _MOST_DAYS_TIMES_CALLS, "days times calls", advice)
        heat_wave_mw = params.heat_wave_mw or 0.35 * self.contracts.relief_mw.sum()
        prices = np.array([params.shortage_prices[0], *params.shortage_prices])
        self.season = Season(
            params.season_days,
            model.long_run_odds(_TRANSITION),
            _TRANSITION,
            heat_wave_mw * _SHORTAGE_SHARES,
            params.peak_hours * prices,
            1 + params.forecast_error * model.ERROR_STEPS,
            params.recovery,
        )
        self.days: Days | None = None
        self.replay: Replay | None = None
        if params.loads is not None:
            self._fit(params, params.loads)

    def _contracts(self, params: PortfolioParams) -> Contracts:
        table = self.table
        mw, hours = table["mw"], table["hours"]
        wus = model.wus_payment(mw, table["type"], hours, params.k1, params.k2)
        stated = table["price_per_mwh"] * mw * hours
        payment = np.where(np.isnan(stated), wus, stated)
        rebound_cost = params.rebound_per_mwh * table["rebound"] * mw * hours
        penalty = table["penalty_per_mwh"] * mw * hours
        most = model.greatest_penalty(payment + rebound_cost, self.kinds[:, 0])
        if capped := (penalty > most).sum():
            self.remarks.append(
                f"The penalties of {capped} customers count only up to the amount at which it "
                "would pay to call them when exhausted, just to collect the penalty."
            )
        budget = table["calls"] if params.calls is None else np.full(len(mw), params.calls)
        return Contracts(
            model.relief_mw(mw, hours, params.peak_hours),
            payment,
            rebound_cost,
            np.where(np.isnan(penalty), np.minimum(0.2 * payment, most), np.minimum(penalty, most)),
            np.array(table["reliability"], float),
            np.minimum(budget, params.season_days).astype(np.int64),
            table["notice_days"] == 1,
        )

    def _fit(self, params: PortfolioParams, file: str | Path) -> None:
        """Stress is a day's peak over those of the weeks before, for which supply is planned."""
        series = read_known_values(file, params.load_column, params)
        local = series.index.tz_convert(series.attrs.get("tz") or "UTC")
        peaks = series.loc[series.groupby(local.date).idxmax()]
        count, length = len(peaks), params.season_days
        if count < 2 * length:
            raise InputError(
                f"{file}: {series.name!r} covers {count} days, and {2 * length} are needed: a "
                f"season of {length} to fit and another to replay. Give a longer series, or lower "
                "season_days"
            )
        if peaks.min() <= 0:
            raise InputError(
                f"{file}: {series.name!r} has a daily peak of {peaks.min():g}; check load_column"
            )
        held_out = np.clip(round(params.test_share * count), length, count - length)
        self.days = Days(peaks, params.model_copy(update={"test_share": held_out / count}), file)
        planned = peaks.rolling(_PLANNING_DAYS, min_periods=1).mean().shift().bfill()
        ratio, train = (peaks / planned).to_numpy(), self.days.training_rows
        edges = np.quantile(ratio[train], self.season.first_odds.cumsum()[:-1])
        stress = np.searchsorted(edges, ratio)
        days_at = np.bincount(stress[train], minlength=LEVELS)
        if not days_at.all():
            raise InputError(
                f"{file}: the daily peaks of {series.name!r} in the {len(train)} training days "
                f"are too few or too alike to fill {LEVELS} levels of stress; give a longer "
                "series, or check load_column"
            )
        excess = np.maximum(ratio - edges[0], 0)
        usual = np.bincount(stress[train], excess[train]) / days_at
        scale_mw = self.season.forecast_mw[-1] / usual[-1]
        short = train[stress[train] > 0]
        error = min(0.5, np.std(excess[short] / usual[stress[short]]))
        moves = _TRANSITION.copy()  # worth one day's evidence, so that no row is empty
        np.add.at(moves, (stress[train[:-1]], stress[train[1:]]), 1)
        transition = moves / moves.sum(axis=1, keepdims=True)
        self.season = self.season._replace(
            first_odds=model.long_run_odds(transition),
            transition=transition,
            forecast_mw=scale_mw * usual,
            errors=1 + error * model.ERROR_STEPS,
        )
        self.remarks.append(
            f"A day is short when its peak is over {edges[0]:.1%} of the mean peak of the "
            f"{_PLANNING_DAYS} days before. Training draws seasons from the chain fitted to the "
            "training days, and evaluation replays the held-out ones."
        )
        if params.days != "train":
            self.replay = Replay(stress[self.days.rows], scale_mw * excess[self.days.rows])


def _invented(count: int) -> dict[str, Any]:
    """Terms that spread evenly over their ranges, so that any count is a like mix."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13]) % 1
    size, theta, length, budget, trust, back = (0.5 + np.outer(steps, np.arange(count))) % 1
    unset = np.full(count, np.nan)
    return {
        "customer": np.array([str(number) for number in range(1, count + 1)], dtype=object),
        "mw": (0.5 * 10**size).round(2),
        "type": (0.1 + 0.8 * theta).round(2),
        "price_per_mwh": unset,
        "hours": 2.0 + 2 * (3 * length).astype(int),
        "calls": np.full(count, 3) if count <= _SMALL else 4 + (7 * budget).astype(int),
        "notice_days": np.isin(np.arange(count) % 10, (1, 5, 8)).astype(int),
        "reliability": (0.7 + 0.28 * trust).round(2),
        "penalty_per_mwh": unset,
        "rebound": (0.6 * back).round(2),
    }


def _read(file: str | Path) -> dict[str, Any]:
    from ilmgym.data.tables.read import integer, number, read_table, text

    columns = [
        text("customer", "", aliases=["name", "id"]),
        number("mw", aliases=["capacity_mw", "quantity_mw"], gt=0),
        number("type", np.nan, ge=0, le=1),
        number("price_per_mwh", np.nan, aliases=["price"], ge=0),
        number("hours", 4.0, aliases=["event_hours"], gt=0, le=24),
        integer("calls", aliases=["budget", "max_calls"], ge=1),
        integer("notice_days", 0, aliases=["day_ahead", "notice"], ge=0, le=1),
        number("reliability", 0.9, gt=0, le=1),
        number("penalty_per_mwh", np.nan, aliases=["penalty"], ge=0),
        number("rebound", 0.0, ge=0, le=2),
        number("calls_left", np.nan, ge=0),
        integer("fatigue", 0, ge=0, lt=FATIGUES),
        integer("notified", 0, ge=0, le=1),
    ]
    table = read_table(file, columns, max_rows=MOST_CUSTOMERS)
    require_at_most(len(table), MOST_CUSTOMERS, "customers", table.name)
    for row in np.flatnonzero(np.isnan(table["type"]) & np.isnan(table["price_per_mwh"])):
        raise table.error(int(row), None, "give the customer a type, or a price_per_mwh")
    left = np.where(np.isnan(table["calls_left"]), table["calls"], table["calls_left"])
    table.require(left % 1 == 0, "calls_left", "is not a whole number")
    table.require(left <= table["calls"], "calls_left", "is more than the customer's calls")
    names = [name or str(row + 1) for row, name in enumerate(table["customer"])]
    table.columns["customer"] = np.array(names, dtype=object)
    table.require_unique("customer")
    return table.columns
