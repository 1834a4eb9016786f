"""The seasonal procurement of reactive power: El-Samahy 2008, (4.1)-(4.25).

The first step finds the point of voltage collapse, whose multipliers say what each generator's Mvar
are worth. The second is an auction that maximises that worth less the payments.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.reactive.model.generators import (
    Edges,
    Prices,
    Region,
    add_segments,
    uniform_prices,
)
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Model, Problem, add_grid, column, pick, scatter

REGION_SEGMENTS = ("under_mvar", "band_mvar", "over_mvar", "opportunity_mvar")
_WIDEST_LOADING = (-0.9, 20.0)
_MANY_GENERATORS = 20


def has_many_generators(net: Network) -> bool:
    """Whether searches that take the generators one at a time would need too many NLPs."""
    return bool(np.count_nonzero(net.gen_regulates) > _MANY_GENERATORS)


@dataclass(frozen=True)
class Loadability:
    """The point of collapse. Arrays are by generator, and multipliers in MW of load per Mvar."""

    outage: int | None
    loading_factor: float
    slack_factor: float
    """K_G."""
    mvar: Floats
    vm: Floats
    demand_multiplier: Floats
    """Lambda: the change in loadability for one more Mvar of demand at the generator's bus."""
    upper_multiplier: Floats
    """Gamma: the same for one more Mvar of upper limit."""
    lower_multiplier: Floats
    """Mu: the same for a lower limit that is one Mvar higher."""
    keeps_ceilings: bool = True
    """Whether no voltage is above its upper limit."""


def loadability_programme(net: Network, output_cap: bool) -> Problem:
    """(4.1)-(4.12): the greatest loading that the network and the voltage regulators allow."""
    model = Model()
    loading = model.variable("loading_factor", 1, *_WIDEST_LOADING)
    slack = model.variable("slack_factor")
    gen_mw = column(net.gen_mw) * (1 + loading + slack)
    grid = add_grid(  # (4.2)-(4.7)
        model,
        net,
        load_mw=column(net.load_mw) * (1 + loading),
        load_mvar=column(net.load_mvar) * (1 + loading),
        gen_mw=gen_mw,
        angle_limits="off",
    )
    if output_cap:  # (4.8)
        model.constraint("output", gen_mw, upper=net.gen_max_mw, scale=net.base_mva)
    # (4.9)-(4.12) without v_a and v_b: a voltage leaves its set point only at a reactive limit.
    units = net.gen_regulates & (net.gen_max_mvar > net.gen_min_mvar)
    drop = column(net.gen_vm[units]) - pick(grid.vm, net.gen_bus[units])
    mvar = pick(grid.gen_mvar, units)
    above = (column(net.gen_max_mvar[units]) - mvar) * drop
    below = (column(net.gen_min_mvar[units]) - mvar) * drop
    model.constraint("regulator", ca.vertcat(above, below) / net.base_mva)
    model.cost("load_mw_lost", -net.load_mw.sum() * loading)  # (4.1), scaled to MW
    return model.build(max_iter=150)


class Curves(NamedTuple):
    """What each generator's output Q is worth in its region, in $/h:

    fixed + slope * (Q - origin) - curvature / 2 * (Q - Q_GA)^2, for Q from `least` to `most`.
    """

    least: Floats
    most: Floats
    origin: Floats
    fixed: Floats
    slope: Floats
    curvature: Floats
    heating: Floats

    def at(self, mvar: Floats) -> Floats:
        beyond = np.maximum(mvar - self.heating, 0.0)
        return self.fixed + self.slope * (mvar - self.origin) - 0.5 * self.curvature * beyond**2


def _payment_curves(edges: Edges, regions: Ints, prices: Prices, printed: bool) -> Curves:
    """Minus the payment terms of (4.13), which are (3.1) unless `printed`."""
    rho0, rho1, rho2, rho3 = prices.or_zero()
    return Curves(
        *edges.span(regions),
        origin=np.where(regions == Region.UNDER, edges.lead, edges.lag),
        fixed=-rho0 * (printed | (regions != Region.BAND)),
        slope=np.choose(regions, [rho1, 0.0, -rho2, -(rho3 if printed else rho2)]),
        curvature=rho3 * (regions == Region.OPPORTUNITY),
        heating=edges.heating,
    )


