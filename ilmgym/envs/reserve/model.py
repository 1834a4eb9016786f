"""The equations of Wu (2008), chapter 3.

The operator buys four products of reserve as a rational buyer (section 3.3), and a load sells
reserve as a call option on its own consumption (section 3.4).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.envs.common.contracts import interruption_cost

PRODUCTS = ("regulation", "spinning", "non_spinning", "replacement")
"""The best first. Each can stand in for those after it."""
RELATIVE_MW = 1e-11
"""The share of the requirement that counts as rounding error."""


class Offers(NamedTuple):
    """One entry an offer. Any part of an offer may be accepted."""

    supplier: Ints
    product: Ints
    quantity_mw: Floats
    price_per_mwh: Floats


@dataclass(frozen=True)
class Book:
    """Offers, and the most that each supplier can provide of all products together."""

    suppliers: tuple[str, ...]
    capacity_mw: Floats
    offers: Offers

    def merged(self) -> tuple["Book", Ints]:
        """This book as the kernels take it, and the place in it of each of these offers.

        Offers that differ only in quantity become one. The order is by product, price and
        supplier's name, so that nothing depends on the order in which the offers came.
        """
        by_name = np.argsort(np.array(self.suppliers, dtype=object))
        supplier, product, quantity_mw, price_per_mwh = self.offers
        keys = np.column_stack([product, price_per_mwh, np.argsort(by_name)[supplier]])
        keys, place = np.unique(keys, axis=0, return_inverse=True)
        place = place.ravel()
        offers = Offers(
            keys[:, 2].astype(np.int64),
            keys[:, 0].astype(np.int64),
            np.bincount(place, quantity_mw, len(keys)).astype(float),
            keys[:, 1].copy(),
        )
        names = tuple(self.suppliers[index] for index in by_name)
        return Book(names, self.capacity_mw[by_name].astype(float), offers), place


def rational_buyer(book: Book, needed_mw: Floats) -> tuple[Any, Any, Ints, Floats]:
    """The cvxpy problem, its choice of price levels, and each level's product and price.

    Minimise the sum of price times total over the products (eq. 3.1), where the totals of each
    product and the better ones reach `needed_mw` (eq. 3.2-3.5). The product of a price and a total
    is linear once each total is booked at the one price level that is chosen for it.
    """
    import cvxpy as cp
    from scipy import sparse

    offers = book.offers
    keys = np.column_stack([offers.product, offers.price_per_mwh])
    levels, level_of = np.unique(keys, axis=0, return_inverse=True)
    level_of, level_product, level_price = level_of.ravel(), levels[:, 0].astype(int), levels[:, 1]
    levels_of = _summing(level_product, len(PRODUCTS))
    offers_of = _summing(offers.product, len(PRODUCTS))
    next_level = sparse.diags_array(1.0 * (np.diff(level_product) == 0), offsets=1).tocsr()
    offered_mw = np.bincount(level_of, offers.quantity_mw).cumsum()
    offered_mw -= np.r_[0.0, offered_mw][np.searchsorted(level_product, level_product)]

    award_mw = cp.Variable(len(level_of), nonneg=True)
    booked_mw = cp.Variable(len(levels), nonneg=True)
    reached = cp.Variable(len(levels), boolean=True)  # the price is at this level or above
    chosen = reached - next_level @ reached
    total_mw = offers_of @ award_mw
    constraints = [
        np.tri(len(PRODUCTS)) @ total_mw >= needed_mw - RELATIVE_MW * needed_mw[-1],
        _summing(offers.supplier, len(book.suppliers)) @ award_mw <= book.capacity_mw,
        award_mw <= cp.multiply(offers.quantity_mw, reached[level_of]),
        chosen >= 0,
        booked_mw <= cp.multiply(np.minimum(offered_mw, needed_mw[-1]), chosen),
        levels_of @ booked_mw == total_mw,
    ]
    problem = cp.Problem(cp.Minimize(level_price @ booked_mw), constraints)
    return problem, reached, level_product, level_price


def pay_as_bid_buyer(book: Book, needed_mw: Floats) -> tuple[Any, Any]:
    """The cvxpy problem and its awards, where each offer is paid its own price (section 3.4.3)."""
    import cvxpy as cp

    supplier, product, quantity_mw, price_per_mwh = book.offers
    award_mw = cp.Variable(len(supplier), bounds=[np.zeros_like(quantity_mw), quantity_mw])
    total_mw = _summing(product, len(PRODUCTS)) @ award_mw
    constraints = [
        np.tri(len(PRODUCTS)) @ total_mw >= needed_mw - RELATIVE_MW * needed_mw[-1],
        cp.sum(total_mw) <= needed_mw[-1],  # or free offers could be taken without need
        _summing(supplier, len(book.suppliers)) @ award_mw <= book.capacity_mw,
    ]
    return cp.Problem(cp.Minimize(price_per_mwh @ award_mw), constraints), award_mw


def _summing(group_of: Ints, groups: int) -> Any:
    """The matrix that sums a vector's entries by group."""
    from scipy import sparse

    entries = np.arange(len(group_of))
    return sparse.csr_array((np.ones(len(entries)), (group_of, entries)), (groups, len(entries)))


