"""Clear a book of reserve offers."""

import warnings
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, get_args

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.envs.reserve.kernel.awards import award, clearing_prices
from ilmgym.envs.reserve.kernel.pay_as_bid import cheapest_awards
from ilmgym.envs.reserve.kernel.prices import (
    UNLIMITED,
    attainable_mw,
    cheapest_purchase,
    product_ranges,
)
from ilmgym.envs.reserve.model import PRODUCTS, Book, Offers, pay_as_bid_buyer, rational_buyer
from ilmgym.errors import unknown

Method = Literal["rational", "sequential"]
Solver = Literal["auto", "kernel", "milp"]

SHORTAGE_PER_MWH = 10_000.0
_KERNEL_WORK = 2_000_000_000  # boxes times offers: some seconds
_PROVED_GAP = 1e-7


@dataclass(frozen=True)
class Clearing:
    """`awards_mw` has an entry for each offer of the book, the other arrays for each product."""

    awards_mw: Floats
    bought_mw: Floats
    price_per_mwh: Floats
    shortage_mw: Floats
    shortage_per_mwh: float
    gap: float
    """The share of the payment that a longer search might save: 0 at a proved optimum."""
    payment: float
    """What the buyer minimised, in $/h: eq. 3.1, or the awards at their own prices."""

    @property
    def cost(self) -> float:
        """The payment and the priced shortage, in $/h."""
        return self.payment + self.shortage_per_mwh * float(self.shortage_mw.sum())


def clear_reserve(
    book: Book,
    requirement_mw: Floats,
    method: Method = "rational",
    shortage_per_mwh: float = SHORTAGE_PER_MWH,
    solver: Solver = "auto",
    milp_seconds: float = 60.0,
    pay_as_bid: bool = False,
) -> Clearing:
    """Buy `requirement_mw` of each product, at its highest accepted price or as bid.

    The rational buyer minimises the payment (eq. 3.1-3.5), and goes short only of what the offers
    cannot cover. The sequential auction buys each product in turn, with no substitution.

    At equal cost the buyer takes more of the better products, and then lower prices for them.
    Offers at one price share in proportion to their MW, or to their supplier's capacity if less
    of that is left. `price_per_mwh` is the highest accepted price under pay-as-bid too.
    """
    requirement_mw = np.asarray(requirement_mw, dtype=float)
    merged, place = book.merged()
    offers, capacity_mw = merged.offers, merged.capacity_mw
    if method not in get_args(Method):
        raise unknown("method", method, get_args(Method))
    needed_mw, bound = attainable_mw(offers, capacity_mw, requirement_mw), np.inf
    if method == "sequential":
        awards_mw = award(
            offers, capacity_mw, requirement_mw, np.full(len(PRODUCTS), np.inf), False
        )
    elif pay_as_bid:
        awards_mw = _purchase_as_bid(merged, needed_mw, solver)
    else:
        totals_mw, limits, bound = _rational_purchase(merged, needed_mw, solver, milp_seconds)
        awards_mw = award(offers, capacity_mw, totals_mw, limits, True)

    prices = clearing_prices(offers, awards_mw)
    bought_mw = np.bincount(offers.product, awards_mw, len(PRODUCTS)).astype(float)
    covered_mw = np.diff(needed_mw, prepend=0.0) if method == "rational" else bought_mw
    shortage_mw = requirement_mw - covered_mw
    shortage_mw[shortage_mw <= 1e-10 * requirement_mw.sum()] = 0.0
    payment = float(offers.price_per_mwh @ awards_mw if pay_as_bid else prices @ bought_mw)
    gap = 1 - bound / payment if bound < payment * (1 - _PROVED_GAP) else 0.0
    part = book.offers.quantity_mw / np.where(offers.quantity_mw > 0, offers.quantity_mw, 1)[place]
    return Clearing(
        awards_mw[place] * part, bought_mw, prices, shortage_mw, shortage_per_mwh, gap, payment
    )


