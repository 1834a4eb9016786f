"""The rational buyer's four prices, by branch and bound over boxes of offers.

A box gives each product a range of offers in merit order, any of which may set its price. Paying
the first one's price for all that is offered up to the last one bounds the box's cost from below.
"""

from heapq import heappop, heappush

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.book import Offers
from ilmgym.envs.reserve.totals import (
    ALL,
    COUNT,
    RELATIVE_MW,
    cap_by_quality,
    cheapest_totals,
    deliverable,
    gather_offers,
)
from ilmgym.jit import inlined, kernel

UNLIMITED = 2**62
_RELATIVE_COST = 1e-11  # costs closer than this are tied


@kernel
def product_ranges(offers: Offers) -> Ints:
    """The first (row 0) and last (row 1) offer of each product, in a book sorted by product."""
    ranges = np.zeros((2, COUNT), np.int64)
    for product in offers.product:
        for later in range(product, COUNT):
            ranges[1, later] += 1
    for product in range(COUNT):
        ranges[0, product] = ranges[1, product - 1] + 1 if product else 0
        ranges[1, product] -= 1
    return ranges


@kernel
def attainable_mw(offers: Offers, capacity_mw: Floats, requirement_mw: Floats) -> Floats:
    """The right sides of eq. 3.2-3.5, each less what no choice of offers could cover."""
    ranges = product_ranges(offers)
    offered_mw, most_mw = np.empty((len(capacity_mw), ALL + 1)), np.empty(ALL + 1)
    gather_offers(offers, ranges[0], ranges[1], offered_mw)
    deliverable(offered_mw, capacity_mw, most_mw)
    needed_mw, so_far_mw = np.empty(COUNT), 0.0
    for product in range(COUNT):
        so_far_mw = min(so_far_mw + requirement_mw[product], most_mw[(2 << product) - 1])
        needed_mw[product] = so_far_mw
    return needed_mw


@kernel
def cheapest_purchase(
    offers: Offers, capacity_mw: Floats, needed_mw: Floats, box: Ints, max_boxes: int
) -> tuple[Floats, Floats, float]:
    """The totals and prices of the cheapest purchase within `box`, and a bound on its cost.

    The bound is that cost, unless the search was cut off after `max_boxes`.
    """
    first, price_of = product_ranges(offers)[0], offers.price_per_mwh
    offered_mw, most_mw = np.empty((len(capacity_mw), ALL + 1)), np.empty(ALL + 1)
    prices, bought_mw, edges = np.empty(COUNT), np.zeros(ALL + 1), np.empty((COUNT - 1, COUNT))
    best_mw, best_prices, best_cost = np.zeros(COUNT), np.zeros(COUNT), np.inf
    low, high = box[0].copy(), box[1].copy()
    waiting = [(0.0, _frozen(low), _frozen(high))]  # a heap, the lowest bound first
    for visited in range(UNLIMITED):
        cutoff = best_cost * (1 + _RELATIVE_COST)
        if not waiting or waiting[0][0] > cutoff:
            break
        if visited >= max_boxes and best_cost < np.inf:
            return best_mw, best_prices, min(best_cost, waiting[0][0])
        _, lows, highs = heappop(waiting)
        for product in range(COUNT):
            low[product], high[product] = lows[product], highs[product]
        gather_offers(offers, first, high, offered_mw)
        deliverable(offered_mw, capacity_mw, most_mw)
        if not cap_by_quality(most_mw, needed_mw):
            continue

        while True:  # go down through the dearer halves, which have the same supply
            for product in range(COUNT):
                prices[product] = price_of[low[product]] if low[product] <= high[product] else 0.0
            cost = cheapest_totals(prices, most_mw, cutoff, bought_mw, edges)
            loosest = _loosest_product(price_of, low, high, bought_mw)
            if cost > cutoff or loosest < 0:
                break
            top, split = high[loosest], _first_of_dearer_half(price_of, low[loosest], high[loosest])
            high[loosest] = split - 1
            heappush(waiting, (cost, _frozen(low), _frozen(high)))
            low[loosest], high[loosest] = split, top

        if cost < best_cost * (1 - _RELATIVE_COST) or (
            cost <= cutoff < np.inf and _wins_tie(bought_mw, prices, best_mw, best_prices)
        ):
            best_cost = max(cost, 0.0)
            for product in range(COUNT):
                best_mw[product], best_prices[product] = bought_mw[1 << product], prices[product]
    return best_mw, best_prices, best_cost


@inlined
def _frozen(corner: Ints) -> tuple[int, int, int, int]:
    return corner[0], corner[1], corner[2], corner[3]


@inlined
def _loosest_product(price_of: Floats, low: Ints, high: Ints, bought_mw: Floats) -> int:
    """The product whose cost the bound may understate most, or -1 if the bound is attained."""
    loosest, widest = -1, 0.0
    for product in range(COUNT):
        if bought_mw[1 << product] > RELATIVE_MW * bought_mw[ALL] and low[product] < high[product]:
            width = bought_mw[1 << product] * (price_of[high[product]] - price_of[low[product]])
            if width > widest:
                loosest, widest = product, width
    return loosest


@inlined
def _first_of_dearer_half(price_of: Floats, low: int, high: int) -> int:
    """An offer near the middle that is dearer than the one before it, so that ties stay whole."""
    middle = (low + high + 1) // 2
    step = 1 if price_of[middle] == price_of[low] else -1
    while price_of[middle] == price_of[middle - 1]:
        middle += step
    return middle


@inlined
def _wins_tie(bought_mw: Floats, prices: Floats, best_mw: Floats, best_prices: Floats) -> bool:
    """More of the better products wins, and then lower prices for them."""
    tolerance_mw = RELATIVE_MW * bought_mw[ALL]
    for product in range(COUNT):
        if abs(bought_mw[1 << product] - best_mw[product]) > tolerance_mw:
            return bought_mw[1 << product] > best_mw[product]
    for product in range(COUNT):
        if best_mw[product] > tolerance_mw and prices[product] != best_prices[product]:
            return prices[product] < best_prices[product]
    return False
