"""The quadratic programme by an interior-point method (Mehrotra 1992) that knows its structure.

Every limit depends on every move, and the corrections are joined only through the first decision.
So each correction is eliminated with a small dense matrix, and one of moves by moves is left.
A general sparse solver takes dozens of times as long on a hundred corrections.

Each inequality is one of a pair on the same linear function of the plan, and has a slack and a
dual. In a *range* the function lies between two bounds. In a *kink* it is the first slack less the
second, and the two duals have a fixed sum: a generator's move, or a margin that may be fined.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.jit import kernel, lean

_GAP, _ACCEPTABLE_GAP = 1e-10, 1e-8  # as shares of the objective
_RESIDUAL = 1e-8
_MOST_ITERATIONS = 300
_TO_THE_BOUNDARY = 0.995

_summing = kernel(_nrt=False, fastmath={"reassoc", "contract"})
"""For a loop with a sum, which may then take several terms at a time."""


class Programme(NamedTuple):
    """A plan is (decisions, moves). A decision's totals are its moves with those of the first.

    The pairs are in this order: the ranges of the plan, those of the later totals, the kinks of the
    generators' moves, and a kink for each row.
    """

    n_customers: int
    costs: Floats
    """(2, 2, decisions, moves): by a move or by its total, the slope at zero and the curvature."""
    rows: Floats
    """Slopes by the totals. Each decision has its limits, and then its balance."""
    first_row: Ints
    """Of each decision, and then the number of rows."""
    lower: Floats
    """For each pair: the lower bound, or the place of the kink."""
    upper: Floats
    """For each pair: the upper bound, or the sum of the duals."""
    damping: float
    """Added to each move's stiffness. Without it, rounding spoils the last steps."""


class _Work(NamedTuple):
    n_ranges: int
    first_limit: int
    """The pair of the first row."""
    state: Floats
    """(4, pair): the two slacks and their duals."""
    change: Floats
    """The same for Newton's step."""
    aims: Floats
    """(2, pair): what the step should make of each slack times its dual."""
    values: Floats
    """Each pair's function at the plan."""
    moved: Floats
    """The same at the step."""
    springs: Floats
    """By how much a range's dual falls for one more unit of its function. For a kink, 1 / that."""
    pulls: Floats
    """A range's next dual if its function stays. For a kink, the change at which its dual stays."""
    duals: Floats
    dual_step: Floats
    """Both of the rows."""
    step: Floats
    stiffness: Floats
    forces: Floats
    """Both (2, decisions, moves): on each move and on its total."""
    blocks: Floats
    """In each decision's rows: the Cholesky factor of the equations for their duals."""
    coupling: Floats
    """The rows by the first decision's moves, with a Cholesky factor divided out."""
    first: Floats
    """The Cholesky factor of the equations for those moves. With one decision, its diagonal."""
    scratch: Floats
    """(3, moves)"""


@kernel
def solve_programme(problem: Programme, plan: Floats, duals: Floats, scale: float) -> bool:
    """Improve `plan` in place, and fill in the `duals` of the rows. True if that is the optimum.

    `scale` is what each slack times its dual starts at. No array is returned, since numba would
    then turn a Ctrl-C into a SystemError.
    """
    work, later = _new_work(problem, plan), problem.first_row[1]
    _evaluate(problem, plan, work, work.values)
    _start(problem, scale, work)
    state, kinks = work.state, work.n_ranges
    gap = size = 1.0
    left = 1.0  # the share of the first residuals that is still there
    for _ in range(_MOST_ITERATIONS):
        gap = _dot(state[0], state[2]) + _dot(state[1], state[3])
        size = 1 + abs(_cost(problem, plan)) + _dot(state[1, kinks:], problem.upper[kinks:])
        if not gap > _GAP * size:
            break
        _eliminate_corrections(problem, work)
        if len(plan) > 1:
            np.dot(work.coupling[later:].T, work.coupling[later:], work.first)
        _factorise_first(problem, work)
        length = 1.0  # the predictor aims at zero, and the corrector as far as that one came
        for correcting in (0.0, 1.0):
            _aim(problem, (1 - length) ** 3 * gap / work.aims.size, correcting, work)
            _gather_forces(problem, plan, work)
            _find_step(problem, work)
            _evaluate(problem, work.step, work, work.moved)
            length = _complete_step(problem, work)
        if not (length > 1e-9 and np.isfinite(_dot(work.moved, work.moved))):
            break
        length *= _TO_THE_BOUNDARY
        _add(plan.reshape(-1), length, work.step.reshape(-1))
        _add(state.reshape(-1), length, work.change.reshape(-1))
        _add(work.duals, length, work.dual_step)
        _evaluate(problem, plan, work, work.values)
        left *= 1 - length
    _copy(duals, work.duals)
    return gap < _ACCEPTABLE_GAP * size and max(left, _row_residual(problem, work)) < _RESIDUAL


