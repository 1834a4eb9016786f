"""What reactive power a generator can give, and what it is paid: El-Samahy 2008, chapters 2-3."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.physics.network import Network
from ilmgym.physics.opf import Expression, Model

# Output this close to the edge of the mandatory band is on it, and so is unpaid.
EDGE_MVAR = 1e-3


class Region(IntEnum):
    """The regions of operation, in rising order of reactive output."""

    UNDER = 0
    """Region I: under-excited, from Q_min to the mandatory band."""
    BAND = 1
    """The mandatory band, which is unpaid."""
    OVER = 2
    """Region II: over-excited, from the band to Q_GA."""
    OPPORTUNITY = 3
    """Region III: from Q_GA to Q_GB, at the price of real output."""


REGION_NAMES = ("I", "mandatory", "II", "III")


class Edges(NamedTuple):
    """The edges of the regions in Mvar, in rising order, for one real output of each generator."""

    lowest: Floats
    lead: Floats
    lag: Floats
    heating: Floats
    """Q_GA: the most that needs no cut in real output."""
    highest: Floats
    """Q_GB."""

    def region_of(self, mvar: Floats) -> Ints:
        """The region of each output. An edge belongs to the side that is nearer the band."""
        above = [self.lead - EDGE_MVAR, self.lag + EDGE_MVAR, self.heating + EDGE_MVAR]
        return np.sum([mvar > edge for edge in above], axis=0)

    def span(self, regions: Ints) -> tuple[Floats, Floats]:
        """The least and the most output of each generator in its region: (4.19)."""
        return np.choose(regions, self[:-1]), np.choose(regions, self[1:])


@dataclass(frozen=True, eq=False)
class Capability:
    """The capability curves of a network's generators (El-Samahy 2008, Figure 2.1 and (4.4)).

    The armature circle P^2 + Q^2 = rating^2 and the field circle P^2 + (Q + offset)^2 = radius^2
    cross at the rated point (P_GR, Q_GR). Methods take the generators on the last axis.
    """

    rated_mw: Floats
    rated_mvar: Floats
    field_offset_mvar: Floats
    """V_t^2 / X_s."""
    min_mw: Floats
    min_mvar: Floats
    lead_mvar: Floats
    lag_mvar: Floats
    """With `lead_mvar`, the edges of the mandatory band."""
    opportunity_ratio: Floats
    """Q_GB / Q_GA."""

    @cached_property
    def rating_mva(self) -> Floats:
        return np.hypot(self.rated_mw, self.rated_mvar)

    @cached_property
    def field_radius_mva(self) -> Floats:
        """V_t E_f / X_s."""
        return np.hypot(self.rated_mw, self.rated_mvar + self.field_offset_mvar)

    def most_mvar(self, mw: ArrayLike) -> Floats:
        """The heating limit at a real output: (4.4)."""
        field = _other_leg(self.field_radius_mva, mw) - self.field_offset_mvar
        armature = _other_leg(self.rating_mva, mw)
        return np.maximum(np.minimum(field, armature), np.maximum(self.min_mvar, 0.0))

    def most_mw(self, mvar: Floats) -> Floats:
        """The heating limit at an over-excited reactive output: (5.10)."""
        field = _other_leg(self.field_radius_mva, mvar + self.field_offset_mvar)
        return np.minimum(field, _other_leg(self.rating_mva, mvar))

    def lost_mw(self, mw: Floats, mvar: Floats) -> Floats:
        """The scheduled output that a generator gives up in order to supply `mvar`: (5.11)."""
        return np.where(mvar > self.most_mvar(mw), np.maximum(mw - self.most_mw(mvar), 0.0), 0.0)

    def edges(self, mw: Floats, most_cut: ArrayLike = 1.0) -> Edges:
        """The regions at a schedule, of which at most the share `most_cut` may be lost: (5.12)."""
        heating = self.most_mvar(mw)
        least_mw = np.minimum(np.maximum(mw * (1 - np.asarray(most_cut)), self.min_mw), mw)
        highest = np.minimum(self.opportunity_ratio * heating, self.most_mvar(least_mw))
        return Edges(
            lowest=self.min_mvar + np.zeros_like(heating),
            lead=np.minimum(self.lead_mvar, heating),
            lag=np.minimum(self.lag_mvar, heating),
            heating=heating,
            highest=np.maximum(highest, heating),
        )


def _other_leg(hypotenuse: Floats, leg: ArrayLike) -> Floats:
    return np.sqrt(np.maximum(hypotenuse**2 - np.square(leg), 0.0))


class Prices(NamedTuple):
    """Offers (m_0 to m_3) or prices (rho_0 to rho_3) by generator. NaN where there is none."""

    availability_per_h: Floats
    under_per_mvarh: Floats
    over_per_mvarh: Floats
    opportunity_per_mvar2h: Floats

    def or_zero(self) -> "Prices":
        return Prices(*np.nan_to_num(self))

    def times(self, factor: Floats | float) -> "Prices":
        return Prices(*(price * factor for price in self))


def usage_payment(mvar: Floats, edges: Edges, prices: Prices) -> Floats:
    """The payment function (3.1) without its availability term, in $/h. Prices hold no NaN."""
    under = np.maximum(edges.lead - mvar, 0.0)
    over = np.maximum(mvar - edges.lag, 0.0)
    beyond = np.maximum(mvar - edges.heating, 0.0)
    return (
        prices.under_per_mvarh * under
        + prices.over_per_mvarh * over
        + 0.5 * prices.opportunity_per_mvar2h * beyond**2
    )


def payment(mvar: Floats, edges: Edges, prices: Prices) -> Floats:
    """The payment function (3.1) in $/h. A generator without a contract has no prices."""
    prices = prices.or_zero()
    return prices.availability_per_h + usage_payment(mvar, edges, prices)


def uniform_prices(offers: Prices, regions: Ints, zones: Ints, printed: bool = False) -> Prices:
    """Each zone's highest accepted offers, (4.22)-(4.25), at every generator of the zone.

    A generator in Region III is paid rho_2, so it also sets it, as in El-Samahy's tables. In
    (4.23) as `printed` it does not. `regions` may have a batch axis.
    """
    accepted = (
        regions != Region.BAND,
        regions == Region.UNDER,
        regions == Region.OVER if printed else regions >= Region.OVER,
        regions == Region.OPPORTUNITY,
    )
    bids = np.array(
        [np.where(each, offer, np.nan) for each, offer in zip(accepted, offers, strict=True)]
    )
    for zone in np.unique(zones):
        bids[..., zones == zone] = np.fmax.reduce(bids[..., zones == zone], axis=-1, keepdims=True)
    return Prices(*bids)


def scheduled_mw(
    net: Network,
    capability: Capability,
    load_scale: Floats,
    gen_out: Bools | bool = False,
    loss_cover: float = 1.0,
) -> Floats:
    """A schedule for each of a batch of load levels, made from the network's own.

    Losses go with the square of the load. A fall is shared in proportion to output, and a rise in
    proportion to the headroom to rated output. The slack takes what is left, less the share of the
    losses that is beyond `loss_cover`.
    """
    load_mw = net.load_mw.sum()
    losses_mw = (net.gen_mw.sum() - load_mw) * load_scale**2
    needed = load_mw * load_scale + losses_mw
    running = np.logical_not(gen_out)
    mw = net.gen_mw * running
    change = (needed - mw.sum(axis=-1))[:, None]
    above, below = np.maximum(capability.rated_mw - mw, 0), np.minimum(capability.min_mw - mw, 0)
    room = np.where(change > 0, above, below) * (running & net.gen_regulates)
    total = room.sum(axis=1, keepdims=True)
    mw = mw + room * np.minimum(change / np.where(total == 0, np.inf, total), 1.0)
    mw[:, net.slack_gen] += needed - mw.sum(axis=1) - (1 - loss_cover) * losses_mw
    return mw


def at_load(
    net: Network, capability: Capability, load_scale: float, gen_out: Bools | bool = False
) -> Network:
    """The network with all loads scaled and with the schedule of `scheduled_mw`."""
    return net.replace(
        load_mw=net.load_mw * load_scale,
        load_mvar=net.load_mvar * load_scale,
        gen_mw=scheduled_mw(net, capability, np.array([load_scale]), gen_out)[0],
    )


def with_heating_limits(net: Network, capability: Capability) -> Network:
    """The network with the reactive limits of (4.4) and (4.5) at its schedule."""
    return net.replace(
        gen_min_mvar=capability.min_mvar, gen_max_mvar=capability.most_mvar(net.gen_mw)
    )


def add_segments(model: Model, net: Network, names: Sequence[str]) -> list[Expression]:
    """A variable for each named segment: how far each generator's output reaches into it.

    Holding a generator to a region, (4.19)-(4.21) and (5.7)-(5.9), is then only a change of bounds.
    """
    return [model.variable(name, net.n_gen, 0, 0, scale=net.base_mva) for name in names]


def filled(names: Sequence[str], knots: Sequence[Floats], mvar: Floats) -> dict[str, Floats]:
    """The segments, which lie between successive `knots`, that add up to `mvar`."""
    ends = zip(names, knots[:-1], knots[1:], strict=True)
    return {name: np.clip(mvar, start, end) - start for name, start, end in ends}


def segment_bounds(
    names: Sequence[str], knots: Sequence[Floats], least: Floats, most: Floats
) -> dict[str, tuple[Any, Any]]:
    """The bounds that keep each output between `least` and `most`."""
    lower, upper = filled(names, knots, least), filled(names, knots, most)
    return {name: (lower[name], upper[name]) for name in names}
