"""Wu's iteration (Fig. 5.1): linearise the margins, solve a quadratic programme, and repeat.

A plan has one row of moves for each decision: each customer's curtailment, then each generator's
change of output, in MW. Row 0 comes first in time, and any further row corrects one outage.

Two safeguards make the iteration converge from anywhere (Fletcher's Sl1QP). A step is taken only if
it lowers cost plus fines on the AC network, and otherwise the next is held within a smaller region.
And a step that the margins' curvature spoils is first solved again with that error allowed for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_array

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.common import contracts
from ilmgym.envs.common.contracts import Rule
from ilmgym.envs.congestion.model import INTACT, Conditions, Mode, Relief

PRECISION = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Terms(NamedTuple):
    """What a plan costs and where it may lie. Nothing here is linearised."""

    k1: float
    linear_per_mwh: Floats
    """What each customer's next MW costs."""
    curtailment_weights: Floats
    """How much each decision's curtailment cost counts."""
    cumulative: bool
    """Whether a correction is costed together with row 0's curtailment, or as if it stood alone."""
    redispatch_per_mwh: Floats
    """Each decision's redispatch price, times how much it counts."""
    fine: float
    lower_mw: Floats
    upper_mw: Floats
    """Bounds on each row of moves. Those of row 0 also hold with a correction added."""

    @property
    def n_customers(self) -> int:
        return len(self.linear_per_mwh)

    def cost(self, plan: Floats) -> float:
        """The objective 5.1 without rents."""
        x = (totals(plan) if self.cumulative else plan)[:, : self.n_customers]
        curtailment = ((self.k1 * x + self.linear_per_mwh) * x).sum(axis=1)
        redispatch = np.abs(plan[:, self.n_customers :]).sum(axis=1)
        return float(self.curtailment_weights @ curtailment + self.redispatch_per_mwh @ redispatch)


def totals(plan: Any) -> Any:
    """The moves in force after each decision."""
    return plan + (np.arange(plan.shape[0]) > 0)[:, None] @ plan[:1]


class Limits(NamedTuple):
    """Linearised margins, one a row: `at_zero + slopes @ moves` should not be negative."""

    decision: Ints
    """The decision whose total moves the margin depends on."""
    at_zero: Floats
    slopes: Floats

    def margins(self, plan: Floats) -> Floats:
        return self.at_zero + np.einsum("ij,ij->i", self.slopes, totals(plan)[self.decision])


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
    shortfall = cp.Variable(len(limits.at_zero), nonneg=True)
    total = totals(plan)

    cost = terms.fine * cp.sum(shortfall)
    constraints = [
        plan >= terms.lower_mw,  # 5.11, 5.12
        plan <= terms.upper_mw,  # 5.14, 5.16
        total >= terms.lower_mw[:1],  # 5.13
        total <= terms.upper_mw[:1],  # 5.15
    ]
    if n:
        x, marginal = (total if terms.cumulative else plan)[:, :n], terms.linear_per_mwh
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


# The matrices are built dense, which only pays while they are small.
_MOST_UNKNOWNS = 600


def solve_quickly(terms: Terms, limits: Limits) -> Step | None:
    """What `solve_statement` returns.

    The unknowns are the plan, the size of each generator's move (5.18), and the shortfalls.
    """
    decisions, moves = terms.lower_mw.shape
    n_plan, n_limits = decisions * moves, len(limits.at_zero)
    if n_plan + n_limits > _MOST_UNKNOWNS:
        return solve_statement(terms, limits)
    n = terms.n_customers
    fixed = _fixed_rows(decisions, moves, n)
    n_sizes = fixed.shape[1] - n_plan

    matrix = np.zeros((len(fixed) + 2 * n_limits, n_plan + n_sizes + n_limits))
    matrix[: len(fixed), : n_plan + n_sizes] = fixed
    acting = totals(np.eye(decisions))[limits.decision]
    secure = slice(len(fixed), len(fixed) + n_limits)
    matrix[secure, :n_plan] = -(acting[:, :, None] * limits.slopes[:, None]).reshape(n_limits, -1)
    matrix[secure, -n_limits:] = matrix[-n_limits:, -n_limits:] = -np.eye(n_limits)
    n_balances = decisions if n_sizes else 0
    right = np.concatenate(
        [
            np.zeros(n_balances + 2 * n_sizes),
            terms.upper_mw.ravel(),
            -terms.lower_mw.ravel(),
            *[terms.upper_mw[0]] * (decisions - 1),
            *[-terms.lower_mw[0]] * (decisions - 1),
            limits.at_zero,
            np.zeros(n_limits),
        ]
    )

    quadratic, linear = _curtailment_cost(terms, matrix.shape[1])
    linear[n_plan:] = np.r_[terms.redispatch_per_mwh.repeat(moves - n), [terms.fine] * n_limits]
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
    costed = totals(np.eye(decisions)) if terms.cumulative else np.eye(decisions)
    weighted = costed.T * terms.curtailment_weights
    coupling = 2 * terms.k1 * weighted @ costed
    quadratic, linear = np.zeros((size, size)), np.zeros(size)
    places = moves * np.arange(decisions)[:, None] + np.arange(n)
    linear[places] = weighted.sum(axis=1)[:, None] * terms.linear_per_mwh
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


