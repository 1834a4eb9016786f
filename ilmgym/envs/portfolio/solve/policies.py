"""Whom to call today: by the index, by a plan on the forecast, or by a merit order."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.portfolio.kernel import next_fatigue
from ilmgym.envs.portfolio.model import (
    DELIVERY,
    ERROR_ODDS,
    FATIGUES,
    LEVELS,
    MOST_STRAIN,
    STRAIN,
    Contracts,
    Season,
)
from ilmgym.jit import inlined, kernel

_PLANNING_STEPS = 30


class Known(NamedTuple):
    """All that a policy may use: what the agent has seen, summed up. The batch axis is first."""

    day: Ints
    stress: Ints
    strain: Ints
    forecast_mw: Floats
    promised_mw: Floats
    """The relief expected today of the calls made yesterday."""
    calls_left: Ints
    fatigue_odds: Floats
    """(batch, customer, fatigue)"""
    chance: Floats
    """That a call made now is delivered."""


@inlined
def _call_cost(contracts: Contracts, i: int, chance: float) -> float:
    delivered = contracts.payment[i] + contracts.rebound_cost[i]
    return chance * delivered - (1 - chance) * contracts.penalty[i]


@inlined
def _worth_per_mw(
    season: Season, stress: int, forecast_mw: float, covered_mw: float, more_mw: float
) -> float:
    """What `more_mw` of relief is expected to save, for each MW, on top of `covered_mw`."""
    used_mw = 0.0
    for k in range(len(ERROR_ODDS)):
        used_mw += ERROR_ODDS[k] * min(max(forecast_mw * season.errors[k] - covered_mw, 0), more_mw)
    return season.price_per_mw[stress] * used_mw / more_mw


@kernel
def _break_even(contracts: Contracts, i: int, chance: float, loss_per_mw: float) -> float:
    """The price of relief at which a call is as good as waiting."""
    return (_call_cost(contracts, i, chance) / contracts.relief_mw[i] + loss_per_mw) / chance


@kernel
def _call_today(
    contracts: Contracts, season: Season, known: Known, row: int, losses: Floats, called: Bools
) -> None:
    """In the order of their break-even prices, each customer whose relief is worth that price."""
    prices = np.full(len(called), np.inf)
    for i in range(len(called)):
        if known.calls_left[row, i] > 0 and not contracts.day_ahead[i]:
            prices[i] = _break_even(contracts, i, known.chance[row, i], losses[i])
    stress, covered_mw = known.stress[row], known.promised_mw[row]
    for i in np.argsort(prices):
        mw = contracts.relief_mw[i]
        if prices[i] < _worth_per_mw(season, stress, known.forecast_mw[row], covered_mw, mw):
            called[i] = True
            covered_mw += mw * known.chance[row, i]


@kernel
def _call_ahead(
    contracts: Contracts,
    season: Season,
    known: Known,
    row: int,
    losses: Floats,
    tomorrows_losses: Floats,
    called: Bools,
) -> None:
    """The same for tomorrow, where relief is worth no more than the same-day calls it replaces."""
    size, odds = len(called), season.transition[known.stress[row]]
    if known.day[row] == season.days - 1:
        return
    prices, rival_prices = np.full(size, np.inf), np.full((LEVELS, size), np.inf)
    rival_mw, offered_mw = np.zeros(size), np.zeros((LEVELS, size))
    for i in range(size):
        chance = known.chance[row, i]
        if contracts.day_ahead[i] and known.calls_left[row, i] > 0:
            prices[i] = _break_even(contracts, i, chance, losses[i])
        elif known.calls_left[row, i] > called[i]:
            now = then = 0.0
            for fatigue in range(FATIGUES):
                now += known.fatigue_odds[row, i, fatigue] * DELIVERY[fatigue]
                then += (
                    known.fatigue_odds[row, i, fatigue]
                    * DELIVERY[next_fatigue(fatigue, called[i], False)]
                )
            chance *= then / now
            rival_mw[i] = chance * contracts.relief_mw[i]
            for level in range(LEVELS):
                rival_prices[level, i] = _break_even(
                    contracts, i, chance, tomorrows_losses[level, i]
                )
    if prices.min() >= (odds * season.price_per_mw * (season.forecast_mw > 0)).sum():
        return
    for level in range(LEVELS):
        order = np.argsort(rival_prices[level])
        rival_prices[level], offered_mw[level] = (
            rival_prices[level][order],
            rival_mw[order].cumsum(),
        )
    # At each level, the same-day customers that would still be called. Notices only lessen them.
    rivals, covered_mw = np.full(LEVELS, size), 0.0
    for i in np.argsort(prices):
        mw, worth = contracts.relief_mw[i], 0.0
        if prices[i] == np.inf:
            break
        for level in range(LEVELS):
            forecast_mw = season.forecast_mw[level]
            while True:
                last = rivals[level] - 1
                before_mw = covered_mw + (offered_mw[level, last - 1] if last > 0 else 0.0)
                alone = _worth_per_mw(season, level, forecast_mw, before_mw, mw)
                if last < 0 or rival_prices[level, last] < alone:
                    break
                rivals[level] -= 1
            if last >= 0:
                beside = _worth_per_mw(
                    season, level, forecast_mw, covered_mw + offered_mw[level, last], mw
                )
                alone = max(rival_prices[level, last], beside)
            worth += odds[level] * alone
        if prices[i] < worth:
            called[i] = True
            covered_mw += mw * known.chance[row, i]


@kernel
def index_calls(
    contracts: Contracts, season: Season, known: Known, group: Ints, plan_losses: Floats
) -> Bools:
    """A call costs its payment, and what it takes from later days in the customer's own plan."""
    batch, size = known.calls_left.shape
    called = np.zeros((batch, size), np.bool_)
    for row in range(batch):
        day, stress, strain = known.day[row], known.stress[row], known.strain[row]
        later = min(strain + STRAIN[stress], MOST_STRAIN)
        losses, tomorrows = np.zeros(size), np.zeros((LEVELS, size))
        for i in range(size):
            for fatigue in range(FATIGUES):
                odds = known.fatigue_odds[row, i, fatigue]
                if odds > 0:
                    here = known.calls_left[row, i] * FATIGUES + fatigue
                    losses[i] += odds * plan_losses[group[i], day, stress, strain, here]
        _call_today(contracts, season, known, row, losses, called[row])
        for i in range(size):
            for fatigue in range(FATIGUES):
                odds = known.fatigue_odds[row, i, fatigue]
                if odds > 0:
                    left = known.calls_left[row, i] - called[row, i]
                    there = left * FATIGUES + next_fatigue(fatigue, called[row, i], False)
                    for level in range(LEVELS):
                        tomorrows[level, i] += (
                            odds * plan_losses[group[i], day + 1, level, later, there]
                        )
        _call_ahead(contracts, season, known, row, losses, tomorrows, called[row])
    return called