@kernel
def _new_work(problem: Programme, plan: Floats) -> _Work:
    (n_decisions, n_moves), n_pairs, n_rows = plan.shape, len(problem.lower), len(problem.rows)
    widest, height = 0, n_moves if n_decisions > 1 else 1
    for d in range(n_decisions):
        widest = max(widest, problem.first_row[d + 1] - problem.first_row[d])
    pairs, cells = np.zeros((14, n_pairs)), np.zeros((5, n_decisions, n_moves))
    return _Work(
        *((2 * n_decisions - 1) * n_moves, n_pairs - n_rows),
        *(pairs[:4], pairs[4:8], pairs[8:10], pairs[10], pairs[11], pairs[12], pairs[13]),
        *(np.zeros(n_rows), np.zeros(n_rows), cells[0], cells[1:3], cells[3:]),
        *(np.zeros((n_rows, widest)), np.zeros((n_rows, n_moves))),
        *(np.zeros((height, n_moves)), np.zeros((3, n_moves))),
    )


@lean
def _places(problem: Programme, work: _Work, d: int) -> tuple[int, int, int]:
    """Where decision `d` has its first pair of each kind but the rows."""
    n_decisions, n_moves = work.step.shape
    kinks = work.n_ranges + d * (n_moves - problem.n_customers)
    return d * n_moves, (n_decisions + d - 1) * n_moves, kinks


@lean
def _evaluate(problem: Programme, plan: Floats, work: _Work, values: Floats) -> None:
    for d in range(len(plan)):
        own, total, kinks = _places(problem, work, d)
        _copy(values[own:], plan[d])
        _copy(values[kinks:], plan[d, problem.n_customers :])
        if d:
            _copy(values[total:], plan[d])
            _add(values[total:], 1.0, plan[0])
        totals = values[total:] if d else values
        for r in range(problem.first_row[d], problem.first_row[d + 1]):
            values[work.first_limit + r] = _dot(problem.rows[r], totals)


@_summing
def _cost(problem: Programme, plan: Floats) -> float:
    own, total, cost = problem.costs[0], problem.costs[1], 0.0
    for d in range(len(plan)):
        for j in range(problem.n_customers):
            x, with_first = plan[d, j], plan[d, j] + plan[0, j]
            cost += (own[0, d, j] + own[1, d, j] * x / 2) * x
            cost += (total[0, d, j] + total[1, d, j] * with_first / 2) * with_first
    return cost


@lean
def _start(problem: Programme, scale: float, work: _Work) -> None:
    s1, s2, z1, z2 = work.state[0], work.state[1], work.state[2], work.state[3]
    for k in range(len(s1)):
        above, upper = work.values[k] - problem.lower[k], problem.upper[k]
        if k < work.n_ranges:
            least = max(1e-3, (upper - problem.lower[k]) / 2)
            s1[k], s2[k] = max(above, least), max(upper - work.values[k], least)
            z1[k], z2[k] = scale / s1[k], scale / s2[k]
        else:
            is_row = k >= work.first_limit
            z1[k] = min(upper / 2, scale / (abs(above) + 0.1)) if is_row else upper / 2
            z2[k] = upper - z1[k]
            s1[k], s2[k] = scale / z1[k], scale / z2[k]
    _copy(work.duals, z1[work.first_limit :])
    for end in problem.first_row[1:]:
        work.duals[end - 1] = 0.0


