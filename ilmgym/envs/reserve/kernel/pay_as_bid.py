"""The rational buyer under pay-as-bid: a flow of least cost, by successive shortest paths.

MW flow from each supplier, up to its capacity, through its offers to the products, and from a
product on to the worse ones for which it stands in. Nodes are numbered: the products, and then
the suppliers.
"""

import math

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.kernel.prices import COUNT
from ilmgym.envs.reserve.model import RELATIVE_MW, Offers
from ilmgym.jit import kernel, lean

_UNREACHED = 2**62
_PRICE_BITS = 52
_PRODUCT_BITS = 5


@kernel
def cheapest_awards(offers: Offers, capacity_mw: Floats, needed_mw: Floats) -> Floats:
    """The awards that cost least at the offered prices. At equal cost, better products win.

    The offers are sorted by product and price. `needed_mw` must be attainable.
    """
    count, nodes = len(offers.supplier), COUNT + len(capacity_mw)
    arcs = count + COUNT - 1
    # Arc `arcs + a` undoes arc `a`. Costs are whole numbers, so that rounding cannot make a cycle.
    ends, cost, free_mw = (
        np.empty((2 * arcs, 2), np.int64),
        np.zeros(2 * arcs, np.int64),
        np.zeros(2 * arcs),
    )
    highest = 1.0
    for price in offers.price_per_mwh:
        highest = max(highest, price)
    scale = 2.0 ** (_PRICE_BITS - math.frexp(highest)[1])
    for arc in range(arcs):
        if arc < count:
            tail, head = COUNT + offers.supplier[arc], offers.product[arc]
            cost[arc] = (int(offers.price_per_mwh[arc] * scale) << _PRODUCT_BITS) + head
            free_mw[arc] = offers.quantity_mw[arc]
        else:
            tail, head, free_mw[arc] = arc - count, arc - count + 1, np.inf
        ends[arc, 0], ends[arc, 1], ends[arcs + arc, 0], ends[arcs + arc, 1] = (
            tail,
            head,
            head,
            tail,
        )
        cost[arcs + arc] = -cost[arc]

    left_mw, tolerance_mw = capacity_mw.copy(), RELATIVE_MW * needed_mw[COUNT - 1]
    distance, last_arc = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for product in range(COUNT):
        missing_mw = needed_mw[product] - (needed_mw[product - 1] if product else 0.0)
        while missing_mw > tolerance_mw:
            _find_paths(ends, cost, free_mw, left_mw, tolerance_mw, distance, last_arc)
            if distance[product] == _UNREACHED:  # what is missing is rounding
                break
            missing_mw -= _send(ends, free_mw, left_mw, last_arc, product, missing_mw)

    awards_mw = np.zeros(count)
    for offer in range(count):
        if free_mw[arcs + offer] > tolerance_mw:
            awards_mw[offer] = free_mw[arcs + offer]
    _share_ties(offers, left_mw, tolerance_mw, awards_mw)
    return awards_mw


@lean
def _find_paths(
    ends: Ints,
    cost: Ints,
    free_mw: Floats,
    left_mw: Floats,
    tolerance_mw: float,
    distance: Ints,
    last_arc: Ints,
) -> None:
    """The cheapest path to each node from any supplier with capacity left (Bellman-Ford)."""
    for node in range(len(distance)):
        has_capacity = node >= COUNT and left_mw[node - COUNT] > tolerance_mw
        distance[node], last_arc[node] = 0 if has_capacity else _UNREACHED, -1
    improved = True
    while improved:
        improved = False
        for arc in range(len(cost)):
            reached, head = distance[ends[arc, 0]], ends[arc, 1]
            is_open = free_mw[arc] > tolerance_mw and reached < _UNREACHED
            if is_open and reached + cost[arc] < distance[head]:
                distance[head], last_arc[head], improved = reached + cost[arc], arc, True


@lean
def _send(
    ends: Ints, free_mw: Floats, left_mw: Floats, last_arc: Ints, product: int, most_mw: float
) -> float:
    """Send all that the path to `product` can take, up to `most_mw`, and return that."""
    node = product
    while last_arc[node] >= 0:
        most_mw, node = min(most_mw, free_mw[last_arc[node]]), ends[last_arc[node], 0]
    sent_mw = min(most_mw, left_mw[node - COUNT])
    left_mw[node - COUNT] -= sent_mw
    node = product
    while last_arc[node] >= 0:
        arc = last_arc[node]
        free_mw[arc] -= sent_mw
        free_mw[(arc + len(free_mw) // 2) % len(free_mw)] += sent_mw
        node = ends[arc, 0]
    return sent_mw


@lean
def _share_ties(offers: Offers, left_mw: Floats, tolerance_mw: float, awards_mw: Floats) -> None:
    """Offers of one product and price share in proportion to what each could give."""
    supplier, product, quantity_mw, price = offers
    first = 0
    for end in range(1, len(price) + 1):
        if end < len(price) and product[end] == product[first] and price[end] == price[first]:
            continue
        total_mw = most_mw = 0.0
        for offer in range(first, end):
            left_mw[supplier[offer]] += awards_mw[offer]
            total_mw += awards_mw[offer]
            can_give_mw = min(quantity_mw[offer], left_mw[supplier[offer]])
            awards_mw[offer] = can_give_mw if can_give_mw > tolerance_mw else 0.0
            most_mw += awards_mw[offer]
        for offer in range(first, end):
            awards_mw[offer] *= min(total_mw / most_mw, 1.0) if total_mw > 0 else 0.0
            left_mw[supplier[offer]] -= awards_mw[offer]
        first = end
