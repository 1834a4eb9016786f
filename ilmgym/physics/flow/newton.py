"""Newton's method on `LANES` scenarios at once.

A lane whose scenario has ended takes the next one, so a slow scenario holds up no other. But
scenarios that differ only in power have the same first Jacobian: they start together, and it is
factorised once. Either way, a scenario passes through the same arithmetic wherever it is.
"""

import numpy as np

from ilmgym.arrays import Complexes, Floats, Ints
from ilmgym.jit import inner_inlined, kernel
from ilmgym.physics.flow.block_lu import BREAKDOWN, factorise, solve
from ilmgym.physics.flow.elimination import Pattern
from ilmgym.physics.flow.inputs import Options, Scenarios
from ilmgym.physics.flow.jacobian import active_change, bus_powers, fill_jacobian, take_step
from ilmgym.physics.flow.lanes import LANES, as_numbers, as_pairs
from ilmgym.physics.flow.newton_lanes import (
    COLLAPSE,
    DISTRIBUTED,
    GROWTH,
    IMBALANCE,
    MISMATCH,
    Work,
    grids_differ,
    load,
    new_work,
    store,
    switch_limits,
)
from ilmgym.physics.flow.result import Solution
from ilmgym.physics.flow.setup import LOWEST_VM, MOST_SWITCHING_ROUNDS, Grid

BROKE_DOWN = -1
"""Stands in `Solution.iterations` for a scenario that needs a solver with pivoting."""

_IDLE = -1


@kernel(no_cfunc_wrapper=True)
def solve_scenarios(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    options: Options,
    start: Complexes,
    slack: int,
    begin: int,
    end: int,
    solution: Solution,
) -> int:
    """Fill in the rows `begin:end` of `solution`. Returns how many of them broke down."""
    work, counts = new_work(pattern), np.empty((3, LANES), np.int64)
    return _iterate(
        grid, pattern, scenarios, options, start, slack, begin, end, solution, work, counts
    )


@inner_inlined
def _iterate(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    options: Options,
    start: Complexes,
    slack: int,
    begin: int,
    end: int,
    solution: Solution,
    work: Work,
    counts: Ints,
) -> int:
    held, tries, rounds, totals = counts[0], counts[1], counts[2], work.totals
    for lane in range(LANES):
        held[lane] = _IDLE
    following, busy, broken = begin, 0, 0
    starts_differ = len(start) + len(scenarios.gen_vm) + len(scenarios.gen_out) > 3
    alike = not (starts_differ or grids_differ(scenarios))
    first_known, first_growth = False, 0.0
    while following < end or busy:
        at_start = alike and not busy
        for lane in range(LANES if at_start or not alike else 0):
            if held[lane] == _IDLE and following < end:
                load(grid, pattern, scenarios, start, following, following - begin, lane, work)
                held[lane], tries[lane], rounds[lane] = following, 0, 0
                following, busy = following + 1, busy + 1

        _find_mismatch(pattern, slack, work)
        changed = False
        for lane in range(LANES):
            s = held[lane]
            sound = totals[MISMATCH, lane] < np.inf and totals[COLLAPSE, lane] <= 0
            converged = sound and totals[MISMATCH, lane] < options.tolerance
            if s == _IDLE or (sound and not converged and tries[lane] < options.max_iterations):
                continue
            limits = solution.at_q_limit[s]
            if converged and options.q_limits and switch_limits(work, lane, options, limits):
                tries[lane], converged, changed = 0, False, True
                rounds[lane] += 1
                if rounds[lane] < MOST_SWITCHING_ROUNDS:
                    continue
            store(work, lane, converged, s, solution)
            if not converged and not totals[GROWTH, lane] < BREAKDOWN:
                solution.iterations[s], broken = BROKE_DOWN, broken + 1
            held[lane], busy, changed = _IDLE, busy - 1, changed or (following < end and not alike)
        if changed or not busy:
            continue  # the mismatch of a lane that changed is not known yet

        blocks, growth = work.first_blocks if at_start else work.blocks, first_growth
        if not (at_start and first_known):
            fill_jacobian(pattern, work.y, work.voltage, work.power, work.free, blocks)
            growth = factorise(pattern, blocks)
        if at_start:
            first_known, first_growth = True, growth
        as_numbers(totals)[GROWTH] += growth
        _step(pattern, blocks, slack, work)
        for lane in range(LANES):
            if held[lane] != _IDLE:
                tries[lane] += 1
                solution.iterations[held[lane]] += 1
    return broken


@inner_inlined
def _find_mismatch(pattern: Pattern, slack: int, work: Work) -> None:
    """Fill `work.step` with the mismatch, and note its largest and any collapsed voltage."""
    bus_powers(pattern, work.y, work.voltage, work.power)
    wanted, power, free = as_pairs(work.wanted), as_pairs(work.power), as_pairs(work.free)
    mismatch, vm, totals = as_pairs(work.step), as_numbers(work.vm), as_numbers(work.totals)
    largest = abs(wanted[slack][0] - power[slack][0]) * totals[DISTRIBUTED]
    collapse = 0.0
    for i in range(len(vm)):
        on_p, on_q = free[i]
        p, q = on_p * (wanted[i][0] - power[i][0]), on_q * (wanted[i][1] - power[i][1])
        mismatch[i] = p, q
        largest = max(largest, max(abs(p), abs(q)))
        collapse = max(collapse, on_q * (LOWEST_VM - vm[i]))
    totals[MISMATCH], totals[COLLAPSE] = largest, collapse


@inner_inlined
def _step(pattern: Pattern, blocks: Floats, slack: int, work: Work) -> None:
    solve(pattern, blocks, work.step)
    for lane in range(LANES):
        if work.totals[DISTRIBUTED, lane]:
            _distribute(pattern, blocks, slack, work)
            break
    take_step(work.step, work.voltage, work.vm)


@inner_inlined
def _distribute(pattern: Pattern, blocks: Floats, slack: int, work: Work) -> None:
    """Add to the step the change of shared generation that also meets the slack's P equation."""
    share, free, totals = as_numbers(work.share), as_pairs(work.free), as_numbers(work.totals)
    shared, step, wanted = as_pairs(work.shared_step), as_pairs(work.step), as_pairs(work.wanted)
    for i in range(len(share)):
        shared[i] = share[i] * free[i][0], 0.0
    solve(pattern, blocks, work.shared_step)
    left = wanted[slack][0] - as_pairs(work.power)[slack][0]
    left -= active_change(pattern, work.y, work.voltage, work.power, work.step, slack)
    slope = active_change(pattern, work.y, work.voltage, work.power, work.shared_step, slack)
    extra = totals[DISTRIBUTED] * left / (slope - share[slack] + (1.0 - totals[DISTRIBUTED]))
    totals[IMBALANCE] += extra
    for i in range(len(share)):
        step[i] = step[i][0] + extra * shared[i][0], step[i][1] + extra * shared[i][1]
        wanted[i] = wanted[i][0] + extra * share[i], wanted[i][1]
