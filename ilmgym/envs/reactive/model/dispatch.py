"""The hourly dispatch of reactive power under contracts: El-Samahy 2008, (5.1)-(5.17)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.common.requirements import add_cuts
from ilmgym.envs.reactive.model.generators import (
    Capability,
    Edges,
    Prices,
    add_segments,
    usage_payment,
)
from ilmgym.params import Params, param
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Expression, Grid, Model, Problem, add_grid, column, pick, scatter

# Region III comes in two parts, as the armature limit gives way to the field limit at Q_GR.
SEGMENTS = ("under_mvar", "band_mvar", "over_mvar", "armature_mvar", "field_mvar")
_OFF_ZERO_MW2 = 1e-6  # keeps the derivative of a root finite at zero output


class Terms(Params):
    """The defaults are those of El-Samahy 2008, section 5.3."""

    objective: Literal["5.1", "5.17"] = param(
        "5.1",
        "5.1 pays for losses beyond schedule; 5.17 pays instead for the MW that generators give up",
    )
    energy_per_mwh: float = param(100.0, "The energy market's price", "$/MWh", ge=0)
    up_per_mwh: float = param(110.0, "Price of upward balance services", "$/MWh", gt=0)
    down_per_mwh: float = param(90.0, "Price of downward balance services", "$/MWh", ge=0)
    zonal_cap: float = param(
        0.7, "The share of a zone's reactive capability that may be used", gt=0
    )
    most_cut: float = param(0.15, "The share of its schedule that a generator may lose", ge=0, lt=1)


class Scenario(NamedTuple):
    """One hour, as the energy market leaves it. The schedule's excess over load is P_Lo."""

    load_mw: Floats
    load_mvar: Floats
    scheduled_mw: Floats
    branch_out: Bools
    gen_out: Bools

    @classmethod
    def of(cls, net: Network) -> "Scenario":
        intact = np.zeros(net.n_branch, bool), np.zeros(net.n_gen, bool)
        return cls(net.load_mw, net.load_mvar, net.gen_mw, *intact)


class Hour(NamedTuple):
    """A batch of ReactiveDispatch's scenarios, with the limits that follow from them."""

    observation: Floats
    scenario: Scenario
    edges: Floats
    """(batch, edge, generator): the fields of `Edges`."""
    zonal_limit_mvar: Floats

    def repeated(self, count: int) -> "Hour":
        """`count` copies of a batch of one."""
        rows = np.zeros(count, np.int64)
        scenario = Scenario._make(part[rows] for part in self.scenario)
        return Hour(self.observation[rows], scenario, self.edges[rows], self.zonal_limit_mvar[rows])


class Penalties(NamedTuple):
    """The prices in $/h at which limits may be broken."""

    per_pu_voltage: float = 1e6
    per_mw_overload: float = 1e3
    per_mvar_reserve: float = 1e2
    per_margin: float = 3e5


class Checked(NamedTuple):
    """Security checks as `cuts` tangents in the pilots' voltages and the others' Mvar and MW."""

    pilots: Bools
    others: Bools
    cuts: int


class Bill(NamedTuple):
    """The operator's payments in $/h."""

    reactive: Floats
    """J_1, by generator. Under (5.17) it includes the lost MW."""
    balance: Floats
    """J_2."""
    losses: Floats
    """J_3, which is a credit if losses are below schedule."""

    @property
    def total(self) -> Floats:
        return self.reactive.sum(axis=-1) + self.balance + self.losses


@dataclass(frozen=True, eq=False)
class Contracts:
    """Who may be dispatched, how far, and for what pay. Arrays are by generator."""

    capability: Capability
    zones: Array
    prices: Prices
    """NaN for a region that is not contracted, and throughout for a generator that is not."""
    terms: Terms

    @cached_property
    def contracted(self) -> Bools:
        return ~np.isnan(self.prices.availability_per_h)

    @cached_property
    def has_opportunity(self) -> Bools:
        """Who may run in Region III. Under (5.17) that needs no rho_3."""
        priced = self.prices.opportunity_per_mvar2h >= 0 if self.pays_losses else True
        return self.contracted & (self.prices.over_per_mvarh >= 0) & priced

    @cached_property
    def paid_prices(self) -> Prices:
        prices = self.prices.or_zero()
        return prices._replace(opportunity_per_mvar2h=prices[3] * self.pays_losses)

    @property
    def pays_losses(self) -> bool:
        return self.terms.objective == "5.1"

    @property
    def loss_per_mwh(self) -> float:
        return self.terms.energy_per_mwh * self.pays_losses

    @property
    def lost_output_per_mwh(self) -> float:
        return self.terms.energy_per_mwh * (not self.pays_losses)

    @cached_property
    def zone_names(self) -> Array:
        return np.unique(self.zones[self.contracted])

    @cached_property
    def zone_members(self) -> Floats:
        """(zone, generator): 1 for the contracted generators of each zone that has any."""
        return 1.0 * ((self.zones == self.zone_names[:, None]) & self.contracted)

    def edges(self, scheduled_mw: Floats, gen_out: Bools) -> Edges:
        """The regions: of no width where there is no price, and zero for a unit that is out."""
        edges = self.capability.edges(scheduled_mw, self.terms.most_cut)
        lowest = np.where(self.prices.under_per_mvarh >= 0, edges.lowest, edges.lead)
        heating = np.where(self.prices.over_per_mvarh >= 0, edges.heating, edges.lag)
        highest = np.where(self.has_opportunity, edges.highest, heating)
        return Edges(
            *(each * ~gen_out for each in (lowest, edges.lead, edges.lag, heating, highest))
        )

    def zonal_limit_mvar(self, scheduled_mw: Floats, gen_out: Bools) -> Floats:
        """The right-hand side of (5.15)."""
        heating = self.capability.most_mvar(scheduled_mw) * ~gen_out
        return self.terms.zonal_cap * (heating[..., None, :] * self.zone_members).sum(axis=-1)

    def bill(
        self, edges: Edges, mvar: Floats, lost_mw: Floats, up_mw: Floats, down_mw: Floats
    ) -> Bill:
        """(5.1) or (5.17), for the totals of upward and downward balance services."""
        prices, terms = self.paid_prices, self.terms
        usage = usage_payment(mvar, edges, prices) + self.lost_output_per_mwh * lost_mw
        return Bill(
            reactive=prices.availability_per_h + usage,
            balance=terms.up_per_mwh * up_mw + terms.down_per_mwh * down_mw,
            losses=self.loss_per_mwh * (up_mw - down_mw - lost_mw.sum(axis=-1)),
        )


def dispatch_programme(
    net: Network,
    contracts: Contracts,
    balance_buses: Ints,
    penalties: Penalties | None,
    checked: Checked | None = None,
) -> Problem:
    """(5.1)-(5.17). With `penalties`, the limits (5.5), (5.6) and (5.15) are soft."""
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
        angle_limits="off",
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
    if checked:
        held_vm = pick(grid.vm, net.gen_bus[checked.pilots])
        controls = ca.vertcat(
            held_vm, pick(mvar, checked.others), pick(grid.gen_mw, checked.others)
        )
        shortfall = add_cuts(model, controls, checked.cuts, soft=bool(penalties))
        model.cost("check_penalty", (penalties or Penalties()).per_margin * shortfall)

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
