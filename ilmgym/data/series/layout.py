"""Which columns of an export hold the time, and what its header implies."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from ilmgym.data.series.stamps import BLOCK, DATE, NUMBERED, Clock, Numbering
from ilmgym.data.series.zones import OFFSET_HOURS, offset_in, offset_in_header, zone_in
from ilmgym.data.tables.grid import TOTALS, Grid, Row, folded, legacy_text
from ilmgym.data.tables.numbers import is_number
from ilmgym.data.tables.units import spaced
from ilmgym.errors import unknown


@dataclass(frozen=True)
class Export:
    """What a publisher's files leave unsaid. The patterns match its header, folded and spaced."""

    signature: str
    zone: str | None = None
    dates: str | None = None
    decimal: str | None = None
    price: str | None = None  # its headline price
    load: str | None = None
    market_time: bool = False  # stamps are the ends of intervals in `zone`, wherever the user is


def _having(*headers: str) -> str:
    """The signature of an export with these headers, in any order."""
    return "^" + "".join(rf"(?=.*\b({header})\b)" for header in headers)


_SMARD: dict[str, Any] = {
    "price": "(deutschland|germany).*mwh.*",
    "load": "(gesamt|total)?(netzlast|gridload).*",
}
EXPORTS = {
    "SMARD": Export(
        r"^datumvon |^datum anfang |aufl.?sungen", "Europe/Berlin", "dmy", "comma", **_SMARD
    ),
    "SMARD, in English": Export(
        r"^startdate enddate .*resolutions", "Europe/Berlin", None, "point", **_SMARD
    ),
    "ENTSO-E": Export(r"^mtu|^time(cet|eet|wet|utc)\w* .*totalload", None, "dmy"),
    "Nord Pool": Export(
        r"^(date)? hours (.* )?(sys|se\d|no\d|dk\d|fi)\b", "Europe/Oslo", "dmy", price="sys"
    ),
    "Energinet": Export(r"\b(hour|time|minutes\d+)dk\b", "Europe/Copenhagen"),
    "regelleistung.net": Export(
        _having("datefrom", "dateto", r"product\w*"), "Europe/Berlin", "dmy"
    ),
    "NESO": Export(
        _having("settlementdate", "settlementperiod"), "Europe/London", "dmy", load="nd"
    ),
    "AEMO": Export(
        _having("settlementdate|intervaldatetime", "regionid|rrp|totaldemand|duid"),
        *("Australia/Brisbane", "dmy", None, "rrp", "totaldemand", True),
    ),
    "CAISO's prices": Export(
        _having("intervalstarttimegmt", "lmptype|anctype"),
        "America/Los_Angeles",
        price="mw|value|prc",
    ),
    "CAISO": Export(r"\bintervalstarttimegmt\b", "America/Los_Angeles"),
    "ERCOT": Export(
        _having(
            r"hourend\w*|deliveryhour", r"ercot|coast|settlementpoint\w*|repeatedhourflag|regdn"
        ),
        *("America/Chicago", "mdy"),
        load="ercot|total",
    ),
    "SPP": Export(r"\bgmtintervalend\b", "America/Chicago", "mdy", price="lmp|regup"),
    "PJM": Export(r"\bdatetimebeginning(utc|ept)\b", "America/New_York", "mdy", price="totallmp.*"),
    "NYISO": Export(r"^timestamp (timezone )?name ptid\b|^easterndate", "America/New_York", "mdy"),
}
_TIME_HEADER = re.compile(
    r"(?!timezone|zeitzone)(utc|local|gmt)?(time|date|datum|mtu|hour|zeit|interval|delivery)\w{0,16}"
    r"|(settlement|trading|trade|start|end|market|operating|opr|utc|local)(date|time|day)\w{0,8}"
    r"|year|day|tag|fecha|dato|data|tid|period(start|end)?|start|unix\w*|epoch\w*"
)
_ZONE_SUFFIX = r"(utc\d*|gmt\d*|cet|cetcest|eet|local|[ecmp][sdp]t)?"
_CLOCK_HEADER = re.compile(
    r"(delivery|start|end|opr|local|trading|market|operating|settlement|period)?"
    r"(hours?|hr|time|he|anfang|ende?|uhrzeit|zeit|stunde|start|from|to|until|von|bis|h?ora|heures?|uur"
    rf"|godzina|timme)(end|ending|beginning|start|ofday|number|no|from|to|von|bis)?{_ZONE_SUFFIX}"
)
_PERIOD_HEADER = re.compile(
    r"(settlement|trading|delivery|time|market|dispatch|opr|efa)?(period[eo]?|[st]p|isp|pt[eu]|mtu"
    r"|interval|slot|block|efa|quarterhour|qh|halfhour|hh|viertelstunde)(number|no|nr|id|index)?"
)
_USUAL_MINUTES = {"settlementperiod|halfhour|^hh": 30, "quarter|viertel|^qh": 15}
_DATE_PARTS = ("year|yr|yyyy|jahr|a[nñ]n?o|ann[ée]e|år", "month|mo|mm|monat|mese?|mois")
_DAY_HEADER = "day|dy|dd|dayofmonth|tag|d[ií]a|jour|giorno"
_END_WORD = re.compile(
    r"(?<![a-z])(ende?|ending|bis|to|he|until)(?![a-z])|hourend|endtime|intervalend|periodend"
)
_ABOUT_THE_FILE = re.compile(r"publi|creat|updat|chang|modif|issue|retriev|download|^run|version")
_ZONE_HEADER = re.compile(r"time ?zone|\btz\b|zeitzone|tidszone|fuseau|offset")
_FLAG_HEADER = re.compile(r"repeat|duplicate ?hour|\bdst|dst\b|daylight|summer ?time|sommerzeit")
_ZONE_IN_TITLE = re.compile(
    r"(time ?zone|zeitzone|\b(times?|timestamps|hours\S*) (are|in)\b).*", re.I
)
_TIME_OF_DAY = re.compile(r"\s*(1 day, )?[0-9][0-9]?[ab]?([:.h][0-5][0-9]| ?[ap]\.?m| uhr).*", re.I)
_MIDNIGHT = re.compile(r"[ T]*(0?0:00(:00(\.0+)?)?Z?|12:00(:00)? AM)?\s*")
_COMPACT = re.compile(
    r"\s*((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T _]?(\d\d):?(\d\d)?:?(\d\d)?)?(\D.*)?"
)
_TIME_FIRST = re.compile(r"\s*(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?),? (.*)")
_SERIAL = re.compile(r"\s*[2-7]\d{4}([.,]\d+)?\s*", re.ASCII)
_EPOCH = re.compile(r"\s*(\d{9}|[12]\d{9})(\d{3})?\s*", re.ASCII)
VALUES_ACROSS = "value"


