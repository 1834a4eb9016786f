"""The step of ContractPortfolio: from an action to calls, their cost, and the next day."""

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.portfolio.model import DELIVERY, FATIGUES, Contracts, Portfolio, Season
from ilmgym.jit import kernel

COVERS = 2
"""An action begins with the cover of today's and of tomorrow's forecast."""


@kernel
def _target_mw(cover: float, forecast_mw: float) -> float:
    """Nothing at -1, the forecast at 0, twice the forecast at 0.5, and no limit at 1."""
    if cover >= 1:
        return np.inf
    return forecast_mw * (1 + cover if cover < 0 else 1 / (1 - cover))


def covers_of(target_mw: Floats, forecast_mw: Floats) -> Floats:
    """The inverse of `_target_mw`."""
    return (target_mw - forecast_mw) / np.maximum(np.maximum(target_mw, forecast_mw), 1e-300)


@kernel
def calls_of(
    contracts: Contracts,
    season: Season,
    portfolio: Portfolio,
    day: Ints,
    stress: Ints,
    forecast_mw: Floats,
    action: Floats,
    hidden: bool,
) -> Bools:
    """Customers of positive priority are called in that order, until the target is covered.

    With `hidden` they count in full, so that the calls betray nothing of their condition.
    """
    batch, size = portfolio.calls_left.shape
    called = np.zeros((batch, size), np.bool_)
    queue, expected_mw = np.empty(size, np.int64), np.empty(size)
    for row in range(batch):
        tomorrow_mw = (season.transition[stress[row]] * season.forecast_mw).sum()
        today_mw = _target_mw(action[row, 0], forecast_mw[row])
        ahead_mw = _target_mw(action[row, 1], tomorrow_mw) if day[row] < season.days - 1 else 0.0
        waiting = 0
        for i in range(size):
            fatigue, full_mw = portfolio.fatigue[row, i], contracts.relief_mw[i]
            rested_mw = full_mw * portfolio.reliability[row, i]
            expected_mw[i] = full_mw if hidden else rested_mw * DELIVERY[fatigue]
            if portfolio.notified[row, i]:
                today_mw -= full_mw if hidden else rested_mw * DELIVERY[fatigue - 1]
        for i in range(size):
            wanted_mw = ahead_mw if contracts.day_ahead[i] else today_mw
            ready = action[row, COVERS + i] > 0 and portfolio.calls_left[row, i] > 0
            if ready and expected_mw[i] / 2 < wanted_mw:
                queue[waiting] = i
                waiting += 1
        if not waiting:
            continue
        listed = queue[:waiting]
        for i in listed[np.argsort(-action[row][COVERS + listed], kind="mergesort")]:
            if contracts.day_ahead[i] and expected_mw[i] / 2 < ahead_mw:
                called[row, i], ahead_mw = True, ahead_mw - expected_mw[i]
            elif not contracts.day_ahead[i] and expected_mw[i] / 2 < today_mw:
                called[row, i], today_mw = True, today_mw - expected_mw[i]
    return called


@kernel
def deliveries(
    contracts: Contracts, portfolio: Portfolio, called: Bools, luck: Floats
) -> tuple[Array, Floats]:
    """Each customer's result (1 delivered, -1 failed, 0 not due today), and four sums.

    The sums are the MW delivered, the payments, the cost of the rebound and the penalties.
    """
    result, sums = np.zeros(called.shape, np.int8), np.zeros((4, len(called)))
    for row in range(len(called)):
        for i in range(called.shape[1]):
            early = contracts.day_ahead[i]
            if not (portfolio.notified[row, i] if early else called[row, i]):
                continue
            fatigue = portfolio.fatigue[row, i] - early
            if luck[row, i] < portfolio.reliability[row, i] * DELIVERY[fatigue]:
                result[row, i] = 1
                sums[0, row] += contracts.relief_mw[i]
                sums[1, row] += contracts.payment[i]
                sums[2, row] += contracts.rebound_cost[i]
            else:
                result[row, i] = -1
                sums[3, row] += contracts.penalty[i]
    return result, sums


@kernel
def next_fatigue(fatigue: int, called: bool, recovers: bool) -> int:
    return min(fatigue + 1, FATIGUES - 1) if called else max(fatigue - recovers, 0)


@kernel
def next_portfolio(
    contracts: Contracts, portfolio: Portfolio, called: Bools, recovery: float, luck: Floats
) -> Portfolio:
    calls_left, fatigue = np.empty_like(portfolio.calls_left), np.empty_like(portfolio.fatigue)
    notified = np.empty_like(called)
    for row in range(len(called)):
        for i in range(called.shape[1]):
            call = called[row, i]
            calls_left[row, i] = portfolio.calls_left[row, i] - call
            fatigue[row, i] = next_fatigue(portfolio.fatigue[row, i], call, luck[row, i] < recovery)
            notified[row, i] = call and contracts.day_ahead[i]
    return Portfolio(calls_left, fatigue, notified, portfolio.reliability)


@kernel
def observations(
    shared: Floats,
    terms: Floats,
    portfolio: Portfolio,
    result: Array,
    usual_budget: float,
    hidden: bool,
) -> Array:
    """The shared entries, then for each customer its fixed `terms` and its condition."""
    batch, size = result.shape
    width = terms.shape[1] + (3 if hidden else 5)
    seen = np.empty((batch, shared.shape[1] + size * width), np.float32)
    for row in range(batch):
        at = shared.shape[1]
        for k in range(at):
            seen[row, k] = shared[row, k]
        for i in range(size):
            for k in range(terms.shape[1]):
                seen[row, at + k] = terms[i, k]
            own = at + terms.shape[1]
            seen[row, own] = portfolio.calls_left[row, i] / usual_budget
            seen[row, own + 1] = portfolio.notified[row, i]
            seen[row, own + 2] = result[row, i]
            if not hidden:
                seen[row, own + 3] = portfolio.fatigue[row, i] / (FATIGUES - 1)
                seen[row, own + 4] = (
                    portfolio.reliability[row, i] * DELIVERY[portfolio.fatigue[row, i]]
                )
            at += width
    return seen