Solver = Callable[[Terms, Limits], Step | None]

CLEARANCE = 2e-7
"""The margin aimed for, so that rounding a plan to float32 leaves it secure."""
_NEAR = 0.02  # margins below this enter the programme
_ROUNDING_MW = 1e-6
_GAIN = 1e-7  # a step that promises less than this share of the objective ends the search
_MOST_STEPS = 60
_MOST_CORRECTIONS = 3
_LEAST_REACH = 1e-7


@dataclass(frozen=True, eq=False)
class Task:
    """One hour's minimisation. With `mode="both"`, the first contingency is the intact network."""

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
        lower_mw, upper_mw = (
            np.vstack([before, after.repeat(len(chances), axis=0)])
            for before, after in zip(first, later, strict=True)
        )
        weights, paid = np.append(1 - chances.sum(), chances), np.append(1.0, chances)
        if published := relief.published_weights and self.mode == "both":
            weights = paid = np.append(relief.weights[INTACT], chances)
        types = conditions.types[0]
        made_mw = np.broadcast_to(self.made_mw, relief.security.n_moves)[: len(types)]
        costs = relief.costs.k1, relief.costs.marginal_cost(made_mw, types), weights, not published
        return Terms(*costs, paid * conditions.redispatch_per_mwh, relief.fine, lower_mw, upper_mw)

    def fined(self, factor: float) -> "Task":
        return replace(self, relief=replace(self.relief, fine=factor * self.relief.fine))

    def in_force(self, plan: Floats) -> Floats:
        return self.made_mw + totals(plan)[self.decisions]

    def assess(self, plan: Floats) -> "Point":
        security, schedule = self.relief.security, self.conditions.schedule
        margins = security.margins(schedule, self.in_force(plan), self.contingencies[:, None])[:, 0]
        return Point(plan, margins, self.merit(plan, margins), np.zeros_like(margins))

    def merit(self, plan: Floats, margins: Floats) -> float:
        return self.terms.cost(plan) + self.relief.fine * np.maximum(CLEARANCE - margins, 0).sum()


class Point(NamedTuple):
    plan: Floats
    margins: Floats
    """(contingencies, labels)"""
    merit: float
    """Cost plus fines."""
    shadow_prices: Floats
    """Dollars saved by one more unit of each margin."""

    @property
    def secure(self) -> bool:
        return bool((self.margins >= 0).all())


def minimise(task: Task, solver: Solver, starts: int = 1) -> Point:
    """The best local optimum from doing nothing, then from the most curtailment, then at random.

    If the first is insecure the second is always tried, since a flow without a solution has no
    sensitivities to follow.
    """
    terms = task.terms
    best = task.assess(np.zeros_like(terms.lower_mw))
    if best.secure or not best.plan.size:
        return best
    best = _descend(task, solver, best)
    generator = np.random.default_rng(0)
    for start in range(1, max(starts, 1 if best.secure else 2)):
        plan, n = np.zeros_like(terms.lower_mw), terms.n_customers
        plan[0, :n] = terms.upper_mw[0, :n] * (1.0 if start == 1 else generator.random(n))
        plan[1:, :n] = np.minimum(terms.upper_mw[1:], terms.upper_mw[0] - plan[0])[:, :n]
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
        expected[watched] = limits.margins(step.plan) + CLEARANCE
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
    security, schedule = task.relief.security, task.conditions.schedule
    return security.slopes(schedule, moves_mw, task.contingencies[needed])[watched[needed]]


def _limits(task: Task, point: Point, watched: Bools, slopes: Floats) -> Limits:
    """Planes with these slopes through the watched margins at `point`."""
    rows = np.nonzero(watched)[0]
    totals_mw = totals(point.plan)[task.decisions[rows]]
    at_zero = point.margins[watched] - CLEARANCE - np.einsum("ij,ij->i", slopes, totals_mw)
    return Limits(task.decisions[rows], at_zero, slopes)


