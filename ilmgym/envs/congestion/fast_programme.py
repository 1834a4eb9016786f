"""The same quadratic programme, handed straight to Clarabel: no time goes on modelling."""

from functools import cache
from typing import Any

import clarabel
import numpy as np
from scipy.sparse import csc_array

from ilmgym.arrays import Floats
from ilmgym.envs.congestion.programme import PRECISION, Limits, Step, Terms, solve_statement

# The matrices are built dense, which only pays while they are small.
_MOST_UNKNOWNS = 600


def solve_quickly(terms: Terms, limits: Limits) -> Step | None:
    """What `solve_statement` returns.

    The unknowns are the plan, the size of each generator's move (5.18), and the shortfalls.
    """
    decisions, moves = terms.lower_mw.shape
    n_plan, n_limits = decisions * moves, len(limits.prices)
    if n_plan + n_limits > _MOST_UNKNOWNS:
        return solve_statement(terms, limits)
    n = terms.n_customers
    fixed = _fixed_rows(decisions, moves, n)
    n_sizes = fixed.shape[1] - n_plan

    matrix = np.zeros((len(fixed) + 2 * n_limits, n_plan + n_sizes + n_limits))
    matrix[: len(fixed), : n_plan + n_sizes] = fixed
    acting = terms.totals[limits.decision]
    secure = slice(len(fixed), len(fixed) + n_limits)
    matrix[secure, :n_plan] = -(acting[:, :, None] * limits.slopes[:, None]).reshape(n_limits, -1)
    matrix[secure, -n_limits:] = matrix[-n_limits:, -n_limits:] = -np.eye(n_limits)
    n_balances = decisions if n_sizes else 0
    right = np.concatenate(
        [
            np.zeros(n_balances + 2 * n_sizes),
            terms.upper_mw.ravel(),
            -terms.lower_mw.ravel(),
            *[terms.most_total_mw] * (decisions - 1),
            *[-terms.least_total_mw] * (decisions - 1),
            limits.at_zero,
            np.zeros(n_limits),
        ]
    )

    quadratic, linear = _curtailment_cost(terms, matrix.shape[1])
    linear[n_plan:] = np.append(terms.redispatch_per_mwh.repeat(moves - n), limits.prices)
    cones = [clarabel.ZeroConeT(n_balances), clarabel.NonnegativeConeT(len(right) - n_balances)]
    solver = clarabel.DefaultSolver(
        _sparse(quadratic), linear, _sparse(matrix), right, cones, _settings()
    )
    found = solver.solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        return None
    return Step(np.reshape(found.x[:n_plan], (decisions, moves)), np.array(found.z[secure]))


def _curtailment_cost(terms: Terms, size: int) -> tuple[Floats, Floats]:
    """The upper triangle of P, and q, in x'Px / 2 + q'x."""
    (decisions, moves), n = terms.lower_mw.shape, terms.n_customers
    weighted = terms.costed.T * terms.curtailment_weights
    coupling = 2 * terms.k1 * weighted @ terms.costed
    marginal = terms.linear_per_mwh + 2 * terms.k1 * terms.already_mw
    quadratic, linear = np.zeros((size, size)), np.zeros(size)
    places = moves * np.arange(decisions)[:, None] + np.arange(n)
    linear[places] = weighted.sum(axis=1)[:, None] * marginal
    for decision, place in enumerate(places):
        quadratic[place, place] = coupling[decision, decision]
        quadratic[places[0], place] = coupling[0, decision]
    return quadratic, linear


@cache
def _fixed_rows(decisions: int, moves: int, n_customers: int) -> Floats:
    """The balances, the two sides of each size, the bounds, and the bounds on totals."""
    plan = np.eye(decisions * moves).reshape(decisions, moves, -1)
    dp = plan[:, n_customers:].reshape(-1, decisions * moves)
    balances = plan[:, n_customers:].sum(axis=1)[: decisions if len(dp) else 0]
    each, total = np.vstack(list(plan)), (plan[1:] + plan[0]).reshape(-1, decisions * moves)
    on_plan = np.vstack([balances, dp, -dp, each, -each, total, -total])
    on_sizes = np.zeros((len(on_plan), len(dp)))
    on_sizes[len(balances) : len(balances) + 2 * len(dp)] = -np.tile(np.eye(len(dp)), (2, 1))
    return np.hstack([on_plan, on_sizes])


def _sparse(dense: Floats) -> csc_array:
    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    return csc_array((dense[rows, columns], rows, starts), shape=dense.shape)


@cache
def _settings() -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    for name, value in PRECISION.items():
        setattr(settings, name, value)
    return settings
