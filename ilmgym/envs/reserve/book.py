"""Offers and requirements of reserve, and the files that hold them."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.data.tables.read import Table, bundled, folded, number, read_table, text
from ilmgym.errors import unknown

PRODUCTS = ("regulation", "spinning", "non_spinning", "replacement")
"""The best first. Each can stand in for those after it."""

_MOST_MW = 1e7
_HIGHEST_PRICE = 1e9
_CAPACITY = ("capacity_mw", "capacity", "max_capacity_mw", "max_capacity")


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


def read_offers(source: str | Path | pd.DataFrame) -> Book:
    """Read the columns supplier, product, quantity_mw, price and total_capacity_mw.

    One of a supplier's rows is enough to give its total capacity. With none, it has no limit.
    """
    columns = [
        text("supplier"),
        text("product"),
        number("quantity_mw", ge=0, le=_MOST_MW),
        number("price", aliases=["price_per_mwh", "price_usd_per_mwh"], ge=0, le=_HIGHEST_PRICE),
        number("total_capacity_mw", default=np.nan, aliases=_CAPACITY, ge=0, le=_MOST_MW),
    ]
    table = read_table(source, columns, max_rows=limits.OFFERS)
    supplier, names = pd.factorize(table["supplier"])
    alike = pd.Series([" ".join(name.casefold().split()) for name in names]).duplicated().to_numpy()
    table.require(
        ~alike[supplier], "supplier", "differs from an earlier name only in case or spaces"
    )
    stated_mw = table["total_capacity_mw"]
    capacity_mw = pd.Series(stated_mw).groupby(supplier).first().to_numpy()
    agrees = np.isnan(stated_mw) | (stated_mw == capacity_mw[supplier])
    table.require(agrees, "total_capacity_mw", "differs from this supplier's earlier rows")
    offered_mw = np.bincount(supplier, table["quantity_mw"])
    offers = Offers(
        supplier.astype(np.int64), _products(table), table["quantity_mw"], table["price"]
    )
    return Book(tuple(names), np.where(np.isnan(capacity_mw), offered_mw, capacity_mw), offers)


def read_requirements(source: str | Path | pd.DataFrame | None = None) -> Floats:
    """The MW required of each product, from the columns product and requirement_mw, or Wu's."""
    source = bundled("wu/reserve_requirements.csv") if source is None else source
    table = read_table(source, [text("product"), number("requirement_mw", ge=0, le=_MOST_MW)])
    product = _products(table)
    table.require(~pd.Series(product).duplicated().to_numpy(), "product", "is listed twice")
    return np.bincount(product, table["requirement_mw"], len(PRODUCTS)).astype(float)


def wu_offers(with_load: bool) -> Book:
    """Wu's Table 3.5, or without the interruptible load, Table 3.3."""
    columns = [text("supplier"), text("product")]
    columns += [number(name) for name in ("quantity_mw", "price", "total_capacity_mw")]
    rows = read_table(bundled("wu/reserve_offers.csv"), columns).to_frame()
    return read_offers(rows if with_load else rows[rows["supplier"] != "load"])


def _products(table: Table) -> Ints:
    index_of = {folded(name): index for index, name in enumerate(PRODUCTS)}
    indices = np.empty(len(table), np.int64)
    for row, name in enumerate(table["product"]):
        key = folded(name).removesuffix("reserve")
        if key not in index_of:
            raise table.error(row, "product", str(unknown("product", name, PRODUCTS)))
        indices[row] = index_of[key]
    return indices
