"""Read a price or load series as markets and system operators export it."""

import re
import sys
import warnings
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.series import zones
from ilmgym.data.series.layout import (
    VALUES_ACROSS,
    Layout,
    column_name,
    find_layout,
    likeness_to_header,
    named_column,
    with_hours_down,
)
from ilmgym.data.series.stamps import BLOCK, NUMBERED, StampReader, Stamps
from ilmgym.data.series.values import (
    Kind,
    choose_column,
    first_column_in_format_1,
    unit_columns,
    unit_of,
)
from ilmgym.data.series.zones import DAY_S, HOUR_S
from ilmgym.data.tables.grid import FOOTER, TOTALS, Grid, Row, legacy_text, open_grid, split_filter
from ilmgym.data.tables.numbers import decimal_mark, is_missing, is_number, parse_numbers
from ilmgym.data.tables.units import Unit, conversion_remark
from ilmgym.errors import InputError, unknown

_UTC_ASSUMED = "the stamps have no time zone, so UTC was assumed; set tz if they are local times"
_ROWS_SAMPLED = 200
_SUMMARY = re.compile(rf"{TOTALS.pattern}|base(load)?|(off.?)?peak.*", re.IGNORECASE)


class _Request(NamedTuple):
    path: str | Path | pd.DataFrame
    column: str | None
    where: Mapping[str, Any]


@dataclass(frozen=True)
class _Records:
    """The rows that passed the filter."""

    grid: Grid
    layout: Layout
    position: int
    unit: Unit
    lines: Sequence[int]
    stamps: Stamps
    values: Floats
    remarks: list[str]

    def time_error(self, row: int, cause: str) -> InputError:
        return self.grid.source.error(cause, self.lines[row], self.grid.header[self.layout.date])


def read_series(
    path: str | Path | pd.DataFrame,
    column: str | None = None,
    tz: str | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    kind: Kind = None,
) -> pd.Series:
    """One column of a CSV or xlsx export, indexed by the UTC starts of its intervals.

    It reads the files of markets and system operators as they are, and plain `timestamp,value`
    ones. A missing value stays NaN, and a missing row stays absent. Prices come per MWh. What was
    assumed, converted or passed over is in `attrs["remarks"]`, and is also given as a warning.

    Args:
        path: The file. Options may follow its name, as in `prices.csv?dates=dmy`.
        column: A header, or a unique part of one. It is needed unless one column is plainly the
            one wanted. The result's `name` says which was read, and `attrs["unit"]` its unit.
        tz: The local time zone, such as "Europe/Berlin". Stamps are read in it unless the file
            names another. The result's `attrs["tz"]` is this, or else the export's zone.
        where: Keeps the rows with these values, as in `{"NODE": "TH_NP15_GEN-APND"}`. A value may
            end in `*`, which stands for any text.
        kind: "price", "load" or "quantity": what to look for if no column is named. By default, a
            price if there is one.
    """
    if kind not in (kinds := (None, "price", "load", "quantity")):
        raise unknown("kind", kind, kinds[1:])
    request = _Request(path, column, where or {})
    records = _read_records(request, kind)
    layout, stamps, source = records.layout, records.stamps, records.grid.source
    tz = source.options.get("tz") or tz
    local_zone = zones.require_zone(tz, source.name) if tz else stamps.zone or layout.local_zone
    stated_zone = stamps.zone or layout.stated_zone
    zone = stated_zone or local_zone
    if zone is None:  # a zone outranks the header's offset, which often ignores summer time
        stamps.offset_s[np.isnan(stamps.offset_s)] = layout.stated_offset_s
    has_offsets = not np.isnan(stamps.offset_s).any()
    try:
        starts_s = _starts_s(records, zone or "UTC")
    except _TimeError as fault:
        raise _explained(fault, records, request, zone, bool(stated_zone) or has_offsets) from None

    kept = np.flatnonzero(~np.isnan(starts_s))
    kept = kept[np.argsort(starts_s[kept], kind="stable")]
    utc_s = starts_s[kept].astype(np.int64)
    index = pd.DatetimeIndex(utc_s.astype("datetime64[s]"), tz="UTC", name="time").as_unit("ns")
    name, unit, values = records.grid.header[records.position], records.unit, records.values[kept]
    remarks = [*records.remarks, *[_UTC_ASSUMED] * (zone is None and not has_offsets)]
    is_converted = unit.is_price and unit.factor != 1
    if is_converted:
        values = (values * unit.factor).round(10)
        remarks.append(conversion_remark(name, unit))
    series = pd.Series(values, index, name=name)
    series.attrs = {
        "tz": local_zone or zones.zone_of_offsets(utc_s, stamps.offset_s[kept]),
        "unit": (unit.name if is_converted else unit.written) or None,
        "currency": unit.currency,
        "file": source.name,
        "remarks": remarks,
    }
    for remark in remarks:
        warnings.warn(f"{source.name}: {remark}", stacklevel=2)
    return series


