"""Maximum loadability, and what each generator's reactive power adds to it."""

from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reactive.capability import EDGE_MVAR
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Model, Problem, Solution, add_grid, column, pick

AT_MIN, REGULATING, AT_MAX = -1, 0, 1

# Each start tightens (4.9) and (4.10) through these allowances, in p.u. of Mvar times voltage.
_STARTS = ((1e-2, 1e-4, 1e-6), (1e-6,))
_OFF_SET_POINT_VM = 1e-4
_COLLAPSED_VM = 0.3
_WIDEST_LOADING = (-0.9, 20.0)


@dataclass(frozen=True)
class Loadability:
    """The point of collapse. Arrays are by generator, and multipliers in MW of load per Mvar."""

    outage: int | None
    loading_factor: float
    slack_factor: float
    """K_G."""
    mvar: Floats
    vm: Floats
    demand_multiplier: Floats
    """Lambda: the change in loadability for one more Mvar of demand at the generator's bus."""
    upper_multiplier: Floats
    """Gamma: the same for one more Mvar of upper limit."""
    lower_multiplier: Floats
    """Mu: the same for a lower limit that is one Mvar higher."""


class LoadabilityStudy:
    """Maximum loadability with the limits of voltage regulators: El-Samahy 2008, (4.1)-(4.12).

    The reactive limits are the network's. The thesis's own results ignore the voltage floor of
    (4.6) and the cap on output (4.8), so each applies only on request.
    """

    def __init__(self, net: Network, voltage_floor: bool = False, output_cap: bool = False) -> None:
        self.net = net
        self._floor = net.vm_min if voltage_floor else np.full(net.n_bus, _COLLAPSED_VM)
        self._free = net.gen_regulates & (net.gen_max_mvar > net.gen_min_mvar)
        self._ceiling = net.vm_max.copy()
        np.maximum.at(self._ceiling, net.gen_bus[self._free], net.gen_vm[self._free])
        self._problem = _build(net, output_cap)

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


def _build(net: Network, output_cap: bool) -> Problem:
    model = Model()
    loading = model.variable("loading_factor", 1, *_WIDEST_LOADING)
    slack = model.variable("slack_factor")
    gen_mw = column(net.gen_mw) * (1 + loading + slack)
    grid = add_grid(  # (4.2)-(4.7)
        model,
        net,
        load_mw=column(net.load_mw) * (1 + loading),
        load_mvar=column(net.load_mvar) * (1 + loading),
        gen_mw=gen_mw,
    )
    if output_cap:  # (4.8)
        model.constraint("output", gen_mw, upper=net.gen_max_mw, scale=net.base_mva)
    # (4.9)-(4.12) without v_a and v_b: a voltage leaves its set point only at a reactive limit.
    units = net.gen_regulates & (net.gen_max_mvar > net.gen_min_mvar)
    drop = column(net.gen_vm[units]) - pick(grid.vm, net.gen_bus[units])
    mvar = pick(grid.gen_mvar, units)
    above = (column(net.gen_max_mvar[units]) - mvar) * drop
    below = (column(net.gen_min_mvar[units]) - mvar) * drop
    model.constraint("regulator", ca.vertcat(above, below) / net.base_mva)
    model.cost("load_mw_lost", -net.load_mw.sum() * loading)  # (4.1), scaled to MW
    return model.build(max_iter=150)
