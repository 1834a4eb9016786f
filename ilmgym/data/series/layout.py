"""Which columns of an export hold the time and the values, and what its header implies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ilmgym.data.series.stamps import DATE, header_offset_s
from ilmgym.data.tables.grid import Grid, Row
from ilmgym.data.tables.numbers import is_number
from ilmgym.data.tables.read import folded
from ilmgym.errors import unknown


@dataclass(frozen=True)
class Export:
    """What a publisher's files leave unsaid. `signature` matches its header, folded and spaced."""

    signature: str
    zone: str | None = None
    dates: str | None = None
    decimal: str | None = None


EXPORTS = {
    "SMARD": Export(r"^datumvon |^datum anfang |aufl.?sungen", "Europe/Berlin", "dmy", "comma"),
    "SMARD, in English": Export(
        r"^startdate enddate .*resolutions", "Europe/Berlin", None, "point"
    ),
    "ENTSO-E": Export(r"^mtu|^time(cet|eet|wet|utc)\w* .*totalload", None, "dmy"),
    "Nord Pool": Export(r"^(date)? hours (.* )?(sys|se\d|no\d|dk\d|fi)\b", "Europe/Oslo", "dmy"),
    "CAISO": Export(r"\bintervalstarttimegmt\b", "America/Los_Angeles"),
    "ERCOT": Export(r"\bhourend.*\b(ercot|coast|settlementpoint)\b", "America/Chicago", "mdy"),
    "PJM": Export(r"\bdatetimebeginning(utc|ept)\b", "America/New_York", "mdy"),
    "NYISO": Export(r"^timestamp (timezone )?name ptid\b", "America/New_York", "mdy"),
}
_NAMED_ZONES = {
    "utc|gmt": "UTC",
    "cet|cest|mez": "Europe/Brussels",
    "eet|eest": "Europe/Helsinki",
    "wet|west": "Europe/Lisbon",
    "ept": "America/New_York",
}
_TIME_HEADER = re.compile(r"(utc|local)?(time|date|datum|mtu|hour|zeit|interval|delivery)\w{0,16}")
_CLOCK_HEADER = re.compile(
    r"(delivery|start|opr)?(hours?|hr|time|he|anfang|uhrzeit|zeit|stunde|start|from|von)"
    r"(end|ending|beginning|start)?(utc\d*|gmt\d*|cet|cetcest|eet|ept|[ecmp][sd]t)?"
)
_END_WORD = re.compile(r"(?<![a-z])(ende?|ending|bis|to|he)(?![a-z])|hourend|endtime|intervalend")
_NOT_VALUES = re.compile(r"(pt|p?node)?id|index|unnamed\d+|year|month|day|hours?|opr\w+|pos|group")
_USUAL_VALUES = (r"total_lmp", r"price|preis|lb?mp|/ ?mwh", r"^(mw|load|value|demand)$", r"")


@dataclass(frozen=True)
class Layout:
    """Positions of the columns that make up a stamp, and how to read it."""

    date: int
    clock: int | None  # where the time of day has a column of its own
    zone_name: int | None  # EST or EDT
    repeat_flag: int | None  # Y on the second pass of an hour
    not_values: frozenset[int]
    stamps_are_ends: bool
    stated_zone: str | None  # of the stamps, by their own header
    stated_offset_s: float  # by their header too, or NaN
    local_zone: str | None
    export: Export

    def stamp(self, cells: Sequence[str]) -> str:
        stamp = cells[self.date]
        if self.clock is not None:
            day = DATE.match(stamp)  # a workbook's dates come with a time of 00:00:00
            clock = cells[self.clock].strip().replace("1 day, 0:", "24:") or "(no time)"
            start = re.split(r"\W*[-\u2013]", clock)[0] if clock[0].isdigit() else clock
            stamp = f"{day[1] if day else stamp} {start}"
        if self.zone_name is not None and cells[self.zone_name].strip().isalpha():
            stamp += " " + cells[self.zone_name]
        if self.repeat_flag is not None and cells[self.repeat_flag].strip() in ("Y", "True"):
            stamp += " DST"
        return stamp


