"""The critical clearing time: by simulation alone, or by the hybrid method (Wu 2008, 7.2.2)."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.jit import lean
from ilmgym.physics.stability.machines import Swings
from ilmgym.physics.stability.swing import (
    BOUNDARY,
    FIRST_SWING,
    OUT_OF_STEP,
    boundary_crossing_s,
    find_wells,
    simulate,
)

LONGEST_CLEARING_S = 1.0
"""A fault that may last this long is given this critical clearing time."""
LONGEST_SWING_S = 10.0
ALLOWANCE_S = 1e-4
"""A damped critical time is stated this much short, so that no error of integration decides it."""

_SHARE_OF_MARGIN, _FINEST_S = 3e-3, 2e-9  # the width of the last bracket
_FIRST_RISE = 0.05  # of the required time, in the search for a fault that is too long
_SHORT_OF_ESTIMATE = 0.15  # of the way to it, so that the next trial is likely to slip too
_MOST_GUIDED_TRIALS = 24  # after which the search is plain bisection
_NUDGE_S = 1e-6
_SHARES_OF_DISTANCE = (1.0, 0.01)
_JUST_LATE_S = (ALLOWANCE_S + 2e-5, ALLOWANCE_S + 2e-4)
_TOLERANCE_S = 1e-7
_FIRST_SWING_TOLERANCE_S = 5e-5
_HYBRID_BRACKET_S = 0.01
_HYBRID_STRIDE = 1.5  # an estimate to a few ms can take longer steps than the ground truth


def critical_s(
    swings: Swings,
    horizon_s: float,
    required_s: float,
    enough_s: float = np.inf,
    within_s: float = ALLOWANCE_S,
) -> Floats:
    """The longest fault after which the rotors stay in step. NaN where the machines are parted.

    With damping, it is `required_s` or more only if a trial at that time stays in step. It is found
    to `within_s`, and the more finely the nearer it is to `required_s`. A result of `enough_s` or
    more may be short of the critical time.
    """
    if not swings.damping_per_s:
        return _bisected_s(swings, horizon_s, enough_s)
    rows, n, wells = _connected(swings), len(swings.angle), find_wells(swings)
    longest_s, goal_s = min(LONGEST_CLEARING_S, horizon_s), required_s + ALLOWANCE_S
    search = _Search(np.zeros(n), np.full((n, 3), np.inf), np.zeros((n, 3)), np.full(n, np.nan))
    time_s, count = np.full(len(rows), goal_s), 0
    limits = goal_s, enough_s + ALLOWANCE_S, longest_s + ALLOWANCE_S, within_s
    while len(rows):
        trials, count = simulate(swings, rows, time_s, horizon_s, wells=wells), count + 1
        _choose_trials(search, rows, time_s, trials.spread, trials.ended_s, count, *limits)
        going = ~np.isnan(time_s)
        rows, time_s = rows[going], time_s[going]
    # Through the margin, so that rounding cannot change which side of `required_s` it is on.
    result_s = np.clip(required_s + (search.result_s - goal_s), 0, longest_s)
    return np.where(search.result_s >= longest_s + ALLOWANCE_S, longest_s, result_s)


class _Search(NamedTuple):
    """What the trials of each scenario have shown."""

    held_s: Floats
    """The longest fault that was survived."""
    lost_s: Floats
    """(scenario, 3): the shortest faults that were not, in order. Infinite until found."""
    slip_s: Floats
    """(scenario, 3): when the rotors slipped after each of those."""
    result_s: Floats


@lean
def _choose_trials(
    search: _Search,
    rows: Ints,
    time_s: Floats,
    spread: Floats,
    ended_s: Floats,
    count: int,
    goal_s: float,
    enough_s: float,
    longest_s: float,
    within_s: float,
) -> None:
    """Note each trial, and replace its `time_s` by the next to try, or by NaN at the end.

    A slip is quicker to simulate than a survival and tells more, so the search closes in from
    above.
    """
    for k, row in enumerate(rows):
        tried_s, lost_s, slip_s = time_s[k], search.lost_s[row], search.slip_s[row]
        held = spread[k] <= OUT_OF_STEP
        if held and count == 1:
            time_s[k] = goal_s - ALLOWANCE_S  # a shorter fault is not always a safer one
            continue
        if held and count == 2 and tried_s < goal_s:
            tried_s = goal_s
        if held and tried_s < lost_s[0]:
            search.held_s[row] = tried_s
        for place in range(2, -1, -1):
            if not held and tried_s < lost_s[place]:
                if place < 2:
                    lost_s[place + 1], slip_s[place + 1] = lost_s[place], slip_s[place]
                lost_s[place], slip_s[place] = tried_s, ended_s[k]

        low_s, high_s = search.held_s[row], lost_s[0]
        if low_s >= min(enough_s, longest_s):
            search.result_s[row], time_s[k] = low_s, np.nan
            continue
        rising = tried_s >= goal_s and (high_s == np.inf or (not held and tried_s >= high_s))
        if rising and lost_s[2] == np.inf and tried_s < longest_s and count < _MOST_GUIDED_TRIALS:
            time_s[k] = min(tried_s + max(_FIRST_RISE * goal_s, tried_s - goal_s), longest_s)
            continue
        high_s = min(high_s, longest_s)
        estimate_s = _extrapolated_s(lost_s, slip_s)
        guided = low_s < estimate_s < high_s and count < _MOST_GUIDED_TRIALS
        margin_s = max(low_s - goal_s, goal_s - high_s)
        width_s = max(_FINEST_S, min(within_s, _SHARE_OF_MARGIN * margin_s))
        if high_s - low_s <= width_s:
            search.result_s[row] = estimate_s if guided else 0.5 * (low_s + high_s)
            time_s[k] = np.nan
        elif not guided:
            # An estimate that has just overshot is still near the mark.
            near = count < _MOST_GUIDED_TRIALS and 2 * low_s - high_s < estimate_s <= low_s
            time_s[k] = low_s + (0.25 if near else 0.5) * (high_s - low_s)
        elif high_s - estimate_s < 0.8 * width_s:
            time_s[k] = high_s - 0.99 * width_s
        else:
            time_s[k] = estimate_s + _SHORT_OF_ESTIMATE * (high_s - estimate_s)


@lean
def _extrapolated_s(lost_s: Floats, slip_s: Floats) -> float:
    """The critical time from three slips, or NaN.

    Rotors linger on the rim of the well for longer, the nearer the fault is to critical: the
    excess of the clearing time is close to A exp(-rate * the time of the slip).
    """
    near_s, far_s = slip_s[0] - slip_s[1], slip_s[0] - slip_s[2]
    ratio = (lost_s[2] - lost_s[0]) / (lost_s[1] - lost_s[0])
    if not (0 < near_s < far_s < ratio * near_s < np.inf):
        return np.nan
    slow, fast = 0.0, 40.0 / far_s
    for _ in range(24):
        rate = 0.5 * (slow + fast)
        if np.expm1(rate * far_s) < ratio * np.expm1(rate * near_s):
            slow = rate
        else:
            fast = rate
    return lost_s[0] - (lost_s[1] - lost_s[0]) / np.expm1(fast * near_s)


def nearby_s(one: Swings, near: Swings, horizon_s: float, required_s: float) -> Floats:
    """The critical times, up to a constant, of scenarios that are very `near` to `one`.

    Take a fault that just loses step, and the moment at which it does. The rotors' spread at that
    moment is smooth in the scenario, so one simulation shows how far the critical time has moved.
    """
    base_s = np.nan_to_num(critical_s(one, horizon_s, required_s, within_s=_NUDGE_S))[0]
    linear_radians = 0.5 if one.damping_per_s else 0.02

    def excess(swings: Swings, clearing_s: float, until_s: float) -> Floats:
        rows = np.arange(len(swings.angle))
        return simulate(swings, rows, np.full(len(rows), clearing_s), until_s).spread - OUT_OF_STEP

    # The later the clearing, the more linear the spread, but the less like the critical fault.
    # Where the spread is too sensitive for that, the scenarios are drawn nearer to `one`.
    for share, late_s in product(_SHARES_OF_DISTANCE, _JUST_LATE_S if one.damping_per_s else (0,)):
        clearing_s, slip_s = base_s + late_s, horizon_s
        if late_s:
            trial = simulate(one, np.zeros(1, np.int64), np.full(1, clearing_s), horizon_s)
            slip_s = trial.ended_s[0]
        early, late = (excess(one, clearing_s + way * _NUDGE_S, slip_s)[0] for way in (-1, 1))
        if -linear_radians < early < late < linear_radians:
            beyond = excess(_between(one, near, share), clearing_s, slip_s)
            if abs(beyond).max() < linear_radians:
                return clearing_s - beyond * (2 * _NUDGE_S) / (late - early) / share
    return critical_s(near, horizon_s, required_s, within_s=_FINEST_S)


def _between(one: Swings, others: Swings, share: float) -> Swings:
    """The scenarios that lie this share of the way from `one` to each of the `others`."""
    if share == 1:
        return others
    names = ("coupling", "mechanical", "angle")
    ends = {name: (getattr(one, name), getattr(others, name)) for name in names}
    return others._replace(**{name: a + share * (b - a) for name, (a, b) in ends.items()})


def _bisected_s(swings: Swings, horizon_s: float, enough_s: float) -> Floats:
    """The longest fault after which undamped rotors stay in step until `horizon_s` from its start.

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
    if not swings.damping_per_s:  # damped steps are long already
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


def confirmed_s(swings: Swings, times_s: Floats, horizon_s: float, required_s: float) -> Floats:
    """The estimates `times_s`, corrected where they pass damped rotors that fail `required_s`."""
    if not swings.damping_per_s:
        return times_s
    rows = np.flatnonzero(times_s >= required_s)
    exact_s = critical_s(swings.only(rows), horizon_s, required_s, enough_s=required_s)
    result_s = times_s.copy()
    result_s[rows] = np.where(exact_s < required_s, exact_s, times_s[rows])
    return result_s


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
