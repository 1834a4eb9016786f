"""The reactive dispatch as an NLP: El-Samahy 2008, (5.1)-(5.17)."""

import casadi as ca
import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reactive.contracts import Contracts, Penalties
from ilmgym.envs.reactive.segments import add_segments
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Expression, Grid, Model, Problem, add_grid, column, scatter

# Region III comes in two parts, as the armature limit gives way to the field limit at Q_GR.
SEGMENTS = ("under_mvar", "band_mvar", "over_mvar", "armature_mvar", "field_mvar")
_OFF_ZERO_MW2 = 1e-6  # keeps the derivative of a root finite at zero output


def build(
    net: Network, contracts: Contracts, balance_buses: Ints, penalties: Penalties | None
) -> Problem:
    """With `penalties`, the limits (5.5), (5.6) and (5.15) are soft."""
    model, base, terms = Model(), net.base_mva, contracts.terms
    scheduled_mw = model.parameter("scheduled_mw", net.gen_mw)
    lowest, lead, heating, knee = (
        model.parameter(name, np.zeros(net.n_gen)) for name in ("lowest", "lead", "heating", "knee")
    )
    under, band, over, armature, field = add_segments(model, net, SEGMENTS)  # (5.7), (5.12)
    mvar = lowest + under + band + over + armature + field  # (5.9)

    offset = column(contracts.capability.field_offset_mvar)
    at_knee_mw = scheduled_mw - _fall_mw(scheduled_mw, heating, knee - heating)
    lost_mw = _fall_mw(scheduled_mw, heating, armature)  # (5.10), (5.11)
    lost_mw += _fall_mw(at_knee_mw, knee + offset, field)
    model.report("lost_mw", lost_mw)

    up_mw = model.variable("up_mw", len(balance_buses), lower=0, scale=base)  # (5.13)
    down_mw = model.variable("down_mw", len(balance_buses), lower=0, scale=base)  # (5.14)
    grid = add_grid(  # (5.3)-(5.6)
        model,
        net,
        gen_mw=scheduled_mw - lost_mw,
        gen_mvar=mvar,
        injection_mw=scatter(up_mw - down_mw, balance_buses, net.n_bus),
        voltage_limits="soft" if penalties else "hard",
        branch_limits="soft" if penalties else "hard",
    )
    zonal_mvar = (
        ca.mtimes(ca.sparsify(ca.DM(contracts.zone_members)), mvar)
        if contracts.contracted.any()
        else column([])
    )
    if penalties:
        excess_mvar = model.variable("excess_mvar", zonal_mvar.numel(), lower=0, scale=base)
        zonal_mvar -= excess_mvar
        price_violations(model, net, grid, penalties)
        model.cost("reserve_penalty", penalties.per_mvar_reserve * excess_mvar)
    model.constraint("zonal_mvar", zonal_mvar, scale=base)  # (5.15)

    rho0, rho1, rho2, rho3 = (column(price) for price in contracts.paid_prices)
    usage = rho1 * (lead - lowest - under) + rho2 * (over + armature + field)
    opportunity = 0.5 * rho3 * (armature + field) ** 2 + contracts.lost_output_per_mwh * lost_mw
    model.cost("J1", rho0 + usage + opportunity)
    model.cost("J2", terms.up_per_mwh * up_mw + terms.down_per_mwh * down_mw)
    # By (5.3), P_L - P_Lo of (5.16) is what balancing adds less what Region III takes away.
    model.cost("J3", contracts.loss_per_mwh * (ca.sum1(up_mw - down_mw) - ca.sum1(lost_mw)))
    return model.build()


def price_violations(model: Model, net: Network, grid: Grid, penalties: Penalties) -> None:
    ratings: Floats = net.rating_mva[np.isfinite(net.rating_mva)]
    model.cost("voltage_penalty", penalties.per_pu_voltage * grid.vm_violation)
    model.cost("overload_penalty", penalties.per_mw_overload * column(ratings) * grid.overload)


def _fall_mw(mw: Expression, from_centre_mvar: Expression, step_mvar: Expression) -> Expression:
    """The real power lost by going `step_mvar` along a circle, from a point on it."""
    start = mw**2 + _OFF_ZERO_MW2
    end = start - step_mvar * (2 * from_centre_mvar + step_mvar)
    return ca.sqrt(start) - ca.sqrt(ca.fmax(end, _OFF_ZERO_MW2 / 2))
