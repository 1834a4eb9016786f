"""Clear auctions: by the kernel, or by the MILP where the kernel's search grows too large."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.il_auction.kernel import search
from ilmgym.envs.il_auction.kernel.step import clear_rows
from ilmgym.envs.il_auction.model import (
    MEASURES,
    Auction,
    Auctions,
    Awards,
    BatchAwards,
    Objective,
    relief_programme,
)

KERNEL_WORK = 2e8
"""Tableau entries that the kernel may update in branching: a fraction of a second."""
LARGEST_TABLEAU = 2_000_000
_SCALES = np.eye(3)
_GOALS = (*MEASURES, "compromise")
PROVED_GAP = 1e-7
_SLACK = 1e-8  # what an earlier optimum may give up, so that the solver can find it again
_SOLVER_NOISE_MW = 1e-4
_FEASIBLE = 2  # HiGHS's kSolutionStatusFeasible
_EXACT = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-9, "mip_feasibility_tolerance": 1e-8}


class _Optimum(NamedTuple):
    awarded_mw: Floats
    value: float
    gap: float = 0.0
    by_milp: bool = False


def clear(
    auction: Auction,
    objective: Objective = "payment",
    weights: Sequence[float] = (1.0, 1.0, 1.0),
    *,
    pay_as_bid: bool = False,
    seconds: float = np.inf,
    work: float = KERNEL_WORK,
) -> Awards:
    """Relieve as much overload as the offers can, at the least `objective`.

    Ties go to the fewest MW, then the least cost at the offered prices, then a random tie-break.
    Offers with the same effect and price share their award in proportion to their quantities.
    `weights` multiply the three squared terms of the compromise (9). If the MILP is needed and
    `seconds` run out, the result states its gap.
    """
    order = np.argsort(auction.lot)  # so that not even rounding depends on the offers' order
    effect, need_mw, *of_offers = auction
    ordered = Auction(np.take(effect, order, axis=1), need_mw, *(a[order] for a in of_offers))
    ordered = search.without_slack_rows(ordered)
    if objective == "compromise":
        best = _compromise(ordered, np.array(weights, dtype=float), pay_as_bid, seconds, work)
    else:
        best = _minimise(ordered, _SCALES[MEASURES.index(objective)], pay_as_bid, seconds, work)
    awarded_mw = np.empty_like(best.awarded_mw)
    awarded_mw[order] = best.awarded_mw
    count_matters = objective == "nils" or (objective == "compromise" and weights[0] > 0)
    return Awards(
        awarded_mw=_shared_among_twins(auction, awarded_mw, count_matters),
        price_per_mwh=search.measure(ordered, best.awarded_mw)[2],
        objective=best.value,
        unrelieved_mw=search.unrelieved_mw(ordered, best.awarded_mw),
        gap=best.gap,
        method="milp" if best.by_milp else "kernel",
    )


def _compromise(
    auction: Auction, weights: Floats, pay_as_bid: bool, seconds: float, work: float
) -> _Optimum:
    """Minimise each measure alone, as the paper does, and then their compromise (9)."""
    deadline = time.monotonic() + seconds
    ideals = [
        _minimise(auction, scales, pay_as_bid, 0.7 * seconds, work, ties=False)
        for scales in _SCALES
    ]
    scales = search.compromise_scales(weights, np.array([ideal.value for ideal in ideals]))
    fewest = max(1, math.ceil(ideals[0].value * (1 - ideals[0].gap) - 1e-6))
    known = [ideal.awarded_mw for ideal in ideals]
    best = _minimise(
        auction, scales, pay_as_bid, deadline - time.monotonic(), work, fewest=fewest, known=known
    )
    # An ideal that is not proved leaves the compromise itself in doubt, by at most as much.
    doubt = max(ideal.gap for ideal, weight in zip(ideals, weights, strict=True) if weight)
    by_milp = any(stage.by_milp for stage in (best, *ideals))
    return best._replace(gap=max(best.gap, doubt), by_milp=by_milp)


def _minimise(
    auction: Auction,
    scales: Floats,
    pay_as_bid: bool,
    seconds: float,
    work: float,
    *,
    ties: bool = True,
    fewest: int = 1,
    known: Sequence[Floats] = (),
) -> _Optimum:
    """Without `ties`, only the value is wanted. `known` awards stand if time runs out."""

    def value(awarded_mw: Floats) -> float:
        return search.objective(auction, scales, pay_as_bid, awarded_mw)

    found, lower_bound = list(known), 0.0
    if _fits_kernel(auction):
        awarded_mw, lower_bound = search.best_awards(
            auction, scales, pay_as_bid, fewest, float(work)
        )
        if lower_bound == np.inf or (not ties and lower_bound >= value(awarded_mw) > 0):
            return _Optimum(awarded_mw, value(awarded_mw))
        if lower_bound > 0:
            found.append(awarded_mw)

    model = ReliefModel(auction, seconds, pay_as_bid)
    solution = model.minimise(scales, break_ties=ties)
    if solution.awarded_mw is not None:
        found.insert(0, solution.awarded_mw)
    found = [_trimmed(auction, each, scales, pay_as_bid) for each in (*found, model.relieving_mw)]
    for key in (value, sum):  # the MILP's own awards stand unless its time ran out
        least = min(map(key, found))
        found = [each for each in found if key(each) <= least * (1 + PROVED_GAP)]
    reached = value(found[0])
    gap = 1 - max(lower_bound, solution.lower_bound) / reached if reached else 0.0
    return _Optimum(found[0], reached, gap if gap > 10 * PROVED_GAP else 0.0, True)


def _fits_kernel(auction: Auction) -> bool:
    rows, offers = auction.effect.shape
    return rows * (rows + offers) <= LARGEST_TABLEAU or auction.need_mw.max() <= 0


def _trimmed(auction: Auction, awarded_mw: Floats, scales: Floats, pay_as_bid: bool) -> Floats:
    """The best awards to the same offers, free of the MILP's tolerances."""
    if not _fits_kernel(auction):
        return awarded_mw
    selected = auction._replace(quantity_mw=np.where(awarded_mw > 0, auction.quantity_mw, 0.0))
    uncounted = scales * [0, 1, 1] if pay_as_bid and scales[2] else _SCALES[1]
    trimmed_mw, unsearched = search.best_awards(selected, uncounted, pay_as_bid, 1, 0.0)
    return trimmed_mw if unsearched == np.inf else awarded_mw


