"""The exact search for the best awards, compiled.

All four objectives are the length of `scales * (count, MW, payment)`. Under a ceiling on the
price, the least MW is a linear programme and is also the least payment. So lowering the ceiling
step by step finds `pils` and `payment`. Where the count matters, branch and bound adds a limit
on it, for each pair of ceiling and limit that could still beat the best awards so far.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.clearing.il_auction.auction import Auction
from ilmgym.clearing.il_auction.simplex import (
    TOLERANCE,
    Tableau,
    optimise,
    start,
    total_shortfall,
    withdraw_from,
)
from ilmgym.jit import kernel

NEGLIGIBLE_MW = 1e-7
SMALLEST_IDEAL = 1e-12
_ROUNDING_MW = 1e-4
_OPEN, _CHOSEN, _REFUSED = 0, 1, 2
_MW_PER_COUNT = 100.0  # puts the limit on the count on the scale of the other rows

Rank = tuple[float, float, float, float]
"""The objective, and then the tie rule: MW, cost at the offered prices, and MW weighted by lot."""


class Search(NamedTuple):
    scales: Floats
    awarded_mw: Floats
    """The best awards so far."""
    rank: Floats
    work_left: Floats
    """One number. Once it is below zero the search stops, and nothing is proved."""


@kernel
def best_awards(auction: Auction, scales: Floats, fewest: int, work: float) -> tuple[Floats, bool]:
    """The best awards that `work` finds, and whether they are proved optimal.

    No count below `fewest` is tried. `work` bounds the branching, in tableau entries updated.
    """
    auction = without_slack_rows(auction)
    offers = auction.lot.size
    search = Search(scales, np.zeros(offers), np.full(4, np.inf), np.full(1, work))
    if auction.need_mw.size == 0 or auction.need_mw.max() <= NEGLIGIBLE_MW:
        return search.awarded_mw, True
    frontier, least_shortfall = _lower_the_ceiling(auction, search)
    if scales[0] > 0 and search.work_left[0] >= 0:
        _limit_the_count(auction, search, frontier, least_shortfall, fewest)
    return search.awarded_mw, search.work_left[0] >= 0


@kernel
def without_slack_rows(auction: Auction) -> Auction:
    """Drop the requirements that hold whatever is accepted. Most lines are among them."""
    effect, need_mw, price, quantity, lot = auction
    kept_effect, kept_need, kept = np.empty_like(effect), np.empty_like(need_mw), 0
    for row in range(need_mw.size):
        least_relief = 0.0
        for offer in range(lot.size):
            kept_effect[kept, offer] = effect[row, offer]
            least_relief += min(effect[row, offer], 0.0) * quantity[offer]
        kept_need[kept] = need_mw[row]
        kept += need_mw[row] > least_relief
    return Auction(kept_effect[:kept], kept_need[:kept], price, quantity, lot)


@kernel
def measure(auction: Auction, awarded_mw: Floats) -> tuple[int, float, float]:
    """The count (6), the MW (7) and the uniform price (15)."""
    count, total_mw, price = 0, 0.0, 0.0
    for offer in range(auction.lot.size):
        if awarded_mw[offer] > NEGLIGIBLE_MW:
            count += 1
            total_mw += awarded_mw[offer]
            price = max(price, auction.price_per_mwh[offer])
    return count, total_mw, price


@kernel
def unrelieved_mw(auction: Auction, awarded_mw: Floats) -> float:
    """The sum of what the requirements still lack; exactly zero if that is only rounding."""
    total_mw = 0.0
    for row, lacking_mw in enumerate(auction.need_mw):
        for offer in range(auction.lot.size):
            lacking_mw -= auction.effect[row, offer] * awarded_mw[offer]
        total_mw += max(lacking_mw, 0.0)
    return total_mw if total_mw > _ROUNDING_MW else 0.0


@kernel
def objective(scales: Floats, count: int, total_mw: float, price: float) -> float:
    payment = price * total_mw
    return np.sqrt(
        (scales[0] * count) ** 2 + (scales[1] * total_mw) ** 2 + (scales[2] * payment) ** 2
    )


@kernel
def compromise_scales(weights: Floats, ideals: Floats) -> Floats:
    """The scales of (9). An ideal of zero gets one so large that the compromise must keep to it."""
    scales = np.empty(3)
    for each in range(3):
        scales[each] = np.sqrt(weights[each]) / max(ideals[each], SMALLEST_IDEAL)
    return scales


@kernel
def _lower_the_ceiling(auction: Auction, search: Search) -> tuple[Floats, float]:
    """The count, MW and price of the least-MW awards under each ceiling, dearest first."""
    lp = start(*auction)
    frontier, points = np.empty((auction.lot.size + 1, 3)), 0
    least_shortfall = np.inf
    while _solve(lp, search, 0) and total_shortfall(lp) <= least_shortfall + NEGLIGIBLE_MW:
        least_shortfall = min(least_shortfall, total_shortfall(lp))
        count, total_mw, price = _keep_if_best(auction, search, lp.value)
        frontier[points, 0], frontier[points, 1], frontier[points, 2] = count, total_mw, price
        points += 1
        if search.scales[2] == 0 or count == 0:
            break
        withdraw_from(lp, auction.price_per_mwh, price)
    return frontier[:points], least_shortfall


@kernel
def _limit_the_count(
    auction: Auction, search: Search, frontier: Floats, least_shortfall: float, fewest: int
) -> None:
    """Search each ceiling, lowest first, for awards to fewer offers than its least-MW awards."""
    prices, point = auction.price_per_mwh, len(frontier) - 1
    ceiling = frontier[point, 2] if search.scales[2] > 0 else _next_above(prices, np.inf)
    while True:
        while point > 0 and frontier[point - 1, 2] <= ceiling:
            point -= 1
        for limit in range(fewest, int(frontier[point, 0])):
            at_best = objective(search.scales, limit, frontier[point, 1], ceiling)
            if at_best > search.rank[0] * (1 + TOLERANCE):
                break
            _branch(auction, search, limit, ceiling, least_shortfall)
        if _next_above(prices, ceiling) == ceiling:
            return
        ceiling = _next_above(prices, ceiling)


@kernel
def _next_above(prices: Floats, ceiling: float) -> float:
    """The lowest price above `ceiling`, or the highest price if there is none."""
    lowest_above, highest = np.inf, 0.0
    for price in prices:
        highest = max(highest, price)
        if price > ceiling:
            lowest_above = min(lowest_above, price)
    return min(lowest_above, highest)


@kernel
def _branch(
    auction: Auction, search: Search, limit: int, ceiling: float, least_shortfall: float
) -> None:
    """Depth-first branch and bound over the awards to `limit` offers at the price `ceiling`."""
    offers = auction.lot.size
    status, path, depth = np.zeros(offers, np.int64), np.zeros(offers, np.int64), 0
    while search.work_left[0] >= 0:
        lp = _relaxation(auction, status, limit, ceiling)
        split = -1
        if _solve(lp, search, lp.slopes.size) and (
            total_shortfall(lp) <= least_shortfall + NEGLIGIBLE_MW
        ):
            count, total_mw, _ = measure(auction, lp.value)
            bound = objective(search.scales, limit, total_mw, ceiling)
            if count <= limit:
                _keep_if_best(auction, search, lp.value)
            elif _is_better(_rank(auction, lp.value, bound, total_mw), search.rank):
                split = _offer_to_split(auction, status, lp.value)
        if split >= 0:
            status[split], path[depth] = _CHOSEN, split
            depth += 1
            continue
        while depth > 0 and status[path[depth - 1]] == _REFUSED:
            depth -= 1
            status[path[depth]] = _OPEN
        if depth == 0:
            return
        status[path[depth - 1]] = _REFUSED


@kernel
def _relaxation(auction: Auction, status: Ints, limit: int, ceiling: float) -> Tableau:
    """The programme with one more row, in which an open offer counts by its accepted share (13)."""
    rows, offers = auction.effect.shape
    effect, need_mw, quantity = np.zeros((rows + 1, offers)), np.zeros(rows + 1), np.zeros(offers)
    places = limit
    for offer in range(offers):
        places -= status[offer] == _CHOSEN
    for offer in range(offers):
        is_open = status[offer] == _OPEN and places > 0 and auction.price_per_mwh[offer] <= ceiling
        if is_open or status[offer] == _CHOSEN:
            quantity[offer] = auction.quantity_mw[offer]
        if is_open and quantity[offer] > 0:
            effect[rows, offer] = -_MW_PER_COUNT / quantity[offer]
    for row in range(rows):
        need_mw[row] = auction.need_mw[row]
        for offer in range(offers):
            effect[row, offer] = auction.effect[row, offer]
    need_mw[rows] = -_MW_PER_COUNT * places
    return start(effect, need_mw, auction.price_per_mwh, quantity, auction.lot)


@kernel
def _offer_to_split(auction: Auction, status: Ints, awarded_mw: Floats) -> int:
    """The open offer that is accepted nearest to half."""
    best, least_distance = -1, np.inf
    for offer in range(status.size):
        if status[offer] == _OPEN and awarded_mw[offer] > NEGLIGIBLE_MW:
            distance = abs(awarded_mw[offer] / auction.quantity_mw[offer] - 0.5)
            if distance < least_distance:
                best, least_distance = offer, distance
    return best


@kernel
def _solve(lp: Tableau, search: Search, work_per_pivot: int) -> bool:
    pivots = optimise(lp)
    work_left = search.work_left[0] - (pivots + 1) * work_per_pivot
    search.work_left[0] = work_left if pivots >= 0 else -1.0
    return pivots >= 0


@kernel
def _keep_if_best(auction: Auction, search: Search, awarded_mw: Floats) -> tuple[int, float, float]:
    count, total_mw, price = measure(auction, awarded_mw)
    rank = _rank(auction, awarded_mw, objective(search.scales, count, total_mw, price), total_mw)
    if _is_better(rank, search.rank):
        search.rank[0], search.rank[1], search.rank[2], search.rank[3] = rank
        for offer in range(auction.lot.size):
            accepted = awarded_mw[offer] > NEGLIGIBLE_MW
            within_offer = min(awarded_mw[offer], auction.quantity_mw[offer])
            search.awarded_mw[offer] = within_offer if accepted else 0.0
    return count, total_mw, price


@kernel
def _rank(auction: Auction, awarded_mw: Floats, value: float, total_mw: float) -> Rank:
    offered_cost = by_lot = 0.0
    for offer in range(auction.lot.size):
        offered_cost += auction.price_per_mwh[offer] * awarded_mw[offer]
        by_lot += auction.lot[offer] * awarded_mw[offer]
    return value, total_mw, offered_cost, by_lot


@kernel
def _is_better(rank: Rank, best: Floats) -> bool:
    for level in range(len(rank)):
        if abs(rank[level] - best[level]) > TOLERANCE * rank[level]:
            return rank[level] < best[level]
    return False