@dataclass(frozen=True)
class Layout:
    """Positions of the columns that make up a stamp, and how to read it."""

    date: int
    stamp: Callable[[Sequence[str]], str]  # a row's date, with any time of day that its cell holds
    clock: int | None  # where the time of day has a column of its own
    part: int | None  # the minute, or the interval within the hour
    zone: int | None  # EST or EDT
    flag: int | None  # Y on the second pass of an hour
    time_columns: frozenset[int]
    are_ends: bool
    numbering: Numbering | None
    stated_zone: str | None  # of the stamps, by their own header
    stated_offset_s: float  # by their header too, or NaN
    local_zone: str | None
    export: Export
    is_daily: bool
    values: int | None = None  # where the hours ran across the columns

    def split(self, cells: Sequence[str]) -> tuple[str, Clock] | None:
        """A row's date and time of day, or None if it has no date."""
        stamp = self.stamp(cells)
        if not (day := DATE.match(stamp)):
            return None
        if self.clock is None:
            clock = stamp[day.end() :].partition(" - ")[0]
        else:  # a workbook holds 24:00 as a duration
            clock = cells[self.clock].strip().replace("1 day, 0:", "24:") or "(no time)"
        part = "" if self.part is None else cells[self.part]
        zone = "" if self.zone is None else cells[self.zone]
        return day[1], Clock(clock, part, zone, "" if self.flag is None else cells[self.flag])


