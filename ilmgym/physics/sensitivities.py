"""How a solved flow responds to one more MW or Mvar at a bus (Wu 2008, 5.6-5.10)."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Array, Bools, Complexes, Floats, Ints
from ilmgym.jit import inlined, kernel, lean
from ilmgym.physics.flow.ac import PowerFlow
from ilmgym.physics.flow.block_lu import (
    BREAKDOWN,
    Pattern,
    pattern_of,
    solve,
    solve_transposed,
)
from ilmgym.physics.flow.inputs import (
    Grid,
    Scenarios,
    grid_of,
    require_derivatives_fit,
    row,
    schedule_of,
)
from ilmgym.physics.flow.jacobian import active_change, bus_powers
from ilmgym.physics.flow.outputs import CURRENT, MVA, MW, RATED, SERIES_CURRENT, branch_currents
from ilmgym.physics.flow.settle import Point, linearise, new_point, place

_OF_BUS = -1  # in place of a measure of branches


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
        require_derivatives_fit((*shape, net.n_bus), "Sensitivities")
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


def loading_slopes(flow: PowerFlow, scenarios: Ints, branches: Ints) -> Slopes | None:
    """(row, bus): the derivatives of `flow.loading[scenarios, branches]`, by the adjoint method.

    They are zero where a scenario did not converge. With `slack_share`, or a Jacobian that needs
    pivoting, there are none.
    """
    weights = flow.net.base_mva / flow.net.rating_mva[None, branches]
    return _chosen_slopes(flow, scenarios, branches, RATED[flow.net.rating_kind], weights)


def bus_slopes(
    flow: PowerFlow, scenarios: Ints, buses: Ints, per_vm: Floats, per_gen_mvar: Floats
) -> Slopes | None:
    """The same for a weighted sum of a bus's voltage and the Mvar that its generators give."""
    weights = np.array([per_vm, per_gen_mvar * flow.net.base_mva])
    return _chosen_slopes(flow, scenarios, buses, _OF_BUS, weights)


def _chosen_slopes(
    flow: PowerFlow, scenarios: Ints, elements: Ints, what: int, weights: Floats
) -> Slopes | None:
    net, rows = flow.net, np.arange(len(flow))[scenarios]
    if flow.scenarios.slack_share.any():
        return None
    require_derivatives_fit((2, len(rows), net.n_bus), "slopes")
    slopes, weights = np.zeros((2, len(rows), net.n_bus)), np.ascontiguousarray(weights)
    state = (grid_of(net), pattern_of(net), flow.scenarios, flow.at_q_limit, flow.voltage)
    found = _adjoint(*state, rows, elements, what, weights / net.base_mva, slopes)
    return Slopes(*slopes) if found else None


def _response(flow: PowerFlow, s: int, buses: Ints) -> tuple[Floats, Floats]:
    """Eq. 5.9 and 5.8 for one scenario: the change of state and of slack power, by injection."""
    net, given = flow.net, flow.scenarios
    state = (given, flow.at_q_limit, flow.voltage, s)
    steps, slack, free, growth = _solve(grid_of(net), pattern_of(net), *state, buses, net.slack_bus)
    own = given.take(np.array([s]))
    if not growth < BREAKDOWN:
        from ilmgym.physics.flow.pivoting import respond_with_pivoting

        y = net.admittance_matrix(own.tcsc_x[0], own.branch_out[0], own.svc_b[0])
        steps, slack = _injections(schedule_of(net, given, s), buses, net.slack_bus)
        slack += respond_with_pivoting(y, flow.voltage[s], free, net.slack_bus, steps)
    if not steps[-1].any() and slack[-1] == 0:
        return steps[:-1], slack[:-1]
    shared = -slack[:-1] / slack[-1]  # so much of the last column leaves the slack nothing to do
    return steps[:-1] + shared[:, None, None] * steps[-1], shared * own.slack_share[
        0, net.slack_gen
    ]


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


@lean
def _linearise_at(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    at_q_limit: Array,
    voltage: Complexes,
    s: int,
    point: Point,
) -> float:
    """Factorise the Jacobian of the solved scenario `s`, and return the growth."""
    place(grid, pattern, scenarios, s, point)
    for i in range(len(point.limit)):
        point.limit[i], point.voltage[i] = at_q_limit[s, i], voltage[s, i]
    bus_powers(pattern, point.y, point.voltage, point.power)
    return linearise(pattern, point, 0.0)


