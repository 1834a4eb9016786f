"""The societal advantage of a choice of regions: El-Samahy 2008, (4.13)-(4.25)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.reactive.capability import Edges, Region
from ilmgym.envs.reactive.loadability import Loadability
from ilmgym.envs.reactive.payment import Prices, uniform_prices
from ilmgym.envs.reactive.segments import add_segments, filled, segment_bounds
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Model, Problem, add_grid, column, scatter

_SEGMENTS = ("under_mvar", "band_mvar", "over_mvar", "opportunity_mvar")
_MOST_REMEMBERED = 20_000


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
        rho0, rho1, rho2, rho3 = self.prices(regions).or_zero()
        slope = np.choose(regions, [rho1, 0.0, -rho2, -(rho3 if self.printed else rho2)])
        return Curves(
            *self.edges.span(regions),
            origin=np.where(regions == Region.UNDER, self.edges.lead, self.edges.lag),
            fixed=-rho0 * (self.printed | (regions != Region.BAND)),
            slope=slope,
            curvature=rho3 * (regions == Region.OPPORTUNITY),
            heating=self.edges.heating,
        )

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


class Dispatched(NamedTuple):
    """The outputs that are worth most on given curves."""

    mvar: Floats
    shortage_mvar: Floats
    """What the network needs at each generator beyond its region. Negative if it has too much."""
    marginal_per_mvarh: Floats
    """What one more Mvar at each generator's bus is worth to the rest of the network."""
    vm: Floats
    loss_mw: float


class Subproblem:
    """The auction with its regions fixed, which is an NLP: (4.14)-(4.21).

    Real outputs are the network's, but for the slack's. So that every choice of regions has a
    value, reactive power beyond a region can be had at `shortage_per_mvarh`. Every solve starts
    from the same point, so a result depends on its curves alone and is remembered.
    """

    def __init__(self, net: Network, edges: Edges, shortage_per_mvarh: float) -> None:
        self.net, self.edges, self.shortage_per_mvarh = net, edges, shortage_per_mvarh
        self._problem = _build(net, edges, shortage_per_mvarh)
        self._remembered = lru_cache(_MOST_REMEMBERED)(self._solve_packed)

    def solve(self, curves: Curves) -> Dispatched | None:
        slopes = np.tile(curves.slope, (len(_SEGMENTS), 1))
        return self.solve_on(curves.least, curves.most, slopes, curves.curvature)

    def solve_on(
        self, least: Floats, most: Floats, slopes: Floats, curvature: Floats
    ) -> Dispatched | None:
        """The same with a slope for each region, so that a span may cover several."""
        return self._remembered(np.vstack([least, most, curvature, slopes]).tobytes())

    def _solve_packed(self, packed: bytes) -> Dispatched | None:
        least, most, curvature, *slopes = np.frombuffer(packed).reshape(-1, self.net.n_gen)
        solution = self._problem.solve(
            {"curvature": curvature, "slopes": np.ravel(slopes)},
            bounds=segment_bounds(_SEGMENTS, self.edges, least, most),
            start=filled(_SEGMENTS, self.edges, np.clip(self.net.gen_mvar, least, most)),
        )
        if not solution.ok:
            return None
        return Dispatched(
            mvar=self.edges.lowest + sum(solution[name] for name in _SEGMENTS),
            shortage_mvar=solution["deficit_mvar"] - solution["surplus_mvar"],
            marginal_per_mvarh=solution.dual("balance_mvar")[self.net.gen_bus],
            vm=solution["vm"],
            loss_mw=float(solution["loss_mw"][0]),
        )


def _build(net: Network, edges: Edges, shortage_per_mvarh: float) -> Problem:
    model, n, base = Model(), net.n_gen, net.base_mva
    segments = add_segments(model, net, _SEGMENTS)
    deficit = model.variable("deficit_mvar", n, lower=0, scale=base)
    surplus = model.variable("surplus_mvar", n, lower=0, scale=base)
    slack_gens = [np.argmax((net.gen_bus == bus) & net.gen_regulates) for bus in net.slack_buses]
    slack_mw = model.variable("slack_mw", len(slack_gens), scale=base)
    add_grid(  # (4.15)-(4.18)
        model,
        net,
        gen_mw=column(net.gen_mw) + scatter(slack_mw, slack_gens, n),
        gen_mvar=column(edges.lowest) + sum(segments) + deficit - surplus,  # (4.21)
    )
    slopes = model.parameter("slopes", np.zeros(len(segments) * n))
    curvature = model.parameter("curvature", np.zeros(n))
    gain = sum(slopes[k * n : (k + 1) * n] * segment for k, segment in enumerate(segments))
    model.cost("disadvantage", 0.5 * curvature * segments[-1] ** 2 - gain)  # (4.14)
    model.cost("shortage", shortage_per_mvarh * (deficit + surplus))
    return model.build()