def likeness_to_header(cells: Sequence[str]) -> float:
    """A header has no dates, and it outdoes a title by naming the time or by being wider."""
    if len(cells) < 2 or any(DATE.match(cell) for cell in cells):
        return 0
    names_time = any(
        _TIME_HEADER.fullmatch(folded(cell)) and ":" not in cell[-2:] for cell in cells
    )
    if cells[0].startswith("#") and not _TIME_HEADER.fullmatch(folded(cells[0])):
        return 0
    words = sum(any(map(str.isalpha, cell)) for cell in cells)
    filled = sum(bool(cell.strip()) for cell in cells)
    width = filled if names_time else words
    return words and 1 + (names_time and filled > 1) + width / (width + 1)


def named_column(grid: Grid, name: str) -> int:
    """The column called `name`: exactly, or in any case, or by a unique prefix or substring."""
    key, keys = folded(name), [folded(each) for each in grid.header]
    titled = [f"{each} {unit}" for each, unit in zip(grid.header, grid.units, strict=True)]
    for matches in (
        [name == each for each in grid.header],
        [name == each for each in titled],
        [name.casefold() == each.casefold() for each in grid.header],
        [bool(key) and key == each for each in keys],
        [bool(key) and each.startswith(key) for each in keys],
        [bool(key) and key in each for each in keys],
    ):
        found = [i for i, match in enumerate(matches) if match]
        if len(found) == 1:
            return found[0]
        if found and not any(name == each for each in titled):
            names = [column_name(grid, i) for i in found[:4]]
            advice = "name just one" if len(set(names)) > 1 else "rename one in the file"
            choices = " or ".join(map(repr, names))
            raise grid.source.error(f"column {name!r} could be {choices}; {advice}")
    raise unknown("column", name, filter(None, grid.header), grid.source.name)


def column_name(grid: Grid, position: int) -> str:
    """The name that picks this column: its header, and its unit too if others share that."""
    name = grid.header[position]
    return name if grid.header.count(name) == 1 else f"{name} {grid.units[position]}".rstrip()


