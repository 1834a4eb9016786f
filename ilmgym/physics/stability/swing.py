"""The swing equations in the centre-of-inertia frame (Wu 2008, 7.1-7.3), a scenario in each lane.

They have the form x'' = f(x) - d x', where d = D / M is the damping. Within a step, the move
exp(d t / 2) (x - x0) obeys an equation without x', for which Nystrom's method is of fourth order
with three evaluations. Each rotor's phasor is turned by a polynomial, so no sine is taken.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Complexes, Floats, Ints
from ilmgym.jit import kernel, lean
from ilmgym.physics.flow.lanes import LANES, as_numbers, as_pairs
from ilmgym.physics.stability.machines import CLEARED, FAULTED, Swings

OUT_OF_STEP = 2 * np.pi
"""Synchronism is lost when two rotors are further apart than this."""

HORIZON, FIRST_SWING, BOUNDARY = range(3)
"""How soon a trial may end. HORIZON: once damping has left too little energy for a slip.
FIRST_SWING: once the rotors swing back. BOUNDARY: also once they are over the potential energy
boundary and more than half out of step, which then counts as lost."""

# Losses make the energy depend on the path, and the barrier is found along straight lines only.
# So a trial is settled only well below the barrier, and once the energy is seen to be falling.
_SHARE_OF_BARRIER, _SHARE_OF_FIRST_ENERGY = 0.5, 0.7
_STEPS_BETWEEN_ENERGIES = 4
_DAMPED_STRIDE = 2.0  # after the fault; a damped critical time allows for the error
_NEWTON_STEPS, _BALANCE_PU = 4, 1e-4
_CENTRING_PER_S2 = 10.0  # any stiffness will do; this is like that of a slow swing
_RAY_STEPS = 6  # over half a turn

_SPREAD, _KINETIC, _OUTWARD, _PUSH = range(4)
_STEPS_IN_ONE = 4  # a curve for people is finer than a trial


class Rotors(NamedTuple):
    """Machines in motion. Each array has the lanes on its last axis."""

    coupling: Floats
    """(FAULTED or CLEARED, machine * machine, 2, lane)"""
    mechanical: Floats
    inertia: Floats
    lightness: Floats
    """1 / inertia for each machine, or 0 if it is not running; then 1 / the total inertia."""
    angle: Floats
    speed: Floats
    phasor: Floats
    turned: Floats
    acceleration: Floats
    """(stage of a step, machine, lane). The last stage is the latest known."""
    step_s: Floats
    """(1, lane). A lane with a step of zero stays as it is."""
    damping_per_s: float


def _empty_rotors(swings: Swings) -> Rotors:
    m = swings.angle.shape[1]
    return Rotors(
        coupling=np.empty((2, m * m, 2, LANES)),
        mechanical=np.empty((m, LANES)),
        inertia=np.empty((m, LANES)),
        lightness=np.empty((m + 1, LANES)),
        angle=np.empty((m, LANES)),
        speed=np.empty((m, LANES)),
        phasor=np.empty((m, 2, LANES)),
        turned=np.empty((m, 2, LANES)),
        acceleration=np.empty((3, m, LANES)),
        step_s=np.empty((1, LANES)),
        damping_per_s=swings.damping_per_s,
    )


@kernel(_nrt=False)
def _load(swings: Swings, rows: Ints, first: int, rotors: Rotors) -> None:
    """Put the scenarios `rows[first:]` into the lanes, at rest. Spare lanes repeat the last."""
    m, source, coupling = swings.angle.shape[1], swings.coupling, rotors.coupling
    for lane in range(LANES):
        s, total = rows[min(first + lane, len(rows) - 1)], 0.0
        for i in range(m):
            inertia, angle = swings.inertia[s, i], swings.angle[s, i]
            rotors.mechanical[i, lane], rotors.inertia[i, lane] = swings.mechanical[s, i], inertia
            rotors.lightness[i, lane] = 1 / inertia if inertia else 0.0
            rotors.angle[i, lane], rotors.speed[i, lane] = angle, 0.0
            rotors.phasor[i, 0, lane], rotors.phasor[i, 1, lane] = np.cos(angle), np.sin(angle)
            total += inertia
            for network in range(2):
                for j in range(m):
                    coupling[network, i * m + j, 0, lane] = source[s, network, i, j].real
                    coupling[network, i * m + j, 1, lane] = source[s, network, i, j].imag
        rotors.lightness[m, lane] = 1 / total


@lean
def _accelerate(
    coupling: Any, mechanical: Any, inertia: Any, lightness: Any, phasor: Any, result: Any
) -> None:
    """Equations 7.1 and 7.3, on the views that `as_numbers` and `as_pairs` give."""
    m, entry, imbalance = len(mechanical), np.uint64(0), 0.0
    for i in range(m):
        real = imaginary = cross_real = cross_imaginary = 0.0
        for j in range(m):
            (g, b), (x, y) = coupling[entry], phasor[j]
            real, cross_real = real + g * x, cross_real + b * y
            imaginary, cross_imaginary = imaginary + g * y, cross_imaginary + b * x
            entry += np.uint64(1)
        x, y = phasor[i]
        result[i] = mechanical[i] - x * (real - cross_real) - y * (imaginary + cross_imaginary)
        imbalance += result[i]
    imbalance *= lightness[m]
    for i in range(m):
        result[i] = (result[i] - inertia[i] * imbalance) * lightness[i]


@kernel(_nrt=False)
def _advance(rotors: Rotors, network: int) -> None:
    """Move each lane on by its `step_s`, in the FAULTED or the CLEARED network."""
    coupling, mechanical = as_pairs(rotors.coupling[network]), as_numbers(rotors.mechanical)
    inertia, lightness = as_numbers(rotors.inertia), as_numbers(rotors.lightness)
    angle, speed = as_numbers(rotors.angle), as_numbers(rotors.speed)
    phasor, turned = as_pairs(rotors.phasor), as_pairs(rotors.turned)
    start, middle = as_numbers(rotors.acceleration[0]), as_numbers(rotors.acceleration[1])
    end, h = as_numbers(rotors.acceleration[2]), as_numbers(rotors.step_s)[0]

    rate = 0.5 * rotors.damping_per_s
    x = -0.5 * rate * h
    half = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))  # exp(x)
    whole = half * half
    to_middle, to_end = 1.0 / half, 1.0 / whole

    _accelerate(coupling, mechanical, inertia, lightness, phasor, start)
    for i in range(len(angle)):
        turned[i] = _turn(phasor[i], half * 0.5 * h * (speed[i] + 0.25 * h * start[i]))
    _accelerate(coupling, mechanical, inertia, lightness, turned, middle)
    for i in range(len(angle)):
        move = 0.5 * h * (speed[i] + 0.25 * h * start[i])
        middle[i] = to_middle * middle[i] + rate * rate * move
        turned[i] = _turn(phasor[i], whole * h * (speed[i] + 0.5 * h * middle[i]))
    _accelerate(coupling, mechanical, inertia, lightness, turned, end)
    for i in range(len(angle)):
        last = to_end * end[i] + rate * rate * h * (speed[i] + 0.5 * h * middle[i])
        move = h * (speed[i] + h * (1 / 6) * (start[i] + 2.0 * middle[i]))
        gain = h * (1 / 6) * (start[i] + 4.0 * middle[i] + last)
        angle[i] += whole * move
        phasor[i] = _turn(phasor[i], whole * move)
        speed[i] = whole * (speed[i] + gain - rate * move)


@lean
def _power_into_rotors(rotors: Rotors, network: int, result: Floats) -> None:
    """Fill `result`, (1, lane), with the sum of f times speed: the rate of gain of 7.5."""
    coupling, mechanical = as_pairs(rotors.coupling[network]), as_numbers(rotors.mechanical)
    inertia, lightness = as_numbers(rotors.inertia), as_numbers(rotors.lightness)
    speed, acceleration = as_numbers(rotors.speed), as_numbers(rotors.acceleration[2])
    _accelerate(coupling, mechanical, inertia, lightness, as_pairs(rotors.phasor), acceleration)
    total = 0.0
    for i in range(len(speed)):
        total += inertia[i] * acceleration[i] * speed[i]
    as_numbers(result)[0] = total


@lean
def _turn(phasor: Any, angle: Any) -> Any:
    """Taylor's series, good to 3e-7 for a turn of one radian and 1e-12 for a usual one."""
    s = angle * angle
    cosine = 1.0 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320))))
    sine = angle * (1.0 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    return phasor[0] * cosine - phasor[1] * sine, phasor[0] * sine + phasor[1] * cosine


# Simulations of a fault, each reduced to the few numbers that judge it.


class Wells(NamedTuple):
    """The dip in potential energy (7.6) in which each scenario's rotors can come to rest."""

    angle: Floats
    """(scenario, machine): the equilibrium after the fault is cleared."""
    barrier: Floats
    """(scenario,): the least energy above it that a slip needs. Zero if there is no dip."""


def find_wells(swings: Swings) -> Wells:
    """Undamped rotors never come to rest, so they have no barrier."""
    wells = Wells(swings.angle.copy(), np.zeros(len(swings.angle)))
    if swings.damping_per_s:
        _find_wells(swings, np.arange(len(swings.angle)), _empty_rotors(swings), wells)
    return wells


@kernel
def _find_wells(swings: Swings, rows: Ints, rotors: Rotors, wells: Wells) -> None:
    m = swings.angle.shape[1]
    compliance, ray = np.empty((m * m, LANES)), np.empty((m, LANES))
    lowest, imbalance = np.empty(LANES), np.empty(LANES)
    climb = np.empty((_RAY_STEPS + 1, LANES))
    for first in range(0, len(rows), LANES):
        _load(swings, rows, first, rotors)
        for _ in range(_NEWTON_STEPS):
            _fill_compliance(rotors, compliance)
            _newton_step(rotors, compliance)
        _fill_acceleration(rotors, rotors.phasor)
        for lane in range(LANES):
            lowest[lane], imbalance[lane] = np.inf, 0.0
            for i in range(m):
                imbalance[lane] += abs(rotors.inertia[i, lane] * rotors.acceleration[0, i, lane])
        # A push on one machine moves all along a ray, over the softest part of the rim near it.
        for pushed in range(m):
            for sign in (1.0, -1.0):
                _climb(rotors, compliance, pushed, sign, ray, climb)
                for lane in range(LANES):
                    if rotors.inertia[pushed, lane]:
                        lowest[lane] = min(lowest[lane], _crest(climb, lane))
        for lane in range(min(LANES, len(rows) - first)):
            if imbalance[lane] < _BALANCE_PU * m:
                wells.barrier[first + lane] = lowest[lane]
                for i in range(m):
                    wells.angle[first + lane, i] = rotors.angle[i, lane]


@lean
def _fill_compliance(rotors: Rotors, compliance: Floats) -> None:
    """The inverse of the stiffness -df/dx, with the centre of inertia held at zero."""
    coupling, phasor = as_pairs(rotors.coupling[CLEARED]), as_pairs(rotors.phasor)
    inertia, lightness = as_numbers(rotors.inertia), as_numbers(rotors.lightness)
    k, m = as_numbers(compliance), len(inertia)
    for i in range(m):
        own = 1.0 - inertia[i] * lightness[i]  # 1 for a machine that is not running, else 0
        for j in range(m):
            (g, b), (x, y), (u, v) = coupling[i * m + j], phasor[i], phasor[j]
            k[i * m + j] = g * (y * u - x * v) - b * (x * u + y * v)
            own -= k[i * m + j]
        k[i * m + i] += own
    for j in range(m):
        total = 0.0
        for i in range(m):
            total += k[i * m + j]
        for i in range(m):
            k[i * m + j] += inertia[i] * lightness[m] * (_CENTRING_PER_S2 * inertia[j] - total)
    for p in range(m):  # Gauss-Jordan elimination in place
        pivot = 1.0 / k[p * m + p]
        k[p * m + p] = 1.0
        for j in range(m):
            k[p * m + j] *= pivot
        for i in range(m):
            if i != p:
                factor = k[i * m + p]
                k[i * m + p] = 0.0
                for j in range(m):
                    k[i * m + j] -= factor * k[p * m + j]


@lean
def _newton_step(rotors: Rotors, compliance: Floats) -> None:
    """Move the rotors towards their equilibrium."""
    _fill_acceleration(rotors, rotors.phasor)
    inertia, acceleration = as_numbers(rotors.inertia), as_numbers(rotors.acceleration[0])
    angle, phasor, m = as_numbers(rotors.angle), as_pairs(rotors.phasor), len(inertia)
    for i in range(m):
        move = 0.0
        for j in range(m):
            move += as_numbers(compliance)[i * m + j] * inertia[j] * acceleration[j]
        angle[i] += move
        phasor[i] = _turn(phasor[i], move)


@lean
def _climb(
    rotors: Rotors, compliance: Floats, pushed: int, sign: float, ray: Floats, slopes: Floats
) -> None:
    """The energy gained in each step along a ray, until the rotors have parted by half a turn."""
    inertia, m = as_numbers(rotors.inertia), len(rotors.inertia)
    step, turned = as_numbers(ray), as_pairs(rotors.turned)
    centre = ahead = behind = 0.0
    for i in range(m):
        step[i] = sign * as_numbers(compliance)[i * m + pushed]
        centre += inertia[i] * step[i]
    for i in range(m):
        running = inertia[i] * as_numbers(rotors.lightness)[i]
        step[i] -= running * centre * as_numbers(rotors.lightness)[m]
        ahead, behind = max(ahead, step[i]), max(behind, -step[i])
    for i in range(m):
        step[i] *= (np.pi / _RAY_STEPS) / (ahead + behind)
        turned[i] = as_pairs(rotors.phasor)[i]
    as_numbers(slopes)[0] = 0.0
    for point in range(1, _RAY_STEPS + 1):
        for i in range(m):
            turned[i] = _turn(turned[i], step[i])
        _slope_along(rotors, rotors.turned, ray, slopes[point:])


@lean
def _crest(slopes: Floats, lane: int) -> float:
    """The integral of one lane's slopes up to where they first turn down, by trapezoids."""
    energy = 0.0
    for point in range(1, len(slopes)):
        before, after = slopes[point - 1, lane], slopes[point, lane]
        if not after > 0:
            return energy + 0.5 * before * before / (before - after) if before else 0.0
        energy += 0.5 * (before + after)
    return energy


@lean
def _fill_acceleration(rotors: Rotors, phasors: Floats) -> None:
    """Fill the first stage of `rotors.acceleration`, for rotors at `phasors` after the fault."""
    coupling, mechanical = as_pairs(rotors.coupling[CLEARED]), as_numbers(rotors.mechanical)
    inertia, lightness = as_numbers(rotors.inertia), as_numbers(rotors.lightness)
    result = as_numbers(rotors.acceleration[0])
    _accelerate(coupling, mechanical, inertia, lightness, as_pairs(phasors), result)


@lean
def _slope_along(rotors: Rotors, phasors: Floats, direction: Floats, result: Floats) -> None:
    """Fill `result[0]` with the slope of the potential energy at `phasors`, along `direction`."""
    _fill_acceleration(rotors, phasors)
    inertia, acceleration = as_numbers(rotors.inertia), as_numbers(rotors.acceleration[0])
    slope = 0.0
    for i in range(len(inertia)):
        slope -= inertia[i] * acceleration[i] * as_numbers(direction)[i]
    as_numbers(result)[0] = slope


@lean
def _fill_energy(rotors: Rotors, rest: Floats, away: Floats, seen: Floats, energy: Floats) -> None:
    """Fill `energy[0]` with 7.4 above the equilibrium `rest`, by Simpson's rule on a straight path.

    `energy[1]` is positive while the rotors are on the near side of the rim.
    """
    angle, phasor, turned = as_numbers(rotors.angle), as_pairs(rotors.phasor), rotors.turned
    for i in range(len(angle)):
        as_numbers(away)[i] = angle[i] - as_numbers(rest)[i]
        as_pairs(turned)[i] = _turn(phasor[i], -0.5 * as_numbers(away)[i])
    _slope_along(rotors, turned, away, energy)
    _slope_along(rotors, rotors.phasor, away, energy[1:])
    both = as_numbers(energy)
    both[0] = as_numbers(seen)[_KINETIC] + (4.0 * both[0] + both[1]) * (1 / 6)


class Trials(NamedTuple):
    """What happened after each fault was cleared."""

    spread: Floats
    """The most that two rotors were apart, up to twice OUT_OF_STEP."""
    least_kinetic: Floats
    """The minimum of 7.5."""
    energy_slope: Floats
    """How fast the fault was raising the transient energy (7.4) when it was cleared."""
    ended_s: Floats
    """When the trial ended, from the start of the fault. After a slip, when that happened."""


def simulate(
    swings: Swings,
    rows: Ints,
    clearing_s: Floats,
    horizon_s: float,
    until: int = HORIZON,
    wells: Wells | None = None,
) -> Trials:
    """Clear the fault of each scenario in `rows` at its time, and go on to `horizon_s` at most.

    Without `wells`, no trial ends for lack of energy.
    """
    trials, rotors = Trials(*np.empty((4, len(rows)))), _empty_rotors(swings)
    wells = wells or Wells(swings.angle, np.zeros(len(swings.angle)))
    _simulate(swings, wells, rows, clearing_s, float(horizon_s), until, rotors, trials)
    return trials


def boundary_crossing_s(swings: Swings, longest_s: float) -> Floats:
    """When each uncleared fault takes the potential energy (7.6) over its peak."""
    times = np.full(len(swings.angle), float(longest_s))
    _find_crossings(swings, np.arange(len(times)), _empty_rotors(swings), times)
    return times


@kernel
def _simulate(
    swings: Swings,
    wells: Wells,
    rows: Ints,
    clearing_s: Floats,
    horizon_s: float,
    until: int,
    rotors: Rotors,
    trials: Trials,
) -> None:
    left_s, seen, rest = np.empty(LANES), np.empty((4, LANES)), np.empty(rotors.angle.shape)
    faulted, cleared = np.empty((1, LANES)), np.empty((1, LANES))
    ended, low, energy = np.empty(LANES, np.bool_), np.empty(LANES), np.empty((2, LANES))
    bottom, away = np.empty(rotors.angle.shape), np.empty(rotors.angle.shape)
    before = np.empty(LANES)
    cleared_step_s = swings.step_s * (_DAMPED_STRIDE if swings.damping_per_s else 1.0)
    widest = OUT_OF_STEP * (2 if until == HORIZON else 1.001)
    spread, least_kinetic, step_s = trials.spread, trials.least_kinetic, rotors.step_s
    for first in range(0, len(rows), LANES):
        used = min(LANES, len(rows) - first)
        _load(swings, rows, first, rotors)
        for i in range(len(rest)):
            as_numbers(rest)[i] = as_numbers(rotors.angle)[i]
        for lane in range(LANES):
            left_s[lane] = clearing_s[first + lane] if lane < used else 0.0
            scenario = rows[first + min(lane, used - 1)]
            low[lane] = _SHARE_OF_BARRIER * wells.barrier[scenario]
            for i in range(len(bottom)):
                bottom[i, lane] = wells.angle[scenario, i]
        for lane in range(used):
            spread[first + lane], least_kinetic[first + lane] = 0.0, np.inf
        while _next_step(left_s, swings.step_s, step_s):
            _advance(rotors, FAULTED)
            _observe(rotors, rest, seen)
            for lane in range(used):
                if not seen[_SPREAD, lane] < widest:
                    left_s[lane] = 0.0
        _power_into_rotors(rotors, FAULTED, faulted)
        _power_into_rotors(rotors, CLEARED, cleared)
        for lane in range(used):
            trials.energy_slope[first + lane] = faulted[0, lane] - cleared[0, lane]
            left_s[lane], ended[lane] = horizon_s - clearing_s[first + lane], False
        steps, settling = 0, low.max() > 0
        while True:
            _observe(rotors, rest, seen)
            if weighed := settling and steps % _STEPS_BETWEEN_ENERGIES == 0:
                _fill_energy(rotors, bottom, away, seen, energy)
            for lane in range(used):
                if ended[lane]:
                    continue
                k, now = first + lane, seen[_SPREAD, lane]
                if spread[k] <= OUT_OF_STEP:
                    trials.ended_s[k] = horizon_s - left_s[lane]
                    if now > OUT_OF_STEP and steps:
                        late = (now - OUT_OF_STEP) / (now - before[lane])
                        trials.ended_s[k] -= late * step_s[0, lane]
                before[lane] = now
                escaped = until == BOUNDARY and now > OUT_OF_STEP / 2 and seen[_PUSH, lane] > 0
                spread[k] = max(spread[k], now) if now < widest and not escaped else widest
                least_kinetic[k] = min(least_kinetic[k], seen[_KINETIC, lane])
                if spread[k] == widest or (until != HORIZON and seen[_OUTWARD, lane] < 0):
                    left_s[lane] = 0.0
                if weighed and not steps:
                    low[lane] = min(low[lane], _SHARE_OF_FIRST_ENERGY * energy[0, lane])
                inside = weighed and now < OUT_OF_STEP / 2 and energy[1, lane] > 0
                if inside and 0 < energy[0, lane] < low[lane]:
                    left_s[lane] = 0.0
                ended[lane] = left_s[lane] <= 0
            if not _next_step(left_s, cleared_step_s, step_s):
                break
            _advance(rotors, CLEARED)
            steps += 1


@kernel
def _find_crossings(swings: Swings, rows: Ints, rotors: Rotors, times: Floats) -> None:
    left_s, climbed, power = np.empty(LANES), np.empty(LANES, np.bool_), np.empty((1, LANES))
    for first in range(0, len(rows), LANES):
        used, now_s = min(LANES, len(rows) - first), 0.0
        _load(swings, rows, first, rotors)
        for lane in range(LANES):
            left_s[lane], climbed[lane] = times[first + lane] if lane < used else 0.0, False
        while _next_step(left_s, swings.step_s, rotors.step_s):
            _advance(rotors, FAULTED)
            _power_into_rotors(rotors, CLEARED, power)
            now_s += swings.step_s
            for lane in range(used):
                if power[0, lane] < 0:
                    climbed[lane] = True
                elif climbed[lane] and left_s[lane] > 0:
                    times[first + lane], left_s[lane] = now_s, 0.0


@lean
def _next_step(left_s: Floats, longest_s: float, step_s: Floats) -> bool:
    """Take each lane's step from its time left. Returns whether any lane moves."""
    moving = False
    for lane in range(LANES):
        step_s[0, lane] = max(0.0, min(left_s[lane], longest_s))
        left_s[lane] -= step_s[0, lane]
        moving |= step_s[0, lane] > 0
    return moving


@lean
def _observe(rotors: Rotors, rest: Floats, seen: Floats) -> None:
    """The spread of the angles, the kinetic energy, and the momentum and force away from `rest`."""
    angles, speeds = as_numbers(rotors.angle), as_numbers(rotors.speed)
    inertias, accelerations = as_numbers(rotors.inertia), as_numbers(rotors.acceleration[2])
    ahead = behind = kinetic = outward = push = 0.0
    for i in range(len(angles)):
        ahead, behind = max(ahead, angles[i]), max(behind, -angles[i])
        kinetic += 0.5 * inertias[i] * speeds[i] * speeds[i]
        lever = inertias[i] * (angles[i] - as_numbers(rest)[i])
        outward, push = outward + lever * speeds[i], push + lever * accelerations[i]
    result = as_numbers(seen)
    result[_SPREAD], result[_KINETIC] = ahead + behind, kinetic
    result[_OUTWARD], result[_PUSH] = outward, push


# One fault followed step by step, with its transient energy function (Wu 2008, 7.4-7.6).


class SwingCurves(NamedTuple):
    """From the start of the fault until the horizon, or until the rotors are far out of step."""

    time_s: Floats
    angle: Floats
    """(time, machine): radians from the centre of inertia."""
    kinetic: Floats
    potential: Floats
    """From the post-fault equilibrium, or from the start if there is none. Both are in p.u. rad."""


def swing_curves(swings: Swings, clearing_s: float, horizon_s: float) -> SwingCurves:
    """The first scenario of `swings`, cleared after `clearing_s`."""
    from scipy.integrate import cumulative_trapezoid

    rotors = _empty_rotors(swings)
    _load(swings, np.zeros(1, np.int64), 0, rotors)
    grid_s = np.arange(0, horizon_s, swings.step_s / _STEPS_IN_ONE)
    time_s = np.unique(np.r_[grid_s, min(clearing_s, horizon_s), horizon_s])
    angles, speeds = [rotors.angle[:, 0].copy()], [rotors.speed[:, 0].copy()]
    for start_s, step_s in zip(time_s, np.diff(time_s), strict=False):
        rotors.step_s[:] = step_s
        _advance(rotors, FAULTED if start_s < clearing_s else CLEARED)
        angles.append(rotors.angle[:, 0].copy())
        speeds.append(rotors.speed[:, 0].copy())
        if not np.ptp(angles[-1]) < 1.5 * OUT_OF_STEP:
            break
    angle, speed = np.array(angles), np.array(speeds)

    # With losses 7.6 depends on the path: straight from the equilibrium, then the trajectory.
    path = np.vstack([np.linspace(_equilibrium(swings), angle[0], 50)[:-1], angle])
    work = cumulative_trapezoid(_accelerating_power(swings, path), path, axis=0, initial=0)
    kinetic = 0.5 * speed**2 @ swings.inertia[0]
    return SwingCurves(time_s[: len(angle)], angle, kinetic, -work.sum(axis=1)[-len(angle) :])


def _accelerating_power(swings: Swings, angle: Floats) -> Floats:
    """f of 7.1 in the post-fault network, for any number of rows of angles."""
    phasor: Complexes = np.exp(1j * angle)
    surplus = swings.mechanical[0] - (phasor.conj() * (phasor @ swings.coupling[0, CLEARED].T)).real
    return (
        surplus - surplus.sum(axis=-1, keepdims=True) * swings.inertia[0] / swings.inertia[0].sum()
    )


def _equilibrium(swings: Swings) -> Floats:
    from scipy.optimize import root

    def residual(angle: Floats) -> Floats:
        # The powers sum to zero, so adding the centre of inertia to each pins it at zero too.
        idle = angle * (swings.inertia[0] == 0)
        return _accelerating_power(swings, angle) + swings.inertia[0] @ angle + idle

    found = root(residual, swings.angle[0])
    return found.x if found.success else swings.angle[0]
