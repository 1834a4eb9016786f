"""The rational buyer as a mixed-integer programme."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.book import PRODUCTS, Book
from ilmgym.envs.reserve.totals import RELATIVE_MW


def solve_milp(
    book: Book, needed_mw: Floats, seconds: float = np.inf
) -> tuple[Floats | None, float]:
    """The cheapest prices found in `seconds`, if any, and a proved lower bound on the cost.

    Minimise the sum of price times total over the products (eq. 3.1), where the totals of each
    product and the better ones reach `needed_mw` (eq. 3.2-3.5). The product of a price and a total
    is linear once each total is booked at the one price level that is chosen for it.
    """
    offers = book.offers
    keys = np.column_stack([offers.product, offers.price_per_mwh])
    levels, level_of = np.unique(keys, axis=0, return_inverse=True)
    level_of, level_product, level_price = level_of.ravel(), levels[:, 0].astype(int), levels[:, 1]
    levels_of = _summing(level_product, len(PRODUCTS))
    offers_of = _summing(offers.product, len(PRODUCTS))
    next_level = sparse.diags_array(1.0 * (np.diff(level_product) == 0), offsets=1).tocsr()
    offered_mw = np.bincount(level_of, offers.quantity_mw).cumsum()
    offered_mw -= np.r_[0.0, offered_mw][np.searchsorted(level_product, level_product)]

    award_mw = cp.Variable(len(level_of), nonneg=True)
    booked_mw = cp.Variable(len(levels), nonneg=True)
    reached = cp.Variable(len(levels), boolean=True)  # the price is at this level or above
    chosen = reached - next_level @ reached
    total_mw = offers_of @ award_mw
    constraints = [
        np.tri(len(PRODUCTS)) @ total_mw >= needed_mw - RELATIVE_MW * needed_mw[-1],
        _summing(offers.supplier, len(book.suppliers)) @ award_mw <= book.capacity_mw,
        award_mw <= cp.multiply(offers.quantity_mw, reached[level_of]),
        chosen >= 0,
        booked_mw <= cp.multiply(np.minimum(offered_mw, needed_mw[-1]), chosen),
        levels_of @ booked_mw == total_mw,
    ]
    problem = cp.Problem(cp.Minimize(level_price @ booked_mw), constraints)
    with warnings.catch_warnings(action="ignore"):  # that time ran out, which the bound shows
        problem.solve(cp.HIGHS, mip_rel_gap=0.0, mip_feasibility_tolerance=1e-9, time_limit=seconds)

    report: Any = problem.solver_stats.extra_stats
    if reached.value is None or not np.isfinite(report.objective_function_value):
        # The offers can meet `needed_mw`, so the infinite bound of "infeasible" proves nothing.
        return None, max(0.0, report.mip_dual_bound) if np.isfinite(report.mip_dual_bound) else 0.0
    prices = np.zeros(len(PRODUCTS))
    np.maximum.at(prices, level_product, level_price * (reached.value > 0.5))
    return prices, max(0.0, report.mip_dual_bound)


def _summing(group_of: Ints, groups: int) -> sparse.csr_array:
    """The matrix that sums a vector's entries by group."""
    entries = np.arange(len(group_of))
    return sparse.csr_array((np.ones(len(entries)), (group_of, entries)), (groups, len(entries)))
