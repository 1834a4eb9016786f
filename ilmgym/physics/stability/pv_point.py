"""One point on a PV curve: how to solve it, its tangent, and its distance from reactive limits.

The scheduled injections are the scenario's plus `level * growth`. To pass the nose, where the
Jacobian is singular, the level is an unknown and one coordinate is pinned in its place.
A coordinate is 2 * bus for an angle, or 2 * bus + 1 for the logarithm of a voltage magnitude.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Complexes, Floats, Ints
from ilmgym.jit import inner
from ilmgym.physics.flow.block_lu import factorise, solve
from ilmgym.physics.flow.elimination import Pattern
from ilmgym.physics.flow.jacobian import bus_powers, fill_jacobian, take_step
from ilmgym.physics.flow.setup import LOWEST_VM, SCHEDULE

LEVEL: Any = np.int64(-1)  # numba would compile a callee again for a plain int
"""Pin this in place of a coordinate for an ordinary power flow."""

_TOLERANCE_PU = 1e-9
_STALE_BELOW_PU = 1e-4  # this close, the last Jacobian serves as well as a new one
_MOST_ITERATIONS = 12


class Point(NamedTuple):
    """A scenario, where it is on its curve, and room to work."""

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
    """(bus, 2): the derivative of each coordinate by the level."""
    free: Floats
    step: Floats
    blocks: Floats


def empty_point(pattern: Pattern) -> Point:
    n = len(pattern.order)
    return Point(
        y=np.empty(pattern.n_admittances, complex),
        schedule=np.zeros(n, SCHEDULE),
        growth=np.empty(n, complex),
        limit=np.zeros(n, np.int64),
        level=np.zeros(1),
        voltage=np.empty(n, complex),
        vm=np.empty(n),
        power=np.empty(n, complex),
        tangent=np.empty((n, 2)),
        free=np.empty((n, 2)),
        step=np.empty((n, 2)),
        blocks=np.empty((pattern.n_blocks, 4)),
    )


@inner
def correct(pattern: Pattern, point: Point, pinned: int) -> bool:
    """Newton's method with one coordinate pinned. Returns whether it converged."""
    step, tangent = point.step, point.tangent
    for iteration in range(_MOST_ITERATIONS):
        bus_powers(pattern, point.y, point.voltage, point.power)
        mismatch = _fill_mismatch(point)
        if not _TOLERANCE_PU <= mismatch < np.inf:
            return mismatch < _TOLERANCE_PU
        if iteration % 3 == 0 or mismatch > _STALE_BELOW_PU:
            find_tangent(pattern, point)
        solve(pattern, point.blocks, step)
        if pinned != LEVEL:
            rise = -step[pinned // 2, pinned % 2] / tangent[pinned // 2, pinned % 2]
            point.level[0] += rise
            for i in range(len(step)):
                step[i, 0] += rise * tangent[i, 0]
                step[i, 1] += rise * tangent[i, 1]
        take_step(step, point.voltage, point.vm)
    return False


@inner
def _fill_mismatch(point: Point) -> float:
    """Fill `step` with the mismatch and return its largest, or infinity after a collapse."""
    schedule, limit, step, vm = point.schedule, point.limit, point.step, point.vm
    growth, power, level = point.growth, point.power, point.level[0]
    largest = 0.0
    for i in range(len(schedule)):
        bus, left = schedule[i], level * growth[i] - power[i]
        q = bus.q_max if limit[i] > 0 else bus.q_min if limit[i] < 0 else bus.q
        step[i, 0] = 0.0 if bus.slack else bus.p + left.real
        step[i, 1] = 0.0 if bus.regulated and not limit[i] else q + left.imag
        size = abs(step[i, 0]) + abs(step[i, 1])
        largest = max(largest, size if vm[i] > LOWEST_VM and size < np.inf else np.inf)
    return largest


@inner
def find_tangent(pattern: Pattern, point: Point) -> None:
    """Factorise the Jacobian into `blocks` and fill `tangent`, given `power`."""
    schedule, limit, growth = point.schedule, point.limit, point.growth
    free, tangent = point.free, point.tangent
    for i in range(len(schedule)):
        free[i, 0] = not schedule[i].slack
        free[i, 1] = limit[i] != 0 or not schedule[i].regulated
        tangent[i, 0], tangent[i, 1] = free[i, 0] * growth[i].real, free[i, 1] * growth[i].imag
    fill_jacobian(pattern, point.y, point.voltage, point.power, free, point.blocks)
    factorise(pattern, point.blocks)
    solve(pattern, point.blocks, tangent)


@inner
def predict(point: Point, rise: float) -> None:
    """Move along the tangent until the level has risen by `rise`."""
    step, tangent = point.step, point.tangent
    for i in range(len(step)):
        step[i, 0], step[i, 1] = rise * tangent[i, 0], rise * tangent[i, 1]
    take_step(step, point.voltage, point.vm)
    point.level[0] += rise


@inner
def hold_set_point(point: Point, bus: int) -> None:
    point.voltage[bus] *= point.schedule[bus].vm / point.vm[bus]
    point.vm[bus] = point.schedule[bus].vm


@inner
def fill_gaps(point: Point, gaps: Floats) -> None:
    """How far each bus is from switching: entry 2 * bus at its upper limit, the next at its lower.

    A regulating bus switches when its reactive power reaches a limit, and a bus at a limit when
    its voltage is back at the set-point. A gap that cannot close is infinite.
    """
    schedule, limit, vm = point.schedule, point.limit, point.vm
    growth, power, level = point.growth, point.power, point.level[0]
    for i in range(len(schedule)):
        bus = schedule[i]
        gaps[2 * i] = gaps[2 * i + 1] = np.inf
        if bus.regulated and not limit[i]:
            q = power[i].imag - level * growth[i].imag
            gaps[2 * i], gaps[2 * i + 1] = bus.q_max - q, q - bus.q_min
        elif bus.regulated and bus.q_min < bus.q_max:
            gaps[2 * i + (limit[i] < 0)] = limit[i] * (bus.vm - vm[i])


@inner
def fill_gap_rates(pattern: Pattern, point: Point, rates: Floats) -> None:
    """The derivative of each finite gap by the level, along the tangent."""
    y, voltage, tangent, n = point.y, point.voltage, point.tangent, len(point.vm)
    power, growth, limit, vm = point.power, point.growth, point.limit, point.vm
    links = pattern.links
    for i in range(n):
        rates[2 * i] = (power[i] * complex(tangent[i, 1], tangent[i, 0])).imag - growth[i].imag
        rates[2 * i] += _reactive_rate(voltage[i], y[i], voltage[i], tangent[i, 0], tangent[i, 1])
    for k in range(len(links)):
        start, end = links[k].start, links[k].end
        for i, j, entry in ((start, end, n + 2 * k), (end, start, n + 2 * k + 1)):
            turn, stretch = tangent[j, 0], tangent[j, 1]
            rates[2 * i] += _reactive_rate(voltage[i], y[entry], voltage[j], turn, stretch)
    for i in range(n):
        rising = vm[i] * tangent[i, 1] if limit[i] else rates[2 * i]
        rates[2 * i], rates[2 * i + 1] = -rising, rising


@inner
def _reactive_rate(own: complex, y: complex, other: complex, turn: float, stretch: float) -> float:
    """The change in a bus's Q from turning and stretching the voltage behind admittance `y`."""
    return (own * (y * other * complex(stretch, turn)).conjugate()).imag
