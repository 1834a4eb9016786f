"""The point of voltage collapse after each outage, among the modes of the voltage regulators."""

from collections.abc import Iterable, Sequence

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.cache import cached_each
from ilmgym.envs.reactive.model.generators import EDGE_MVAR, Capability, with_heating_limits
from ilmgym.envs.reactive.model.procurement import Loadability, loadability_programme
from ilmgym.errors import InputError
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Solution

AT_MIN, REGULATING, AT_MAX = -1, 0, 1

# Each start tightens (4.9) and (4.10) through these allowances, in p.u. of Mvar times voltage.
_STARTS = ((1e-2, 1e-4, 1e-6), (1e-6,))
_OFF_SET_POINT_VM = 1e-4
_COLLAPSED_VM = 0.3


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
        self._problem = loadability_programme(net, output_cap)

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

    def _from_relaxation(self, outage: int | None, allowances: Iterable[float]) -> Solution | None:
        solution = None
        for allowance in allowances:
            bounds = {"vm": (self._floor, self._ceiling), "regulator": (None, allowance)}
            solution = self._problem.solve(self._outage(outage), bounds=bounds, start=solution)
            if not solution.ok:
                return None
        assert solution is not None
        drop = self.net.gen_vm - solution["vm"][self.net.gen_bus]
        modes = np.where(abs(drop) > _OFF_SET_POINT_VM, np.sign(drop), REGULATING).astype(int)
        solution = self._in_modes(outage, modes, solution)
        return self._switch_at_corners(outage, modes, solution) if solution.ok else None

    def _switch_at_corners(self, outage: int | None, modes: Ints, best: Solution) -> Solution:
        """A generator on both its limit and its set point may go on along either: try the other."""
        net = self.net
        while True:
            limit = self._limit_reached(best)
            on_set_point = abs(best["vm"][net.gen_bus] - net.gen_vm) < 1e-6
            for bus in np.unique(net.gen_bus[self._free & on_set_point & (limit != REGULATING)]):
                switched = np.where(net.gen_bus == bus, limit - modes, modes)
                rival = self._in_modes(outage, switched, best)
                if rival.ok and rival.objective < best.objective - 1e-3:
                    best, modes = rival, switched
                    break
            else:
                return best

    def _in_modes(self, outage: int | None, modes: Ints, start: Solution | None) -> Solution:
        """With the regulators' modes fixed, (4.9)-(4.12) are bounds and the duals are regular."""
        net, floor, ceiling = self.net, self._floor.copy(), self._ceiling.copy()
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
        )


def loadability_by_outage(
    net: Network,
    capability: Capability,
    outages: Sequence[int | None],
    voltage_floor: bool = False,
    output_cap: bool = False,
) -> list[Loadability | None]:
    """The first step, for each outage. None stands for the intact network, and for no solution."""
    inputs = (with_heating_limits(net, capability), voltage_floor, output_cap)
    study = LoadabilityStudy(*inputs)
    return cached_each("reactive-loadability", inputs, outages, study.solve, "Maximum loadability")


def worst_case(net: Network, results: Sequence[Loadability | None]) -> Loadability:
    """The solution with the least loading factor."""
    solved = [each for each in results if each is not None]
    if not solved:
        raise InputError(
            f"{net.name}: no loading keeps the voltage ceilings and branch ratings at the "
            "generators' set points; check them, or study other outages"
        )
    return min(solved, key=lambda each: each.loading_factor)