def column_in_format_1(path: str | Path, where: Mapping[str, Any] | None) -> str | None:
    """The column that a stored run of format 1 read from this file, if the run named none."""
    with _opened(_Request(path, None, where or {})) as (grid, layout, sample):
        return grid.source.options.get("column") or first_column_in_format_1(grid, layout, sample)


@contextmanager
def _opened(request: _Request) -> Iterator[tuple[Grid, Layout, list[Row]]]:
    """The filtered table with one interval a row, its layout, and its first rows."""
    with open_grid(request.path, likeness_to_header) as grid:
        column = request.column or grid.source.options.get("column")
        grid, sample = _sampled(replace(grid, rows=_filtered(grid, request.where)))
        if not sample:
            raise grid.source.error("has no rows under its header")
        layout = find_layout(grid, sample)
        may_turn = (layout is None or layout.is_daily) and column in (None, VALUES_ACROSS)
        if may_turn and (turned := with_hours_down(grid, layout)):
            grid, sample = _sampled(turned)
            layout = find_layout(grid, sample) if sample else None
            layout = layout and replace(layout, values=len(grid.header) - 1)
        if layout is None:
            cause = "no column holds dates such as 2024-03-31 13:00 or 31.03.2024 13:00"
            raise grid.source.error(cause, sample[0][0] if sample else None)
        yield grid, layout, sample


def _sampled(grid: Grid) -> tuple[Grid, list[Row]]:
    sample = list(islice(grid.rows, _ROWS_SAMPLED))
    return replace(grid, rows=chain(sample, grid.rows)), sample


def _filtered(grid: Grid, where: Mapping[str, Any]) -> Iterator[Row]:
    items = split_filter(grid.source.options.get("where", ""))
    if not all(":" in item for item in items):
        raise grid.source.error("write the filter as where=COLUMN:VALUE,COLUMN:VALUE")
    rows = grid.rows
    for name, value in {**dict(item.split(":", 1) for item in items), **where}.items():
        rows = _matching(grid, rows, named_column(grid, str(name)), str(value))
    return rows


def _matching(grid: Grid, rows: Iterable[Row], position: int, value: str) -> Iterator[Row]:
    wanted = re.compile(re.sub(r"\\\*$", ".*", re.escape(value.strip().casefold())))
    matches: dict[str, bool] = {}
    for line, cells in rows:
        cell = cells[position]
        if cell not in matches:
            matches[cell] = bool(wanted.fullmatch(legacy_text(cell).strip().casefold()))
        if matches[cell]:
            yield line, cells
    if matches and not any(matches.values()):
        found = (legacy_text(cell).strip() for cell in matches)
        raise unknown(grid.header[position], value, found, grid.source.name)