@lean
def _eliminate_corrections(problem: Programme, work: _Work) -> None:
    """Fill `springs` and `stiffness`, and the corrections' rows of `blocks` and `coupling`."""
    s1, s2, z1, z2 = work.state[0], work.state[1], work.state[2], work.state[3]
    springs, n, give, share = work.springs, problem.n_customers, work.scratch[0], work.scratch[1]
    for k in range(work.n_ranges):
        springs[k] = z1[k] / s1[k] + z2[k] / s2[k]
    for k in range(np.uint64(work.n_ranges), np.uint64(len(springs))):
        springs[k] = s1[k] / z1[k] + s2[k] / z2[k]
    for d in range(len(work.step)):
        own, total, kinks = _places(problem, work, d)
        by_move, by_total = work.stiffness[0, d], work.stiffness[1, d]
        _copy(by_move, problem.costs[0, 1, d])
        for j in range(len(by_move)):
            by_move[j] += problem.damping
        _add(by_move, 1.0, springs[own : own + len(by_move)])
        for g in range(len(by_move) - n):
            by_move[n + g] += 1 / springs[kinks + g]
        begin, end = problem.first_row[d], problem.first_row[d + 1]
        springs[work.first_limit + end - 1] = 0.0  # a balance is an equation, and its pair idles
        if d:
            _copy(by_total, problem.costs[1, 1, d])
            _add(by_total, 1.0, springs[total : total + len(by_total)])
            for j in range(len(give)):
                give[j] = 1 / (by_move[j] + by_total[j])
                share[j] = by_move[j] * give[j]
            _factorise_block(problem.rows, give, begin, end, work)
            for r in range(begin, end):
                _multiply(work.coupling[r], problem.rows[r], share)
                for c in range(r - begin):
                    _add(work.coupling[r], -work.blocks[r, c], work.coupling[begin + c])
                _scale(work.coupling[r], 1 / work.blocks[r, r - begin])


@lean
def _factorise_first(problem: Programme, work: _Work) -> None:
    """Finish the factors, given the corrections' part of the first decision's equations."""
    diagonal, ones, end = work.scratch[1], work.scratch[0], problem.first_row[1]
    _copy(diagonal, work.stiffness[0, 0])
    for d in range(1, len(work.step)):
        by_move, by_total = work.stiffness[0, d], work.stiffness[1, d]
        for j in range(len(diagonal)):
            diagonal[j] += by_move[j] * by_total[j] / (by_move[j] + by_total[j])
    if len(work.step) > 1:
        for j in range(len(diagonal)):
            work.first[j, j] += diagonal[j]
        _cholesky(work.first)
    else:
        for j in range(len(diagonal)):
            work.first[0, j] = 1 / np.sqrt(diagonal[j])
    for r in range(end):
        _copy(work.coupling[r], problem.rows[r])
        _divide_by_first(work, work.coupling[r], False)
    for j in range(len(ones)):
        ones[j] = 1.0
    _factorise_block(work.coupling, ones, problem.first_row[0], end, work)


@lean
def _factorise_block(rows: Floats, weights: Floats, begin: int, end: int, work: _Work) -> None:
    for r in range(begin, end):
        _multiply(work.scratch[2], rows[r], weights)
        for c in range(r - begin + 1):
            work.blocks[r, c] = _dot(work.scratch[2], rows[begin + c])
        work.blocks[r, r - begin] += work.springs[work.first_limit + r]
    _cholesky(work.blocks[begin:end])


