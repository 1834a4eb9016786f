"""Reactive limits that settle, where switching every generator at once goes round in circles.

In a settled flow, each generator holds its set-point, or is at its upper limit with its voltage
below that, or at its lower limit with its voltage above. This finds one as the limiters of real
generators do: while a generator is past a limit, its voltage drifts in the direction that brings
it back. Each iteration is an implicit step of that drift (pseudo-transient continuation, Kelley and
Keyes 1998), and the steps lengthen into Newton's as it comes to rest. Where more Mvar lowers a
voltage, Newton's method would step against the drift, so the step is damped until that is not so.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Complexes, Floats, Ints
from ilmgym.jit import inlined, kernel, lean, with_fixed_types
from ilmgym.physics.flow.block_lu import Pattern, factorise, solve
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

SETTLED, COLLAPSED, RAN_AWAY = range(3)
"""How the drift ends. With too much load voltages collapse, and with too little they run away."""
NO_BUS: Any = np.int64(-1)  # numba would compile a callee again for a plain int

_FIRST_REACH, _SHORTER, _LONGEST_STEP = 0.3, 0.85, 0.15  # as shares of a voltage
_NEARLY_SOLVED_PU, _ROUNDING = 1e-2, 1e-13
_HIGHEST_VM = 2.0
_MOST_STEPS, _MOST_STEPS_WITHOUT_LIMITS, _MOST_DAMPING = 100, 20, 1e6
_MOST_FALLS = 6  # steps downwards on the unstable side of the nose, from which none comes back


class Point(NamedTuple):
    """One scenario, whose injections are the scheduled ones plus `level * growth`."""

    y: Complexes
    schedule: Array
    growth: Complexes
    limit: Ints
    """+1 or -1 where a bus is held at its upper or lower reactive limit."""
    level: Floats
    """One number."""
    voltage: Complexes
    vm: Floats
    power: Complexes
    tangent: Floats
    """(bus, 2): the derivatives of the angle and of the log voltage magnitude by the level."""
    free: Floats
    step: Floats
    blocks: Floats
    islands: Ints


@kernel
def new_point(pattern: Pattern) -> Point:
    n = len(pattern.order)
    numbers, pairs = np.zeros((3, n), np.complex128), np.zeros((3, n, 2))
    return Point(
        np.zeros(n + 2 * len(pattern.links), np.complex128),
        np.empty(n, SCHEDULE),
        *(numbers[0], np.zeros(n, np.int64), np.zeros(1), numbers[1], np.zeros(n), numbers[2]),
        *(pairs[0], pairs[1], pairs[2], np.empty((n + 2 * len(pattern.neighbours), 4))),
        np.zeros(n, np.int64),
    )


@lean
def place(grid: Grid, pattern: Pattern, scenarios: Scenarios, s: int, point: Point) -> None:
    """Give `point` the admittances and the schedule of scenario `s`."""
    out, tcsc_x = row(scenarios.branch_out, s), row(scenarios.tcsc_x, s)
    fill_admittances(grid, pattern, tcsc_x, out, row(scenarios.svc_b, s), point.y)
    label_islands(grid.branches, out, point.islands)
    schedule_buses(grid, scenarios, s, point.islands, point.schedule)


@lean
def fill_mismatch(point: Point) -> float:
    """Fill `step` with the mismatch and return its largest, or infinity after a collapse."""
    schedule, limit, step, vm = point.schedule, point.limit, point.step, point.vm
    growth, power, level = point.growth, point.power, point.level[0]
    largest = 0.0
    for i in range(len(schedule)):
        bus, left = schedule[i], level * growth[i] - power[i]
        q = bus.q_max if limit[i] > 0 else bus.q_min if limit[i] < 0 else bus.q
        step[i, 0] = 0.0 if bus.slack or not bus.live else bus.p + left.real
        step[i, 1] = 0.0 if (bus.regulated and not limit[i]) or not bus.live else q + left.imag
        size = abs(step[i, 0]) + abs(step[i, 1])
        sound = (vm[i] > LOWEST_VM or not bus.live) and size < np.inf
        largest = max(largest, size if sound else np.inf)
    return largest


@lean
def linearise(pattern: Pattern, point: Point, damping: float) -> float:
    """`factorise` the Jacobian into `blocks`, given `power`, with `damping` at each limited bus."""
    schedule, limit, free, blocks = point.schedule, point.limit, point.free, point.blocks
    for i in range(len(schedule)):
        free[i, 0] = schedule[i].live and not schedule[i].slack
        free[i, 1] = schedule[i].live and (limit[i] != 0 or not schedule[i].regulated)
    fill_jacobian(pattern, point.y, point.voltage, point.power, free, blocks)
    for i in range(len(schedule) if damping else 0):
        blocks[i, 3] += damping * abs(limit[i])
    return factorise(pattern, blocks)


@lean
def solve_tangent(pattern: Pattern, point: Point) -> None:
    """Fill `tangent`, given `linearise`."""
    free, growth, tangent = point.free, point.growth, point.tangent
    for i in range(len(growth)):
        tangent[i, 0], tangent[i, 1] = free[i, 0] * growth[i].real, free[i, 1] * growth[i].imag
    solve(pattern, point.blocks, tangent)


@lean
def start_from(point: Point, start: Complexes) -> None:
    """Take the voltages `start`, with every generator at its set-point."""
    for i in range(len(start)):
        bus, length = point.schedule[i], np.sqrt(start[i].real ** 2 + start[i].imag ** 2)
        point.vm[i] = vm = (bus.vm if bus.regulated else length) * bus.live
        point.limit[i], point.voltage[i] = 0, start[i] * (vm / length)


@with_fixed_types
@kernel
def settle_scenarios(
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
    """Solve those of the rows `begin:end` that `solve_scenarios` left unconverged.

    Returns how many still need the solver with pivoting.
    """
    while begin < end and solution.converged[begin]:
        begin += 1
    if begin == end:  # the usual case, which should allocate nothing
        return 0
    point, broken = new_point(pattern), 0
    for s in range(begin, end):
        if solution.converged[s]:
            continue
        place(grid, pattern, scenarios, s, point)
        shared = live = False
        for i, bus in enumerate(point.schedule):
            if bus.slack and not options.slack_q_limits:
                bus.q_min, bus.q_max = -np.inf, np.inf
            point.growth[i] = bus.share * bus.live
            shared, live = shared or point.growth[i] != 0, live or bus.live
        point.level[0] = 0.0
        start_from(point, row(start, s))
        ending, steps = settle(pattern, point, options.tolerance, slack if shared else NO_BUS)
        if ending != SETTLED or not live:
            broken += solution.iterations[s] == BROKE_DOWN
            continue
        solution.converged[s], solution.imbalance[s] = True, point.level[0]
        solution.iterations[s] = max(solution.iterations[s], 0) + steps
        for i in range(len(point.vm)):
            solution.voltage[s, i], solution.vm[s, i] = point.voltage[i], point.vm[i]
            solution.at_q_limit[s, i] = point.limit[i]
    return broken


@lean
def settle(pattern: Pattern, point: Point, tolerance: float, slack: int) -> tuple[int, int]:
    """Let `point` drift from `start_from` until it rests. Returns how it ended, and the steps.

    Unless `slack` is NO_BUS, the level is whatever leaves that bus its scheduled power.
    """
    limit, step, vm = point.limit, point.step, point.vm
    reach, least_damping, falls = _FIRST_REACH, 0.0, 0
    switching = falling = False
    for count in range(_MOST_STEPS):
        bus_powers(pattern, point.y, point.voltage, point.power)
        # Reactive outputs mean little until the flow without limits is nearly solved.
        switching = switching or fill_mismatch(point) < _NEARLY_SOLVED_PU
        switched, released = _switch(point, tolerance) if switching else (False, False)
        mismatch, excess, highest = fill_mismatch(point), 0.0, 0.0
        for i, bus in enumerate(point.schedule):
            highest = max(highest, vm[i])
            if limit[i]:
                excess = max(excess, abs(step[i, 1]))
            elif bus.regulated and bus.live and abs(bus.vm - vm[i]) > _ROUNDING:
                step[i, 1], switched = bus.vm / vm[i] - 1, True  # back to its set-point
        unshared = 0.0
        if slack != NO_BUS:
            unshared = (point.level[0] * point.growth[slack] - point.power[slack]).real
            unshared += point.schedule[slack].p
        if max(mismatch, abs(unshared)) < tolerance and switching and not switched:
            return SETTLED, count
        if mismatch == np.inf or not (switching or count < _MOST_STEPS_WITHOUT_LIMITS):
            break
        if highest > _HIGHEST_VM and switching:
            return RAN_AWAY, count

        reach *= _SHORTER if released else 1.0  # a step overshot, and must not do so for ever
        damping = max(0.0, least_damping + excess / reach)
        while True:
            stiffness = _stiffness(pattern, point, damping)
            if stiffness > 0:
                break
            falls += falling
            if falls > _MOST_FALLS or not damping < _MOST_DAMPING:
                return COLLAPSED, count
            damping = 4 * damping + 0.5
        least_damping = damping - stiffness if stiffness < np.inf else 0.0
        solve(pattern, point.blocks, step)
        rise = 0.0 if slack == NO_BUS else _share(pattern, point, slack, unshared)
        longest = 0.0
        for i in range(len(vm)):
            longest = step[i, 1] if abs(step[i, 1]) > abs(longest) else longest
        falling, part = longest < 0, min(1.0, _LONGEST_STEP / abs(longest))
        for i in range(len(vm)):
            step[i, 0], step[i, 1] = part * step[i, 0], part * step[i, 1]
        point.level[0] += part * rise
        take_step(step, point.voltage, vm)
    return COLLAPSED, count


@inlined
def _switch(point: Point, margin: float) -> tuple[bool, bool]:
    """Put each bus at the limit that it should be at. Did any switch, and was any released?"""
    switched = released = False
    for i, bus in enumerate(point.schedule):
        limit, vm = point.limit[i], point.vm[i]
        if bus.regulated and bus.live and (limit != 0 or abs(bus.vm - vm) <= _ROUNDING):
            q = (point.power[i] - point.level[0] * point.growth[i]).imag
            point.limit[i] = wanted = next_q_limit(bus, limit, q, vm, margin)
            switched, released = switched or wanted != limit, released or wanted == 0 != limit
    return switched, released


@inlined
def _stiffness(pattern: Pattern, point: Point, damping: float) -> float:
    """Factorise, and inject 1 p.u. of Mvar at every limited bus: 1 over the largest rise there.

    It is zero if a voltage falls instead, which shows that the damping is too little.
    """
    linearise(pattern, point, damping)
    rises, limit, largest = point.tangent, point.limit, 0.0
    for i in range(len(limit)):
        rises[i, 0], rises[i, 1] = 0.0, abs(limit[i])
    solve(pattern, point.blocks, rises)
    for i in range(len(limit)):
        if limit[i]:
            if not rises[i, 1] > 0:
                return 0.0
            largest = max(largest, rises[i, 1])
    return 1 / largest


@inlined
def _share(pattern: Pattern, point: Point, slack: int, unshared: float) -> float:
    """Add to `step` the rise of the level that meets the slack's schedule, and return it."""
    solve_tangent(pattern, point)
    y, voltage, power, step, tangent = (
        point.y,
        point.voltage,
        point.power,
        point.step,
        point.tangent,
    )
    left = unshared - active_change(pattern, y, voltage, power, step, slack)
    slope = active_change(pattern, y, voltage, power, tangent, slack)
    rise = left / (slope - point.growth[slack].real)
    for i in range(len(step)):
        step[i, 0] += rise * tangent[i, 0]
        step[i, 1] += rise * tangent[i, 1]
    return rise