def _read_records(request: _Request, kind: Kind) -> _Records:
    remarks = []
    with _opened(request) as (grid, layout, sample):
        if layout.values is not None:
            position = layout.values
        elif column := request.column or grid.source.options.get("column"):
            position = named_column(grid, str(column))
        else:
            position, rivals = choose_column(grid, layout, sample, kind)
            if rivals:
                others = ", ".join(map(repr, rivals[:4])) + ", ..." * (len(rivals) > 4)
                remarks.append(f"{grid.header[position]!r} was read, and not {others}")

    with _opened(request) as (grid, layout, sample):
        source, name, stating = grid.source, grid.header[position], unit_columns(grid)
        clock = layout.date if layout.clock is None else layout.clock
        reader = StampReader(source, grid.header[layout.date], grid.header[clock])
        lines, cells = array("i"), []
        units: dict[tuple[str, ...], int] = {}
        for line, row, day, time in _dated_rows(grid, layout, position):
            reader.add(day, time, line)
            lines.append(line)
            cells.append(row[position])
            if stating and not is_missing(row[position]):
                units.setdefault(tuple(row[i].strip() for i in stating), line)
    if not lines:
        raise source.error("has no rows under its header")

    neighbours = (c for _, row in sample for i, c in enumerate(row) if i not in layout.time_columns)
    decimal = source.options.get("decimal") or decimal_mark(chain(cells, neighbours))
    decimal = decimal or layout.export.decimal
    unit = _one_unit(grid, position, stating, units)
    if decimal is None and unit.is_price and unit.factor >= 10:  # no kWh costs thousands
        decimal = "comma" if any("," in cell for cell in cells) else "point"
    values = parse_numbers(cells, lines, name, source, decimal, grid.point_is_decimal)
    if np.isinf(values).any():
        raise source.error("the value must be finite", lines[np.isinf(values).argmax()], name)
    if np.isnan(values).all():
        raise source.error("has no values; choose another column", column=name)
    stamps = reader.read(layout.export.dates, layout.are_ends, layout.numbering)
    return _Records(grid, layout, position, unit, lines, stamps, values, remarks)


def _dated_rows(
    grid: Grid, layout: Layout, position: int
) -> Iterator[tuple[int, Sequence[str], str, Any]]:
    """The rows of data. Totals, comments, repeats of the header and a footer are passed over."""
    undated: Row | None = None
    has_begun = False
    for line, cells in grid.rows:
        stamp = layout.split(cells)
        if stamp and not (stamp[1].text[:1].isalpha() and _SUMMARY.fullmatch(stamp[1].text)):
            if undated:  # it was no footer, since data follow
                break
            has_begun = True
            yield line, cells, *stamp
        elif not stamp and not undated:
            text = legacy_text(cells[layout.date]).strip()
            is_header = text.casefold() == grid.header[layout.date].casefold()
            is_header |= not has_begun and not any(map(is_number, cells))  # its second line
            if is_header or any(map(TOTALS.fullmatch, cells)) or cells[0].startswith("#"):
                continue
            undated = line, cells
            if is_number(cells[position]) and text[:1].isdigit() and not FOOTER.match(cells[0]):
                break  # a damaged date beside a value
    else:
        return
    assert undated is not None
    shown = repr(legacy_text(undated[1][layout.date]).strip()[:40])
    cause = f"{shown} does not begin with a date such as 2024-03-31 or 31.03.2024"
    raise grid.source.error(cause, undated[0], grid.header[layout.date])


def _one_unit(
    grid: Grid, position: int, stating: list[int], stated: dict[tuple[str, ...], int]
) -> Unit:
    """The unit of the values. `stated` has the first line of each that the rows name."""
    units = {cells: unit_of(grid, position, cells) for cells in stated if any(cells)}
    if len(set(units.values())) > 1:
        first, other = list(units)[:2]
        place = next(k for k in range(len(stating)) if first[k] != other[k])
        name = grid.header[stating[place]]
        advice = grid.source.advice("where", *(f"{name}:{each[place]}" for each in (first, other)))
        raise grid.source.error(f"the unit changes; to keep one, {advice}", stated[other], name)
    return next(iter(units.values())) if units else unit_of(grid, position, ())


class _TimeError(Exception):
    """Rows that have no time of their own in some zone: "skipped", "late", "twice", "unordered"."""

    def __init__(self, kind: str, rows: Ints, starts_s: Floats) -> None:
        self.kind, self.rows, self.starts_s = kind, rows, starts_s


