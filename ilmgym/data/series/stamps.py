"""Dates and times of day as exports write them, read as what the wall clock showed.

A long file has few distinct dates and times of day, so each is parsed once.
"""

import re
from array import array
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.series.zones import DAY_S, HOUR_S, OFFSET_HOURS, offset_in, zone_in
from ilmgym.data.tables.grid import Source, legacy_text
from ilmgym.errors import InputError

_MONTHS = (
    *("j[aä]n|ene|gen", "f[eé][bv]", "m[aä]r|mrz|mrt|maa", "a[pbv]r", "ma[yijg]|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ago|ao", "se[pt]", "o[ckut]t", "nov", "d[eéi][csz]"),
)
_MONTH = r"[^\W\d_]{3,10}\.?"
DATE = re.compile(
    r"\s*(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?:mo|di|mi|do|fr|sa|so)[.,]* )?"
    rf"([0-9]{{4}}(?:[-/.年] ?[0-9][0-9]?[-/.月] ?|[- ]{_MONTH}[- ])[0-9][0-9]?"
    rf"|[0-9][0-9]?(?:[-/.] ?[0-9][0-9]?[-/.] ?|(?:st|nd|rd|th)?[-./ ]{{0,2}}{_MONTH}[-,/ ]{{0,2}})"
    rf"(?:[0-9]{{4}}|[0-9][0-9])|{_MONTH}[- ][0-9][0-9]?(?:st|nd|rd|th)?[-, ]{{1,2}}[0-9]{{4}})"
    r"(?![0-9])[日.]?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?P<pass>[ab](?=:))?"
    r"(?:[:.h](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?)? ?"
    r"(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?"
    r"(?:(?:utc|gmt)?(?P<offset>[+-](?:[01]\d(?::?[0-5]\d)?|\d)))?"
    r" ?\(?(?P<word>[a-z]{1,4}|\*)?\)?(?:\[[\w/]+\])?",
    re.ASCII,
)
NUMBERED = re.compile(
    r"\s*(?P<prefix>he|hr?|hour|hora|stunde|s?p|qh?|pos|neg|block|efa|period|interval)?[ _.]?"
    r"(?P<number>[0-9]{1,4})(?:[.,]0+)? ?(?P<mark>[abx*]|dst)?\s*",
    re.IGNORECASE,
)
"""An hour's or a period's number, such as 7, HE07 or 2B."""
BLOCK = re.compile(
    r"\s*(?P<prefix>[a-z]*[ _]?)(?P<start>[012]?[0-9](?::?[0-5][0-9])?)"
    r"(?:_|[^\w:]*[-\u2013][^\w:]*| to | bis )[012]?[0-9](?::?[0-5][0-9])? ?(?:h|uhr)?\s*",
    re.IGNORECASE,
)
"""A range of hours, such as 00 - 01, 00:00-00:15 or POS_00_04."""
_RANGE = re.compile(r" [-\u2013] |\u2013")
_SECOND_PASS = ("dst", "*", "b", "x")  # ERCOT marks it DST, though that hour is standard time
_YES = ("y", "yes", "true", "t", "1", "x", "j", "ja", "dst")
_PERIODS_IN_A_DAY = (24, 48, 96, 288)


class Clock(NamedTuple):
    """The cells that give a row's time of day."""

    text: str
    part: str = ""  # the minute, or the interval's number within the hour
    zone: str = ""
    flag: str = ""


class Numbering(NamedTuple):
    """What the headers say of a time of day that has a column of its own."""

    counts: Literal["hours", "periods", "blocks", "EFA blocks"]
    usual_minutes: int | None = None
    part_is_minute: bool = False


@dataclass
class Stamps:
    """One entry a row."""

    day: Ints  # since 1970
    clock_s: Ints  # since midnight, up to 25:00
    offset_s: Floats  # from UTC; NaN where the row does not say
    marked: Bools  # as the repeat of an hour, or as summer time
    are_ends: bool
    counts: str | None = None  # "hours" or "periods", if they may be counted on from midnight
    zone: str | None = None  # where a column names it

    @property
    def wall_s(self) -> Ints:
        return self.day * DAY_S + self.clock_s


