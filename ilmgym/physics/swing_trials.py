"""Simulations of a fault, each reduced to the few numbers that judge it."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.jit import inner_kernel, kernel
from ilmgym.physics.lanes import LANES, as_numbers
from ilmgym.physics.machines import CLEARED, FAULTED, Swings
from ilmgym.physics.swing import Rotors, advance, empty_rotors, load, power_into_rotors

OUT_OF_STEP = 2 * np.pi
"""Synchronism is lost when two rotors are further apart than this."""

_SPREAD, _KINETIC, _OUTWARD = range(3)


class Trials(NamedTuple):
    """What happened after each fault was cleared."""

    spread: Floats
    """The most that two rotors were apart, up to twice OUT_OF_STEP."""
    least_kinetic: Floats
    """The minimum of 7.5."""
    energy_slope: Floats
    """How fast the fault was raising the transient energy (7.4) when it was cleared."""


def simulate(
    swings: Swings, rows: Ints, clearing_s: Floats, horizon_s: float, first_swing: bool = False
) -> Trials:
    """Clear the fault of each scenario in `rows` at its time, and go on until `horizon_s`.

    With `first_swing`, a trial also ends as soon as the rotors swing back or are out of step.
    """
    trials = Trials(*np.empty((3, len(rows))))
    _simulate(swings, rows, clearing_s, float(horizon_s), first_swing, empty_rotors(swings), trials)
    return trials


def boundary_crossing_s(swings: Swings, longest_s: float) -> Floats:
    """When each uncleared fault takes the potential energy (7.6) over its peak."""
    times = np.full(len(swings.angle), float(longest_s))
    _find_crossings(swings, np.arange(len(times)), empty_rotors(swings), times)
    return times


@kernel
def _simulate(
    swings: Swings,
    rows: Ints,
    clearing_s: Floats,
    horizon_s: float,
    first_swing: bool,
    rotors: Rotors,
    trials: Trials,
) -> None:
    left_s, seen, rest = np.empty(LANES), np.empty((3, LANES)), np.empty(rotors.angle.shape)
    faulted, cleared = np.empty((1, LANES)), np.empty((1, LANES))
    widest = OUT_OF_STEP * (1.001 if first_swing else 2)
    spread, least_kinetic, step_s = trials.spread, trials.least_kinetic, rotors.step_s
    for first in range(0, len(rows), LANES):
        used = min(LANES, len(rows) - first)
        load(swings, rows, first, rotors)
        for i in range(len(rest)):
            as_numbers(rest)[i] = as_numbers(rotors.angle)[i]
        for lane in range(LANES):
            left_s[lane] = clearing_s[first + lane] if lane < used else 0.0
        for lane in range(used):
            spread[first + lane], least_kinetic[first + lane] = 0.0, np.inf
        while _next_step(left_s, swings.step_s, step_s):
            advance(rotors, FAULTED)
            _observe(rotors.angle, rotors.speed, rotors.inertia, rest, seen)
            for lane in range(used):
                if not seen[_SPREAD, lane] < widest:
                    left_s[lane] = 0.0
        power_into_rotors(rotors, FAULTED, faulted)
        power_into_rotors(rotors, CLEARED, cleared)
        for lane in range(used):
            trials.energy_slope[first + lane] = faulted[0, lane] - cleared[0, lane]
            left_s[lane] = horizon_s - clearing_s[first + lane]
        while True:
            _observe(rotors.angle, rotors.speed, rotors.inertia, rest, seen)
            for lane in range(used):
                k, now = first + lane, seen[_SPREAD, lane]
                spread[k] = max(spread[k], now) if now < widest else widest
                least_kinetic[k] = min(least_kinetic[k], seen[_KINETIC, lane])
                if spread[k] == widest or (first_swing and seen[_OUTWARD, lane] < 0):
                    left_s[lane] = 0.0
            if not _next_step(left_s, swings.step_s, step_s):
                break
            advance(rotors, CLEARED)


@kernel
def _find_crossings(swings: Swings, rows: Ints, rotors: Rotors, times: Floats) -> None:
    left_s, climbed, power = np.empty(LANES), np.empty(LANES, np.bool_), np.empty((1, LANES))
    for first in range(0, len(rows), LANES):
        used, now_s = min(LANES, len(rows) - first), 0.0
        load(swings, rows, first, rotors)
        for lane in range(LANES):
            left_s[lane], climbed[lane] = times[first + lane] if lane < used else 0.0, False
        while _next_step(left_s, swings.step_s, rotors.step_s):
            advance(rotors, FAULTED)
            power_into_rotors(rotors, CLEARED, power)
            now_s += swings.step_s
            for lane in range(used):
                if power[0, lane] < 0:
                    climbed[lane] = True
                elif climbed[lane] and left_s[lane] > 0:
                    times[first + lane], left_s[lane] = now_s, 0.0


@inner_kernel
def _next_step(left_s: Floats, longest_s: float, step_s: Floats) -> bool:
    """Take each lane's step from its time left. Returns whether any lane moves."""
    moving = False
    for lane in range(LANES):
        step_s[0, lane] = max(0.0, min(left_s[lane], longest_s))
        left_s[lane] -= step_s[0, lane]
        moving |= step_s[0, lane] > 0
    return moving


@inner_kernel
def _observe(angle: Floats, speed: Floats, inertia: Floats, rest: Floats, seen: Floats) -> None:
    """The spread of the angles, the kinetic energy, and the momentum away from `rest`."""
    angles, speeds, inertias = as_numbers(angle), as_numbers(speed), as_numbers(inertia)
    ahead = behind = kinetic = outward = 0.0
    for i in range(len(angles)):
        ahead, behind = max(ahead, angles[i]), max(behind, -angles[i])
        kinetic += 0.5 * inertias[i] * speeds[i] * speeds[i]
        outward += inertias[i] * speeds[i] * (angles[i] - as_numbers(rest)[i])
    result = as_numbers(seen)
    result[_SPREAD], result[_KINETIC], result[_OUTWARD] = ahead + behind, kinetic, outward