def find_layout(grid: Grid, sample: list[Row]) -> Layout | None:
    """The layout of `grid`, from its header and a `sample` of its rows. None if it has no dates."""
    header, keys = grid.header, [folded(name) for name in grid.header]
    if any(DATE.match(name) for name in header):
        raise grid.source.error("needs a header, such as timestamp,value", grid.header_line)
    rows = [row for _, row in sample]
    stamps, date_parts = _date_columns(grid, rows)
    if not stamps:
        return None
    titled = [f"{name} {unit}" for name, unit in zip(header, grid.units, strict=True)]

    def is_end(i: int) -> bool:
        return bool(_END_WORD.search(spaced(header[i])))

    def lacks_clock(i: int) -> bool:
        texts = (text for text in map(stamps[i], rows) if DATE.match(text))
        return all(_MIDNIGHT.fullmatch(DATE.sub("", text, 1)) for text in texts)

    def preference(i: int) -> tuple[bool, ...]:
        is_local = zone_in(titled[i]) != "UTC"
        return bool(_ABOUT_THE_FILE.search(keys[i])), lacks_clock(i), is_local, is_end(i)

    date = min(stamps, key=preference)
    if wanted := grid.source.options.get("time"):
        date = named_column(grid, wanted)
        if date not in stamps:
            raise grid.source.error("holds no dates", column=header[date])
    rows = [row for row in rows if DATE.match(stamps[date](row))]
    rows = [row for row in rows if not any(map(TOTALS.fullmatch, row[:3]))] or rows
    others = [i for i in range(len(header)) if i not in stamps and i not in date_parts]
    clocks = _clock_columns(keys, rows, others, stamps[date] if lacks_clock(date) else None)
    clock = min(clocks, key=is_end) if clocks and lacks_clock(date) else None
    minutes = [i for i in others if re.fullmatch("min|minute[ns]?|minuto", keys[i])]
    part = None if clock is None else _part_column(keys, rows, clock, [*minutes, *clocks])

    export = next(
        (each for each in EXPORTS.values() if re.search(each.signature, " ".join(keys))), Export("")
    )
    are_ends = is_end(date if clock is None else clock) or export.market_time
    stamp_header = titled[date] + ("" if clock is None else " " + titled[clock])
    is_epoch = stamps[date](rows[0]).endswith("Z") and bool(_EPOCH.fullmatch(rows[0][date]))
    if not zone_in(stamp_header) and np.isnan(offset_in_header(stamp_header)):
        stamp_header = " ".join(m[0] for t in grid.titles if (m := _ZONE_IN_TITLE.search(t)))
    stated_zone = zone_in(stamp_header) or (export.zone if export.market_time else None)
    zones = [i for i in others if i not in clocks and _holds_zones(header[i], rows, i)]
    flags = [i for i in others if _FLAG_HEADER.search(spaced(header[i])) and i not in zones]
    flags = [i for i in flags if not any(is_number(r[i]) and len(r[i].strip()) > 1 for r in rows)]
    named_zones = [*(zone_in(titled[i]) for i in stamps), stated_zone]
    usable = [i for i in zones if are_ends or not is_end(i)]
    is_utc = is_epoch or zone_in(titled[date]) == "UTC"
    return Layout(
        date=date,
        stamp=stamps[date],
        clock=clock,
        part=part,
        zone=min(usable, key=lambda i: is_end(i) != are_ends) if usable and not is_utc else None,
        flag=flags[0] if flags else None,
        time_columns=frozenset(
            [*stamps, *date_parts, *clocks, *zones, *flags, *([] if part is None else [part])]
        ),
        are_ends=are_ends,
        numbering=None if clock is None else _numbering(keys[clock], part in minutes),
        stated_zone=stated_zone,
        stated_offset_s=offset_in_header(stamp_header),
        local_zone=export.zone or next((z for z in named_zones if z not in (None, "UTC")), None),
        export=export,
        is_daily=clock is None and lacks_clock(date),
    )


def _date_columns(
    grid: Grid, rows: list[Sequence[str]]
) -> tuple[dict[int, Callable[[Sequence[str]], str]], list[int]]:
    """For each column of dates, what spells a row's stamp; and any year, month and day columns."""
    keys = [folded(name) for name in grid.header]
    stamps: dict[int, Callable[..., str]] = {}
    for i, key in enumerate(keys):
        spellings: list[Callable[[str], str]] = [legacy_text, _from_time_first]
        if _TIME_HEADER.fullmatch(key) or re.search(r"date|time(?!zone)", key):
            spellings += [_from_compact, _from_serial, _from_epoch]
        elif i == 0 and _counts_days([row[0] for row in rows]):
            spellings.append(_from_serial)
        for spell in spellings:
            if any(DATE.match(spell(row[i])) for row in rows):
                stamps[i] = lambda cells, i=i, spell=spell: spell(cells[i])
                break
    parts = [
        next((i for i, key in enumerate(keys) if re.fullmatch(names, key)), -1)
        for names in (*_DATE_PARTS, _DAY_HEADER)
    ]
    if stamps or -1 in parts:
        return stamps, [i for i in parts if i >= 0 and i not in stamps]

    def joined(cells: Sequence[str]) -> str:
        year, month, day = (cells[i].strip() for i in parts)
        return f"{'20' * (len(year) == 2)}{year}-{month}-{day}"

    return ({parts[0]: joined} if any(DATE.match(joined(row)) for row in rows) else {}), parts


