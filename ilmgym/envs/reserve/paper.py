"""Wu 2008: the optimal offer of reserve (Tables 3.1, 3.2) and the rational buyer (3.3-3.6)."""

from typing import NamedTuple

import numpy as np

from ilmgym.envs.common.figures import Figure, erratum, reproduced
from ilmgym.envs.reserve import model
from ilmgym.envs.reserve.case import read_requirements, wu_offers
from ilmgym.envs.reserve.model import PRODUCTS, CallOption
from ilmgym.envs.reserve.solve import clear_reserve


class _Printed(NamedTuple):
    source: str
    with_load: bool
    awards_mw: dict[str, tuple[float, float, float, float]]
    prices: tuple[float, float, float, float]
    cost: float


_WITHOUT_LOAD = _Printed(
    "Wu 2008, Table 3.4",
    False,
    {
        "unit1": (0, 0, 60, 20),
        "unit2": (100, 0, 60, 0),
        "unit3": (120, 40, 0, 0),
        "unit4": (80, 20, 0, 0),
    },
    (400, 400, 200, 500),
    178_000,
)
_WITH_LOAD = _Printed(
    "Wu 2008, Table 3.6",
    True,
    {
        "unit1": (0, 0, 60, 0),
        "unit2": (100, 0, 0, 0),
        "unit3": (60, 40, 0, 0),
        "unit4": (80, 20, 0, 0),
        "load": (0, 0, 140, 0),
    },
    (400, 400, 150, 0),
    150_000,
)
_MAX_OFFER_MW = 250.0
# The printed offer; then the benefits from energy and reserve, without a call and with one.
_TABLES = {
    "Wu 2008, Table 3.1": (162.83, (166200.0, 81.415, 136250.80, 13607.55)),
    "Wu 2008, Table 3.2": (175.79, (166200.0, 87.90, 133924.03, 14649.56)),
}
_NOT_OPTIMAL = "The printed awards are feasible, but are not the optimum of eq. 3.1-3.5."


def figures() -> list[Figure]:
    return [*_offer_figures(), _misprinted_scale(), *_figures(_WITHOUT_LOAD), *_figures(_WITH_LOAD)]


def _misprinted_scale() -> Figure:
    """Unit 3's regulation offer is marginal, so it must equal the price of regulation."""
    book, printed = wu_offers(with_load=False), 4
    price = clear_reserve(book, read_requirements()).price_per_mwh[0]
    highest_printed = book.offers.price_per_mwh.max() / 100
    return erratum(
        "Wu 2008, Tables 3.3 and 3.5",
        "Unit 3's regulation offer ($/MWh)",
        printed,
        price,
        "Table 3.4's prices are above every printed offer. Offers times 100 give those prices.",
        shown=highest_printed < min(_WITHOUT_LOAD.prices) and price == _WITHOUT_LOAD.prices[0],
    )


def _figures(printed: _Printed) -> list[Figure]:
    book, source = wu_offers(printed.with_load), printed.source
    supplier, product, quantity_mw, price = book.offers
    optimum = clear_reserve(book, read_requirements())

    awards_mw = np.array([printed.awards_mw[name] for name in book.suppliers], dtype=float)
    accepted = awards_mw[supplier, product] > 0
    prices = [price[accepted & (product == index)].max(initial=0) for index in range(len(PRODUCTS))]
    cost = awards_mw.sum(0) @ prices
    rows = [
        reproduced(source, f"Price of {name} for the printed awards ($/MWh)", theirs, ours, 0)
        for name, theirs, ours in zip(PRODUCTS, printed.prices, prices, strict=True)
    ]
    rows.append(reproduced(source, "Cost of the printed awards ($/h)", printed.cost, cost, 0))
    feasible = (
        (awards_mw[supplier, product] <= quantity_mw).all()
        and (awards_mw.sum(1) <= book.capacity_mw).all()
        and (awards_mw.sum(0).cumsum() >= read_requirements().cumsum()).all()
    )
    beaten = bool(feasible) and optimum.cost < printed.cost and not optimum.shortage_mw.any()
    rows.append(
        erratum(source, "Least cost ($/h)", printed.cost, optimum.cost, _NOT_OPTIMAL, shown=beaten)
    )
    if printed.with_load:
        load = book.suppliers.index("load")
        ours_mw = optimum.awards_mw[supplier == load].sum()
        rows.append(
            reproduced(source, "Award to the load (MW)", awards_mw[load].sum(), ours_mw, 1e-6)
        )
    return rows


