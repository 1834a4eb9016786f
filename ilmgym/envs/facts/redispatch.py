"""Step 2: the cheapest blocks, redispatch, voltages and device settings that suit the network."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats
from ilmgym.envs.facts.case import Case, Hour
from ilmgym.envs.facts.devices import grid_ranges
from ilmgym.envs.facts.programme import redispatch_programme
from ilmgym.envs.facts.search import GAP, BlockSearch
from ilmgym.envs.facts.settlement import Decision, Settlement
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.opf import Problem, Solution

_WATCHED_LOADING = 0.7
_WATCHED_VM = 0.02
_PLANNED_VM_MARGIN = 0.01
_PLANNED_MVAR_MARGIN = 0.2


class Effort(NamedTuple):
    starts: int = 4
    """Random starts of the first relaxation and of every whole choice of blocks."""
    max_solves: int = 500
    shortcuts: bool = False
    """Whether to prune by tangents, and to leave out distant limits unless they get broken."""


class Redispatch(NamedTuple):
    decision: Decision
    """A batch of one."""
    solution: Solution
    gap: float
    """The dollars that a choice left unexamined might save: zero if the search finished."""
    solves: int


class Redispatcher:
    """Solves step 2 of a case for any hour. A result does not depend on earlier ones.

    `vm_range` bounds the set-point of each regulated bus, by default to the bus's band.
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
        self._programmes: dict[bool, Problem] = {}

    def solve(self, hour: Hour, dr: bool = True, facts: bool = True) -> Redispatch | None:
        """The optimum of a batch of one, or None if no start reaches a power flow solution."""
        if self._effort.shortcuts and (found := self._search(hour, dr, facts, lean=True)):
            cost = self._settle(hour, found.decision).total[0]
            if cost < found.solution.objective + 4 * GAP:
                return found
        return self._search(hour, dr, facts, lean=False)

    def relaxed(self) -> Solution:
        """The case's own optimum if parts of blocks could be taken."""
        parameters, bounds = self._parameters(self.case.hour), {"vm": self._vm_bounds}
        return self._programme(False).solve(parameters, bounds=bounds, starts=self._effort.starts)

    def _search(self, hour: Hour, dr: bool, facts: bool, lean: bool) -> Redispatch | None:
        case, effort = self.case, self._effort
        settings = grid_ranges(case.devices)
        if not facts:
            settings[:] = np.clip(0.0, *settings)
        bounds = {"vm": self._vm_bounds, "setting_pu": settings}
        instance = self._programme(lean), self._parameters(hour)
        solve = partial(self._solve, *instance, bounds)
        # A unit that is lowered is paid along a concave curve.
        concavity = float(case.net.gen_cost[:, 0].max()) if effort.shortcuts else None
        blocks = case.blocks._replace(size_mw=hour.size_mw[0])
        search = BlockSearch(blocks, solve, effort.max_solves, concavity, allowed=dr)
        unexamined = search.run()
        if search.best is None:
            return None
        taken = search.best["taken"] > 0.5
        best = search.best
        if not self._wastes(best):  # else that has been done
            best = _best_side_of_devices(*instance, bounds | {"taken": (taken, taken)}, best)
        counts = np.bincount(blocks.owner[taken], minlength=len(blocks.buses))
        gen_vm = best["vm"][None, case.net.gen_bus]
        decision = Decision(counts[None], best["gen_mw"][None], gen_vm, best["setting_pu"][None])
        gap = best.objective - unexamined if unexamined < best.objective - GAP else 0.0
        return Redispatch(decision, best, gap, search.solves)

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
        if self._wastes(solution):
            return _best_side_of_devices(problem, parameters, bounds, solution)
        return solution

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
            self._programmes[lean] = redispatch_programme(self.case, branches, buses)
        return self._programmes[lean]


def _best_side_of_devices(
    problem: Problem, parameters: dict[str, Floats], bounds: dict[str, Any], best: Solution
) -> Solution:
    """Start again with each device at the far end of its range, and keep it on that side.

    Where (16) pays for waste, either side of a range can hold a local optimum: both raise losses.
    """
    least, most = bounds["setting_pu"]
    for device in np.flatnonzero(least < most):
        start = {name: best[name] for name in problem.layout.variables}
        setting, side = start["setting_pu"], np.array([least, most])
        far = side[abs(side[:, device] - setting[device]).argmax(), device]
        side[:, device] = sorted([far, (far + setting[device]) / 2])
        setting[device] = far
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
    plan = Redispatcher(dataclasses.replace(case, net=narrowed), Effort(starts=1)).relaxed()
    if not plan.ok:
        raise InputError(f"{net.name}: no voltages carry its load; check it with `ilmgym check`")
    vm = plan["vm"].round(4)  # as an operator would state them, and the same on every machine
    planned = net.replace(gen_vm=vm[net.gen_bus], vm_start=vm, va_start=_angles(case, plan))
    return dataclasses.replace(case, net=planned)


def _angles(case: Case, plan: Solution) -> Floats:
    angles = plan["va"].round(4)
    angles[case.net.slack_buses] = case.net.va_start[case.net.slack_buses]
    return angles
