"""ILAuction's step: many auctions cleared in one call, and the demand that a bidder sees."""

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.il_auction.kernel.search import (
    best_awards,
    compromise_scales,
    measure,
    objective,
    unrelieved_mw,
)
from ilmgym.envs.il_auction.model import MEASURES, Auction, Auctions, BatchAwards
from ilmgym.jit import kernel

NEAR = 4
"""How many price ticks of the residual demand are repeated around the likely clearing price."""
_SAME_EFFECT = 1e-9
_COMPROMISE = len(MEASURES)


@kernel
def clear_rows(
    effects: Floats,
    rows: Auctions,
    goal: int,
    weights: Floats,
    pay_as_bid: bool,
    work: float,
    awards: BatchAwards,
) -> Bools:
    """Fill in `awards`, and say which rows are proved optimal. `goal` indexes `Objective`."""
    proved, alone = np.ones(rows.topology.size, np.bool_), np.eye(3)
    for row, topology in enumerate(rows.topology):
        auction = Auction(
            effects[topology],
            rows.need_mw[row],
            rows.price_per_mwh[row],
            rows.quantity_mw[row],
            rows.lot[row],
        )
        # Numba would compile the whole search a second time for a literal 1.
        fewest, scales = round(1.0), alone[goal % 3]
        if goal == _COMPROMISE:
            ideals = np.empty(3)
            for each in range(3):
                awarded_mw, unsearched = best_awards(auction, alone[each], pay_as_bid, fewest, work)
                ideals[each] = objective(auction, alone[each], pay_as_bid, awarded_mw)
                proved[row] &= unsearched == np.inf
            fewest, scales = round(ideals[0]), compromise_scales(weights, ideals)
        awarded_mw, unsearched = best_awards(auction, scales, pay_as_bid, fewest, work)
        proved[row] &= unsearched == np.inf
        for offer in range(awarded_mw.size):
            awards.awarded_mw[row, offer] = awarded_mw[offer]
        awards.price_per_mwh[row] = measure(auction, awarded_mw)[2]
        awards.unrelieved_mw[row] = unrelieved_mw(auction, awarded_mw)
    return proved


@kernel
def residual_demand(
    effects: Floats,
    auctions: Auctions,
    tick: Ints,
    seat: Ints,
    hidden: Bools,
    chance_of_tick: Floats,
    out: Floats,
) -> None:
    """Fill each row of `out` with two curves over the price ticks, for the seller at `seat`.

    Both are what the most strained requirement still lacks, as a share of the seller's own relief,
    once rivals priced up to the tick are accepted: all of them, and then only those whom the
    operator would call first. A `hidden` rival is spread over the ticks by `chance_of_tick`.
    Then come both curves around the tick at which rivals suffice, that tick, and the own effect.
    """
    ticks = chance_of_tick.size
    by_all, by_preferred = np.empty(ticks), np.empty(ticks)
    for row, own in enumerate(seat):
        quantity = auctions.quantity_mw[row]
        line = _most_strained(effects[auctions.topology[row]], auctions.need_mw[row], quantity)
        effect = effects[auctions.topology[row], line]
        by_all[:], by_preferred[:] = 0.0, 0.0
        for rival in range(quantity.size):
            if rival == own or effect[rival] <= 0:
                continue
            relief_mw, preferred = (
                effect[rival] * quantity[rival],
                effect[rival] > effect[own] + _SAME_EFFECT,
            )
            if hidden[rival]:
                for each in range(ticks):
                    by_all[each] += relief_mw * chance_of_tick[each]
                    by_preferred[each] += relief_mw * chance_of_tick[each] * preferred
            else:
                by_all[tick[row, rival]] += relief_mw
                by_preferred[tick[row, rival]] += relief_mw * preferred

        own_relief_mw = max(effect[own] * quantity[own], 1e-9)
        left = left_by_preferred = auctions.need_mw[row, line]
        suffice = 0
        for each in range(ticks):
            left -= by_all[each]
            left_by_preferred -= by_preferred[each]
            suffice += left > 0
            out[row, each] = _share(left, own_relief_mw)
            out[row, ticks + each] = _share(left_by_preferred, own_relief_mw)
        for each in range(NEAR):
            near = min(max(suffice - NEAR + 2 + each, 0), ticks - 1)
            out[row, 2 * ticks + each] = out[row, max(near - 1, 0)]
            out[row, 2 * ticks + NEAR + each] = out[row, ticks + near]
        out[row, -2] = 2 * suffice / ticks - 1
        out[row, -1] = min(max(effect[own], -1.0), 1.0)


@kernel
def _most_strained(effect: Floats, need_mw: Floats, quantity_mw: Floats) -> int:
    """The requirement that needs the greatest share of the relief on offer."""
    worst, worst_share = 0, -np.inf
    for line in range(need_mw.size):
        on_offer_mw = 0.0
        for offer in range(quantity_mw.size):
            on_offer_mw += max(effect[line, offer], 0.0) * quantity_mw[offer]
        if on_offer_mw > 0 and need_mw[line] / on_offer_mw > worst_share:
            worst, worst_share = line, need_mw[line] / on_offer_mw
    return worst


@kernel
def _share(lacking_mw: float, own_relief_mw: float) -> float:
    """-1 where the seller is not needed at all, and 1 where all of it is not enough."""
    share = lacking_mw / own_relief_mw
    return -1.0 if share <= 0 else 1.0 if share > 1 else share - 0.5
