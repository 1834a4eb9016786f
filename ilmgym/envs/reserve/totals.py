"""How much of each product to buy at given prices: a linear programme in four variables.

A set of products is a bit mask, with regulation as bit 0. By the max-flow min-cut theorem,
suppliers can deliver the totals S exactly if, for every set A,

    S(A) <= sum over suppliers of min(total capacity, MW offered of the products in A).

With the whole purchase fixed, eq. 3.2-3.4 have the same form: they cap the worst products. So the
programme has 14 rows, however many suppliers there are.
"""

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.book import Offers
from ilmgym.jit import inlined

COUNT = 4
ALL = 2**COUNT - 1
RELATIVE_MW = 1e-11
"""The share of the requirement that counts as rounding error."""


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
    `edges` is room for the three directions in which a binding row can be left.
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
        for edge in range(COUNT - 1):  # each moves one MW to the next dearer product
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
    dearer_by, scale, better_by = 0.0, 0.0, 0.0
    for product in range(COUNT):
        difference = edges[edge, product] - edges[other, product]
        dearer_by += prices[product] * difference
        scale += prices[product] * abs(difference)
        better_by = difference if abs(better_by) < 1e-9 else better_by
    return dearer_by < 0 if abs(dearer_by) > 1e-12 * scale else better_by > 0
