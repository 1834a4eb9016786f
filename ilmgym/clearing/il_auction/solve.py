"""Clear one auction: by the kernel, or by the MILP where the kernel's search grows too large."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.clearing.il_auction import search
from ilmgym.clearing.il_auction.auction import MEASURES, Auction, Awards, Objective

KERNEL_WORK = 1e9
"""Tableau entries that the kernel may update in branching: about a second."""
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
        best = _minimise(ordered, _SCALES[MEASURES.index(objective)], 1, seconds, work)
    awarded_mw = np.empty_like(best.awarded_mw)
    awarded_mw[order] = best.awarded_mw
    count_matters = objective == "nils" or (objective == "compromise" and weights[0] > 0)
    return Awards(
        awarded_mw=_shared_among_twins(auction, awarded_mw, count_matters),
        price_per_mwh=search.measure(ordered, best.awarded_mw)[2],
        objective=best.value,
        unrelieved_mw=search.unrelieved_mw(ordered, best.awarded_mw),
        gap=best.gap,
        method="milp" if best.by_milp else "kernel",
    )


def _compromise(auction: Auction, weights: Floats, seconds: float, work: float) -> _Optimum:
    """Minimise each measure alone, as the paper does, and then their compromise (9)."""
    deadline = time.monotonic() + seconds
    ideals = [_minimise(auction, scales, 1, seconds / 4, work, False) for scales in _SCALES]
    scales = search.compromise_scales(weights, np.array([ideal.value for ideal in ideals]))
    fewest = 1 if ideals[0].gap else round(ideals[0].value)
    best = _minimise(auction, scales, fewest, deadline - time.monotonic(), work)
    # An ideal can only be too high, which understates the compromise; so its gap is ours too.
    stages = [best, *(ideal for ideal, weight in zip(ideals, weights, strict=True) if weight)]
    return best._replace(gap=max(s.gap for s in stages), by_milp=any(s.by_milp for s in stages))


def _minimise(
    auction: Auction, scales: Floats, fewest: int, seconds: float, work: float, ties: bool = True
) -> _Optimum:
    def value(awarded_mw: Floats) -> float:
        return search.objective(scales, *search.measure(auction, awarded_mw))

    found = None
    rows, offers = auction.effect.shape
    if rows * (rows + offers) <= LARGEST_TABLEAU or auction.need_mw.max() <= 0:
        awarded_mw, proved = search.best_awards(auction, scales, fewest, float(work))
        if proved:
            return _Optimum(awarded_mw, value(awarded_mw))
        found = awarded_mw if awarded_mw.any() else None

    from ilmgym.clearing.il_auction.milp import PROVED_GAP, ReliefModel

    model = ReliefModel(auction, seconds)
    solution = model.minimise(scales, break_ties=ties)
    awarded_mw = model.relieving_mw if found is None else found
    if solution.awarded_mw is not None and (
        value(solution.awarded_mw) <= value(awarded_mw) * (1 + PROVED_GAP)
    ):
        awarded_mw = solution.awarded_mw
    gap = 1 - solution.lower_bound / value(awarded_mw) if value(awarded_mw) else 0.0
    return _Optimum(awarded_mw, value(awarded_mw), gap if gap > 10 * PROVED_GAP else 0.0, True)


def _shared_among_twins(auction: Auction, awarded_mw: Floats, count_matters: bool) -> Floats:
    """Share pro rata among offers of one effect and price; only the selected, if each counts."""
    prices = auction.price_per_mwh
    if len(set(prices.tolist())) == len(prices):
        return awarded_mw
    _, group = np.unique(np.vstack([prices, auction.effect]), axis=1, return_inverse=True)
    quantity = np.where(count_matters & (awarded_mw == 0), 0.0, auction.quantity_mw)
    offered = np.maximum(np.bincount(group, quantity), search.NEGLIGIBLE_MW)
    return quantity * np.minimum(np.bincount(group, awarded_mw) / offered, 1.0)[group]