def _shared_among_twins(auction: Auction, awarded_mw: Floats, count_matters: bool) -> Floats:
    """Share pro rata among offers of one effect and price; only the selected, if each counts."""
    prices = auction.price_per_mwh
    if len(set(prices.tolist())) == len(prices):
        return awarded_mw
    _, group = np.unique(np.vstack([prices, auction.effect]), axis=1, return_inverse=True)
    quantity = np.where(count_matters & (awarded_mw == 0), 0.0, auction.quantity_mw)
    offered = np.maximum(np.bincount(group, quantity), search.NEGLIGIBLE_MW)
    return quantity * np.minimum(np.bincount(group, awarded_mw) / offered, 1.0)[group]


def clear_batch(
    effects: Floats,
    auctions: Auctions,
    goal: Objective,
    weights: Sequence[float],
    work: float = KERNEL_WORK,
    *,
    pay_as_bid: bool = False,
) -> BatchAwards:
    """Clear each row to its proved optimum. The random tie-break picks among equal offers."""
    size = len(auctions.topology)
    awards = BatchAwards(np.empty(auctions.lot.shape), np.empty(size), np.empty(size))
    index = _GOALS.index(goal)
    proved = clear_rows(
        effects, auctions, index, np.array(weights), pay_as_bid, float(work), awards
    )
    for row in () if proved.all() else np.flatnonzero(~proved):
        auction = Auction(effects[auctions.topology[row]], *(part[row] for part in auctions[1:]))
        exact = clear(auction, goal, weights, pay_as_bid=pay_as_bid, work=0)
        awards.awarded_mw[row], awards.price_per_mwh[row] = exact.awarded_mw, exact.price_per_mwh
        awards.unrelieved_mw[row] = exact.unrelieved_mw
    return awards


class Solution(NamedTuple):
    awarded_mw: Floats | None
    """None if time ran out before any awards were found."""
    lower_bound: float


