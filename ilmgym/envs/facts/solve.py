"""The optimum of step 2: branch and bound over whole, ordered blocks on the AC programme."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.common.requirements import MOST_ROUNDS, Cuts, Requirements
from ilmgym.envs.facts.kernel import Settlement
from ilmgym.envs.facts.model import Blocks, Case, Hour, Orders, grid_ranges, redispatch_programme
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.opf import Problem, Solution

Relaxation = Callable[[Bools, Bools, Solution | None], Solution]
"""Solves with some blocks taken and only some allowed, from an earlier solution if there is one."""

GAP = 0.005
"""Dollars by which a choice must promise to beat the best so far, to be looked at."""
_WHOLE = 1e-5
_SECURE_MVA = 1e-4
_STARTS_IF_INSECURE = 4
_AT_END = 0.05  # of a device's range
_MOST_LISTED = 4096
_NUDGE_PU = 1e-3
_NO_LIMIT = 1e6
_POLYGON_SIDES = 16
_WATCHED_LOADING = 0.7
_WATCHED_VM = 0.02
_CLEARANCE, _ROUNDING_MATTERS_PU = 3e-8, 5.0
_PLANNED_VM_MARGIN = 0.01
_PLANNED_MVAR_MARGIN = 0.2


class Effort(NamedTuple):
    starts: int = 4
    """Random starts of the first relaxation and of every whole choice of blocks."""
    max_solves: int = 500
    shortcuts: bool = False
    """Whether to prune by tangents, and to leave out distant limits unless they get broken."""


class Redispatch(NamedTuple):
    orders: Orders
    """A batch of one."""
    solution: Solution
    gap: float
    """The dollars that a choice left unexamined might save: zero if the search finished."""
    solves: int


class Redispatcher:
    """Solves step 2 of a case for any hour. A result does not depend on earlier ones.

    `vm_range` bounds the set-point of each regulated bus, by default to the bus's band. It is
    given where the result becomes an action, which must stay secure once it is rounded.
    """

    def __init__(
        self, case: Case, effort: Effort, vm_range: tuple[Floats, Floats] | None = None
    ) -> None:
        self.case, self._effort, self._settle = case, effort, Settlement(case)
        net, regulated = case.net, case.regulated_buses
        self._vm_bounds = np.full(net.n_bus, 0.3), np.full(net.n_bus, 2.0)
        sides = vm_range or (net.vm_min[regulated], net.vm_max[regulated])
        for bounds, side in zip(self._vm_bounds, sides, strict=True):
            bounds[regulated] = side
        self._stated = _with_clearance(case) if vm_range else case
        self._without_checks = Settlement(replace(case, requirements=Requirements({})))
        self._programmes: dict[bool, Problem] = {}

    def solve(self, hour: Hour, dr: bool = True, facts: bool = True) -> Redispatch | None:
        """The optimum of a batch of one, or None if no start reaches a power flow solution."""
        parameters = self._parameters(hour)
        if not self.case.requirements:
            return self._within_limits(hour, parameters, dr, facts)
        cuts, best, least = self._cuts(hour), None, np.inf
        for _ in range(MOST_ROUNDS):
            found = self._within_limits(hour, parameters | cuts.parameters(), dr, facts)
            if found is None:
                break
            if (cost := self._settle(hour, found.orders).total[0]) < least + GAP:
                best, least = found, min(cost, least)
            if not cuts.refine(found.solution["controls"]):
                break
        return best

    def _within_limits(
        self, hour: Hour, parameters: dict[str, Floats], dr: bool, facts: bool
    ) -> Redispatch | None:
        """The search on the lean programme stands, unless it breaks a limit that was left out."""
        if self._effort.shortcuts and (found := self._search(hour, parameters, dr, facts, True)):
            cost = self._without_checks(hour, found.orders).total[0]
            if cost < found.solution.objective + 4 * GAP:
                return found
        return self._search(hour, parameters, dr, facts, lean=False)

    def relaxed(self, hour: Hour, start: Solution | None = None) -> Solution:
        """The optimum if parts of blocks could be taken."""
        parameters, bounds = self._parameters(hour), {"vm": self._vm_bounds}
        problem, cuts = self._programme(False), self._cuts(hour)
        solve = partial(problem.solve, bounds=bounds, starts=self._effort.starts)
        found = self._restarted_if_insecure(
            problem, parameters, bounds, solve(parameters, start=start)
        )
        for _ in range(MOST_ROUNDS * bool(self.case.requirements)):
            if not (found.ok and cuts.refine(found["controls"])):
                break
            found = solve(parameters | cuts.parameters(), start=found)
        return found

    def _cuts(self, hour: Hour) -> Cuts:
        flows = partial(_flows_at, self.case, self._settle, hour)
        return Cuts(self.case.requirements, flows, _nudges(self.case))

    def _search(
        self, hour: Hour, parameters: dict[str, Floats], dr: bool, facts: bool, lean: bool
    ) -> Redispatch | None:
        case, effort = self.case, self._effort
        settings = grid_ranges(case.devices)
        if not facts:
            settings[:] = np.clip(0.0, *settings)
        bounds = {"vm": self._vm_bounds, "setting_pu": settings}
        instance = self._programme(lean), parameters
        solve = partial(self._solve, *instance, bounds)
        # (16) pays a lowered unit along a concave curve, so the search must lower its tangents.
        concavity = float(case.net.gen_cost[:, 0].max()) if effort.shortcuts else None
        blocks = case.blocks._replace(size_mw=hour.size_mw[0])
        search = BlockSearch(blocks, solve, effort.max_solves, concavity, allowed=dr)
        unexamined = search.run()
        if search.best is None:
            return None
        taken = search.best["taken"] > 0.5
        best = search.best
        if not self._wastes(best):  # a wasteful solution has had both sides tried by `_solve`
            best = _best_side_of_devices(*instance, bounds | {"taken": (taken, taken)}, best)
        counts = np.bincount(blocks.owner[taken], minlength=len(blocks.buses))
        gen_vm = best["vm"][None, case.net.gen_bus]
        orders = Orders(counts[None], best["gen_mw"][None], gen_vm, best["setting_pu"][None])
        gap = best.objective - unexamined if unexamined < best.objective - GAP else 0.0
        return Redispatch(orders, best, gap, search.solves)

    def _solve(
        self,
        problem: Problem,
        parameters: dict[str, Floats],
        bounds: dict[str, Any],
        taken: Bools,
        allowed: Bools,
        start: Solution | None,
    ) -> Solution:
        bounds = bounds | {"taken": (taken, allowed)}
        starts = self._effort.starts if start is None or np.array_equal(taken, allowed) else 1
        solution = problem.solve(parameters, bounds=bounds, start=start, starts=starts)
        if start is None:
            solution = self._restarted_if_insecure(problem, parameters, bounds, solution)
        if self._wastes(solution):
            return _best_side_of_devices(problem, parameters, bounds, solution)
        return solution

    def _restarted_if_insecure(
        self, problem: Problem, parameters: dict[str, Floats], bounds: Any, found: Solution
    ) -> Solution:
        """From a schedule far beyond the limits, Ipopt may trade one overload against another.

        It then rests at an insecure local optimum, although other starts find a secure one.
        """
        if self._effort.starts >= _STARTS_IF_INSECURE or is_secure(self.case, found):
            return found
        start = found if found.ok else None
        rival = problem.solve(parameters, bounds=bounds, start=start, starts=_STARTS_IF_INSECURE)
        is_better = rival.ok and (not found.ok or rival.objective < found.objective - GAP)
        return rival if is_better else found

    def _wastes(self, solution: Solution) -> bool:
        """Whether more losses would cost less."""
        return solution.ok and solution.dual("balance_mw")[self.case.net.slack_bus] < -GAP

    def _parameters(self, hour: Hour) -> dict[str, Floats]:
        bus = self.case.blocks.bus
        ratios = {"mvar_per_mw": hour.load_mvar[0, bus] / hour.load_mw[0, bus]}
        return {name: rows[0] for name, rows in hour._asdict().items()} | ratios

    def _programme(self, lean: bool) -> Problem:
        if lean not in self._programmes:
            net = self.case.net
            branches, buses = np.ones(net.n_branch, bool), np.ones(net.n_bus, bool)
            if lean:
                flow = power_flow(net)
                branches = flow.loading[0] > _WATCHED_LOADING
                buses = np.minimum(flow.vm[0] - net.vm_min, net.vm_max - flow.vm[0]) < _WATCHED_VM
            low, high = self._vm_bounds
            buses &= (low < net.vm_min) | (high > net.vm_max)
            self._programmes[lean] = redispatch_programme(self._stated, branches, buses)
        return self._programmes[lean]


def is_secure(case: Case, found: Solution) -> bool:
    return found.ok and found["penalty"].sum() < _SECURE_MVA * case.violation_per_mva


def _with_clearance(case: Case) -> Case:
    """Limits that are tighter by more than rounding an action to float32 moves the flow.

    That error grows with the network. In a small one, the step's own tolerance covers it.
    """
    net, load_mw = case.net, abs(case.net.load_mw).sum()
    if load_mw < _ROUNDING_MATTERS_PU * net.base_mva:
        return case
    insets = {
        ("vm_min", "vm_max"): _CLEARANCE,
        ("gen_min_mvar", "gen_max_mvar"): _CLEARANCE * load_mw * net.gen_regulates,
        ("gen_min_mw", "gen_max_mw"): _CLEARANCE * load_mw * case.balancing,
    }
    limits: dict[str, Any] = {"rating_mva": net.rating_mva * (1 - 10 * _CLEARANCE)}
    for (lower, upper), wanted in insets.items():
        least, most = getattr(net, lower), getattr(net, upper)
        inset = np.minimum(wanted, (most - least) / 4)
        limits |= {lower: least + inset, upper: most - inset}
    return replace(case, net=net.replace(**limits))


def _control_counts(case: Case) -> list[int]:
    """The programme's `controls` are each DR bus's cut, the outputs, set-points and settings."""
    return [len(case.blocks.buses), case.net.n_gen, len(case.regulated_buses), len(case.devices)]


def _nudges(case: Case) -> Floats:
    sizes = [case.net.base_mva, case.net.base_mva, 0.2, 1.0]
    return _NUDGE_PU * np.repeat(sizes, _control_counts(case))


def _flows_at(case: Case, settle: Settlement, hour: Hour, controls: Floats) -> PowerFlow:
    net, buses = case.net, case.blocks.buses
    cut_mw, gen_mw, held_vm, setting_pu = np.hsplit(controls, np.cumsum(_control_counts(case)[:-1]))
    left, vm = np.ones((2, len(controls), net.n_bus))
    left[:, buses] -= cut_mw / hour.load_mw[0, buses]
    vm[:, case.regulated_buses] = held_vm
    hours = Hour(*(part.repeat(len(controls), 0) for part in hour))
    hours = hours._replace(load_mw=left * hour.load_mw, load_mvar=left * hour.load_mvar)
    no_blocks = np.zeros(cut_mw.shape, np.int64)
    return settle.flow(hours, Orders(no_blocks, gen_mw, vm[:, net.gen_bus], setting_pu.copy()))


def linearised_dispatch(
    case: Case, settle: Settlement, hour: Hour, vm_range: tuple[Floats, Floats], margin: float
) -> Orders | None:
    """Step 2 as a MILP on the power flow's tangents at the schedule, if that flow has a solution.

    Each limit is tightened by `margin` of its range, for the error of the tangents.
    """
    import cvxpy as cp

    net, blocks, buses = case.net, case.blocks, case.regulated_buses
    schedule_mw, ranges = hour.schedule_mw[0], grid_ranges(case.devices)
    held_vm = np.zeros(net.n_bus)
    held_vm[net.gen_bus[net.gen_regulates]] = net.gen_vm[net.gen_regulates]
    start = np.r_[np.zeros(len(blocks.buses)), schedule_mw, held_vm[buses], np.clip(0.0, *ranges)]
    steps = _nudges(case)
    flow = _flows_at(case, settle, hour, start + np.vstack([0 * steps, np.diag(steps)]))
    if not flow.solved.all():
        return None

    least_mw = np.maximum(net.gen_min_mw, schedule_mw - case.reach_mw)
    most_mw = np.minimum(net.gen_max_mw, schedule_mw + case.reach_mw)
    count, moved_mw = len(blocks.buses), np.where(case.balancing, schedule_mw, [least_mw, most_mw])
    cuts_mw = np.outer([0, 1], hour.load_mw[0, blocks.buses])
    change = cp.Variable(
        len(start), bounds=list(np.hstack([cuts_mw, moved_mw, vm_range, ranges]) - start)
    )
    taken = cp.Variable(len(blocks.bus) or 1, boolean=True)

    def tangent(values: Floats) -> Any:
        return values[0] + ((values[1:] - values[0]).T / steps) @ change

    def beyond(values: Floats, least: Floats, most: Floats, share: Any = margin) -> Any:
        least, most = np.clip([least, most], -_NO_LIMIT, _NO_LIMIT)
        inset = share * np.minimum(most - least, 2 * net.base_mva)
        return cp.pos(cp.maximum(least + inset - tangent(values), tangent(values) - most + inset))

    at_bus = (net.gen_bus[:, None] == buses) & net.gen_regulates[:, None]
    mvar_limits = np.clip([net.gen_min_mvar, net.gen_max_mvar], -_NO_LIMIT, _NO_LIMIT) @ at_bus
    rating_mva, overload = (
        np.nan_to_num(net.rating_mva, posinf=0.0),
        cp.Variable(net.n_branch, nonneg=True),
    )
    branches, sides = _sides(flow)
    constraints = [tangent(sides) <= 1 - margin + overload[branches]] if len(branches) else []
    violation_mva = (
        rating_mva @ overload
        + case.mva_per_voltage_pu
        * cp.sum(
            beyond(flow.vm, net.vm_min, net.vm_max, margin * ~np.isin(np.arange(net.n_bus), buses))
        )
        + cp.sum(beyond(flow.gen_mvar @ at_bus, *mvar_limits))
        + cp.sum(beyond(flow.gen_mw, least_mw, most_mw, margin * case.balancing))
    )
    if case.requirements:
        margins = np.nan_to_num(case.requirements.margins(flow))
        violation_mva += case.mva_per_margin * cp.sum(cp.pos(margin - tangent(margins)))

    marginal_cost = 2 * net.gen_cost[:, 0] * schedule_mw + net.gen_cost[:, 1]
    fuel = cp.multiply(marginal_cost, tangent(flow.gen_mw) - schedule_mw)
    cost = cp.sum(fuel if case.signed else cp.abs(fuel)) + case.violation_per_mva * violation_mva
    if count:
        sizes_mw = (np.arange(count)[:, None] == blocks.owner) * hour.size_mw
        later = np.flatnonzero(blocks.rank)
        constraints += [
            change[:count] == sizes_mw @ taken,
            *(taken[k] <= taken[k - 1] for k in later),
        ]
        cost += (hour.size_mw[0] * hour.price_per_mwh[0]) @ taken
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.HIGHS)
    if change.value is None:
        return None
    _, gen_mw, held_vm[buses], setting_pu = np.split(
        start + change.value, np.cumsum(_control_counts(case)[:-1])
    )
    counts = np.bincount(blocks.owner, np.asarray(taken.value) > 0.5) if count else np.zeros(0)
    return Orders(
        counts.astype(np.int64)[None], gen_mw[None], held_vm[None, net.gen_bus], setting_pu[None]
    )


def _sides(flow: PowerFlow) -> tuple[Ints, Floats]:
    """A rating is a circle of MW and Mvar. For each side of a polygon: its branch, and loading."""
    rated = np.flatnonzero(np.isfinite(flow.net.rating_mva))
    ends = flow.from_mw + 1j * flow.from_mvar, flow.to_mw + 1j * flow.to_mvar
    power = np.array([end.real + 0j if flow.net.rating_kind == "mw" else end for end in ends])
    power = power[abs(power[:, 0]).argmax(axis=0), :, np.arange(flow.net.n_branch)].T[:, rated]
    share = power * flow.loading[:, rated] / np.maximum(abs(power), 1e-9)
    turns = np.linspace(0, 2 * np.pi, _POLYGON_SIDES, endpoint=False)
    sides = [(share * np.exp(-1j * (np.angle(share[0]) + turn))).real for turn in turns]
    return np.tile(rated, _POLYGON_SIDES), np.hstack(sides)


def _best_side_of_devices(
    problem: Problem, parameters: dict[str, Floats], bounds: dict[str, Any], best: Solution
) -> Solution:
    """Start again with each device at either end of its range, and keep it on that side.

    Where (16) pays for waste, either side of a range can hold a local optimum: both raise losses.
    The setting of least losses parts the sides, and need not lie in the middle.
    """
    ends = np.array(bounds["setting_pu"])
    for device, end in product(range(ends.shape[1]), ends):
        start = {name: best[name] for name in problem.layout.variables}
        setting, side = start["setting_pu"], ends.copy()
        span = np.ptp(ends[:, device])
        if not span or abs(end[device] - setting[device]) < _AT_END * span:
            continue
        side[:, device] = sorted([end[device], (end[device] + setting[device]) / 2])
        setting[device] = end[device]
        rival = problem.solve(parameters, bounds=bounds | {"setting_pu": tuple(side)}, start=start)
        if rival.ok and rival.objective < best.objective - GAP:
            freed = problem.solve(parameters, bounds=bounds, start=rival)
            best = freed if freed.ok and freed.objective < rival.objective + GAP else rival
    return best


def with_planned_voltages(case: Case) -> Case:
    """The case with the set-points of its own step 2, solved with margins on voltages and Mvar.

    The margins let the set-points stand while the load moves.
    """
    net = case.net
    vm_margin = np.minimum(_PLANNED_VM_MARGIN, (net.vm_max - net.vm_min) / 4)
    mvar_margin = _PLANNED_MVAR_MARGIN * np.nan_to_num(
        net.gen_max_mvar - net.gen_min_mvar, posinf=0
    )
    narrowed = net.replace(
        vm_min=net.vm_min + vm_margin,
        vm_max=net.vm_max - vm_margin,
        gen_min_mvar=net.gen_min_mvar + mvar_margin,
        gen_max_mvar=net.gen_max_mvar - mvar_margin,
    )
    plan = Redispatcher(replace(case, net=narrowed), Effort(starts=1)).relaxed(case.hour)
    if not plan.ok:
        raise InputError(f"{net.name}: no voltages carry its load; check it with `ilmgym check`")
    vm = plan["vm"].round(4)  # as an operator would state them, and the same on every machine
    angles = plan["va"].round(4)
    angles[net.slack_buses] = net.va_start[net.slack_buses]
    planned = net.replace(gen_vm=vm[net.gen_bus], vm_start=vm, va_start=angles)
    return replace(case, net=planned)


@dataclass(order=True)
class _Node:
    """The choices with from `fewest` to `most` blocks at each bus."""

    bound: float
    fewest: Ints = field(compare=False)
    most: Ints = field(compare=False)
    parent: Solution | None = field(compare=False)


class BlockSearch:
    """Finds `best`, the cheapest solution with whole blocks, as far as local solves can tell.

    Nodes are split on their relaxation, the most promising first. With a `concavity`, a node of
    few choices is instead listed in full, and each choice is priced by the tangents at all the
    solutions so far: only one that they leave in doubt is solved. Each tangent is lowered by
    `concavity` times the square of the distance in MW, for the cost is not quite convex.
    Unless `allowed`, no block is taken.
    """

    def __init__(
        self,
        blocks: Blocks,
        relax: Relaxation,
        max_solves: int,
        concavity: float | None = None,
        allowed: bool = True,
    ) -> None:
        self._owner, self._rank, self._size_mw = blocks.owner, blocks.rank, blocks.size_mw
        self._ahead_mw = blocks.ahead_mw(blocks.size_mw)
        self._mw_at_buses = self._size_mw[:, None] * np.eye(len(blocks.buses))[self._owner]
        self._relax, self._max_solves, self._concavity = relax, max_solves, concavity
        self._solved: list[Solution] = []
        self._failed_bound = np.inf
        self.solves = 0
        self.best: Solution | None = None
        most = np.bincount(self._owner) * allowed
        self._open = [_Node(-np.inf, np.zeros_like(most), most, None)]

    def run(self) -> float:
        """Search, and return the least cost that a choice left unexamined might have."""
        while self._open and self._worth_solving(self._open[0].bound):
            node = heapq.heappop(self._open)
            few = math.prod((node.most - node.fewest + 1).tolist()) <= _MOST_LISTED
            if few and self._concavity is not None and self._solved:
                self._list(node, self._concavity)
            else:
                self._split(node)
        return min([self._failed_bound, *(node.bound for node in self._open)])

    @property
    def _cutoff(self) -> float:
        return np.inf if self.best is None else self.best.objective - GAP

    def _worth_solving(self, bound: float) -> bool:
        return bound < self._cutoff and self.solves < self._max_solves

    def _solve(self, fewest: Ints, most: Ints, start: Solution | None) -> Solution:
        solution = self._relax(self._taken(fewest), self._taken(most), start)
        self.solves += 1
        if solution.ok:
            self._solved.append(solution)
            if np.array_equal(fewest, most) and solution.objective < self._cutoff:
                self.best = solution
        return solution

    def _taken(self, counts: Ints) -> Bools:
        return self._rank < counts[..., self._owner]

    def _split(self, node: _Node) -> None:
        solution = self._solve(node.fewest, node.most, node.parent)
        if not solution.ok and solution.status != "infeasible":
            self._failed_bound = min(self._failed_bound, node.bound)
        if not solution.ok or solution.objective >= self._cutoff:
            return
        # The relaxation may take a bus's blocks in any order, so they are packed from the first.
        share = solution["taken"]
        left_mw = (share @ self._mw_at_buses)[self._owner] - self._ahead_mw
        packed = (left_mw / self._size_mw).clip(0, 1)
        doubt = np.minimum(packed, 1 - packed)
        if doubt.max() < _WHOLE or self.best is None:
            nearest = np.bincount(self._owner, packed > 0.5).astype(np.int64)
            self._solve(nearest, nearest, solution)
        if doubt.max() < _WHOLE:
            doubt = abs(packed - share)
        undecided = self._taken(node.most) > self._taken(node.fewest)
        block = np.where(undecided, doubt * self._size_mw, -1).argmax()
        fewest, most = node.fewest.copy(), node.most.copy()
        fewest[self._owner[block]], most[self._owner[block]] = self._rank[block] + np.array([1, 0])
        heapq.heappush(self._open, _Node(solution.objective, node.fewest, most, solution))
        heapq.heappush(self._open, _Node(solution.objective, fewest, node.most, solution))

    def _list(self, node: _Node, concavity: float) -> None:
        spans = node.most - node.fewest + 1
        counts = np.tile(node.fewest, (spans.prod(), 1))
        counts[:, spans > 1] += np.indices(spans[spans > 1].tolist()).reshape(-1, len(counts)).T
        choices = self._taken(counts).astype(float)
        bounds, nearest, used = np.full(len(counts), -np.inf), np.zeros(len(counts), int), 0
        while True:
            for index, solution in enumerate(self._solved[used:], used):
                tangent = self._tangent(solution, choices, concavity)
                nearest[tangent > bounds] = index
                bounds = np.maximum(bounds, tangent)
            used, choice = len(self._solved), bounds.argmin()
            if not self._worth_solving(bound := max(bounds[choice], node.bound)):
                break
            self._solve(counts[choice], counts[choice], self._solved[nearest[choice]])
            bounds[choice] = np.inf
        heapq.heappush(self._open, _Node(bound, node.fewest, node.most, node.parent))

    def _tangent(self, solution: Solution, choices: Floats, concavity: float) -> Floats:
        step = choices - solution["taken"]
        distance_squared = ((step @ self._mw_at_buses) ** 2).sum(axis=1)
        return solution.objective + step @ solution.dual("taken") - concavity * distance_squared
