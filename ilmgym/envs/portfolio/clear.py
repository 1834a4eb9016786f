"""Today's calls on a portfolio of interruptible contracts, and the worth of each call left.

The columns calls_left, fatigue and notified of the customers' file say where the season stands.
"""

from typing import Any

import numpy as np
import pandas as pd

from ilmgym.arrays import Floats
from ilmgym.core.chance import Chance
from ilmgym.core.market import take
from ilmgym.envs.common.results import Cleared
from ilmgym.envs.portfolio import model
from ilmgym.envs.portfolio.case import PortfolioParams
from ilmgym.envs.portfolio.env.market import ContractPortfolio, Day
from ilmgym.envs.portfolio.model import DELIVERY, FATIGUES, STRESS_NAMES
from ilmgym.envs.portfolio.solve import prices
from ilmgym.errors import InputError, error_at
from ilmgym.params import param
from ilmgym.progress import track


class Settings(PortfolioParams):
    day: int = param(1, "Today's place in the season, from 1", ge=1)
    forecast_mw: float | None = param(
        None,
        "Today's forecast shortage, which also sets the stress. If unset, a severe day's",
        "MW",
        ge=0,
    )


def clear_portfolio(settings: Settings) -> Cleared:
    if settings.day > settings.season_days:
        raise InputError(
            f"day={settings.day}: the season has {settings.season_days} days; set season_days"
        )
    if settings.hidden:
        raise InputError(
            "hidden=true is for training; a call list takes fatigue from the customers' file"
        )
    market = ContractPortfolio(settings.model_copy(update={"days": "train"}))
    state, contracts, season = _today(market, settings), market.contracts, market.season
    called, known = market.called(state, market.optimum(state))[0], market.known(state)
    left, fatigue, notified, _ = take(state.portfolio, 0)
    worths, names = _worth_of_calls(market, state), np.array(market.case.names, dtype=object)
    awards = {
        "customer": names,
        "for": np.where(contracts.day_ahead, "tomorrow", "today"),
        "mw": market.case.table["mw"],
        "hours": market.case.table["hours"],
        "chance_of_delivery": known.chance[0],
        "payment": contracts.payment,
        "calls_left_before": left,
    }
    rows = [
        (name, call, worth)
        for name, own in zip(names, worths, strict=True)
        for call, worth in enumerate(own, 1)
    ]
    due = np.where(contracts.day_ahead, notified, called)
    chance = due * contracts.reliability * DELIVERY[fatigue - notified]
    calls_cost = (due * model.call_cost(contracts, chance)).sum()
    mw, odds = _deliveries(contracts.relief_mw[due], chance[due])
    shortage_cost = odds @ model.shortage_cost(season, state.stress, state.forecast_mw, mw)
    facts = {
        "day": settings.day,
        "stress": STRESS_NAMES[state.stress[0]],
        "forecast_mw": float(state.forecast_mw[0]),
        "expected_relief_mw": float(chance @ contracts.relief_mw),
        "calls": int(called.sum()),
        "expected_cost_of_calls": float(calls_cost),
        "expected_cost_of_shortage": float(shortage_cost),
        "remarks": list(market.remarks),
    }
    tables = {
        "awards": pd.DataFrame(awards)[called].reset_index(drop=True),
        "prices": pd.DataFrame(rows, columns=["customer", "call", "worth"]),
    }
    return Cleared(
        float(calls_cost + shortage_cost), "$ expected today", market.reference, tables, facts
    )


def _today(market: ContractPortfolio, settings: Settings) -> Day:
    severe_mw, table = market.season.forecast_mw[STRESS_NAMES.index("severe")], market.case.table
    forecast_mw = severe_mw if settings.forecast_mw is None else settings.forecast_mw
    values: dict[str, Any] = {"day": settings.day - 1, "forecast_mw": forecast_mw}
    if "calls_left" in table and settings.calls is None:  # a budget counts up to one call a day
        over = table["calls"] - market.contracts.budget
        table = table | {"calls_left": np.maximum(table["calls_left"] - over, 0)}
    for column in table.keys() & {"calls_left", "fatigue", "notified"}:
        stated = zip(market.case.names, table[column], strict=True)
        values |= {f"{column}_{name}": value for name, value in stated if not np.isnan(value)}
    try:
        drawn = market.draw(Chance.of_seed(0, 1))
        return market.with_scenario(
            drawn, {name: np.array([value]) for name, value in values.items()}
        )
    except InputError as error:
        raise error_at(str(settings.customers), str(error)) from None


def _worth_of_calls(market: ContractPortfolio, state: Day) -> list[Floats]:
    """For each customer, how much its first, second... call lowers the season's expected cost."""
    left, fatigue = state.portfolio.calls_left[0], state.portfolio.fatigue[0]
    worths = []
    for i in track(range(market.size), "Valuing the calls"):
        counts = np.arange(left[i] + 1)
        if market.has_value:
            fewer = take(state, 0 * counts)
            fewer.portfolio.calls_left[:, i] = counts
            costs = -market.value(fewer, market.optimum(fewer))
        else:
            alone = prices.grouped(take(market.contracts, [i]), np.zeros(1, np.int64))
            values = prices.plans_at(alone, market.season, market.references.relief_prices).values
            today = values[0, state.number[0], state.stress[0], state.strain[0]]
            costs = market.contracts.relief_mw[i] * today[counts * FATIGUES + fatigue[i]]
        worths.append(-np.diff(costs))
    return worths


def _deliveries(relief_mw: Floats, chance: Floats, steps: int = 20_000) -> tuple[Floats, Floats]:
    """The totals that the calls may deliver, and their chances, on a grid of `steps`."""
    odds, moment_mw = np.zeros((2, steps + len(relief_mw) + 1))
    odds[0] = 1.0
    for mw, delivers in zip(relief_mw, chance, strict=True):
        shift = round(steps * mw / relief_mw.sum())
        moment_mw = (1 - delivers) * moment_mw + delivers * np.roll(moment_mw + mw * odds, shift)
        odds = (1 - delivers) * odds + delivers * np.roll(odds, shift)
    return moment_mw[odds > 0] / odds[odds > 0], odds[odds > 0]