class ReliefModel:
    """`relief_programme` solved by HiGHS. The overload that is left is minimised first."""

    def __init__(self, auction: Auction, seconds: float = np.inf, pay_as_bid: bool = False) -> None:
        import cvxpy as cp

        self.auction, self.deadline = auction, time.monotonic() + seconds
        self.awarded, unrelieved, self.constraints, self._measures = relief_programme(
            auction, pay_as_bid
        )
        least = cp.Problem(cp.Minimize(cp.sum(unrelieved)), self.constraints)
        self.constraints.append(cp.sum(unrelieved) <= least.solve(cp.HIGHS) + _SLACK)
        self.relieving_mw = self._awarded_mw()
        """Awards that relieve all that can be relieved, at whatever cost."""

    def minimise(self, scales: Floats, break_ties: bool = True) -> Solution:
        """Minimise the length of `scales * (count, MW, payment)`, then apply the tie rule."""
        import cvxpy as cp

        used = np.flatnonzero(scales)
        measures = cp.hstack([self._measures[each][0] for each in used])
        constraints = [*self.constraints, *(c for each in used for c in self._measures[each][1])]
        # The payment can be zero, and then a compromise must keep it so.
        is_pinned = scales[used] > 1e-3 / search.SMALLEST_IDEAL
        constraints += [measures[each] <= 0 for each in np.flatnonzero(is_pinned)]
        scaled = cp.multiply(np.where(is_pinned, 0.0, scales[used]), measures)
        awarded_mw, reached, lower_bound = self._shortest(scaled, constraints)
        if awarded_mw is None or not break_ties:
            return Solution(awarded_mw, lower_bound)
        constraints.append(scaled <= reached * (1 + _SLACK / 10))
        for cost in (np.ones_like(awarded_mw), self.auction.price_per_mwh, self.auction.lot):
            problem = cp.Problem(cp.Minimize(cost @ self.awarded), constraints)
            if self._solve(problem) is None or problem.status != cp.OPTIMAL:
                break
            awarded_mw = self._awarded_mw()
            constraints.append(cost @ self.awarded <= problem.value * (1 + _SLACK / 10))
        return Solution(awarded_mw, lower_bound)

    def _shortest(self, vector: Any, constraints: list[Any]) -> tuple[Floats | None, Floats, float]:
        """The awards with the shortest `vector` (9), that vector, and a lower bound on its length.

        HiGHS has no cones, so the length is bounded by its tangent planes, one more each round.
        """
        import cvxpy as cp

        length = cp.Variable()
        tangents = [np.full(vector.size, vector.size**-0.5)]
        best_mw, best, lower_bound = None, np.full(vector.size, np.inf), 0.0
        while lower_bound < np.linalg.norm(best) * (1 - PROVED_GAP):
            cuts = [np.array(tangents) @ vector <= length]
            problem = cp.Problem(cp.Minimize(length), constraints + cuts)
            if (bound := self._solve(problem)) is None:
                break
            lower_bound, found = max(lower_bound, bound), np.array(vector.value)
            if np.linalg.norm(found) < np.linalg.norm(best):
                best_mw, best = self._awarded_mw(), found
            tangent = found / max(float(np.linalg.norm(found)), search.SMALLEST_IDEAL)
            if problem.status != cp.OPTIMAL or np.isclose(tangents, tangent, 0, 1e-9).all(1).any():
                break
            tangents.append(tangent)
        return best_mw, best, lower_bound

    def _solve(self, problem: Any) -> float | None:
        """Solve in the time left. Returns a lower bound, or None if there is no solution."""
        import cvxpy as cp

        seconds = min(self.deadline - time.monotonic(), 1e9)
        if seconds <= 0:
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the gap says so
            problem.solve(cp.HIGHS, time_limit=seconds, **_EXACT)
        report = problem.solver_stats.extra_stats
        has_solution = problem.status in cp.settings.SOLUTION_PRESENT
        if not has_solution or report.primal_solution_status != _FEASIBLE:
            return None
        if problem.is_mixed_integer():
            return float(report.mip_dual_bound)
        return float(problem.value) if problem.status == cp.OPTIMAL else 0.0

    def _awarded_mw(self) -> Floats:
        awarded = np.minimum(np.asarray(self.awarded.value), self.auction.quantity_mw)
        return np.where(awarded > _SOLVER_NOISE_MW, awarded, 0.0)
