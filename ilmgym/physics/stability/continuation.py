"""Continuation power flow to the nose of the PV curve, with reactive limits (Wu 2008, 6.2).

Each step ends exactly where the next generator switches, so the curve takes few steps and its
end is exact: a saddle node, or a corner where a generator's limit turns the curve back.

The scheduled injections are the scenario's plus `level * growth`. To pass the nose, where the
Jacobian is singular, the level is an unknown and one coordinate is pinned in its place.
A coordinate is 2 * bus for an angle, or 2 * bus + 1 for the logarithm of a voltage magnitude.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Complexes, Floats
from ilmgym.jit import inlined, kernel, lean
from ilmgym.physics.flow.block_lu import Pattern, solve, solve_transposed
from ilmgym.physics.flow.inputs import (
    Grid,
    Scenarios,
)
from ilmgym.physics.flow.jacobian import bus_powers, take_step
from ilmgym.physics.flow.settle import (
    NO_BUS,
    RAN_AWAY,
    SETTLED,
    Point,
    fill_mismatch,
    linearise,
    new_point,
    place,
    settle,
    solve_tangent,
    start_from,
)

_NONE: Any = np.int64(-2)  # in place of a gap or a coordinate
_FAILED: Any = np.int64(-3)
_CLOSED = 1e-7  # a gap this small is zero
_NOSE_TOLERANCE = 1e-9
_RETREATS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7)  # shares of the load, to find a first solution
_HALVINGS = 4  # of the range between too much load and too little, at least
_HOP = 1e-3  # the share of the load by which to look beyond the end of a curve


LEVEL: Any = np.int64(-1)  # numba would compile a callee again for a plain int
"""Pin this in place of a coordinate for an ordinary power flow."""

_TOLERANCE_PU = 1e-9
_STALE_BELOW_PU = 1e-4  # this close, the last Jacobian serves as well as a new one
_MOST_ITERATIONS = 12


class Noses(NamedTuple):
    """The end of each scenario's curve. `level` is NaN where none was found."""

    level: Floats
    vm: Floats
    gradient: Complexes
    """The derivative of `level` by each bus's injection, in p.u.: by P + j by Q."""


class Path(NamedTuple):
    """How the curve is followed."""

    reach: float
    """The most that an angle or a relative voltage is predicted to move in one step."""
    highest_level: Floats
    """For each scenario, where to give up looking for a nose."""
    whole_load: Floats
    """For each scenario, the level that adds as much load as it has."""
    trace: Floats
    """Receives the level, then every voltage, at as many points as it has rows of NaN."""


@kernel
def find_noses(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    start: Complexes,
    growth: Complexes,
    path: Path,
    first: int,
    end: int,
    noses: Noses,
) -> None:
    """Fill rows `first` to `end` of `noses`. Each has no islands, and voltages near `start`."""
    point = new_point(pattern)
    for s in range(first, end):
        place(grid, pattern, scenarios, s, point)
        noses.level[s], highest = np.nan, path.highest_level[s]
        for i in range(len(point.vm)):
            point.growth[i], noses.vm[s, i], noses.gradient[s, i] = growth[s, i], np.nan, 0j
        on_curve = _find_curve(pattern, point, start[s], path.whole_load[s])
        while on_curve:
            pinned = _follow(pattern, point, path.reach, highest, path.trace)
            if pinned == _FAILED:
                break
            noses.level[s], absorbing = min(point.level[0], highest), False
            for i in range(len(point.vm)):
                noses.vm[s, i], noses.gradient[s, i] = point.vm[i], 0j
                absorbing |= (
                    point.limit[i] < 0 and point.schedule[i].q_min < point.schedule[i].q_max
                )
            if pinned == _NONE:
                break
            _fill_gradient(pattern, point, pinned, noses.gradient[s])
            # With generators at their lower limits, a curve of high voltages may end by falling
            # onto one on which they regulate again. That is no collapse.
            beyond = point.level[0] + _HOP * path.whole_load[s]
            on_curve = absorbing and _settle_at(pattern, point, point.voltage, beyond) == SETTLED


@inlined
def _find_curve(pattern: Pattern, point: Point, start: Complexes, whole_load: float) -> bool:
    """Settle at the scenario's own load, or at a lower one if voltages collapse there.

    If they run away there, the load is too little already, and shedding is no cure.
    """
    collapsed, ran_away = 0.0, np.inf
    for attempt in range(len(_RETREATS) + _HALVINGS):
        if ran_away == np.inf and attempt == len(_RETREATS):
            break
        shed = _RETREATS[attempt] if ran_away == np.inf else (collapsed + ran_away) / 2
        ending = _settle_at(pattern, point, start, -shed * whole_load)
        if ending == SETTLED or (ending == RAN_AWAY and attempt == 0):
            return ending == SETTLED
        collapsed, ran_away = (collapsed, shed) if ending == RAN_AWAY else (shed, ran_away)
    return False


