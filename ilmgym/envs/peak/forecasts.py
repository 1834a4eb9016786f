"""What the distributor expects of the peak periods, and how they may turn out."""

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.core.days import Days, LoadParams, read_known_values
from ilmgym.envs.peak.problem import PeakParams, PeakProblem
from ilmgym.errors import InputError
from ilmgym.params import param

ERRORS = np.array([-1.0, 0.0, 1.0])
"""The load is below its forecast, on it or above it."""

# Where the firm supply is not given, a day's peak is short by this share of the contracted MW, and
# the shortage ends where the load scale is this far below that peak.
_PEAK_SHORTAGE = 0.6
_SHORTAGE_BAND = 0.04


class PeakDispatchParams(PeakParams, LoadParams):
    shortage_chance: float = param(0.7, "The chance that a forecast shortage strikes", ge=0, le=1)
    load_error: float = param(0.01, "How far the load scale may be off its forecast", ge=0, lt=0.5)
    shortage_error: float = param(0.1, "The same for the shortage, over the contracted MW", ge=0)
    persistence: float = param(0.6, "The chance that an error lasts another period", ge=0, le=1)
    load_levels: int = param(10, "The most rungs on the ladder of load scales", ge=2, le=200)
    least_load_scale: float = param(0.7, "The load scale at the least value of `loads`", gt=0)
    greatest_load_scale: float = param(1.02, "The load scale at its greatest value", gt=0)
    firm_supply_mw: float | None = param(None, "Load of `loads` above this is short", "MW", ge=0)


class Forecasts:
    """One forecast a day: the problem's own periods, or those around each peak of a load series."""

    def __init__(self, problem: PeakProblem, params: PeakDispatchParams) -> None:
        self.days: Days | None = None
        load_scale, shortage_mw = problem.load_scale[None], problem.shortage_mw[None]
        span, worst_mw = problem.load_scale, problem.shortage_mw.max()
        if params.loads is not None:
            load_scale = self._peak_windows(params, len(problem.load_scale))
            shortage_mw = _shortage_of_series(problem, params, load_scale)
            span = np.array([params.least_load_scale, params.greatest_load_scale])
            worst_mw = _shortage_of_series(problem, params, span).max()
        elif params.firm_supply_mw is not None:
            raise InputError(
                "firm_supply_mw needs a series in `loads`; or put shortages in `periods`"
            )

        self.ladder = _ladder(span, params)
        """The load scales at which the network is solved."""
        actual = load_scale[..., None] + params.load_error * ERRORS
        self.level: Ints = np.searchsorted((self.ladder[1:] + self.ladder[:-1]) / 2, actual)
        """[day, period, error]: the nearest rung."""
        error_mw = params.shortage_error * problem.customers.mw.sum() * ERRORS
        self.shortage_mw: Floats = (shortage_mw[..., None] + error_mw).clip(0)
        """[day, period, error]: the shortage, if it strikes."""
        self.shortage_mw[shortage_mw == 0] = 0
        self.strike_chances = np.array([1 - params.shortage_chance, params.shortage_chance])
        redrawn = np.full((len(ERRORS), len(ERRORS)), (1 - params.persistence) / len(ERRORS))
        self.transition = redrawn + params.persistence * np.eye(len(ERRORS))

        # The same scale for training days and held-out ones.
        self.largest_shortage_mw = max(worst_mw + error_mw[-1], problem.customers.mw.sum(), 1e-9)
        self.outlook = self._outlook(load_scale, shortage_mw)
        """[day, period, error, entry]: the part of an observation that no call can change."""

    def _outlook(self, load_scale: Floats, shortage_mw: Floats) -> Floats:
        """Shares from 0 to 1. One more period follows the last, for the final observation."""
        periods = load_scale.shape[1]
        number = np.arange(periods + 1)
        level = self.level[:, np.minimum(number, periods - 1)] / max(len(self.ladder) - 1, 1)
        now = np.stack(np.broadcast_arrays(number[:, None] / periods, (ERRORS + 1) / 2, level), -1)
        shortage = _later(shortage_mw / self.largest_shortage_mw)
        load = _later((load_scale - self.ladder[0]) / (np.ptp(self.ladder) or 1))
        later = np.concatenate([shortage.mean(-1, keepdims=True), shortage, load], -1)
        return np.concatenate([now, later[:, :, None].repeat(len(ERRORS), 2)], -1).clip(0, 1)

    def _peak_windows(self, params: PeakDispatchParams, periods: int) -> Floats:
        """[day, period]: the load scales of the periods centred on each day's peak."""
        import pandas as pd

        assert params.loads is not None
        if params.least_load_scale >= params.greatest_load_scale:
            raise InputError("least_load_scale must be less than greatest_load_scale")
        series = read_known_values(params.loads, params.load_column, params)
        zone = series.attrs.get("tz") or "UTC"
        series = series.resample(pd.Timedelta(hours=params.period_hours), origin="start").mean()
        series = series.dropna()
        series.attrs["tz"] = zone
        self.days = Days(series, params, params.loads)
        if (swing := np.ptp(series.to_numpy())) == 0:
            raise InputError(f"{params.loads}: {series.name!r} never changes; check load_column")

        chosen = (series.iloc[self.days.rows] - series.min()) / swing
        dates = chosen.index.tz_convert(zone).date
        peaks = chosen.reset_index(drop=True).groupby(dates).idxmax().to_numpy()
        first = np.clip(peaks - periods // 2, 0, max(len(chosen) - periods, 0))
        position = chosen.to_numpy()[(first[:, None] + np.arange(periods)) % len(chosen)]
        low, high = params.least_load_scale, params.greatest_load_scale
        return low + (high - low) * position


def _shortage_of_series(
    problem: PeakProblem, params: PeakDispatchParams, load_scale: Floats
) -> Floats:
    if params.firm_supply_mw is not None:
        return (load_scale * problem.supply.net.load_mw.sum() - params.firm_supply_mw).clip(0)
    below_peak = load_scale.max(-1, keepdims=True) - load_scale
    return _PEAK_SHORTAGE * problem.customers.mw.sum() * (1 - below_peak / _SHORTAGE_BAND).clip(0)


def _later(values: Floats) -> Floats:
    """[day, period, k]: the value k + 1 periods on, and 0 past the end."""
    periods = values.shape[1]
    padded = np.pad(values, [(0, 0), (0, periods + 1)])
    return padded[:, 1 + np.arange(periods + 1)[:, None] + np.arange(max(periods - 1, 1))]


def _ladder(span: Floats, params: PeakDispatchParams) -> Floats:
    """Every scale that can occur if they are few enough, and otherwise evenly spaced ones."""
    scales = np.unique((span[:, None] + params.load_error * ERRORS).round(12))
    if scales[0] <= 0:
        raise InputError(f"load_error={params.load_error:g} would leave no load; make it smaller")
    if params.loads is None and len(scales) <= params.load_levels:
        return scales
    return np.linspace(scales[0], scales[-1], params.load_levels)
