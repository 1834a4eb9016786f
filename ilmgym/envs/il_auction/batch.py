"""Many auctions on one network, cleared in one call."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.il_auction.model import MEASURES, Auction, Objective
from ilmgym.envs.il_auction.ranking import compromise_scales, measure, objective, unrelieved_mw
from ilmgym.envs.il_auction.search import best_awards
from ilmgym.envs.il_auction.solve import KERNEL_WORK, clear
from ilmgym.jit import kernel

_COMPROMISE = len(MEASURES)


class Auctions(NamedTuple):
    """The fields of an `Auction` with the batch first. Each row names its `effect` by index."""

    topology: Ints
    need_mw: Floats
    price_per_mwh: Floats
    quantity_mw: Floats
    lot: Floats


class BatchAwards(NamedTuple):
    awarded_mw: Floats
    price_per_mwh: Floats
    unrelieved_mw: Floats


def clear_batch(
    effects: Floats,
    auctions: Auctions,
    goal: Objective,
    weights: Sequence[float],
    work: float = KERNEL_WORK,
) -> BatchAwards:
    """Clear each row to its proved optimum. Lots decide between twins, who do not share here."""
    size = len(auctions.topology)
    awards = BatchAwards(np.empty(auctions.lot.shape), np.empty(size), np.empty(size))
    index = _COMPROMISE if goal == "compromise" else MEASURES.index(goal)
    proved = _clear_rows(effects, auctions, index, np.array(weights), float(work), awards)
    for row in () if proved.all() else np.flatnonzero(~proved):
        auction = Auction(effects[auctions.topology[row]], *(part[row] for part in auctions[1:]))
        exact = clear(auction, goal, weights, work=0)
        awards.awarded_mw[row], awards.price_per_mwh[row] = exact.awarded_mw, exact.price_per_mwh
        awards.unrelieved_mw[row] = exact.unrelieved_mw
    return awards


@kernel
def _clear_rows(
    effects: Floats, rows: Auctions, goal: int, weights: Floats, work: float, awards: BatchAwards
) -> Bools:
    proved, alone = np.ones(rows.topology.size, np.bool_), np.eye(3)
    for row, topology in enumerate(rows.topology):
        auction = Auction(
            effects[topology],
            rows.need_mw[row],
            rows.price_per_mwh[row],
            rows.quantity_mw[row],
            rows.lot[row],
        )
        fewest, scales = 1, alone[goal % 3]
        if goal == _COMPROMISE:
            ideals = np.empty(3)
            for each in range(3):
                awarded_mw, unsearched = best_awards(auction, alone[each], fewest, work)
                ideals[each] = objective(alone[each], *measure(auction, awarded_mw))
                proved[row] &= unsearched == np.inf
            fewest, scales = round(ideals[0]), compromise_scales(weights, ideals)
        awarded_mw, unsearched = best_awards(auction, scales, fewest, work)
        proved[row] &= unsearched == np.inf
        for offer in range(awarded_mw.size):
            awards.awarded_mw[row, offer] = awarded_mw[offer]
        awards.price_per_mwh[row] = measure(auction, awarded_mw)[2]
        awards.unrelieved_mw[row] = unrelieved_mw(auction, awarded_mw)
    return proved
