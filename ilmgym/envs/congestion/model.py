"""Congestion management with interruptible loads (Wu 2008, chapters 5 to 7).

Contingency 0 is the intact network, and contingency n follows the nth outage, with the probability
w_n. Customer i is curtailed by x_i, and generator j moves by dP_j at the price rho. Preventive
moves x^0, dP^0 come first. A correction x^n, dP^n adds to them once contingency n is known.

    minimise    sum_n w_n [sum_i C_i(x_i^0 + x_i^n) + rho sum_j (|dP_j^0| + |dP_j^n|)]    (5.1)
    where       C_i(x) = K1 x^2 + K2 (1 - type_i) x                                       (3.6)
    subject to  the AC power flow of each contingency, which the slack balances     (5.6, 5.17)
                no margin of a check is negative in any contingency, such as 1 - I / I_max (5.2)
                P_min <= P_j + dP_j^0 <= P_max, and the same with dP_j^n added     (5.11, 5.13)
                0 <= x_i^0 <= x_i^0 + x_i^n <= the curtailable load                (5.14, 5.15)
                each correction is within the post-contingency capability          (5.12, 5.16)
                sum_j dP_j^0 = sum_j dP_j^n = 0

`Security` gives the margins, `Relief` the bounds, and `ac_programme` states the whole problem.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.common.contracts import CostModel
from ilmgym.errors import InputError
from ilmgym.jit import kernel
from ilmgym.physics.checks.base import Check
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.flow.result import PowerFlow
from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from ilmgym.physics.opf import Model

INTACT = 0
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
        self.n_contingencies = 1 + len(self.outages)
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
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints, q_limits: bool = False
    ) -> PowerFlow:
        """Each row of moves in each of its contingencies, which vary fastest.

        `contingencies` has shape (rows, count). It and `schedule` may have one row that all share.
        """
        load_mw, load_mvar, gen_mw, branch_out = scenarios_after(
            *schedule,
            moves_mw,
            contingencies,
            self.customers,
            self.generators,
            self.outages,
            self.network.n_branch,
        )
        return power_flow(
            self.network, load_mw, load_mvar, q_limits, gen_mw=gen_mw, branch_out=branch_out
        )

    def margins(
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints, only_broken: bool = False
    ) -> Floats:
        """(rows, count, labels). All are -1 in a contingency that is islanded or has no solution.

        With `only_broken`, a margin that is met may be any number from 0 up.
        """
        if len(contingencies) == 1 < contingencies.size and len(moves_mw) >= _ROWS_WORTH_A_BATCH:
            each = np.hsplit(contingencies, contingencies.size)
            parts = [self.margins(schedule, moves_mw, one, only_broken) for one in each]
            return np.concatenate(parts, axis=1)
        flows = {kind: self.flow(schedule, moves_mw, contingencies, kind) for kind in self._kinds}
        tables = [
            _margins(check, flows[check.needs_q_limits], only_broken)
            for check in self.checks.values()
        ]
        margins = np.ascontiguousarray(tables[0] if len(tables) == 1 else np.hstack(tables))
        return margins.reshape(len(moves_mw), contingencies.shape[1], len(self.labels))

    def slopes(self, schedule: Schedule, moves_mw: Floats, contingencies: Ints) -> Floats:
        """(rows, labels, moves): the sensitivities of 5.4-5.5, 6.2-6.3 and 7.13.

        Each row has one contingency, and all one schedule. A check without sensitivities of its own
        is differenced along the moves alone, which are far fewer than the buses.
        """
        nudge_mw = _NUDGE * float(np.abs(schedule.load_mw).sum())
        nudges = nudge_mw / 2 * np.vstack([np.eye(self.n_moves), -np.eye(self.n_moves)])
        nudged_mw = (moves_mw[:, None] + nudges).reshape(-1, self.n_moves)
        nudged = cache(
            partial(self.flow, schedule, nudged_mw, contingencies.repeat(len(nudges))[:, None])
        )
        tables = []
        for check in self.checks.values():
            if type(check).sensitivity is Check.sensitivity:
                changes = _differences(
                    check, nudged(check.needs_q_limits), len(contingencies), self.n_moves
                )
                tables.append(changes / nudge_mw)
            else:
                flow = self.flow(schedule, moves_mw, contingencies[:, None], check.needs_q_limits)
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

    def explain(self, schedule: Schedule, moves_mw: Floats, contingency: int) -> str:
        """In words, what is wrong in one contingency after one row of moves. Empty if nothing."""
        contingencies = np.array([[contingency]])
        flow = self.flow(schedule, moves_mw[None], contingencies, max(self._kinds))
        if not flow.solved[0]:
            return "the network splits" if flow.islanded[0] else "the power flow has no solution"
        margins = self.margins(schedule, moves_mw[None], contingencies)[0, 0]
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
    contingencies: Ints,
    customers: Ints,
    generators: Ints,
    outages: Ints,
    n_branch: int,
) -> tuple[Floats, Floats, Floats, Bools]:
    count = contingencies.shape[1]
    size = len(moves_mw) * count
    new_mw, new_mvar = np.empty((size, load_mw.shape[1])), np.empty((size, load_mw.shape[1]))
    new_gen_mw = np.empty((size, gen_mw.shape[1]))
    branch_out = np.zeros((1 if contingencies.size == 1 else size, n_branch), np.bool_)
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
        contingency = contingencies[min(row, len(contingencies) - 1), scenario % count]
        if contingency != INTACT:
            branch_out[min(scenario, len(branch_out) - 1), outages[contingency - 1]] = True
    return new_mw, new_mvar, new_gen_mw, branch_out


Mode = Literal["preventive", "corrective", "both"]


class Conditions(NamedTuple):
    """What changes from hour to hour, with the batch on the first axis."""

    schedule: Schedule
    types: Floats
    """As each customer reports it."""
    redispatch_per_mwh: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Relief:
    """The rules of the market."""

    security: Security
    costs: CostModel
    marginal_type: float
    """A customer that reports this type or a lower one is never curtailed."""
    curtailable_share: Floats
    """Of each customer's load (5.14)."""
    corrective_share: float
    """The post-contingency capability: of a customer's load, and of a generator's room."""
    gen_min_mw: Floats
    gen_max_mw: Floats
    max_redispatch_mw: float
    outage_weights: Floats
    fine: float
    """Dollars an hour for a margin of -1."""
    published_weights: bool = False
    """Weigh as 5.1 does, which charges for preventive moves only when no outage follows."""

    @property
    def weights(self) -> Floats:
        """The probability of each contingency."""
        return np.append(max(0.0, 1 - self.outage_weights.sum()), self.outage_weights)

    def bounds(self, conditions: Conditions) -> tuple[Floats, Floats]:
        """The least and the greatest total moves (5.11, 5.13-5.15), as (batch, moves)."""
        security, schedule = self.security, conditions.schedule
        eligible = conditions.types > self.marginal_type + 1e-9
        # `take` keeps C order, where an index would not. Kernels are compiled anew for each order.
        load_mw = np.maximum(schedule.load_mw.take(security.customers, axis=1), 0)
        gen_mw = schedule.gen_mw.take(security.generators, axis=1)
        down = np.minimum(np.maximum(gen_mw - self.gen_min_mw, 0), self.max_redispatch_mw)
        up = np.minimum(np.maximum(self.gen_max_mw - gen_mw, 0), self.max_redispatch_mw)
        curtailable = eligible * self.curtailable_share * load_mw
        return np.concatenate([0 * load_mw, -down], 1), np.concatenate([curtailable, up], 1)

    def corrective_bounds(
        self, conditions: Conditions, made_mw: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The bounds on moves after an outage (5.12, 5.16), given the preventive ones."""
        least, most = self.bounds(conditions)
        lower, upper = self.corrective_share * least, self.corrective_share * most
        load_mw = conditions.schedule.load_mw[:, self.security.customers]
        upper[:, : load_mw.shape[1]] = self.corrective_share * load_mw
        lower, upper = np.maximum(lower, least - made_mw), np.minimum(upper, most - made_mw)
        return np.minimum(lower, 0), np.maximum(upper, 0)


def ac_programme(relief: Relief, conditions: Conditions, corrects: bool = False) -> "Model":
    """One hour against branch ratings as one programme, with a network for each contingency.

    The solver finds the same optimum much sooner, and is tested against this.
    """
    import casadi as ca

    from ilmgym.physics.opf import Expression, Model, add_grid, column, scatter

    model, security, price = Model(), relief.security, conditions.redispatch_per_mwh[0]
    net, buses, n = security.network, security.customers, len(security.customers)
    load_mw, load_mvar, gen_mw = (each[0] for each in conditions.schedule)
    linear_per_mwh = column(relief.costs.marginal_cost(0.0, conditions.types[0]))

    def decision(name: str, lower_mw: Floats, upper_mw: Floats, weight: float) -> Expression:
        up = model.variable(f"{name} up", security.n_moves, 0, upper_mw[0], scale=10)  # 5.18
        down = model.variable(f"{name} down", security.n_moves, 0, -lower_mw[0], scale=10)
        model.equation(f"{name} balance", ca.sum1((up - down)[n:]))
        model.cost(f"{name} redispatch", weight * price * (up + down)[n:])
        return up - down

    least_mw, most_mw = relief.bounds(conditions)
    preventive = decision("preventive", least_mw, most_mw, 1.0)  # 5.11, 5.14
    for number, (name, weight) in enumerate(zip(security.state_names, relief.weights, strict=True)):
        moves = preventive
        if corrects and number != INTACT:
            moves = moves + decision(name, *relief.corrective_bounds(conditions), weight)
            model.constraint(f"{name} total", moves, least_mw[0], most_mw[0])  # 5.13, 5.15
        x, dp = moves[:n], moves[n:]
        model.cost(f"{name} curtailment", weight * (relief.costs.k1 * x + linear_per_mwh) * x)
        kept = 1 - scatter(x / column(load_mw[buses]), buses, net.n_bus)
        slack_mw = scatter(model.variable(f"{name} slack", scale=100), [net.slack_gen], net.n_gen)
        add_grid(  # 5.2, 5.6, 5.17
            model,
            net,
            f"{name} ",
            load_mw=kept * column(load_mw),
            load_mvar=kept * column(load_mvar),
            gen_mw=column(gen_mw) + scatter(dp, security.generators, net.n_gen) + slack_mw,
            branch_out=np.arange(net.n_branch) == np.append(-1, security.outages)[number],
            voltage_limits="off",
            q_limits=False,
            hold_voltages=True,
        )
    return model
