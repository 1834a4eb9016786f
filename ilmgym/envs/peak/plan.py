"""The plan of calls for periods that are known in advance."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.peak.problem import PeakProblem
from ilmgym.envs.peak.programme import best_subsets
from ilmgym.envs.peak.supply import Dispatch, stack

Method = Literal["enumeration", "cuts"]

_MOST_ENUMERATED_FLOWS = 1_000
_MOST_ENUMERATED_STATES = 20_000_000
_MOST_ROUNDS = 60
_MOST_UNFINISHED_ROUNDS = 5
_MOST_NODES = 2_000
_RELATIVE_GAP = 1e-5


@dataclass(frozen=True, eq=False)
class Plan:
    """Each array has the periods on its first axis."""

    called: Bools
    dispatch: Dispatch
    cost: Floats
    """Dollars, with the price of what is uncovered."""
    uncovered_mw: Floats
    gap: float = 0.0
    """Dollars by which the search by cuts left room for a better plan."""

    @property
    def total(self) -> float:
        return float(self.cost.sum())


def choose_method(problem: PeakProblem) -> Method:
    flows = len(set(problem.load_scale)) * 2 ** len(problem.customers)
    states = len(problem.load_scale) * problem.budgets.count
    small = flows <= _MOST_ENUMERATED_FLOWS and states <= _MOST_ENUMERATED_STATES
    return "enumeration" if small else "cuts"


def best_plan(problem: PeakProblem, myopic: bool = False, method: Method | None = None) -> Plan:
    """The plan of least total cost, or if `myopic` of least cost in each period in turn."""
    if (method or choose_method(problem)) == "enumeration":
        return _by_enumeration(problem, myopic)
    return _myopic_by_cuts(problem) if myopic else _by_cuts(problem, problem.customers.max_calls)


def settle_plan(problem: PeakProblem, called: Bools, dispatch: Dispatch | None = None) -> Plan:
    if dispatch is None:
        periods = zip(problem.load_scale, called, strict=True)
        dispatch = stack([problem.supply.dispatch(scale, calls) for scale, calls in periods])
    cost = problem.cost(dispatch.cost, problem.shortage_mw, called)
    uncovered_mw = problem.uncovered_mw(problem.shortage_mw, called @ problem.customers.mw)
    return Plan(called, dispatch, cost, uncovered_mw)


def _by_enumeration(problem: PeakProblem, myopic: bool) -> Plan:
    """One optimal power flow for each subset (Liao's step 3), then dynamic programming."""
    scales, level = np.unique(problem.load_scale, return_inverse=True)
    table, budgets = problem.supply.table(scales), problem.budgets
    cost = problem.cost(table.cost[level], problem.shortage_mw[:, None], budgets.subsets)
    chosen = best_subsets(budgets, cost, myopic)
    return settle_plan(problem, budgets.subsets[chosen], table.at(level, chosen))


def _by_cuts(problem: PeakProblem, max_calls: Ints) -> Plan:
    """Benders' decomposition, for more customers than can be enumerated.

    Nodal prices give a tangent of each period's supply cost at every plan tried, and a MILP over
    the tangents proposes the next plan. The tangents lie below a cost that is convex in the load.
    """
    periods, count = len(problem.load_scale), len(problem.customers)
    tried = [settle_plan(problem, np.full((periods, count), calls)) for calls in (False, True)]
    best, bound, unfinished = tried[0], -np.inf, 0
    for _ in range(_MOST_ROUNDS):
        called, proved, finished = _propose(problem, max_calls, tried)
        if called is None:
            break
        bound, unfinished = max(bound, proved), unfinished + (not finished)
        repeated = any((called == plan.called).all() for plan in tried)
        tried.append(settle_plan(problem, called))
        best = min(best, tried[-1], key=lambda plan: plan.total)
        closed = best.total - bound <= _RELATIVE_GAP * abs(best.total)
        if closed or repeated or unfinished == _MOST_UNFINISHED_ROUNDS:
            break
    return replace(best, gap=max(best.total - bound, 0.0))


def _propose(
    problem: PeakProblem, max_calls: Ints, tried: list[Plan]
) -> tuple[Bools | None, float, bool]:
    """The best plan by the tangents, a bound on its cost, and whether the solver finished."""
    import cvxpy as cp

    customers, supply = problem.customers, problem.supply
    called = cp.Variable(tried[0].called.shape, boolean=True)
    base = tried[0].dispatch.cost
    extra_cost, uncovered_mw = cp.Variable(len(base)), cp.Variable(len(base), nonneg=True)
    constraints = [
        called @ customers.mw + uncovered_mw >= problem.shortage_mw,  # eq. 4
        cp.sum(called, axis=0) <= max_calls,  # eq. 5
    ]
    for plan in tried:
        saving = plan.dispatch.price_per_mwh[:, customers.bus] * customers.mw
        tangent = plan.dispatch.cost - base - cp.sum(cp.multiply(saving, called - plan.called), 1)
        # A breach of limits has a flat charge, so its tangent holds only where it was taken.
        moved = cp.sum(cp.multiply(1 - 2.0 * plan.called, called - plan.called), 1)
        flat = supply.insecurity_cost * ~plan.dispatch.within_limits
        constraints.append(extra_cost >= tangent - cp.multiply(flat, moved))
    hourly = extra_cost + called @ customers.payment_per_hour
    milp = cp.Problem(
        cp.Minimize(cp.sum(hourly + supply.penalty_per_mwh * uncovered_mw)), constraints
    )
    enough = 0.5 * _RELATIVE_GAP * abs(base.sum())
    with warnings.catch_warnings():  # of the limit on nodes, whose effect `Plan.gap` states
        warnings.simplefilter("ignore", UserWarning)
        milp.solve(cp.HIGHS, mip_rel_gap=0, mip_abs_gap=enough, mip_max_nodes=_MOST_NODES)
    if called.value is None:
        return None, -np.inf, False
    highs: Any = milp.solver_stats.extra_stats
    bound = problem.period_hours * (base.sum() + highs.mip_dual_bound)
    return called.value > 0.5, bound, milp.status == cp.OPTIMAL


def _myopic_by_cuts(problem: PeakProblem) -> Plan:
    calls_left, plans = problem.customers.max_calls, []
    for t in range(len(problem.load_scale)):
        scale, shortage_mw = problem.load_scale[[t]], problem.shortage_mw[[t]]
        period = replace(problem, load_scale=scale, shortage_mw=shortage_mw)
        plans.append(_by_cuts(period, calls_left))
        calls_left = calls_left - plans[-1].called[0]
    dispatch = Dispatch(*map(np.concatenate, zip(*(plan.dispatch for plan in plans), strict=True)))
    return settle_plan(problem, np.concatenate([plan.called for plan in plans]), dispatch)
