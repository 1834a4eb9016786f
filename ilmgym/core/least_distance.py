"""The shortest step that meets linear limits, which the shield takes several times a decision.

With a hundred moves it is ten times as quick as SciPy's non-negative least squares, for which
every bound on a move is one more constraint.
"""

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.jit import kernel

_SOFTNESS = 1e-6  # lets conflicting limits give way, so that a step always exists
_TOLERANCE = 1e-7  # of the greatest need
_ROUNDS_A_LIMIT, _LINE_STEPS = 20, 30


def shortest_step(
    slopes: Floats, need: Floats, weights: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The x within its bounds with `slopes @ x >= need` and the least sum of x^2 / weights."""
    unit = np.sqrt(weights)
    rows = slopes * (unit * (upper > lower))
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    movable = lengths > 1e-6 * lengths.max(initial=0)
    rows, need = rows[movable] / lengths[movable, None], need[movable] / lengths[movable]
    if not (scale := need.max(initial=0)) > 0:
        return np.zeros(len(unit))
    unit *= scale
    ends = np.minimum(lower, 0) / unit, np.maximum(upper, 0) / unit
    return np.clip(unit * _nearest(np.ascontiguousarray(rows), need / scale, *ends), lower, upper)


@kernel(fastmath={"reassoc", "contract"})
def _nearest(rows: Floats, need: Floats, lower: Floats, upper: Floats) -> Floats:
    """Newton's method on the limits' prices p >= 0, at which the step is `p @ rows`, clipped.

    Once the limits that have a price are just met, the most broken of the others gets one too.
    """
    count, size = rows.shape
    prices, unmet, active = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    wish, step, turn = np.zeros(size), np.zeros(size), np.zeros(size)
    priced, has_price, free = 0, np.zeros(count, np.bool_), np.zeros(size)
    for _ in range(_ROUNDS_A_LIMIT * (count + 1)):
        error = 0.0
        for k in range(priced):
            unmet[k] = need[active[k]] - _dot(rows[active[k]], step) - _SOFTNESS * prices[k]
            error = max(error, abs(unmet[k]))
        if error < _TOLERANCE:
            worst, most = -1, 2 * _TOLERANCE
            for i in range(count):
                short = need[i] - _dot(rows[i], step)
                if short > most and not has_price[i]:
                    worst, most = i, short
            if worst < 0:
                break
            unmet[:priced] = 0.0
            active[priced], prices[priced], unmet[priced] = worst, 0.0, most
            priced, has_price[worst] = priced + 1, True

        curvature = np.zeros((priced, priced))
        for k in range(priced):
            for j in range(size):
                free[j] = rows[active[k], j] if lower[j] <= wish[j] <= upper[j] else 0.0
            for other in range(k + 1):
                curvature[k, other] = _dot(free, rows[active[other]])
            curvature[k, k] += _SOFTNESS
        change = _solved(curvature, unmet)
        turn[:], longest, leaving = 0.0, np.inf, -1
        for k in range(priced):
            for j in range(size):
                turn[j] += change[k] * rows[active[k], j]
            if change[k] < 0 and -prices[k] / change[k] < longest:
                longest, leaving = -prices[k] / change[k], k
        gain, bend = _dot(change, unmet), _SOFTNESS * _dot(change, change)
        length = _best_length(wish, step, turn, lower, upper, gain, bend, longest)
        for k in range(priced):
            prices[k] += length * change[k]
        for j in range(size):
            wish[j] += length * turn[j]
            step[j] = min(max(wish[j], lower[j]), upper[j])
        if length == longest:
            priced, has_price[active[leaving]] = priced - 1, False
            active[leaving], prices[leaving] = active[priced], prices[priced]
    return step


@kernel(fastmath={"reassoc", "contract"})
def _best_length(
    wish: Floats,
    step: Floats,
    turn: Floats,
    lower: Floats,
    upper: Floats,
    gain: float,
    bend: float,
    longest: float,
) -> float:
    """Where the dual stops rising along `turn`. Its slope, at first `gain`, is piecewise linear."""
    low, high, length = 0.0, np.inf, min(1.0, longest)
    for _ in range(_LINE_STEPS):
        slope, fall = gain - length * bend, bend
        for j in range(len(wish)):
            wished = wish[j] + length * turn[j]
            moved = min(max(wished, lower[j]), upper[j])
            slope -= turn[j] * (moved - step[j])
            fall += turn[j] ** 2 if moved == wished else 0.0
        if abs(slope) <= 1e-3 * gain or (slope > 0 and length == longest):
            break
        low, high = (length, high) if slope > 0 else (low, length)
        length = min(length + slope / fall, longest)
        if not low < length < high:
            length = (low + high) / 2
    return length


@kernel(fastmath={"reassoc", "contract"})
def _dot(these: Floats, those: Floats) -> float:
    total = 0.0
    for j in range(len(these)):
        total += these[j] * those[j]
    return total


@kernel
def _solved(matrix: Floats, right: Floats) -> Floats:
    """By Cholesky's method, in the lower triangle of `matrix`."""
    x = right[: len(matrix)].copy()
    for i in range(len(x)):
        for k in range(i):
            matrix[i, k] = (matrix[i, k] - _dot(matrix[k, :k], matrix[i])) / matrix[k, k]
        matrix[i, i] = np.sqrt(matrix[i, i] - _dot(matrix[i, :i], matrix[i]))
        x[i] = (x[i] - _dot(x[:i], matrix[i])) / matrix[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= matrix[i, i]
        for k in range(i):
            x[k] -= matrix[i, k] * x[i]
    return x
