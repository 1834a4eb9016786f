"""A user's time series as scenarios, with days held out for evaluation."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ilmgym.arrays import Floats, Ints
from ilmgym.core.chance import Chance
from ilmgym.errors import InputError
from ilmgym.params import Params, param

if TYPE_CHECKING:
    import pandas as pd


class SeriesParams(Params):
    days: Literal["train", "test", "all"] = param(
        "train", "Which days of the series to use. Evaluation uses `test`, the last ones"
    )
    test_share: float = param(0.25, "Share of the series' days that are held out", gt=0, lt=1)
    tz: str | None = param(None, "Time zone of the series, where its file does not say")
    where: dict[str, str] | None = param(None, "Row filter for a long table, as COLUMN=value")

    @classmethod
    def upgraded(cls, values: Mapping[str, Any], format_version: int) -> dict[str, Any]:
        """Format 1 read the first likely column where none was named, and a run keeps that one."""
        values = super().upgraded(values, format_version)
        for file, column in (("prices", "price_column"), ("loads", "load_column")):
            if format_version == 1 and values.get(file) and not values.get(column):
                from ilmgym.data.series.read import column_in_format_1

                with suppress(InputError):  # making the market will report it
                    where = SeriesParams.parse({"where": values.get("where")}).where
                    values[column] = column_in_format_1(values[file], where)
        return values


class LoadParams(SeriesParams):
    loads: str | Path | None = param(None, "File with a load series that sets the load level")
    load_column: str | None = param(None, "The column of `loads` to read")


def read_known_values(path: str | Path, column: str | None, params: SeriesParams) -> "pd.Series":
    """The loads or prices in a file, less the missing values. A warning counts those."""
    from ilmgym.data.series.read import read_series

    kind: Literal["load", "price"] = "load" if isinstance(params, LoadParams) else "price"
    series = read_series(path, column, params.tz, params.where, kind=kind)
    if missing := int(series.isna().sum()):
        warnings.warn(
            f"{path}: {missing} of {len(series)} values of {series.name!r} are missing, the first "
            f"at {series.index[series.isna()][0]}; those intervals are left out",
            stacklevel=2,
        )
    return series.dropna()


def describe_series(series: "pd.Series", place: str | Path = "") -> str:
    """The column, file, unit, span and zone of a series, and what was assumed in reading it."""
    zone = series.attrs.get("tz") or "UTC"
    first, last = series.index[[0, -1]].tz_convert(zone)
    facts = [
        f"in {unit}" if (unit := series.attrs.get("unit")) else "no unit stated",
        f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, zone {zone}",
        *series.attrs.get("remarks", ()),
    ]
    file = Path(series.attrs.get("file") or str(place).partition("?")[0]).name
    return f"{series.name} from {file} ({'; '.join(facts)})"


class Days:
    """Chooses rows of a series. An episode runs through consecutive rows of the chosen days.

    The number of held-out days is a multiple of `span_days`. `read` says what was read, where that
    is more than this one series.
    """

    def __init__(
        self,
        series: "pd.Series",
        params: SeriesParams,
        place: str | Path,
        span_days: int = 1,
        read: str | None = None,
    ) -> None:
        local = series.index.tz_convert(series.attrs.get("tz") or "UTC").tz_localize(None)
        dates, day = np.unique(local.normalize(), return_inverse=True)
        if len(dates) < 2:
            raise InputError(
                f"{place}: {series.name!r} has usable values on {len(dates)} day(s); training and "
                "evaluation need one each"
            )
        spans = round(params.test_share * len(dates) / span_days)
        held_out = span_days * max(1, min(spans, (len(dates) - 1) // span_days - (span_days > 1)))
        self.training_rows = np.flatnonzero(day < len(dates) - held_out)
        self.test_rows = np.flatnonzero(day >= len(dates) - held_out)
        choices = {"train": self.training_rows, "test": self.test_rows, "all": np.arange(len(day))}
        self.rows = choices[params.days]
        last = f"{held_out} from {str(dates[-held_out])[:10]} on"
        uses = {
            "train": f"{len(dates) - held_out} days for training, and {last} for evaluation",
            "test": f"of {len(dates)} days, only the {last}",
            "all": f"all {len(dates)} days, with none held out",
        }
        self.summary = f"{read or describe_series(series, place)}: {uses[params.days]}"
        """Which column, unit, zone and span were read, and which days are used."""

    def draw(self, chance: Chance) -> Ints:
        first = chance.daily.integers(len(self.rows))
        return self.rows[(first + chance.step) % len(self.rows)]


class LoadLevel:
    """The level of load in each scenario: uniform at random, or following the user's series."""

    def __init__(self, params: LoadParams) -> None:
        self.days: Days | None = None
        self.positions = np.empty(0)
        """The series, with its least value at 0 and its greatest at 1."""
        if params.loads is None:
            return
        series = read_known_values(params.loads, params.load_column, params)
        self.days = Days(series, params, params.loads)
        values = series.to_numpy()
        if np.ptp(values) == 0:
            raise InputError(f"{params.loads}: {series.name!r} never changes; check load_column")
        self.positions = (values - values.min()) / np.ptp(values)

    def draw(self, chance: Chance, low: float, high: float) -> Floats:
        """A level from `low` to `high` for each row. A series' range is mapped onto that one."""
        if self.days is None:
            return chance.uniform(low, high)
        return low + (high - low) * self.positions[self.days.draw(chance)]