def _starts_s(records: _Records, zone: str) -> Floats:
    """Each interval's start in UTC, or NaN for the empty row of an hour that the day lacks."""
    stamps, has_value = records.stamps, ~np.isnan(records.values)
    step_s = _lengths_s(stamps.wall_s) if stamps.are_ends else 0
    offset_s, is_late = _counted_days(stamps, stamps.clock_s - step_s, has_value, zone)
    # "Hour ending 02:00" may label the hour from 01:00, whatever the clock then showed.
    starts_s, unordered = zones.to_utc(stamps.wall_s - step_s, offset_s, stamps.marked, zone)
    starts_s[is_late] = np.nan
    faulty = (np.isnan(starts_s) & has_value & ~is_late) | _is_repeat(starts_s)
    if stamps.are_ends and faulty.any():  # other files write what it showed, or mix the two ways
        ends = zones.to_utc(stamps.wall_s, offset_s, stamps.marked, zone)
        rows = np.isin(stamps.day, stamps.day[faulty]) & ~is_late
        starts_s[rows], unordered[rows] = (ends.utc_s - step_s)[rows], ends.unordered[rows]
    for kind, faulty in {
        "late": is_late & has_value,
        "skipped": np.isnan(starts_s) & has_value,
        "twice": _is_repeat(starts_s),
        "unordered": unordered,
    }.items():
        if faulty.any():
            raise _TimeError(kind, np.flatnonzero(faulty), starts_s)
    return starts_s


def _lengths_s(ends_s: Ints) -> Ints:
    """Each interval's length: the commonest step, except in a long run of another."""
    distinct, place = np.unique(ends_s, return_inverse=True)
    if len(steps := np.diff(distinct)) == 0:
        return np.full(len(ends_s), HOUR_S)
    sizes, counts = np.unique(steps, return_counts=True)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    in_long_run = np.bincount(run)[run] >= 12
    lengths = pd.Series(steps).where(in_long_run).ffill().bfill().fillna(sizes[counts.argmax()])
    return lengths.to_numpy(np.int64)[np.maximum(place - 1, 0)]


def _counted_days(
    stamps: Stamps, start_s: Ints, has_value: Bools, zone: str
) -> tuple[Floats, Bools]:
    """Offsets for the days on which hours or periods count on through a change of the clock.

    Such a day keeps midnight's offset. Also returns the rows that lie past the end of their day.
    """
    offset_s = stamps.offset_s.copy()
    if stamps.counts is None:
        return offset_s, np.zeros(len(offset_s), bool)
    days, place = np.unique(stamps.day, return_inverse=True)
    midnight_s, next_s = (
        zones.localised(each * DAY_S, zone, skipped="shift_forward") for each in (days, days + 1)
    )
    length_s, are_periods = next_s - midnight_s, stamps.counts == "periods"
    is_late = start_s >= length_s[place] if are_periods else stamps.clock_s > DAY_S
    for day in np.flatnonzero(length_s != DAY_S):
        rows = (place == day) & np.isnan(offset_s)
        starts = np.unique(start_s[rows & has_value])
        if not len(starts):
            continue
        if length_s[day] > DAY_S:
            repeats = len(starts) < np.sum(rows & has_value)
            is_counted = starts[-1] >= DAY_S or (are_periods and not repeats)
        else:
            steps = np.diff(starts, prepend=0, append=length_s[day])[1:]
            is_whole = starts[0] == 0 and np.ptp(steps) == 0
            is_counted = starts[-1] < length_s[day] and (are_periods or is_whole)
        if is_counted:
            offset_s[rows] = days[day] * DAY_S - midnight_s[day]
        is_late[rows] = start_s[rows] >= (
            length_s[day] if is_counted else DAY_S + HOUR_S * (not are_periods)
        )
    return offset_s, is_late


def _is_repeat(times_s: Floats) -> Bools:
    return pd.Series(times_s).duplicated().to_numpy() & ~np.isnan(times_s)


