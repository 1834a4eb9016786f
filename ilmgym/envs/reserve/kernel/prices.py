"""The rational buyer's four prices, by branch and bound over boxes of offers.

A box gives each product a range of offers in merit order, any of which may set its price. Paying
the first one's price for all that is offered up to the last one bounds the box's cost from below.

At given prices, the totals to buy solve a linear programme in four variables.
A set of products is a bit mask, with regulation as bit 0. By the max-flow min-cut theorem,
suppliers can deliver the totals S exactly if, for every set A,

    S(A) <= sum over suppliers of min(total capacity, MW offered of the products in A).

With the whole purchase fixed, eq. 3.2-3.4 have the same form: they cap the worst products. So the
programme has 14 rows, however many suppliers there are.
"""

from heapq import heappop, heappush

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.model import RELATIVE_MW, Offers
from ilmgym.jit import inlined, kernel

COUNT = 4
ALL = 2**COUNT - 1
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

        while True:  # go down through the upper halves, which have the same supply
            for product in range(COUNT):
                prices[product] = price_of[low[product]] if low[product] <= high[product] else 0.0
            cost = cheapest_totals(prices, most_mw, cutoff, bought_mw, edges)
            loosest = _loosest_product(price_of, low, high, bought_mw)
            if cost > cutoff or loosest < 0:
                break
            top, split = high[loosest], _first_of_upper_half(price_of, low[loosest], high[loosest])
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
def _first_of_upper_half(price_of: Floats, low: int, high: int) -> int:
    """An offer near the middle that costs more than the one before it, so that ties stay whole."""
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


@inlined
def spread_over_sets(by_set: Floats) -> None:
    """Fill in each set's sum from the entries of the single products."""
    first, second, third, fourth = by_set[1], by_set[2], by_set[4], by_set[8]
    for products in range(ALL + 1):
        better = (first if products & 1 else 0.0) + (second if products & 2 else 0.0)
        worse = (third if products & 4 else 0.0) + (fourth if products & 8 else 0.0)
        by_set[products] = better + worse


@inlined
def gather_offers(offers: Offers, first: Ints, last: Ints, offered_mw: Floats) -> None:
    """Set `offered_mw[supplier, set]` from each product's offers `first` to `last`, inclusive."""
    for supplier in range(len(offered_mw)):
        for product in range(COUNT):
            offered_mw[supplier, 1 << product] = 0.0
    for product in range(COUNT):
        for offer in range(first[product], last[product] + 1):
            offered_mw[offers.supplier[offer], 1 << product] += offers.quantity_mw[offer]
    for supplier in range(len(offered_mw)):
        spread_over_sets(offered_mw[supplier])


@inlined
def deliverable(offered_mw: Floats, capacity_mw: Floats, most_mw: Floats) -> None:
    """Set `most_mw[set]` to the most that suppliers can deliver of those products together."""
    for products in range(ALL + 1):
        most_mw[products] = 0.0
    for supplier, own_mw in enumerate(capacity_mw):
        for products in range(ALL + 1):
            most_mw[products] += min(own_mw, offered_mw[supplier, products])


@inlined
def cap_by_quality(most_mw: Floats, needed_mw: Floats) -> bool:
    """Add eq. 3.2-3.5 to `most_mw`, and say whether they can be met.

    `needed_mw[k]` is the least that must be bought of product k and the better ones.
    """
    whole_mw = needed_mw[COUNT - 1]
    feasible = True
    for product in range(COUNT):
        better = (2 << product) - 1
        feasible &= most_mw[better] >= needed_mw[product] - RELATIVE_MW * whole_mw
        most_mw[ALL - better] = min(most_mw[ALL - better], whole_mw - needed_mw[product])
    for products in range(ALL):
        most_mw[products] = min(most_mw[products], whole_mw)
    most_mw[ALL] = whole_mw
    return feasible


@inlined
def cheapest_totals(
    prices: Floats, most_mw: Floats, cutoff: float, bought_mw: Floats, edges: Floats
) -> float:
    """The least cost, with its totals in `bought_mw[set]`. At equal cost, better products win.

    This is the lexicographic dual simplex method, which cannot cycle. It starts from buying the
    cheapest product first, and gives up once the cost, which only rises, passes `cutoff`.
    `edges` is working space for the three directions in which a binding row can be left.
    """
    _buy_cheapest_first(prices, most_mw, bought_mw, edges)
    while True:
        cost = 0.0
        for product in range(COUNT):
            cost += prices[product] * bought_mw[1 << product]
        if cost > cutoff:
            return cost
        spread_over_sets(bought_mw)
        broken, excess_mw = 0, RELATIVE_MW * most_mw[ALL]
        for products in range(1, ALL):
            if bought_mw[products] - most_mw[products] > excess_mw:
                broken, excess_mw = products, bought_mw[products] - most_mw[products]
        if not broken:
            return cost
        edge = _pivot(prices, edges, broken)
        if edge < 0:
            return np.inf
        for product in range(COUNT):
            bought_mw[1 << product] += excess_mw * edges[edge, product]


@inlined
def _buy_cheapest_first(prices: Floats, most_mw: Floats, bought_mw: Floats, edges: Floats) -> None:
    for product in range(COUNT):
        cheaper, place = 0, 0
        for other in range(COUNT):
            if prices[other] < prices[product] or (
                prices[other] == prices[product] and other < product
            ):
                cheaper, place = cheaper | 1 << other, place + 1
        bought_mw[1 << product] = most_mw[cheaper | 1 << product] - most_mw[cheaper]
        for edge in range(COUNT - 1):  # each moves one MW to the product next in price
            edges[edge, product] = (place == edge + 1) - (place == edge)


@inlined
def _pivot(prices: Floats, edges: Floats, broken: int) -> int:
    """Make the row `broken` binding. Returns the edge that takes one MW off it most cheaply."""
    best = -1
    for edge in range(COUNT - 1):
        relief = _relief(edges, edge, broken)
        if relief > 1e-9:
            for product in range(COUNT):
                edges[edge, product] /= relief
            if best < 0 or _is_cheaper(prices, edges, edge, best):
                best = edge
    for edge in range(COUNT - 1):
        if best >= 0 and edge != best:
            relief = _relief(edges, edge, broken)
            for product in range(COUNT):
                edges[edge, product] -= relief * edges[best, product]
    return best


@inlined
def _relief(edges: Floats, edge: int, products: int) -> float:
    relief = 0.0
    for product in range(COUNT):
        relief -= edges[edge, product] * (products >> product & 1)
    return relief


@inlined
def _is_cheaper(prices: Floats, edges: Floats, edge: int, other: int) -> bool:
    extra_cost, scale, better_by = 0.0, 0.0, 0.0
    for product in range(COUNT):
        difference = edges[edge, product] - edges[other, product]
        extra_cost += prices[product] * difference
        scale += prices[product] * abs(difference)
        better_by = difference if abs(better_by) < 1e-9 else better_by
    return extra_cost < 0 if abs(extra_cost) > 1e-12 * scale else better_by > 0
