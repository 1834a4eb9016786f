"""The step: from actions to moves in MW, and on to their cost and fines.

The optimum moves few things, so much of each axis means "do nothing". The first generator has no
action: it takes the opposite of the others' sum. In a small batch the Python between kernels takes
longer than they do, so `thermal_step` joins them in one call, with the same results to the bit.
"""

import inspect
from typing import Any

import numba.extending
import numpy as np

from ilmgym.arrays import Bools, Complexes, Floats, Ints
from ilmgym.envs.congestion.model import Security, scenarios_after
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

DEAD_BAND = 0.2


@kernel
def moves_of(action: Floats, lower_mw: Floats, upper_mw: Floats, n_customers: int) -> Floats:
    moves_mw = np.zeros(lower_mw.shape)
    balancing, n_moves = n_customers, lower_mw.shape[1]
    for row in range(len(action)):
        for customer in range(n_customers):
            moves_mw[row, customer] = max(action[row, customer], 0.0) * upper_mw[row, customer]
        if balancing == n_moves:
            continue
        needed_mw = 0.0
        for gen in range(balancing + 1, n_moves):
            position = action[row, gen - 1]
            share = max(abs(position) - DEAD_BAND, 0.0) / (1 - DEAD_BAND)
            moves_mw[row, gen] = share * (upper_mw if position > 0 else lower_mw)[row, gen]
            needed_mw -= moves_mw[row, gen]
        given_mw = min(max(needed_mw, lower_mw[row, balancing]), upper_mw[row, balancing])
        moves_mw[row, balancing] = given_mw
        _trim(moves_mw[row, balancing + 1 :], given_mw - needed_mw)
    return moves_mw


@kernel
def _trim(moves_mw: Floats, excess_mw: float) -> None:
    """Take what cannot be balanced off the moves in its direction, in proportion."""
    same_way_mw = 0.0
    for move_mw in moves_mw:
        if move_mw * excess_mw > 0:
            same_way_mw += move_mw
    for gen in range(len(moves_mw)):
        if moves_mw[gen] * excess_mw > 0:
            moves_mw[gen] *= 1 - excess_mw / same_way_mw


def action_of(moves_mw: Floats, lower_mw: Floats, upper_mw: Floats, n_customers: int) -> Floats:
    """The inverse of `moves_of`. What is not moved is put in the middle of its idle range."""
    room_mw = np.where(moves_mw > 0, upper_mw, -lower_mw)
    share = np.clip(moves_mw / np.where(room_mw > 0, room_mw, np.inf), -1, 1)
    curtailed, moved = share[:, :n_customers], share[:, n_customers + 1 :]
    return np.hstack(
        [
            np.where(curtailed > 0, curtailed, -0.5),
            np.sign(moved) * DEAD_BAND + (1 - DEAD_BAND) * moved,
        ]
    )


@kernel
def costs_of(
    moves_mw: Floats, k1: float, marginal_per_mwh: Floats, redispatch_per_mwh: Floats
) -> tuple[Floats, Floats, Floats]:
    """The cost (5.1), the MW curtailed, and the MW that generators give up to others."""
    size, n_customers = marginal_per_mwh.shape
    cost, curtailed_mw, redispatched_mw = np.zeros(size), np.zeros(size), np.zeros(size)
    for row in range(size):
        for move, mw in enumerate(moves_mw[row]):
            if move < n_customers:
                cost[row] += (k1 * mw + marginal_per_mwh[row, move]) * mw
                curtailed_mw[row] += mw
            else:
                cost[row] += redispatch_per_mwh[row] * abs(mw)
                redispatched_mw[row] += abs(mw) / 2
    return cost, curtailed_mw, redispatched_mw


@kernel
def violations_of(margins: Floats, contingencies: Ints) -> tuple[Floats, Bools, Ints]:
    """The sum of the negative margins, whether there are none, and the number of the reason.

    Reason 0 is none. Each contingency then has one for each margin, and a last one for no solution.
    """
    size, count, n_labels = margins.shape
    shortfall, reason = np.zeros(size), np.zeros(size, np.int64)
    for row in range(size):
        worst = 0.0
        for position in range(count):
            first, unsolved = 1 + contingencies[row, position] * (n_labels + 1), n_labels > 0
            for label, margin in enumerate(margins[row, position]):
                unsolved &= margin == -1
                if margin < 0:
                    shortfall[row] -= margin
                    if margin < worst:
                        worst, reason[row] = margin, first + label
            if unsolved:
                worst, reason[row] = -np.inf, first + n_labels
    return shortfall, reason == 0, reason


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
    contingencies: Ints,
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
        load_mw,
        load_mvar,
        gen_mw,
        in_force_mw,
        contingencies,
        customers,
        generators,
        outages,
        n_branch,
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

    solved, count = True, contingencies.shape[1]
    margins = np.empty((len(action), count, len(rated)))
    for scenario in range(size):
        solved &= flow.converged[scenario] and not flow.islanded[scenario]
        for label, branch in enumerate(rated):
            margin = 1 - loading[scenario, branch] * strictness
            margins[scenario // count, scenario % count, label] = margin
    shortfall, secure, reason = violations_of(margins, contingencies)
    fines = fine * shortfall
    return solved, -cost - fines, secure, reason, curtailed_mw, moved_mw, fines