def _explained(
    fault: _TimeError, records: _Records, request: _Request, zone: str | None, is_stated: bool
) -> InputError:
    """The error for rows that cannot be placed in time, with advice that has been tried."""
    source, row = records.grid.source, int(fault.rows[0])
    if fault.kind == "unordered":
        cause = "this hour came twice as clocks went back; sort the rows by time to tell them apart"
        return records.time_error(row, cause)
    if fault.kind == "skipped":
        advice = f"if the file is in another zone, {source.advice('tz', 'ZONE')}"
        if is_stated:
            advice = "if the file ignores summer time, put its offset in the header, as in "
            advice += "'Time (UTC+1)', and give no tz"
        return records.time_error(row, f"clocks in {zone} skipped this time; {advice}")

    is_rare = len(fault.rows) * 4 <= len(records.lines) or len(records.lines) < 8
    candidates = (*zones.COMMON_ZONES[1:], *zones.RARER_ZONES[1:])
    fitting = [z for z in candidates if is_rare and not is_stated and _fits(records, z)]
    if fault.kind == "late":
        cause = f"this hour or period is past the end of its day in {zone or 'UTC'}"
        hint = "if the day is longer since clocks went back, " + source.advice("tz", "ZONE")
        hint = "correct its date or its number" if is_stated else hint
    else:
        twin = int(np.argmax(fault.starts_s == fault.starts_s[row]))
        cause, hint = f"repeats the time of line {records.lines[twin]}", "remove one of the two"
        if filters := _filters(records, request, fault.starts_s, row):
            return records.time_error(
                row, f"{cause}; to keep one series, {source.advice('where', *filters)}"
            )
        if not is_rare:
            hint = "no column tells the rows apart, so keep one series in the file"
    if fitting:
        hint = f"if clocks went back, name the file's zone: {source.advice('tz', *fitting)}"
    return records.time_error(row, f"{cause}; {hint}")


def _fits(records: _Records, zone: str) -> bool:
    try:
        _starts_s(records, zone)
    except _TimeError as fault:
        return fault.kind == "unordered"
    return True


def _filters(records: _Records, request: _Request, starts_s: Floats, row: int) -> list[str]:
    """Values of `where` that each keep one whole series of a long table."""
    layout, names = records.layout, records.grid.header
    positions = [
        i
        for i, name in enumerate(names)
        if name and i != records.position and (i not in layout.time_columns or i == layout.clock)
    ]

    def label(cells: Sequence[str], i: int) -> str:
        text = legacy_text(cells[i]).strip()
        if i == layout.clock:  # POS_00_04 and NEG_00_04 are two products
            block = BLOCK.fullmatch(text) or NUMBERED.fullmatch(text)
            return f"{block['prefix'] or ''}*" if block else ""
        return "" if is_number(text) and not text.isdigit() else sys.intern(text)

    with _opened(request) as (grid, _, _):
        rows = [cells for _, cells, *_ in _dated_rows(grid, layout, records.position)]
    columns = {i: [label(cells, i) for cells in rows] for i in positions}
    times = len(np.unique(starts_s[~np.isnan(starts_s)]))
    twins = np.flatnonzero(starts_s == starts_s[row]).tolist()
    chosen: list[int] = []
    for i in sorted(columns, key=lambda i: (columns[i][row].isdigit(), len(set(columns[i])))):
        alike = [twin for twin in twins if columns[i][twin] == columns[i][twins[0]]]
        if len(alike) < len(twins) and 2 * columns[i].count(columns[i][twins[0]]) >= times:
            twins, chosen = alike, [*chosen, i]
    if not chosen:
        return []
    covered = defaultdict(set)
    for key, start_s in zip(zip(*(columns[i] for i in chosen), strict=True), starts_s, strict=True):
        covered[key].add(start_s)
    # Where only a few rows repeat, a filter that drops others would not give the series.
    is_long = len(rows) >= 1.25 * times
    sizes = Counter({key: len(each) for key, each in covered.items() if all(key)})
    whole = [key for key, size in sizes.most_common(4) if size >= (times / 2 if is_long else times)]
    return [
        ",".join(f"{column_name(grid, i)}:{value}" for i, value in zip(chosen, key, strict=True))
        for key in whole
    ]
