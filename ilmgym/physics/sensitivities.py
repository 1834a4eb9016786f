"""How a solved flow responds to one more MW or Mvar at a bus (Wu 2008, 5.6-5.10)."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.jit import kernel
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.block_lu import BREAKDOWN, Pattern, factorise, pattern_of, solve
from ilmgym.physics.flow.inputs import Grid, grid_of, row, schedule_of
from ilmgym.physics.flow.jacobian import active_change, bus_powers, fill_admittances, fill_jacobian
from ilmgym.physics.flow.outputs import CURRENT, MVA, MW, RATED, SERIES_CURRENT, branch_currents


class Slopes(NamedTuple):
    """Derivatives by the power injected at each bus, which is the last axis. Load is negative."""

    per_mw: Floats
    per_mvar: Floats


class Sensitivities:
    """The derivatives of a flow by the injections at `buses` (positions; by default all).

    The slack balances each change, or the generators do by `slack_share`. A generator at a
    reactive limit stays there. A scenario that did not converge has NaN.
    """

    def __init__(self, flow: PowerFlow, buses: ArrayLike | None = None) -> None:
        net = flow.net
        self._flow = flow
        self._buses = np.arange(net.n_bus)[slice(None) if buses is None else np.atleast_1d(buses)]
        shape = (len(flow), 2 * len(self._buses))
        self._steps = np.full((*shape, net.n_bus, 2), np.nan)  # of angle and log vm, for 1 p.u.
        self._slack = np.full(shape, np.nan)
        for s in np.flatnonzero(flow.converged).tolist():
            self._steps[s], self._slack[s] = _response(flow, s, self._buses)

    @cached_property
    def vm(self) -> Slopes:
        """(batch, bus, injection): voltage magnitudes in p.u."""
        return self._slopes(self._steps[..., 1] * self._flow.vm[:, None])

    @cached_property
    def va(self) -> Slopes:
        """(batch, bus, injection): voltage angles in radians."""
        return self._slopes(self._steps[..., 0])

    @cached_property
    def slack_mw(self) -> Slopes:
        """(batch, injection): the slack generator's output (5.8)."""
        return Slopes(*np.hsplit(self._slack, 2))

    @cached_property
    def loading(self) -> Slopes:
        """(batch, branch, injection): `flow.loading`."""
        net = self._flow.net
        return self._of_branches(RATED[net.rating_kind], net.base_mva / net.rating_mva[None])

    @cached_property
    def squared_current(self) -> Slopes:
        """(batch, branch, injection): the square of the current in p.u. (5.10).

        It is that of the series element if the network rates it, and else of the worse end.
        """
        flow = self._flow
        if flow.net.rating_kind == "series_current":
            return self._of_branches(SERIES_CURRENT, 2 * flow.series_current)
        return self._of_branches(CURRENT, 2 * np.maximum(flow.from_current, flow.to_current))

    def _of_branches(self, what: int, scale: Floats) -> Slopes:
        flow, given = self._flow, self._flow.scenarios
        state = (grid_of(flow.net).branches, given.tcsc_x, given.branch_out, flow.voltage)
        return self._slopes(_branch_changes(*state, what, scale, self._steps))

    def _slopes(self, per_unit: Floats) -> Slopes:
        count, by_element = len(self._buses), per_unit.swapaxes(1, 2) / self._flow.net.base_mva
        return Slopes(by_element[..., :count], by_element[..., count:])


def _response(flow: PowerFlow, s: int, buses: Ints) -> tuple[Floats, Floats]:
    """Eq. 5.9 and 5.8 for one scenario: the change of state and of slack power, by injection."""
    net, given = flow.net, flow.scenarios
    schedule = schedule_of(net, given, s)
    tcsc_x, out, svc_b, shares = (
        each[min(s, len(each) - 1)]
        for each in (given.tcsc_x, given.branch_out, given.svc_b, given.slack_share)
    )
    problem = (schedule, flow.at_q_limit[s], flow.voltage[s], buses, net.slack_bus)
    steps, slack, free, growth = _solve(grid_of(net), pattern_of(net), tcsc_x, out, svc_b, *problem)
    if not growth < BREAKDOWN:
        from ilmgym.physics.flow.pivoting import respond_with_pivoting

        y = net.admittance_matrix(tcsc_x, out, svc_b)
        steps, slack = _injections(schedule, buses, net.slack_bus)
        slack += respond_with_pivoting(y, flow.voltage[s], free, net.slack_bus, steps)
    if not steps[-1].any() and slack[-1] == 0:
        return steps[:-1], slack[:-1]
    shared = -slack[:-1] / slack[-1]  # so much of the last column leaves the slack nothing to do
    return steps[:-1] + shared[:, None, None] * steps[-1], shared * shares[net.slack_gen]


