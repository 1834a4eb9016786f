"""A bound on what any policy can expect: hindsight, less a penalty for having it.

Knowing the season's stress in advance can only help. The penalty takes most of that help away: it
is each day's surprise in the customers' values, whose mean is zero under any policy that does not
see ahead (Brown, Smith and Sun 2010). Each season is then priced anew and solved customer by
customer. Any prices give a valid bound, so the search for them need not be exact.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.portfolio.model import FATIGUES, STRAIN, Contracts, Season, strain_after
from ilmgym.envs.portfolio.solve.prices import (
    Groups,
    Plans,
    choose,
    expect,
    floor,
    follow,
    grouped,
    relief_wanted,
    set_net_cost,
    stepped,
)
from ilmgym.jit import kernel

_STEPS = 60


class Penalty(NamedTuple):
    values: Floats
    """(group, day, customer's state): the surprise in the next morning's value."""
    prices: Floats
    """(day,): that in the next day's price, which a day-ahead call earns."""


def strain_path(stress: Ints) -> Ints:
    return strain_after(np.cumsum(STRAIN[stress]) - STRAIN[stress], np.zeros_like(stress))


def surprises(season: Season, table: Floats, stress: Ints) -> Floats:
    """For each day of a path, tomorrow's entry of a public table less what was expected of it."""
    days, strain = np.arange(season.days), strain_path(stress)
    tomorrow = table[days + 1, :, strain[1:]]
    return tomorrow[days, stress[1:]] - (tomorrow * season.transition[stress[:-1]]).sum(axis=1)


@kernel
def value_surprises(values: Floats, transition: Floats, stress: Ints, strain: Ints) -> Floats:
    groups, mornings, _, _, states = values.shape
    surprise, mean = np.empty((groups, mornings - 1, states)), np.empty(states)
    for g in range(groups):
        for day in range(mornings - 1):
            expect(values[g, day + 1], transition, stress[day], strain[day], mean)
            for x in range(states):
                surprise[g, day, x] = (
                    values[g, day + 1, stress[day + 1], strain[day + 1], x] - mean[x]
                )
    return surprise


@kernel
def _plan_in_hindsight(
    groups: Groups, penalised_as: Ints, penalty: Penalty, prices: Floats, recovery: float
) -> tuple[float, Floats]:
    """The least cost of all groups at one season's prices, and the relief of each day."""
    days, states = len(prices), groups.first_mw.shape[1]
    total, relief_mw = 0.0, np.zeros(days + 1)
    losses, net_costs = np.empty((days, states)), np.empty((days, FATIGUES))
    value, ahead = np.empty(states), np.empty(states)
    for g in range(len(groups.cost)):
        early = int(groups.day_ahead[g])
        value[:] = 0.0
        for day in range(days - 1, -1, -1):
            for x in range(states):
                ahead[x] = value[x] - penalty.values[penalised_as[g], day, x]
            price = prices[day]
            if early:
                price = prices[day + 1] - penalty.prices[day] if day < days - 1 else -np.inf
            set_net_cost(groups, g, price, net_costs[day])
            choose(ahead, net_costs[day], recovery, value, losses[day])
        total += (value * groups.first_mw[g]).sum()
        mw, after = groups.first_mw[g].copy(), np.empty(states)
        for day in range(days):
            chance = groups.chance[g]
            relief_mw[day + early] += follow(
                mw, losses[day], net_costs[day], chance, recovery, after
            )
            mw, after = after, mw
    return total, relief_mw[:days]


def least_cost(
    contracts: Contracts,
    season: Season,
    group: Ints,
    plans: Plans,
    stress: Ints,
    shortage_mw: Floats | None = None,
) -> float:
    """The bound for one path of `stress`, which runs to the morning after the season.

    A replayed season does not follow the chain, so no penalty is known to have a mean of zero. It
    gives its true `shortage_mw` instead, and is solved in plain hindsight. The reliabilities of
    `contracts` are this season's own, and may differ from those that `plans` assumed.
    """
    strain, today = strain_path(stress), stress[:-1]
    top = season.price_per_mw[today]
    penalty = Penalty(
        value_surprises(plans.values, season.transition, stress, strain),
        surprises(season, plans.prices, stress),
    )
    shortages_mw = np.outer(season.forecast_mw[today], season.errors)
    if shortage_mw is not None:
        penalty = Penalty(0 * penalty.values, 0 * penalty.prices)
        shortages_mw = np.outer(shortage_mw, np.ones_like(season.errors))

    # The search runs on few groups. Only the last solve must have every customer's own terms.
    usual = np.bincount(group, contracts.reliability) / np.bincount(group)
    halves, half = np.unique(
        2 * group + (contracts.reliability > usual[group]), return_inverse=True
    )
    groups, scale_mw = grouped(contracts, half), np.maximum(shortages_mw.mean(axis=1), 1e-9)
    prices = plans.prices[np.arange(season.days), today, strain[:-1]]
    best, best_cost = prices, -np.inf
    first_step = 0.08 if shortage_mw is None else 0.4
    for number in range(_STEPS):
        cost, relief_mw = _plan_in_hindsight(groups, halves // 2, penalty, prices, season.recovery)
        if (cost := cost + floor(prices, top, shortages_mw).sum()) > best_cost:
            best, best_cost = prices, cost
        excess = (relief_wanted(prices, top, shortages_mw) - relief_mw) / scale_mw
        prices = stepped(prices, top, excess, first_step * 0.95**number)
    each = grouped(contracts, np.arange(len(group)))
    cost = _plan_in_hindsight(each, group, penalty, best, season.recovery)[0]
    return cost + floor(best, top, shortages_mw).sum()
