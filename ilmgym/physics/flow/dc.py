"""The DC approximation: flows, and their distribution factors for injections and outages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ilmgym.arrays import Floats
from ilmgym.errors import InputError
from ilmgym.physics.flow.inputs import as_rows, gather, own_scenario, require_derivatives_fit
from ilmgym.physics.network import Network
from ilmgym.physics.topology import bridges, supplied_buses


class DcFlow(NamedTuple):
    """Angles in radians, and MW into each branch at its from end. The batch axis is first."""

    va: Floats
    from_mw: Floats


class _Model:
    """The susceptance matrix of one topology, factorised without its slack buses."""

    def __init__(self, net: Network, branch_out: ArrayLike | None) -> None:
        own = own_scenario(net).branch_out
        out = own if branch_out is None else as_rows(net, "branch_out", branch_out, own)
        if len(out) != 1:
            raise InputError("a DC flow takes one set of outages; use outage_factors for many")
        self.closed = closed = ~out[0]
        start, end = net.branch_from, net.branch_to
        for k in np.flatnonzero(closed & (net.branch_x == 0))[:1]:
            raise InputError(f"{net.name}: a DC flow needs a reactance on {net.branch_names[k]}")
        live = supplied_buses(net.n_bus, start[closed], end[closed], net.slack_buses)
        for i in np.flatnonzero(~live)[:1]:
            raise InputError(f"{net.name}: bus {net.bus_ids[i]} has no path to a slack bus")
        self.susceptance = closed / np.where(closed, net.branch_x * net.tap, 1.0)
        each = np.arange(net.n_branch)
        signs, at = np.repeat([1.0, -1.0], net.n_branch), (np.r_[each, each], np.r_[start, end])
        self.incidence = sparse.csr_array((signs, at), shape=(net.n_branch, net.n_bus))
        self.flows = sparse.diags_array(self.susceptance) @ self.incidence
        self.free = np.setdiff1d(np.arange(net.n_bus), net.slack_buses)
        matrix = (self.incidence.T @ self.flows).tocsr()[self.free][:, self.free]
        try:
            self.factors = splu(matrix.tocsc())
        except RuntimeError:
            raise InputError(f"{net.name}: its reactances cancel, so it has no DC flow") from None

    def angles(self, injection: Floats) -> Floats:
        """For each row of injections in p.u., the angles with the slack buses at zero."""
        result = np.zeros(injection.shape)
        result[:, self.free] = self.factors.solve(injection[:, self.free].T).T
        return result


def dc_flow(
    net: Network,
    load_mw: ArrayLike | None = None,
    gen_mw: ArrayLike | None = None,
    branch_out: ArrayLike | None = None,
) -> DcFlow:
    """The lossless flow at 1 p.u., with taps, phase shifts and shunt conductance as in MATPOWER.

    Loads and generation are as for `power_flow`. One `branch_out` holds for the whole batch.
    """
    model = _Model(net, branch_out)
    given, batch = gather(net, (load_mw, None, gen_mw))
    injection_mw = np.zeros((batch, net.n_bus)) - given.load_mw - net.shunt_mw
    np.add.at(injection_mw.T, net.gen_bus, given.gen_mw.T)
    fixed = np.zeros(net.n_bus)
    fixed[net.slack_buses] = net.va_start[net.slack_buses]
    forced = model.flows @ fixed - model.susceptance * net.shift
    free = model.angles(injection_mw / net.base_mva - model.incidence.T @ forced)
    return DcFlow(free + fixed, ((model.flows @ free.T).T + forced) * net.base_mva)


def transfer_factors(
    net: Network, branches: ArrayLike | None = None, branch_out: ArrayLike | None = None
) -> Floats:
    """PTDF, as (branch, bus): the MW on a branch for 1 MW from a bus to the slack.

    `branches` picks rows by position, which saves time and memory on a large network.
    """
    model = _Model(net, branch_out)
    flows = model.flows if branches is None else model.flows[np.atleast_1d(branches)]
    require_derivatives_fit(flows.shape, "transfer_factors")
    return model.angles(flows.toarray())  # the matrix is symmetric


def outage_factors(net: Network, outages: ArrayLike | None = None) -> Floats:
    """LODF, as (branch, outage): the MW gained by a branch for each MW that an opened one carried.

    `outages` picks columns by position. That of an outage which cuts off a bus is NaN.
    """
    model = _Model(net, None)
    opened = np.arange(net.n_branch) if outages is None else np.atleast_1d(outages)
    require_derivatives_fit((net.n_branch, len(opened)), "outage_factors")
    transfer = model.flows @ model.angles(model.incidence[opened].toarray()).T
    own = (opened, np.arange(len(opened)))
    cutting = bridges(net.n_bus, net.branch_from, net.branch_to, net.slack_buses)[opened]
    factors = transfer / np.where(cutting, np.nan, 1 - transfer[own])
    factors[own] = np.where(cutting, np.nan, -1.0)
    return factors
