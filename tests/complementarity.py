"""Reactive limits as a complementarity problem, solved with no switching and none of our kernels.

Each generator bus has one Fischer-Burmeister equation, which is zero exactly when the generator
holds its set-point within its limits, or is at a limit with its voltage on the proper side.
"""

import numpy as np
from scipy.optimize import root


def fischer_burmeister(a, b):
    """Zero exactly when a >= 0, b >= 0 and a b = 0; and its two derivatives."""
    length = np.sqrt(a * a + b * b + 1e-24)
    return a + b - length, 1 - a / length, 1 - b / length


def solutions(flow, starts):
    """The voltage magnitudes of what is found from each of `starts`, for a flow of one scenario."""
    net, n = flow.net, flow.net.n_bus
    y = net.admittance_matrix(branch_out=flow.given("branch_out")[0]).toarray()
    load = (flow.load_mw[0] + 1j * flow.load_mvar[0]) / net.base_mva
    made, lowest, highest = (
        np.bincount(net.gen_bus, flow.given(name)[0], n) / net.base_mva
        for name in ("gen_mw", "gen_min_mvar", "gen_max_mvar")
    )
    if not flow.options.slack_q_limits:
        lowest[net.slack_bus], highest[net.slack_bus] = -1e4, 1e4
    buses, set_points, unit = net.gen_bus, flow.given("gen_vm")[0], np.eye(2 * n)

    def equations(x):
        voltage = x[n:] * np.exp(1j * x[:n])
        terms = voltage[:, None] * (y * voltage).conj()
        sent = np.diag(terms.sum(axis=1))
        output, by = (
            terms.sum(axis=1) + load,
            np.hstack([1j * (sent - terms), (sent + terms) / x[n:]]),
        )
        values, slopes = np.r_[output.real - made, output.imag], np.vstack([by.real, by.imag])
        values[net.slack_bus], slopes[net.slack_bus] = x[net.slack_bus], unit[net.slack_bus]
        q, q_by, above = output.imag[buses], by.imag[buses], x[n + buses] - set_points
        inner, by_spare, by_below = fischer_burmeister(highest[buses] - q, -above)
        inner_by = by_spare[:, None] * q_by + by_below[:, None] * unit[n + buses]
        values[n + buses], by_q, by_inner = fischer_burmeister(q - lowest[buses], -inner)
        slopes[n + buses] = by_q[:, None] * q_by + by_inner[:, None] * inner_by
        return values, slopes

    found = [root(equations, np.r_[np.angle(v), abs(v)], jac=True, tol=1e-12) for v in starts]
    return [each.x[n:] for each in found if abs(each.fun).max() < 1e-7 and each.x[n:].min() > 0]
