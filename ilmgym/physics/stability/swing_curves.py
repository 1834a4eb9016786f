"""One fault followed step by step, with its transient energy function (Wu 2008, 7.4-7.6)."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Complexes, Floats
from ilmgym.physics.stability.machines import CLEARED, FAULTED, Swings
from ilmgym.physics.stability.swing import advance, empty_rotors, load
from ilmgym.physics.stability.swing_trials import OUT_OF_STEP

_STEPS_IN_ONE = 4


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

    rotors = empty_rotors(swings)
    load(swings, np.zeros(1, np.int64), 0, rotors)
    grid_s = np.arange(0, horizon_s, swings.step_s / _STEPS_IN_ONE)
    time_s = np.unique(np.r_[grid_s, min(clearing_s, horizon_s), horizon_s])
    angles, speeds = [rotors.angle[:, 0].copy()], [rotors.speed[:, 0].copy()]
    for start_s, step_s in zip(time_s, np.diff(time_s), strict=False):
        rotors.step_s[:] = step_s
        advance(rotors, FAULTED if start_s < clearing_s else CLEARED)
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