class StampReader:
    """Collects the stamps of a file, since only all of them tell the day from the month."""

    def __init__(self, source: Source, date_column: str, clock_column: str) -> None:
        self._source, self._date_column, self._clock_column = source, date_column, clock_column
        self._dates: dict[str, tuple[int, int]] = {}  # text: its code, and its first line
        self._clocks: dict[Clock, tuple[int, int]] = {}
        self._date_codes, self._clock_codes = array("i"), array("i")

    def add(self, day: str, clock: Clock, line: int) -> None:
        self._date_codes.append(self._dates.setdefault(day, (len(self._dates), line))[0])
        self._clock_codes.append(self._clocks.setdefault(clock, (len(self._clocks), line))[0])

    def read(self, usual_order: str | None, are_ends: bool, numbering: Numbering | None) -> Stamps:
        """`usual_order` is "dmy" or "mdy" where the kind of export is known."""
        day = np.array(self._days(usual_order))[np.asarray(self._date_codes)]
        codes, stated = np.asarray(self._clock_codes), self._source.options.get("stamps")
        are_ends = stated == "end" if stated else are_ends
        numbers = [NUMBERED.fullmatch(clock.text) for clock in self._clocks]
        if numbering and all(numbers) and not self._are_military_times():
            stamps = self._numbered(day, codes, numbering, are_ends)
        else:
            stamps = self._timed(day, codes, numbering is not None, are_ends)
        if not stated and stamps.counts != "periods":
            stamps.are_ends |= bool((stamps.clock_s == DAY_S).any() and stamps.clock_s.all())
        flags = np.array([clock.flag.strip().lower() in _YES for clock in self._clocks])
        stamps.marked |= flags[codes]
        offset_s, stamps.zone = self._zones()
        stamps.offset_s = np.where(np.isnan(stamps.offset_s), offset_s[codes], stamps.offset_s)
        return stamps

    def _days(self, usual_order: str | None) -> list[int]:
        if order := self._source.options.get("dates"):
            return self._days_in(order)
        first = next(iter(self._dates))
        is_dotted = "." in first
        readings, faults = {}, {}
        for order in ("dmy", "mdy", "ymd"):
            try:
                readings[order] = self._days_in(order)
            except InputError as error:
                faults[order] = error
        if is_dotted and "dmy" in readings:
            return readings["dmy"]
        has_one_row_a_day = len(self._clocks) == 1
        regular = {
            tuple(each) for each in readings.values() if _is_regular(each, has_one_row_a_day)
        }
        if len(regular) == 1:
            return list(regular.pop())
        # A year in front with only two digits is rare, so nothing but the spacing speaks for it.
        likely = {order: each for order, each in readings.items() if order != "ymd"}
        if not likely:
            raise faults[self._evident_order() or usual_order or "dmy"]
        has_short_year = not re.search(r"\d{4}|[^\W\d]", first)
        is_open = has_short_year and "ymd" in readings and "-" in first
        if usual_order in likely:
            return likely[usual_order]
        if len(set(map(tuple, likely.values()))) == 1 and not is_open:
            return next(iter(likely.values()))
        text = next(
            (
                text
                for text, *days in zip(self._dates, *readings.values(), strict=True)
                if np.ptp(days)
            ),
            first,
        )
        cause = f"could have the day or the month first; {self._source.advice('dates', *readings)}"
        raise self._error(text, cause, self._dates[text][1], self._date_column)

    def _evident_order(self) -> str | None:
        for text in self._dates:
            if match := re.match(r"(\d\d?)\D+(\d\d?)\D", text):
                first, second = map(int, match.groups())
                if max(first, second) > 12:
                    return "dmy" if first > 12 else "mdy"
        return None

    def _days_in(self, order: str) -> list[int]:
        return [self._day(text, order, line) for text, (_, line) in self._dates.items()]

    def _day(self, text: str, order: str, line: int) -> int:
        parts = re.findall(r"\d+|[^\W\d]{3,}", text.lower())
        if len(parts[0]) == 4 and parts[0].isdigit():
            order = "ymd"
        elif not "".join(parts).isdigit():
            order = "dmy" if parts[0].isdigit() else "mdy"
        parsed = None
        with suppress(ValueError, IndexError, StopIteration):
            year, month, day = (parts[order.index(letter)] for letter in "ymd")
            century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
            months = (i for i, names in enumerate(_MONTHS, 1) if re.match(names, month))
            parsed = date(
                century + int(year), int(month) if month.isdigit() else next(months), int(day)
            )
        if parsed is None:
            raise self._error(text, f"is not a date in the order {order}", line, self._date_column)
        if not 1900 <= parsed.year <= 2200:
            cause = "is not between the years 1900 and 2200"
            raise self._error(text, cause, line, self._date_column)
        return (parsed - date(1970, 1, 1)).days

    def _are_military_times(self) -> bool:
        """Whether the times are like 0030 or 1300, and so are no numbers of periods."""
        texts = [clock.text.strip() for clock in self._clocks]
        if not all(text.isdigit() and int(text) % 100 < 60 for text in texts):
            return False
        return any(len(text) == 4 for text in texts) or max(map(int, texts)) > 300

    def _timed(self, day: Ints, codes: Ints, is_apart: bool, are_ends: bool) -> Stamps:
        """Stamps whose time of day is a clock's, such as 13:00, or a range that begins at one."""
        texts = [" ".join(legacy_text(clock.text).lower().split()) for clock in self._clocks]
        if is_apart and self._are_military_times():
            texts = [f"{int(text) // 100}:{int(text) % 100:02}" for text in texts]
        elif is_apart and all(re.fullmatch(r"0[.,]\d+(e-\d+)?|0|1", text) for text in texts):
            minutes = [round(float(text.replace(",", ".")) * 24 * 60) for text in texts]
            texts = [f"{each // 60}:{each % 60:02}" for each in minutes]  # a spreadsheet's times
        elif is_apart or all(map(_is_short_range, texts)):
            blocks = [BLOCK.fullmatch(text) for text in texts]
            are_ends &= not all(blocks)
            starts = [
                block["start"] if block else t for block, t in zip(blocks, texts, strict=True)
            ]
            texts = [re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", start) for start in starts]
        latest_s = DAY_S + HOUR_S * is_apart
        lines = (line for _, line in self._clocks.values())
        clocks = [self._clock(*each, latest_s) for each in zip(texts, lines, strict=True)]
        clock_s, offset_s, marked = (np.array(part)[codes] for part in zip(*clocks, strict=True))
        # Some files end each date with 00:00, by which they mean 24:00.
        midnights = np.flatnonzero(clock_s == 0)
        before = midnights - 1
        closes_day = (
            (before >= 0) & (day[before] == day[midnights]) & (clock_s[before] > DAY_S * 0.8)
        )
        if is_apart and len(day) > 3 and closes_day.all() and (np.diff(day) >= 0).all():
            clock_s[midnights] = DAY_S
        return Stamps(day, clock_s, offset_s, marked, are_ends, "hours" if is_apart else None)

    def _clock(self, text: str, line: int, latest_s: int) -> tuple[int, float, bool]:
        """Seconds since midnight, the offset from UTC, and whether it is marked as a repeat."""
        start = _RANGE.split(text.lstrip("t,:_ ").removeprefix("kl. "))[0]
        match = _CLOCK.fullmatch(start or "0")
        if not match or match["word"] not in (None, *_SECOND_PASS, *OFFSET_HOURS):
            cause = "is not a time such as 13:00, 1:00 PM or 13:00:00+01:00"
            raise self._error(text, cause, line, self._clock_column)
        hour = int(match["hour"])
        if match["half"] and hour <= 12:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        second = round(float((match["second"] or "0").replace(",", ".")))
        clock_s = hour * HOUR_S + int(match["minute"] or 0) * 60 + second
        if clock_s > latest_s:
            raise self._error(text, "is later than 24:00", line, self._clock_column)
        offset_s = offset_in(match["offset"] or match["word"] or "")
        return clock_s, offset_s, match["word"] in _SECOND_PASS or match["pass"] == "b"

    def _numbered(self, day: Ints, codes: Ints, numbering: Numbering, are_ends: bool) -> Stamps:
        """Stamps whose time of day is the number of an hour, a period or a block."""
        found = [match for clock in self._clocks if (match := NUMBERED.fullmatch(clock.text))]
        number = np.array([int(each["number"]) for each in found])[codes]
        marked = np.array([(each["mark"] or "").lower() in _SECOND_PASS for each in found])[codes]
        stamps = Stamps(day, number * HOUR_S, np.full(len(day), np.nan), marked, are_ends, "hours")
        prefix, options = (found[0]["prefix"] or "").lower(), self._source.options
        counts_hours = numbering.counts == "hours" or prefix.startswith("h")
        if not counts_hours or number.max() > 25 or "minutes" in options:
            first = min(1, number.min())
            step_s = self._period_s(day, number + 1 - first, numbering)
            stamps.clock_s = (number - first) * step_s - HOUR_S * (numbering.counts == "EFA blocks")
            stamps.are_ends, stamps.counts = False, "periods" if step_s.max() <= HOUR_S else None
            return stamps

        has_parts = any(clock.part for clock in self._clocks)
        if "stamps" not in options and number.min() >= 1:
            has_intervals = has_parts and not numbering.part_is_minute
            stamps.are_ends |= number.max() >= 23 or prefix == "he" or has_intervals
        # CAISO numbers the repeated hour 25, and lists it in its place.
        for row in np.flatnonzero(number[1:-1] == 25) + 1:
            if day[row - 1] == day[row + 1] and number[row - 1] + 1 == number[row + 1] <= 4:
                stamps.clock_s[row], marked[row] = stamps.clock_s[row - 1], True
        if has_parts:
            part = np.array([self._part(*each) for each in self._clocks.items()])[codes]
            stamps.clock_s -= HOUR_S * (stamps.are_ends and number.min() >= 1)
            stamps.are_ends = numbering.part_is_minute and (
                part.max() == 60 or number.min() < are_ends
            )
            if numbering.part_is_minute:
                stamps.clock_s += part * 60
            else:
                parts = next((count for count in (2, 4, 6, 12) if part.max() <= count), 60)
                stamps.clock_s += (part - min(1, part.min())) * (HOUR_S // parts)
        return stamps

    def _part(self, clock: Clock, place: tuple[int, int]) -> int:
        match = NUMBERED.fullmatch(clock.part)
        if not match or int(match["number"]) > 60:
            cause = "is not a minute, or an interval's number within the hour"
            raise self._error(clock.part, cause, place[1], self._clock_column)
        return int(match["number"])

    def _period_s(self, day: Ints, number: Ints, numbering: Numbering) -> Ints:
        """The length of each row's period, from how many a day has. They count from 1."""
        if minutes := self._source.options.get("minutes"):
            return np.full(len(day), int(minutes) * 60)
        _, place = np.unique(day, return_inverse=True)
        last = np.zeros(place.max() + 1, np.int64)
        np.maximum.at(last, place, number)
        counts = (6,) if "blocks" in numbering.counts and last.max() <= 6 else _PERIODS_IN_A_DAY
        whole = {n: abs(last - n) <= n // 24 for n in counts}
        usual = numbering.usual_minutes and 24 * 60 // numbering.usual_minutes
        count = next((n for n in counts if whole[n][last.argmax()]), None)
        if (
            usual
            and last.max() <= usual + usual // 24
            and (count is None or whole[count].sum() < 2)
        ):
            count = usual
        if count is None:
            advice = self._source.advice("minutes", "15", "30", "60")
            cause = f"a day's periods run to {last.max()}, which does not tell their length"
            raise self._source.error(f"{cause}; {advice}", column=self._clock_column)
        in_day = np.full(len(last), count)
        for coarser in (n for n in counts if n < count and whole[n].sum() > 1):
            in_day[whole[coarser]] = coarser  # the market has changed its resolution
        return DAY_S // in_day[place]

    def _zones(self) -> tuple[Floats, str | None]:
        """From a column of zones: the offset of each distinct clock, or the one zone it names."""
        offsets_s, named = [], None
        for clock, (_, line) in self._clocks.items():
            offsets_s.append(offset_in(clock.zone))
            if np.isnan(offsets_s[-1]) and clock.zone.strip().lower() not in ("", "local"):
                zone = zone_in(clock.zone)
                if zone is None or zone != (named := named or zone):
                    cause = "is not an offset such as +01:00 or CEST, or the file's one time zone"
                    raise self._error(clock.zone, cause, line, None)
        return np.array(offsets_s), named

    def _error(self, text: str, cause: str, line: int, column: str | None) -> InputError:
        shown = repr(legacy_text(text).strip()[:40])
        return self._source.error(f"{shown} {cause}", line, column)


def _is_regular(days: list[int], may_be_monthly: bool) -> bool:
    """Whether most dates follow one another day by day, or in a daily file by weeks or months."""
    steps = np.diff(np.unique(days))
    if not len(steps):
        return False
    is_even = ((steps >= 28) & (steps <= 31)).all() or (steps == 7).all()
    is_yearly = ((steps == 365) | (steps == 366)).all()
    is_daily = (steps == 1).mean() > 0.5 and steps.max() < 20
    return bool(is_daily or (may_be_monthly and (is_even or is_yearly)))


def _is_short_range(clock: str) -> bool:
    """Whether this is like 13:00-14:00. If a whole column is, the hyphens are not offsets."""
    match = re.fullmatch(r"(\d\d):(\d\d)-(\d\d):(\d\d)", clock, re.ASCII)
    hour, minute, end_hour, end_minute = map(int, match.groups()) if match else (0, 0, 0, 0)
    return 0 < ((end_hour - hour) * 60 + end_minute - minute) % (24 * 60) <= 60
