"""The margins of every check, in the intact network and after each outage, as moves change them."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.jit import kernel
from ilmgym.physics.checks.base import Check
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.flow.result import PowerFlow
from ilmgym.physics.network import Network

INTACT = 0
"""The number of the state without an outage. State n follows the nth outage."""
_NUDGE = 2e-4  # of the total load, in finite differences
_NOT_APPLIED = 1.0
_ROWS_WORTH_A_BATCH = 128  # a batch with a single outage builds its admittances only once


class Schedule(NamedTuple):
    """A batch of operating points, before any move."""

    load_mw: Floats
    load_mvar: Floats
    gen_mw: Floats


def own_schedule(network: Network) -> Schedule:
    """The network as its file states it, with the slack's output solved for: a batch of one."""
    flow = power_flow(network)
    if not flow.solved[0]:
        raise InputError(f"{network.name}: the power flow has no solution, even with no outage")
    return Schedule(
        network.load_mw[None].copy(), network.load_mvar[None].copy(), flow.gen_mw.copy()
    )


class Security:
    """Checks, outages and the means of relief on one network.

    A row of moves holds the MW curtailed at each of `customers` (bus positions), at constant power
    factor, and then the MW added at each of `generators`. The slack takes up the rest.
    """

    def __init__(
        self,
        network: Network,
        checks: Mapping[str, Check],
        outages: Sequence[int] | Ints,
        customers: Sequence[int] | Ints,
        generators: Sequence[int] | Ints,
    ) -> None:
        self.network, self.checks = network, dict(checks)
        self.outages = np.array(outages, dtype=np.int64)
        self.customers = np.array(customers, dtype=np.int64)
        self.generators = np.array(generators, dtype=np.int64)
        self.n_states = 1 + len(self.outages)
        self.n_moves = len(self.customers) + len(self.generators)
        self.state_names = ("intact", *(f"outage {network.branch_names[k]}" for k in self.outages))
        # Each check gets the kind of flow that it asks for, with reactive limits or without.
        self._kinds = {check.needs_q_limits for check in self.checks.values()}
        bases = {q_limits: power_flow(network, q_limits=q_limits) for q_limits in self._kinds}
        self.labels = tuple(
            f"{name}: {label}"
            for name, check in self.checks.items()
            for label in check.assess(bases[check.needs_q_limits]).labels
        )
        """The name of each margin."""

    def flow(
        self, schedule: Schedule, moves_mw: Floats, states: Ints, q_limits: bool = False
    ) -> PowerFlow:
        """Each row of moves in each of its states, which vary fastest.

        `states` has shape (rows, count). It and `schedule` may have one row that all share.
        """
        load_mw, load_mvar, gen_mw, branch_out = scenarios_after(
            *schedule,
            moves_mw,
            states,
            self.customers,
            self.generators,
            self.outages,
            self.network.n_branch,
        )
        return power_flow(
            self.network, load_mw, load_mvar, q_limits, gen_mw=gen_mw, branch_out=branch_out
        )

    def margins(
        self, schedule: Schedule, moves_mw: Floats, states: Ints, only_broken: bool = False
    ) -> Floats:
        """(rows, count, labels). All are -1 in a state that is islanded or has no solution.

        With `only_broken`, a margin that is met may be any number from 0 up.
        """
        if len(states) == 1 < states.size and len(moves_mw) >= _ROWS_WORTH_A_BATCH:
            each = np.hsplit(states, states.size)
            parts = [self.margins(schedule, moves_mw, one, only_broken) for one in each]
            return np.concatenate(parts, axis=1)
        flows = {kind: self.flow(schedule, moves_mw, states, kind) for kind in self._kinds}
        tables = [
            _margins(check, flows[check.needs_q_limits], only_broken)
            for check in self.checks.values()
        ]
        margins = np.ascontiguousarray(tables[0] if len(tables) == 1 else np.hstack(tables))
        return margins.reshape(len(moves_mw), states.shape[1], len(self.labels))

    def slopes(self, schedule: Schedule, moves_mw: Floats, states: Ints) -> Floats:
        """(rows, labels, moves): the sensitivities of 5.4-5.5, 6.2-6.3 and 7.13.

        There is one schedule, and one state for each row. A check without sensitivities of its own
        is differenced along the moves alone, which are far fewer than the buses.
        """
        nudge_mw = _NUDGE * float(np.abs(schedule.load_mw).sum())
        nudges = nudge_mw / 2 * np.vstack([np.eye(self.n_moves), -np.eye(self.n_moves)])
        nudged_mw = (moves_mw[:, None] + nudges).reshape(-1, self.n_moves)
        nudged = cache(partial(self.flow, schedule, nudged_mw, states.repeat(len(nudges))[:, None]))
        tables = []
        for check in self.checks.values():
            if type(check).sensitivity is Check.sensitivity:
                changes = _differences(
                    check, nudged(check.needs_q_limits), len(states), self.n_moves
                )
                tables.append(changes / nudge_mw)
            else:
                flow = self.flow(schedule, moves_mw, states[:, None], check.needs_q_limits)
                tables.append(self._along_moves(check, flow, schedule))
        return np.concatenate(tables, axis=1)

    def _along_moves(self, check: Check, flow: PowerFlow, schedule: Schedule) -> Floats:
        by = check.sensitivity(flow)
        load_mw, load_mvar = schedule.load_mw[0], schedule.load_mvar[0]
        buses = self.customers
        mvar_per_mw = load_mvar[buses] / np.where(load_mw[buses] > 0, load_mw[buses], np.inf)
        curtailing = -by.load_mw[..., buses] - mvar_per_mw * by.load_mvar[..., buses]
        slopes = np.concatenate([curtailing, by.gen_mw[..., self.generators]], axis=2)
        return slopes * _applies(check, flow)[:, None, None]

    def explain(self, schedule: Schedule, moves_mw: Floats, state: int) -> str:
        """In words, what is wrong in one state after one row of moves. Empty if nothing is."""
        states = np.array([[state]])
        flow = self.flow(schedule, moves_mw[None], states, max(self._kinds))
        if not flow.solved[0]:
            return "the network splits" if flow.islanded[0] else "the power flow has no solution"
        margins = self.margins(schedule, moves_mw[None], states)[0, 0]
        broken = np.argsort(margins, kind="stable")[: np.count_nonzero(margins < 0)]
        return "; ".join(f"{self.labels[k]} is {-margins[k]:.2%} past its limit" for k in broken)


