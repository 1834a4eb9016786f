"""The AC network as part of an optimisation model, for markets to add to."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from ilmgym.arrays import Floats
from ilmgym.errors import InputError
from ilmgym.physics.flow.ac import power_flow
from ilmgym.physics.network import Network
from ilmgym.physics.opf.model import Expression, Model, column, pick, scatter
from ilmgym.physics.opf.problem import Solution

Limits = Literal["hard", "soft", "off"]

# Without the network's limits, these still keep the solver off negative and absurd voltages.
_WIDEST_VM = (0.3, 2.0)
_VM_SPREAD = 0.05
_MISMATCH_PU = 1e-6
_AGREEMENT_PU = 1e-5


class Grid(NamedTuple):
    """The symbols of one state of the network. A solution holds each under `prefix` + its name."""

    vm: Expression
    va: Expression
    gen_mw: Expression
    gen_mvar: Expression
    load_mw: Expression
    load_mvar: Expression
    from_mw: Expression
    from_mvar: Expression
    to_mw: Expression
    to_mvar: Expression
    """_Flows are into the branch at each end."""
    loss_mw: Expression
    """The total over branches."""
    overload: Expression
    """Under soft limits, each rated branch's loading above 1. Otherwise empty."""
    vm_violation: Expression
    """Under soft limits, each bus's p.u. outside its band. Otherwise empty."""
    angle_violation: Expression
    """Under soft limits, the radians by which each limited branch passes them. Otherwise empty."""


class _Flows(NamedTuple):
    """Power into each branch at each end, and the squared current of its series element, in p.u."""

    p_from: Expression
    q_from: Expression
    p_to: Expression
    q_to: Expression
    series_current_squared: Expression


def add_grid(
    model: Model,
    net: Network,
    prefix: str = "",
    *,
    load_mw: Expression = None,
    load_mvar: Expression = None,
    gen_mw: Expression = None,
    gen_mvar: Expression = None,
    injection_mw: Expression = 0.0,
    injection_mvar: Expression = 0.0,
    tcsc_x: Expression = 0.0,
    svc_b: Expression = 0.0,
    branch_out: Any = False,
    branch_limits: Limits = "hard",
    voltage_limits: Limits = "hard",
    angle_limits: Limits | None = None,
    p_limits: bool = True,
    q_limits: bool = True,
    hold_voltages: bool = False,
    free_mvar: bool = False,
) -> Grid:
    """Add one state of the network in polar form. Give each further state its own `prefix`.

    Variables: `vm`, `va`, and `gen_mw` and `gen_mvar` unless given as expressions, which are then
    the caller's to bound and to switch off. Slack buses keep their angle, and nothing more.
    Parameters: `load_mw` and `load_mvar` unless given as expressions; `branch_out` (by default
    the mask given here) and `gen_out`, which are 1 where out; `rating_mva`, for rated branches;
    and `gen_vm` under `hold_voltages`, which fixes every bus that a running generator regulates.
    Constraints: `balance_mw` and `balance_mvar`, whose duals are the nodal prices.

    Injections and `svc_b` (p.u.) have an entry for each bus, and `tcsc_x` (p.u.) for each branch:
    see `scatter`. Soft limits cost nothing until the caller prices `overload`, `vm_violation` or
    `angle_violation`. Unless set, `angle_limits` are hard if `branch_limits` are, and else off.

    A generator that regulates no voltage keeps its Mvar, as in the power flow. With `free_mvar`
    it may use its reactive range, and a dispatchable load keeps its power factor.
    """
    base = net.base_mva
    out = model.parameter(prefix + "branch_out", np.broadcast_to(branch_out, net.n_branch))
    running = 1 - model.parameter(prefix + "gen_out", np.zeros(net.n_gen))
    load_mw = _given_or_parameter(model, prefix + "load_mw", load_mw, net.load_mw)
    load_mvar = _given_or_parameter(model, prefix + "load_mvar", load_mvar, net.load_mvar)
    vm, va = _voltages(model, net, prefix, voltage_limits == "hard", hold_voltages, running)
    p_range, q_range = _generator_ranges(net, p_limits, q_limits, free_mvar)
    gen_mw = _output(model, net, prefix + "gen_mw", gen_mw, p_range, net.gen_mw, running)
    gen_mvar = _output(model, net, prefix + "gen_mvar", gen_mvar, q_range, 0.0, running)
    if free_mvar:
        _keep_power_factors(model, net, prefix, gen_mw, gen_mvar)

    tcsc_x, svc_b = _filled(tcsc_x, net.n_branch), _filled(svc_b, net.n_bus)
    flows = _branch_flows(net, vm, va, tcsc_x, 1 - out)
    demand_mw = load_mw - _filled(injection_mw, net.n_bus)
    demand_mvar = load_mvar - _filled(injection_mvar, net.n_bus)
    taken_mw, taken_mvar = _taken_by_network(net, flows, vm, svc_b)
    supply_mw, supply_mvar = (scatter(each, net.gen_bus, net.n_bus) for each in (gen_mw, gen_mvar))
    model.equation(prefix + "balance_mw", supply_mw - demand_mw - taken_mw, scale=base)
    model.equation(prefix + "balance_mvar", supply_mvar - demand_mvar - taken_mvar, scale=base)

    overload = _limit_branches(model, net, prefix, flows, vm, branch_limits)
    violation = _soft_voltage_limits(model, net, prefix, vm) if voltage_limits == "soft" else []
    angle_limits = angle_limits or ("hard" if branch_limits == "hard" else "off")
    past_angle = _limit_angles(model, net, prefix, va, 1 - out, angle_limits)
    ends = {
        "from_mw": base * flows.p_from,
        "from_mvar": base * flows.q_from,
        "to_mw": base * flows.p_to,
        "to_mvar": base * flows.q_to,
        "loss_mw": base * ca.sum1(flows.p_from + flows.p_to),
    }
    inputs = {"demand_mw": demand_mw, "demand_mvar": demand_mvar}
    inputs |= {"added_x": tcsc_x, "added_b": svc_b}
    for name, expression in (ends | inputs).items():
        model.report(prefix + name, expression)
    model.verify(_PowerFlowAgrees(net, prefix))
    limits = {
        "overload": overload,
        "vm_violation": column(violation),
        "angle_violation": past_angle,
    }
    return Grid(vm, va, gen_mw, gen_mvar, load_mw, load_mvar, **ends, **limits)