def likeness_to_header(cells: Sequence[str]) -> float:
    """A header has no dates, and it outdoes a title by naming the time or by being wider."""
    if len(cells) < 2 or any(DATE.match(cell) for cell in cells):
        return 0
    names_time = any(_TIME_HEADER.fullmatch(folded(cell)) for cell in cells)
    if cells[0].startswith("#") and not _TIME_HEADER.fullmatch(folded(cells[0])):
        return 0
    words = sum(any(map(str.isalpha, cell)) for cell in cells)
    return words and 1 + (names_time and words > 1) + words / (words + 1)


def find_layout(grid: Grid, sample: list[Row]) -> Layout:
    """The layout of `grid`, from its header and a `sample` of its first rows."""
    header, keys = grid.header, [folded(name) for name in grid.header]
    if any(DATE.match(name) for name in header):
        raise grid.source.error("needs a header, such as timestamp,value", grid.header_line)
    dated = [i for i in range(len(header)) if any(DATE.match(row[i]) for _, row in sample)]
    if not dated:
        cause = "no column holds dates such as 2024-03-31 13:00 or 31.03.2024 13:00"
        raise grid.source.error(cause, sample[0][0])
    clocks = [i for i, key in enumerate(keys) if i not in dated and _CLOCK_HEADER.fullmatch(key)]

    def is_end(i: int) -> bool:
        return bool(_END_WORD.search(header[i].lower()))

    def lacks_clock(i: int) -> bool:
        return all(DATE.sub("", row[i], 1).strip(" T") in ("", "00:00:00") for _, row in sample)

    date = min(dated, key=lambda i: (lacks_clock(i), is_end(i), _named_zone(header[i]) != "UTC"))
    clock = min(clocks, key=is_end) if clocks and lacks_clock(date) else None
    export = next(
        (each for each in EXPORTS.values() if re.search(each.signature, " ".join(keys))), Export("")
    )
    stamp_header = header[date] + ("" if clock is None else " " + header[clock])
    named_zones = [_named_zone(header[i]) for i in dated]
    return Layout(
        date=date,
        clock=clock,
        zone_name=_position(keys, "timezone", "tz"),
        repeat_flag=_position(keys, "repeatedhourflag", "dstflag"),
        not_values=frozenset(dated + clocks),
        stamps_are_ends=is_end(date if clock is None else clock),
        stated_zone=_named_zone(stamp_header),
        stated_offset_s=header_offset_s(stamp_header),
        local_zone=export.zone or next((z for z in named_zones if z not in (None, "UTC")), None),
        export=export,
    )


def _position(keys: list[str], *wanted: str) -> int | None:
    return next((i for i, key in enumerate(keys) if key in wanted), None)


def _named_zone(header: str) -> str | None:
    for words, zone in _NAMED_ZONES.items():
        if re.search(rf"(?<![a-z])({words})(?![a-z]| ?[+-]\d)", header.lower()):
            return zone
    return None


def default_values(grid: Grid, layout: Layout, sample: list[Row]) -> int:
    """The first column of prices, or else the first of other numbers that is not a label."""
    others = [
        i
        for i, name in enumerate(grid.header)
        if name and i not in layout.not_values and not _NOT_VALUES.fullmatch(folded(name))
    ]
    if not others:
        raise grid.source.error("has no column of values beside the time", grid.header_line)
    numeric = [i for i in others if any(is_number(row[i]) for _, row in sample)] or others
    return next(
        i for usual in _USUAL_VALUES for i in numeric if re.search(usual, grid.header[i].lower())
    )


def named_column(grid: Grid, name: str) -> int:
    """The column called `name`: exactly, or in any case, or by a unique prefix or substring."""
    key, keys = folded(name), [folded(each) for each in grid.header]
    for matches in (
        [name == each for each in grid.header],
        [name.casefold() == each.casefold() for each in grid.header],
        [bool(key) and key == each for each in keys],
        [bool(key) and each.startswith(key) for each in keys],
        [bool(key) and key in each for each in keys],
    ):
        found = [i for i, match in enumerate(matches) if match]
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(repr(grid.header[i]) for i in found[:4])
            raise grid.source.error(f"column {name!r} could be {choices}; name just one")
    raise unknown("column", name, filter(None, grid.header), grid.source.name)