@kernel
def _injections(schedule: Array, buses: Ints, slack_bus: int) -> tuple[Floats, Floats]:
    """1 p.u. of P at each of `buses`, then of Q, then the shares; and their part at the slack."""
    count = len(buses)
    injected, at_slack = np.zeros((2 * count + 1, len(schedule), 2)), np.empty(2 * count + 1)
    for k in range(count):
        injected[k, buses[k], 0] = injected[count + k, buses[k], 1] = 1.0
    for i in range(len(schedule)):
        injected[2 * count, i, 0] = schedule[i].share * schedule[i].live
    for k in range(len(injected)):
        at_slack[k] = -injected[k, slack_bus, 0]
    return injected, at_slack


@kernel
def _solve(
    grid: Grid,
    pattern: Pattern,
    tcsc_x: Floats,
    branch_out: Bools,
    svc_b: Floats,
    schedule: Array,
    at_q_limit: Array,
    voltage: Complexes,
    buses: Ints,
    slack_bus: int,
) -> tuple[Floats, Floats, Floats, float]:
    n = len(schedule)
    y, power = np.empty(n + 2 * len(pattern.links), np.complex128), np.empty(n, np.complex128)
    free, blocks = np.empty((n, 2)), np.empty((n + 2 * len(pattern.neighbours), 4))
    for i in range(n):
        free[i, 0] = schedule[i].live and not schedule[i].slack
        free[i, 1] = schedule[i].live and (at_q_limit[i] != 0 or not schedule[i].regulated)
    fill_admittances(grid, pattern, tcsc_x, branch_out, svc_b, y)
    bus_powers(pattern, y, voltage, power)
    fill_jacobian(pattern, y, voltage, power, free, blocks)
    growth = factorise(pattern, blocks)
    steps, slack = _injections(schedule, buses, slack_bus)
    for k in range(len(steps)):
        for i in range(n):
            steps[k, i, 0] *= free[i, 0]
            steps[k, i, 1] *= free[i, 1]
        solve(pattern, blocks, steps[k])
        slack[k] += active_change(pattern, y, voltage, power, steps[k], slack_bus)
    return steps, slack, free, growth


@kernel
def _branch_changes(
    branches: Array,
    tcsc_x: Floats,
    branch_out: Bools,
    voltage: Complexes,
    what: int,
    scale: Floats,
    steps: Floats,
) -> Floats:
    """(batch, injection, branch): the change of a measure of each branch, times its `scale`."""
    result = np.empty((len(steps), steps.shape[1], len(branches)))
    for s in range(len(steps)):
        for k in range(len(branches)):
            i, j = branches[k].start, branches[k].end
            v_from, v_to = voltage[s, i], voltage[s, j]
            state = (branches[k], row(tcsc_x, s)[k], row(branch_out, s)[k], v_from, v_to, what)
            factor = row(scale, s)[k]
            by_from_angle = factor * _change(*state, 1j * v_from, 0j)
            by_from_vm = factor * _change(*state, v_from, 0j)
            by_to_vm = factor * _change(*state, 0j, v_to)
            for column in range(steps.shape[1]):
                result[s, column, k] = (
                    by_from_angle * (steps[s, column, i, 0] - steps[s, column, j, 0])
                    + by_from_vm * steps[s, column, i, 1]
                    + by_to_vm * steps[s, column, j, 1]
                )
    return result


@kernel
def _change(
    branch: Any,
    tcsc_x: float,
    out: bool,
    v_from: complex,
    v_to: complex,
    what: int,
    dv_from: complex,
    dv_to: complex,
) -> float:
    """The first-order change of a branch's measure at its worse end."""
    series, at_from, at_to = branch_currents(branch, tcsc_x, out, v_from, v_to)
    d_series, d_from, d_to = branch_currents(branch, tcsc_x, out, dv_from, dv_to)
    if what == SERIES_CURRENT:
        at_from, d_from, at_to = series, d_series, 0j
    if what in (MVA, MW):
        d_from = dv_from * at_from.conjugate() + v_from * d_from.conjugate()
        d_to = dv_to * at_to.conjugate() + v_to * d_to.conjugate()
        at_from, at_to = v_from * at_from.conjugate(), v_to * at_to.conjugate()
    if what == MW:
        at_from, at_to = complex(at_from.real), complex(at_to.real)
    value, change = (at_to, d_to) if abs(at_to) > abs(at_from) else (at_from, d_from)
    return (value.conjugate() * change).real / abs(value) if value != 0 else 0.0
