"""What a bidder sees in ILAuction: itself, the residual demand for its MW, and the offers."""

from typing import TYPE_CHECKING

import numpy as np

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.envs.il_auction.batch import Auctions
from ilmgym.envs.il_auction.congestion import Congestion
from ilmgym.envs.il_auction.ticks import Ticks
from ilmgym.jit import kernel

if TYPE_CHECKING:
    from ilmgym.envs.il_auction.env import Hour

_NEAR = 4  # ticks in the close-up
_SAME_EFFECT = 1e-9
# The raw offers complete the state, but the curves say nearly all of it. At full size their many
# entries would drown the curves in a new network's first layer.
_BOOK_SCALE = 0.1


class Observer:
    def __init__(self, congestion: Congestion, ticks: Ticks, most_share: float) -> None:
        self._congestion, self._ticks = congestion, len(ticks.prices)
        self._most_mw = congestion.seller_load_mw * congestion.peak_level * most_share
        is_cost = np.isin(np.arange(self._ticks), ticks.cost_ticks)
        self._chance_of_tick = is_cost / is_cost.sum()
        self._is_bidder = np.isin(np.arange(len(congestion.sellers)), congestion.bidders)
        self._curves = 2 * self._ticks + 2 * _NEAR + 2
        own = 4 + self._ticks + len(congestion.bidders) + len(congestion.outages)
        self.size = self._curves + own + 3 * len(congestion.sellers)

    def observe(self, state: "Hour", bidder: Ints, bids_last: bool) -> Array:
        """Each row as its `bidder` sees it. One who does not bid last sees less."""
        congestion, auction = self._congestion, state.auction
        rows, seat = np.arange(len(bidder)), congestion.bidders[bidder]
        hidden = self._is_bidder & (not bids_last)
        curves = np.empty((len(bidder), self._curves))
        _residual_demand(
            congestion.effect, auction, state.offer_tick, seat, hidden, self._chance_of_tick, curves
        )
        cost_tick, offered = state.cost_tick[rows, seat], auction.quantity_mw / self._most_mw
        cost = 2 * cost_tick / self._ticks - 1
        margin = np.clip(2 * (curves[:, -2] - cost), -1, 1)
        prices = (2 * state.offer_tick / self._ticks - 1) * ~hidden
        prices[rows, seat] = 0.0
        parts = [
            curves,
            np.column_stack([cost, margin, 2 * offered[rows, seat] - 1, 2 * state.position - 1]),
            np.where(np.arange(self._ticks) > cost_tick[:, None], 1.0, -1.0),
            np.arange(len(congestion.bidders)) == bidder[:, None],
            np.arange(len(congestion.outages)) == auction.topology[:, None],
            _BOOK_SCALE * prices,
            _BOOK_SCALE * (2 * offered - 1),
            _BOOK_SCALE * bids_last * (2 * auction.lot - 1),
        ]
        return np.concatenate(parts, axis=1, dtype=np.float32)


@kernel
def _residual_demand(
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
        for each in range(_NEAR):
            near = min(max(suffice - _NEAR + 2 + each, 0), ticks - 1)
            out[row, 2 * ticks + each] = out[row, max(near - 1, 0)]
            out[row, 2 * ticks + _NEAR + each] = out[row, ticks + near]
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
