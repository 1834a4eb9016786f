"""A user's time series as scenarios, with days held out for evaluation."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Literal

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


class LoadParams(SeriesParams):
    loads: str | Path | None = param(None, "File with a load series that sets the load level")
    load_column: str | None = param(None, "The column of `loads` to read")


def read_known_values(path: str | Path, column: str | None, params: SeriesParams) -> "pd.Series":
    """The series in a file, less its missing values. A warning counts those."""
    from ilmgym.data.series.read import read_series

    series = read_series(path, column, params.tz, params.where)
    if missing := int(series.isna().sum()):
        warnings.warn(
            f"{path}: {missing} of {len(series)} values of {series.name!r} are missing, the first "
            f"at {series.index[series.isna()][0]}; those intervals are left out",
            stacklevel=2,
        )
    return series.dropna()


class Days:
    """Chooses rows of a series. An episode runs through consecutive rows of the chosen days."""

    def __init__(self, series: "pd.Series", params: SeriesParams, place: str | Path) -> None:
        local = series.index.tz_convert(series.attrs.get("tz") or "UTC").tz_localize(None)
        dates, day = np.unique(local.normalize(), return_inverse=True)
        if len(dates) < 2:
            raise InputError(
                f"{place}: {series.name!r} has usable values on {len(dates)} day(s); training and "
                "evaluation need one each"
            )
        held_out = min(max(1, round(params.test_share * len(dates))), len(dates) - 1)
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
        self.summary = f"{series.name} from {Path(place).name}: {uses[params.days]}"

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
