"""Wu's iteration (Fig. 5.1): linearise the margins, solve a quadratic programme, and repeat.

Two safeguards make it converge from anywhere (Fletcher's Sl1QP). A step is taken only if it lowers
cost plus fines on the AC network, and otherwise the next is held within a smaller region. And a
step that the margins' curvature spoils is first solved again with that error allowed for.

Of many contingencies, only the worst for each limit enter at first. Others join as they break.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.congestion.model import INTACT, Conditions, Mode, Relief
from ilmgym.envs.congestion.solve.collapse import ShortOfCollapse
from ilmgym.envs.congestion.solve.programme import (
    Limits,
    Solver,
    Step,
    Terms,
    solve_in_blocks,
    solve_quickly,
    totals,
    worst_of_each,
)
from ilmgym.progress import progress_bar, track

CLEARANCE = 2e-7
"""The margin aimed for, so that rounding a plan to float32 leaves it secure."""
_NEAR = 0.02  # margins below this enter the programme
FEW_CONTINGENCIES = 8  # so many enter all at once
_MANY_MARGINS = 200_000  # a search among more shows its progress
_MANY_CORRECTIONS = 5000  # contingencies times moves
_ROUNDING_MW = 1e-6
_GAIN = 1e-7  # a step that promises less than this share of the objective ends the search
_LARGE_GAIN = 1e-4  # among many contingencies so may this, if it is less than _GAIN of the fine
_MOST_STEPS = 60
_MOST_CORRECTIONS = 3
_LEAST_REACH = 1e-7
_GENEROUS = 0.2  # headroom, as a share of the worst violation
_LENIENCE = 2.0  # a lenient fine, in shadow prices


class Point(NamedTuple):
    """A plan and its effects. The other arrays have a row for each contingency."""

    plan: Floats
    margins: Floats
    solved: Bools
    shadow_prices: Floats
    """Dollars saved by one more unit of each margin."""

    @property
    def broken(self) -> Bools:
        return np.asarray((self.margins < 0).any(axis=1))

    @property
    def secure(self) -> bool:
        return not self.broken.any()

    def only(self, rows: Bools) -> "Point":
        plan = self.plan if len(self.plan) == 1 else self.plan[rows]
        return Point(plan, self.margins[rows], self.solved[rows], self.shadow_prices[rows])


@dataclass(frozen=True, eq=False)
class Task:
    """One hour's minimisation. Of several contingencies, the first is the intact network."""

    relief: Relief
    conditions: Conditions
    contingencies: Ints
    mode: Mode = "preventive"
    made_mw: Floats | float = 0.0
    """The moves that a correction adds to."""

    @cached_property
    def decisions(self) -> Ints:
        """The row of the plan that meets each contingency."""
        return np.arange(len(self.contingencies)) * (self.mode == "both")

    @cached_property
    def terms(self) -> Terms:
        relief, conditions = self.relief, self.conditions
        later = relief.corrective_bounds(conditions, self.made_mw)
        first = later if self.mode == "corrective" else relief.bounds(conditions)
        chances = relief.weights[self.contingencies[self.decisions > 0]]
        weights, paid = np.append(1 - chances.sum(), chances), np.append(1.0, chances)
        if published := relief.published_weights and self.mode == "both":
            weights = paid = np.append(relief.weights[INTACT], chances)
        types = conditions.types[0]
        made_mw = np.broadcast_to(self.made_mw, relief.security.n_moves)[: len(types)]
        return Terms(
            k1=relief.costs.k1,
            linear_per_mwh=relief.costs.marginal_cost(made_mw, types),
            curtailment_weights=weights,
            cumulative=not published,
            redispatch_per_mwh=paid * conditions.redispatch_per_mwh,
            fine=relief.fine,
            lower_mw=np.vstack([first[0], later[0].repeat(len(chances), axis=0)]),
            upper_mw=np.vstack([first[1], later[1].repeat(len(chances), axis=0)]),
            least_total_mw=first[0][0],
            most_total_mw=first[1][0],
        )

    @property
    def has_many_corrections(self) -> bool:
        """Whether the market has, even if this task is only a part of it."""
        size = self.relief.security.n_contingencies * self.relief.security.n_moves
        return self.mode != "preventive" and size > _MANY_CORRECTIONS

    @property
    def solver(self) -> Solver:
        return solve_in_blocks if self.has_many_corrections else solve_quickly

    def fined(self, factor: float) -> "Task":
        return replace(self, relief=replace(self.relief, fine=factor * self.relief.fine))

    def only(self, rows: Bools) -> "Task":
        return replace(self, contingencies=self.contingencies[rows])

    def in_force(self, plan: Floats) -> Floats:
        return self.made_mw + totals(plan)[self.decisions]

    def assess(self, plan: Floats | None = None) -> Point:
        """The effects of `plan`, or of doing nothing."""
        plan = np.zeros_like(self.terms.lower_mw) if plan is None else plan
        security, schedule = self.relief.security, self.conditions.schedule
        moves_mw, numbers = self.in_force(plan), self.contingencies
        shared = (self.decisions == 0) | ~plan[self.decisions].any(axis=1)
        shared &= security.compensates(numbers[None, shared])
        margins = np.empty((len(numbers), len(security.labels)))
        solved = np.empty(len(numbers), bool)
        if shared.any():  # these have the first decision's moves, and so one intact flow
            found = security.assess(schedule, moves_mw[:1], numbers[None, shared])
            margins[shared], solved[shared] = (each[0] for each in found)
        if (own := ~shared).any():
            found = security.assess(schedule, moves_mw[own], numbers[own, None])
            margins[own], solved[own] = (each[:, 0] for each in found)
        return Point(plan, margins, solved, np.zeros(margins.shape))

    def slopes(self, plan: Floats, wanted: Bools) -> Floats:
        """(wanted margins, moves): their sensitivities."""
        security, schedule = self.relief.security, self.conditions.schedule
        return security.slopes(schedule, self.in_force(plan), self.contingencies, wanted)

    def merit(self, point: Point, fines: Floats | None = None) -> float:
        """Cost plus fines, at the market's fine or at one for each contingency."""
        rows, labels = np.nonzero(point.margins < CLEARANCE)
        shortfalls = CLEARANCE - point.margins[rows, labels]
        paid = self.relief.fine * shortfalls.sum() if fines is None else fines[rows] @ shortfalls
        return self.terms.cost(point.plan) + float(paid)


