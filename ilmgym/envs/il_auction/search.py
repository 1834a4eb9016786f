"""The exact search for the best awards, compiled.

Under a ceiling on the price, the least MW is a linear programme and is also the least payment. So
lowering the ceiling step by step finds `pils` and `payment`. Where the count matters, branch and
bound adds a limit on it, for each pair of ceiling and limit that could still beat the best so far.
"""

import numpy as np

from ilmgym.arrays import Bools, Floats
from ilmgym.envs.il_auction.branching import Tree, branch
from ilmgym.envs.il_auction.model import Auction
from ilmgym.envs.il_auction.ranking import NEGLIGIBLE_MW, Best, keep_if_best, objective
from ilmgym.envs.il_auction.simplex import (
    TOLERANCE,
    optimise,
    start,
    total_shortfall,
    withdraw_from,
)
from ilmgym.jit import kernel

_SAMPLED_CEILINGS = 8


@kernel
def best_awards(auction: Auction, scales: Floats, fewest: int, work: float) -> tuple[Floats, float]:
    """The best awards found, and a lower bound on those not searched: infinity if there are none.

    No count below `fewest` is tried. `work` limits the branching, in tableau entries updated.
    """
    auction = without_slack_rows(auction)
    best = Best(scales, np.zeros(auction.lot.size), np.full(4, np.inf))
    if auction.need_mw.size == 0 or auction.need_mw.max() <= NEGLIGIBLE_MW:
        return best.awarded_mw, np.inf
    binds = np.zeros(auction.need_mw.size, np.bool_)
    frontier, least_shortfall = _lower_the_ceiling(auction, best, binds)
    if len(frontier) == 0:
        return best.awarded_mw, 0.0
    if scales[0] == 0:
        return best.awarded_mw, np.inf
    tree, unsearched = Tree(least_shortfall, binds, np.full(1, work), work), np.inf
    for dive_only in (True, False):
        unsearched = _limit_the_count(auction, best, tree, frontier, fewest, dive_only)
    return best.awarded_mw, unsearched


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
def _lower_the_ceiling(auction: Auction, best: Best, binds: Bools) -> tuple[Floats, float]:
    """The count, MW and price of the least-MW awards under each ceiling, and the least shortfall.

    The dearest come first, and there are none if the simplex fails. Marks the rows that bind.
    """
    lp = start(*auction)
    frontier, points = np.empty((auction.lot.size + 1, 3)), 0
    least_shortfall = np.inf
    while optimise(lp) >= 0:
        if total_shortfall(lp) > least_shortfall + NEGLIGIBLE_MW:
            return frontier[:points], least_shortfall
        least_shortfall = min(least_shortfall, total_shortfall(lp))
        for row in range(binds.size):
            binds[row] |= lp.value[lp.nonbasic.size + row] <= NEGLIGIBLE_MW  # it has no surplus
        count, total_mw, price = keep_if_best(auction, best, lp.value)
        frontier[points, 0], frontier[points, 1], frontier[points, 2] = count, total_mw, price
        points += 1
        if best.scales[2] == 0 or count == 0:
            return frontier[:points], least_shortfall
        withdraw_from(lp, auction.price_per_mwh, price)
    return frontier[:0], least_shortfall


@kernel
def _limit_the_count(
    auction: Auction, best: Best, tree: Tree, frontier: Floats, fewest: int, dive_only: bool
) -> float:
    """Search each ceiling, highest first, for awards to fewer offers than its least-MW awards.

    With `dive_only`, it only samples the ceilings, to find good awards that prune the full search.
    """
    prices, point, unsearched = auction.price_per_mwh, 0, np.inf
    ceiling = _next_below(prices, np.inf)
    sample_step = (ceiling - frontier[-1, 2]) / _SAMPLED_CEILINGS if dive_only else 0.0
    while ceiling >= frontier[-1, 2]:
        while frontier[point, 2] > ceiling:
            point += 1
        for limit in range(fewest, int(frontier[point, 0])):
            bound = objective(best.scales, limit, frontier[point, 1], ceiling)
            if bound > best.rank[0] * (1 + TOLERANCE):
                break
            if tree.work_left[0] >= -tree.overdraft:
                left, too_few = branch(auction, best, tree, limit, ceiling, dive_only)
                bound = max(bound, left)
                if too_few:  # at every lower ceiling too
                    fewest = limit + 1
            unsearched = min(unsearched, bound)
        if best.scales[2] == 0:
            break
        ceiling = _next_below(prices, ceiling - sample_step)
    return unsearched if unsearched <= best.rank[0] * (1 + TOLERANCE) else np.inf


@kernel
def _next_below(prices: Floats, ceiling: float) -> float:
    highest = -np.inf
    for price in prices:
        if price < ceiling:
            highest = max(highest, price)
    return highest
