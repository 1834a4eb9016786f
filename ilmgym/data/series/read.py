"""Read a price or load series as markets and system operators export it."""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ilmgym.arrays import Floats, Ints
from ilmgym.data.series.layout import (
    Layout,
    default_values,
    find_layout,
    likeness_to_header,
    named_column,
)
from ilmgym.data.series.stamps import (
    DAY_S,
    HOUR_S,
    StampReader,
    Stamps,
    interval_s,
    require_zone,
    to_utc,
    zone_of_offsets,
)
from ilmgym.data.tables.grid import Grid, Row, legacy_text, open_grid
from ilmgym.data.tables.numbers import decimal_mark, is_number, parse_numbers
from ilmgym.errors import InputError, unknown

_ROWS_SAMPLED = 200


@dataclass(frozen=True)
class _Records:
    """The rows that passed the filter."""

    grid: Grid
    layout: Layout
    name: str
    lines: Sequence[int]
    stamps: Stamps
    values: Floats

    def time_error(self, row: int, cause: str) -> InputError:
        return self.grid.source.error(cause, self.lines[row], self.grid.header[self.layout.date])


def read_series(
    path: str | Path | pd.DataFrame,
    column: str | None = None,
    tz: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> pd.Series:
    """One column of a CSV or xlsx export, indexed by the UTC starts of its intervals.

    Reads SMARD, ENTSO-E, Nord Pool, CAISO, ERCOT, PJM, NYISO and Open Power System Data files,
    and plain `timestamp,value` ones. A missing value stays NaN, and a missing row stays absent.

    Args:
        path: The file. Options may follow its name, as in `prices.csv?dates=dmy`.
        column: A header, or a unique part of one. By default, the first column of prices or else
            of other values. The result's `name` says which it was.
        tz: The local time zone, such as "Europe/Berlin". Stamps are read in it unless they or their
            header name another. The result's `attrs["tz"]` is this, or else the export's zone.
        where: Keeps the rows with these values, as in `{"NODE": "TH_NP15_GEN-APND"}`.
    """
    with open_grid(path, likeness_to_header) as grid:
        records = _read_records(grid, column or grid.source.options.get("column"), where or {})
    layout, source = records.layout, grid.source
    tz = tz or source.options.get("tz")
    local_zone = require_zone(tz, source.name) if tz else layout.local_zone
    zone = layout.stated_zone or local_zone
    if zone is None:  # a zone outranks the header's offset, which often ignores summer time
        records.stamps.offset_s[np.isnan(records.stamps.offset_s)] = layout.stated_offset_s
    starts_s = _starts_s(records, zone or "UTC", path)

    kept = np.flatnonzero(~np.isnan(starts_s))
    kept = kept[np.argsort(starts_s[kept], kind="stable")]
    utc_s = starts_s[kept].astype(np.int64)
    index = pd.DatetimeIndex(utc_s.astype("datetime64[s]"), tz="UTC", name="time").as_unit("ns")
    series = pd.Series(records.values[kept], index, name=records.name)
    series.attrs["tz"] = local_zone or zone_of_offsets(utc_s, records.stamps.offset_s[kept])
    return series


def _read_records(grid: Grid, column: str | None, where: Mapping[str, Any]) -> _Records:
    source = grid.source
    rows = _filtered(grid, {**_filter_on_path(grid), **where})
    sample = list(islice(rows, _ROWS_SAMPLED))
    if not sample:
        raise source.error("has no rows under its header")
    layout = find_layout(grid, sample)
    position = named_column(grid, str(column)) if column else default_values(grid, layout, sample)
    name = grid.header[position]

    reader, lines, cells = StampReader(source, grid.header[layout.date]), array("i"), []
    for line, row in chain(sample, rows):
        reader.add(layout.stamp(row), line)
        lines.append(line)
        cells.append(row[position])
    neighbours = (c for _, row in sample for i, c in enumerate(row) if i not in layout.not_values)
    decimal = source.options.get("decimal") or decimal_mark(chain(cells, neighbours))
    decimal = decimal or layout.export.decimal
    values = parse_numbers(cells, lines, name, source, decimal, grid.point_is_decimal)
    if np.isinf(values).any():
        raise source.error("the value must be finite", lines[np.isinf(values).argmax()], name)
    if np.isnan(values).all():
        raise source.error("has no values; choose another column", column=name)
    return _Records(grid, layout, name, lines, reader.read(layout.export.dates), values)


def _filter_on_path(grid: Grid) -> dict[str, str]:
    items = [item for item in grid.source.options.get("where", "").split(",") if item]
    if not all(":" in item for item in items):
        raise grid.source.error("write the filter as where=COLUMN:VALUE,COLUMN:VALUE")
    return dict(item.split(":", 1) for item in items)


def _filtered(grid: Grid, where: Mapping[str, Any]) -> Iterator[Row]:
    rows = grid.rows
    for name, value in where.items():
        rows = _matching(grid, rows, named_column(grid, str(name)), str(value))
    return rows


def _matching(grid: Grid, rows: Iterable[Row], position: int, value: str) -> Iterator[Row]:
    matches: dict[str, bool] = {}
    for line, cells in rows:
        cell = cells[position]
        if cell not in matches:
            matches[cell] = legacy_text(cell).strip().casefold() == value.strip().casefold()
        if matches[cell]:
            yield line, cells
    if matches and not any(matches.values()):
        found = (legacy_text(cell).strip() for cell in matches)
        raise unknown(grid.header[position], value, found, grid.source.name)


def _starts_s(records: _Records, zone: str, path: str | Path | pd.DataFrame) -> Floats:
    """Each interval's start in UTC, or NaN for the empty row of an hour that the clock skipped."""
    if not _stamps_are_ends(records):
        return _checked_utc(records, zone, 0, path)
    step_s = interval_s(records.stamps.wall_s) or HOUR_S
    try:  # "hour ending 02:00" labels the hour from 01:00, whatever the clock then showed
        return _checked_utc(records, zone, -step_s, path)
    except InputError:  # other files write what it showed
        return _checked_utc(records, zone, 0, path) - step_s


def _stamps_are_ends(records: _Records) -> bool:
    source, clock_s = records.grid.source, records.stamps.clock_s
    if "stamps" in source.options:
        return source.options["stamps"] == "end"
    return records.layout.stamps_are_ends or bool((clock_s == DAY_S).any() and clock_s.all())


def _checked_utc(
    records: _Records, zone: str, shift_s: int, path: str | Path | pd.DataFrame
) -> Floats:
    unordered: list[int] = []
    utc_s = to_utc(records.stamps, zone, shift_s, unordered.append)
    if len(skipped := np.flatnonzero(np.isnan(utc_s) & ~np.isnan(records.values))):
        advice = records.grid.source.advice("tz", "ZONE")
        cause = f"clocks in {zone} skipped this time; if the file is in another zone, {advice}"
        raise records.time_error(skipped[0], cause)
    order = np.argsort(utc_s, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(utc_s[order]) == 0)):
        raise _repeated_time(records, order[repeats[0] :][:2], len(repeats), path)
    if unordered:
        cause = "this hour came twice as clocks went back; sort the rows by time to tell them apart"
        raise records.time_error(unordered[0], cause)
    return utc_s


def _repeated_time(
    records: _Records, rows: Ints, count: int, path: str | Path | pd.DataFrame
) -> InputError:
    """The error for two rows at one time, with the filter or zone that would tell them apart."""
    lines = [records.lines[row] for row in rows]
    with open_grid(path, likeness_to_header) as grid:
        first, second = islice((cells for line, cells in grid.rows if line in lines), 2)
    labels = [
        f"{name}:{legacy_text(mine).strip()}"
        for name, mine, theirs in zip(grid.header, first, second, strict=False)
        if mine != theirs and name != records.name and any(map(str.isalpha, mine + theirs))
        if not is_number(mine)
    ]
    if labels:
        hint = f"to keep one series, {grid.source.advice('where', labels[0])}"
    elif count * 4 > len(records.lines):
        hint = f"to keep one series, {grid.source.advice('where', 'COLUMN:VALUE')}"
    else:
        hint = f"remove one, or if clocks went back, {grid.source.advice('tz', 'Area/City')}"
    return records.time_error(rows[1], f"repeats the time of line {lines[0]}; {hint}")