def _from_time_first(cell: str) -> str:
    match = _TIME_FIRST.fullmatch(cell)
    day = match and DATE.match(match[2])
    return f"{day[1]} {match[1]}{match[2][day.end() :]}" if match and day else ""


def _from_compact(cell: str) -> str:
    if not (match := _COMPACT.fullmatch(cell)):
        return ""
    year, month, day, hour, minute, second, rest = match.groups("")
    clock = f"{hour}:{minute or '00'}:{second or '00'}" if hour else ""
    return f"{year}-{month}-{day} {clock}{rest}"


def _from_serial(cell: str) -> str:
    """A spreadsheet counts days from the end of 1899, and may show too few digits for seconds."""
    if not _SERIAL.fullmatch(cell):
        return ""
    minutes = round(float(cell.replace(",", ".")) * 24 * 60)
    return str(datetime(1899, 12, 30) + timedelta(minutes=minutes))


def _from_epoch(cell: str) -> str:
    match = _EPOCH.fullmatch(cell)
    return f"{datetime(1970, 1, 1) + timedelta(seconds=int(match[1]))}Z" if match else ""


def _counts_days(cells: list[str]) -> bool:
    """Whether these are serial dates by their even steps of a day or less, whatever the header."""
    days = [float(cell.replace(",", ".")) for cell in cells if _SERIAL.fullmatch(cell)]
    steps = np.abs(np.diff(days))
    return (
        len(days) > max(2, len(cells) / 2)
        and min(days) > 32_000
        and 0 < np.quantile(steps, 0.9) <= 1
    )


def _clock_columns(
    keys: list[str],
    rows: list[Sequence[str]],
    others: list[int],
    day_of: Callable[[Sequence[str]], str] | None,
) -> list[int]:
    """The columns that hold a time of day or its number, the likeliest first.

    If the dates have no time of day, `day_of` gives a row's, and any header may hold one.
    """

    def mostly(i: int, *forms: re.Pattern[str]) -> bool:
        cells = (legacy_text(row[i]) for row in rows)
        return 2 * sum(any(form.fullmatch(cell) for form in forms) for cell in cells) >= len(rows)

    forms = _TIME_OF_DAY, BLOCK, NUMBERED, re.compile(r"0[.,]\d+")
    hours = [i for i in others if _CLOCK_HEADER.fullmatch(keys[i]) and mostly(i, *forms)]
    periods = [i for i in others if _PERIOD_HEADER.fullmatch(keys[i]) and mostly(i, *forms[:3])]
    periods = [i for i in periods if not mostly(i, re.compile(r"\s*\d+[.,]\d*[1-9]\d*"))]
    if hours or periods or day_of is None:
        # The finest goes first, unless it only counts the intervals within an hour.
        distinct = {i: len({row[i] for row in rows}) for i in hours + periods}
        return sorted(distinct, key=lambda i: -distinct[i] * (i in hours or distinct[i] > 12))
    same_day = [(a, b) for a, b in pairwise(rows) if day_of(a) == day_of(b)]

    def counts_up(i: int) -> bool:
        matches = [[NUMBERED.fullmatch(row[i]) for row in pair] for pair in same_day]
        pairs = np.array([(int(a["number"]), int(b["number"])) for a, b in matches if a and b])
        if len(pairs) < max(1, len(same_day)) or len(others) < 2:
            return False
        is_named = any(a and a["prefix"] for a, _ in matches)
        runs_a_day = 23 <= pairs.max() <= 300 and pairs.min() <= 1
        return runs_a_day and (is_named or (abs(np.diff(pairs)) <= 1).mean() > 0.9)

    clock_like = re.compile(r"\s*\d\d?:\d\d.*")
    timed = [i for i in others if same_day and mostly(i, clock_like, BLOCK)]
    return timed or [i for i in others if counts_up(i)][:1]


