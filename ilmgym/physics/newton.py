"""Newton's method on `LANES` scenarios at once.

A lane whose scenario has ended takes the next one, so a slow scenario holds up no other, and each
passes through the same arithmetic wherever it is in the batch.
"""


import numpy as np

from ilmgym.arrays import Array, Complexes, Floats
from ilmgym.jit import kernel
from ilmgym.physics.block_lu import BREAKDOWN, factorise, solve
from ilmgym.physics.elimination import Pattern
from ilmgym.physics.flow_inputs import Options, Scenarios
from ilmgym.physics.flow_result import Solution
from ilmgym.physics.flow_setup import (
    LOWEST_VM,
    MOST_SWITCHING_ROUNDS,
    SCHEDULE,
    Grid,
    label_islands,
    next_q_limit,
    row,
    schedule_buses,
)
from ilmgym.physics.jacobian import (
    active_change,
    bus_powers,
    fill_admittances,
    fill_jacobian,
    take_step,
)
from ilmgym.physics.lanes import LANES, as_numbers, as_pairs

BROKE_DOWN = -1
"""Stands in `Solution.iterations` for a scenario that needs a solver with pivoting."""

_IDLE = -1
# The rows of `totals`, which has a column for each lane.
_MISMATCH, _COLLAPSE, _GROWTH, _IMBALANCE, _DISTRIBUTED = range(5)


@kernel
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
    n = len(grid.buses)
    y = np.zeros((n + 2 * len(pattern.links), 2, LANES))
    voltage, power, wanted = (
        np.zeros((n, 2, LANES)),
        np.empty((n, 2, LANES)),
        np.zeros((n, 2, LANES)),
    )
    free, step, shift = np.zeros((n, 2, LANES)), np.empty((n, 2, LANES)), np.empty((n, 2, LANES))
    vm, share, totals = np.zeros((n, LANES)), np.zeros((n, LANES)), np.zeros((5, LANES))
    blocks = np.empty((n + 2 * len(pattern.neighbours), 4, LANES))
    one_y, islands = np.empty(len(y), np.complex128), np.empty(n, np.int64)
    schedules = np.empty((LANES, n), SCHEDULE)
    held, tries, rounds = np.full(LANES, _IDLE), np.full(LANES, 0), np.full(LANES, 0)
    grids_differ = len(scenarios.branch_out) + len(scenarios.tcsc_x) + len(scenarios.svc_b) > 3
    following, busy, broken = begin, 0, 0

    while following < end or busy:
        for lane in range(LANES):
            if held[lane] != _IDLE or following == end:
                continue
            s = held[lane] = following
            following, busy, tries[lane], rounds[lane] = following + 1, busy + 1, 0, 0
            if s == begin or grids_differ:
                out, tcsc_x = row(scenarios.branch_out, s), row(scenarios.tcsc_x, s)
                fill_admittances(grid, pattern, tcsc_x, out, row(scenarios.svc_b, s), one_y)
                label_islands(grid.branches, out, islands)
            if s < begin + LANES or grids_differ:
                for entry in range(len(y)):
                    y[entry, 0, lane], y[entry, 1, lane] = one_y[entry].real, one_y[entry].imag
            schedule_buses(grid, scenarios, s, islands, schedules[lane])
            _load(schedules[lane], row(start, s), lane, voltage, vm, wanted, free, share, totals)

        bus_powers(pattern, y, voltage, power)
        _mismatch(wanted, power, free, vm, slack, step, totals)
        changed = False
        for lane in range(LANES):
            s = held[lane]
            if s == _IDLE:
                continue
            sound = totals[_MISMATCH, lane] < np.inf and totals[_COLLAPSE, lane] <= 0
            converged = sound and totals[_MISMATCH, lane] < options.tolerance
            if sound and not converged and tries[lane] < options.max_iterations:
                continue
            buses, limits = schedules[lane], solution.at_q_limit[s]
            if converged and options.q_limits:  # noqa: SIM102
                if _switch(buses, options, lane, power, limits, voltage, vm, wanted, free):
                    tries[lane], converged, changed = 0, False, True
                    rounds[lane] += 1
                    if rounds[lane] < MOST_SWITCHING_ROUNDS:
                        continue
            _store(buses, lane, voltage, vm, totals[_IMBALANCE, lane], converged, s, solution)
            if not converged and not totals[_GROWTH, lane] < BREAKDOWN:
                solution.iterations[s], broken = BROKE_DOWN, broken + 1
            held[lane], busy, changed = _IDLE, busy - 1, changed or following < end
        if changed or not busy:
            continue  # the mismatch of a lane that changed is not known yet

        fill_jacobian(pattern, y, voltage, power, free, blocks)
        as_numbers(totals)[_GROWTH] += factorise(pattern, blocks)
        solve(pattern, blocks, step)
        distributed = False
        for lane in range(LANES):
            distributed |= totals[_DISTRIBUTED, lane] != 0
            if held[lane] != _IDLE:
                tries[lane] += 1
                solution.iterations[held[lane]] += 1
        if distributed:
            _share(
                pattern, blocks, y, voltage, power, free, share, slack, shift, step, wanted, totals
            )
        take_step(step, voltage, vm)
    return broken