class CallOption(NamedTuple):
    """The customer and the market. Each field is a number or an array; the defaults are Wu's."""

    load_mw: Any = 1000.0
    benefit_a: Any = 0.025
    """Consuming y MW is worth A y^2 + B y + C dollars an hour."""
    benefit_b: Any = 210.0
    benefit_c: Any = 3200.0
    customer_type: Any = 0.6
    k1: Any = 0.018
    k2: Any = 160.0
    risk_aversion: Any = 0.05
    premium_per_mw: Any = 0.5
    strike_per_mwh: Any = 150.0
    spot_per_mwh: Any = 72.0
    exercise_probability: Any = 0.005
    premium_variance: Any = 956.24
    """Wu gives none. Eq. 3.14 has the strike's variance in its place."""
    strike_variance: Any = 956.24
    spot_variance: Any = 189.06
    correlation: Any = 0.0
    """Between the strike and the spot price."""


def reserve_benefit(option: CallOption, offer_mw: Any, exercised: Any) -> Any:
    """The premium, and the strike less the interruption cost on the share `exercised` (eq. 3.8)."""
    cost = interruption_cost(offer_mw, option.customer_type, option.k1, option.k2)
    return option.premium_per_mw * offer_mw + exercised * (option.strike_per_mwh * offer_mw - cost)


def energy_benefit(option: CallOption, consumed_mw: Any) -> Any:
    """The worth of consumption less its cost at the spot price (eq. 3.8)."""
    margin_per_mwh = option.benefit_a * consumed_mw + option.benefit_b - option.spot_per_mwh
    return margin_per_mwh * consumed_mw + option.benefit_c


def benefit_variance(option: CallOption, offer_mw: Any) -> Any:
    """Eq. 3.15 with a proper covariance: the print multiplies two variances and drops p."""
    strike_risk = option.exercise_probability * offer_mw * option.strike_variance**0.5
    spot_risk = (option.load_mw - offer_mw) * option.spot_variance**0.5
    covariance = option.correlation * strike_risk * spot_risk
    return offer_mw**2 * option.premium_variance + strike_risk**2 + spot_risk**2 - 2 * covariance


def utility(option: CallOption, offer_mw: Any, exercised: Any = None) -> Any:
    """Benefit less risk aversion times its variance, in $/h (eq. 3.10 and 3.16).

    The benefit is the expected one, unless `exercised` says whether the option was called.
    """
    share = option.exercise_probability if exercised is None else exercised
    reserve = reserve_benefit(option, offer_mw, share)
    energy = energy_benefit(option, option.load_mw - offer_mw)
    return reserve + energy - option.risk_aversion * benefit_variance(option, offer_mw)


class Parabola(NamedTuple):
    """The utility as a polynomial in the offer."""

    constant: Any
    slope: Any
    curvature: Any

    def at(self, offer_mw: Any) -> Any:
        return self.constant + (self.slope + self.curvature * offer_mw) * offer_mw


def utility_parabola(option: CallOption, exercised: Any = None) -> Parabola:
    """The coefficients of `utility`, which is quadratic, so that three points fix it."""
    half_mw = option.load_mw / 2
    none, half, whole = (utility(option, mw, exercised) for mw in (0.0, half_mw, option.load_mw))
    curvature = (none - 2 * half + whole) / (2 * half_mw**2)
    return Parabola(none, (half - none) / half_mw - curvature * half_mw, curvature)


def best_offer_mw(parabola: Parabola, max_offer_mw: Any) -> Floats:
    """The maximum over 0 to `max_offer_mw`: the vertex if concave, otherwise the better end."""
    concave = parabola.curvature < 0
    vertex_mw = parabola.slope / np.where(concave, -2 * parabola.curvature, 1.0)
    end_mw = np.where(parabola.slope + parabola.curvature * max_offer_mw > 0, max_offer_mw, 0.0)
    return np.where(concave, np.clip(vertex_mw, 0.0, max_offer_mw), end_mw)


def printed_offer_mw(option: CallOption, max_offer_mw: Any) -> Floats:
    """Eq. 3.13 and 3.14 as printed, with p in the denominator where differentiation gives p^2."""
    o, p = option, option.exercise_probability
    numerator = (
        2 * (o.benefit_a - o.risk_aversion * o.spot_variance) * o.load_mw
        - o.premium_per_mw
        - p * (o.strike_per_mwh - o.k2 * (1 - o.customer_type))
        + o.benefit_b
        - o.spot_per_mwh
    )
    risk = o.risk_aversion * ((1 + p) * o.strike_variance + o.spot_variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        offer_mw = np.divide(numerator, 2 * (o.benefit_a - p * o.k1 - risk))
    return np.clip(np.nan_to_num(offer_mw), 0.0, max_offer_mw)
