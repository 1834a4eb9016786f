"""Newton's method on `LANES` scenarios at once.

A lane whose scenario has ended takes the next one, so a slow scenario holds up no other. But
scenarios that differ only in power have the same first Jacobian. It is factorised once, only their
powers are loaded, and lanes that are further on wait while they take that first step. Either way,
a scenario passes through the same arithmetic wherever it is.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ilmgym.arrays import Array, Complexes, Floats, Ints
from ilmgym.jit import inlined, kernel, with_fixed_types
from ilmgym.physics.flow.block_lu import BREAKDOWN, Pattern, factorise_and_solve, solve
from ilmgym.physics.flow.inputs import (
    BROKE_DOWN,
    LOWEST_VM,
    SCHEDULE,
    Grid,
    Options,
    Scenarios,
    Solution,
    label_islands,
    next_q_limit,
    row,
    schedule_buses,
)
from ilmgym.physics.flow.jacobian import (
    active_change,
    bus_powers,
    fill_admittances,
    fill_jacobian,
    take_step,
)
from ilmgym.physics.flow.lanes import (
    LANES,
    across,
    as_numbers,
    as_pairs,
    larger_size,
    prefetch,
    where,
)

_as_tuple: Any = to_fixed_tuple  # its own type counts `context`, which callers do not pass
_IDLE = -1
MISMATCH, COLLAPSE, GROWTH, IMBALANCE, DISTRIBUTED, LIVE, MOVING = range(7)


class Work(NamedTuple):
    """The arguments of the kernels in `jacobian` and `block_lu`, with lanes on the last axis."""

    y: Floats
    blocks: Floats
    voltage: Floats
    power: Floats
    wanted: Floats
    """The scheduled P and Q."""
    free: Floats
    step: Floats
    shared_step: Floats
    """The step for one more unit of distributed generation."""
    vm: Floats
    share: Floats
    totals: Floats
    """A row for each of MISMATCH, COLLAPSE, GROWTH, IMBALANCE, DISTRIBUTED, LIVE and MOVING."""
    # The rest is for one scenario at a time.
    schedules: Array
    one_y: Complexes
    islands: Ints
    start: Floats
    """(bus, 3): the cosine, sine and magnitude of the given start."""
    first_blocks: Floats
    """The factors of the first Jacobian, if it is the same for every scenario."""
    first_state: Floats
    """(bus, 5): the first `voltage`, `vm` and `power`, if they are the same for every scenario."""


@with_fixed_types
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
    memory: Floats,
) -> int:
    """Fill in the rows `begin:end` of `solution`. Returns how many of them broke down.

    It works in `memory`, which is from `new_memory`.
    """
    work, counts = _work_in(memory, pattern), np.empty(2 * LANES, np.int64)
    return _iterate(
        grid, pattern, scenarios, options, start, slack, begin, end, solution, work, counts
    )


@inlined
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
    held, tries, totals = counts[:LANES], counts[LANES:], work.totals
    for lane in range(LANES):
        held[lane] = _IDLE
    following, busy, broken = begin, 0, 0
    starts_differ = len(start) + len(scenarios.gen_vm) + len(scenarios.gen_out) > 3
    alike = not (starts_differ or grids_differ(scenarios))
    only_power_matters = not options.q_limits and len(scenarios.slack_share) == 1
    first_known, first_growth = False, 0.0
    while following < end or busy:
        restart = first_known and only_power_matters and following < end and busy < LANES
        at_start = alike and not busy
        for lane in range(LANES):
            if held[lane] == _IDLE and following < end and (restart or at_start or not alike):
                if restart:
                    _prefetch_rows(scenarios, following + LANES, solution, following)
                else:
                    load(grid, pattern, scenarios, start, following, following - begin, lane, work)
                held[lane], tries[lane] = following, 0
                following, busy = following + 1, busy + 1
            totals[MOVING, lane] = held[lane] != _IDLE and not (restart and tries[lane])

        if restart:
            _restart(grid, scenarios, held, work)
        elif grids_differ(scenarios):
            bus_powers(pattern, work.y, work.voltage, work.power)
        else:
            bus_powers(pattern, work.one_y, work.voltage, work.power)
        _find_mismatch(slack, work)
        changed = False
        for lane in range(LANES):
            s = held[lane]
            sound = totals[MISMATCH, lane] < np.inf and totals[COLLAPSE, lane] <= 0
            converged = sound and totals[MISMATCH, lane] < options.tolerance
            goes_on = sound and not converged and tries[lane] < options.max_iterations
            if goes_on or not totals[MOVING, lane]:
                continue
            limits = solution.at_q_limit[s]
            if converged and options.q_limits:
                switched, settled = hold_limits(work, lane, options, limits)
                if switched:
                    tries[lane], changed = 0, True
                    continue
                converged = settled or not options.release_q_limits
            store(work, lane, converged, s, solution)
            if not converged and not totals[GROWTH, lane] < BREAKDOWN:
                solution.iterations[s], broken = BROKE_DOWN, broken + 1
            held[lane], busy, totals[MOVING, lane] = _IDLE, busy - 1, 0.0
            changed |= following < end and (not alike or (first_known and only_power_matters))
        if changed or not busy:
            continue  # the mismatch of a lane that changed is not known yet

        if restart or (at_start and first_known):
            solve(pattern, work.first_blocks, work.step)
            _distribute(pattern, work.first_blocks, slack, work)
            growth = first_growth
        else:
            if grids_differ(scenarios):
                fill_jacobian(pattern, work.y, work.voltage, work.power, work.free, work.blocks)
            else:
                fill_jacobian(pattern, work.one_y, work.voltage, work.power, work.free, work.blocks)
            growth = factorise_and_solve(pattern, work.blocks, work.step)
            _distribute(pattern, work.blocks, slack, work)
        if at_start and not first_known and following < end:
            first_known, first_growth = True, growth
            _keep_first_state(work)
        as_numbers(totals)[GROWTH] += where(as_numbers(totals)[MOVING], growth, 0.0)
        for lane in range(LANES):
            if totals[MOVING, lane]:
                tries[lane] += 1
                solution.iterations[held[lane]] += 1
            elif held[lane] != _IDLE:
                for i in range(len(work.step)):
                    work.step[i, 0, lane] = work.step[i, 1, lane] = 0.0
        take_step(work.step, work.voltage, work.vm)
    return broken


@inlined
def _prefetch_rows(scenarios: Scenarios, later: int, solution: Solution, s: int) -> None:
    """The loads of a `later` scenario, and where the result of `s` will go."""
    load_mw, load_mvar = row(scenarios.load_mw, later), row(scenarios.load_mvar, later)
    for i in range(0, len(load_mw), 8):  # a cache line at a time
        prefetch(load_mw, i)
        prefetch(load_mvar, i)
        prefetch(solution.vm[s], i)
        prefetch(solution.voltage[s], i)
        prefetch(solution.voltage[s], i + 4)  # past the end, it does no harm


@inlined
def _find_mismatch(slack: int, work: Work) -> None:
    """Fill `work.step` with the mismatch, and note its largest and any collapsed voltage."""
    wanted, power, free = as_pairs(work.wanted), as_pairs(work.power), as_pairs(work.free)
    mismatch, vm, totals = as_pairs(work.step), as_numbers(work.vm), as_numbers(work.totals)
    largest = abs(wanted[slack][0] - power[slack][0]) * totals[DISTRIBUTED]
    collapse = 0.0
    for i in range(len(vm)):
        on_p, on_q = free[i]
        p, q = on_p * (wanted[i][0] - power[i][0]), on_q * (wanted[i][1] - power[i][1])
        mismatch[i] = p, q
        largest = larger_size(largest, larger_size(abs(p), abs(q)))
        collapse = larger_size(collapse, on_q * (LOWEST_VM - vm[i]))
    totals[MISMATCH], totals[COLLAPSE] = largest, collapse


@inlined
def _distribute(pattern: Pattern, blocks: Floats, slack: int, work: Work) -> None:
    """Add to the step the change of shared generation that also meets the slack's P equation."""
    if not work.totals[DISTRIBUTED].any():
        return
    share, free, totals = as_numbers(work.share), as_pairs(work.free), as_numbers(work.totals)
    shared, step, wanted = as_pairs(work.shared_step), as_pairs(work.step), as_pairs(work.wanted)
    for i in range(len(share)):
        shared[i] = share[i] * free[i][0], 0.0
    solve(pattern, blocks, work.shared_step)
    left = wanted[slack][0] - as_pairs(work.power)[slack][0]
    left -= active_change(pattern, work.y, work.voltage, work.power, work.step, slack)
    slope = active_change(pattern, work.y, work.voltage, work.power, work.shared_step, slack)
    extra = totals[DISTRIBUTED] * left / (slope - share[slack] + (1.0 - totals[DISTRIBUTED]))
    extra = where(totals[MOVING], extra, 0.0)
    totals[IMBALANCE] += extra
    for i in range(len(share)):
        step[i] = step[i][0] + extra * shared[i][0], step[i][1] + extra * shared[i][1]
        wanted[i] = wanted[i][0] + extra * share[i], wanted[i][1]