@lean
def _aim(problem: Programme, centre: float, correcting: float, work: _Work) -> None:
    """Fill `aims` and `pulls`. The corrector allows for the product of the predictor's changes."""
    s1, s2, z1, z2 = work.state[0], work.state[1], work.state[2], work.state[3]
    t1, t2, values, pulls = work.aims[0], work.aims[1], work.values, work.pulls
    for side in range(2):
        aims, slack, dual = work.aims[side], work.change[side], work.change[2 + side]
        for k in range(len(aims)):
            aims[k] = centre - correcting * slack[k] * dual[k]
    lower, upper = problem.lower, problem.upper
    for k in range(work.n_ranges):
        up = (t1[k] - z1[k] * (values[k] - lower[k] - s1[k])) / s1[k]
        pulls[k] = up - (t2[k] - z2[k] * (upper[k] - values[k] - s2[k])) / s2[k]
    for k in range(np.uint64(work.n_ranges), np.uint64(len(pulls))):
        pulls[k] = t1[k] / z1[k] - t2[k] / z2[k] - (values[k] - lower[k])
    for end in problem.first_row[1:]:
        pulls[work.first_limit + end - 1] = -values[work.first_limit + end - 1]


@lean
def _gather_forces(problem: Programme, plan: Floats, work: _Work) -> None:
    """The duals less the marginal costs."""
    n, costs = problem.n_customers, problem.costs
    for d in range(len(plan)):
        own, total, kinks = _places(problem, work, d)
        on_move, on_total, pulls = work.forces[0, d], work.forces[1, d], work.pulls[own:]
        for j in range(len(on_move)):
            on_move[j] = pulls[j] - costs[0, 0, d, j] - costs[0, 1, d, j] * plan[d, j]
            on_total[j] = -costs[1, 0, d, j] - costs[1, 1, d, j] * (plan[d, j] + plan[0, j])
        z1, z2, on_gens = work.state[2, kinks:], work.state[3, kinks:], on_move[n:]
        pulls, springs = work.pulls[kinks:], work.springs[kinks:]
        for g in range(len(on_gens)):
            on_gens[g] += (z1[g] - z2[g]) / 2 + pulls[g] / springs[g]
        if d:
            _add(on_total, 1.0, work.pulls[total : total + len(on_total)])
        for r in range(problem.first_row[d], problem.first_row[d + 1]):
            _add(on_total, work.duals[r], problem.rows[r])


@lean
def _find_step(problem: Programme, work: _Work) -> None:
    """Fill `step` and `dual_step`: through the corrections to the first decision, and back."""
    first, free, dual_step = work.step[0], work.scratch[0], work.dual_step
    _copy(dual_step, work.pulls[work.first_limit :])
    _copy(first, work.forces[0, 0])
    _add(first, 1.0, work.forces[1, 0])
    for d in range(1, len(work.step)):
        begin, end = problem.first_row[d], problem.first_row[d + 1]
        on_move, on_total = work.forces[0, d], work.forces[1, d]
        by_move, by_total = work.stiffness[0, d], work.stiffness[1, d]
        for j in range(len(first)):
            give = 1 / (by_move[j] + by_total[j])
            free[j] = (on_move[j] + on_total[j]) * give
            first[j] += (by_move[j] * on_total[j] - by_total[j] * on_move[j]) * give
        for r in range(begin, end):
            dual_step[r] -= _dot(problem.rows[r], free)
        _forwards(work.blocks[begin:end], dual_step[begin:end])
        for r in range(begin, end):
            _add(first, dual_step[r], work.coupling[r])

    end = problem.first_row[1]
    _divide_by_first(work, first, False)
    for r in range(end):
        dual_step[r] -= _dot(work.coupling[r], first)
    _forwards(work.blocks[:end], dual_step[:end])
    _backwards(work.blocks[:end], dual_step[:end])
    for r in range(end):
        _add(first, dual_step[r], work.coupling[r])
    _divide_by_first(work, first, True)

    for d in range(1, len(work.step)):
        begin, end, step = problem.first_row[d], problem.first_row[d + 1], work.step[d]
        for r in range(begin, end):
            dual_step[r] -= _dot(work.coupling[r], first)
        _backwards(work.blocks[begin:end], dual_step[begin:end])
        _copy(step, work.forces[0, d])
        for r in range(begin, end):
            _add(step, dual_step[r], problem.rows[r])
        on_total, by_move, by_total = work.forces[1, d], work.stiffness[0, d], work.stiffness[1, d]
        for j in range(len(step)):
            step[j] = (step[j] + on_total[j] - by_total[j] * first[j]) / (by_move[j] + by_total[j])


