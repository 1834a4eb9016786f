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

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.common.contracts import CostModel
from ilmgym.errors import InputError
from ilmgym.jit import kernel
from ilmgym.physics.checks.base import Check, Sensitivity
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.flow.ac import PowerFlow, power_flow
from ilmgym.physics.flow.compensation import NO_OUTAGE, outage_loadings
from ilmgym.physics.network import Network
from ilmgym.physics.sensitivities import bus_slopes

if TYPE_CHECKING:
    from ilmgym.physics.opf import Model

INTACT = 0
_NUDGE = 2e-4  # of the total load or the base power, in finite differences
_NOT_APPLIED = 1.0
_WORTH_COMPENSATING = 16  # contingencies of one row
_ROWS_WORTH_A_BATCH = 128  # a batch with a single outage builds its admittances only once
_MOST_CELLS = (
    400_000  # flows times branches in one batch, which then stays in the processor's cache
)


class Schedule(NamedTuple):
    """A batch of operating points, before any move."""

    load_mw: Floats
    load_mvar: Floats
    gen_mw: Floats

    def of_rows(self, rows: Any) -> "Schedule":
        """A batch of one stands for every row."""
        return self if len(self.load_mw) == 1 else Schedule._make(each[rows] for each in self)


def own_schedule(network: Network) -> Schedule:
    """The network as its file states it, with the slack's output solved for: a batch of one."""
    flow = power_flow(network)
    if not flow.solved[0]:
        raise InputError(f"{network.name}: the power flow has no solution, even with no outage")
    return Schedule(
        network.load_mw[None].copy(), network.load_mvar[None].copy(), flow.gen_mw.copy()
    )


