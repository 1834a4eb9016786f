"""The best calls: an AC optimal power flow for each subset, then a plan over the periods."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.cache import cached_each
from ilmgym.envs.peak.kernel import least_costs
from ilmgym.envs.peak.model import PeakProblem
from ilmgym.physics.opf import Problem, Solution

Method = Literal["enumeration", "cuts"]

_MOST_ENUMERATED_FLOWS = 1_000
_MOST_ENUMERATED_STATES = 20_000_000
_MOST_ROUNDS = 60
_MOST_UNFINISHED_ROUNDS = 5
_MOST_NODES = 2_000
_RELATIVE_GAP = 1e-5


class Dispatch(NamedTuple):
    """The purchases of one period, or of a stack of them. Money is in $/h."""

    purchase_cost: Floats
    loss_cost: Floats
    violation_cost: Floats
    within_limits: Bools
    loss_mw: Floats
    gen_mw: Floats
    gen_mvar: Floats
    price_per_mwh: Floats
    """At each bus: the rise in cost for one more MW of load."""
    vm: Floats

    @property
    def cost(self) -> Floats:
        return self.purchase_cost + self.loss_cost + self.violation_cost

    def at(self, *place: Any) -> "Dispatch":
        """Part of a stack."""
        return Dispatch(*(column[place] for column in self))


class Supply:
    """Buys a period's load, by the best of `starts` local optima of the AC problem."""

    def __init__(self, problem: PeakProblem, starts: int) -> None:
        self.problem, self.starts = problem, starts
        self._programmes: dict[bool, Problem] = {}

    def dispatch(self, load_scale: float, called: Array, near: Solution | None = None) -> Dispatch:
        """Where the limits cannot be kept, this is the cheapest breach of them.

        A solution that is `near` takes the place of the starts, unless it leads nowhere.
        """
        loads = self.problem.loads(load_scale, called)
        found = near and self._programme(soft=False).solve(loads, start=near)
        if not (found and found.ok):
            found = self._solve(loads, soft=False)
        if not (within_limits := found.ok):
            found = self._solve(loads, soft=True)
        if not found.ok:
            return self._blackout(loads["load_mw"])
        violation = (
            0.0 if within_limits else found["violation"].sum() + self.problem.insecurity_cost
        )
        return Dispatch(
            purchase_cost=found["purchase"].sum(),
            loss_cost=found["losses"].sum(),
            violation_cost=np.asarray(violation),
            within_limits=np.asarray(within_limits),
            loss_mw=found["lost_mw"].sum(),
            gen_mw=found["gen_mw"],
            gen_mvar=found["gen_mvar"],
            price_per_mwh=found.dual("load_mw"),
            vm=found["vm"],
        )

    def can_keep_limits(self, load_scale: float) -> bool:
        """Whether the network can carry the load within its limits, with nobody or all called."""
        calls = np.repeat([[False], [True]], len(self.problem.customers), axis=1)
        loads = (self.problem.loads(load_scale, called) for called in calls)
        return any(self._solve(each, soft=False).ok for each in loads)

    def table(self, load_scales: Floats) -> Dispatch:
        """A dispatch for each (load scale, subset of customers), kept in the disk cache."""
        problem, subsets = self.problem, Budgets(self.problem.max_calls).subsets
        rules = problem.loss_price_per_mwh, problem.penalty_per_mwh, problem.free_mvar, self.starts
        rows = cached_each(
            "peak-supply",
            (problem.net.fingerprint, problem.customers.bus, problem.customers.mw, rules),
            [round(float(scale), 12) for scale in load_scales],
            partial(self._for_each, subsets),
            "Solving the optimal power flows",
        )
        return _stack(rows)

    def _for_each(self, subsets: Bools, load_scale: float) -> Dispatch:
        """If further starts find nothing better with nobody or all called, the rest start warm."""
        programme, ends = self._programme(soft=False), subsets[[0, -1]]
        loads = [self.problem.loads(load_scale, called) for called in ends]
        near = programme.solve(loads[0])

        def is_best(each: dict[str, Any]) -> bool:
            warm, best = (programme.solve(each, start=near, starts=n) for n in (1, self.starts))
            return warm.ok and warm.objective == best.objective

        start = near if near.ok and all(map(is_best, loads)) else None
        return _stack([self.dispatch(load_scale, called, start) for called in subsets])

    def _solve(self, loads: dict[str, Any], soft: bool) -> Solution:
        return self._programme(soft).solve(loads, starts=self.starts)

    def _programme(self, soft: bool) -> Problem:
        if soft not in self._programmes:
            self._programmes[soft] = self.problem.supply_programme(soft)
        return self._programmes[soft]

    def _blackout(self, load_mw: Floats) -> Dispatch:
        """No operating point was found at all, so the whole load counts as lost."""
        problem, zero, at_buses = self.problem, np.zeros(()), np.zeros(len(load_mw))
        lost = np.asarray(problem.penalty_per_mwh * abs(load_mw).sum() + problem.insecurity_cost)
        output, prices = np.zeros(problem.net.n_gen), at_buses + problem.penalty_per_mwh
        return Dispatch(
            zero, zero, lost, np.asarray(False), zero, output, output, prices, at_buses + 1
        )


