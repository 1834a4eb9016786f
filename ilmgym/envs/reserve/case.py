"""The reserve market's inputs: offers, requirements and a series of spot prices."""

from pathlib import Path

import numpy as np
import pandas as pd

from ilmgym import limits
from ilmgym.arrays import Floats, Ints
from ilmgym.core.days import Days, SeriesParams, read_known_values
from ilmgym.data.tables.read import Table, bundled, folded, number, read_table, text
from ilmgym.envs.reserve.model import PRODUCTS, Book, Offers
from ilmgym.errors import InputError, unknown

WUS_PRICES = "The generators' prices are 100 times those of Wu's Table 3.3, as Wu's results need."

_WINDOW = np.timedelta64(24, "h")
_MOST_MW = 1e7
_HIGHEST_PRICE = 1e9
_CAPACITY = ("capacity_mw", "capacity", "max_capacity_mw", "max_capacity")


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


class SpotPrices:
    """For each interval, the mean and variance of the prices in the 24 hours before it."""

    def __init__(self, path: str | Path, column: str | None, params: SeriesParams) -> None:
        prices = read_known_values(path, column, params)
        before = prices.rolling("24h", closed="left", min_periods=2)
        mean, variance = before.mean(), before.var().clip(lower=0.0)
        has_history = variance.notna() & (prices.index >= prices.index.min() + _WINDOW)
        if not has_history.any():
            raise InputError(f"{path}: no price has 24 hours with two or more prices before it")
        self.days = Days(prices[has_history], params, path)
        self.mean_per_mwh: Floats = mean[has_history].to_numpy()
        self.variance: Floats = variance[has_history].to_numpy()

        training = self.days.training_rows
        self._typical_per_mwh = float(np.median(self.mean_per_mwh[training]))
        self.typical_variance = float(np.median(self.variance[training]))
        if self.typical_variance == 0:
            raise InputError(f"{path}: {prices.name!r} hardly ever changes; check price_column")

    def observe(self, mean_per_mwh: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance between -1 and 1, where 0 is typical of the training days."""
        deviation = (mean_per_mwh - self._typical_per_mwh) / self.typical_variance**0.5
        ratio = variance / self.typical_variance
        return deviation / (1 + np.abs(deviation)), (ratio - 1) / (ratio + 1)