def _part_column(
    keys: list[str], rows: list[Sequence[str]], clock: int, candidates: list[int]
) -> int | None:
    """The column that divides numbered hours, as "Minute" and ERCOT's "Delivery Interval" do."""
    if not _CLOCK_HEADER.fullmatch(keys[clock]):
        return None
    for i in (i for i in candidates if not _CLOCK_HEADER.fullmatch(keys[i])):
        if all(NUMBERED.fullmatch(row[clock]) and row[i].strip().isdecimal() for row in rows):
            parts = {int(row[i]) for row in rows}
            divides = len({(row[clock], row[i]) for row in rows}) > len({r[clock] for r in rows})
            if divides and max(parts) <= (12 if _PERIOD_HEADER.fullmatch(keys[i]) else 60):
                return i
    return None


def _numbering(key: str, part_is_minute: bool) -> Numbering:
    if _CLOCK_HEADER.fullmatch(key):
        return Numbering("hours", None, part_is_minute)
    if "efa" in key or "block" in key:
        return Numbering("EFA blocks" if "efa" in key else "blocks")
    usual = next((each for names, each in _USUAL_MINUTES.items() if re.search(names, key)), None)
    return Numbering("periods", usual)


def _holds_zones(name: str, rows: list[Sequence[str]], i: int) -> bool:
    cells = {row[i].strip() for row in rows} - {""}
    if _ZONE_HEADER.search(spaced(name)):
        return any(zone_in(cell) or not np.isnan(offset_in(cell)) for cell in cells)
    # WEST and EST are also the names of market zones.
    words = {cell.lower() for cell in cells}
    return words <= OFFSET_HOURS.keys() and bool(words - {"west", "est", "z", "msk"})


def with_hours_down(grid: Grid, layout: Layout | None) -> Grid | None:
    """If the hours run across the columns, the same table with a row for each."""
    labels = {i: label for i, name in enumerate(grid.header) if (label := _hour_label(name))}
    are_blocks = len(labels) > 1 and all(map(BLOCK.fullmatch, labels.values()))
    starts = [int(match[0]) for each in labels.values() if (match := re.search(r"\d+", each))]
    if not (are_blocks or len(labels) >= 23) or starts[0] > 1:
        return None
    kept = [i for i in range(len(grid.header)) if i not in labels]
    header, day = [grid.header[i] for i in kept], []
    if layout is None:  # a file for each day has the date in its title
        dates = {
            m[1]
            for title in grid.titles
            for w in re.split("[ ,;\t]", title)
            if (m := DATE.match(w))
        }
        if len(dates) != 1:
            return None
        header, day = [*header, "date"], list(dates)

    def rows() -> Iterator[Row]:
        for line, cells in grid.rows:
            for i, label in labels.items():
                # The column of the repeated hour is empty on every other day.
                if is_number(cells[i]) or not re.search(r"25$|\d ?[bx*]$", label, re.IGNORECASE):
                    yield line, [*(cells[k] for k in kept), *day, label, cells[i]]

    ends = any(re.search(r"end|\bhe", spaced(grid.header[i])) for i in labels)
    return replace(
        grid,
        header=[*header, "hour ending" if ends else "hour", VALUES_ACROSS],
        units=[*(grid.units[i] for i in kept), *[""] * len(day), "", grid.units[min(labels)]],
        rows=rows(),
    )


def _hour_label(name: str) -> str:
    """The part of a header such as "Hour 3A", "HE01" or "00:00-01:00" that gives the time."""
    label = re.sub(r"(?i)^(hour|hr|he)[ _]?(ending|end)?[ _]?|\s*[(\[].*", "", name)
    is_time = re.fullmatch(r"\d\d?:\d\d(:00)?", label) or BLOCK.fullmatch(label)
    return label if is_time or NUMBERED.fullmatch(label) else ""
