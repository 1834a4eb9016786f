"""The point of voltage collapse after each outage, among the modes of the voltage regulators."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.cache import cached_each
from ilmgym.envs.reactive.model.generators import EDGE_MVAR, Capability, with_heating_limits
from ilmgym.envs.reactive.model.procurement import (
    Loadability,
    has_many_generators,
    loadability_programme,
)
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Problem, Solution

AT_MIN, REGULATING, AT_MAX = -1, 0, 1

# Each start tightens (4.9) and (4.10) through these allowances, in p.u. of Mvar times voltage.
_STARTS = ((1e-2, 1e-4, 1e-6), (1e-6,))
_OFF_SET_POINT_VM = 1e-4
_COLLAPSED_VM, _RUNAWAY_VM = 0.3, 2.0
_SCANNED_LOADS = np.geomspace(0.1, 21, 64)  # 1 + the loading factor
_REFINEMENTS, _LOADS_IN_REFINEMENT = 4, 12


class _CurveEnd(NamedTuple):
    """The greatest multiple of the load at which a power flow keeps the limits."""

    load: float
    flow: PowerFlow
    at_limit: bool
    """Whether a limit ends the curve. Otherwise the flow has diverged, maybe short of collapse."""


class LoadabilityStudy:
    """Maximum loadability with the limits of voltage regulators: El-Samahy 2008, (4.1)-(4.12).

    The reactive limits are the network's. El-Samahy's own results ignore the voltage floor of
    (4.6) and the cap on output (4.8), so each applies only on request.
    """

    def __init__(self, net: Network, voltage_floor: bool = False, output_cap: bool = False) -> None:
        self.net = net
        self._floor = net.vm_min if voltage_floor else np.full(net.n_bus, _COLLAPSED_VM)
        self._free = net.gen_regulates & (net.gen_max_mvar > net.gen_min_mvar)
        self._ceiling = net.vm_max.copy()
        np.maximum.at(self._ceiling, net.gen_bus[self._free], net.gen_vm[self._free])
        self._output_cap = output_cap

    @cached_property
    def _problem(self) -> Problem:
        return loadability_programme(self.net, self._output_cap)

    def solve(self, outage: int | None = None) -> Loadability | None:
        """The best local optimum with one branch out, or None if no start finds a solution."""
        solutions = [self._from_relaxation(outage, allowances) for allowances in _STARTS]
        found = [each for each in solutions if each is not None]
        if not found:
            return None
        return self._result(outage, min(found, key=lambda each: round(each.objective, 3)))

    def solve_with(self, modes: Ints, outage: int | None = None) -> Loadability | None:
        """The optimum at which each generator is `AT_MIN`, `REGULATING` or `AT_MAX` as given."""
        solution = self._in_modes(outage, modes, None)
        return self._result(outage, solution) if solution.ok else None

    def follow_curve(self, outage: int | None = None) -> Loadability | None:
        """The optimum in the modes that power flows reach as the load grows, without ceilings.

        Set points that were optimised for one load leave some voltage too high at most others.
        That does not limit the load, and the auction chooses new set points within the ceilings.
        """
        if (end := self._curve_end(outage)) is None:
            return None
        net, flow, modes = self.net, end.flow, self._modes(end.flow.vm[0])
        start: dict[str, Any] = {name: getattr(flow, name)[0] for name in ("vm", "va", "gen_mvar")}
        start["loading_factor"] = end.load - 1
        start["slack_factor"] = flow.gen_mw.sum() / net.gen_mw.sum() - end.load
        in_modes = partial(self._in_modes, outage, ceiling=np.full(net.n_bus, _RUNAWAY_VM))
        if not (solution := in_modes(modes, start)).ok:
            return self.solve(outage)
        if not end.at_limit:
            solution = self._switch_at_corners(in_modes, modes, solution)
        return self._result(outage, solution)

    def _curve_end(self, outage: int | None) -> _CurveEnd | None:
        net, loads, end = self.net, _SCANNED_LOADS, None
        for _ in range(1 + _REFINEMENTS):
            flow = power_flow(
                net,
                loads[:, None] * net.load_mw,
                loads[:, None] * net.load_mvar,
                gen_mw=loads[:, None] * net.gen_mw,
                slack_share=np.maximum(net.gen_mw, 0.0),
                branch_out=np.arange(net.n_branch) == outage,
                q_limits=True,
                release_q_limits=True,
                slack_q_limits=True,
            )
            kept = flow.solved & (flow.loading <= 1).all(axis=1) & (flow.vm >= self._floor).all(1)
            if self._output_cap:
                kept &= (flow.gen_mw <= net.gen_max_mw).all(axis=1)
            if not kept.any():
                break
            last = np.flatnonzero(kept)[-1]
            beyond = min(last + 1, len(loads) - 1)
            end = _CurveEnd(loads[last], flow[last], bool(flow.solved[beyond]))
            loads = np.linspace(loads[last], loads[beyond], _LOADS_IN_REFINEMENT)
        return end

    def _modes(self, vm: Floats, tolerance: float = 1e-9) -> Ints:
        drop = self.net.gen_vm - vm[self.net.gen_bus]
        return np.where(abs(drop) > tolerance, np.sign(drop), REGULATING).astype(int)

    def _from_relaxation(self, outage: int | None, allowances: Iterable[float]) -> Solution | None:
        solution = None
        for allowance in allowances:
            bounds = {"vm": (self._floor, self._ceiling), "regulator": (None, allowance)}
            solution = self._problem.solve(self._outage(outage), bounds=bounds, start=solution)
            if not solution.ok:
                return None
        assert solution is not None
        modes = self._modes(solution["vm"], _OFF_SET_POINT_VM)
        in_modes = partial(self._in_modes, outage)
        solution = in_modes(modes, solution)
        return self._switch_at_corners(in_modes, modes, solution) if solution.ok else None

    def _switch_at_corners(
        self, in_modes: Callable[[Ints, Solution], Solution], modes: Ints, best: Solution
    ) -> Solution:
        """A generator on both its limit and its set point may go on along either: try the other."""
        net = self.net
        while True:
            limit = self._limit_reached(best)
            on_set_point = abs(best["vm"][net.gen_bus] - net.gen_vm) < 1e-6
            for bus in np.unique(net.gen_bus[self._free & on_set_point & (limit != REGULATING)]):
                switched = np.where(net.gen_bus == bus, limit - modes, modes)
                rival = in_modes(switched, best)
                if rival.ok and rival.objective < best.objective - 1e-3:
                    best, modes = rival, switched
                    break
            else:
                return best

    def _in_modes(
        self,
        outage: int | None,
        modes: Ints,
        start: Solution | Mapping[str, Any] | None,
        ceiling: Floats | None = None,
    ) -> Solution:
        """With the regulators' modes fixed, (4.9)-(4.12) are bounds and the duals are regular."""
        net, floor = self.net, self._floor.copy()
        ceiling = (self._ceiling if ceiling is None else ceiling).copy()
        not_below, not_above = self._free & (modes != AT_MAX), self._free & (modes != AT_MIN)
        floor[net.gen_bus[not_below]] = net.gen_vm[not_below]
        ceiling[net.gen_bus[not_above]] = net.gen_vm[not_above]
        least = np.where(modes == AT_MAX, net.gen_max_mvar, net.gen_min_mvar)
        most = np.where(modes == AT_MIN, net.gen_min_mvar, net.gen_max_mvar)
        least, most = np.where(net.gen_regulates, [least, most], net.gen_mvar)
        bounds = {"vm": (floor, ceiling), "gen_mvar": (least, most)}
        return self._problem.solve(self._outage(outage), bounds=bounds, start=start)

    def _outage(self, outage: int | None) -> dict[str, Floats]:
        return {"branch_out": (np.arange(self.net.n_branch) == outage).astype(float)}

    def _limit_reached(self, solution: Solution) -> Ints:
        mvar, net = solution["gen_mvar"], self.net
        at_max, at_min = mvar > net.gen_max_mvar - EDGE_MVAR, mvar < net.gen_min_mvar + EDGE_MVAR
        return np.select([at_max, at_min], [AT_MAX, AT_MIN], REGULATING)

    def _result(self, outage: int | None, solution: Solution) -> Loadability:
        limit = self._limit_reached(solution)
        worth = np.where(limit != REGULATING, solution.dual("balance_mvar")[self.net.gen_bus], 0.0)
        return Loadability(
            outage=outage,
            loading_factor=float(solution["loading_factor"][0]),
            slack_factor=float(solution["slack_factor"][0]),
            mvar=solution["gen_mvar"],
            vm=solution["vm"][self.net.gen_bus],
            demand_multiplier=0.0 - worth,
            upper_multiplier=np.where(limit == AT_MAX, worth, 0.0),
            lower_multiplier=np.where(limit == AT_MIN, worth, 0.0),
            keeps_ceilings=bool((solution["vm"] <= self._ceiling + _OFF_SET_POINT_VM).all()),
        )


def loadability_by_outage(
    net: Network,
    capability: Capability,
    outages: Sequence[int | None],
    voltage_floor: bool = False,
    output_cap: bool = False,
) -> list[Loadability | None]:
    """The first step, for each outage. None stands for the intact network, and for no solution.

    Power flows guide the search among many generators, where the relaxations are slow and often
    fail, and also if the relaxations solve no outage at all.
    """
    inputs = (with_heating_limits(net, capability), voltage_floor, output_cap)
    study = LoadabilityStudy(*inputs)

    def each(solve: Callable[[int | None], Loadability | None]) -> list[Loadability | None]:
        key = inputs, solve.__name__
        return cached_each("reactive-loadability", key, outages, solve, "Maximum loadability")

    if not has_many_generators(net) and any(results := each(study.solve)):
        return results
    return each(study.follow_curve)


def worst_case(net: Network, results: Sequence[Loadability | None]) -> Loadability:
    """The solution with the least loading factor."""
    solved = [each for each in results if each is not None]
    if not solved:
        raise InputError(
            f"{net.name}: at its generators' voltage set points, no load was found that the "
            "network can carry within its ratings; check both with `ilmgym check`"
        )
    return min(solved, key=lambda each: each.loading_factor)