def _applies(check: Check, flow: PowerFlow) -> Bools:
    return np.logical_or(check.post_outage, ~flow.given("branch_out").any(axis=1))


def _margins(check: Check, flow: PowerFlow, only_broken: bool = False) -> Floats:
    if check.post_outage or (applies := _applies(check, flow)).all():
        if np.count_nonzero(flow.solved) == len(flow):  # the usual case, in the fewest operations
            measure = check.broken_margins if only_broken else check.margins
            margins = np.asarray(measure(flow), dtype=float)
            if math.isfinite(margins.sum()):
                return margins.reshape(len(flow), -1)
        return check.assess(flow).margins
    known = check.assess(flow[applies]).margins
    margins = np.full((len(flow), known.shape[1]), _NOT_APPLIED)
    margins[applies] = known
    return margins


def _differences(check: Check, nudged: PowerFlow, rows: int, n_moves: int) -> Floats:
    """Central differences, which are zero where either side has no solution."""
    margins = _margins(check, nudged)
    margins = np.where(nudged.solved[:, None], margins, np.nan)
    margins = margins.reshape(rows, 2, n_moves, margins.shape[1])
    return np.nan_to_num(margins[:, 0] - margins[:, 1]).transpose(0, 2, 1)


@kernel
def scenarios_after(
    load_mw: Floats,
    load_mvar: Floats,
    gen_mw: Floats,
    moves_mw: Floats,
    states: Ints,
    customers: Ints,
    generators: Ints,
    outages: Ints,
    n_branch: int,
) -> tuple[Floats, Floats, Floats, Bools]:
    count = states.shape[1]
    size = len(moves_mw) * count
    new_mw, new_mvar = np.empty((size, load_mw.shape[1])), np.empty((size, load_mw.shape[1]))
    new_gen_mw = np.empty((size, gen_mw.shape[1]))
    branch_out = np.zeros((1 if states.size == 1 else size, n_branch), np.bool_)
    for scenario in range(size):
        row = scenario // count
        given = min(row, len(load_mw) - 1)
        for bus in range(load_mw.shape[1]):
            new_mw[scenario, bus] = load_mw[given, bus]
            new_mvar[scenario, bus] = load_mvar[given, bus]
        for gen in range(gen_mw.shape[1]):
            new_gen_mw[scenario, gen] = gen_mw[given, gen]
        for move, bus in enumerate(customers):
            if load_mw[given, bus] > 0:
                new_mw[scenario, bus] -= moves_mw[row, move]
                new_mvar[scenario, bus] *= 1 - moves_mw[row, move] / load_mw[given, bus]
        for move, gen in enumerate(generators):
            new_gen_mw[scenario, gen] += moves_mw[row, len(customers) + move]
        state = states[min(row, len(states) - 1), scenario % count]
        if state != INTACT:
            branch_out[min(scenario, len(branch_out) - 1), outages[state - 1]] = True
    return new_mw, new_mvar, new_gen_mw, branch_out