@kernel
def _load(
    schedule: Array,
    start: Complexes,
    lane: int,
    voltage: Floats,
    vm: Floats,
    wanted: Floats,
    free: Floats,
    share: Floats,
    totals: Floats,
) -> None:
    """Put a scenario into a lane."""
    distributed = False
    for i in range(len(schedule)):
        bus = schedule[i]
        length = np.sqrt(start[i].real ** 2 + start[i].imag ** 2)
        vm[i, lane] = (bus.vm if bus.regulated else length) if bus.live else 0.0
        scale = vm[i, lane] / length
        voltage[i, 0, lane], voltage[i, 1, lane] = start[i].real * scale, start[i].imag * scale
        wanted[i, 0, lane], wanted[i, 1, lane] = bus.p, bus.q
        free[i, 0, lane] = bus.live and not bus.slack
        free[i, 1, lane] = bus.live and not bus.regulated
        share[i, lane] = bus.share if bus.live else 0.0
        distributed |= share[i, lane] != 0
    totals[_GROWTH, lane] = totals[_IMBALANCE, lane] = 0.0
    totals[_DISTRIBUTED, lane] = distributed


@kernel
def _mismatch(
    wanted: Floats,
    power: Floats,
    free: Floats,
    vm: Floats,
    slack: int,
    step: Floats,
    totals: Floats,
) -> None:
    """Fill `step` with the mismatch, and `totals` with its largest and with any collapse."""
    targets, sent, masks, result = as_pairs(wanted), as_pairs(power), as_pairs(free), as_pairs(step)
    magnitudes, total = as_numbers(vm), as_numbers(totals)
    largest = abs(targets[slack][0] - sent[slack][0]) * total[_DISTRIBUTED]
    collapse = 0.0
    for i in range(len(vm)):
        on_p, on_q = masks[i]
        p, q = on_p * (targets[i][0] - sent[i][0]), on_q * (targets[i][1] - sent[i][1])
        result[i] = p, q
        largest = max(largest, max(abs(p), abs(q)))
        collapse = max(collapse, on_q * (LOWEST_VM - magnitudes[i]))
    total[_MISMATCH], total[_COLLAPSE] = largest, collapse


@kernel
def _share(
    pattern: Pattern,
    blocks: Floats,
    y: Floats,
    voltage: Floats,
    power: Floats,
    free: Floats,
    share: Floats,
    slack: int,
    shift: Floats,
    step: Floats,
    wanted: Floats,
    totals: Floats,
) -> None:
    """Add to `step` the change of shared generation that also meets the slack bus's P equation."""
    shares, masks, total = as_numbers(share), as_pairs(free), as_numbers(totals)
    shifts, steps, targets = as_pairs(shift), as_pairs(step), as_pairs(wanted)
    for i in range(len(shares)):
        shifts[i] = shares[i] * masks[i][0], 0.0
    solve(pattern, blocks, shift)
    left = targets[slack][0] - as_pairs(power)[slack][0]
    left -= active_change(pattern, y, voltage, power, step, slack)
    slope = active_change(pattern, y, voltage, power, shift, slack) - shares[slack]
    extra = total[_DISTRIBUTED] * left / (slope + (1.0 - total[_DISTRIBUTED]))
    total[_IMBALANCE] += extra
    for i in range(len(shares)):
        steps[i] = steps[i][0] + extra * shifts[i][0], steps[i][1] + extra * shifts[i][1]
        targets[i] = targets[i][0] + extra * shares[i], targets[i][1]


@kernel
def _switch(
    schedule: Array,
    options: Options,
    lane: int,
    power: Floats,
    at_q_limit: Array,
    voltage: Floats,
    vm: Floats,
    wanted: Floats,
    free: Floats,
) -> bool:
    """Move a converged lane's buses between holding a voltage and holding a reactive limit."""
    switched = False
    for i in range(len(schedule)):
        bus = schedule[i]
        if not (bus.live and bus.regulated) or (bus.slack and not options.slack_q_limits):
            continue
        q, release = power[i, 1, lane], options.release_q_limits
        limit = next_q_limit(bus, at_q_limit[i], q, vm[i, lane], release, options.tolerance)
        if limit != at_q_limit[i]:
            switched, at_q_limit[i], free[i, 1, lane] = True, limit, limit != 0
            if limit:
                wanted[i, 1, lane] = bus.q_max if limit > 0 else bus.q_min
            else:
                voltage[i, 0, lane] *= bus.vm / vm[i, lane]
                voltage[i, 1, lane] *= bus.vm / vm[i, lane]
                vm[i, lane] = bus.vm
    return switched


@kernel
def _store(
    schedule: Array,
    lane: int,
    voltage: Floats,
    vm: Floats,
    imbalance: float,
    converged: bool,
    scenario: int,
    solution: Solution,
) -> None:
    live = 0
    for i in range(len(schedule)):
        live += schedule[i].live
        converged &= vm[i, lane] >= LOWEST_VM or not schedule[i].live
        solution.voltage[scenario, i] = complex(voltage[i, 0, lane], voltage[i, 1, lane])
        solution.vm[scenario, i] = vm[i, lane]
    solution.converged[scenario] = converged = converged and live > 0
    solution.islanded[scenario] = live < len(schedule)
    solution.imbalance[scenario] = imbalance if converged else np.nan
    for i in range(0 if converged else len(schedule)):
        solution.voltage[scenario, i] = complex(np.nan, np.nan)
        solution.vm[scenario, i], solution.at_q_limit[scenario, i] = np.nan, 0
