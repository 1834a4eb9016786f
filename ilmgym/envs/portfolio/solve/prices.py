"""Prices of relief, under which a season splits into one small programme for each customer.

For any price p from 0 to P(s), the expected cost of shortage is at least floor(p) - p y, where y is
the relief expected. So with a price for each day and public state, each customer plans alone, and
the plans together cost no more than any policy (Adelman and Mersereau 2008). The prices are found
by subgradient steps.

All money here is for one MW of relief, so customers with like terms share one programme. A public
state is the stress level and the stress so far; a customer's is its calls left and its fatigue.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.portfolio.model import (
    DELIVERY,
    ERROR_ODDS,
    FATIGUES,
    LEVELS,
    MOST_STRAIN,
    STRAIN,
    Contracts,
    Season,
    call_cost,
)
from ilmgym.jit import kernel
from ilmgym.progress import track

_MOST_GROUPS = 12
_STEPS = 120


class Groups(NamedTuple):
    cost: Floats
    """(group, fatigue): of a call."""
    chance: Floats
    day_ahead: Bools
    first_mw: Floats
    """(group, customer's state): the relief that begins the season in that state."""


class Plans(NamedTuple):
    """The groups' own programmes at given prices. Public axes are (day, stress, stress so far)."""

    prices: Floats
    """With a last day, of zeros, after the season."""
    values: Floats
    """(group, *public, customer's state): the least cost from that morning on."""
    losses: Floats
    """The same shape: what a call on that day takes from later days."""


def group_numbers(contracts: Contracts) -> Ints:
    """Split the customers by notice, then again and again where they differ most."""
    cost = (contracts.payment + contracts.rebound_cost) / contracts.relief_mw
    # A tenth of reliability changes a call's worth about as much as the usual cost of a call does.
    traits = np.column_stack([cost / max(cost.mean(), 1e-9), 5 * contracts.reliability])
    group = np.unique(contracts.day_ahead, return_inverse=True)[1]
    for new in range(group.max() + 1, _MOST_GROUPS):
        off = np.zeros_like(traits)
        for members in group == np.arange(new)[:, None]:
            off[members] = traits[members] - traits[members].mean(axis=0)
        spreads = [np.bincount(group, contracts.relief_mw * each**2) for each in off.T]
        trait, widest = np.unravel_index(np.argmax(spreads), (len(spreads), new))
        if not (upper := (group == widest) & (off[:, trait] > 1e-9)).any():
            break
        group[upper] = new
    return group


def grouped(contracts: Contracts, group: Ints) -> Groups:
    """Each group's mean terms. With a group for each customer, they are exact."""
    mw, count = contracts.relief_mw, group.max() + 1
    chance = np.outer(DELIVERY, contracts.reliability)
    total_mw = np.bincount(group, mw)
    cost, chance = (
        np.column_stack([np.bincount(group, each) / total_mw for each in by_fatigue])
        for by_fatigue in (call_cost(contracts, chance), chance * mw)
    )
    first_mw = np.zeros((count, (contracts.budget.max() + 1) * FATIGUES))
    np.add.at(first_mw, (group, contracts.budget * FATIGUES), mw)
    return Groups(cost, chance, np.bincount(group, contracts.day_ahead) > 0, first_mw)


@kernel
def choose(ahead: Floats, net_cost: Floats, recovery: float, value: Floats, loss: Floats) -> None:
    """One day of a customer's programme: the better of rest and a call, in each of its states."""
    for first in range(0, len(ahead), FATIGUES):
        for fatigue in range(FATIGUES):
            here = first + fatigue
            rest = ahead[here] + recovery * (ahead[first + max(fatigue - 1, 0)] - ahead[here])
            tired = first - FATIGUES + min(fatigue + 1, FATIGUES - 1)
            loss[here] = ahead[tired] - rest if first else np.inf
            value[here] = rest + min(0.0, net_cost[fatigue] + loss[here])


@kernel
def follow(
    mw: Floats, loss: Floats, net_cost: Floats, chance: Floats, recovery: float, after: Floats
) -> float:
    """Move the MW in each state on by those choices. Returns the relief expected of the calls."""
    after[:] = 0.0
    relief_mw = 0.0
    for first in range(0, len(mw), FATIGUES):
        for fatigue in range(FATIGUES):
            here = first + fatigue
            if net_cost[fatigue] + loss[here] < 0:
                after[first - FATIGUES + min(fatigue + 1, FATIGUES - 1)] += mw[here]
                relief_mw += chance[fatigue] * mw[here]
            else:
                after[here] += (1 - recovery) * mw[here]
                after[first + max(fatigue - 1, 0)] += recovery * mw[here]
    return relief_mw


@kernel
def set_net_cost(groups: Groups, group: int, price: float, net_cost: Floats) -> None:
    for fatigue in range(FATIGUES):
        net_cost[fatigue] = groups.cost[group, fatigue] - groups.chance[group, fatigue] * price


@kernel
def expect(table: Floats, odds: Floats, stress: int, strain: int, mean: Floats) -> None:
    """The mean of tomorrow's `table`, (stress, stress so far, k), as seen today."""
    later = min(strain + STRAIN[stress], MOST_STRAIN)
    mean[:] = 0.0
    for level in range(LEVELS):
        weight = odds[stress, level]
        if weight > 0:
            for k in range(len(mean)):
                mean[k] += weight * table[level, later, k]


def expected_tomorrow(season: Season, table: Floats) -> Floats:
    """The same for a table of (..., stress, stress so far)."""
    later = np.minimum(np.arange(MOST_STRAIN + 1) + STRAIN[:, None], MOST_STRAIN)
    return np.take_along_axis(season.transition @ table, np.broadcast_to(later, table.shape), -1)


@kernel
def _plan_backwards(groups: Groups, season: Season, earned: Floats, plans: Plans) -> None:
    ahead, net_cost = np.empty(groups.first_mw.shape[1]), np.empty(FATIGUES)
    for g in range(len(groups.cost)):
        for day in range(season.days - 1, -1, -1):
            tomorrow = plans.values[g, day + 1]
            for s in range(LEVELS):
                for k in range(MOST_STRAIN + 1):
                    expect(tomorrow, season.transition, s, k, ahead)
                    set_net_cost(groups, g, earned[int(groups.day_ahead[g]), day, s, k], net_cost)
                    value, loss = plans.values[g, day, s, k], plans.losses[g, day, s, k]
                    choose(ahead, net_cost, season.recovery, value, loss)


@kernel
def _relief_offered(groups: Groups, season: Season, earned: Floats, plans: Plans) -> Floats:
    """The relief in each public state under the plans, times the chance of that state."""
    relief_mw = np.zeros_like(plans.prices)
    after, net_cost = np.empty(groups.first_mw.shape[1]), np.empty(FATIGUES)
    for g in range(len(groups.cost)):
        mw = np.zeros((LEVELS, MOST_STRAIN + 1, len(after)))
        for s in range(LEVELS):
            mw[s, 0] = season.first_odds[s] * groups.first_mw[g]
        for day in range(season.days):
            then = np.zeros_like(mw)
            for s in range(LEVELS):
                for k in range(min(STRAIN.max() * day, MOST_STRAIN) + 1):
                    set_net_cost(groups, g, earned[int(groups.day_ahead[g]), day, s, k], net_cost)
                    loss, chance = plans.losses[g, day, s, k], groups.chance[g]
                    given_mw = follow(mw[s, k], loss, net_cost, chance, season.recovery, after)
                    later = min(k + STRAIN[s], MOST_STRAIN)
                    if not groups.day_ahead[g]:
                        relief_mw[day, s, k] += given_mw
                    for level in range(LEVELS):
                        weight = season.transition[s, level]
                        if weight > 0:
                            if groups.day_ahead[g]:
                                relief_mw[day + 1, level, later] += weight * given_mw
                            for x in range(len(after)):
                                then[level, later, x] += weight * after[x]
            mw = then
    return relief_mw


def _earned(season: Season, prices: Floats) -> Floats:
    """(notice, *public): the price that a call made in each public state can expect."""
    return np.stack([prices[:-1], expected_tomorrow(season, prices[1:])])


def plans_at(groups: Groups, season: Season, prices: Floats, reuse: Plans | None = None) -> Plans:
    shape = (len(groups.cost), *prices.shape, groups.first_mw.shape[1])
    plans = Plans(prices, *(reuse[1:] if reuse else np.zeros((2, *shape))))
    _plan_backwards(groups, season, _earned(season, prices), plans)
    return plans


def relief_wanted(prices: Floats, top_prices: Floats, shortages_mw: Floats) -> Floats:
    """The relief whose last MW is worth the price. `shortages_mw` ends in the axis of errors."""
    steps = (prices[..., None] > top_prices[..., None] * ERROR_ODDS[::-1].cumsum()[:-1]).sum(-1)
    every = np.broadcast_to(shortages_mw[..., ::-1], (*steps.shape, len(ERROR_ODDS)))
    return np.take_along_axis(every, steps[..., None], -1)[..., 0]


def floor(prices: Floats, top_prices: Floats, shortages_mw: Floats) -> Floats:
    """The least that a day can cost if relief can be bought freely at the price."""
    wanted_mw = relief_wanted(prices, top_prices, shortages_mw)
    uncovered_mw = np.maximum(shortages_mw - wanted_mw[..., None], 0) @ ERROR_ODDS
    return prices * wanted_mw + top_prices * uncovered_mw


def stepped(prices: Floats, top_prices: Floats, excess: Floats, step: float) -> Floats:
    """A price rises with the share of relief that is missing, in proportion to its own size."""
    moved = prices + step * np.clip(excess, -1, 1) * (prices + 0.01 * top_prices)
    return np.clip(moved, 0, top_prices)


def find_prices(groups: Groups, season: Season) -> Floats:
    """Prices at which the relief that customers offer meets the relief that is wanted."""
    odds = np.zeros((season.days + 1, LEVELS, MOST_STRAIN + 1))
    odds[0, :, 0] = season.first_odds
    for day, stress in np.ndindex(season.days, LEVELS):
        later = np.minimum(np.arange(MOST_STRAIN + 1) + STRAIN[stress], MOST_STRAIN)
        moved = np.bincount(later, odds[day, stress], MOST_STRAIN + 1)
        odds[day + 1] += np.outer(season.transition[stress], moved)
    top = np.zeros_like(odds)
    top[:-1] = np.where(season.forecast_mw > 0, season.price_per_mw, 0)[:, None]
    shortages_mw = np.outer(season.forecast_mw, season.errors)[:, None]
    scale_mw = np.maximum(season.forecast_mw, 1e-9)[:, None]
    prices, total, plans = top / 2, np.zeros_like(top), None
    for number in track(range(_STEPS), "Pricing the season"):
        plans = plans_at(groups, season, prices, plans)
        offered_mw = _relief_offered(groups, season, _earned(season, prices), plans)
        missing_mw = relief_wanted(prices, top, shortages_mw) - offered_mw / np.maximum(
            odds, 1e-300
        )
        prices = stepped(prices, top, (odds > 0) * missing_mw / scale_mw, 0.3 * 0.97**number)
        total += prices * (number >= _STEPS * 3 // 4)
    prices = total / (_STEPS - _STEPS * 3 // 4)
    # A user's scenario can name more stress than the days so far could bring.
    reached = np.minimum(np.arange(MOST_STRAIN + 1), STRAIN.max() * np.arange(len(odds))[:, None])
    return np.take_along_axis(prices, reached[:, None] + np.zeros(prices.shape, int), -1)
