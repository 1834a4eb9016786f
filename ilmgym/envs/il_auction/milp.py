"""The congestion relief model, equations (6) to (15), as a mixed-integer programme.

This is the statement that the kernel is tested against, and it takes over from the kernel when
the search grows too large.
"""

import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.il_auction.model import Auction
from ilmgym.envs.il_auction.ranking import SMALLEST_IDEAL

PROVED_GAP = 1e-7
_SLACK = 1e-8  # what an earlier optimum may give up, so that the solver can find it again
_SOLVER_NOISE_MW = 1e-4
_FEASIBLE = 2  # HiGHS's kSolutionStatusFeasible
_EXACT = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-9, "mip_feasibility_tolerance": 1e-8}


class Solution(NamedTuple):
    awarded_mw: Floats | None
    """None if time ran out before any awards were found."""
    lower_bound: float


class ReliefModel:
    """One auction's variables and constraints, from which overload is first minimised."""

    def __init__(self, auction: Auction, seconds: float = np.inf) -> None:
        effect, need_mw, _, quantity, _ = self.auction = auction
        self.deadline = time.monotonic() + seconds
        self.awarded = cp.Variable(len(quantity), bounds=[np.zeros_like(quantity), quantity])
        self.unrelieved = cp.Variable(len(need_mw), nonneg=True)
        self.constraints = [effect @ self.awarded + self.unrelieved >= need_mw]  # (10)-(12)
        least = cp.Problem(cp.Minimize(cp.sum(self.unrelieved)), self.constraints)
        self.constraints.append(cp.sum(self.unrelieved) <= least.solve(cp.HIGHS) + _SLACK)
        self.relieving_mw = self._awarded_mw()
        """Awards that relieve all that can be relieved, at whatever cost."""

    def minimise(self, scales: Floats, break_ties: bool = True) -> Solution:
        """Minimise the length of `scales * (count, MW, payment)`, then apply the tie rule."""
        constraints = list(self.constraints)
        makers = (self._count, self._megawatts, self._payment)
        used = np.flatnonzero(scales)
        measures = cp.hstack([makers[each](constraints) for each in used])
        # The payment can be zero, and then a compromise must keep it so.
        is_pinned = scales[used] > 1e-3 / SMALLEST_IDEAL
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

    def _count(self, constraints: list[cp.Constraint]) -> cp.Expression:
        selected = cp.Variable(self.awarded.size, boolean=True)
        constraints.append(self.awarded <= cp.multiply(self.auction.quantity_mw, selected))  # (13)
        return cp.sum(selected)  # (6)

    def _megawatts(self, constraints: list[cp.Constraint]) -> cp.Expression:
        return cp.sum(self.awarded)  # (7)

    def _payment(self, constraints: list[cp.Constraint]) -> cp.Expression:
        """Price times MW (8) is linear once the price is chosen from among the offered prices."""
        quantity = self.auction.quantity_mw
        prices, level = np.unique(self.auction.price_per_mwh, return_inverse=True)
        is_price = cp.Variable(len(prices), boolean=True)
        paid_mw = cp.Variable(len(prices), nonneg=True)
        price_reaches = 1 - (cp.cumsum(is_price) - is_price)[level]
        constraints += [
            cp.sum(is_price) == 1,
            self.awarded <= cp.multiply(quantity, price_reaches),  # (15)
            paid_mw <= cp.multiply(np.bincount(level, quantity).cumsum(), is_price),
            cp.sum(paid_mw) == cp.sum(self.awarded),
        ]
        return prices @ paid_mw

    def _shortest(
        self, vector: cp.Expression, constraints: list[cp.Constraint]
    ) -> tuple[Floats | None, Floats, float]:
        """The awards with the shortest `vector` (9), that vector, and a lower bound on its length.

        HiGHS has no cones, so the length is bounded by its tangent planes, one more each round.
        """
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
            tangent = found / max(float(np.linalg.norm(found)), SMALLEST_IDEAL)
            if problem.status != cp.OPTIMAL or np.isclose(tangents, tangent, 0, 1e-9).all(1).any():
                break
            tangents.append(tangent)
        return best_mw, best, lower_bound

    def _solve(self, problem: cp.Problem) -> float | None:
        """Solve in the time left. Returns a lower bound, or None if there is no solution."""
        seconds = min(self.deadline - time.monotonic(), 1e9)
        if seconds <= 0:
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the gap says so
            problem.solve(cp.HIGHS, time_limit=seconds, **_EXACT)
        report: Any = problem.solver_stats.extra_stats
        has_solution = problem.status in cp.settings.SOLUTION_PRESENT
        if not has_solution or report.primal_solution_status != _FEASIBLE:
            return None
        if problem.is_mixed_integer():
            return float(report.mip_dual_bound)
        return float(problem.value) if problem.status == cp.OPTIMAL else 0.0

    def _awarded_mw(self) -> Floats:
        awarded = np.minimum(np.asarray(self.awarded.value), self.auction.quantity_mw)
        return np.where(awarded > _SOLVER_NOISE_MW, awarded, 0.0)