def _tidied(plan: Floats, terms: Terms) -> Floats:
    """An interior-point solver only comes close to zero and to the bounds."""
    plan = np.clip(plan, terms.lower_mw, terms.upper_mw)
    return np.where(np.abs(plan) < _ROUNDING_MW, 0.0, plan)


# If the fine alone does not buy security, it is tried at this many times its size.
_INSISTENCE = 300.0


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
    shadow_prices: Floats
    """The fall of the objective for one more unit of each margin."""

    @property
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


def optimal_dispatch(
    relief: Relief,
    conditions: Conditions,
    mode: Mode = "preventive",
    *,
    solver: Solver = solve_quickly,
    starts: int = 1,
) -> Dispatch:
    """Clear a batch of one. The result is a local optimum, and secure whenever one is found.

    Where none is, it has the least cost plus fines. `solver` may be `solve_statement`.
    """

    def solve(task: Task) -> Point:
        point = minimise(task, solver, starts)
        if point.secure:
            return point
        insisted = minimise(task.fined(_INSISTENCE), solve_quickly)
        return insisted if insisted.secure else point

    security = relief.security
    everyone = np.arange(security.n_contingencies)
    plan = np.zeros((1 + len(everyone), security.n_moves))  # preventive, then each correction
    shadow_prices = np.zeros((len(everyone), len(security.labels)))

    def margins() -> Floats:
        return security.margins(conditions.schedule, plan[0] + plan[1:], everyone[:, None])[:, 0]

    if mode == "corrective":
        for one in everyone[:, None]:
            point = solve(Task(relief, conditions, one, mode))
            plan[1 + one], shadow_prices[one] = (
                point.plan,
                relief.weights[one] * point.shadow_prices,
            )
    # An outage enters the problem once it is found insecure.
    entered = np.full(len(everyone), mode == "corrective")
    while (found := (margins() < 0).any(axis=1) & ~entered).any():
        entered |= found | (everyone == INTACT)
        point = solve(Task(relief, conditions, everyone[entered], mode))
        plan[np.r_[0, 1 + everyone[entered][1:]][: len(point.plan)]] = point.plan
        shadow_prices[entered] = point.shadow_prices

    n, weights, preventive_mw, corrective_mw = (
        len(security.customers),
        relief.weights,
        plan[0],
        plan[1:],
    )
    paid = (everyone == INTACT) | (mode != "both" or not relief.published_weights)
    costed_mw = paid[:, None] * preventive_mw[:n] + corrective_mw[:, :n]
    moved_mw = paid * np.abs(preventive_mw[n:]).sum() + np.abs(corrective_mw[:, n:]).sum(axis=1)
    shortfall = np.maximum(-(left := margins()), 0).sum(axis=1)
    return Dispatch(
        mode=mode,
        preventive_mw=preventive_mw,
        corrective_mw=corrective_mw,
        costed_mw=costed_mw,
        weights=weights,
        curtailment_costs=weights @ relief.costs.cost(costed_mw, conditions.types[0]),
        redispatch_cost=float(conditions.redispatch_per_mwh[0] * weights @ moved_mw),
        fines=relief.fine * float(weights @ shortfall if mode == "corrective" else shortfall.sum()),
        margins=left,
        shadow_prices=shadow_prices,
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
    if rule == "published":
        each = contracts.published_rents(relief.costs, reports, dispatch.costed_mw)
        return dispatch.weights @ each
    grid = contracts.eligible_types(relief.marginal_type) if grid is None else grid

    def mw_if(customer: int, report: float) -> float:
        types = np.where(np.arange(len(reports)) == customer, report, reports)
        return float(curtailed_mw(relief, conditions, types, dispatch.mode)[customer])

    rent = np.zeros(len(reports))
    for customer in np.flatnonzero(dispatch.curtailed_mw > contracts.CURTAILED_MW).tolist():
        cleared = partial(mw_if, customer)
        rent[customer] = contracts.counterfactual_rent(
            relief.costs, grid, reports[customer], cleared
        )
    return rent


def relief_values(relief: Relief, conditions: Conditions, dispatch: Dispatch) -> Floats:
    """(contingencies, moves): the $/MWh that one more MW of each move is worth to the limits.

    The slack balances that MW, so a move at the slack bus is worth nothing.
    """
    values = np.zeros(dispatch.moves_mw.shape)
    contingencies = np.flatnonzero(dispatch.shadow_prices.any(axis=1))
    if len(contingencies) and values.size:
        slopes = relief.security.slopes(
            conditions.schedule, dispatch.moves_mw[contingencies], contingencies
        )
        values[contingencies] = np.einsum(
            "sk,skm->sm", dispatch.shadow_prices[contingencies], slopes
        )
    return values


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