def generation_cost(
    net: Network, gen_mw: Expression, model: Model | None = None, prefix: str = ""
) -> Expression:
    """Each generator's cost in $/h.

    Given the `model`, a piecewise linear cost is a variable `piecewise_cost` that lies above each
    of its segments. That is exact as long as the model minimises the cost and the curve is convex;
    a curve that is not is replaced by its convex envelope. Without a `model` the cost is the smooth
    approximation in `net.gen_cost`.
    """
    for bus in net.bus_ids[net.gen_bus[np.isnan(net.gen_cost).any(axis=1)]][:1]:
        raise InputError(f"{net.name}: the generator at bus {bus} has no cost; give its gen_cost")
    kinked = np.flatnonzero(net.gen_is_piecewise & (model is not None))
    smooth = net.gen_cost.copy()
    smooth[kinked] = 0
    c2, c1, c0 = (column(each) for each in smooth.T)
    polynomial = (c2 * gen_mw + c1) * gen_mw + c0
    if model is None or not len(kinked):
        return polynomial
    lines = [_envelope(net, gen) for gen in kinked.tolist()]
    owner = np.repeat(np.arange(len(kinked)), [len(each) for each in lines])
    slope, intercept = np.concatenate(lines).T
    scale = net.base_mva * max(np.median(abs(slope)), 1.0)
    start = net.cost_per_h(net.gen_mw)[kinked]
    cost = model.variable(prefix + "piecewise_cost", len(kinked), start=start, scale=scale)
    above = pick(cost, owner) - column(slope) * pick(gen_mw, kinked[owner])
    model.constraint(prefix + "cost_segments", above, lower=intercept, scale=scale)
    return polynomial + scatter(cost, kinked, net.n_gen)


def _envelope(net: Network, gen: int) -> Floats:
    """(line, 2): slopes and intercepts of the greatest convex curve under a generator's points."""
    mw = net.cost_curve(gen)[0]
    least, most = net.gen_min_mw[gen], net.gen_max_mw[gen]
    # An unbounded or empty range is given one more MW, which fixes the slope at that end.
    least = least if least > -np.inf else min(mw[0], most) - 1
    most = most if least < most < np.inf else max(mw[-1], least) + 1
    mw = np.r_[least, mw[(mw > least) & (mw < most)], most]
    cost = net.cost_per_h(np.repeat(mw[:, None], net.n_gen, axis=1))[:, gen]
    lines = []
    while len(mw) > 1:
        slopes = (cost[1:] - cost[0]) / (mw[1:] - mw[0])
        lines.append((slopes.min(), cost[0] - slopes.min() * mw[0]))
        reached = len(slopes) - slopes[::-1].argmin()
        mw, cost = mw[reached:], cost[reached:]
    return np.array(lines)


def _filled(values: Expression, size: int) -> Expression:
    values = column(values)
    return ca.repmat(values, size) if values.numel() == 1 else values


