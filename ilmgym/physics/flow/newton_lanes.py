"""The state of the scenarios that Newton's method has in hand, and how each enters and leaves."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Array, Complexes, Floats, Ints
from ilmgym.jit import inner_inlined, kernel
from ilmgym.physics.flow.elimination import Pattern
from ilmgym.physics.flow.inputs import Options, Scenarios
from ilmgym.physics.flow.jacobian import fill_admittances
from ilmgym.physics.flow.lanes import LANES
from ilmgym.physics.flow.result import Solution
from ilmgym.physics.flow.setup import (
    LOWEST_VM,
    SCHEDULE,
    Grid,
    label_islands,
    next_q_limit,
    row,
    schedule_buses,
)

MISMATCH, COLLAPSE, GROWTH, IMBALANCE, DISTRIBUTED = range(5)


class Work(NamedTuple):
    """The arguments of the kernels in `jacobian` and `block_lu`, with lanes on the last axis."""

    y: Floats
    blocks: Floats
    first_blocks: Floats
    """The factors of the first Jacobian, if it is the same for every scenario."""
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
    """A row for each of MISMATCH, COLLAPSE, GROWTH, IMBALANCE and DISTRIBUTED."""
    # The rest is for one scenario at a time.
    schedules: Array
    one_y: Complexes
    islands: Ints
    start: Floats
    """(bus, 3): the cosine, sine and magnitude of the first voltage."""


@kernel(no_cfunc_wrapper=True, no_cpython_wrapper=True)
def new_work(pattern: Pattern) -> Work:
    n = len(pattern.order)
    pairs = np.zeros((6, n, 2, LANES))
    n_admittances, n_blocks = n + 2 * len(pattern.links), n + 2 * len(pattern.neighbours)
    return Work(
        np.zeros((n_admittances, 2, LANES)),
        np.empty((n_blocks, 4, LANES)),
        np.empty((n_blocks, 4, LANES)),
        *(pairs[0], pairs[1], pairs[2], pairs[3], pairs[4], pairs[5]),
        *(np.zeros((n, LANES)), np.zeros((n, LANES)), np.zeros((5, LANES))),
        np.empty((LANES, n), SCHEDULE),
        np.empty(n_admittances, np.complex128),
        np.empty(n, np.int64),
        np.empty((n, 3)),
    )


@inner_inlined
def grids_differ(scenarios: Scenarios) -> bool:
    return len(scenarios.branch_out) + len(scenarios.tcsc_x) + len(scenarios.svc_b) > 3


@inner_inlined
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
        for k in range(len(work.y)):
            work.y[k, 0, lane], work.y[k, 1, lane] = work.one_y[k].real, work.one_y[k].imag
    if len(start) > 1 or loaded == 0:
        for i in range(len(work.start)):
            v = row(start, s)[i]
            work.start[i, 2] = length = np.sqrt(v.real * v.real + v.imag * v.imag)
            work.start[i, 0], work.start[i, 1] = v.real / length, v.imag / length
    schedule = work.schedules[lane]
    schedule_buses(grid, scenarios, s, work.islands, schedule)
    distributed = False
    for i in range(len(schedule)):
        bus = schedule[i]
        live, regulated, slack = bus.live, bus.regulated, bus.slack
        work.vm[i, lane] = vm = (bus.vm if regulated else work.start[i, 2]) if live else 0.0
        work.voltage[i, 0, lane] = vm * work.start[i, 0]
        work.voltage[i, 1, lane] = vm * work.start[i, 1]
        work.wanted[i, 0, lane], work.wanted[i, 1, lane] = bus.p, bus.q
        work.free[i, 0, lane], work.free[i, 1, lane] = live > slack, live > regulated
        work.share[i, lane] = share = bus.share if live else 0.0
        distributed |= share != 0
    work.totals[GROWTH, lane] = work.totals[IMBALANCE, lane] = 0.0
    work.totals[DISTRIBUTED, lane] = distributed


@inner_inlined
def switch_limits(work: Work, lane: int, options: Options, at_q_limit: Array) -> bool:
    """Move a converged lane's buses between holding a voltage and holding a reactive limit."""
    switched = False
    for i in range(len(at_q_limit)):
        bus = work.schedules[lane, i]
        if not (bus.live and bus.regulated) or (bus.slack and not options.slack_q_limits):
            continue
        q, vm, release = work.power[i, 1, lane], work.vm[i, lane], options.release_q_limits
        limit = next_q_limit(bus, at_q_limit[i], q, vm, release, options.tolerance)
        if limit != at_q_limit[i]:
            switched, at_q_limit[i], work.free[i, 1, lane] = True, limit, limit != 0
            if limit:
                work.wanted[i, 1, lane] = bus.q_max if limit > 0 else bus.q_min
            else:
                work.voltage[i, 0, lane] *= bus.vm / vm
                work.voltage[i, 1, lane] *= bus.vm / vm
                work.vm[i, lane] = bus.vm
    return switched


@inner_inlined
def store(work: Work, lane: int, converged: bool, s: int, solution: Solution) -> None:
    """Copy a finished lane into row `s` of `solution`."""
    schedule, voltage, vm = work.schedules[lane], solution.voltage[s], solution.vm[s]
    live = standing = 0
    for i in range(len(vm)):
        voltage[i] = complex(work.voltage[i, 0, lane], work.voltage[i, 1, lane])
        vm[i] = work.vm[i, lane]
        live += schedule[i].live
        standing += vm[i] >= LOWEST_VM
    solution.converged[s] = converged = converged and standing == live > 0
    solution.islanded[s] = live < len(vm)
    solution.imbalance[s] = work.totals[IMBALANCE, lane] if converged else np.nan
    if not converged:
        for i in range(len(vm)):
            voltage[i], vm[i], solution.at_q_limit[s, i] = complex(np.nan, np.nan), np.nan, 0
