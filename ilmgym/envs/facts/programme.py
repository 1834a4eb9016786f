"""Step 2 as a nonlinear programme, with its blocks relaxed to shares from 0 to 1."""

import casadi as ca
import numpy as np

from ilmgym.arrays import Bools
from ilmgym.envs.facts.case import Case
from ilmgym.envs.facts.devices import grid_ranges
from ilmgym.envs.facts.settlement import mva_per_voltage_pu
from ilmgym.physics.opf import (
    Expression,
    Model,
    Problem,
    add_grid,
    column,
    generation_cost,
    pick,
    scatter,
)

_SETTING_PU = 0.1
_IPOPT = {
    "bound_relax_factor": 0.0,  # a violation just below zero would earn its high price
    # A block moves the optimum well away from the last one, so a warm start needs room to move.
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}


def redispatch_programme(case: Case, branches: Bools, buses: Bools) -> Problem:
    """Yousefi et al. 2012, (16)-(21), for one hour, with the limits of some branches and buses.

    The limits (18) are soft, at the price that the settlement charges.
    """
    net, blocks, model = case.net, case.blocks, Model()
    size_mw = model.parameter("size_mw", blocks.size_mw)
    price = model.parameter("price_per_mwh", blocks.price_per_mwh)
    mvar_per_mw = model.parameter("mvar_per_mw", np.zeros(len(blocks.bus)))
    schedule_mw = model.parameter("schedule_mw", net.gen_mw)

    cut_mw = size_mw * model.variable("taken", len(blocks.bus), 0, 1)
    output_mw, beyond_mw = _outputs(model, case, schedule_mw)  # (21)
    least, most = grid_ranges(case.devices)  # (19), (20)
    setting = model.variable("setting_pu", len(case.devices), least, most, scale=_SETTING_PU)
    lacking_mvar, beyond_mvar = _reactive_shortfall(model, case)
    grid = add_grid(  # (17), (18)
        model,
        net.replace(rating_mva=np.where(branches, net.rating_mva, np.inf)),
        gen_mw=output_mw,
        injection_mw=scatter(cut_mw, blocks.bus, net.n_bus),
        injection_mvar=scatter(cut_mw * mvar_per_mw, blocks.bus, net.n_bus) + lacking_mvar,
        tcsc_x=_placed(case, setting, "tcsc", net.n_branch),
        svc_b=_placed(case, setting, "svc", net.n_bus),
        branch_limits="soft",
        voltage_limits="off",
    )
    _limit_references(model, case, setting, grid.vm)  # (A.6)

    change = generation_cost(net, output_mw) - generation_cost(net, schedule_mw)  # (16)
    signed = case.params.payment == "signed"
    model.cost("redispatch", change if signed else _magnitude(model, case, change))
    model.cost("demand_response", price * cut_mw)
    over_mva = grid.overload * column(net.rating_mva[branches & np.isfinite(net.rating_mva)])
    off_mva = mva_per_voltage_pu(net) * _voltage_violations(model, case, grid.vm, buses)
    violations = ca.vertcat(over_mva, off_mva, beyond_mw, beyond_mvar)
    model.cost("penalty", case.violation_per_mva * violations)
    return model.build(**_IPOPT)


def _outputs(model: Model, case: Case, schedule_mw: Expression) -> tuple[Expression, Expression]:
    """Each unit's output, and the MW by which the balancing units pass their limits."""
    net, balancing = case.net, case.balancing
    least = ca.fmax(column(net.gen_min_mw), schedule_mw - column(case.reach_mw))
    most = ca.fmin(column(net.gen_max_mw), schedule_mw + column(case.reach_mw))
    scale = net.base_mva
    within = model.variable("within_mw", net.n_gen, least, most, schedule_mw, scale)
    above, below = (
        model.variable(name, balancing.sum(), lower=0, scale=scale)
        for name in ("above_mw", "below_mw")
    )
    return within + scatter(above - below, np.flatnonzero(balancing), net.n_gen), above + below


def _reactive_shortfall(model: Model, case: Case) -> tuple[Expression, Expression]:
    """The Mvar that each bus needs beyond its generators' limits, and their magnitudes."""
    net, buses = case.net, case.regulated_buses
    above, below = (
        model.variable(name, len(buses), lower=0, scale=net.base_mva)
        for name in ("above_mvar", "below_mvar")
    )
    return scatter(above - below, buses, net.n_bus), above + below


def _placed(case: Case, setting: Expression, kind: str, size: int) -> Expression:
    chosen = [index for index, device in enumerate(case.devices) if device.kind == kind]
    return scatter(pick(setting, chosen), [case.devices[index].place for index in chosen], size)


def _magnitude(model: Model, case: Case, change: Expression) -> Expression:
    """The absolute value of a cost that is being minimised."""
    scale = case.net.base_mva * max(abs(case.price_per_mwh), 1.0)
    rise, fall = (model.variable(name, change.numel(), 0, scale=scale) for name in ("rise", "fall"))
    model.equation("change_of_cost", change - rise + fall, scale)
    return rise + fall


def _voltage_violations(model: Model, case: Case, vm: Expression, buses: Bools) -> Expression:
    net = case.net
    above, below = (model.variable(name, buses.sum(), 0) for name in ("above_pu", "below_pu"))
    model.constraint("band", pick(vm, buses) - above + below, net.vm_min[buses], net.vm_max[buses])
    return above + below


def _limit_references(model: Model, case: Case, setting: Expression, vm: Expression) -> None:
    for index, device in enumerate(case.devices):
        if device.limits_reference:
            reference = device.reference_pu(setting[index], vm[device.place])
            limits = device.min_reference_pu, device.max_reference_pu
            model.constraint(f"reference_{index}", reference, *limits)
