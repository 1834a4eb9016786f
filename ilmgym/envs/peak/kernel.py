"""The compiled loops of PeakDispatch's step and of its dynamic programme."""

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.peak.model import COVERED_MW
from ilmgym.jit import kernel

FAULTS = np.array(["", "shortage not covered", "network beyond its limits"], object)


@kernel
def next_periods(
    day: Ints,
    number: Ints,
    error: Ints,
    luck: Floats,
    persistence: float,
    shortage_chance: float,
    levels: Ints,
    shortages_mw: Floats,
) -> tuple[Ints, Ints, Floats]:
    """The error, load level and shortage of period `number`, after a period with `error`."""
    _, periods, errors = levels.shape
    new_error, level, shortage_mw = error.copy(), np.empty_like(day), np.zeros(len(day))
    for row in range(len(day)):
        lasts, redrawn, strikes = luck[row]
        if lasts >= persistence:
            new_error[row] = int(redrawn * errors)
        place = day[row], min(number[row], periods - 1), new_error[row]
        level[row] = levels[place]
        if strikes < shortage_chance:
            shortage_mw[row] = shortages_mw[place]
    return new_error, level, shortage_mw


@kernel
def observations(
    day: Ints,
    number: Ints,
    error: Ints,
    shortage_mw: Floats,
    calls_left: Ints,
    outlook: Floats,
    largest_shortage_mw: float,
    max_calls: Ints,
    mw: Floats,
) -> Array:
    """Shares from 0 to 1, stretched to run from -1."""
    count = len(mw)
    whole_energy = max((max_calls * mw).sum(), COVERED_MW)
    shares = np.empty((len(day), 2 + 2 * count + outlook.shape[-1]), np.float32)
    for row in range(len(day)):
        energy_left = 0.0
        for customer in range(count):
            left = calls_left[row, customer]
            shares[row, 2 + customer] = left / max(max_calls[customer], 1)
            shares[row, 2 + count + customer] = left > 0
            energy_left += left * mw[customer]
        shares[row, 0] = shortage_mw[row] / largest_shortage_mw
        shares[row, 1] = energy_left / whole_energy
        for entry, share in enumerate(outlook[day[row], number[row], error[row]]):
            shares[row, 2 + 2 * count + entry] = share
        for entry in range(shares.shape[1]):
            shares[row, entry] = 2 * shares[row, entry] - 1
    return shares


@kernel
def settlements(
    level: Ints,
    shortage_mw: Floats,
    calls_left: Ints,
    action: Ints,
    mw: Floats,
    covered_cost: Floats,
    within_limits: Bools,
    penalty_per_mw: float,
    shortfall_charge: float,
) -> tuple[Ints, Floats, Floats, Floats, Ints, Ints]:
    """The subset called, the payoff, the MW called and uncovered, the calls refused, the fault."""
    rows = len(level)
    subset, refused, fault = np.zeros_like(level), np.zeros_like(level), np.zeros_like(level)
    payoff, called_mw, uncovered_mw = np.empty(rows), np.zeros(rows), np.zeros(rows)
    for row in range(rows):
        for customer in range(len(mw)):
            if action[row, customer] and calls_left[row, customer]:
                subset[row] += 1 << customer
                called_mw[row] += mw[customer]
            elif action[row, customer]:
                refused[row] += 1
        place = level[row], subset[row]
        payoff[row] = -covered_cost[place]
        if shortage_mw[row] - called_mw[row] > COVERED_MW:
            uncovered_mw[row], fault[row] = shortage_mw[row] - called_mw[row], 1
            payoff[row] -= penalty_per_mw * uncovered_mw[row] + shortfall_charge
        if not within_limits[place]:
            fault[row] = 2
    return subset, payoff, called_mw, uncovered_mw, refused, fault


@kernel
def least_costs(cost: Floats, later: Floats, callable_subset: Ints, spent: Ints) -> Floats:
    """`[case, calls left]`: Bellman's minimum over the subsets that can still be called."""
    least = np.empty((len(cost), len(later)))
    for case in range(len(cost)):
        for left in range(len(later)):
            best = cost[case, 0] + later[left]
            subset = callable_subset[left]
            while subset:
                best = min(best, cost[case, subset] + later[left - spent[subset]])
                subset = (subset - 1) & callable_subset[left]
            least[case, left] = best
    return least
