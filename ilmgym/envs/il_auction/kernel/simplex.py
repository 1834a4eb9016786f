"""The auction's linear programme, by a dual simplex that ranks several costs.

    minimise, in this order   sum(shortfall), sum(x), price @ x, lot @ x
    subject to                effect @ x + shortfall - surplus = need
                              0 <= x <= quantity,  shortfall >= 0,  surplus >= 0

With a finite `surcharge`, the second and third costs are (price + surcharge) @ x and sum(x).

The shortfall makes every programme feasible. No cost is negative, so x = 0 is a dual feasible
start, and withdrawing an offer keeps it so: the next optimum is a pivot or two away.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.il_auction.model import Auction
from ilmgym.jit import kernel

COSTS = 4
TOLERANCE = 1e-9
_ROUNDING_NOISE = 1e-12


class Tableau(NamedTuple):
    """Variables are numbered: the offers, a shortfall for each row, a surplus for each row."""

    slopes: Floats
    """How each basic variable, and then each cost, moves with each non-basic variable."""
    basic: Ints
    nonbasic: Ints
    value: Floats
    upper: Floats


@kernel
def start(auction: Auction, surcharge: float) -> Tableau:
    """The tableau at x = 0, with every surplus basic."""
    effect, need, price, quantity, lot = auction
    rows, offers = effect.shape
    columns = offers + rows
    slopes = np.zeros((rows + COSTS, columns))
    value = np.zeros(columns + rows)
    upper = np.full(columns + rows, np.inf)
    for row in range(rows):
        for offer in range(offers):
            slopes[row, offer] = effect[row, offer]
        slopes[row, offers + row] = 1.0
        slopes[rows, offers + row] = 1.0
        value[columns + row] = -need[row]
    for offer in range(offers):
        slopes[rows + 1, offer] = 1.0 if surcharge == np.inf else price[offer] + surcharge
        slopes[rows + 2, offer] = price[offer] if surcharge == np.inf else 1.0
        slopes[rows + 3, offer] = lot[offer]
        upper[offer] = quantity[offer]
    return Tableau(slopes, np.arange(columns, columns + rows), np.arange(columns), value, upper)


@kernel
def optimise(lp: Tableau) -> int:
    """Pivot to the optimum. Returns the number of pivots, or -1 if it is not reached."""
    for pivots in range(20 * lp.value.size + 1):
        row, excess = _furthest_out_of_bounds(lp)
        if row < 0:
            return pivots
        column = _cheapest_repair(lp, row, excess)
        if column < 0:
            break
        leaving = lp.basic[row]
        _move(lp, column, -excess / lp.slopes[row, column])
        lp.value[leaving] = lp.upper[leaving] if excess > 0 else 0.0
        _exchange(lp, row, column)
    return -1


@kernel
def withdraw_from(lp: Tableau, price: Floats, ceiling: float) -> None:
    """Withdraw every offer that is priced at `ceiling` or above."""
    for offer in range(price.size):
        if price[offer] >= ceiling:
            lp.upper[offer] = 0.0
    for column, variable in enumerate(lp.nonbasic):
        if lp.value[variable] > lp.upper[variable]:
            _move(lp, column, -lp.value[variable])


@kernel
def total_shortfall(lp: Tableau) -> float:
    total = 0.0
    for variable in range(lp.nonbasic.size - lp.basic.size, lp.nonbasic.size):
        total += lp.value[variable]
    return total


@kernel(inline="always")
def _furthest_out_of_bounds(lp: Tableau) -> tuple[int, float]:
    """The row of that basic variable, and its excess: negative if it is below zero."""
    worst_row, worst = -1, TOLERANCE
    for row, variable in enumerate(lp.basic):
        excess = lp.value[variable] - min(max(lp.value[variable], 0.0), lp.upper[variable])
        if abs(excess) > abs(worst):
            worst_row, worst = row, excess
    return worst_row, worst


@kernel(inline="always")
def _cheapest_repair(lp: Tableau, row: int, excess: float) -> int:
    """The ratio test: the column that removes the row's excess at the least cost for each unit."""
    slopes, first_cost = lp.slopes, lp.basic.size
    best, best_step = -1, 0.0
    for column, variable in enumerate(lp.nonbasic):
        direction = -1.0 if lp.value[variable] > 0 else 1.0
        repair = slopes[row, column] * (-direction if excess > 0 else direction)
        if repair <= TOLERANCE or lp.upper[variable] == 0:
            continue
        step = direction / repair
        cheaper = best < 0
        if not cheaper:
            for cost in range(first_cost, first_cost + COSTS):
                ours, theirs = slopes[cost, column] * step, slopes[cost, best] * best_step
                if abs(ours - theirs) > TOLERANCE * (1 + abs(theirs)):
                    cheaper = ours < theirs
                    break
        if cheaper:
            best, best_step = column, step
    return best


@kernel(inline="always")
def _move(lp: Tableau, column: int, change: float) -> None:
    lp.value[lp.nonbasic[column]] += change
    for row, variable in enumerate(lp.basic):
        lp.value[variable] += lp.slopes[row, column] * change


@kernel(inline="always")
def _exchange(lp: Tableau, row: int, column: int) -> None:
    """Swap a basic and a non-basic variable, by one step of Gauss-Jordan elimination."""
    slopes = lp.slopes
    inverse = 1.0 / slopes[row, column]
    slopes[row, column] = -1.0
    for each in range(slopes.shape[1]):
        slopes[row, each] *= -inverse
    for other in range(slopes.shape[0]):
        factor = slopes[other, column]
        if other == row or factor == 0:
            continue
        slopes[other, column] = 0.0
        for each in range(slopes.shape[1]):
            slope = slopes[other, each] + factor * slopes[row, each]
            # A tie must stay a tie, or noise would overrule the lower-ranked costs.
            slopes[other, each] = slope if abs(slope) > _ROUNDING_NOISE else 0.0
    lp.basic[row], lp.nonbasic[column] = lp.nonbasic[column], lp.basic[row]