@kernel
def _spend_calls(margins: Floats, days: Floats, calls: float, spent: Floats) -> float:
    """Give the calls to the best days first. Returns the last one's margin; 0 if some remain."""
    spent[:] = 0.0
    for _ in range(LEVELS):
        best = margins.argmax()
        if margins[best] <= 0:
            break
        spent[best] = min(days[best], calls)
        calls -= spent[best]
        if calls <= 0:
            return margins[best]
        margins[best] = -np.inf
    return 0.0


@kernel
def planned_calls(contracts: Contracts, season: Season, known: Known, days_ahead: Floats) -> Bools:
    """Plan the calls left as if the forecast number of days of each level were certain.

    The plan is a transport problem, solved through a price for each level. It takes every customer
    to be a level more tired than rested. Today's calls then pay for what they take from the plan.
    """
    batch, size = known.calls_left.shape
    called = np.zeros((batch, size), np.bool_)
    margins, spent = np.empty(LEVELS), np.empty(LEVELS)
    top = season.price_per_mw * (season.forecast_mw > 0)
    for row in range(batch):
        days = days_ahead[season.days - 1 - known.day[row], known.stress[row]]
        prices, losses = top / 2, np.zeros(size)
        for number in range(_PLANNING_STEPS):
            next_prices = (season.transition * prices).sum(axis=1)
            relief_mw = np.zeros((2, LEVELS))
            for i in range(size):
                if known.calls_left[row, i] == 0:
                    continue
                early, chance = int(contracts.day_ahead[i]), contracts.reliability[i] * DELIVERY[1]
                cost = _call_cost(contracts, i, chance) / contracts.relief_mw[i]
                for level in range(LEVELS):
                    margins[level] = chance * (next_prices if early else prices)[level] - cost
                losses[i] = _spend_calls(margins, days, known.calls_left[row, i], spent)
                for level in range(LEVELS):
                    relief_mw[early, level] += spent[level] * chance * contracts.relief_mw[i]
            for level in range(LEVELS):
                total_mw = relief_mw[0, level] + (relief_mw[1] * season.transition[:, level]).sum()
                daily_mw, forecast_mw = total_mw / max(days[level], 1e-9), season.forecast_mw[level]
                worth = _worth_per_mw(
                    season, level, forecast_mw, daily_mw, 0.05 * forecast_mw + 1e-9
                )
                prices[level] += (worth - prices[level]) / (number + 3)
        _call_today(contracts, season, known, row, losses, called[row])
        tomorrows = losses + np.zeros((LEVELS, 1))
        _call_ahead(contracts, season, known, row, losses, tomorrows, called[row])
    return called