def _purchase_as_bid(book: Book, needed_mw: Floats, solver: Solver) -> Floats:
    """The cheapest awards. Among several, the choice depends on the offers and not on names."""
    offers, own = book.offers, [list[int]() for _ in book.suppliers]
    for offer, supplier in enumerate(offers.supplier.tolist()):
        own[supplier].append(offer)
    terms = np.column_stack(offers[1:])
    content = [(mw, terms[rows].tobytes()) for mw, rows in zip(book.capacity_mw, own, strict=True)]
    by_content = sorted(range(len(own)), key=content.__getitem__)
    renamed = offers._replace(supplier=np.argsort(by_content)[offers.supplier])
    order = np.lexsort((renamed.supplier, offers.price_per_mwh, offers.product))
    ordered = Book(
        book.suppliers, book.capacity_mw[by_content], Offers._make(a[order] for a in renamed)
    )

    awards_mw = np.empty(len(order))
    if solver == "milp" and len(order):
        problem, award_mw = pay_as_bid_buyer(ordered, needed_mw)
        problem.solve("HIGHS")
        awards_mw[order] = np.where(award_mw.value > 1e-9 * needed_mw[-1], award_mw.value, 0.0)
    else:
        awards_mw[order] = cheapest_awards(ordered.offers, ordered.capacity_mw, needed_mw)
    for _, alike in groupby(by_content, content.__getitem__):
        rows = np.array([own[supplier] for supplier in alike], dtype=np.int64)
        awards_mw[rows] = awards_mw[rows].mean(axis=0)
    return awards_mw


def _rational_purchase(
    book: Book, needed_mw: Floats, solver: Solver, milp_seconds: float
) -> tuple[Floats, Floats, float]:
    """Totals, prices and a bound on the cost. The MILP takes over where the kernel gives up."""
    offers, capacity_mw = book.offers, book.capacity_mw
    box = product_ranges(offers)
    max_boxes = {"kernel": UNLIMITED, "milp": 0, "auto": _KERNEL_WORK // (len(offers.product) + 1)}
    totals_mw, prices, bound = cheapest_purchase(
        offers, capacity_mw, needed_mw, box, max_boxes[solver]
    )
    if bound >= prices @ totals_mw * (1 - _PROVED_GAP):
        return totals_mw, prices, bound

    limits, milp_bound = solve_milp(book, needed_mw, milp_seconds)
    if limits is not None:  # the kernel finds the totals for them, free of the solver's tolerances
        within = offers.price_per_mwh <= limits[offers.product]
        box[1] = box[0] + np.bincount(offers.product[within], minlength=len(PRODUCTS)) - 1
        box[0] = np.maximum(box[0], box[1])
        milp_mw, milp_prices, cost = cheapest_purchase(
            offers, capacity_mw, needed_mw, box, UNLIMITED
        )
        if cost <= prices @ totals_mw:
            totals_mw, prices = milp_mw, milp_prices
    return totals_mw, prices, max(bound, milp_bound)


def solve_milp(
    book: Book, needed_mw: Floats, seconds: float = np.inf
) -> tuple[Floats | None, float]:
    """The cheapest prices found in `seconds`, if any, and a proved lower bound on the cost."""
    import cvxpy as cp

    problem, reached, level_product, level_price = rational_buyer(book, needed_mw)
    with warnings.catch_warnings(action="ignore"):  # that time ran out, which the bound shows
        problem.solve(cp.HIGHS, mip_rel_gap=0.0, mip_feasibility_tolerance=1e-9, time_limit=seconds)

    report = problem.solver_stats.extra_stats
    if reached.value is None or not np.isfinite(report.objective_function_value):
        # The offers can meet `needed_mw`, so the infinite bound of "infeasible" proves nothing.
        return None, max(0.0, report.mip_dual_bound) if np.isfinite(report.mip_dual_bound) else 0.0
    prices = np.zeros(len(PRODUCTS))
    np.maximum.at(prices, level_product, level_price * (reached.value > 0.5))
    return prices, max(0.0, report.mip_dual_bound)