def minimise(task: Task, starts: int = 1, solver: Solver | None = None) -> Point:
    """The best local optimum from doing nothing, then from the most curtailment, then at random.

    If the first is insecure the second is always tried, since a flow without a solution has no
    sensitivities to follow.
    """
    best = task.assess()
    if best.secure or not best.plan.size:
        return best
    best = minimise_from(task, best, solver)
    generator, n = np.random.default_rng(0), task.terms.n_customers
    for start in range(1, max(starts, 1 if best.secure else 2)):
        plan = np.zeros_like(best.plan)
        plan[0, :n] = task.terms.upper_mw[0, :n] * (1.0 if start == 1 else generator.random(n))
        rival = minimise_from(task, task.assess(plan), solver)
        if _is_better(task, rival, best):
            best = rival
    if starts > 1 and not best.secure and len(task.contingencies) <= FEW_CONTINGENCIES:
        return _after_flips(task, best, solver)
    return best


def _after_flips(task: Task, point: Point, solver: Solver | None) -> Point:
    """Tries each customer at the far end of its range, for as long as that leads lower.

    The sum of many fines can be concave in a curtailment, so that both ends are local optima.
    """
    lower_mw, upper_mw = task.terms.lower_mw[0], task.terms.upper_mw[0]
    customers = np.flatnonzero((upper_mw > lower_mw)[: task.terms.n_customers])
    for _ in customers:
        flipped = np.repeat(point.plan[None], len(customers), axis=0)
        far_mw = np.where(point.plan[0] > (lower_mw + upper_mw) / 2, lower_mw, upper_mw)
        flipped[np.arange(len(customers)), 0, customers] = far_mw[customers]
        plans = (_within_totals(plan, task.terms) for plan in flipped)
        rival = min(map(task.assess, plans), key=task.merit)
        if not _is_better(task, rival, point):
            break
        point = minimise_from(task, rival, solver)
    return point


