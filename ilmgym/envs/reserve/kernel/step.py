"""ReserveAuction's step: batches of auctions in which loads bid against generators.

A load offers its MW for both non-spinning and replacement reserve, at one price, and can provide
that much in all (Wu 2008, Table 3.5).
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.kernel.awards import award, clearing_prices
from ilmgym.envs.reserve.kernel.pay_as_bid import cheapest_awards
from ilmgym.envs.reserve.kernel.prices import (
    COUNT,
    UNLIMITED,
    attainable_mw,
    cheapest_purchase,
    product_ranges,
)
from ilmgym.envs.reserve.model import Offers
from ilmgym.jit import kernel, lean, with_fixed_types

LOAD_PRODUCTS = (2, 3)


class Rules(NamedTuple):
    """What all auctions of a batch share. The loads' offers follow the generators'."""

    supplier: Ints
    product: Ints
    quantity_mw: Floats
    """Of the generators' offers only, as `capacity_mw` is of the generators."""
    capacity_mw: Floats
    rational: bool
    pay_as_bid: bool
    mw_tick: float
    price_tick: float


@with_fixed_types
@kernel
def clear_auctions(
    rules: Rules, offer_per_mwh: Floats, requirement_mw: Floats, bids: Ints
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Each offer's price, MW, award and clearing price; each product's price; the shortage in MW.

    `offer_per_mwh` has the generators' prices. `bids` (batch, load, 2) are MW and price, in ticks.
    """
    batch, loads, _ = bids.shape
    count, theirs, generators = len(rules.supplier), len(rules.quantity_mw), len(rules.capacity_mw)
    price, offered_mw = np.empty((batch, count)), np.empty((batch, count))
    awarded_mw, clearing = np.empty((batch, count)), np.empty((batch, count))
    prices, shortage_mw = np.empty((batch, COUNT)), np.empty(batch)
    offers = Offers(
        np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count), np.empty(count)
    )
    order, capacity_mw = np.empty(count, np.int64), np.empty(generators + loads)
    for supplier in range(generators):
        capacity_mw[supplier] = rules.capacity_mw[supplier]
    for row in range(batch):
        for offer, supplier in enumerate(rules.supplier):
            if offer < theirs:
                price[row, offer] = offer_per_mwh[row, offer]
                offered_mw[row, offer] = rules.quantity_mw[offer]
            else:
                price[row, offer] = bids[row, supplier - generators, 1] * rules.price_tick
                capacity_mw[supplier] = bids[row, supplier - generators, 0] * rules.mw_tick
                offered_mw[row, offer] = capacity_mw[supplier]
        _sort(rules.product, price[row], order)
        for place, source in enumerate(order):
            offers.supplier[place], offers.product[place] = (
                rules.supplier[source],
                rules.product[source],
            )
            offers.quantity_mw[place] = offered_mw[row, source]
            offers.price_per_mwh[place] = price[row, source]

        awards_mw = _awards(
            offers, capacity_mw, requirement_mw[row], rules.rational, rules.pay_as_bid
        )
        own_prices, bought_mw, required_mw = clearing_prices(offers, awards_mw), 0.0, 0.0
        for place, source in enumerate(order):
            awarded_mw[row, source] = awards_mw[place]
            clearing[row, source] = own_prices[rules.product[source]]
            bought_mw += awards_mw[place]
        for product in range(COUNT):
            prices[row, product] = own_prices[product]
            required_mw += requirement_mw[row, product]
        missing_mw = required_mw - bought_mw
        shortage_mw[row] = missing_mw if missing_mw > 1e-10 * bought_mw else 0.0
    return price, offered_mw, awarded_mw, clearing, prices, shortage_mw


@kernel
def _awards(
    offers: Offers, capacity_mw: Floats, requirement_mw: Floats, rational: bool, pay_as_bid: bool
) -> Floats:
    if rational:
        needed_mw = attainable_mw(offers, capacity_mw, requirement_mw)
        if pay_as_bid:
            return cheapest_awards(offers, capacity_mw, needed_mw)
        box, max_boxes = product_ranges(offers), int(UNLIMITED)  # a literal would compile anew
        totals_mw, limits, _ = cheapest_purchase(offers, capacity_mw, needed_mw, box, max_boxes)
    else:
        totals_mw, limits = requirement_mw, np.full(COUNT, np.inf)
    return award(offers, capacity_mw, totals_mw, limits, rational)


@lean
def _sort(product: Ints, price: Floats, order: Ints) -> None:
    """Order the offers by product and price. They are nearly so already, which suits insertion."""
    for offer in range(len(order)):
        at = offer
        while at > 0 and (product[order[at - 1]], price[order[at - 1]]) > (
            product[offer],
            price[offer],
        ):
            order[at] = order[at - 1]
            at -= 1
        order[at] = offer


@kernel
def settle_loads(
    paid: Floats,
    awarded_mw: Floats,
    loads: int,
    call_probability: float,
    slope: Floats,
    curvature: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Each load's gain in utility and its MW, and the sum of all payments.

    Each of several loads is that share of the customer, so its utility curves that much more.
    """
    batch, count = paid.shape
    gain, award_mw, total = np.zeros((batch, loads)), np.zeros((batch, loads)), np.zeros(batch)
    first = count - loads * len(LOAD_PRODUCTS)
    for row in range(batch):
        for offer in range(count):
            total[row] += paid[row, offer]
            if offer >= first:
                load = (offer - first) // len(LOAD_PRODUCTS)
                gain[row, load] += call_probability * paid[row, offer]
                award_mw[row, load] += awarded_mw[row, offer]
        for load in range(loads):
            mw = award_mw[row, load]
            gain[row, load] += (slope[row, load] + curvature[row, load] * loads * mw) * mw
    return gain, award_mw, total


@kernel
def supply_curves(rules: Rules, offer_per_mwh: Floats, ticks: int) -> Floats:
    """(batch, tick): the MW that generators offer, of all products together, up to each strike."""
    supply_mw = np.zeros((len(offer_per_mwh), ticks))
    added_mw = np.zeros((len(rules.capacity_mw), ticks))
    for row in range(len(offer_per_mwh)):
        for offer, quantity_mw in enumerate(rules.quantity_mw):
            tick = np.ceil(offer_per_mwh[row, offer] / rules.price_tick)
            if tick < ticks:
                added_mw[rules.supplier[offer], int(tick)] += quantity_mw
        for supplier, capacity_mw in enumerate(rules.capacity_mw):
            offered_mw = 0.0
            for each in range(ticks):
                offered_mw += added_mw[supplier, each]
                added_mw[supplier, each] = 0.0
                supply_mw[row, each] += min(offered_mw, capacity_mw)
    return supply_mw
