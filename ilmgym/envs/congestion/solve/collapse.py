"""Keeps a plan on the near side of voltage collapse, where no check says how far away that is.

A contingency without a power flow is insecure, but has no margin that could be linearised. The
plans that have a flow form a nearly convex set. So each time that a step leaves this set, a plane
that touches its edge there joins the limits. At the edge the Jacobian is singular, and the
sensitivities of every voltage point along the edge's normal.
"""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.congestion.model import Schedule, Security
from ilmgym.envs.congestion.solve.programme import Limits, Solver, Step, Terms, totals

_UNIT = 0.01  # of the total load: a margin of 1 is so many MW of the most effective move
_CLEARANCE = 5e-5  # in such units. Without it the steps would only ever approach from outside
_MOST_ROUNDS, _BISECTIONS = 30, 30


class ShortOfCollapse:
    """A solver whose steps keep a power flow in each contingency where the plan `inside` has one.

    `decisions` are the rows of a plan that meet the `contingencies`, on top of `made_mw`.
    """

    def __init__(
        self,
        solver: Solver,
        security: Security,
        schedule: Schedule,
        contingencies: Ints,
        decisions: Ints,
        made_mw: Floats | float,
        inside: Floats,
    ) -> None:
        self._solver, self._security, self._schedule = solver, security, schedule
        self._contingencies, self._decisions, self._made_mw = contingencies, decisions, made_mw
        self._inside_mw = totals(inside)[decisions]
        self._had_flow = self._has_flow(self._inside_mw, contingencies)
        self._edges: list[Limits] = []

    def __call__(self, terms: Terms, limits: Limits, near: Step) -> Step | None:
        for _ in range(_MOST_ROUNDS):
            joined = Limits(*map(np.concatenate, zip(limits, *self._edges, strict=True)))
            prices = np.pad(near.shadow_prices, (0, len(joined.label) - len(limits.label)))
            if (found := self._solver(terms, joined, Step(near.plan, prices))) is None:
                return None
            step = Step(found.plan, found.shadow_prices[: len(limits.label)])
            moves_mw = totals(step.plan)[self._decisions]
            lost = self._had_flow & ~self._has_flow(moves_mw, self._contingencies)
            if not lost.any() or (edges := self._tangents(moves_mw, lost)) is None:
                break
            self._edges.append(edges)
        return step

    def _has_flow(self, moves_mw: Floats, contingencies: Ints) -> Bools:
        in_force_mw = self._made_mw + moves_mw
        return self._security.flow(self._schedule, in_force_mw, contingencies[:, None]).solved

    def _tangents(self, outside_mw: Floats, lost: Bools) -> Limits | None:
        """For each lost contingency, the edge where the line from `inside` crosses it."""
        security, numbers = self._security, self._contingencies[lost]
        near_mw, far_mw = self._inside_mw[lost], outside_mw[lost]
        inwards_mw = near_mw - far_mw
        for _ in range(_BISECTIONS):
            middle_mw = (near_mw + far_mw) / 2
            solved = self._has_flow(middle_mw, numbers)[:, None]
            near_mw = np.where(solved, middle_mw, near_mw)
            far_mw = np.where(solved, far_mw, middle_mw)
        normals = security.lowest_voltage_slopes(self._schedule, self._made_mw + near_mw, numbers)
        if normals is None or not normals.any(axis=1).all():
            return None
        normals *= np.sign((normals * inwards_mw).sum(axis=1, keepdims=True))
        unit_mw = _UNIT * abs(self._schedule.load_mw).sum()
        slopes = normals / (unit_mw * abs(normals).max(axis=1, keepdims=True))
        at_zero = -(slopes * near_mw).sum(axis=1) - _CLEARANCE
        labels = np.full(len(slopes), len(security.labels))  # one past those of the checks
        return Limits(self._decisions[lost], labels, at_zero, slopes)