def _within_totals(plan: Floats, terms: Terms) -> Floats:
    """Corrections give way to the preventive curtailment."""
    n = terms.n_customers
    plan[1:, :n] = np.minimum(plan[1:, :n], terms.most_total_mw[:n] - plan[0, :n])
    return plan


def minimise_from(task: Task, point: Point, solver: Solver | None = None) -> Point:
    """The local optimum that is reached from `point`."""
    total = len(task.contingencies)
    if total <= FEW_CONTINGENCIES:
        return _descend(task, point, solver)
    entered = point.shadow_prices.any(axis=1) | point.plan.any(axis=1) & (task.decisions > 0)
    entered[0], count = True, 1
    slow = point.margins.size > _MANY_MARGINS
    with progress_bar("Securing outages", total) if slow else nullcontext(lambda _: None) as show:
        while True:
            show(float(np.count_nonzero(~point.broken)))
            entered |= _worst_contingencies(point, ~entered, count)
            point = _descend_among(task, point, entered, solver)
            if not (point.margins.min(axis=1)[~entered] < CLEARANCE / 2).any():
                return point
            count *= 4


def linearised_plan(task: Task, safety: float) -> Floats:
    """One programme on the margins' tangents at no move, with no second look at the network.

    Each margin is to reach `safety` times the worst violation, which covers some of its curvature.
    """
    point = task.assess()
    if point.secure or not point.plan.size:
        return point.plan
    worst = -point.margins.min()
    watched = _worth_watching(task, point._replace(margins=point.margins - worst))
    limits = _limits(task, point, watched, task.slopes(point.plan, watched))
    limits = limits._replace(at_zero=limits.at_zero - safety * worst)
    step = solve_quickly(task.terms, limits, Step(point.plan, point.shadow_prices[watched]))
    return point.plan if step is None else _tidied(step.plan, task.terms)


def tangents(task: Task, point: Point) -> Limits:
    """The margins that are worth watching, linearised at `point`."""
    watched = _worth_watching(task, point)
    return _limits(task, point, watched, task.slopes(point.plan, watched))


def survivable(task: Task) -> Bools:
    """Marks as many contingencies as one plan was found to secure, so that no other can be added.

    Where corrections are the only means, each contingency stands alone.
    """
    rows = np.arange(len(task.contingencies))
    if task.mode == "corrective" or not task.relief.security.n_moves:
        kept = ~task.assess().broken
        if task.has_many_corrections and not kept[0]:  # a generous remedy may serve most outages
            kept |= ~task.assess(linearised_plan(task.only(rows == 0), _GENEROUS)).broken
        for row in track(np.flatnonzero(~kept).tolist(), "Trying each outage"):
            kept[row] = minimise(task.only(rows == row)).secure
        return kept

    preventive = replace(task, mode="preventive")
    kept, entered, point = _without_conflicts(preventive)
    point = point._replace(plan=np.pad(point.plan, ((0, task.decisions[-1]), (0, 0))))
    # Of outages that conflict, all were dropped, so each gets a second chance.
    mildest_first = rows[np.argsort(-point.margins.min(axis=1), kind="stable")]
    for row in track(mildest_first[~kept[mildest_first] & kept[0]].tolist(), "Trying the others"):
        pair = (rows == 0) | (rows == row)
        alone = preventive.only(pair)
        if point.broken[row] and not _descend(alone, alone.assess(point.plan[:1])).secure:
            continue
        trial, tried = point, entered | pair
        while (trial.broken & (kept | pair)).any():
            trial = _descend_among(task, trial, tried)
            if (trial.broken & tried).any():
                break
            tried |= _worst_contingencies(trial, kept & ~tried, len(trial.plan))
        else:
            point, entered, kept[row] = trial, tried, True
    return kept


