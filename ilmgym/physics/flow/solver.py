"""A network prepared for many power flows, and the division of a batch among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import TypeVar

import numba
import numpy as np

from ilmgym.arrays import Complexes, Floats
from ilmgym.errors import InputError
from ilmgym.physics.flow.block_lu import pattern_of
from ilmgym.physics.flow.inputs import (
    BROKE_DOWN,
    Options,
    Scenarios,
    Solution,
    frozen,
    grid_of,
    own_scenario,
)
from ilmgym.physics.flow.lanes import LANES
from ilmgym.physics.flow.newton import new_memory, solve_scenarios
from ilmgym.physics.flow.settle import settle_scenarios
from ilmgym.physics.network import Network, once_per_network

T = TypeVar("T")

_BUSES_IN_A_MILLISECOND = 30_000
_MOST_PARTS = 16  # for each thread
_LOOSEST = 1e-6  # the most, in p.u., to which rounding may widen the tolerance


class Solver:
    """What all power flows on one network share, and the voltages that they start from."""

    def __init__(self, net: Network) -> None:
        self.net, self.grid, self.pattern = net, grid_of(net), pattern_of(net)
        self.n_bus, self.slack = net.n_bus, net.slack_bus
        y = net.branch_admittances()
        strength = np.bincount(np.r_[net.branch_from, net.branch_to], abs(np.r_[y.ff, y.tt]), 1)
        self.least_tolerance = min(float(16 * np.finfo(float).eps * strength.max()), _LOOSEST)
        """Rounding leaves a mismatch of nearly this size at the bus with the stiffest branches."""
        self.has_fixed_mvar = not net.gen_regulates.all()
        self._spare_memory: list[Floats] = []  # fresh pages cost as much as several power flows
        self.start = self._own_solution()

    def options(
        self,
        q_limits: bool = False,
        slack_q_limits: bool = False,
        release_q_limits: bool = False,
        tolerance: float = 1e-8,
        max_iterations: int = 20,
    ) -> Options:
        """Of the exact types that the kernels are compiled for, and with a reachable tolerance."""
        limits = bool(q_limits), bool(slack_q_limits), bool(release_q_limits)
        return Options(*limits, max(float(tolerance), self.least_tolerance), int(max_iterations))

    def solve(
        self,
        scenarios: Scenarios,
        options: Options,
        start: Complexes,
        batch: int,
        threads: int | None,
    ) -> Solution:
        solution = Solution.empty(batch, self.n_bus)
        problem = (self.grid, self.pattern, scenarios, options, start, self.slack)

        def solve_rows(begin: int, end: int) -> int:
            memory = self._take_memory()
            broken = solve_scenarios(*problem, begin, end, solution, memory)
            self._spare_memory.append(memory)
            settling = options.release_q_limits and options.q_limits
            if settling and not solution.converged[begin:end].all():
                return settle_scenarios(*problem, begin, end, solution)
            return broken

        if batch == 1:  # a single environment's step, where every call counts
            broken = solve_rows(0, 1)
        else:
            threads = threads or useful_threads(batch * self.n_bus // _BUSES_IN_A_MILLISECOND)
            broken = sum(in_parts(solve_rows, batch, threads))
        if broken:
            from ilmgym.physics.flow.pivoting import solve_with_pivoting

            for s in np.flatnonzero(solution.iterations == BROKE_DOWN).tolist():
                guess = start[min(s, len(start) - 1)]
                solve_with_pivoting(self.net, scenarios, options, guess, s, solution)
        return solution

    def _take_memory(self) -> Floats:
        try:
            return self._spare_memory.pop()  # in one step, so that no two threads get the same
        except IndexError:
            return new_memory(self.pattern)

    def completed(self, start: Complexes) -> Complexes:
        """A user's start, with the network's own where it has no voltage and at each slack bus."""
        usable = np.isfinite(start) & (start != 0) & ~self.grid.buses["slack"]
        return frozen(np.where(usable, start, self.start))

    def _own_solution(self) -> Complexes:
        """The solved base case, from which every scenario starts, or else the file's voltages."""
        net = self.net
        stated = frozen((net.vm_start * np.exp(1j * net.va_start))[None])
        options = self.options(tolerance=1e-10, max_iterations=30)
        guess, found = stated, self.solve(own_scenario(net), options, stated, 1, 1)
        if not found.converged[0]:  # large angles and phase shifts need a better guess
            from ilmgym.physics.flow.dc import dc_flow

            with suppress(InputError), np.errstate(all="ignore"):
                guess = frozen(np.exp(1j * dc_flow(net).va))
                found = self.solve(own_scenario(net), options, guess, 1, 1)
        if not found.converged[0]:
            return stated
        return frozen(np.where(found.vm > 0, found.voltage, guess))


@once_per_network
def solver_of(net: Network) -> Solver:
    return Solver(net)


def useful_threads(milliseconds: int) -> int:
    """One for each millisecond of work, up to the process's cores and OMP_NUM_THREADS."""
    if milliseconds <= 1:
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return max(1, min(milliseconds, cores, int(asked) if asked.isdecimal() else cores))


def in_parts(solve: Callable[[int, int], T], rows: int, threads: int) -> list[T]:
    """Call `solve(first, end)` for parts of the rows, in no fixed order.

    Each thread takes the next part when it is free, so one that starts late or shares its core
    holds up no other. The threads end with the call, and leave nothing to trouble a fork.
    """
    if threads == 1 or rows <= 1:
        return [solve(0, rows)]
    ends = [0]
    while ends[-1] < rows:  # ever smaller parts, so that the threads finish together
        size = max((rows - ends[-1]) // (2 * threads), rows // (_MOST_PARTS * threads), 1)
        ends.append(min(rows, ends[-1] + size + (-size % LANES if size > LANES else 0)))
    parts = iter(list(pairwise(ends)))  # a list's iterator is safe to share among threads

    def work() -> list[T]:
        return [solve(*part) for part in parts]

    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work) for _ in range(min(threads, rows) - 1)]
        return work() + [each for other in others for each in other.result()]
