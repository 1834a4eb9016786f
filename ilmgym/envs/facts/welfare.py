"""Step 1: the energy market, cleared for the greatest welfare with no network."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.network import Network

_ROUNDING_MW = 1e-9


class Bids(NamedTuple):
    """Blocks that buyers want on top of the fixed load, each up to its price."""

    bus: Ints
    min_mw: Floats
    max_mw: Floats
    price_per_mwh: Floats


NO_BIDS = Bids(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))


class Schedule(NamedTuple):
    """The batch axis is first."""

    price_per_mwh: Floats
    gen_mw: Floats
    bought_mw: Floats


class EnergyMarket:
    """Yousefi et al. 2012, (12)-(15), solved exactly for any fixed load.

    A bid is a unit with negative output. Net supply rises with the price in straight pieces, whose
    corners are found once. Units that tie at the price share in proportion to their ranges, and
    where a range of prices clears the market, the highest is taken.
    """

    def __init__(self, net: Network, bids: Bids = NO_BIDS) -> None:
        self._net = net
        self._c2 = np.r_[net.gen_cost[:, 0], np.zeros(len(bids.bus))]
        c1 = np.r_[net.gen_cost[:, 1], bids.price_per_mwh]
        self._least = np.r_[net.gen_min_mw, -bids.max_mw]
        self._range = np.r_[net.gen_max_mw, -bids.min_mw] - self._least
        self._first_price = c1 + 2 * self._c2 * self._least
        last_price = self._first_price + 2 * self._c2 * self._range
        self._sloped = last_price > self._first_price
        self._rise = np.where(self._sloped, last_price - self._first_price, 1.0)
        # Each price is two corners: before and after the flat units at that price come in.
        movable = self._range > 0 if (self._range > 0).any() else slice(None)
        prices = np.unique(np.r_[self._first_price[movable], last_price[movable]])
        self._corner_prices = prices.repeat(2)
        self._first_corner = 2 * np.searchsorted(prices, self._first_price)
        corners = np.arange(2.0 * len(prices))
        parts = np.array_split(corners, 1 + corners.size * c1.size // 2**20)
        self._corner_mw = np.concatenate([self._at(part)[1].sum(axis=1) for part in parts])

    def clear(self, fixed_load_mw: Floats) -> Schedule:
        least, most = self._corner_mw[[0, -1]]
        beyond = (fixed_load_mw < least - _ROUNDING_MW) | (fixed_load_mw > most + _ROUNDING_MW)
        if beyond.any():
            raise InputError(
                f"{self._net.name}: a load of {fixed_load_mw[beyond][0]:.6g} MW is outside the "
                f"{least:.6g} to {most:.6g} MW that can be supplied; change the load or the limits"
            )
        position = np.interp(fixed_load_mw, self._corner_mw, np.arange(len(self._corner_mw)))
        price, output = self._at(position)
        return Schedule(price, output[:, : self._net.n_gen], 0.0 - output[:, self._net.n_gen :])

    def _at(self, position: Floats) -> tuple[Floats, Floats]:
        """The price and every unit's output, at fractional positions among the corners."""
        price = np.interp(position, np.arange(len(self._corner_prices)), self._corner_prices)
        on_slope = (price[:, None] - self._first_price) / self._rise
        share = np.where(self._sloped, on_slope, position[:, None] - self._first_corner)
        return price, self._least + self._range * share.clip(0, 1)


def fuel_cost(net: Network, gen_mw: Floats) -> Floats:
    """(22) in $/h, with the generators on the last axis."""
    c2, c1, c0 = net.gen_cost.T
    return (c2 * gen_mw + c1) * gen_mw + c0