@kernel
def new_memory(pattern: Pattern) -> Floats:
    """Space for the lanes of one call at a time. What it holds between calls does not matter."""
    n_admittances, n_blocks = _counts(pattern)
    rows = np.empty((4 * n_blocks + 2 * n_admittances + 14 * len(pattern.order) + 8, LANES))
    # Start on a cache line, so that no block straddles one too many.
    skipped = int(rows.ctypes.data % np.uint64(64) != 0)
    return rows[skipped : skipped + len(rows) - 1]


@inlined
def _counts(pattern: Pattern) -> tuple[int, int]:
    """`Pattern.n_admittances` and `Pattern.n_blocks`, which a kernel cannot read."""
    n = len(pattern.order)
    return n + 2 * len(pattern.links), n + 2 * len(pattern.neighbours)


@kernel
def _work_in(memory: Floats, pattern: Pattern) -> Work:
    n, (n_admittances, n_blocks) = len(pattern.order), _counts(pattern)
    blocks, numbers = memory[: 4 * n_blocks].reshape((n_blocks, 4, LANES)), memory[4 * n_blocks :]
    for k in range(len(numbers)):
        as_numbers(numbers)[k] = 0.0
    pairs = numbers[2 * n + 7 :].reshape((n_admittances + 6 * n, 2, LANES))
    return Work(
        *(pairs[6 * n :], blocks),
        *(pairs[:n], pairs[n : 2 * n], pairs[2 * n : 3 * n]),
        *(pairs[3 * n : 4 * n], pairs[4 * n : 5 * n], pairs[5 * n : 6 * n]),
        *(numbers[:n], numbers[n : 2 * n], numbers[2 * n : 2 * n + 7]),
        np.empty((LANES, n), SCHEDULE),
        np.empty(n_admittances, np.complex128),
        np.empty(n, np.int64),
        *(np.empty((n, 3)), np.empty((n_blocks, 4)), np.empty((n, 5))),
    )


