"""One compiled call for a whole step against thermal limits.

In a small batch, the Python between the kernels takes longer than they do. This joins the same
kernels, so its results equal those of the general path to the last bit.
"""

import inspect
from typing import Any

import numba.extending
import numpy as np

from ilmgym.arrays import Bools, Complexes, Floats, Ints
from ilmgym.envs.congestion.moves import costs_of, moves_of, violations_of
from ilmgym.envs.congestion.security import Security, scenarios_after
from ilmgym.jit import kernel
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.flow.elimination import Pattern
from ilmgym.physics.flow.inputs import Options, Scenarios, own_scenario
from ilmgym.physics.flow.newton import solve_scenarios
from ilmgym.physics.flow.outputs import RATED, measure_branches
from ilmgym.physics.flow.result import Solution
from ilmgym.physics.flow.setup import Grid
from ilmgym.physics.flow.solver import solver_of

MOST_ROWS = 32

_measure = inspect.unwrap(measure_branches, stop=numba.extending.is_jitted)

# Read-only, as `power_flow` passes them, so that the solver is not compiled a second time.
_FLOATS = numba.types.Array(numba.float64, 2, "C", readonly=True)
_BOOLS = numba.types.Array(numba.boolean, 2, "C", readonly=True)


def thermal_constants(security: Security) -> tuple[Any, ...] | None:
    """The first arguments of `thermal_step`, or None if there is any other check."""
    first, *others = security.checks.values()
    if others or type(first) is not Thermal:
        return None
    network, solver = security.network, solver_of(security.network)
    return (
        solver.grid,
        solver.pattern,
        own_scenario(network),
        power_flow(network).options,
        solver.start,
        solver.slack,
        RATED[network.rating_kind],
        network.base_mva / network.rating_mva,
        first.branches,
        100 / first.params.max_loading_percent,
        security.customers,
        security.generators,
        security.outages,
    )


@kernel(locals={"new_mw": _FLOATS, "new_mvar": _FLOATS, "new_gen_mw": _FLOATS, "out": _BOOLS})
def thermal_step(
    grid: Grid,
    pattern: Pattern,
    own: Scenarios,
    options: Options,
    start: Complexes,
    slack: int,
    measure: int,
    inverse_ratings: Floats,
    rated: Ints,
    strictness: float,
    customers: Ints,
    generators: Ints,
    outages: Ints,
    k1: float,
    load_mw: Floats,
    load_mvar: Floats,
    gen_mw: Floats,
    redispatch_per_mwh: Floats,
    states: Ints,
    fine: Floats,
    made_mw: Floats,
    marginal_per_mwh: Floats,
    lower_mw: Floats,
    upper_mw: Floats,
    action: Floats,
) -> tuple[bool, Floats, Bools, Ints, Floats, Floats, Floats]:
    """Whether every flow was solved, without which the rest is void, and then the outcome."""
    moves_mw = moves_of(action, lower_mw, upper_mw, len(customers))
    cost, curtailed_mw, moved_mw = costs_of(moves_mw, k1, marginal_per_mwh, redispatch_per_mwh)
    in_force_mw, n_branch = made_mw + moves_mw, len(inverse_ratings)
    new_mw, new_mvar, new_gen_mw, out = scenarios_after(
        load_mw, load_mvar, gen_mw, in_force_mw, states, customers, generators, outages, n_branch
    )
    scenarios = Scenarios(
        new_mw,
        new_mvar,
        new_gen_mw,
        own.gen_mvar,
        own.gen_vm,
        own.gen_min_mvar,
        own.gen_max_mvar,
        own.slack_share,
        own.tcsc_x,
        own.svc_b,
        out,
        own.gen_out,
    )
    size, n_bus = new_mw.shape
    flow = Solution(
        np.empty((size, n_bus), np.complex128),
        np.empty((size, n_bus)),
        np.zeros((size, n_bus), np.int8),
        np.zeros(size, np.bool_),
        np.zeros(size, np.bool_),
        np.zeros(size, np.int64),
        np.zeros(size),
    )
    first = size - size  # a literal 0 would have numba compile the solver a second time
    solve_scenarios(grid, pattern, scenarios, options, start, slack, first, size, flow)
    loading = _measure(grid.branches, own.tcsc_x, out, flow.voltage, measure, inverse_ratings)

    solved, count = True, states.shape[1]
    margins = np.empty((len(action), count, len(rated)))
    for scenario in range(size):
        solved &= flow.converged[scenario] and not flow.islanded[scenario]
        for label, branch in enumerate(rated):
            margin = 1 - loading[scenario, branch] * strictness
            margins[scenario // count, scenario % count, label] = margin
    shortfall, secure, reason = violations_of(margins, states)
    fines = fine * shortfall
    return solved, -cost - fines, secure, reason, curtailed_mw, moved_mw, fines
