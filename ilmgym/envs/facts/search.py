"""Branch and bound over whole, ordered blocks."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.facts.elastic_demand import Blocks
from ilmgym.physics.opf import Solution

Relaxation = Callable[[Bools, Bools, Solution | None], Solution]
"""Solves with some blocks taken and only some allowed, from an earlier solution if there is one."""

GAP = 0.005
"""Dollars by which a choice must promise to beat the best so far, to be looked at."""
_WHOLE = 1e-5
_MOST_LISTED = 4096


@dataclass(order=True)
class _Node:
    """The choices with from `fewest` to `most` blocks at each bus."""

    bound: float
    fewest: Ints = field(compare=False)
    most: Ints = field(compare=False)
    parent: Solution | None = field(compare=False)


class BlockSearch:
    """Finds `best`, the cheapest solution with whole blocks, as far as local solves can tell.

    Nodes are split on their relaxation, the most promising first. With a `concavity`, a node of
    few choices is instead listed in full, and each choice is priced by the tangents at all the
    solutions so far: only one that they leave in doubt is solved. Each tangent is lowered by
    `concavity` times the square of the distance in MW, for the cost is not quite convex.
    Unless `allowed`, no block is taken.
    """

    def __init__(
        self,
        blocks: Blocks,
        relax: Relaxation,
        max_solves: int,
        concavity: float | None = None,
        allowed: bool = True,
    ) -> None:
        self._owner, self._rank, self._size_mw = blocks.owner, blocks.rank, blocks.size_mw
        self._ahead_mw = blocks.ahead_mw(blocks.size_mw)
        self._mw_at_buses = self._size_mw[:, None] * np.eye(len(blocks.buses))[self._owner]
        self._relax, self._max_solves, self._concavity = relax, max_solves, concavity
        self._solved: list[Solution] = []
        self._failed_bound = np.inf
        self.solves = 0
        self.best: Solution | None = None
        most = np.bincount(self._owner) * allowed
        self._open = [_Node(-np.inf, np.zeros_like(most), most, None)]

    def run(self) -> float:
        """Search, and return the least cost that a choice left unexamined might have."""
        while self._open and self._worth_solving(self._open[0].bound):
            node = heapq.heappop(self._open)
            few = math.prod((node.most - node.fewest + 1).tolist()) <= _MOST_LISTED
            if few and self._concavity is not None and self._solved:
                self._list(node, self._concavity)
            else:
                self._split(node)
        return min([self._failed_bound, *(node.bound for node in self._open)])

    @property
    def _cutoff(self) -> float:
        return np.inf if self.best is None else self.best.objective - GAP

    def _worth_solving(self, bound: float) -> bool:
        return bound < self._cutoff and self.solves < self._max_solves

    def _solve(self, fewest: Ints, most: Ints, start: Solution | None) -> Solution:
        solution = self._relax(self._taken(fewest), self._taken(most), start)
        self.solves += 1
        if solution.ok:
            self._solved.append(solution)
            if np.array_equal(fewest, most) and solution.objective < self._cutoff:
                self.best = solution
        return solution

    def _taken(self, counts: Ints) -> Bools:
        return self._rank < counts[..., self._owner]

    def _split(self, node: _Node) -> None:
        solution = self._solve(node.fewest, node.most, node.parent)
        if not solution.ok and solution.status != "infeasible":
            self._failed_bound = min(self._failed_bound, node.bound)
        if not solution.ok or solution.objective >= self._cutoff:
            return
        # The relaxation may take a bus's blocks in any order, so they are packed from the first.
        share = solution["taken"]
        left_mw = (share @ self._mw_at_buses)[self._owner] - self._ahead_mw
        packed = (left_mw / self._size_mw).clip(0, 1)
        doubt = np.minimum(packed, 1 - packed)
        if doubt.max() < _WHOLE or self.best is None:
            nearest = np.bincount(self._owner, packed > 0.5).astype(np.int64)
            self._solve(nearest, nearest, solution)
        if doubt.max() < _WHOLE:
            doubt = abs(packed - share)
        undecided = self._taken(node.most) > self._taken(node.fewest)
        block = np.where(undecided, doubt * self._size_mw, -1).argmax()
        fewest, most = node.fewest.copy(), node.most.copy()
        fewest[self._owner[block]], most[self._owner[block]] = self._rank[block] + np.array([1, 0])
        heapq.heappush(self._open, _Node(solution.objective, node.fewest, most, solution))
        heapq.heappush(self._open, _Node(solution.objective, fewest, node.most, solution))

    def _list(self, node: _Node, concavity: float) -> None:
        spans = node.most - node.fewest + 1
        counts = np.tile(node.fewest, (spans.prod(), 1))
        counts[:, spans > 1] += np.indices(spans[spans > 1].tolist()).reshape(-1, len(counts)).T
        choices = self._taken(counts).astype(float)
        bounds, nearest, used = np.full(len(counts), -np.inf), np.zeros(len(counts), int), 0
        while True:
            for index, solution in enumerate(self._solved[used:], used):
                tangent = self._tangent(solution, choices, concavity)
                nearest[tangent > bounds] = index
                bounds = np.maximum(bounds, tangent)
            used, choice = len(self._solved), bounds.argmin()
            if not self._worth_solving(bound := max(bounds[choice], node.bound)):
                break
            self._solve(counts[choice], counts[choice], self._solved[nearest[choice]])
            bounds[choice] = np.inf
        heapq.heappush(self._open, _Node(bound, node.fewest, node.most, node.parent))

    def _tangent(self, solution: Solution, choices: Floats, concavity: float) -> Floats:
        step = choices - solution["taken"]
        distance_squared = ((step @ self._mw_at_buses) ** 2).sum(axis=1)
        return solution.objective + step @ solution.dual("taken") - concavity * distance_squared
