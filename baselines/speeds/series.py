"""Ten years of 15-minute prices against one year, in time and in memory."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speeds.timing import Row, seconds_per_call

from ilmgym.data.series.read import read_series


def measure() -> list[Row]:
    """The peer is ten times one year, so a ratio of 1 means that the cost is proportional."""
    with tempfile.TemporaryDirectory() as folder:
        one, ten = (partial(read_series, _smard_export(Path(folder), years)) for years in (1, 10))
        one_s, ten_s = seconds_per_call(one, ten, rounds=3)
        one_mb, ten_mb = _peak_megabytes(one), _peak_megabytes(ten)
    return [
        Row(
            f"Read ten years of 15-minute prices (peak {ten_mb:.0f} MB)",
            ten_s,
            f"10 x one year (10 x {one_mb:.1f} MB)",
            10 * one_s,
            target=0.8,
        )
    ]


def _smard_export(folder: Path, years: int) -> Path:
    """German local time with its clock changes, semicolons and decimal commas."""
    starts = pd.date_range("2015-01-01", periods=years * 365 * 96, freq="15min", tz="Europe/Berlin")
    iso = np.datetime_as_string(starts.tz_localize(None).to_numpy(), "m")
    stamps = [f"{text[8:10]}.{text[5:7]}.{text[:4]} {text[11:]}" for text in iso]
    prices = np.random.default_rng(0).normal(80, 40, len(starts)).round(2)
    frame = pd.DataFrame(
        {"Datum von": stamps, "Datum bis": np.roll(stamps, -1), "DE [€/MWh]": prices}
    )
    path = folder / f"{years}.csv"
    frame.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")
    return path


def _peak_megabytes(function: partial[pd.Series]) -> float:
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
