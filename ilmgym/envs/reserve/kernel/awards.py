"""Who provides what was bought: each product in turn, in merit order, with ties shared."""

from typing import NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.reserve.kernel.prices import (
    ALL,
    COUNT,
    deliverable,
    gather_offers,
    product_ranges,
    spread_over_sets,
)
from ilmgym.envs.reserve.model import RELATIVE_MW, Offers
from ilmgym.jit import inlined, kernel


class _Supply(NamedTuple):
    """What is still to be had, as awards are made."""

    offered_mw: Floats
    """(supplier, set): what is offered at the clearing prices."""
    left_mw: Floats
    """Each supplier's capacity that is not yet awarded."""
    spare_mw: Floats
    """For each set of products, how much more could be delivered than is bought."""
    tolerance_mw: float


@kernel
def award(
    offers: Offers, capacity_mw: Floats, totals_mw: Floats, prices: Floats, look_ahead: bool
) -> Floats:
    """The MW accepted of each offer, to buy `totals_mw` at no more than `prices`.

    With `look_ahead`, a supplier keeps back capacity without which a later total could not be met.
    The awards that allow this form a polymatroid, so taking offers greedily reaches every total.
    """
    first, last = product_ranges(offers)
    price_of = offers.price_per_mwh
    wanted_mw = np.zeros(ALL + 1)
    for product in range(COUNT):
        wanted_mw[1 << product] = totals_mw[product]
        while last[product] >= first[product] and price_of[last[product]] > prices[product]:
            last[product] -= 1
    spread_over_sets(wanted_mw)
    offered_mw, spare_mw = np.empty((len(capacity_mw), ALL + 1)), np.empty(ALL + 1)
    gather_offers(offers, first, last, offered_mw)
    deliverable(offered_mw, capacity_mw, spare_mw)
    for products in range(ALL + 1):
        spare_mw[products] = spare_mw[products] - wanted_mw[products] if look_ahead else np.inf
    supply = _Supply(offered_mw, capacity_mw.copy(), spare_mw, RELATIVE_MW * wanted_mw[ALL])

    awards_mw, free_mw = np.zeros(len(price_of)), np.empty(len(price_of))
    for product in range(COUNT):
        start, missing_mw = first[product], totals_mw[product]
        later_sets = range(2 << product, ALL + 1, 2 << product)
        while start <= last[product] and missing_mw > supply.tolerance_mw:
            tied = range(start, _end_of_tie(price_of, start, last[product]))
            all_free_mw = 0.0
            for offer in tied:
                most_mw = _most_to_take(supply, offers.supplier[offer], later_sets)
                free_mw[offer] = min(offers.quantity_mw[offer] - awards_mw[offer], most_mw)
                all_free_mw += free_mw[offer]
            share = min(1.0, missing_mw / all_free_mw)
            for later in later_sets:
                if spare_mw[later] < share * all_free_mw:
                    share = _safe_share(supply, later, share, tied, offers.supplier, free_mw)
            for offer in tied:
                awards_mw[offer] += share * free_mw[offer]
                _take(supply, offers.supplier[offer], share * free_mw[offer], later_sets)
            missing_mw -= share * all_free_mw
            if share == 1.0:  # otherwise a supplier had to stop, and the others go on
                start = tied.stop
    return awards_mw


@inlined
def _end_of_tie(price_of: Floats, start: int, last: int) -> int:
    end = start + 1
    while end <= last and price_of[end] == price_of[start]:
        end += 1
    return end


@inlined
def _idle_mw(supply: _Supply, supplier: int, products: int) -> float:
    """The capacity that a supplier would have left if all its offers of `products` were taken."""
    return max(0.0, supply.left_mw[supplier] - supply.offered_mw[supplier, products])


@inlined
def _most_to_take(supply: _Supply, supplier: int, later_sets: range) -> float:
    """The supplier's capacity, or 0 if later products cannot do without any of it."""
    tolerance_mw = supply.tolerance_mw
    usable = supply.left_mw[supplier] > tolerance_mw
    for later in later_sets:
        usable &= max(supply.spare_mw[later], _idle_mw(supply, supplier, later)) > tolerance_mw
    return supply.left_mw[supplier] if usable else 0.0


@inlined
def _safe_share(
    supply: _Supply, later: int, share: float, tied: range, supplier_of: Ints, free_mw: Floats
) -> float:
    """The largest share of each free_mw, up to `share`, that leaves enough for the set `later`.

    What the set loses is convex and piecewise linear in the share, so Newton's method is exact.
    """
    while True:
        allowed_mw, slope_mw = max(0.0, supply.spare_mw[later]), 0.0
        for offer in tied:
            idle_mw = _idle_mw(supply, supplier_of[offer], later)
            if share * free_mw[offer] > idle_mw:
                allowed_mw, slope_mw = allowed_mw + idle_mw, slope_mw + free_mw[offer]
        if not allowed_mw / slope_mw < share:
            return share
        share = allowed_mw / slope_mw


@inlined
def _take(supply: _Supply, supplier: int, taken_mw: float, later_sets: range) -> None:
    for later in later_sets:
        supply.spare_mw[later] -= max(0.0, taken_mw - _idle_mw(supply, supplier, later))
    supply.left_mw[supplier] -= taken_mw


@kernel
def clearing_prices(offers: Offers, awards_mw: Floats) -> Floats:
    """The highest accepted offer of each product, or 0 if none of it is bought."""
    prices = np.zeros(COUNT)
    for offer, product in enumerate(offers.product):
        if awards_mw[offer] > 0:
            prices[product] = max(prices[product], offers.price_per_mwh[offer])
    return prices
