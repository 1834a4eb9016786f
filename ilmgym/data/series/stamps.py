"""Time stamps as exports write them, and their way to UTC through the clock changes.

A long file has few distinct dates and times of day, so each is parsed once.
"""

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.tables.grid import Source, legacy_text
from ilmgym.errors import InputError, unknown

HOUR_S = 3600
DAY_S = 24 * HOUR_S

DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?(?:[-/.]\d\d?[-/.]|[- ][a-z]{3,9}[- ])(?:\d{4}|\d\d)"
    r"|[a-z]{3,9} \d\d?,? \d{4})(?!\d)",
    re.IGNORECASE | re.ASCII,
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?)? ?"
    r"(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<offset>[+-][01]\d(?::?[0-5]\d)?)?"
    r" ?\(?(?P<word>[a-z]{1,4}|\*)?\)?",
    re.ASCII,
)
_RANGE = re.compile(r" [-\u2013] |\u2013")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SECOND_PASS = ("dst", "*")  # ERCOT's mark on the repeated hour, though that is standard time
_OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1},
    **{"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_HEADER_OFFSET = re.compile(
    r"(?<![a-z])(?:(?:utc|gmt) ?(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?"
    r"|(?P<word>[ecmp][sd]t))(?![a-z\d])"
)


def header_offset_s(header: str) -> float:
    """The offset from UTC in a header such as "Time (UTC+1)" or "Time (EST)", or else NaN."""
    match = _HEADER_OFFSET.search(header.lower())
    if not match:
        return np.nan
    if match["word"]:
        return _OFFSET_HOURS[match["word"]] * HOUR_S
    size_s = int(match["hours"]) * HOUR_S + int(match["minutes"] or 0) * 60
    return -size_s if match["sign"] == "-" else size_s


@dataclass(frozen=True)
class Stamps:
    """One entry a row."""

    day: Ints  # since 1970
    clock_s: Ints  # since midnight, up to 24:00
    offset_s: Floats  # from UTC; NaN where the stamp does not say
    second_pass: Bools  # marked as the repeat of an hour

    @property
    def wall_s(self) -> Ints:
        return self.day * DAY_S + self.clock_s


class StampReader:
    """Collects the stamps of a column, since only all its dates tell the day from the month."""

    def __init__(self, source: Source, column: str) -> None:
        self._source, self._column = source, column
        self._dates: dict[str, tuple[int, int]] = {}  # text: its code, and its first line
        self._clocks: dict[str, tuple[int, int]] = {}
        self._date_codes, self._clock_codes = array("i"), array("i")

    def add(self, stamp: str, line: int) -> None:
        match = DATE.match(stamp)
        if not match:
            cause = "does not begin with a date such as 2024-03-31 or 31.03.2024"
            raise self._error(stamp, cause, line)
        day, clock = match[1], stamp[match.end() :].partition(" - ")[0]
        self._date_codes.append(self._dates.setdefault(day, (len(self._dates), line))[0])
        self._clock_codes.append(self._clocks.setdefault(clock, (len(self._clocks), line))[0])

    def read(self, usual_order: str | None) -> Stamps:
        """`usual_order` is "dmy" or "mdy" where the kind of export is known."""
        order = self._source.options.get("dates") or self._evident_order() or usual_order
        days = [self._day(text, order, line) for text, (_, line) in self._dates.items()]
        ranges = all(map(_is_short_range, self._clocks))
        clocks = [
            self._clock(text.partition("-")[0] if ranges else text, line)
            for text, (_, line) in self._clocks.items()
        ]
        codes = np.asarray(self._clock_codes)
        clock_s, offset_s, second_pass = (
            np.array(part)[codes] for part in zip(*clocks, strict=True)
        )
        return Stamps(np.array(days)[np.asarray(self._date_codes)], clock_s, offset_s, second_pass)

    def _evident_order(self) -> str | None:
        for text in self._dates:
            if match := re.fullmatch(r"(\d\d?)\D(\d\d?)\D\d{4}|(\d\d?)[/.](\d\d?)[/.]\d\d", text):
                first, second = (int(part) for part in match.groups() if part)
                if max(first, second) > 12:
                    return "dmy" if first > 12 else "mdy"
        return None

    def _day(self, text: str, order: str | None, line: int) -> int:
        parts = re.findall(r"\w+", text.lower())
        if len(parts[0]) == 4 and parts[0].isdigit():
            order = "ymd"
        elif not "".join(parts).isdigit():
            order = "dmy" if parts[0].isdigit() else "mdy"
        elif order is None:
            if "." not in text and (parts[0] != parts[1] or len(parts[2]) == 2):
                advice = self._source.advice("dates", "dmy", "mdy", "ymd")
                raise self._error(text, f"could have the day or the month first; {advice}", line)
            order = "dmy"
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        try:
            century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
            month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            parsed = date(century + int(year), month_number, int(day))
        except ValueError:
            raise self._error(text, f"is not a date in the order {order}", line) from None
        if not 1900 <= parsed.year <= 2200:
            raise self._error(text, "is not between the years 1900 and 2200", line)
        return (parsed - date(1970, 1, 1)).days

    def _clock(self, text: str, line: int) -> tuple[int, float, bool]:
        """Seconds since midnight, the offset from UTC, and whether it is marked as a repeat."""
        tidy = " ".join(legacy_text(text).lower().split())
        start = _RANGE.split(tidy.lstrip("t, "))[0]
        match = _CLOCK.fullmatch(start or "0")
        if not match or match["word"] not in (None, *_SECOND_PASS, *_OFFSET_HOURS):
            raise self._error(text, "is not a time such as 13:00, 1:00 PM or 13:00:00+01:00", line)
        hour = int(match["hour"])
        if match["half"] and hour <= 12:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        second = round(float((match["second"] or "0").replace(",", ".")))
        clock_s = hour * HOUR_S + int(match["minute"] or 0) * 60 + second
        if clock_s > DAY_S:
            raise self._error(text, "is later than 24:00", line)
        offset_s = _OFFSET_HOURS.get(match["word"], np.nan) * HOUR_S
        if offset := (match["offset"] or "").replace(":", ""):
            offset_s = int(offset[:3]) * HOUR_S + int(offset[0] + (offset[3:] or "0")) * 60
        return clock_s, float(offset_s), match["word"] in _SECOND_PASS

    def _error(self, text: str, cause: str, line: int) -> InputError:
        shown = repr(legacy_text(text).strip()[:40])
        return self._source.error(f"{shown} {cause}", line, self._column)


