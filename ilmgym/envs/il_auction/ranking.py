"""How awards are measured, and which of two are the better.

All four objectives are the length of `scales * (count, MW, payment)`.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.il_auction.model import Auction
from ilmgym.envs.il_auction.simplex import TOLERANCE
from ilmgym.jit import kernel

NEGLIGIBLE_MW = 1e-7
SMALLEST_IDEAL = 1e-12
_ROUNDING_MW = 1e-4

Rank = tuple[float, float, float, float]
"""The objective, and then the tie rule: MW, cost at the offered prices, and MW weighted by lot."""


class Best(NamedTuple):
    """The best awards so far, under the objective that `scales` define."""

    scales: Floats
    awarded_mw: Floats
    rank: Floats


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
def keep_if_best(auction: Auction, best: Best, awarded_mw: Floats) -> tuple[int, float, float]:
    count, total_mw, price = measure(auction, awarded_mw)
    rank = rank_of(auction, awarded_mw, objective(best.scales, count, total_mw, price), total_mw)
    if is_better(rank, best.rank):
        best.rank[0], best.rank[1], best.rank[2], best.rank[3] = rank
        for offer in range(auction.lot.size):
            accepted = awarded_mw[offer] > NEGLIGIBLE_MW
            within_offer = min(awarded_mw[offer], auction.quantity_mw[offer])
            best.awarded_mw[offer] = within_offer if accepted else 0.0
    return count, total_mw, price


@kernel
def rank_of(auction: Auction, awarded_mw: Floats, value: float, total_mw: float) -> Rank:
    offered_cost = by_lot = 0.0
    for offer in range(auction.lot.size):
        offered_cost += auction.price_per_mwh[offer] * awarded_mw[offer]
        by_lot += auction.lot[offer] * awarded_mw[offer]
    return value, total_mw, offered_cost, by_lot


@kernel
def is_better(rank: Rank, best: Floats) -> bool:
    for level in range(len(rank)):
        if abs(rank[level] - best[level]) > TOLERANCE * rank[level]:
            return rank[level] < best[level]
    return False