class Awards(NamedTuple):
    """A batch of cleared auctions. Arrays are (batch, generator), in the network's order."""

    mvar: Floats
    regions: Ints
    """0 if a generator absorbs, 1 if it has no contract, 2 or 3 if it supplies Mvar."""
    offers: Prices
    """The four prices that each generator asked. NaN where it asked none."""
    prices: Prices
    """The highest accepted offers in each generator's zone."""
    edges: Edges
    printed: bool

    def paid_at(self, prices: Prices) -> Floats:
        """The payment (3.1) for each award in $/h, at `prices`, `offers` or any others."""
        return 0.0 - _payment_curves(self.edges, self.regions, prices, self.printed).at(self.mvar)


@dataclass(frozen=True, eq=False)
class Auction:
    """One season's auction, with everything but the network. Arrays are by generator."""

    edges: Edges
    offers: Prices
    zones: Ints
    benefit_per_mvarh: Floats
    """(region, generator): C_L times |mu|, zero, |lambda| and |gamma|."""
    printed: bool = False
    """Whether to follow (4.13) and (4.23) to the letter, where they contradict (3.1)."""

    @property
    def allowed(self) -> Bools:
        """(region, generator): whether the region has a width and the offers that it needs."""
        available, under, over, opportunity = ~np.isnan(self.offers)
        offered = available & np.array([under, available, over, over & opportunity])
        allowed = offered & (np.diff(self.edges, axis=0) > 0)
        allowed[Region.BAND] = True
        return allowed

    def prices(self, regions: Ints) -> Prices:
        return uniform_prices(self.offers, regions, self.zones, self.printed)

    def payments(self, regions: Ints) -> Curves:
        """Minus the payments. `regions` may have a batch axis."""
        return _payment_curves(self.edges, regions, self.prices(regions), self.printed)

    def advantage(self, regions: Ints) -> Curves:
        """The benefits to security less the payments: (4.13)."""
        curves = self.payments(regions)
        benefit = np.choose(regions, self.benefit_per_mvarh)
        return curves._replace(
            slope=curves.slope + np.where(regions == Region.UNDER, -benefit, benefit)
        )


def benefits(loadability: Loadability, worth_per_mwh: float) -> Floats:
    """The `benefit_per_mvarh` of an auction."""
    lower, upper = loadability.lower_multiplier, loadability.upper_multiplier
    return worth_per_mwh * np.abs([lower, 0 * lower, loadability.demand_multiplier, upper])


def auction_programme(net: Network, edges: Edges, shortage_per_mvarh: float) -> Problem:
    """(4.14)-(4.21): the auction once each generator's region, and so every price, is fixed."""
    model, n, base = Model(), net.n_gen, net.base_mva
    segments = add_segments(model, net, REGION_SEGMENTS)
    deficit = model.variable("deficit_mvar", n, lower=0, scale=base)
    surplus = model.variable("surplus_mvar", n, lower=0, scale=base)
    slack_gens = [np.argmax((net.gen_bus == bus) & net.gen_regulates) for bus in net.slack_buses]
    slack_mw = model.variable("slack_mw", len(slack_gens), scale=base)
    add_grid(  # (4.15)-(4.18)
        model,
        net,
        gen_mw=column(net.gen_mw) + scatter(slack_mw, slack_gens, n),
        gen_mvar=column(edges.lowest) + sum(segments) + deficit - surplus,  # (4.21)
        angle_limits="off",
    )
    slopes = model.parameter("slopes", np.zeros(len(segments) * n))
    curvature = model.parameter("curvature", np.zeros(n))
    gain = sum(slopes[k * n : (k + 1) * n] * segment for k, segment in enumerate(segments))
    model.cost("disadvantage", 0.5 * curvature * segments[-1] ** 2 - gain)  # (4.14)
    model.cost("shortage", shortage_per_mvarh * (deficit + surplus))
    return model.build()
