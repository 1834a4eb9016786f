"""Wu 2008, Tables 3.3-3.6: the rational buyer, without and with the interruptible load."""

from typing import NamedTuple

import numpy as np

from ilmgym.envs.common.figures import Figure, erratum, reproduced
from ilmgym.envs.reserve.book import PRODUCTS, read_requirements, wu_offers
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
_NOT_OPTIMAL = "The printed awards are feasible, but are not the optimum of eq. 3.1-3.5."


def figures() -> list[Figure]:
    return [_misprinted_scale(), *_figures(_WITHOUT_LOAD), *_figures(_WITH_LOAD)]


def _misprinted_scale() -> Figure:
    """Unit 3's regulation offer is marginal, so it must equal the price of regulation."""
    price = clear_reserve(wu_offers(with_load=False), read_requirements()).price_per_mwh[0]
    reason = "The generators' prices must be multiplied by 100 to give Tables 3.4 and 3.6."
    return erratum(
        "Wu 2008, Tables 3.3 and 3.5", "Unit 3's regulation offer ($/MWh)", 4, price, reason
    )


def _figures(printed: _Printed) -> list[Figure]:
    book, source = wu_offers(printed.with_load), printed.source
    supplier, product, _, price = book.offers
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
    rows.append(erratum(source, "Least cost ($/h)", printed.cost, optimum.cost, _NOT_OPTIMAL))
    if printed.with_load:
        load = book.suppliers.index("load")
        ours_mw = optimum.awards_mw[supplier == load].sum()
        rows.append(
            reproduced(source, "Award to the load (MW)", awards_mw[load].sum(), ours_mw, 1e-6)
        )
    return rows
