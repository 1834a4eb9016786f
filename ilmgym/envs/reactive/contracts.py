"""The contracts and balancing prices under which reactive power is dispatched, and the bill."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats
from ilmgym.envs.reactive.capability import Capability, Edges
from ilmgym.envs.reactive.payment import Prices, usage_payment
from ilmgym.params import Params, param
from ilmgym.physics.network import Network


class Terms(Params):
    """The defaults are those of El-Samahy 2008, section 5.3."""

    objective: Literal["5.1", "5.17"] = param(
        "5.1", "5.1 pays rho3 and the change in losses; 5.17 pays lost MW at the energy price"
    )
    energy_per_mwh: float = param(100.0, "The energy market's price", "$/MWh", ge=0)
    up_per_mwh: float = param(110.0, "Price of upward balance services", "$/MWh", gt=0)
    down_per_mwh: float = param(90.0, "Price of downward balance services", "$/MWh", ge=0)
    zonal_cap: float = param(0.7, "K_z: the share of a zone's Q_GA that may be used", gt=0)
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


class Penalties(NamedTuple):
    """The prices in $/h at which limits may be broken."""

    per_pu_voltage: float = 1e6
    per_mw_overload: float = 1e3
    per_mvar_reserve: float = 1e2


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