def _without_conflicts(task: Task) -> tuple[Bools, Bools, Point]:
    """Drops each outage that stays broken once it has entered. Gives those kept, and entered."""
    point, is_outage = task.assess(), np.arange(len(task.contingencies)) > 0
    kept, entered = point.solved | ~is_outage, ~is_outage
    with progress_bar("Finding the outages that can be survived", len(kept)) as show:
        while True:
            point = _descend_among(task, point, entered)
            show(float(np.count_nonzero(~point.broken | ~kept)))
            if (lost := entered & point.broken & is_outage).any():
                kept, entered = kept & ~lost, entered & ~lost
            elif point.broken[0] and entered[1:].any():  # it gave way to the most demanding outage
                worst = np.where(entered & is_outage, point.shadow_prices.sum(axis=1), -1).argmax()
                kept[worst] = entered[worst] = False
            elif point.broken[0] or not (point.broken & kept).any():
                return kept & ~point.broken[0], entered, point
            else:
                entered |= _worst_contingencies(point, kept & ~entered, 1)


def _worst_contingencies(point: Point, among: Bools, count: int) -> Bools:
    """For each limit, the `count` contingencies that break it most, or else the nearest to that."""
    rows, labels = np.nonzero(point.margins < _NEAR)
    margins = point.margins[rows, labels]
    worst = worst_of_each(labels, margins, among[rows] & (margins < CLEARANCE / 2), count)
    worst |= worst_of_each(labels, margins, np.ones(len(rows), bool), 1) & among[rows]
    return np.bincount(rows[worst], minlength=len(among)) > 0


def _descend_among(task: Task, point: Point, entered: Bools, solver: Solver | None = None) -> Point:
    """Heeds only the contingencies that have `entered`, and then assesses all."""
    part = _descend(task.only(entered), point.only(entered), solver)
    plan, shadow_prices = np.zeros_like(point.plan), np.zeros(point.margins.shape)
    plan[task.decisions[entered][: len(part.plan)]] = part.plan
    shadow_prices[entered] = part.shadow_prices
    whole = point if np.array_equal(plan, point.plan) else task.assess(plan)
    return whole._replace(shadow_prices=shadow_prices)


def _descend(task: Task, point: Point, solver: Solver | None = None) -> Point:
    """A search that runs into voltage collapse is made again, with that edge as a limit."""
    solver = solver or task.solver
    found, at_collapse = _steps_from(task, point, solver)
    if not at_collapse:
        return found
    where = task.relief.security, task.conditions.schedule, task.contingencies, task.decisions
    inside = point if (point.solved >= found.solved).all() else found
    solver = ShortOfCollapse(solver, *where, task.made_mw, inside.plan)
    rival = _steps_from(task, inside, solver)[0]
    return rival if _is_better(task, rival, found) else found


def _is_better(task: Task, rival: Point, best: Point) -> bool:
    return task.merit(rival) < task.merit(best) * (1 - 10 * _GAIN)


