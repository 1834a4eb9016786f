"""Time zones as files name them, and the way from the wall clock to UTC."""

import re
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.tables.units import spaced
from ilmgym.errors import unknown

HOUR_S = 3600
DAY_S = 24 * HOUR_S

OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "msk": 3, "jst": 9, "kst": 9},
    **{"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "sgt": 8, "hst": -10},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13},
}
COMMON_ZONES = (
    *("UTC", "Europe/Brussels", "Europe/London", "Europe/Helsinki", "Australia/Sydney"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
RARER_ZONES = ("Asia/Kolkata", "Australia/Adelaide", "Pacific/Auckland")
_NAMED_ZONES = {
    "gmt ?/ ?bst|bst|uk time": "Europe/London",
    "utc|gmt": "UTC",
    "cet|cest|mez|mesz|central european": "Europe/Brussels",
    "eet|eest": "Europe/Helsinki",
    "wet|west": "Europe/Lisbon",
    "ept|et|est ?/ ?edt|eastern(?! europ| standard)": "America/New_York",
    "cpt|ct|cst ?/ ?cdt|central (prevailing )?time": "America/Chicago",
    "mpt|mst ?/ ?mdt|mountain (prevailing )?time": "America/Denver",
    "ppt|pst ?/ ?pdt|pacific(?! standard)": "America/Los_Angeles",
    "aest ?/ ?aedt": "Australia/Sydney",
    "nzt|nzst ?/ ?nzdt": "Pacific/Auckland",
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]?)([01]?\d)(?::?([0-5]\d)(?::00)?|[.,](\d+))?", re.ASCII)
_OFFSET_IN_HEADER = re.compile(
    r"(?<![a-z])((?:utc|gmt) ?[+-][01]?\d(?::?[0-5]\d)?|[ecmp][sd]t|a[ecw][sd]t|nz[sd]t|[jk]st)"
    r"(?![a-z\d])"
)


def require_zone(name: str, place: str) -> str:
    """`name`, if it is a time zone's."""
    try:
        return ZoneInfo(str(name)).key
    except (KeyError, ValueError, OSError):
        raise unknown("time zone", name, sorted(available_timezones()), place) from None


def zone_in(text: str) -> str | None:
    """The zone that a header or a cell names, as "HourUTC" and "Time (Europe/Oslo)" do."""
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_]+)+", text):
        try:
            return ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            continue
    words = re.sub(r"(?<=[a-z]{4})(utc|gmt)\b|\b(utc|gmt)(?=[a-z]{4})", r" \g<0> ", spaced(text))
    for names, zone in _NAMED_ZONES.items():
        if re.search(rf"(?<![a-z])({names})(?![a-z]| ?[+-]\d)(?! heure)", words):
            return zone
    return None


def offset_in(cell: str) -> float:
    """The seconds ahead of UTC in a cell such as CEST, +02:00, UTC-5 or 120, or else NaN."""
    text = cell.strip().lower()
    if text in OFFSET_HOURS:
        return float(OFFSET_HOURS[text] * HOUR_S)
    if re.fullmatch(r"[+-]?[1-9]\d\d?", text) and int(text) % 60 == 0:
        return int(text) * 60.0
    if not (match := _OFFSET.fullmatch(text)):
        return np.nan
    hours = float(f"{match[2]}.{match[4] or 0}") + int(match[3] or 0) / 60
    return (-hours if match[1] == "-" else hours) * HOUR_S


def offset_in_header(header: str) -> float:
    """The offset from UTC in a header such as "Time (UTC+1)" or "Time (EST)", or else NaN."""
    match = _OFFSET_IN_HEADER.search(spaced(header))
    return offset_in(match[1]) if match else np.nan


class Placed(NamedTuple):
    utc_s: Floats
    """Since 1970; NaN if the clock skipped that time."""
    unordered: Bools
    """The rows of a repeated hour that nothing tells apart."""


def to_utc(wall_s: Ints, offset_s: Floats, marked: Bools, zone: str) -> Placed:
    """Place wall-clock times. A repeated hour is told apart by `marked`, or by the rows' order."""
    stated, unordered = ~np.isnan(offset_s), np.zeros(len(wall_s), bool)
    if stated.all():
        return Placed(wall_s - offset_s, unordered)
    readings = [localised(wall_s, zone, summer) for summer in (True, False)]
    first_s, second_s = np.minimum(*readings), np.maximum(*readings)
    repeated = first_s < second_s
    # A mark that other hours bear too means summer time, which is the first pass.
    marks_summer = marked[~repeated].any()
    second_pass = marked ^ marks_summer
    days = wall_s // DAY_S
    for day in np.unique(days[repeated & ~stated]):
        rows = np.flatnonzero((days == day) & repeated)
        if not marked[rows].any() or (marks_summer and marked[rows].all()):
            steps = np.sign(np.diff(wall_s[(days == day) & ~repeated]))
            unordered[rows] = (steps > 0).any() and (steps < 0).any()
            newest_first = steps.sum() < 0 if len(steps) else wall_s[-1] < wall_s[0]
            rows = rows[::-1] if newest_first else rows
            second_pass[rows] = _second_pass(wall_s[rows])
    local_s = np.where(second_pass, second_s, first_s)
    return Placed(np.where(stated, wall_s - offset_s, local_s), unordered)


def localised(wall_s: Ints, zone: str, summer: bool = True, skipped: str = "NaT") -> Floats:
    wall = pd.DatetimeIndex(wall_s.astype("datetime64[s]"))
    local = wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent=skipped)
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
    for zone in (*COMMON_ZONES, *fixed, *RARER_ZONES):
        if np.array_equal(utc.tz_convert(zone).tz_localize(None).asi8 - utc_s, offset_s):
            return zone
    return "UTC"
