"""What a bidder may expect of the spot price, from a user's series."""

from pathlib import Path

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.core.days import Days, SeriesParams, read_known_values
from ilmgym.errors import InputError

_WINDOW = np.timedelta64(24, "h")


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

    def observe(self, rows: Ints) -> tuple[Floats, Floats]:
        """The mean and the variance between -1 and 1, where 0 is typical of the training days."""
        deviation = (self.mean_per_mwh[rows] - self._typical_per_mwh) / self.typical_variance**0.5
        ratio = self.variance[rows] / self.typical_variance
        return deviation / (1 + np.abs(deviation)), (ratio - 1) / (ratio + 1)