def generator_names(network: Network) -> list[str]:
    """Such as `bus_2`, or `bus_2_unit_1` where a bus has several."""
    buses = network.bus_ids[network.gen_bus].tolist()
    return [
        f"bus_{bus}" + (f"_unit_{buses[: gen + 1].count(bus)}" if buses.count(bus) > 1 else "")
        for gen, bus in enumerate(buses)
    ]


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
        bases = {
            kind: power_flow(network, q_limits=kind, release_q_limits=kind) for kind in self._kinds
        }
        labels = {
            name: check.assess(bases[check.needs_q_limits]).labels for name, check in checks.items()
        }
        self.labels = tuple(f"{name}: {label}" for name in labels for label in labels[name])
        """The name of each margin."""
        ends = np.cumsum([0, *map(len, labels.values())]).tolist()
        self.columns = dict(zip(labels, map(slice, ends, ends[1:]), strict=True))
        """Where each check's margins lie among all."""
        only = next(iter(checks.values())) if len(checks) == 1 else None
        self.thermal = only if type(only) is Thermal else None
        """The check of branch ratings if it is the only one, for which there are quicker ways."""

    @property
    def move_names(self) -> list[str]:
        """Such as `cut_mw_bus_5` and `redispatch_mw_bus_2`."""
        cuts = [f"cut_mw_bus_{bus}" for bus in self.network.bus_ids[self.customers]]
        units = generator_names(self.network)
        return cuts + [f"redispatch_mw_{units[gen]}" for gen in self.generators]

    def flow(
        self,
        schedule: Schedule,
        moves_mw: Floats,
        contingencies: Ints,
        q_limits: bool | None = None,
    ) -> PowerFlow:
        """Each row of moves in each of its contingencies, which vary fastest.

        `contingencies` has shape (rows, count). It and `schedule` may have one row that all share.
        Unless stated, reactive limits hold if any check needs them.
        """
        load_mw, load_mvar, gen_mw, out = scenarios_after(
            *schedule,
            moves_mw,
            contingencies,
            self.customers,
            self.generators,
            self.outages,
            self.network.n_branch,
        )
        out = out.view(bool)  # a kernel's dtype is a copy, for which the mask would be checked
        limited = max(self._kinds) if q_limits is None else q_limits
        options: dict[str, Any] = {"gen_mw": gen_mw, "branch_out": out, "release_q_limits": limited}
        return power_flow(self.network, load_mw, load_mvar, limited, **options)

    def batches(self, rows: int, contingencies: Ints) -> list[slice]:
        """Columns of `contingencies` to assess together, for speed and within bounded memory."""
        shared = len(contingencies) == 1 and rows >= _ROWS_WORTH_A_BATCH
        width = 1 if shared else max(1, _MOST_CELLS // (rows * self.network.n_branch + 1))
        return [slice(first, first + width) for first in range(0, contingencies.shape[1], width)]

    def assess(
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints, only_broken: bool = False
    ) -> tuple[Floats, Bools]:
        """The margins, as (rows, count, labels), and whether each contingency has a solution.

        One that has none misses every limit in full. With `only_broken`, a margin that is met may
        be any number from 0 up.
        """
        if self.compensates(contingencies):
            return self._compensated(schedule, moves_mw, contingencies)
        return self._solved_apart(schedule, moves_mw, contingencies, only_broken)

    def compensates(self, contingencies: Ints) -> bool:
        """Whether `assess` solves each row's outages from its intact flow, and wants them whole."""
        return self.thermal is not None and contingencies.shape[1] >= _WORTH_COMPENSATING

    def _compensated(
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints
    ) -> tuple[Floats, Bools]:
        assert self.thermal is not None
        intact = self.flow(schedule, moves_mw, np.array([[INTACT]]))
        margins, solved = outage_loadings(intact, np.append(NO_OUTAGE, self.outages)[contingencies])
        margins[~solved] = 0.0
        margins *= -100 / self.thermal.params.max_loading_percent
        margins += 1
        if not solved.all():
            rows, columns = np.nonzero(~solved)
            left = np.broadcast_to(contingencies, solved.shape)[rows, columns, None]
            found = self._solved_apart(schedule.of_rows(rows), moves_mw[rows], left)
            margins[rows, columns], solved[rows, columns] = (each[:, 0] for each in found)
        return margins, solved

    def _solved_apart(
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints, only_broken: bool = False
    ) -> tuple[Floats, Bools]:
        shape = len(moves_mw), contingencies.shape[1]
        if shape[1] > 1 and len(batches := self.batches(shape[0], contingencies)) > 1:
            columns = (np.ascontiguousarray(contingencies[:, each]) for each in batches)
            parts = [self._solved_apart(schedule, moves_mw, each, only_broken) for each in columns]
            return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])
        flows = {kind: self.flow(schedule, moves_mw, contingencies, kind) for kind in self._kinds}
        (margins, solved), *others = (
            _margins(check, flows[check.needs_q_limits], only_broken)
            for check in self.checks.values()
        )
        for more, also_solved in others:
            margins, solved = np.hstack([margins, more]), solved & also_solved
        return np.ascontiguousarray(margins).reshape(*shape, -1), solved.reshape(shape)

    def margins(self, schedule: Schedule, moves_mw: Floats, contingencies: Ints) -> Floats:
        """Those of `assess`, with the same last digits however many contingencies there are."""
        return self._solved_apart(schedule, moves_mw, contingencies)[0]

    def slopes(
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints, wanted: Bools
    ) -> Floats:
        """(wanted margins, moves): the sensitivities of 5.4-5.5, 6.2-6.3 and 7.13.

        The arguments have a row for each contingency, but `schedule` may have one for all.
        """
        rows, labels = np.nonzero(wanted)
        slopes = np.zeros((len(rows), self.n_moves))
        for name, check in self.checks.items():
            columns = self.columns[name]
            applies = check.post_outage | (contingencies[rows] == INTACT)
            own = np.flatnonzero((labels >= columns.start) & (labels < columns.stop) & applies)
            size = 1 + 4 * _MOST_CELLS // self.network.n_bus
            for part in (own[first : first + size] for first in range(0, len(own), size)):
                needed, places = np.unique(rows[part], return_inverse=True)
                at = schedule.of_rows(needed), moves_mw[needed], contingencies[needed, None]
                slopes[part] = self._slopes(check, *at, places, labels[part] - columns.start)
        return slopes

    def _slopes(
        self,
        check: Check,
        schedule: Schedule,
        moves_mw: Floats,
        contingencies: Ints,
        rows: Ints,
        labels: Ints,
    ) -> Floats:
        analytic = (type(check).slopes, type(check).sensitivity) != (
            Check.slopes,
            Check.sensitivity,
        )
        if hasattr(check, "margins_near") or not analytic:
            tables = [
                self._differences(
                    check, schedule.of_rows(np.array([k])), moves_mw[k], contingencies[k]
                )
                for k in range(len(moves_mw))
            ]
            return np.array(tables)[rows, :, labels]
        flow = self.flow(schedule, moves_mw, contingencies, check.needs_q_limits)
        return self._by_moves(check.slopes(flow, rows, labels), schedule, rows)

    def lowest_voltage_slopes(
        self, schedule: Schedule, moves_mw: Floats, contingencies: Ints
    ) -> Floats | None:
        """(contingencies, moves): those of the lowest voltage that no generator holds, if any."""
        flow, net = self.flow(schedule, moves_mw, contingencies[:, None]), self.network
        rows = np.arange(len(flow))
        held = np.isin(np.arange(net.n_bus), net.gen_bus[net.gen_regulates])
        buses = np.where(held & (flow.at_q_limit == 0), np.inf, flow.vm).argmin(axis=1)
        if (by := bus_slopes(flow, rows, buses, np.ones(len(rows)), np.zeros(len(rows)))) is None:
            return None
        per_control = Sensitivity(-by.per_mw, -by.per_mvar, by.per_mw[:, net.gen_bus])
        return self._by_moves(per_control, schedule, rows)

    def _by_moves(self, by: Sensitivity, schedule: Schedule, rows: Ints) -> Floats:
        buses = self.customers
        load_mw, load_mvar = schedule.load_mw[:, buses], schedule.load_mvar[:, buses]
        mvar_per_mw = load_mvar / np.where(load_mw > 0, load_mw, np.inf)
        mvar_per_mw = mvar_per_mw[np.minimum(rows, len(load_mw) - 1)]
        curtailing = -by.load_mw[:, buses] - mvar_per_mw * by.load_mvar[:, buses]
        return np.hstack([curtailing, by.gen_mw[:, self.generators]])

    def _differences(
        self, check: Check, schedule: Schedule, moves_mw: Floats, contingency: Ints
    ) -> Floats:
        """(moves, labels): central differences along the moves, which are fewer than the buses."""
        near = getattr(check, "margins_near", None)  # quicker and smoother, for tiny nudges
        nudge_mw = _NUDGE * (self.network.base_mva if near else np.abs(schedule.load_mw).sum())
        nudges = nudge_mw / 2 * np.eye(self.n_moves)
        tried_mw = moves_mw + np.vstack([np.zeros(self.n_moves), nudges, -nudges])
        flow = self.flow(schedule, tried_mw, contingency[None], check.needs_q_limits)
        if near and flow.solved[0]:
            above, below = np.split(near(flow[0], flow[1:]), 2)
        else:
            margins, solved = check.margins_and_solved(flow[1:])
            above, below = np.split(np.where(solved[:, None], margins, np.nan), 2)
        return np.nan_to_num(above - below) / nudge_mw

    def explain(self, schedule: Schedule, moves_mw: Floats, contingency: int) -> str:
        """In words, what is wrong in one contingency after one row of moves. Empty if nothing."""
        contingencies = np.array([[contingency]])
        flow = self.flow(schedule, moves_mw[None], contingencies)
        if not flow.solved[0]:
            return "the network splits" if flow.islanded[0] else "the power flow has no solution"
        margins = self.margins(schedule, moves_mw[None], contingencies)[0, 0]
        broken = np.argsort(margins, kind="stable")[: np.count_nonzero(margins < 0)]
        return "; ".join(f"{self.labels[k]} is {-margins[k]:.2%} past its limit" for k in broken)


def _margins(check: Check, flow: PowerFlow, only_broken: bool) -> tuple[Floats, Bools]:
    if check.post_outage or (intact := ~flow.given("branch_out").any(axis=1)).all():
        return check.margins_and_solved(flow, only_broken)
    known, known_solved = check.margins_and_solved(flow[intact], only_broken)
    margins, solved = np.full((len(flow), known.shape[1]), _NOT_APPLIED), np.ones(len(flow), bool)
    margins[intact], solved[intact] = known, known_solved
    return margins, solved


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
    """The post-contingency capability: of a customer's load, and of a generator's headroom."""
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
            angle_limits="off",
            q_limits=False,
            hold_voltages=True,
        )
    return model
