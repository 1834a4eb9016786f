"""Branch flows and their limits, as expressions of the voltages."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ilmgym.physics.network import Network
from ilmgym.physics.opf.model import Expression, Model, column, pick


class Flows(NamedTuple):
    """Power into each branch at each end, and the squared current of its series element, in p.u."""

    p_from: Expression
    q_from: Expression
    p_to: Expression
    q_to: Expression
    series_current_squared: Expression


def branch_flows(
    net: Network, vm: Expression, va: Expression, tcsc_x: Expression, closed: Expression
) -> Flows:
    """The pi model behind an ideal transformer at the from end."""
    r, x = column(net.branch_r), column(net.branch_x) + tcsc_x
    y_squared = closed / (r**2 + x**2)
    g, b = r * y_squared, -x * y_squared
    g_from, g_to = (closed * column(y.real) for y in net.end_admittances)
    b_from, b_to = (closed * column(y.imag) for y in net.end_admittances)

    v_from, v_to = pick(vm, net.branch_from) / column(net.tap), pick(vm, net.branch_to)
    angle = pick(va, net.branch_from) - pick(va, net.branch_to) - column(net.shift)
    cos, sin = v_from * v_to * ca.cos(angle), v_from * v_to * ca.sin(angle)
    return Flows(
        p_from=(g + g_from) * v_from**2 - g * cos - b * sin,
        q_from=-(b + b_from) * v_from**2 + b * cos - g * sin,
        p_to=(g + g_to) * v_to**2 - g * cos + b * sin,
        q_to=-(b + b_to) * v_to**2 + b * cos + g * sin,
        series_current_squared=y_squared * (v_from**2 + v_to**2 - 2 * cos),
    )


def limit_branches(
    model: Model, net: Network, prefix: str, flows: Flows, vm: Expression, limits: str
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


def _limited_squares(net: Network, flows: Flows, vm: Expression) -> list[Expression]:
    """The square of what the network's ratings limit, at each place where they do."""
    if net.rating_kind == "series_current":
        return [flows.series_current_squared]
    if net.rating_kind == "mw":
        return [flows.p_from**2, flows.p_to**2]
    at_from, at_to = flows.p_from**2 + flows.q_from**2, flows.p_to**2 + flows.q_to**2
    if net.rating_kind == "current":
        return [at_from / pick(vm, net.branch_from) ** 2, at_to / pick(vm, net.branch_to) ** 2]
    return [at_from, at_to]
