"""Simulations of a fault, each reduced to the few numbers that judge it."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.jit import inner, kernel
from ilmgym.physics.flow.lanes import LANES, as_numbers
from ilmgym.physics.stability.machines import CLEARED, FAULTED, Swings
from ilmgym.physics.stability.swing import Rotors, advance, empty_rotors, load, power_into_rotors

OUT_OF_STEP = 2 * np.pi
"""Synchronism is lost when two rotors are further apart than this."""

HORIZON, FIRST_SWING, BOUNDARY = range(3)
"""How soon a trial may end. FIRST_SWING: once the rotors swing back. BOUNDARY: also once they are
over the potential energy boundary and more than half out of step, which then counts as lost."""

_SPREAD, _KINETIC, _OUTWARD, _PUSH = range(4)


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
    _simulate(swings, rows, clearing_s, float(horizon_s), until, empty_rotors(swings), trials)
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
        load(swings, rows, first, rotors)
        for i in range(len(rest)):
            as_numbers(rest)[i] = as_numbers(rotors.angle)[i]
        for lane in range(LANES):
            left_s[lane] = clearing_s[first + lane] if lane < used else 0.0
        for lane in range(used):
            spread[first + lane], least_kinetic[first + lane] = 0.0, np.inf
        while _next_step(left_s, swings.step_s, step_s):
            advance(rotors, FAULTED)
            _observe(rotors, rest, seen)
            for lane in range(used):
                if not seen[_SPREAD, lane] < widest:
                    left_s[lane] = 0.0
        power_into_rotors(rotors, FAULTED, faulted)
        power_into_rotors(rotors, CLEARED, cleared)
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