def _is_short_range(clock: str) -> bool:
    """Whether this is like 13:00-14:00. If a whole column is, the hyphens are not offsets."""
    match = re.fullmatch(r"\s+(\d\d):(\d\d)-(\d\d):(\d\d)\s*", clock, re.ASCII)
    hour, minute, end_hour, end_minute = map(int, match.groups()) if match else (0, 0, 0, 0)
    return 0 < ((end_hour - hour) * 60 + end_minute - minute) % (24 * 60) <= 60


_COMMON_ZONES = (
    *("UTC", "Europe/Brussels", "Europe/London", "Europe/Helsinki", "Australia/Sydney"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)


def require_zone(name: str, place: str) -> str:
    """`name`, if it is a time zone's."""
    try:
        return ZoneInfo(str(name)).key
    except (KeyError, ValueError, OSError):
        raise unknown("time zone", name, sorted(available_timezones()), place) from None


def interval_s(times_s: Ints) -> int:
    """The commonest step between stamps, or 0 if there is only one stamp."""
    steps, counts = np.unique(np.diff(np.unique(times_s)), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def to_utc(stamps: Stamps, zone: str, shift_s: int, unordered: Callable[[int], None]) -> Floats:
    """Seconds since 1970 UTC of each stamp plus `shift_s`; NaN if the clock skipped that time.

    An unmarked repeated hour is told apart by the order of the rows. `unordered` is called with a
    row for which that order says nothing.
    """
    wall_s = stamps.wall_s + shift_s
    stated = ~np.isnan(stamps.offset_s)
    if stated.all():
        return wall_s - stamps.offset_s
    readings = [_localised(wall_s, zone, summer) for summer in (True, False)]
    first_s, second_s = np.minimum(*readings), np.maximum(*readings)
    repeated = first_s < second_s
    second_pass = stamps.second_pass.copy()
    days = wall_s // DAY_S
    for day in np.unique(days[repeated & ~stated]):
        rows = np.flatnonzero((days == day) & repeated)
        if not second_pass[rows].any():
            steps = np.sign(np.diff(wall_s[(days == day) & ~repeated]))
            if (steps > 0).any() and (steps < 0).any():
                unordered(int(rows[0]))
            newest_first = steps.sum() < 0 if len(steps) else wall_s[-1] < wall_s[0]
            rows = rows[::-1] if newest_first else rows
            second_pass[rows] = _second_pass(wall_s[rows])
    return np.where(stated, wall_s - stamps.offset_s, np.where(second_pass, second_s, first_s))


def _localised(wall_s: Ints, zone: str, summer: bool) -> Floats:
    wall = pd.DatetimeIndex(wall_s.astype("datetime64[s]"))
    local = wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
    return np.where(local.isna(), np.nan, local.asi8)


def _second_pass(wall_s: Ints) -> Bools:
    """Which stamps of one repeated hour, oldest row first, come after the clock went back."""
    steps = np.diff(wall_s, prepend=wall_s[0] - 1)
    return np.cumsum(steps < 0) > 0 if (steps < 0).any() else steps == 0


def zone_of_offsets(utc_s: Ints, offset_s: Floats) -> str:
    """A zone whose clock shows these offsets from UTC, or UTC if no common one does."""
    stated = ~np.isnan(offset_s)
    utc_s, offset_s = utc_s[stated], offset_s[stated]
    if not len(utc_s):
        return "UTC"
    utc = pd.DatetimeIndex(utc_s.astype("datetime64[s]"), tz="UTC")
    fixed = [f"Etc/GMT{-round(offset_s[0] / 3600):+d}"] if -12 <= offset_s[0] / 3600 <= 14 else []
    for zone in (*_COMMON_ZONES, *fixed, "Asia/Kolkata", "Australia/Adelaide", "Pacific/Auckland"):
        if np.array_equal(utc.tz_convert(zone).tz_localize(None).asi8 - utc_s, offset_s):
            return zone
    return "UTC"
