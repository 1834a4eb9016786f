"""The exact search for the best awards, compiled.

All four objectives are the length of `scales * (count, MW, payment)`.

Under a ceiling on the price, the least MW is a linear programme and is also the least payment. So
lowering the ceiling step by step finds `pils` and `payment`. Where the count matters, branch and
bound adds a limit on it, for each pair of ceiling and limit that could still beat the best so far.

Under pay-as-bid the payment is linear in the awards, so there is no ceiling to search.
"""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.envs.il_auction.kernel.simplex import (
    TOLERANCE,
    optimise,
    start,
    total_shortfall,
    withdraw_from,
)
from ilmgym.envs.il_auction.model import Auction
from ilmgym.jit import kernel, lean

NEGLIGIBLE_MW = 1e-7
SMALLEST_IDEAL = 1e-12
_ROUNDING_MW = 1e-4
_SAMPLED_CEILINGS = 8
_OPEN, _CHOSEN, _REFUSED = 0, 1, 2
_MW_PER_COUNT = 100.0  # puts the limit on the count on the scale of the other rows

Rank = tuple[float, float, float, float]
"""The objective, then the tie rule: MW, cost at the offered prices, and the random tie-break."""


class Best(NamedTuple):
    """The best awards so far, under the objective that `scales` define."""

    scales: Floats
    pay_as_bid: bool
    awarded_mw: Floats
    rank: Floats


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
def best_awards(
    auction: Auction, scales: Floats, pay_as_bid: bool, fewest: int, work: float
) -> tuple[Floats, float]:
    """The best awards found, and a lower bound on those not searched: infinity if there are none.

    No count below `fewest` is tried. `work` limits the branching, in tableau entries updated.
    """
    auction = without_slack_rows(auction)
    best = Best(scales, pay_as_bid, np.zeros(auction.lot.size), np.full(4, np.inf))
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
    """The frontier, and the least shortfall. Marks the rows that bind.

    The frontier has the count, MW, price and offered cost of the best awards under each ceiling,
    whatever their count. The highest ceiling comes first, and there is none if the simplex fails.
    """
    frontier, points = np.empty((auction.lot.size + 1, 4)), 0
    if best.pay_as_bid and best.scales[2] > 0:
        values, shortfall, work = _best_of_any_count(auction, best, np.inf)
        _add_point(auction, best, binds, values, frontier[0])
        return frontier[: int(work >= 0)], shortfall
    lp, least_shortfall = start(auction, np.inf), np.inf
    while optimise(lp) >= 0:
        if total_shortfall(lp) > least_shortfall + NEGLIGIBLE_MW:
            return frontier[:points], least_shortfall
        least_shortfall = min(least_shortfall, total_shortfall(lp))
        _add_point(auction, best, binds, lp.value, frontier[points])
        points += 1
        if best.scales[2] == 0 or frontier[points - 1, 0] == 0:
            return frontier[:points], least_shortfall
        withdraw_from(lp, auction.price_per_mwh, frontier[points - 1, 2])
    return frontier[:0], least_shortfall


@lean
def _add_point(auction: Auction, best: Best, binds: Bools, values: Floats, point: Floats) -> None:
    for row in range(binds.size):
        binds[row] |= values[values.size - binds.size + row] <= NEGLIGIBLE_MW  # it has no surplus
    point[0], point[1], point[2], point[3] = measure(auction, values)
    _keep_if_best(auction, best, values)


@kernel
def _best_of_any_count(
    auction: Auction, best: Best, most_shortfall: float
) -> tuple[Floats, float, float]:
    """The variables' values, their shortfall, and the work done: negative if the simplex failed.

    At a given uniform price the fewest MW cost least. Under pay-as-bid, more MW at lower prices
    may cost less, and the compromise is the point of that convex trade-off nearest to the origin.
    A surcharge on every MW finds the trade-off's corners, which close in on it from both ends.
    """
    trades_off = best.pay_as_bid and best.scales[2] > 0
    mw_weight, cost_weight = best.scales[1] ** 2, best.scales[2] ** 2
    few, shortfall, work = _corner(auction, 0.0 if trades_off and mw_weight == 0 else np.inf)
    if not trades_off or mw_weight == 0 or shortfall > most_shortfall:
        return few, shortfall, work
    cheap, _, more_work = _corner(auction, 0.0)
    work += more_work
    while work >= 0:
        _, few_mw, _, few_cost = measure(auction, few)
        _, cheap_mw, _, cheap_cost = measure(auction, cheap)
        more_mw, saving = cheap_mw - few_mw, few_cost - cheap_cost
        if saving <= TOLERANCE * few_cost or more_mw <= TOLERANCE * few_mw:
            return few if saving <= TOLERANCE * few_cost else cheap, shortfall, work
        surcharge = saving / more_mw  # at which both ends cost the same
        between, _, more_work = _corner(auction, surcharge)
        work += more_work
        _, total_mw, _, cost = measure(auction, between)
        if cost + surcharge * total_mw >= (few_cost + surcharge * few_mw) * (1 - TOLERANCE):
            gain = cost_weight * few_cost * saving - mw_weight * few_mw * more_mw
            share = min(max(gain / (cost_weight * saving**2 + mw_weight * more_mw**2), 0.0), 1.0)
            for each in range(few.size):
                few[each] = (1 - share) * few[each] + share * cheap[each]
            break
        if mw_weight * total_mw < cost_weight * cost * surcharge:  # more MW would still help
            few = between
        else:
            cheap = between
    return few, shortfall, work


