"""A Network in the form of PYPOWER and of pandapower, the independent checks on our results.

`scenario` takes one scenario's arguments of `power_flow`: load_mw, load_mvar, gen_mw, gen_mvar,
gen_vm, gen_min_mvar, gen_max_mvar, tcsc_x, svc_b, branch_out and gen_out. Buses, generators and
branches keep their order, and buses are numbered by position.
"""

import warnings
from types import SimpleNamespace

import numpy as np

NO_LIMIT = 99_999.0


def pypower_case(net, tcsc_x=0.0, svc_b=0.0, branch_out=False, gen_out=False, **scenario):
    net = net.replace(**scenario)
    closed = np.broadcast_to(~np.asarray(branch_out), net.n_branch)
    running = np.broadcast_to(~np.asarray(gen_out), net.n_gen)
    kind = np.ones(net.n_bus)
    kind[net.gen_bus[running & net.gen_regulates]] = 2
    kind[net.slack_buses] = 3
    # PYPOWER's branches have no shunt but their charging, so any other goes to the buses.
    shunt = net.shunt_mw + 1j * (net.shunt_mvar + np.asarray(svc_b) * net.base_mva)
    np.add.at(shunt, net.branch_from, closed * net.branch_y_from / net.tap**2 * net.base_mva)
    np.add.at(shunt, net.branch_to, closed * net.branch_y_to * net.base_mva)
    rating = np.minimum(net.rating_mva, NO_LIMIT)
    limits = (net.gen_max_mvar, net.gen_min_mvar, net.gen_max_mw, net.gen_min_mw)
    q_max, q_min, p_max, p_min = np.clip(limits, -NO_LIMIT, NO_LIMIT)
    kv = np.where(net.base_kv > 0, net.base_kv, 100.0)
    return {
        "version": "2",
        "baseMVA": net.base_mva,
        "bus": _table(
            *(np.arange(net.n_bus), kind, net.load_mw, net.load_mvar, shunt.real, shunt.imag),
            *(net.area, net.vm_start, np.degrees(net.va_start), kv, 1, net.vm_max, net.vm_min),
        ),
        "gen": _table(
            *(net.gen_bus, net.gen_mw, net.gen_mvar, q_max, q_min, net.gen_vm, net.base_mva),
            *(running, p_max, p_min, *[0] * 11),
        ),
        "branch": _table(
            *(net.branch_from, net.branch_to, net.branch_r, net.branch_x + tcsc_x, net.branch_b),
            *(rating, rating, rating, net.tap, np.degrees(net.shift), closed, -360, 360),
        ),
        "gencost": _table(2, 0, 0, 3, *np.nan_to_num(net.gen_cost).T),
    }


def pypower_flow(net, q_limits=False, **scenario):
    """PYPOWER's solution, under the names of our result and without a batch axis."""
    from pypower.api import ppoption, runpf

    case = pypower_case(net, **scenario)
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30)
    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result, converged = runpf(case, options)
        bus, gen, branch = result["bus"], result["gen"], result["branch"]
        # PYPOWER's own option for Q limits fails on current numpy, so its rule is applied here.
        held = np.clip(gen[:, 2], gen[:, 4], gen[:, 3])
        beyond = (gen[:, 7] > 0) & (bus[net.gen_bus, 1] == 2) & (abs(held - gen[:, 2]) > 1e-6)
        if not (q_limits and converged and beyond.any()):
            break
        case["bus"][:, 7:9] = bus[:, 7:9]
        case["bus"][net.gen_bus[beyond], 1] = 1
        case["gen"][beyond, 2] = held[beyond]
    flows = dict(zip(("from_mw", "from_mvar", "to_mw", "to_mvar"), branch[:, 13:].T, strict=True))
    vm, va = bus[:, 7], np.radians(bus[:, 8])
    return SimpleNamespace(
        converged=bool(converged),
        vm=vm,
        va=va,
        voltage=vm * np.exp(1j * va),
        gen_mw=gen[:, 1],
        gen_mvar=gen[:, 2],
        **flows,
    )


def pandapower_net(net, **scenario):
    """The same case for `pandapower.runpp(..., trafo_model="pi")`, indexed by bus position."""
    from pandapower.converter.pypower import from_ppc

    case = pypower_case(net, **scenario)
    case["bus"][:, 9] = 100.0  # on one voltage level, the converter swaps no transformer's ends
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return from_ppc(case)


def _table(*columns):
    return np.column_stack(np.broadcast_arrays(*columns)).astype(float)
