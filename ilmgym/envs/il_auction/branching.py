"""Branch and bound for the least MW under a limit on the count and a ceiling on the price."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.il_auction.model import Auction
from ilmgym.envs.il_auction.ranking import (
    NEGLIGIBLE_MW,
    Best,
    is_better,
    keep_if_best,
    measure,
    objective,
    rank_of,
)
from ilmgym.envs.il_auction.simplex import TOLERANCE, Tableau, optimise, start, total_shortfall
from ilmgym.jit import kernel

_OPEN, _CHOSEN, _REFUSED = 0, 1, 2
_MW_PER_COUNT = 100.0  # puts the limit on the count on the scale of the other rows


class Tree(NamedTuple):
    """What all the searches of one auction share."""

    least_shortfall: float
    watched: Bools
    """The rows in the programmes. Most lines never bind, so a row joins once it is broken."""
    work_left: Floats
    """One number: the tableau entries that may still be updated."""
    overdraft: float
    """The further work that may go on single dives, which bound what is left unsearched."""


@kernel
def branch(
    auction: Auction, best: Best, tree: Tree, limit: int, ceiling: float, dive_only: bool
) -> tuple[float, bool]:
    """Search, depth first, the awards to `limit` offers at the price `ceiling`.

    Returns a lower bound on what was left unsearched (infinity if nothing was), and whether that
    many offers at that price were shown to be too few. Out of work, it stops at the first leaf.
    """
    offers = auction.lot.size
    status, path, depth = np.zeros(offers, np.int64), np.zeros(offers, np.int64), 0
    root_bound, too_few = 0.0, True
    while True:
        lp = _relaxation(auction, tree.watched, status, limit, ceiling)
        pivots = optimise(lp)
        if pivots < 0:
            break
        tree.work_left[0] -= (pivots + 1) * lp.slopes.size
        count, total_mw, _ = measure(auction, lp.value)
        bound = objective(best.scales, limit, total_mw, ceiling)
        root_bound = bound if depth == 0 else root_bound
        relieves = total_shortfall(lp) <= tree.least_shortfall + NEGLIGIBLE_MW
        is_promising = is_better(rank_of(auction, lp.value, bound, total_mw), best.rank)
        too_few &= not relieves or (is_promising and count > limit)
        if relieves and is_promising:
            if _watch_broken_rows(auction, tree.watched, lp.value):
                continue
            if count > limit:
                path[depth] = _offer_to_split(auction, status, lp.value)
                if path[depth] < 0:
                    break
                status[path[depth]] = _CHOSEN
                depth += 1
                continue
            keep_if_best(auction, best, lp.value)
        while depth > 0 and status[path[depth - 1]] == _REFUSED:
            depth -= 1
            status[path[depth]] = _OPEN
        if depth == 0:
            return np.inf, too_few
        if dive_only or tree.work_left[0] < 0:
            break
        status[path[depth - 1]] = _REFUSED
    return root_bound, False


@kernel
def _relaxation(
    auction: Auction, watched: Bools, status: Ints, limit: int, ceiling: float
) -> Tableau:
    """The programme with one more row, in which an open offer counts by its accepted share (13)."""
    offers, rows, places = status.size, 0, limit
    for is_watched in watched:
        rows += is_watched
    for offer in range(offers):
        places -= status[offer] == _CHOSEN
    effect, need_mw, quantity = np.zeros((rows + 1, offers)), np.zeros(rows + 1), np.zeros(offers)
    for offer in range(offers):
        is_open = status[offer] == _OPEN and places > 0 and auction.price_per_mwh[offer] <= ceiling
        if is_open or status[offer] == _CHOSEN:
            quantity[offer] = auction.quantity_mw[offer]
        if is_open and quantity[offer] > 0:
            effect[rows, offer] = -_MW_PER_COUNT / quantity[offer]
    need_mw[rows] = -_MW_PER_COUNT * places
    row = 0
    for source, is_watched in enumerate(watched):
        if is_watched:
            need_mw[row] = auction.need_mw[source]
            for offer in range(offers):
                effect[row, offer] = auction.effect[source, offer]
            row += 1
    return start(effect, need_mw, auction.price_per_mwh, quantity, auction.lot)


@kernel
def _watch_broken_rows(auction: Auction, watched: Bools, awarded_mw: Floats) -> bool:
    any_broken = False
    for row, lacking_mw in enumerate(auction.need_mw):
        if not watched[row]:
            for offer in range(auction.lot.size):
                lacking_mw -= auction.effect[row, offer] * awarded_mw[offer]
            watched[row] = lacking_mw > TOLERANCE
            any_broken |= watched[row]
    return any_broken


@kernel
def _offer_to_split(auction: Auction, status: Ints, awarded_mw: Floats) -> int:
    """The open offer that is nearest to being accepted whole, without being so."""
    best, least_distance = -1, np.inf
    for offer in range(status.size):
        if status[offer] == _OPEN and awarded_mw[offer] > NEGLIGIBLE_MW:
            refused = 1 - awarded_mw[offer] / auction.quantity_mw[offer]
            distance = refused if refused > TOLERANCE else 1.0
            if distance < least_distance:
                best, least_distance = offer, distance
    return best