@kernel
def _corner(auction: Auction, surcharge: float) -> tuple[Floats, float, float]:
    lp = start(auction, surcharge)
    pivots = optimise(lp)
    return (
        lp.value,
        total_shortfall(lp),
        (pivots + 1.0) * lp.slopes.size if pivots >= 0 else -np.inf,
    )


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
        total_mw = frontier[point, 1]
        payment = frontier[point, 3] if best.pay_as_bid else ceiling * total_mw
        for limit in range(fewest, int(frontier[point, 0])):
            bound = _length(best.scales, limit, total_mw, payment)
            if bound > best.rank[0] * (1 + TOLERANCE):
                break
            if tree.work_left[0] >= -tree.overdraft:
                left, too_few = _branch(auction, best, tree, limit, ceiling, dive_only)
                bound = max(bound, left)
                if too_few:  # at every lower ceiling too
                    fewest = limit + 1
            unsearched = min(unsearched, bound)
        if best.scales[2] == 0 or best.pay_as_bid:
            break
        ceiling = _next_below(prices, ceiling - sample_step)
    return unsearched if unsearched <= best.rank[0] * (1 + TOLERANCE) else np.inf


@lean
def _next_below(prices: Floats, ceiling: float) -> float:
    highest = -np.inf
    for price in prices:
        if price < ceiling:
            highest = max(highest, price)
    return highest


@kernel
def measure(auction: Auction, awarded_mw: Floats) -> tuple[int, float, float, float]:
    """The count (6), the MW (7), the uniform price (15) and the cost at the offered prices."""
    count, total_mw, price, cost = 0, 0.0, 0.0, 0.0
    for offer in range(auction.lot.size):
        if awarded_mw[offer] > NEGLIGIBLE_MW:
            count += 1
            total_mw += awarded_mw[offer]
            price = max(price, auction.price_per_mwh[offer])
            cost += auction.price_per_mwh[offer] * awarded_mw[offer]
    return count, total_mw, price, cost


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
def objective(auction: Auction, scales: Floats, pay_as_bid: bool, awarded_mw: Floats) -> float:
    count, total_mw, price, cost = measure(auction, awarded_mw)
    return _length(scales, count, total_mw, cost if pay_as_bid else price * total_mw)


@lean
def _length(scales: Floats, count: int, total_mw: float, payment: float) -> float:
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


@lean
def _keep_if_best(auction: Auction, best: Best, awarded_mw: Floats) -> None:
    rank = _rank_of(
        auction, awarded_mw, objective(auction, best.scales, best.pay_as_bid, awarded_mw)
    )
    if _is_better(rank, best.rank):
        best.rank[0], best.rank[1], best.rank[2], best.rank[3] = rank
        for offer in range(auction.lot.size):
            accepted = awarded_mw[offer] > NEGLIGIBLE_MW
            within_offer = min(awarded_mw[offer], auction.quantity_mw[offer])
            best.awarded_mw[offer] = within_offer if accepted else 0.0


@lean
def _rank_of(auction: Auction, awarded_mw: Floats, value: float) -> Rank:
    _, total_mw, _, offered_cost = measure(auction, awarded_mw)
    by_lot = 0.0
    for offer in range(auction.lot.size):
        by_lot += auction.lot[offer] * awarded_mw[offer]
    return value, total_mw, offered_cost, by_lot


@lean
def _is_better(rank: Rank, best: Floats) -> bool:
    for level in range(len(rank)):
        if abs(rank[level] - best[level]) > TOLERANCE * rank[level]:
            return rank[level] < best[level]
    return False


@kernel
def _branch(
    auction: Auction, best: Best, tree: Tree, limit: int, ceiling: float, dive_only: bool
) -> tuple[float, bool]:
    """Search, depth first, the awards to `limit` offers at the price `ceiling`.

    Returns a lower bound on what was left unsearched (infinity if nothing was), and whether that
    many offers at that price were shown to be too few. Out of work, it stops at the first leaf.
    """
    offers = auction.lot.size
    status, path, depth = np.zeros(offers, np.int64), np.zeros(offers, np.int64), 0
    root_bound, too_few, most_shortfall = 0.0, True, tree.least_shortfall + NEGLIGIBLE_MW
    while True:
        relaxed = _relaxation(auction, tree.watched, status, limit, ceiling)
        values, shortfall, work = _best_of_any_count(relaxed, best, most_shortfall)
        if work < 0:
            break
        tree.work_left[0] -= work
        count, total_mw, _, cost = measure(auction, values)
        bound = _length(
            best.scales, limit, total_mw, cost if best.pay_as_bid else ceiling * total_mw
        )
        root_bound = bound if depth == 0 else root_bound
        relieves = shortfall <= most_shortfall
        is_promising = _is_better(_rank_of(auction, values, bound), best.rank)
        too_few &= not relieves or (is_promising and count > limit)
        if relieves and is_promising:
            if _watch_broken_rows(auction, tree.watched, values):
                continue
            if count > limit:
                path[depth] = _offer_to_split(auction, status, values)
                if path[depth] < 0:
                    break
                status[path[depth]] = _CHOSEN
                depth += 1
                continue
            _keep_if_best(auction, best, values)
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
) -> Auction:
    """The auction with one more row, in which an open offer counts by its accepted share (13)."""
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
    return Auction(effect, need_mw, auction.price_per_mwh, quantity, auction.lot)


@lean
def _watch_broken_rows(auction: Auction, watched: Bools, awarded_mw: Floats) -> bool:
    any_broken = False
    for row, lacking_mw in enumerate(auction.need_mw):
        if not watched[row]:
            for offer in range(auction.lot.size):
                lacking_mw -= auction.effect[row, offer] * awarded_mw[offer]
            watched[row] = lacking_mw > TOLERANCE
            any_broken |= watched[row]
    return any_broken


@lean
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
