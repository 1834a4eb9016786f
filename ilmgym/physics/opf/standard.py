"""The standard AC optimal power flow, as MATPOWER and PGLib state it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.errors import InputError
from ilmgym.params import whole_number
from ilmgym.physics.network import Network
from ilmgym.physics.opf.grid import add_grid, generation_cost
from ilmgym.physics.opf.model import Model
from ilmgym.physics.opf.problem import Solution, Status

_RELATIVE_GAP = 1e-6
_MOST_SPLITS = 50
_MOST_ITERATIONS = 1000


@dataclass(frozen=True, eq=False)
class OptimalPowerFlow:
    """A local optimum. Unless `status` is "optimal", the objective and every array are NaN."""

    status: Status
    objective: float
    """The cost of generation in $/h."""
    gen_mw: Floats = field(repr=False)
    gen_mvar: Floats = field(repr=False)
    vm: Floats = field(repr=False)
    va: Floats = field(repr=False)
    price_per_mwh: Floats = field(repr=False)
    price_per_mvarh: Floats = field(repr=False)
    """Nodal prices: the cost of one more MW, or Mvar, of load at each bus."""
    network: Network = field(repr=False)
    """The network at this operating point, or unchanged if none was found."""
    solution: Solution = field(repr=False)
    """Everything else that `add_grid` names, such as the flows and the duals of limits."""
    remarks: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return self.status == "optimal"


def optimal_power_flow(net: Network, *, starts: int = 1, seed: int = 0) -> OptimalPowerFlow:
    """The dispatch of least cost that keeps every limit of the intact network.

    The limits are those on voltages, on ratings, on angle differences, and on the real and reactive
    power of every generator. Dispatchable loads keep their power factor, and piecewise linear costs
    are taken as they are. The problem is not convex, so the optimum is a local one.

    Args:
        starts: how many tries to take the best of. All but the first start from random points.
        seed: of those points.
    """
    if not isinstance(net, Network):
        kind = type(net).__name__
        raise InputError(f"optimal_power_flow needs a Network, not {kind}; use load_network")
    starts, seed = whole_number("starts", starts, 1), whole_number("seed", seed, 0)
    best, remarks = _branch_on_concave_kinks(net, starts, seed)
    return replace(_result(net, best), remarks=remarks)


def _solve(net: Network, starts: int, seed: int) -> Solution:
    """The optimum with each piecewise linear cost replaced by its convex envelope."""
    model = Model()
    grid = add_grid(model, net, free_mvar=True)
    model.cost("cost", generation_cost(net, grid.gen_mw, model))
    problem = model.build(max_iter=_MOST_ITERATIONS)
    found = problem.solve(starts=starts, seed=seed)
    if found.ok:
        return found
    flat = {"vm": 1.0, "va": net.va_start[net.slack_bus], "gen_mw": 0.0}
    again = problem.solve(start=flat)
    return again if again.ok else found


def _branch_on_concave_kinks(
    net: Network, starts: int, seed: int
) -> tuple[Solution, tuple[str, ...]]:
    """Split a generator's range wherever the envelope understates its cost at the optimum.

    With convex costs the first solve is the last.
    """

    def true_cost(solution: Solution) -> float:
        return float(net.cost_per_h(solution["gen_mw"]).sum())

    best = _solve(net, starts, seed)
    waiting = [(net, best)] if best.ok and net.gen_is_piecewise.any() else []
    for splits in range(_MOST_SPLITS + 1):
        target = true_cost(best) - _RELATIVE_GAP * (1 + abs(true_cost(best)))
        waiting = [each for each in waiting if each[1].objective < target]
        waiting.sort(key=lambda each: each[1].objective)
        if not waiting:
            return best, ()
        if splits < _MOST_SPLITS:
            for half in _halves(*waiting.pop(0)):
                if (found := _solve(half, starts, seed)).ok:
                    waiting.append((half, found))
                    best = min(best, found, key=true_cost)
    gap = true_cost(best) - waiting[0][1].objective
    return best, (f"Some costs are not convex, and a dispatch may exist that saves {gap:.3g} $/h.",)


def _halves(net: Network, solution: Solution) -> list[Network]:
    """The network with the most understated generator on each side of its nearest concave kink."""
    mw = solution["gen_mw"]
    gen = np.argmax(net.cost_per_h(mw) - solution["cost"])
    at, cost = net.cost_curve(gen)
    kinks = at[1:-1][np.diff(np.diff(cost) / np.diff(at)) < 0]
    kinks = kinks[(kinks > net.gen_min_mw[gen]) & (kinks < net.gen_max_mw[gen])]
    if not len(kinks):
        return []
    kink, chosen = kinks[np.argmin(abs(kinks - mw[gen]))], np.arange(net.n_gen) == gen
    return [
        net.replace(**{limit: np.where(chosen, kink, getattr(net, limit))})
        for limit in ("gen_max_mw", "gen_min_mw")
    ]


def _result(net: Network, solution: Solution) -> OptimalPowerFlow:
    values = [solution[name] for name in ("gen_mw", "gen_mvar", "vm", "va")]
    values += [solution.dual(name) for name in ("balance_mw", "balance_mvar")]
    mw, mvar, vm, va, per_mwh, per_mvarh = (
        each if solution.ok else each * np.nan for each in values
    )
    if solution.ok:
        net = net.replace(
            gen_mw=mw, gen_mvar=mvar, gen_vm=vm[net.gen_bus], vm_start=vm, va_start=va
        )
    objective = float(net.cost_per_h(mw).sum())
    return OptimalPowerFlow(
        solution.status, objective, mw, mvar, vm, va, per_mwh, per_mvarh, net, solution
    )
