"""One clearing and its settlement: the moves, the customers' rents, and market power."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from ilmgym.arrays import Bools, Floats
from ilmgym.envs.common import contracts
from ilmgym.envs.common.contracts import CURTAILED_MW, Rule
from ilmgym.envs.congestion.model import INTACT, Conditions, Mode, Relief
from ilmgym.envs.congestion.solve.iteration import (
    FEW_CONTINGENCIES,
    Point,
    Task,
    minimise,
    minimise_from,
    tangents,
)
from ilmgym.envs.congestion.solve.programme import Limits, Solver, Step, solve_whole
from ilmgym.progress import progress_bar, track

INSISTENCE = 300.0
"""If the fine alone does not buy security, it is tried at this many times its size."""
_MOST_QUICK_STEPS, _AGREEMENT = 4, 1e-3


@dataclass(frozen=True, eq=False)
class Solved:
    """One of the separate problems of a clearing: the only one, or that of one contingency."""

    task: Task
    point: Point
    weight: float

    @property
    def curtailed_mw(self) -> Floats:
        """What it adds to each customer's expected curtailment."""
        terms = self.task.terms
        return self.weight * terms.curtailment_weights @ terms.costed_mw(self.point.plan)

    @cached_property
    def tangents(self) -> Limits:
        return tangents(self.task, self.point)

    @cached_property
    def values_per_mwh(self) -> Floats:
        """(contingencies, moves): what one more MW of each move is worth to their limits."""
        prices, security = self.point.shadow_prices, self.task.relief.security
        values = np.zeros((len(prices), security.n_moves))
        if values.size and (priced := prices != 0).any():
            slopes = self.task.slopes(self.point.plan, priced)
            np.add.at(values, np.nonzero(priced)[0], prices[priced, None] * slopes)
        return values


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays have a row for each contingency. Money is the expected dollars an hour."""

    mode: Mode
    preventive_mw: Floats
    """The moves made before any outage: each customer's curtailment, then each generator's."""
    corrective_mw: Floats
    """The further moves in each contingency."""
    costed_mw: Floats
    """The curtailment for which each customer is paid in each contingency."""
    weights: Floats
    curtailment_costs: Floats
    """Each customer's reported cost."""
    redispatch_cost: float
    fines: float
    margins: Floats
    solved: Bools
    shadow_prices: Floats
    """The fall of the objective for one more unit of each margin."""
    problems: list[Solved]

    @cached_property
    def moves_mw(self) -> Floats:
        return self.preventive_mw + self.corrective_mw

    @property
    def curtailed_mw(self) -> Floats:
        """Each customer's expected curtailment."""
        return self.weights @ self.costed_mw

    @property
    def cost(self) -> float:
        """Without rents or fines."""
        return float(self.curtailment_costs.sum() + self.redispatch_cost)

    @property
    def secure(self) -> Bools:
        return np.asarray((self.margins >= 0).all(axis=1))

    def values_per_mwh(self) -> Floats:
        """What one more MW of each move is worth to the limits of each contingency.

        The slack balances that MW, so a move at the slack bus is worth nothing.
        """
        return np.vstack([each.weight * each.values_per_mwh for each in self.problems])


def optimal_dispatch(
    relief: Relief,
    conditions: Conditions,
    mode: Mode = "preventive",
    *,
    solver: Solver | None = None,
    starts: int = 1,
) -> Dispatch:
    """Clear a batch of one. The result is a local optimum, and secure whenever one is found.

    Where none is, it has the least cost plus fines. `solver` may be `solve_statement`.
    """

    def solve(task: Task, weight: float) -> Solved:
        point = minimise(task, starts, solver)
        if not point.secure and point.plan.size:
            insisted = minimise_from(insistent := task.fined(INSISTENCE), point)
            if insisted.secure:
                return Solved(insistent, insisted, weight)
        return Solved(task, point, weight)

    everyone, weights = np.arange(relief.security.n_contingencies), relief.weights
    task = Task(relief, conditions, everyone, mode)
    corrective_mw = np.zeros((len(everyone), relief.security.n_moves))
    if mode == "corrective":
        numbers = track(everyone.tolist(), "Correcting each outage")
        problems = [solve(task.only(everyone == n), weights[n]) for n in numbers]
        preventive_mw = corrective_mw[0].copy()
        corrective_mw = np.vstack([each.point.plan for each in problems])
    else:
        problems = [solve(task, 1.0)]
        preventive_mw, *corrections_mw = plan = problems[0].point.plan
        corrective_mw[1 : 1 + len(corrections_mw)] = plan[1:]

    n, margins = len(relief.security.customers), np.vstack([p.point.margins for p in problems])
    paid = (everyone == INTACT) | (mode != "both" or not relief.published_weights)
    costed_mw = paid[:, None] * preventive_mw[:n] + corrective_mw[:, :n]
    moved_mw = paid * np.abs(preventive_mw[n:]).sum() + np.abs(corrective_mw[:, n:]).sum(axis=1)
    shortfall = np.maximum(-margins, 0).sum(axis=1)
    return Dispatch(
        mode=mode,
        preventive_mw=preventive_mw,
        corrective_mw=corrective_mw,
        costed_mw=costed_mw,
        weights=weights,
        curtailment_costs=weights @ relief.costs.cost(costed_mw, conditions.types[0]),
        redispatch_cost=float(conditions.redispatch_per_mwh[0] * weights @ moved_mw),
        fines=relief.fine * float(weights @ shortfall if mode == "corrective" else shortfall.sum()),
        margins=margins,
        solved=np.concatenate([each.point.solved for each in problems]),
        shadow_prices=np.vstack([each.weight * each.point.shadow_prices for each in problems]),
        problems=problems,
    )


