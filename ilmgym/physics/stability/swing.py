"""The swing equations in the centre-of-inertia frame (Wu 2008, 7.1-7.3), a scenario in each lane.

With no damping they are of the form x'' = f(x), for which Nystrom's method is of fourth order with
three evaluations a step. Each rotor's phasor is turned by a polynomial, so no sine is taken.
"""

from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.jit import inner, kernel
from ilmgym.physics.flow.lanes import LANES, as_numbers, as_pairs
from ilmgym.physics.stability.machines import Swings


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


def empty_rotors(swings: Swings) -> Rotors:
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
def load(swings: Swings, rows: Ints, first: int, rotors: Rotors) -> None:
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
def advance(rotors: Rotors, network: int) -> None:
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
def power_into_rotors(rotors: Rotors, network: int, result: Floats) -> None:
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
