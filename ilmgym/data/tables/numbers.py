"""Numbers as people write them: either decimal mark, grouped digits, a currency sign."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ilmgym.arrays import Floats
from ilmgym.data.tables.grid import Source, Stored, legacy_text

_MISSING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "n/e", "nan", "null", "none"}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u2019'", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | {chr(0xFF10 + digit): str(digit) for digit in range(10)}  # full-width digits
    | {"\uff0e": "."}
    | dict.fromkeys("$€£¥\u200b\ufeff")
)
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, then the grouping mark
_NUMBER = {
    name: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([ {group}])(?:\d{{2,3}}\1)*\d{{3}})(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.ASCII,
    )
    for name, (mark, group) in _MARKS.items()
}


def _tidy(cell: str) -> str:
    """Lower case without ornament, or empty if the cell says that there is no value."""
    text = legacy_text(cell).translate(_TYPOGRAPHY).strip().lower()
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        return "-" + text[1:-1].strip()
    return "" if text in _MISSING else text


def is_missing(cell: str) -> bool:
    return not _tidy(cell)


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return any(number.fullmatch(text) for number in _NUMBER.values())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The name of the mark in the first of `cells` that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, Stored):
            text = _tidy(cell)
            fitting = [name for name, number in _NUMBER.items() if number.fullmatch(text)]
            if len(fitting) == 1:
                return fitting[0]
    return None


def parse_numbers(
    cells: Sequence[str],
    lines: Sequence[int],
    column: str,
    source: Source,
    decimal: str | None,
    point_is_decimal: bool,
) -> Floats:
    """One column's numbers, NaN where there is none. `decimal` is the file's mark, if known."""
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = _parse(cell, source, decimal, point_is_decimal)
        except ValueError as error:
            shown = repr(legacy_text(cell).strip()[:40])
            raise source.error(f"{shown} {error}", lines[row], column) from None
    return values


def _parse(cell: str, source: Source, decimal: str | None, point_is_decimal: bool) -> float:
    if isinstance(cell, Stored):
        return float(cell)
    text = _tidy(cell)
    if not text:
        return math.nan
    name = decimal or "point"
    if not _NUMBER[name].fullmatch(text):
        if is_number(cell):
            raise ValueError(f"is not written with a decimal {name}, as the file's numbers are")
        raise ValueError("is not a number")
    if decimal is None and ("," in text or ("." in text and not point_is_decimal)):
        advice = source.advice("decimal", *_MARKS)
        raise ValueError(f"could have a decimal mark or a thousands separator; {advice}")
    mark, group = _MARKS[name]
    return float(text.replace(group, "").replace(" ", "").replace(mark, "."))