@kernel
def _solve(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    at_q_limit: Array,
    voltage: Complexes,
    s: int,
    buses: Ints,
    slack_bus: int,
) -> tuple[Floats, Floats, Floats, float]:
    point = new_point(pattern)
    growth = _linearise_at(grid, pattern, scenarios, at_q_limit, voltage, s, point)
    steps, slack = _injections(point.schedule, buses, slack_bus)
    for k in range(len(steps)):
        for i in range(len(point.free)):
            steps[k, i, 0] *= point.free[i, 0]
            steps[k, i, 1] *= point.free[i, 1]
        solve(pattern, point.blocks, steps[k])
        slack[k] += active_change(pattern, point.y, point.voltage, point.power, steps[k], slack_bus)
    return steps, slack, point.free, growth


@kernel
def _adjoint(
    grid: Grid,
    pattern: Pattern,
    scenarios: Scenarios,
    at_q_limit: Array,
    voltage: Complexes,
    rows: Ints,
    elements: Ints,
    what: int,
    weights: Floats,
    slopes: Floats,
) -> bool:
    """Fill `slopes`, (P or Q, row, bus), by one transposed solve a row. False if a pivot vanishes.

    Each row is of a branch's measure `what`, or of a bus's voltage and reactive generation.
    """
    point, factorised = new_point(pattern), -1
    gradient, free, v = point.step, point.free, point.voltage
    for r in range(len(rows)):
        s, k = rows[r], elements[r]
        if np.isnan(voltage[s, 0].real):
            continue
        if s != factorised:
            growth = _linearise_at(grid, pattern, scenarios, at_q_limit, voltage, s, point)
            if not growth < BREAKDOWN:
                return False
            factorised = s
        for i in range(len(v)):
            gradient[i, 0] = gradient[i, 1] = 0.0
        if what == _OF_BUS:
            gradient[k, 1] = weights[0, r] * abs(v[k])
            if weights[1, r]:
                _add_reactive_gradient(pattern, point, k, weights[1, r])
                slopes[1, r, k] = -weights[1, r]
        else:
            branch, x, out = grid.branches[k], scenarios.tcsc_x, scenarios.branch_out
            i, j, scale = branch.start, branch.end, weights[0, r]
            turn, at_from, at_to = _by_ends(branch, row(x, s)[k], row(out, s)[k], v[i], v[j], what)
            gradient[i, 0], gradient[i, 1] = scale * turn, scale * at_from
            gradient[j, 0], gradient[j, 1] = -scale * turn, scale * at_to
        solve_transposed(pattern, point.blocks, gradient)
        for i in range(len(v)):
            slopes[0, r, i] += gradient[i, 0] * free[i, 0]
            slopes[1, r, i] += gradient[i, 1] * free[i, 1]
    return True


@inlined
def _add_reactive_gradient(pattern: Pattern, point: Point, bus: int, weight: float) -> None:
    """Add to `point.step` the derivatives of the Q that `bus` sends into the network."""
    v, y, gradient, n = point.voltage, point.y, point.step, len(point.voltage)
    own = v[bus] * (y[bus] * v[bus]).conjugate()
    gradient[bus, 0] += weight * (point.power[bus] - own).real
    gradient[bus, 1] += weight * (point.power[bus] + own).imag
    for k, link in enumerate(pattern.links):
        if link.start == bus or link.end == bus:
            other = link.end if link.start == bus else link.start
            term = v[bus] * (y[n + 2 * k + (link.end == bus)] * v[other]).conjugate()
            gradient[other, 0] -= weight * term.real
            gradient[other, 1] += weight * term.imag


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
            x, out = row(tcsc_x, s)[k], row(branch_out, s)[k]
            turn, at_from, at_to = _by_ends(branches[k], x, out, voltage[s, i], voltage[s, j], what)
            factor = row(scale, s)[k]
            by_from_angle, by_from_vm, by_to_vm = factor * turn, factor * at_from, factor * at_to
            for column in range(steps.shape[1]):
                result[s, column, k] = (
                    by_from_angle * (steps[s, column, i, 0] - steps[s, column, j, 0])
                    + by_from_vm * steps[s, column, i, 1]
                    + by_to_vm * steps[s, column, j, 1]
                )
    return result


@lean
def _by_ends(
    branch: Any, tcsc_x: float, out: bool, v_from: complex, v_to: complex, what: int
) -> tuple[float, float, float]:
    """The derivatives of a branch's measure by the angle across it and by each end's log vm."""
    return (
        _change(branch, tcsc_x, out, v_from, v_to, what, 1j * v_from, 0j),
        _change(branch, tcsc_x, out, v_from, v_to, what, v_from, 0j),
        _change(branch, tcsc_x, out, v_from, v_to, what, 0j, v_to),
    )


@lean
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