def _steps_from(task: Task, point: Point, solver: Solver) -> tuple[Point, bool]:
    """Where the steps end, and whether any that was tried lost a power flow.

    Among many contingencies, the full fine on each error of linearisation keeps steps tiny.
    There, steps are at first judged at fines a little above the shadow prices. That leaves the
    optimum where it is.
    """
    large = lenient = len(task.contingencies) > FEW_CONTINGENCIES
    span_mw = np.maximum(task.terms.upper_mw - task.terms.lower_mw, _ROUNDING_MW)
    watched, reach, slopes = _worth_watching(task, point), 1.0, None
    fines, at_collapse = np.zeros(len(task.contingencies)), False
    for count in range(_MOST_STEPS):
        if slopes is None:
            slopes = task.slopes(point.plan, watched)
        terms = task.terms._replace(
            lower_mw=np.maximum(task.terms.lower_mw, point.plan - reach * span_mw),
            upper_mw=np.minimum(task.terms.upper_mw, point.plan + reach * span_mw),
        )
        limits = _limits(task, point, watched, slopes)
        if (step := solver(terms, limits, Step(point.plan, point.shadow_prices[watched]))) is None:
            break
        shadow_prices = np.zeros(point.margins.shape)
        shadow_prices[watched] = step.shadow_prices
        point = point._replace(shadow_prices=shadow_prices)
        expected = point._replace(plan=step.plan, margins=point.margins.copy())
        expected.margins[watched] = limits.margins(step.plan) + CLEARANCE
        now = task.merit(point)
        enough = max(_GAIN * (1 + now), large * min(_GAIN * terms.fine, _LARGE_GAIN * now))
        if now - task.merit(expected) <= enough:
            break

        fines = np.maximum(fines / 2, _LENIENCE * shadow_prices.max(axis=1)).clip(0, terms.fine)
        lenient &= (
            count < _MOST_STEPS // 2
            and task.merit(point, fines) - task.merit(expected, fines) > enough
        )
        merit = partial(task.merit, fines=fines if lenient else None)
        now = merit(point)
        promised = now - merit(expected)
        trial = task.assess(_tidied(step.plan, task.terms))
        at_collapse |= bool((trial.solved < point.solved).any())
        unforeseen = (trial.margins < CLEARANCE) & ~watched
        if unforeseen[trial.solved].any() and (trial.solved >= point.solved).all():
            watched, slopes = (
                watched | (_worth_watching(task, trial) if large else unforeseen),
                None,
            )
            continue
        for _ in range(_MOST_CORRECTIONS):
            if now - merit(trial) > 0.9 * promised:
                break
            near = step._replace(plan=trial.plan)
            again = solver(terms, _limits(task, trial, watched, slopes), near)
            corrected = trial if again is None else task.assess(_tidied(again.plan, task.terms))
            if merit(corrected) >= merit(trial):
                break
            trial = corrected

        lost_a_flow = lenient and (trial.solved < point.solved).any()
        achieved = 0.0 if lost_a_flow else (now - merit(trial)) / promised
        length = float(np.max(np.abs(step.plan - point.plan) / span_mw))
        reach = length / 3 if achieved < 0.25 else max(reach, 2 * length)
        if achieved > 0:
            point, slopes = trial._replace(shadow_prices=shadow_prices), None
        if reach < _LEAST_REACH:
            break
    return point, at_collapse


def _worth_watching(task: Task, point: Point) -> Bools:
    """The margins that are broken or have a price, and a few of each limit that are near it."""
    watched = (point.margins < CLEARANCE) | (point.shadow_prices > 0)
    rows, labels = np.nonzero(point.margins < _NEAR)
    kinds, margins = labels * len(point.plan) + task.decisions[rows], point.margins[rows, labels]
    nearest = worst_of_each(kinds, margins, np.ones(len(rows), bool), FEW_CONTINGENCIES)
    watched[rows[nearest], labels[nearest]] = True
    watched[~point.solved, 1:] = False  # without a flow there is nothing to linearise
    watched.flat[point.margins.argmin()] = True
    return watched


def _limits(task: Task, point: Point, watched: Bools, slopes: Floats) -> Limits:
    """Planes with these slopes through the watched margins at `point`."""
    rows, labels = np.nonzero(watched)
    through_zero = Limits(task.decisions[rows], labels, np.zeros(len(rows)), slopes)
    at_zero = point.margins[watched] - CLEARANCE - through_zero.margins(point.plan)
    return through_zero._replace(at_zero=at_zero)


def _tidied(plan: Floats, terms: Terms) -> Floats:
    """An interior-point solver only comes close to zero and to the bounds."""
    plan = np.clip(plan, terms.lower_mw, terms.upper_mw)
    return np.where(np.abs(plan) < _ROUNDING_MW, 0.0, plan)