def _stack(dispatches: list[Dispatch]) -> Dispatch:
    return Dispatch(*map(np.array, zip(*dispatches, strict=True)))


@dataclass(frozen=True, eq=False)
class Budgets:
    """Numbers each combination of calls left, with one digit a customer."""

    max_calls: Ints

    @property
    def count(self) -> int:
        return math.prod(int(calls) + 1 for calls in self.max_calls)

    @cached_property
    def subsets(self) -> Bools:
        """Row s marks the customers whose bits are set in s."""
        return np.arange(2 ** len(self.max_calls))[:, None] & self.bits > 0

    @cached_property
    def strides(self) -> Ints:
        return np.cumprod([1, *(self.max_calls[:-1] + 1)])

    @cached_property
    def bits(self) -> Ints:
        """`called @ bits` is the number of a subset."""
        return 2 ** np.arange(len(self.max_calls))

    @cached_property
    def spent(self) -> Ints:
        """How far each subset lowers the number of a combination."""
        return self.subsets @ self.strides

    @cached_property
    def callable_subset(self) -> Ints:
        """For each combination, the subset of the customers who have a call left."""
        calls_left = np.arange(self.count)[:, None] // self.strides % (self.max_calls + 1)
        return (calls_left > 0) @ self.bits

    def allowed(self, calls_left: Ints) -> Bools:
        """(batch, subset): whether everyone in the subset has a call left."""
        return np.arange(len(self.subsets)) & ((calls_left <= 0) @ self.bits)[:, None] == 0


def later_costs(budgets: Budgets, cost: Floats, chance: Floats, transition: Floats) -> Floats:
    """`[t, regime, calls left]`: the least expected cost of the periods after period t.

    `cost[t, regime, case, subset]` is a period's cost. The regime is a Markov chain with the matrix
    `transition`, and each period's case is drawn afresh by `chance`. Both are seen before calling.
    """
    periods, regimes = cost.shape[:2]
    later = np.zeros((periods, regimes, budgets.count))
    best = np.empty((regimes, budgets.count))
    for t in range(periods - 1, 0, -1):
        for regime in range(regimes):
            best[regime] = chance @ least_costs(
                cost[t, regime], later[t, regime], budgets.callable_subset, budgets.spent
            )
        later[t - 1] = transition @ best
    return later


def best_subsets(budgets: Budgets, cost: Floats, myopic: bool = False) -> Ints:
    """The subset to call in each period, where `cost[t, subset]` is known in advance.

    A myopic plan takes each period's cheapest subset, whatever that leaves for the later ones.
    """
    certain = np.ones(1)
    later = None if myopic else later_costs(budgets, cost[:, None, None], certain, certain[None])
    calls_left, plan = budgets.max_calls.copy(), np.zeros(len(cost), np.int64)
    for t in range(len(cost)):
        choices = np.flatnonzero(budgets.allowed(calls_left[None])[0])
        total = cost[t, choices]
        if later is not None:
            total = total + later[t, 0, calls_left @ budgets.strides - budgets.spent[choices]]
        plan[t] = choices[total.argmin()]
        calls_left -= budgets.subsets[plan[t]]
    return plan


@dataclass(frozen=True, eq=False)
class Plan:
    """Each array has the periods on its first axis."""

    called: Bools
    dispatch: Dispatch
    cost: Floats
    """Dollars, with the price of what is uncovered."""
    uncovered_mw: Floats
    gap: float = 0.0
    """The dollars that a plan which the search by cuts did not reach might still save."""

    @property
    def total(self) -> float:
        return float(self.cost.sum())


