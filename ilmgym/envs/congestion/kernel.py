"""The step: from actions to moves in MW, and on to their cost and fines.

The optimum moves few things, so much of each axis means "do nothing". The first generator has no
action: it takes the opposite of the others' sum. In a small batch the Python between kernels takes
longer than they do, so `thermal_step` joins them in one call, with the same results to the bit.
"""

from typing import Any

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.congestion.model import Schedule, Security, scenarios_after
from ilmgym.jit import kernel
from ilmgym.physics.flow.step import (
    StepSolver,
    branch_loading,
    is_solved,
    scenarios_of,
    solve_flows,
    step_solver,
)

DEAD_BAND = 0.2
MOST_ROWS, MOST_CELLS = 32, 400_000
"""The most actions, and flows times branches, that `thermal_step` is for."""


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
def tally(
    margins: Floats,
    solved: Bools,
    contingencies: Ints,
    shortfall: Floats,
    worst: Floats,
    reason: Ints,
) -> None:
    """Adds the negative margins to `shortfall`, and keeps the `worst` of them with its `reason`.

    Reason 0 is none. Each contingency then has one for each margin, and a last for no solution.
    """
    size, count, n_labels = margins.shape
    for row in range(size):
        for position in range(count):
            first = 1 + contingencies[min(row, len(contingencies) - 1), position] * (n_labels + 1)
            for label, margin in enumerate(margins[row, position]):
                if margin < 0:
                    shortfall[row] -= margin
                    if margin < worst[row]:
                        worst[row], reason[row] = margin, first + label
            if not solved[row, position]:
                worst[row], reason[row] = -np.inf, first + n_labels


def shortfalls_of(
    security: Security, schedule: Schedule, moves_mw: Floats, contingencies: Ints
) -> tuple[Floats, Ints]:
    """The shortfall and the reason of `tally`, from parts that stay in the processor's cache."""
    size, whole = len(moves_mw), slice(None)
    if security.compensates(contingencies):
        height = max(1, 2 * MOST_CELLS // (contingencies.shape[1] * security.network.n_branch))
        parts = [(slice(first, first + height), whole) for first in range(0, size, height)]
    else:
        parts = [(whole, columns) for columns in security.batches(size, contingencies)]
    shortfall, worst, reason = np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
    for rows, columns in parts:
        some = np.ascontiguousarray(
            contingencies[rows if len(contingencies) > 1 else whole, columns]
        )
        at = schedule.of_rows(rows), moves_mw[rows], some
        margins, solved = security.assess(*at, only_broken=True)
        tally(margins, np.array(solved), some, shortfall[rows], worst[rows], reason[rows])
    return shortfall, reason


def fits_one_call(security: Security, contingencies: Ints) -> bool:
    """Whether `thermal_step` is the way to take a step with a row of `contingencies` each."""
    small = contingencies.size * security.network.n_branch <= MOST_CELLS
    return small and len(contingencies) <= MOST_ROWS and not security.compensates(contingencies)


def thermal_constants(security: Security) -> tuple[Any, ...] | None:
    """The first arguments of `thermal_step`, or None if there is any other check."""
    if (thermal := security.thermal) is None:
        return None
    limits = thermal.branches, 100 / thermal.params.max_loading_percent
    places = security.customers, security.generators, security.outages
    return step_solver(security.network), *limits, *places


@kernel
def thermal_step(
    solver: StepSolver,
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
    made_mw: Floats,
    marginal_per_mwh: Floats,
    lower_mw: Floats,
    upper_mw: Floats,
    action: Floats,
) -> tuple[bool, Floats, Floats, Floats, Floats, Ints]:
    """Whether every flow was solved, without which the rest is void; `costs_of`; and `tally`."""
    moves_mw = moves_of(action, lower_mw, upper_mw, len(customers))
    cost, curtailed_mw, moved_mw = costs_of(moves_mw, k1, marginal_per_mwh, redispatch_per_mwh)
    places = customers, generators, outages, len(solver.loading_per_pu)
    new_mw, new_mvar, new_gen_mw, out = scenarios_after(
        load_mw, load_mvar, gen_mw, made_mw + moves_mw, contingencies, *places
    )
    scenarios = scenarios_of(
        solver, load_mw=new_mw, load_mvar=new_mvar, gen_mw=new_gen_mw, branch_out=out
    )
    flows, complete = solve_flows(solver, scenarios)
    loading = branch_loading(solver, scenarios, flows)

    size, count = contingencies.shape
    margins = np.empty((size, count, len(rated)))
    for scenario in range(size * count):
        complete &= is_solved(flows, scenario)
        for label, branch in enumerate(rated):
            margin = 1 - loading[scenario, branch] * strictness
            margins[scenario // count, scenario % count, label] = margin
    shortfall, reason = np.zeros(size), np.zeros(size, np.int64)
    tally(
        margins, np.ones((size, count), np.bool_), contingencies, shortfall, np.zeros(size), reason
    )
    return complete, cost, curtailed_mw, moved_mw, shortfall, reason