def days_of_each_level(season: Season) -> Floats:
    """(days left, today's level, level): how many of the later days are expected to have it."""
    powers = [np.linalg.matrix_power(season.transition, day) for day in range(1, season.days)]
    return np.cumsum([np.zeros((LEVELS, LEVELS)), *powers], axis=0)


RULE_SHAPE = (2, 3, LEVELS)
"""A rule's thresholds, from -1 to 1: for each notice, three kinds for each stress level."""


@inlined
def _rule_day(
    contracts: Contracts,
    season: Season,
    order: Ints,
    thresholds: Floats,
    day: int,
    stress: int,
    forecast_mw: float,
    promised_mw: float,
    calls_left: Ints,
    chance: Floats,
    called: Bools,
) -> None:
    """Call the cheapest first, up to a share of the forecast, but keep a reserve of calls.

    The reserve is a share of the budget that runs down with the season, plus a number of calls.
    """
    tomorrow_mw = tomorrows_price = 0.0
    for level in range(LEVELS):
        odds = season.transition[stress, level] * (season.forecast_mw[level] > 0)
        tomorrow_mw += odds * season.forecast_mw[level]
        tomorrows_price += odds * season.price_per_mw[level]
    for i in order:
        called[i] = False
    for early in range(1 + (day < season.days - 1)):
        cover, share = thresholds[early, 0, stress], thresholds[early, 1, stress]
        number = thresholds[early, 2, stress]
        wanted_mw = (1 + cover) * (tomorrow_mw if early else forecast_mw) - promised_mw * (
            1 - early
        )
        price = tomorrows_price if early else season.price_per_mw[stress]
        reserve = (1 + share) * (1 - day / season.days)
        for i in order:
            if wanted_mw <= 0:
                break
            spare = calls_left[i] > max(0.0, reserve * contracts.budget[i] + 5 * number)
            if spare and contracts.day_ahead[i] == early:
                mw = chance[i] * contracts.relief_mw[i]
                if mw / 2 < wanted_mw and _call_cost(contracts, i, chance[i]) < price * mw:
                    called[i], wanted_mw = True, wanted_mw - mw


def merit_order(contracts: Contracts) -> Ints:
    return np.argsort((contracts.payment + contracts.rebound_cost) / contracts.relief_mw)


@kernel
def rule_calls(
    contracts: Contracts, season: Season, known: Known, order: Ints, thresholds: Floats
) -> Bools:
    called = np.zeros(known.calls_left.shape, np.bool_)
    for row in range(len(called)):
        _rule_day(
            contracts,
            season,
            order,
            thresholds,
            known.day[row],
            known.stress[row],
            known.forecast_mw[row],
            known.promised_mw[row],
            known.calls_left[row],
            known.chance[row],
            called[row],
        )
    return called


@kernel
def rule_cost(
    contracts: Contracts,
    season: Season,
    order: Ints,
    thresholds: Floats,
    paths: Ints,
    recovers: Array,
) -> float:
    """A rule's mean cost over seasons, with each day's relief at its expected value."""
    total, called = 0.0, np.zeros(len(order), np.bool_)
    for row in range(len(paths)):
        left, fatigue = contracts.budget.copy(), np.zeros(len(order), np.int64)
        chance, promised_mw = contracts.reliability.copy(), 0.0
        for day in range(season.days):
            stress = paths[row, day]
            forecast_mw = season.forecast_mw[stress]
            _rule_day(
                contracts,
                season,
                order,
                thresholds,
                day,
                stress,
                forecast_mw,
                promised_mw,
                left,
                chance,
                called,
            )
            covered_mw, promised_mw = promised_mw, 0.0
            for i in range(len(order)):
                if called[i]:
                    total += _call_cost(contracts, i, chance[i])
                    left[i] -= 1
                    if contracts.day_ahead[i]:
                        promised_mw += chance[i] * contracts.relief_mw[i]
                    else:
                        covered_mw += chance[i] * contracts.relief_mw[i]
                if called[i] or fatigue[i]:
                    fatigue[i] = next_fatigue(fatigue[i], called[i], recovers[row, day, i])
                    chance[i] = contracts.reliability[i] * DELIVERY[fatigue[i]]
            most_mw = forecast_mw * season.errors[-1] + 1e-9
            total += most_mw * _worth_per_mw(season, stress, forecast_mw, covered_mw, most_mw)
    return total / len(paths)
