"""The quadratic programme of one iteration, as the thesis states it (Wu 2008, section 5.2).

A plan has one row of moves for each decision: first each customer's curtailment, then each
generator's change of output, in MW. Row 0 comes first in time. Any further row is the correction
that follows one outage, and adds to row 0.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints

PRECISION = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Terms(NamedTuple):
    """What a plan costs and where it may lie. Nothing here is linearised."""

    k1: float
    linear_per_mwh: Floats
    """K2 (1 - type) for each customer."""
    already_mw: Floats
    """The curtailment of each customer that came before row 0."""
    curtailment_weights: Floats
    """How much each decision's curtailment cost counts."""
    cumulative: bool
    """Whether a correction is costed together with row 0's curtailment, or as if it stood alone."""
    redispatch_per_mwh: Floats
    """Each decision's redispatch price, times how much it counts."""
    lower_mw: Floats
    upper_mw: Floats
    """Bounds on each row of moves."""
    least_total_mw: Floats
    most_total_mw: Floats
    """Bounds on row 0 and a correction together."""

    @property
    def n_customers(self) -> int:
        return len(self.linear_per_mwh)

    @property
    def totals(self) -> Floats:
        """The matrix that turns a plan into the moves in force after each decision."""
        matrix = np.eye(len(self.lower_mw))
        matrix[:, 0] = 1.0
        return matrix

    @property
    def costed(self) -> Floats:
        """The matrix that turns a plan into the quantities on which each decision is costed."""
        return self.totals if self.cumulative else np.eye(len(self.lower_mw))

    def cost(self, plan: Floats) -> float:
        """The objective 5.1 without rents, less the cost of `already_mw`."""
        x, dp = self.costed @ plan[:, : self.n_customers], plan[:, self.n_customers :]
        curtailment = (self.k1 * (x + 2 * self.already_mw) + self.linear_per_mwh) * x
        redispatch = self.redispatch_per_mwh @ np.abs(dp).sum(axis=1)
        return float(self.curtailment_weights @ curtailment.sum(axis=1) + redispatch)


class Limits(NamedTuple):
    """Linearised margins, one a row: `at_zero + slopes @ moves` should not be negative."""

    decision: Ints
    """The decision whose total moves the margin depends on."""
    at_zero: Floats
    slopes: Floats
    prices: Floats
    """Dollars for each unit by which a margin is negative."""

    def margins(self, totals_mw: Floats) -> Floats:
        return self.at_zero + np.einsum("ij,ij->i", self.slopes, totals_mw[self.decision])


class Step(NamedTuple):
    plan: Floats
    shadow_prices: Floats
    """Dollars saved by one more unit of each margin."""


def solve_statement(terms: Terms, limits: Limits) -> Step | None:
    """Minimise 5.19 subject to 5.3-5.5, 6.2-6.3, 7.13 and 5.11-5.16. None if the solver fails.

    Redispatch sums to zero, and the slack generator follows the curtailment and the losses at no
    cost (5.17). A limit may be broken at its price, so there is always a solution.
    """
    import cvxpy as cp

    n = terms.n_customers
    plan = cp.Variable(terms.lower_mw.shape)
    shortfall = cp.Variable(len(limits.prices), nonneg=True)
    total = terms.totals @ plan

    cost = limits.prices @ shortfall
    constraints = [
        plan >= terms.lower_mw,  # 5.11, 5.12
        plan <= terms.upper_mw,  # 5.14, 5.16
        total >= terms.least_total_mw[None],  # 5.13
        total <= terms.most_total_mw[None],  # 5.15
    ]
    if n:
        x = terms.costed @ plan[:, :n]
        marginal = terms.linear_per_mwh + 2 * terms.k1 * terms.already_mw
        cost += terms.curtailment_weights @ (terms.k1 * cp.sum(x**2, axis=1) + x @ marginal)
    if n < plan.shape[1]:
        dp = plan[:, n:]
        cost += terms.redispatch_per_mwh @ cp.sum(cp.abs(dp), axis=1)
        constraints.append(cp.sum(dp, axis=1) == 0)
    relief = cp.sum(cp.multiply(limits.slopes, total[limits.decision]), axis=1)
    secure = limits.at_zero + relief + shortfall >= 0

    problem = cp.Problem(cp.Minimize(cost), [*constraints, secure])
    try:
        problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **PRECISION)
    except cp.SolverError:
        return None
    return None if plan.value is None else Step(plan.value, np.asarray(secure.dual_value))