@lean
def _complete_step(problem: Programme, work: _Work) -> float:
    """Fill `change`. Returns the share of it, at most 1, that leaves nothing negative."""
    s1, s2, z1, z2 = work.state[0], work.state[1], work.state[2], work.state[3]
    ds1, ds2, dz1, dz2 = work.change[0], work.change[1], work.change[2], work.change[3]
    t1, t2, values, moved = work.aims[0], work.aims[1], work.values, work.moved
    lower, upper, kinks = problem.lower, problem.upper, np.uint64(work.n_ranges)
    for k in range(kinks):
        ds1[k] = values[k] - lower[k] - s1[k] + moved[k]
        ds2[k] = upper[k] - values[k] - s2[k] - moved[k]
    _other_change(t1[:kinks], s1, z1, ds1, dz1)
    _other_change(t2[:kinks], s2, z2, ds2, dz2)
    for k in range(kinks, np.uint64(work.first_limit)):
        dz1[k] = (work.pulls[k] - moved[k]) / work.springs[k]
    _copy(dz1[work.first_limit :], work.dual_step)
    for end in problem.first_row[1:]:
        dz1[work.first_limit + end - 1] = 0.0
    for k in range(kinks, np.uint64(len(dz1))):
        dz2[k] = -dz1[k]
    _other_change(t1[kinks:], z1[kinks:], s1[kinks:], dz1[kinks:], ds1[kinks:])
    _other_change(t2[kinks:], z2[kinks:], s2[kinks:], dz2[kinks:], ds2[kinks:])
    length = 1.0
    for part in range(4):
        now, change = work.state[part], work.change[part]
        for k in range(len(now)):
            if now[k] + length * change[k] < 0:
                length = -now[k] / change[k]
    return length


@lean
def _other_change(aims: Floats, a: Floats, b: Floats, a_change: Floats, b_change: Floats) -> None:
    """Fill `b_change` so that, to first order, a times b becomes `aims`."""
    for k in range(len(aims)):
        b_change[k] = (aims[k] - b[k] * a_change[k]) / a[k] - b[k]


@lean
def _row_residual(problem: Programme, work: _Work) -> float:
    worst = 0.0
    for d in range(len(work.step)):
        balance = work.first_limit + problem.first_row[d + 1] - 1
        worst = max(worst, 1e-3 * abs(work.values[balance]))  # in MW, which count for less
        for k in range(work.first_limit + problem.first_row[d], balance):
            slack = work.state[0, k] - work.state[1, k]
            worst = max(worst, abs(work.values[k] - problem.lower[k] - slack))
    return worst


@lean
def _divide_by_first(work: _Work, vector: Floats, transposed: bool) -> None:
    if len(work.step) == 1:
        _multiply(vector, vector, work.first[0])
    elif transposed:
        _backwards(work.first, vector)
    else:
        _forwards(work.first, vector)


@lean
def _cholesky(matrix: Floats) -> None:
    """In place, of the lower triangle. A row that rounding makes dependent is left out."""
    for r in range(len(matrix)):
        _forwards(matrix[:r], matrix[r])
        pivot = matrix[r, r] - _dot(matrix[r, :r], matrix[r])
        matrix[r, r] = np.sqrt(pivot) if pivot > 1e-15 * matrix[r, r] else 1e50


@lean
def _forwards(factor: Floats, vector: Floats) -> None:
    for r in range(len(factor)):
        vector[r] = (vector[r] - _dot(factor[r, :r], vector)) / factor[r, r]


@lean
def _backwards(factor: Floats, vector: Floats) -> None:
    for r in range(len(factor) - 1, -1, -1):
        vector[r] /= factor[r, r]
        _add(vector, -vector[r], factor[r, :r])


@_summing
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@_summing
def _add(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]


@lean
def _copy(target: Floats, source: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@lean
def _multiply(target: Floats, a: Floats, b: Floats) -> None:
    for k in range(len(a)):
        target[k] = a[k] * b[k]


@lean
def _scale(target: Floats, factor: float) -> None:
    for k in range(len(target)):
        target[k] *= factor