def _given_or_parameter(model: Model, name: str, given: Expression, default: Any) -> Expression:
    if given is None:
        return model.parameter(name, default)
    given = _filled(given, len(default))
    model.report(name, given)
    return given


def _voltages(
    model: Model, net: Network, prefix: str, limited: bool, held: bool, running: Expression
) -> tuple[Expression, Expression]:
    lower, upper = (net.vm_min, net.vm_max) if limited else _WIDEST_VM
    if held:
        set_points = model.parameter(prefix + "gen_vm", net.gen_vm)
        lower, upper = _filled(lower, net.n_bus), _filled(upper, net.n_bus)
        for g in np.flatnonzero(net.gen_regulates).tolist():  # as in the power flow, the last wins
            bus = int(net.gen_bus[g])
            for side in (lower, upper):
                side[bus] = ca.if_else(running[g], set_points[g], side[bus])
    vm = model.variable(prefix + "vm", net.n_bus, lower, upper, net.vm_start, spread=_VM_SPREAD)
    reach = np.full(net.n_bus, np.inf)
    reach[net.slack_buses] = 0
    angles = net.va_start
    return vm, model.variable(prefix + "va", net.n_bus, angles - reach, angles + reach, angles)


def _generator_ranges(
    net: Network, p_limits: bool, q_limits: bool, free_mvar: bool
) -> tuple[Any, Any]:
    free = (-np.inf, np.inf)
    p_range = (net.gen_min_mw, net.gen_max_mw) if p_limits else free
    q_range: Any = (net.gen_min_mvar, net.gen_max_mvar) if q_limits else free
    if not free_mvar:
        return p_range, [np.where(net.gen_regulates, side, net.gen_mvar) for side in q_range]
    # A load's power factor implies its reactive limits, and stating them twice stalls Ipopt.
    is_load = np.isfinite(net.gen_mvar_per_mw)
    return p_range, [np.where(is_load, free[side], q_range[side]) for side in (0, 1)]


def _keep_power_factors(
    model: Model, net: Network, prefix: str, gen_mw: Expression, gen_mvar: Expression
) -> None:
    loads = np.isfinite(net.gen_mvar_per_mw)
    excess = pick(gen_mvar, loads) - column(net.gen_mvar_per_mw[loads]) * pick(gen_mw, loads)
    model.equation(prefix + "power_factor", excess, scale=net.base_mva)


def _limit_angles(
    model: Model, net: Network, prefix: str, va: Expression, closed: Expression, limits: Limits
) -> Expression:
    """Keep the angle across each closed branch within its limits plus the violation returned."""
    limited = np.isfinite(net.angle_min) | np.isfinite(net.angle_max)
    if limits == "off" or not limited.any():
        return column([])
    across = pick(va, net.branch_from[limited]) - pick(va, net.branch_to[limited])
    least = ca.if_else(pick(closed, limited), column(net.angle_min[limited]), -np.inf)
    most = ca.if_else(pick(closed, limited), column(net.angle_max[limited]), np.inf)
    if limits == "hard":
        model.constraint(prefix + "angle_limit", across, least, most)
        return column([])
    violation = model.variable(prefix + "angle_violation", limited.sum(), lower=0)
    model.constraint(prefix + "angle_floor", across + violation, lower=least)
    model.constraint(prefix + "angle_ceiling", across - violation, upper=most)
    return violation


def _output(
    model: Model,
    net: Network,
    name: str,
    given: Expression,
    limits: Any,
    start: Any,
    running: Expression,
) -> Expression:
    if given is not None:
        return _given_or_parameter(model, name, given, net.gen_mw)
    lower, upper = (ca.if_else(running, column(side), 0) for side in limits)
    base = net.base_mva
    return model.variable(name, net.n_gen, lower, upper, start, scale=base, spread=base)


def _taken_by_network(
    net: Network, flows: _Flows, vm: Expression, svc_b: Expression
) -> tuple[Expression, Expression]:
    """The MW and Mvar that leave each bus through its branches and shunts."""
    ends = np.r_[net.branch_from, net.branch_to]
    p = scatter(ca.vertcat(flows.p_from, flows.p_to), ends, net.n_bus)
    q = scatter(ca.vertcat(flows.q_from, flows.q_to), ends, net.n_bus)
    base = net.base_mva
    return (
        base * p + column(net.shunt_mw) * vm**2,
        base * q - (column(net.shunt_mvar) + base * svc_b) * vm**2,
    )


