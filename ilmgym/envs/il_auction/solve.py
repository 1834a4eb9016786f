"""Clear one auction: by the kernel, or by the MILP where the kernel's search grows too large."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.il_auction import ranking, search
from ilmgym.envs.il_auction.model import MEASURES, Auction, Awards, Objective

KERNEL_WORK = 2e8
"""Tableau entries that the kernel may update in branching: a fraction of a second."""
LARGEST_TABLEAU = 2_000_000
_SCALES = np.eye(3)


class _Optimum(NamedTuple):
    awarded_mw: Floats
    value: float
    gap: float = 0.0
    by_milp: bool = False


def clear(
    auction: Auction,
    objective: Objective = "payment",
    weights: Sequence[float] = (1.0, 1.0, 1.0),
    *,
    seconds: float = np.inf,
    work: float = KERNEL_WORK,
) -> Awards:
    """Relieve as much overload as the offers can, at the least `objective`.

    Ties go to the fewest MW, then the least cost at the offered prices, then the lower lots.
    Offers with the same effect and price share their award in proportion to their quantities.
    `weights` multiply the three squared terms of the compromise (9). If the MILP is needed and
    `seconds` run out, the result states its gap.
    """
    order = np.argsort(auction.lot)  # so that not even rounding depends on the offers' order
    effect, need_mw, *of_offers = auction
    ordered = Auction(np.take(effect, order, axis=1), need_mw, *(a[order] for a in of_offers))
    ordered = search.without_slack_rows(ordered)
    if objective == "compromise":
        best = _compromise(ordered, np.array(weights, dtype=float), seconds, work)
    else:
        best = _minimise(ordered, _SCALES[MEASURES.index(objective)], seconds, work)
    awarded_mw = np.empty_like(best.awarded_mw)
    awarded_mw[order] = best.awarded_mw
    count_matters = objective == "nils" or (objective == "compromise" and weights[0] > 0)
    return Awards(
        awarded_mw=_shared_among_twins(auction, awarded_mw, count_matters),
        price_per_mwh=ranking.measure(ordered, best.awarded_mw)[2],
        objective=best.value,
        unrelieved_mw=ranking.unrelieved_mw(ordered, best.awarded_mw),
        gap=best.gap,
        method="milp" if best.by_milp else "kernel",
    )


def _compromise(auction: Auction, weights: Floats, seconds: float, work: float) -> _Optimum:
    """Minimise each measure alone, as the paper does, and then their compromise (9)."""
    deadline = time.monotonic() + seconds
    ideals = [_minimise(auction, scales, 0.7 * seconds, work, ties=False) for scales in _SCALES]
    scales = ranking.compromise_scales(weights, np.array([ideal.value for ideal in ideals]))
    fewest = max(1, math.ceil(ideals[0].value * (1 - ideals[0].gap) - 1e-6))
    known = [ideal.awarded_mw for ideal in ideals]
    best = _minimise(auction, scales, deadline - time.monotonic(), work, fewest=fewest, known=known)
    # An ideal that is not proved leaves the compromise itself in doubt, by at most as much.
    doubt = max(ideal.gap for ideal, weight in zip(ideals, weights, strict=True) if weight)
    by_milp = any(stage.by_milp for stage in (best, *ideals))
    return best._replace(gap=max(best.gap, doubt), by_milp=by_milp)


def _minimise(
    auction: Auction,
    scales: Floats,
    seconds: float,
    work: float,
    *,
    ties: bool = True,
    fewest: int = 1,
    known: Sequence[Floats] = (),
) -> _Optimum:
    """Without `ties`, only the value is wanted. `known` awards stand if time runs out."""

    def value(awarded_mw: Floats) -> float:
        return ranking.objective(scales, *ranking.measure(auction, awarded_mw))

    found, lower_bound = list(known), 0.0
    if _fits_kernel(auction):
        awarded_mw, lower_bound = search.best_awards(auction, scales, fewest, float(work))
        if lower_bound == np.inf or (not ties and lower_bound >= value(awarded_mw) > 0):
            return _Optimum(awarded_mw, value(awarded_mw))
        if lower_bound > 0:
            found.append(awarded_mw)

    from ilmgym.envs.il_auction.milp import PROVED_GAP, ReliefModel

    model = ReliefModel(auction, seconds)
    solution = model.minimise(scales, break_ties=ties)
    if solution.awarded_mw is not None:
        found.insert(0, solution.awarded_mw)
    found = [_trimmed(auction, each) for each in (*found, model.relieving_mw)]
    for key in (value, _total_mw):  # the MILP's own awards stand unless its time ran out
        least = min(map(key, found))
        found = [each for each in found if key(each) <= least * (1 + PROVED_GAP)]
    reached = value(found[0])
    gap = 1 - max(lower_bound, solution.lower_bound) / reached if reached else 0.0
    return _Optimum(found[0], reached, gap if gap > 10 * PROVED_GAP else 0.0, True)


def _total_mw(awarded_mw: Floats) -> float:
    return float(awarded_mw.sum())


def _fits_kernel(auction: Auction) -> bool:
    rows, offers = auction.effect.shape
    return rows * (rows + offers) <= LARGEST_TABLEAU or auction.need_mw.max() <= 0


def _trimmed(auction: Auction, awarded_mw: Floats) -> Floats:
    """The fewest MW that the same offers need, free of the MILP's tolerances."""
    if not _fits_kernel(auction):
        return awarded_mw
    selected = auction._replace(quantity_mw=np.where(awarded_mw > 0, auction.quantity_mw, 0.0))
    trimmed_mw, unsearched = search.best_awards(selected, _SCALES[1], 1, 0.0)
    return trimmed_mw if unsearched == np.inf else awarded_mw


def _shared_among_twins(auction: Auction, awarded_mw: Floats, count_matters: bool) -> Floats:
    """Share pro rata among offers of one effect and price; only the selected, if each counts."""
    prices = auction.price_per_mwh
    if len(set(prices.tolist())) == len(prices):
        return awarded_mw
    _, group = np.unique(np.vstack([prices, auction.effect]), axis=1, return_inverse=True)
    quantity = np.where(count_matters & (awarded_mw == 0), 0.0, auction.quantity_mw)
    offered = np.maximum(np.bincount(group, quantity), ranking.NEGLIGIBLE_MW)
    return quantity * np.minimum(np.bincount(group, awarded_mw) / offered, 1.0)[group]
