"""The compiled loops of PeakDispatch's step and of its dynamic programme."""

import numpy as np

from ilmgym.arrays import Array, Floats, Ints
from ilmgym.envs.peak.model import COVERED_MW
from ilmgym.jit import kernel

FAULTS = np.array(["", "shortage not covered", "network beyond its limits"], object)

SETTLED = ("payoff", "interrupted_mw", "uncovered_mw", "loss_mw", "mean_price_per_mwh", "cost")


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
    level: Ints,
    shortage_mw: Floats,
    calls_left: Ints,
    outlook: Floats,
    rungs: int,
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
        shares[row, 0] = min(shortage_mw[row] / largest_shortage_mw, 1.0)
        shares[row, 1] = energy_left / whole_energy
        period = min(number[row], outlook.shape[1] - 1)
        for entry, share in enumerate(outlook[day[row], period, error[row]]):
            shares[row, 2 + 2 * count + entry] = share
        shares[row, 4 + 2 * count] = level[row] / max(rungs - 1, 1)
        for entry in range(shares.shape[1]):
            shares[row, entry] = 2 * shares[row, entry] - 1
    return shares


@kernel
def settlements(
    number: Ints,
    periods: int,
    level: Ints,
    shortage_mw: Floats,
    calls_left: Ints,
    action: Ints,
    mw: Floats,
    outcomes: Floats,
    penalty_per_mw: float,
    shortfall_charge: float,
) -> tuple[Floats, Ints, Ints]:
    """The rows of `SETTLED`, the calls refused, and the fault.

    `outcomes[level, subset]` holds the cost if the shortage is covered, the MW by which the
    network's limits are broken, the losses and the mean price.
    """
    settled = np.zeros((len(SETTLED), len(level)))
    refused, fault = np.zeros_like(level), np.zeros_like(level)
    for row in range(len(level)):
        subset, called_mw, uncovered_mw = 0, 0.0, 0.0
        is_over = number[row] >= periods
        for customer in range(0 if is_over else len(mw)):
            if action[row, customer] and calls_left[row, customer]:
                subset += 1 << customer
                called_mw += mw[customer]
            elif action[row, customer]:
                refused[row] += 1
        cost, breach_mw, loss_mw, price = outcomes[level[row], subset]
        if shortage_mw[row] - called_mw > COVERED_MW and not is_over:
            uncovered_mw, fault[row] = shortage_mw[row] - called_mw, 1
            cost += penalty_per_mw * uncovered_mw + shortfall_charge
        if breach_mw > 0:
            fault[row] = 2
        results = -cost, called_mw, uncovered_mw, loss_mw, price, uncovered_mw + breach_mw
        for place, result in enumerate(results):
            settled[place, row] = result
    return settled, refused, fault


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