@inlined
def grids_differ(scenarios: Scenarios) -> bool:
    return len(scenarios.branch_out) + len(scenarios.tcsc_x) + len(scenarios.svc_b) > 3


@inlined
def load(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    start: Complexes,
    s: int,
    loaded: int,
    lane: int,
    work: Work,
) -> None:
    """Put scenario `s` into a lane. What it shares with the `loaded` ones before it is reused."""
    if grids_differ(scenarios) or loaded == 0:
        out, tcsc_x = row(scenarios.branch_out, s), row(scenarios.tcsc_x, s)
        fill_admittances(grid, pattern, tcsc_x, out, row(scenarios.svc_b, s), work.one_y)
        label_islands(grid.branches, out, work.islands)
    if grids_differ(scenarios) or loaded < LANES:
        y = work.y[:, :, lane]
        for k in range(len(y)):
            y[k, 0], y[k, 1] = work.one_y[k].real, work.one_y[k].imag
    if len(start) > 1 or loaded == 0:
        for i in range(len(work.start)):
            v = row(start, s)[i]
            work.start[i, 2] = length = np.sqrt(v.real * v.real + v.imag * v.imag)
            work.start[i, 0], work.start[i, 1] = v.real / length, v.imag / length
    schedule = work.schedules[lane]
    schedule_buses(grid, scenarios, s, work.islands, schedule)
    distributed, supplied = False, 0
    voltage, magnitudes = work.voltage[:, :, lane], work.vm[:, lane]
    wanted, free = work.wanted[:, :, lane], work.free[:, :, lane]
    for i in range(len(schedule)):
        bus = schedule[i]
        live, regulated, slack = bus.live, bus.regulated, bus.slack
        magnitudes[i] = vm = (bus.vm if regulated else work.start[i, 2]) if live else 0.0
        voltage[i, 0], voltage[i, 1] = vm * work.start[i, 0], vm * work.start[i, 1]
        wanted[i, 0], wanted[i, 1] = bus.p, bus.q
        free[i, 0], free[i, 1] = live > slack, live > regulated
        work.share[i, lane] = share = bus.share if live else 0.0
        distributed, supplied = distributed or share != 0, supplied + live
    work.totals[GROWTH, lane] = work.totals[IMBALANCE, lane] = 0.0
    work.totals[DISTRIBUTED, lane], work.totals[LIVE, lane] = distributed, supplied