@inlined
def _settle_at(pattern: Pattern, point: Point, start: Complexes, level: float) -> int:
    point.level[0] = level
    start_from(point, start)
    return settle(pattern, point, _TOLERANCE_PU, NO_BUS)[0]


@kernel
def _follow(pattern: Pattern, point: Point, reach: float, highest: float, trace: Floats) -> int:
    """Move `point` to the nose. Returns the coordinate that fixes it there, or _NONE or _FAILED."""
    n = len(point.vm)
    gaps, rates, later_gaps = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    voltage, vm, tangent = np.empty(n, np.complex128), np.empty(n), np.empty((n, 2))
    find_tangent(pattern, point)
    fill_gap_rates(pattern, point, rates)
    drawn = 0
    while drawn < len(trace) and not np.isnan(trace[drawn, 0]):
        drawn += 1
    for count in range(drawn, len(trace) + 1000 + 4 * n):
        level = point.level[0]
        if count < len(trace):
            trace[count, 0] = level
            for i in range(n):
                trace[count, 1 + i] = point.vm[i]
        if level >= highest:
            return _NONE
        fill_gaps(point, gaps)
        _copy(point.voltage, point.vm, point.tangent, voltage, vm, tangent)
        lead = _leading(tangent)
        speed = tangent[lead // 2, lead % 2]
        rise, closing = _first_to_close(gaps, rates, min(reach / abs(speed), highest))
        for _ in range(60):
            found = _step(pattern, point, rise, lead if speed else LEVEL, closing)
            moved = _moved(point, voltage, vm, lead)
            found = found and -_CLOSED < moved * np.sign(speed) < 3 * reach
            part, overrun = 0.5, _NONE
            if found:
                fill_gaps(point, later_gaps)
                part, overrun = _first_overrun(gaps, later_gaps)
                if part == 1:
                    break
            rise, closing, point.level[0] = rise * part, overrun, level
            _copy(voltage, vm, tangent, point.voltage, point.vm, point.tangent)
        else:
            return _FAILED
        find_tangent(pattern, point)
        if point.tangent[lead // 2, lead % 2] * speed < 0:
            return _saddle_node(pattern, point, voltage, vm, lead, speed)
        if closing != _NONE and _switch(pattern, point, closing, rates):
            return 2 * (closing // 2) + 1
        if closing == _NONE:
            fill_gap_rates(pattern, point, rates)
    return _FAILED


@lean
def _step(pattern: Pattern, point: Point, rise: float, lead: int, closing: int) -> bool:
    """Predict and correct. If a gap is `closing`, end where it is zero."""
    predict(point, rise)
    if closing == _NONE:
        return correct(pattern, point, lead)
    # At a switch, the bus is both at its limit and at its set-point.
    bus, before = closing // 2, point.limit[closing // 2]
    point.limit[bus] = 1 - 2 * (closing % 2)
    hold_set_point(point, bus)
    found = correct(pattern, point, 2 * bus + 1)
    point.limit[bus] = before
    return found


@lean
def _switch(pattern: Pattern, point: Point, closed: int, rates: Floats) -> bool:
    """Switch the bus of a closed gap. Returns True, leaving it at its limit, if the curve ends."""
    bus, side = closed // 2, 1 - 2 * (closed % 2)
    point.limit[bus] = 0 if point.limit[bus] else side
    find_tangent(pattern, point)
    fill_gap_rates(pattern, point, rates)
    if rates[closed] >= 0:
        return False
    point.limit[bus] = side
    return True


@lean
def _saddle_node(
    pattern: Pattern, point: Point, voltage: Complexes, vm: Floats, lead: int, speed: float
) -> int:
    """Find where the level is stationary in `lead`, between `voltage` and `point`, by secants."""
    before, after = 0.0, _moved(point, voltage, vm, lead)
    last, last_slope = before, 1 / speed
    for _ in range(60):
        here, slope = _moved(point, voltage, vm, lead), 1 / point.tangent[lead // 2, lead % 2]
        before, after = (here, after) if slope * speed > 0 else (before, here)
        target = here - slope * (here - last) / (slope - last_slope)
        if not abs(target - here) > 2 * _NOSE_TOLERANCE:
            return lead
        if (target - before) * (target - after) > 0:
            target = (before + after) / 2
        last, last_slope = here, slope
        # Aim just short: on the nose itself the Jacobian cannot be factorised.
        predict(point, (target - here - _NOSE_TOLERANCE * np.sign(speed)) * slope)
        if not correct(pattern, point, lead):
            break
        find_tangent(pattern, point)
    return _FAILED


@lean
def _fill_gradient(pattern: Pattern, point: Point, pinned: int, gradient: Complexes) -> None:
    """Equations 6.9 and 6.10. At a saddle node, `left` is the Jacobian's left null vector."""
    find_tangent(pattern, point)
    left, free = point.step, point.free
    for i in range(len(left)):
        left[i, 0], left[i, 1] = pinned == 2 * i, pinned == 2 * i + 1
    solve_transposed(pattern, point.blocks, left)
    scale = -1 / point.tangent[pinned // 2, pinned % 2]
    for i in range(len(left)):
        gradient[i] = scale * complex(left[i, 0] * free[i, 0], left[i, 1] * free[i, 1])


@lean
def _first_to_close(gaps: Floats, rates: Floats, rise: float) -> tuple[float, int]:
    """The rise at which the tangent first closes a gap, if that is less, and which gap."""
    closing = _NONE
    for k in range(len(gaps)):
        if rates[k] < 0 and gaps[k] < -rates[k] * rise:
            rise, closing = max(gaps[k], 0.0) / -rates[k], k
    return rise, closing


@lean
def _first_overrun(before: Floats, after: Floats) -> tuple[float, int]:
    """The part of a step that closes no gap, and the gap to aim for next."""
    part, overrun = 1.0, _NONE
    for k in range(len(before)):
        if after[k] < -2 * _CLOSED:
            if before[k] < _CLOSED:  # it opened and closed again, so nothing shows where
                return 0.5, _NONE
            if before[k] < part * (before[k] - after[k]):
                part, overrun = before[k] / (before[k] - after[k]), k
    return part, overrun


@lean
def _leading(tangent: Floats) -> int:
    """The coordinate that moves fastest."""
    lead = 0
    for k in range(tangent.size):
        if abs(tangent[k // 2, k % 2]) > abs(tangent[lead // 2, lead % 2]):
            lead = k
    return lead


@lean
def _moved(point: Point, voltage: Complexes, vm: Floats, coordinate: int) -> float:
    """How far a coordinate of `point` is from its value in `voltage`."""
    bus = coordinate // 2
    turn = point.voltage[bus] * voltage[bus].conjugate()
    return np.log(point.vm[bus] / vm[bus]) if coordinate % 2 else np.arctan2(turn.imag, turn.real)


@lean
def _copy(
    voltage: Complexes,
    vm: Floats,
    tangent: Floats,
    to_voltage: Complexes,
    to_vm: Floats,
    to: Floats,
) -> None:
    for i in range(len(vm)):
        to_voltage[i], to_vm[i] = voltage[i], vm[i]
        to[i, 0], to[i, 1] = tangent[i, 0], tangent[i, 1]


@lean
def correct(pattern: Pattern, point: Point, pinned: int) -> bool:
    """Newton's method with one coordinate pinned. Returns whether it converged."""
    step, tangent = point.step, point.tangent
    for iteration in range(_MOST_ITERATIONS):
        bus_powers(pattern, point.y, point.voltage, point.power)
        mismatch = fill_mismatch(point)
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


@lean
def find_tangent(pattern: Pattern, point: Point) -> None:
    """Factorise the Jacobian into `blocks` and fill `tangent`, given `power`."""
    linearise(pattern, point, 0.0)
    solve_tangent(pattern, point)


@lean
def predict(point: Point, rise: float) -> None:
    """Move along the tangent until the level has risen by `rise`."""
    step, tangent = point.step, point.tangent
    for i in range(len(step)):
        step[i, 0], step[i, 1] = rise * tangent[i, 0], rise * tangent[i, 1]
    take_step(step, point.voltage, point.vm)
    point.level[0] += rise


@lean
def hold_set_point(point: Point, bus: int) -> None:
    point.voltage[bus] *= point.schedule[bus].vm / point.vm[bus]
    point.vm[bus] = point.schedule[bus].vm


@lean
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


@lean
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


@lean
def _reactive_rate(own: complex, y: complex, other: complex, turn: float, stretch: float) -> float:
    """The change in a bus's Q from turning and stretching the voltage behind admittance `y`."""
    return (own * (y * other * complex(stretch, turn)).conjugate()).imag
