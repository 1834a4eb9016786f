"""From the wall clock to UTC, through the clock changes."""

from collections.abc import Callable
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from ilmgym.arrays import Bools, Floats, Ints
from ilmgym.data.series.stamps import DAY_S, Stamps
from ilmgym.errors import unknown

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