def curtailed_mw(
    relief: Relief, conditions: Conditions, types: Floats, mode: Mode = "preventive"
) -> Floats:
    """Each customer's expected curtailment when the customers report `types`."""
    reported = conditions._replace(types=np.asarray(types, float)[None])
    return optimal_dispatch(relief, reported, mode).curtailed_mw


def rents(
    relief: Relief,
    conditions: Conditions,
    dispatch: Dispatch,
    rule: Rule = "incentive_compatible",
    grid: Floats | None = None,
) -> Floats:
    """Each customer's expected rent, which it is paid on top of its reported cost (4.14).

    By default the market is cleared again for each lower type on `grid` that a curtailed customer
    could have reported. The grid is the multiples of 0.05 above the marginal type unless given.
    """
    reports = conditions.types[0]
    rent = np.zeros(len(reports))
    if rule == "published":
        paying = np.flatnonzero(dispatch.costed_mw.any(axis=0))
        each, places = np.unique(dispatch.costed_mw[:, paying], axis=0, return_inverse=True)
        published = [contracts.published_rents(relief.costs, reports[paying], mw) for mw in each]
        rent[paying] = np.bincount(places.ravel(), dispatch.weights) @ np.array(published)
        return rent
    grid = contracts.eligible_types(relief.marginal_type) if grid is None else grid
    curtailed = [
        np.flatnonzero(problem.curtailed_mw > CURTAILED_MW * problem.weight).tolist()
        for problem in dispatch.problems
    ]
    with progress_bar("Settling rents", sum(map(len, curtailed))) as show:
        done = count(1)
        for problem, customers in zip(dispatch.problems, curtailed, strict=True):
            certain = replace(problem, weight=1.0)
            for customer in customers:
                mw_if = _LowerReports(certain, customer).mw_if
                share = contracts.counterfactual_rent(relief.costs, grid, reports[customer], mw_if)
                rent[customer] += problem.weight * share
                show(next(done))
    return rent


class _LowerReports:
    """Clears a problem again as one customer's report falls.

    A small market is cleared afresh, which gives to the last digit what that report would get.
    A large one starts from the last optimum.
    """

    def __init__(self, problem: Solved, customer: int) -> None:
        self._problem, self._customer = problem, customer

    def mw_if(self, report: float) -> float:
        task, customer = self._problem.task, self._customer
        types = task.conditions.types.copy()
        types[0, customer] = report
        task = replace(task, conditions=task.conditions._replace(types=types))
        if task.relief.security.n_contingencies <= FEW_CONTINGENCIES:
            self._problem = Solved(task, minimise(task, solver=solve_whole), 1.0)
        elif not self._stays_optimal(report):
            quick = task.mode == "corrective" and task.has_many_corrections
            if quick and (mw := self._settled_mw(task)) is not None:
                return mw
            self._problem = Solved(task, minimise_from(task, self._problem.point), 1.0)
        return float(self._problem.curtailed_mw[customer])

    def _stays_optimal(self, report: float) -> bool:
        """Whether the customer is cut in full, and still worth it at the higher cost."""
        problem, customer = self._problem, self._customer
        plan, task = problem.point.plan, problem.task
        mw = plan[0, customer]
        if len(plan) > 1 or mw < task.terms.upper_mw[0, customer] - 100 * CURTAILED_MW:
            return False
        value_per_mwh = problem.values_per_mwh[:, customer].sum()
        return bool(value_per_mwh > task.relief.costs.marginal_cost(mw, report))

    def _settled_mw(self, task: Task) -> float | None:
        """The customer's curtailment, if two programmes in a row soon agree on it.

        A whole search would take several more steps, only to settle the other moves.
        """
        point, limits, last_mw = self._problem.point, self._problem.tangents, np.inf
        for _ in range(_MOST_QUICK_STEPS):
            step = task.solver(task.terms, limits, Step(point.plan, np.zeros(len(limits.at_zero))))
            if step is None:
                break
            mw = float(step.plan[0, self._customer])
            if abs(mw - last_mw) <= _AGREEMENT * mw + CURTAILED_MW:
                return mw
            point, last_mw = task.assess(step.plan)._replace(shadow_prices=point.shadow_prices), mw
            if not point.solved.all():
                break
            limits = tangents(task, point)
        return None


def markups(values_per_mwh: Floats, redispatch_per_mwh: float) -> Floats:
    """The premium over its marginal cost that each generator can get from the operator.

    That is the redispatch price, unless curtailment is cheaper. Then it is the price at which the
    generator and its best counterpart would just be called: half their difference in value.
    """
    gaps = np.abs(values_per_mwh[:, None] - values_per_mwh).max(axis=1, initial=0.0)
    return np.minimum(gaps / 2, redispatch_per_mwh)


def lerner_index(markup_per_mwh: Floats, marginal_cost_per_mwh: Floats) -> Floats:
    """(P - MC) / P (Wu 2008, section 5.3.5), where the price P is marginal cost plus markup."""
    price = marginal_cost_per_mwh + markup_per_mwh
    return markup_per_mwh / np.where(price == 0, 1.0, price)
