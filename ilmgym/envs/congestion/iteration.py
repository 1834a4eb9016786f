"""The thesis's iteration (Wu 2008, Fig. 5.1): linearise the margins, solve the programme, repeat.

Two safeguards make it converge from anywhere (Fletcher's Sl1QP). A step is taken only if it lowers
cost plus fines on the AC network, and otherwise the next is held within a smaller region. And a
step that the margins' curvature spoils is first solved again with that error allowed for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.congestion.programme import Limits, Step, Terms
from ilmgym.envs.congestion.security import Schedule, Security

Solver = Callable[[Terms, Limits], Step | None]

CLEARANCE = 2e-7
"""The margin aimed for, so that rounding a plan to float32 leaves it secure."""
_NEAR = 0.02  # margins below this enter the programme
_ROUNDING_MW = 1e-6
_GAIN = 1e-7  # a step that promises less than this share of the objective ends the search
_MOST_STEPS = 60
_MOST_CORRECTIONS = 3
_LEAST_REACH = 1e-7


class Task(NamedTuple):
    """One minimisation, for one schedule."""

    security: Security
    schedule: Schedule
    terms: Terms
    states: Ints
    decisions: Ints
    """The row of the plan that meets each state."""
    prices: Floats
    """Dollars for a whole margin that is broken in each state."""
    origin_mw: Floats
    """Moves that were made before the plan."""

    def in_force(self, plan: Floats) -> Floats:
        return self.origin_mw + (self.terms.totals @ plan)[self.decisions]

    def assess(self, plan: Floats) -> "Point":
        moves_mw = self.in_force(plan)
        margins = self.security.margins(self.schedule, moves_mw, self.states[:, None])[:, 0]
        return Point(plan, margins, self.merit(plan, margins), np.zeros_like(margins))

    def merit(self, plan: Floats, margins: Floats) -> float:
        shortfall = np.maximum(CLEARANCE - margins, 0).sum(axis=1)
        return self.terms.cost(plan) + float(self.prices @ shortfall)


class Point(NamedTuple):
    plan: Floats
    margins: Floats
    """(states, labels)"""
    merit: float
    """Cost plus fines."""
    shadow_prices: Floats
    """Dollars saved by one more unit of each margin."""

    @property
    def secure(self) -> bool:
        return bool((self.margins >= 0).all())


def minimise(task: Task, solver: Solver, starts: int = 1) -> Point:
    """The best local optimum from doing nothing, then from the most curtailment, then at random.

    If the first is insecure the second is always tried, since a state without a solution has no
    sensitivities to follow.
    """
    terms = task.terms
    best = task.assess(np.zeros_like(terms.lower_mw))
    if best.secure or not task.security.n_moves:
        return best
    best = _descend(task, solver, best)
    generator = np.random.default_rng(0)
    for start in range(1, max(starts, 1 if best.secure else 2)):
        plan, n = np.zeros_like(terms.lower_mw), terms.n_customers
        plan[0, :n] = terms.upper_mw[0, :n] * (1.0 if start == 1 else generator.random(n))
        plan[1:, :n] = np.minimum(terms.upper_mw[1:], terms.most_total_mw - plan[0])[:, :n]
        rival = _descend(task, solver, task.assess(plan))
        if rival.merit < best.merit * (1 - 10 * _GAIN):
            best = rival
    return best


def _descend(task: Task, solver: Solver, point: Point) -> Point:
    span_mw = np.maximum(task.terms.upper_mw - task.terms.lower_mw, _ROUNDING_MW)
    watched, reach, slopes = point.margins < _NEAR, 1.0, None
    watched.flat[point.margins.argmin()] = True
    for _ in range(_MOST_STEPS):
        if slopes is None:
            slopes = _slopes(task, point, watched)
        terms = task.terms._replace(
            lower_mw=np.maximum(task.terms.lower_mw, point.plan - reach * span_mw),
            upper_mw=np.minimum(task.terms.upper_mw, point.plan + reach * span_mw),
        )
        limits = _limits(task, point, watched, slopes)
        if (step := solver(terms, limits)) is None:
            break
        shadow_prices = np.zeros_like(point.margins)
        shadow_prices[watched] = step.shadow_prices
        point = point._replace(shadow_prices=shadow_prices)
        expected = point.margins.copy()
        expected[watched] = limits.margins(terms.totals @ step.plan) + CLEARANCE
        promised = point.merit - task.merit(step.plan, expected)
        if promised <= _GAIN * (1 + point.merit):
            break

        trial = task.assess(_tidied(step.plan, task.terms))
        if (unforeseen := (trial.margins < CLEARANCE) & ~watched).any() and _solved(trial):
            watched, slopes = watched | unforeseen, None
            continue
        for _ in range(_MOST_CORRECTIONS):
            if point.merit - trial.merit > 0.9 * promised:
                break
            again = solver(terms, _limits(task, trial, watched, slopes))
            corrected = trial if again is None else task.assess(_tidied(again.plan, task.terms))
            if corrected.merit >= trial.merit:
                break
            trial = corrected

        achieved = (point.merit - trial.merit) / promised
        length = float(np.max(np.abs(step.plan - point.plan) / span_mw))
        reach = length / 3 if achieved < 0.25 else max(reach, 2 * length)
        if achieved > 0:
            point, slopes = trial._replace(shadow_prices=shadow_prices), None
        if reach < _LEAST_REACH:
            break
    return point


def _solved(point: Point) -> bool:
    return not (point.margins == -1).all(axis=1).any()


def _slopes(task: Task, point: Point, watched: Bools) -> Floats:
    """The sensitivities of the watched margins. States with none are not linearised."""
    needed = watched.any(axis=1)
    moves_mw = task.in_force(point.plan)[needed]
    return task.security.slopes(task.schedule, moves_mw, task.states[needed])[watched[needed]]


def _limits(task: Task, point: Point, watched: Bools, slopes: Floats) -> Limits:
    """Planes with these slopes through the watched margins at `point`."""
    rows = np.nonzero(watched)[0]
    totals_mw = (task.terms.totals @ point.plan)[task.decisions[rows]]
    at_zero = point.margins[watched] - CLEARANCE - np.einsum("ij,ij->i", slopes, totals_mw)
    return Limits(task.decisions[rows], at_zero, slopes, task.prices[rows])


def _tidied(plan: Floats, terms: Terms) -> Floats:
    """An interior-point solver only comes close to zero and to the bounds."""
    plan = np.clip(plan, terms.lower_mw, terms.upper_mw)
    return np.where(np.abs(plan) < _ROUNDING_MW, 0.0, plan)