def _offer_figures() -> list[Figure]:
    option = CallOption()
    as_printed_mw = float(model.printed_offer_mw(option, _MAX_OFFER_MW))
    best_mw, correlated = _best_offer_mw(option), option._replace(correlation=0.0005)
    borrowed = "The premium's variance is not given, and eq. 3.14 has the strike's in its place."
    rows = [
        reproduced(
            "Wu 2008, Table 3.1",
            "Offer by eq. 3.14 as printed (MW)",
            162.83,
            as_printed_mw,
            0.005,
            borrowed,
        ),
        erratum(
            "Wu 2008, section 3.5",
            "Offer in the running text (MW)",
            163.81,
            as_printed_mw,
            "It agrees with neither eq. 3.14 nor Table 3.1, which agree with each other.",
            shown=abs(as_printed_mw - 162.83) < 0.005 < abs(as_printed_mw - 163.81),
        ),
        erratum(
            "Wu 2008, eq. 3.14",
            "Offer that maximises eq. 3.10 (MW)",
            162.83,
            best_mw,
            f"The printed denominator has p where differentiation gives p squared. {borrowed}",
            shown=model.utility(option, best_mw) > model.utility(option, as_printed_mw),
        ),
        erratum(
            "Wu 2008, Table 3.2",
            "Offer at a correlation of 0.0005 (MW)",
            175.79,
            _best_offer_mw(correlated),
            f"Eq. 3.18 as printed gives {_by_eq_3_18(correlated):.1f} MW. Eq. 3.15 multiplies two "
            "variances and drops p, so ours is computed with a proper covariance.",
            shown=abs(_by_eq_3_18(correlated) - 175.79) > 0.005,
        ),
    ]
    for source, (offer_mw, printed) in _TABLES.items():
        benefits = {
            "Energy benefit, not called": model.energy_benefit(option, option.load_mw),
            "Reserve benefit, not called": model.reserve_benefit(option, offer_mw, 0),
            "Energy benefit, called": model.energy_benefit(option, option.load_mw - offer_mw),
            "Reserve benefit, called": model.reserve_benefit(option, offer_mw, 1),
        }
        rows += [
            reproduced(source, f"{name} ($/h)", value, computed, 0.05, "At the printed offer.")
            for (name, computed), value in zip(benefits.items(), printed, strict=True)
        ]
    return rows


def _best_offer_mw(option: CallOption) -> float:
    return float(model.best_offer_mw(model.utility_parabola(option), _MAX_OFFER_MW))


def _by_eq_3_18(o: CallOption) -> float:
    """As printed, with the risk aversion before K2 where eq. 3.14 has p."""
    p, risk = o.exercise_probability, o.risk_aversion
    coupling = o.correlation * risk * o.strike_variance * o.spot_variance
    numerator = (
        2 * (o.benefit_a - risk * o.spot_variance - coupling) * o.load_mw
        - o.premium_per_mw
        - p * (o.strike_per_mwh + o.k2 * o.customer_type)
        + risk * o.k2
        + o.benefit_b
        - o.spot_per_mwh
    )
    variance = (1 + p) * o.strike_variance + o.spot_variance
    return numerator / (2 * (o.benefit_a - p * o.k1 - risk * variance - 2 * coupling))
