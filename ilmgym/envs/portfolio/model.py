"""A season of interruptible contracts: its data, and what a day costs.

On day t the stress level s follows a Markov chain and sets the forecast shortage f(s). The shortage
is D = f(s) e, where the error e is not known when the calls are made. A called customer i delivers
(d_i = 1) with the chance r_i phi(fatigue), and the day costs

    sum_i [d_i C_i - (1 - d_i) F_i] + P(s) max(0, D - sum_i d_i m_i).

m_i is its relief in MW, C_i its payment and the cost of the energy that comes back, F_i its penalty
and P(s) the price of uncovered shortage. A call uses one of its budget and adds a level of fatigue;
a day without a call takes a level away with the chance `recovery`.

A day-ahead customer's call is delivered on the next day. Its fatigue moves when it is called.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.common.contracts import interruption_cost

STRESS_NAMES = ("calm", "mild", "tight", "severe", "heat wave")
LEVELS = len(STRESS_NAMES)

DELIVERY = np.array([1.0, 0.75, 0.45, 0.45])
"""phi, by fatigue. The last level only takes longer to rest from, so the fatigue after a call
still tells the chance of that call."""
FATIGUES = len(DELIVERY)

STRAIN = np.array([0, 0, 1, 2, 2])
"""What a day of each level adds to the stress so far, from which calls used can be guessed."""
MOST_STRAIN = 47

ERROR_STEPS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
ERROR_ODDS = np.array([1, 4, 6, 4, 1]) / 16
"""The forecast's error in standard deviations: a binomial stand-in for the normal law."""


class Contracts(NamedTuple):
    """One entry for each customer."""

    relief_mw: Floats
    payment: Floats
    """For a call that is delivered."""
    rebound_cost: Floats
    penalty: Floats
    """For a call that is not."""
    reliability: Floats
    budget: Ints
    day_ahead: Bools


class Season(NamedTuple):
    days: int
    first_odds: Floats
    transition: Floats
    """(today's level, tomorrow's)"""
    forecast_mw: Floats
    price_per_mw: Floats
    """Of one MW that stays uncovered for the whole of a day's peak."""
    errors: Floats
    """The shortage over its forecast, with the chances `ERROR_ODDS`."""
    recovery: float


class Portfolio(NamedTuple):
    """The customers at the start of a day, for a batch of seasons: (batch, customer)."""

    calls_left: Ints
    fatigue: Ints
    notified: Bools
    """Called yesterday for today."""
    reliability: Floats


def relief_mw(mw: Floats, hours: Floats, peak_hours: float) -> Floats:
    """Short events are staggered over the peak, so they count by the share that they cover."""
    return mw * np.minimum(hours / peak_hours, 1.0)


def wus_payment(mw: Floats, customer_type: Floats, hours: Floats, k1: float, k2: float) -> Floats:
    """The cost of interruption (Wu 2008, eq. 3.6) for the whole of an event."""
    return hours * interruption_cost(mw, customer_type, k1, k2)


def call_cost(contracts: Contracts, chance: Floats) -> Floats:
    """What a call is expected to cost if it is delivered with `chance`, (..., customer)."""
    delivered = contracts.payment + contracts.rebound_cost
    return chance * delivered - (1 - chance) * contracts.penalty


def greatest_penalty(delivered_cost: Floats, least_reliability: Floats) -> Floats:
    """Above this, it would pay to call an exhausted customer just to collect its penalty."""
    chance = least_reliability * DELIVERY.min()
    return delivered_cost * chance / (1 - chance)


def shortage_cost(season: Season, stress: Ints, forecast_mw: Floats, relief: Floats) -> Floats:
    """P(s) E[max(0, D - relief)], over the forecast's error. The arguments broadcast."""
    uncovered_mw = np.maximum(np.multiply.outer(forecast_mw, season.errors) - relief[..., None], 0)
    return season.price_per_mw[stress] * (uncovered_mw @ ERROR_ODDS)


def strain_after(strain: Ints, stress: Ints) -> Ints:
    return np.minimum(strain + STRAIN[stress], MOST_STRAIN)


def picked(odds: Floats, luck: Floats) -> Ints:
    """The outcome that each uniform number in `luck` stands for."""
    return (luck[..., None] >= np.cumsum(odds, axis=-1)[..., :-1]).sum(axis=-1)


def stress_paths(season: Season, first: Ints, luck: Floats) -> Ints:
    """(batch, day): the levels from `first` on, one more for each column of `luck`."""
    path = [first]
    for column in luck.T:
        path.append(picked(season.transition[path[-1]], column))
    return np.stack(path, axis=1)


def long_run_odds(transition: Floats) -> Floats:
    odds = np.linalg.matrix_power((transition + np.eye(LEVELS)) / 2, 4096)[0]
    return odds / odds.sum()


def fatigue_moves(recovery: float) -> Floats:
    """(called, fatigue, next fatigue): the chance of each move."""
    levels, same = np.arange(FATIGUES), np.eye(FATIGUES)
    rested = (1 - recovery) * same + recovery * same[np.maximum(levels - 1, 0)]
    return np.stack([rested, same[np.minimum(levels + 1, FATIGUES - 1)]])


def belief_moved(belief: Floats, called: Bools, recovery: float) -> Floats:
    """A belief, (batch, customer, kind, fatigue), one day on."""
    after_rest, after_call = (belief.reshape(-1, FATIGUES) @ m for m in fatigue_moves(recovery))
    moved = (each.reshape(belief.shape) for each in (after_call, after_rest))
    return np.where(called[..., None, None], *moved)


def belief_informed(belief: Floats, kinds: Floats, result: Ints) -> Floats:
    """Bayes's rule, for a `result` of 1 (delivered), -1 (failed) or 0 (not due).

    `kinds` are the reliabilities that each customer may have, (customer, kind).
    """
    chance, seen = kinds[..., None] * DELIVERY, result[..., None, None]
    weights = belief * np.where(seen == 0, 1.0, np.where(seen > 0, chance, 1 - chance) + 1e-12)
    return weights / weights.sum(axis=(-2, -1), keepdims=True)
