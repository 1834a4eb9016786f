"""How much load gives way to an incentive, and the blocks in which that is bid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Floats, Ints
from ilmgym.physics.dc_flow import dc_flow, transfer_factors
from ilmgym.physics.network import Network

_NO_EFFECT = 1e-9


class ElasticDemand(NamedTuple):
    """Customers of constant elasticity: Yousefi et al. 2012, (1)-(11)."""

    load_mw: Floats
    """L0."""
    price_per_mwh: float
    """The price at which they consume L0."""
    elasticity: float = -0.1

    def benefit(self, load_mw: Floats) -> Floats:
        """B(L) - B0 in $/h, in the form for which (11) is exact. (7) gives it only roughly."""
        power, share = 1 + 1 / self.elasticity, load_mw / self.load_mw
        growth = np.log(share) if power == 0 else (share**power - 1) / power
        return self.price_per_mwh * self.load_mw * growth

    def net_benefit(
        self, load_mw: Floats, incentive: float, penalty: float, requested_mw: Floats
    ) -> Floats:
        """(4): the benefit less the bill, plus the incentive (2), less the penalty (3)."""
        cut_mw = self.load_mw - load_mw
        bill = self.price_per_mwh * load_mw
        return self.benefit(load_mw) - bill + incentive * cut_mw - penalty * (requested_mw - cut_mw)

    def cut_mw(self, incentive: float, penalty: float) -> Floats:
        """(1) at the load (11), which maximises the net benefit at an unchanged price."""
        ratio = (self.price_per_mwh + incentive + penalty) / self.price_per_mwh
        return self.load_mw * (1 - ratio**self.elasticity)


class Blocks(NamedTuple):
    """Bids to cut load, grouped by bus. A block is taken whole, and only after those before it."""

    bus: Ints
    size_mw: Floats
    price_per_mwh: Floats

    @property
    def buses(self) -> Ints:
        return np.unique(self.bus)

    @property
    def owner(self) -> Ints:
        """Each block's place in `buses`."""
        return np.searchsorted(self.buses, self.bus)

    @property
    def rank(self) -> Ints:
        """How many blocks of its bus come before each."""
        return np.arange(len(self.bus)) - np.searchsorted(self.bus, self.bus)

    def ahead_mw(self, size_mw: Floats) -> Floats:
        """With blocks of these sizes, the MW of its bus that come before each."""
        before_mw = np.cumsum(size_mw) - size_mw
        return before_mw - before_mw[np.searchsorted(self.bus, self.bus)]

    @classmethod
    def of(cls, bus: ArrayLike, size_mw: ArrayLike, price_per_mwh: ArrayLike) -> "Blocks":
        """From rows in any order of buses. Those of one bus keep their order."""
        order = np.argsort(np.asarray(bus), kind="stable")
        kinds = zip((bus, size_mw, price_per_mwh), (np.int64, float, float), strict=True)
        return cls(*(np.asarray(values, kind)[order] for values, kind in kinds))


def bid_blocks(
    demand: ElasticDemand, buses: Ints, incentives: ArrayLike, penalty_ratio: float, lot_mw: float
) -> Blocks:
    """For each rising incentive, a block of the further cut that it brings, in whole lots."""
    prices = np.asarray(incentives, dtype=float)
    cuts_mw = np.array([demand.cut_mw(price, penalty_ratio * price) for price in prices]).T
    sizes_mw = lot_mw * np.round(np.diff(cuts_mw, prepend=0.0) / lot_mw)
    owner, step = np.nonzero(sizes_mw > 0)
    return Blocks.of(buses[owner], sizes_mw[owner, step], prices[step])


def relief_factors(net: Network) -> Floats:
    """For each bus, the MW by which 1 MW less load changes the flow on the congested branches.

    Those are the branches that the DC flow overloads or, failing any, the one that it loads most.
    """
    flow_mw = dc_flow(net).from_mw[0]
    loading = abs(flow_mw) / net.rating_mva if np.isfinite(net.rating_mva).any() else abs(flow_mw)
    overloaded = np.flatnonzero(abs(flow_mw) > net.rating_mva)
    congested = overloaded if len(overloaded) else np.array([loading.argmax()])
    return np.sign(flow_mw[congested]) @ transfer_factors(net, congested)


def buses_by_shift_factor(net: Network, count: int) -> Ints:
    """Section 2.1: up to `count` load buses with negative shift factors, the greatest first.

    If no cut would relieve the congested branches, the largest loads are taken.
    """
    factors = relief_factors(net)
    eligible = (net.load_mw > 0) & (factors < -_NO_EFFECT)
    if not eligible.any():
        eligible, factors = net.load_mw > 0, np.zeros(net.n_bus)
    ranked = np.lexsort((-net.load_mw, factors.round(9)))
    return ranked[eligible[ranked]][:count]
