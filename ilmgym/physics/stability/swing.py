"""The swing equations in the centre-of-inertia frame (Wu 2008, 7.1-7.3), a scenario in each lane.

With no damping they are of the form x'' = f(x), for which Nystrom's method is of fourth order with
three evaluations a step. Each rotor's phasor is turned by a polynomial, so no sine is taken.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Complexes, Floats, Ints
from ilmgym.jit import inner, kernel
from ilmgym.physics.flow.lanes import LANES, as_numbers, as_pairs
from ilmgym.physics.stability.machines import CLEARED, FAULTED, Swings

OUT_OF_STEP = 2 * np.pi
"""Synchronism is lost when two rotors are further apart than this."""

HORIZON, FIRST_SWING, BOUNDARY = range(3)
"""How soon a trial may end. FIRST_SWING: once the rotors swing back. BOUNDARY: also once they are
over the potential energy boundary and more than half out of step, which then counts as lost."""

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


@inner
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

    _accelerate(coupling, mechanical, inertia, lightness, phasor, start)
    for i in range(len(angle)):
        turned[i] = _turn(phasor[i], 0.5 * h * (speed[i] + 0.25 * h * start[i]))
    _accelerate(coupling, mechanical, inertia, lightness, turned, middle)
    for i in range(len(angle)):
        turned[i] = _turn(phasor[i], h * (speed[i] + 0.5 * h * middle[i]))
    _accelerate(coupling, mechanical, inertia, lightness, turned, end)
    for i in range(len(angle)):
        move = h * (speed[i] + h * (1 / 6) * (start[i] + 2.0 * middle[i]))
        angle[i] += move
        phasor[i] = _turn(phasor[i], move)
        speed[i] += h * (1 / 6) * (start[i] + 4.0 * middle[i] + end[i])


@inner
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


@inner
def _turn(phasor: Any, angle: Any) -> Any:
    """Taylor's series, good to 3e-7 for a turn of one radian and 1e-12 for a usual one."""
    s = angle * angle
    cosine = 1.0 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320))))
    sine = angle * (1.0 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    return phasor[0] * cosine - phasor[1] * sine, phasor[0] * sine + phasor[1] * cosine


# Simulations of a fault, each reduced to the few numbers that judge it.


class Trials(NamedTuple):
    """What happened after each fault was cleared."""

    spread: Floats
    """The most that two rotors were apart, up to twice OUT_OF_STEP."""
    least_kinetic: Floats
    """The minimum of 7.5."""
    energy_slope: Floats
    """How fast the fault was raising the transient energy (7.4) when it was cleared."""


def simulate(
    swings: Swings, rows: Ints, clearing_s: Floats, horizon_s: float, until: int = HORIZON
) -> Trials:
    """Clear the fault of each scenario in `rows` at its time, and go on to `horizon_s` at most."""
    trials = Trials(*np.empty((3, len(rows))))
    _simulate(swings, rows, clearing_s, float(horizon_s), until, _empty_rotors(swings), trials)
    return trials


def boundary_crossing_s(swings: Swings, longest_s: float) -> Floats:
    """When each uncleared fault takes the potential energy (7.6) over its peak."""
    times = np.full(len(swings.angle), float(longest_s))
    _find_crossings(swings, np.arange(len(times)), _empty_rotors(swings), times)
    return times


@kernel
def _simulate(
    swings: Swings,
    rows: Ints,
    clearing_s: Floats,
    horizon_s: float,
    until: int,
    rotors: Rotors,
    trials: Trials,
) -> None:
    left_s, seen, rest = np.empty(LANES), np.empty((4, LANES)), np.empty(rotors.angle.shape)
    faulted, cleared = np.empty((1, LANES)), np.empty((1, LANES))
    ended = np.empty(LANES, np.bool_)
    widest = OUT_OF_STEP * (2 if until == HORIZON else 1.001)
    spread, least_kinetic, step_s = trials.spread, trials.least_kinetic, rotors.step_s
    for first in range(0, len(rows), LANES):
        used = min(LANES, len(rows) - first)
        _load(swings, rows, first, rotors)
        for i in range(len(rest)):
            as_numbers(rest)[i] = as_numbers(rotors.angle)[i]
        for lane in range(LANES):
            left_s[lane] = clearing_s[first + lane] if lane < used else 0.0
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
        while True:
            _observe(rotors, rest, seen)
            for lane in range(used):
                if ended[lane]:
                    continue
                k, now = first + lane, seen[_SPREAD, lane]
                escaped = until == BOUNDARY and now > OUT_OF_STEP / 2 and seen[_PUSH, lane] > 0
                spread[k] = max(spread[k], now) if now < widest and not escaped else widest
                least_kinetic[k] = min(least_kinetic[k], seen[_KINETIC, lane])
                if spread[k] == widest or (until != HORIZON and seen[_OUTWARD, lane] < 0):
                    left_s[lane] = 0.0
                ended[lane] = left_s[lane] <= 0
            if not _next_step(left_s, swings.step_s, step_s):
                break
            _advance(rotors, CLEARED)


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


@inner
def _next_step(left_s: Floats, longest_s: float, step_s: Floats) -> bool:
    """Take each lane's step from its time left. Returns whether any lane moves."""
    moving = False
    for lane in range(LANES):
        step_s[0, lane] = max(0.0, min(left_s[lane], longest_s))
        left_s[lane] -= step_s[0, lane]
        moving |= step_s[0, lane] > 0
    return moving


@inner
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
