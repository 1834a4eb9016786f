"""The critical clearing time: by simulation alone, or by the hybrid method (Wu 2008, 7.2.2)."""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.physics.stability.machines import Swings
from ilmgym.physics.stability.swing import (
    BOUNDARY,
    FIRST_SWING,
    OUT_OF_STEP,
    boundary_crossing_s,
    simulate,
)

LONGEST_CLEARING_S = 1.0
"""A fault that may last this long is given this critical clearing time."""
LONGEST_SWING_S = 10.0

_TOLERANCE_S = 1e-7
_FIRST_SWING_TOLERANCE_S = 5e-5
_HYBRID_BRACKET_S = 0.01
_HYBRID_STRIDE = 1.5  # an estimate to a few ms can take longer steps than the ground truth


def bisected_s(swings: Swings, horizon_s: float, enough_s: float = np.inf) -> Floats:
    """The longest fault after which the rotors stay in step until `horizon_s` from its start.

    Bisection, which turns to interpolation where the rotors' greatest spread is smooth in the
    clearing time (Chandrupatla 1997). So the result is smooth in the scenario too. The search
    stops early, with a time of `enough_s` or more, once all that is left to search is above that.
    """
    longest_s, rows = min(LONGEST_CLEARING_S, horizon_s), _connected(swings)
    result = np.full(len(swings.angle), np.nan)
    # A point is a time and the spread beyond OUT_OF_STEP. The two ends are assumed, not tried.
    newest = np.tile([[0.0], [-OUT_OF_STEP]], len(rows))
    opposite = np.tile([[longest_s], [OUT_OF_STEP]], len(rows))
    time_s = np.full(len(rows), longest_s / 2)
    while len(rows):
        tried = np.array([time_s, simulate(swings, rows, time_s, horizon_s).spread - OUT_OF_STEP])
        same_side = (tried[1] > 0) == (newest[1] > 0)
        dropped = np.where(same_side, newest, opposite)
        newest, opposite = tried, np.where(same_side, opposite, newest)
        result[rows] = time_s = _next_time_s(newest, opposite, dropped)
        going = abs(time_s - newest[0]) > _TOLERANCE_S
        going &= np.minimum(newest[0], opposite[0]) < enough_s
        rows, time_s = rows[going], time_s[going]
        newest, opposite = newest[:, going], opposite[:, going]
    return _snapped(result, longest_s, 2 * _TOLERANCE_S)


def first_swing_s(swings: Swings) -> Floats:
    """The longest fault after which the rotors swing back once, by plain bisection."""
    rows, result = _connected(swings), np.full(len(swings.angle), np.nan)
    stable_s, width_s = np.zeros(len(rows)), LONGEST_CLEARING_S
    while width_s > 2 * _FIRST_SWING_TOLERANCE_S:
        width_s /= 2
        trials = simulate(swings, rows, stable_s + width_s, LONGEST_SWING_S, FIRST_SWING)
        stable_s += width_s * (trials.spread <= OUT_OF_STEP)
    result[rows] = stable_s + width_s / 2
    return _snapped(result, LONGEST_CLEARING_S, width_s)


def hybrid_s(swings: Swings) -> Floats:
    """An estimate of `first_swing_s` from the least kinetic energy of a few trials.

    The first is cleared where the fault crosses the potential energy boundary. An unstable trial
    gives the next time by 7.7, and a stable one corrects it by 7.8. Wu stops there, which can be
    80 ms short. So 7.8 is repeated until a stable and an unstable trial are close.
    """
    swings = swings._replace(step_s=_HYBRID_STRIDE * swings.step_s)
    rows, n = _connected(swings), len(swings.angle)
    result, time_s = np.full(n, np.nan), boundary_crossing_s(swings, LONGEST_CLEARING_S)[rows]
    stable_s, stable_energy, unstable_energy = np.zeros((3, n))
    unstable_s, slope = np.full(n, LONGEST_CLEARING_S), np.ones(n)
    while len(rows):
        trials = simulate(swings, rows, time_s, LONGEST_SWING_S, BOUNDARY)
        held = trials.spread <= OUT_OF_STEP
        kept, lost = rows[held], rows[~held]
        stable_s[kept], stable_energy[kept] = time_s[held], trials.least_kinetic[held]
        unstable_s[lost], unstable_energy[lost] = time_s[~held], trials.least_kinetic[~held]
        slope[lost] = np.maximum(trials.energy_slope[~held], 1e-12)

        low_s, high_s = stable_s[rows], unstable_s[rows]
        estimate_s = high_s - (unstable_energy[rows] - stable_energy[rows]) / slope[rows]
        result[rows] = np.clip(estimate_s, low_s, high_s)
        # Each trial must narrow the bracket, wherever the estimate falls.
        inset_s = np.where(low_s > 0, 0.3 * (high_s - low_s), _HYBRID_BRACKET_S / 2)
        going = high_s - low_s > _HYBRID_BRACKET_S
        rows, time_s = rows[going], np.clip(estimate_s, low_s + inset_s, high_s - inset_s)[going]
    return result


def _connected(swings: Swings) -> Ints:
    finite: Bools = np.isfinite(swings.coupling.sum(axis=(1, 2, 3)))
    return np.flatnonzero(finite)


def _next_time_s(newest: Floats, opposite: Floats, dropped: Floats) -> Floats:
    """The root of the inverse parabola through three points if it is monotone, else the middle."""
    (a, fa), (b, fb), (c, fc) = newest, opposite, dropped
    with np.errstate(all="ignore"):
        along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
        smooth = (up * up < along) & ((1 - up) ** 2 < 1 - along)
        smooth &= np.maximum(abs(fb), np.maximum(abs(fa), abs(fc))) < OUT_OF_STEP
        part = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return a + np.where(smooth, part, 0.5) * (b - a)


def _snapped(time_s: Floats, longest_s: float, within_s: float) -> Floats:
    return np.where(
        time_s < within_s, 0, np.where(time_s > longest_s - within_s, longest_s, time_s)
    )