def choose_method(problem: PeakProblem) -> Method:
    flows = len(set(problem.load_scale)) * 2 ** len(problem.customers)
    states = len(problem.load_scale) * Budgets(problem.max_calls).count
    small = flows <= _MOST_ENUMERATED_FLOWS and states <= _MOST_ENUMERATED_STATES
    return "enumeration" if small else "cuts"


def best_plan(supply: Supply, myopic: bool = False, method: Method | None = None) -> Plan:
    """The plan of least total cost, or if `myopic` of least cost in each period in turn."""
    problem = supply.problem
    if (method or choose_method(problem)) == "enumeration":
        return _by_enumeration(supply, myopic)
    if not myopic:
        return _by_cuts(supply, problem, problem.customers.max_calls)
    calls_left, plans = problem.customers.max_calls, []
    for scale, shortage_mw in zip(problem.load_scale, problem.shortage_mw, strict=True):
        period = replace(problem, load_scale=scale[None], shortage_mw=shortage_mw[None])
        plans.append(_by_cuts(supply, period, calls_left))
        calls_left = calls_left - plans[-1].called[0]
    dispatch = _stack([plan.dispatch.at(0) for plan in plans])
    return _settled(problem, np.concatenate([plan.called for plan in plans]), dispatch)


def _settled(problem: PeakProblem, called: Bools, dispatch: Dispatch) -> Plan:
    cost = problem.cost(dispatch.cost, problem.shortage_mw, called)
    uncovered_mw = problem.uncovered_mw(problem.shortage_mw, called @ problem.customers.mw)
    return Plan(called, dispatch, cost, uncovered_mw)


def _by_enumeration(supply: Supply, myopic: bool) -> Plan:
    """One optimal power flow for each subset (Liao's step 3), then dynamic programming."""
    problem = supply.problem
    scales, level = np.unique(problem.load_scale, return_inverse=True)
    table, budgets = supply.table(scales), Budgets(problem.max_calls)
    cost = problem.cost(table.cost[level], problem.shortage_mw[:, None], budgets.subsets)
    chosen = best_subsets(budgets, cost, myopic)
    return _settled(problem, budgets.subsets[chosen], table.at(level, chosen))


def _by_cuts(supply: Supply, problem: PeakProblem, max_calls: Ints) -> Plan:
    """Benders' decomposition, for more customers than can be enumerated.

    Nodal prices give a tangent of each period's supply cost at every plan tried, and a MILP over
    the tangents proposes the next plan. The tangents lie below a cost that is convex in the load.
    """

    def plan_of(called: Bools) -> Plan:
        dispatches = map(supply.dispatch, problem.load_scale, called)
        return _settled(problem, called, _stack(list(dispatches)))

    shape = len(problem.load_scale), len(problem.customers)
    tried = [plan_of(np.full(shape, calls)) for calls in (False, True)]
    best, bound, unfinished = tried[0], -np.inf, 0
    for _ in range(_MOST_ROUNDS):
        called, proved, finished = _propose(problem, max_calls, tried)
        if called is None:
            break
        bound, unfinished = max(bound, proved), unfinished + (not finished)
        repeated = any((called == plan.called).all() for plan in tried)
        tried.append(plan_of(called))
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

    customers = problem.customers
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
        flat = problem.insecurity_cost * ~plan.dispatch.within_limits
        constraints.append(extra_cost >= tangent - cp.multiply(flat, moved))
    hourly = extra_cost + called @ customers.payment_per_hour
    milp = cp.Problem(
        cp.Minimize(cp.sum(hourly + problem.penalty_per_mwh * uncovered_mw)), constraints
    )
    enough = 0.5 * _RELATIVE_GAP * abs(base.sum())
    with warnings.catch_warnings():  # cvxpy warns of the node limit, which `Plan.gap` covers
        warnings.simplefilter("ignore", UserWarning)
        milp.solve(cp.HIGHS, mip_rel_gap=0, mip_abs_gap=enough, mip_max_nodes=_MOST_NODES)
    if called.value is None:
        return None, -np.inf, False
    highs: Any = milp.solver_stats.extra_stats
    bound = problem.period_hours * (base.sum() + highs.mip_dual_bound)
    return called.value > 0.5, bound, milp.status == cp.OPTIMAL