@inlined
def _restart(grid: Grid, scenarios: Scenarios, held: Ints, work: Work) -> None:
    """`load` and `bus_powers` for the lanes that move, if only scheduled powers have changed."""
    voltage, vm, power = as_pairs(work.voltage), as_numbers(work.vm), as_pairs(work.power)
    wanted, first, totals = as_pairs(work.wanted), work.first_state, as_numbers(work.totals)
    rows, new, per_unit = _as_tuple(held, LANES), totals[MOVING], 1 / grid.base_mva
    for i in range(len(first)):
        voltage[i] = where(new, first[i, 0], voltage[i][0]), where(new, first[i, 1], voltage[i][1])
        vm[i], power[i] = where(new, first[i, 2], vm[i]), (first[i, 3], first[i, 4])
    for i in range(len(wanted)):
        p = where(new, across(scenarios.load_mw, rows, i, -per_unit), wanted[i][0])
        wanted[i] = p, where(new, across(scenarios.load_mvar, rows, i, -per_unit), wanted[i][1])
    for g in range(len(grid.gens)):
        if not scenarios.gen_out[0, g]:
            bus = np.uint64(grid.gens[g].bus)  # unsigned, which spares a test for a negative index
            p, q = wanted[bus]
            p += where(new, across(scenarios.gen_mw, rows, g, per_unit), 0.0)
            if not grid.gens[g].regulates:
                q += where(new, across(scenarios.gen_mvar, rows, g, per_unit), 0.0)
            wanted[bus] = p, q
    for total in (GROWTH, IMBALANCE):
        totals[total] = where(new, 0.0, totals[total])


@inlined
def _keep_first_state(work: Work) -> None:
    for k in range(len(work.blocks)):
        for j in range(4):
            work.first_blocks[k, j] = work.blocks[k, j, 0]
    first = work.first_state
    for i in range(len(first)):
        first[i, 0], first[i, 1] = work.voltage[i, 0, 0], work.voltage[i, 1, 0]
        first[i, 2], first[i, 3], first[i, 4] = (
            work.vm[i, 0],
            work.power[i, 0, 0],
            work.power[i, 1, 0],
        )


@inlined
def hold_limits(work: Work, lane: int, options: Options, at_q_limit: Array) -> tuple[bool, bool]:
    """Hold each bus of a converged lane at the reactive limit that it has passed.

    Returns whether any has, and whether those already held are on the proper side of the set-point.
    """
    switched, settled = False, True
    for i in range(len(at_q_limit)):
        bus = work.schedules[lane, i]
        if not (bus.live and bus.regulated) or (bus.slack and not options.slack_q_limits):
            continue
        q, vm = work.power[i, 1, lane], work.vm[i, lane]
        limit = next_q_limit(bus, at_q_limit[i], q, vm, options.tolerance)
        if at_q_limit[i]:
            settled &= limit != 0
        elif limit:
            switched, at_q_limit[i], work.free[i, 1, lane] = True, limit, 1.0
            work.wanted[i, 1, lane] = bus.q_max if limit > 0 else bus.q_min
    return switched, settled


@inlined
def store(work: Work, lane: int, converged: bool, s: int, solution: Solution) -> None:
    """Copy a finished lane into row `s` of `solution`."""
    voltage, vm = solution.voltage[s], solution.vm[s]
    own_voltage, own_vm = work.voltage[:, :, lane], work.vm[:, lane]
    live, standing = work.totals[LIVE, lane], 0
    for i in range(len(vm)):
        voltage[i] = complex(own_voltage[i, 0], own_voltage[i, 1])
        vm[i] = own_vm[i]
    for i in range(len(vm)):  # a loop of its own, in which the compiler takes several at once
        standing += vm[i] >= LOWEST_VM
    solution.converged[s] = converged = converged and standing == live > 0
    solution.islanded[s] = live < len(vm)
    solution.imbalance[s] = work.totals[IMBALANCE, lane] if converged else np.nan
    if not converged:
        for i in range(len(vm)):
            voltage[i], vm[i], solution.at_q_limit[s, i] = complex(np.nan, np.nan), np.nan, 0
