"""Batches of auctions in which loads bid against generators, and a load's best bid.

A load offers its MW for both non-spinning and replacement reserve, at one price, and can provide
that much in all (Wu 2008, Table 3.5).
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.kernel.awards import award, clearing_prices
from ilmgym.envs.reserve.kernel.prices import (
    COUNT,
    UNLIMITED,
    attainable_mw,
    cheapest_purchase,
    product_ranges,
)
from ilmgym.envs.reserve.model import Offers
from ilmgym.jit import inlined, kernel

LOAD_PRODUCTS = (2, 3)


class Rules(NamedTuple):
    """What all auctions of a batch share. The offers and capacities are those of a merged book."""

    offers: Offers
    capacity_mw: Floats
    rational: bool
    mw_tick: float
    price_tick: float


@kernel
def clear_auctions(
    rules: Rules, price_factors: Floats, requirement_mw: Floats, bids: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each load's award (MW) and revenue ($/h), each product's price, and the shortage (MW).

    `price_factors` (batch, generator) scale the generators' prices. `bids` (batch, load, 2) are MW
    and price, in ticks.
    """
    batch, loads, _ = bids.shape
    award_mw, revenue = np.zeros((batch, loads)), np.zeros((batch, loads))
    prices, shortage_mw = np.empty((batch, COUNT)), np.empty(batch)
    generators = len(rules.capacity_mw)
    for row in range(batch):
        offers, capacity_mw = joint_book(rules, price_factors[row], bids[row])
        awards_mw = _awards(offers, capacity_mw, requirement_mw[row], rules.rational)
        own_prices = clearing_prices(offers, awards_mw)
        for offer, supplier in enumerate(offers.supplier):
            if supplier >= generators:
                price = own_prices[offers.product[offer]]
                award_mw[row, supplier - generators] += awards_mw[offer]
                revenue[row, supplier - generators] += awards_mw[offer] * price
        for product in range(COUNT):
            prices[row, product] = own_prices[product]
        missing_mw = requirement_mw[row].sum() - awards_mw.sum()
        shortage_mw[row] = missing_mw if missing_mw > 1e-10 * awards_mw.sum() else 0.0
    return award_mw, revenue, prices, shortage_mw


@kernel
def _awards(offers: Offers, capacity_mw: Floats, requirement_mw: Floats, rational: bool) -> Floats:
    if rational:
        needed_mw, box = attainable_mw(offers, capacity_mw, requirement_mw), product_ranges(offers)
        totals_mw, limits, _ = cheapest_purchase(offers, capacity_mw, needed_mw, box, UNLIMITED)
    else:
        totals_mw, limits = requirement_mw, np.full(COUNT, np.inf)
    return award(offers, capacity_mw, totals_mw, limits, rational)


@kernel
def joint_book(rules: Rules, price_factors: Floats, bids: Ints) -> tuple[Offers, Floats]:
    """The offers of one auction by product and price, and the capacities, with the loads' last."""
    theirs, generators = rules.offers, len(rules.capacity_mw)
    count, size = len(theirs.supplier), len(theirs.supplier) + len(LOAD_PRODUCTS) * len(bids)
    offers = Offers(
        np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(size)
    )
    capacity_mw = np.empty(generators + len(bids))
    for supplier in range(generators):
        capacity_mw[supplier] = rules.capacity_mw[supplier]
    for offer, supplier in enumerate(theirs.supplier):
        price = theirs.price_per_mwh[offer] * price_factors[supplier]
        _insert(offers, offer, supplier, theirs.product[offer], theirs.quantity_mw[offer], price)
    for load in range(len(bids)):
        bid_mw, price = bids[load, 0] * rules.mw_tick, bids[load, 1] * rules.price_tick
        capacity_mw[generators + load] = bid_mw
        for product in LOAD_PRODUCTS:
            _insert(offers, count, generators + load, product, bid_mw, price)
            count += 1
    return offers, capacity_mw


@inlined
def _insert(
    offers: Offers, count: int, supplier: int, product: int, quantity_mw: float, price: float
) -> None:
    """Put an offer in its place among the first `count`, which are sorted."""
    suppliers, products, quantities_mw, prices = offers
    at = count
    while at > 0 and (products[at - 1], prices[at - 1]) > (product, price):
        suppliers[at], products[at] = suppliers[at - 1], products[at - 1]
        quantities_mw[at], prices[at] = quantities_mw[at - 1], prices[at - 1]
        at -= 1
    suppliers[at], products[at], quantities_mw[at], prices[at] = (
        supplier,
        product,
        quantity_mw,
        price,
    )


class SupplyCurves:
    """The MW that generators offer, of all products together, up to each tick of price."""

    def __init__(self, rules: Rules, ticks: int) -> None:
        self._offers, self._price_tick, self._ticks = rules.offers, rules.price_tick, ticks
        self._added_mw = np.empty(len(rules.offers.supplier))
        left_mw = rules.capacity_mw.copy()
        for offer in np.argsort(rules.offers.price_per_mwh):  # no factor reorders a generator's own
            supplier = rules.offers.supplier[offer]
            self._added_mw[offer] = min(rules.offers.quantity_mw[offer], left_mw[supplier])
            left_mw[supplier] -= self._added_mw[offer]

    def at(self, price_factors: Floats) -> Floats:
        """(batch, tick), from `price_factors` of shape (batch, generator)."""
        batch, width = len(price_factors), self._ticks + 1  # the last holds all dearer offers
        prices = self._offers.price_per_mwh * price_factors[:, self._offers.supplier]
        tick = np.minimum(np.ceil(prices / self._price_tick), self._ticks).astype(np.int64)
        cells = (tick + width * np.arange(batch)[:, None]).ravel()
        added_mw = np.bincount(cells, np.tile(self._added_mw, batch), batch * width)
        return added_mw.reshape(batch, width)[:, :-1].cumsum(1)