def _soft_voltage_limits(model: Model, net: Network, prefix: str, vm: Expression) -> Expression:
    violation = model.variable(prefix + "vm_violation", net.n_bus, lower=0)
    model.constraint(prefix + "vm_floor", vm + violation, lower=net.vm_min)
    model.constraint(prefix + "vm_ceiling", vm - violation, upper=net.vm_max)
    return violation


def _branch_flows(
    net: Network, vm: Expression, va: Expression, tcsc_x: Expression, closed: Expression
) -> _Flows:
    """The pi model behind an ideal transformer at the from end."""
    r, x = column(net.branch_r), column(net.branch_x) + tcsc_x
    y_squared = closed / (r**2 + x**2)
    g, b = r * y_squared, -x * y_squared
    g_from, g_to = (closed * column(y.real) for y in net.end_admittances)
    b_from, b_to = (closed * column(y.imag) for y in net.end_admittances)

    v_from, v_to = pick(vm, net.branch_from) / column(net.tap), pick(vm, net.branch_to)
    angle = pick(va, net.branch_from) - pick(va, net.branch_to) - column(net.shift)
    cos, sin = v_from * v_to * ca.cos(angle), v_from * v_to * ca.sin(angle)
    return _Flows(
        p_from=(g + g_from) * v_from**2 - g * cos - b * sin,
        q_from=-(b + b_from) * v_from**2 + b * cos - g * sin,
        p_to=(g + g_to) * v_to**2 - g * cos + b * sin,
        q_to=-(b + b_to) * v_to**2 + b * cos + g * sin,
        series_current_squared=y_squared * (v_from**2 + v_to**2 - 2 * cos),
    )


def _limit_branches(
    model: Model, net: Network, prefix: str, flows: _Flows, vm: Expression, limits: str
) -> Expression:
    """Keep each rated branch's loading at or below 1 + its overload, which is returned.

    The constraint `branch_limit` is on squares. What a rating is worth is the dual of the
    parameter `rating_mva`.
    """
    rated = np.flatnonzero(np.isfinite(net.rating_mva))
    overload = column([])
    if limits == "off":
        return overload
    rating = pick(model.parameter(prefix + "rating_mva", net.rating_mva), rated) / net.base_mva
    allowed = 1.0
    if limits == "soft":
        overload = model.variable(prefix + "overload", len(rated), lower=0)
        allowed = (1 + overload) ** 2
    excess = [pick(each, rated) / rating**2 - allowed for each in _limited_squares(net, flows, vm)]
    model.constraint(prefix + "branch_limit", ca.vertcat(*excess), upper=0)
    return overload


def _limited_squares(net: Network, flows: _Flows, vm: Expression) -> list[Expression]:
    """The square of what the network's ratings limit, at each place where they do."""
    if net.rating_kind == "series_current":
        return [flows.series_current_squared]
    if net.rating_kind == "mw":
        return [flows.p_from**2, flows.p_to**2]
    at_from, at_to = flows.p_from**2 + flows.q_from**2, flows.p_to**2 + flows.q_to**2
    if net.rating_kind == "current":
        return [at_from / pick(vm, net.branch_from) ** 2, at_to / pick(vm, net.branch_to) ** 2]
    return [at_from, at_to]


@dataclass(frozen=True)
class _PowerFlowAgrees:
    """Whether the power flow, given a solution's set-points, has its voltages and its output."""

    net: Network
    prefix: str

    def __call__(self, solution: Solution) -> bool:
        net, prefix = self.net, self.prefix
        vm, mw, mvar = (solution[prefix + name] for name in ("vm", "gen_mw", "gen_mvar"))
        voltage = vm * np.exp(1j * solution[prefix + "va"])
        flow = power_flow(
            net,
            solution[prefix + "demand_mw"],
            solution[prefix + "demand_mvar"],
            gen_mw=mw,
            gen_mvar=mvar,
            gen_vm=vm[net.gen_bus],
            tcsc_x=solution[prefix + "added_x"],
            svc_b=solution[prefix + "added_b"],
            branch_out=solution[prefix + "branch_out"] > 0.5,
            start=voltage,  # so that a point at the nose of the PV curve can pass
            tolerance=_MISMATCH_PU,
        )
        # By bus, since the power flow has its own way of sharing a bus's output.
        output_gap = np.zeros(net.n_bus, complex)
        np.add.at(output_gap, net.gen_bus, flow.gen_mw[0] - mw + 1j * (flow.gen_mvar[0] - mvar))
        voltage_gap = np.where(flow.vm[0] == 0, 0, flow.voltage[0] - voltage)  # 0 if cut off
        gap = max(abs(output_gap).max() / net.base_mva, abs(voltage_gap).max())
        return bool(flow.converged[0] and gap < _AGREEMENT_PU)
