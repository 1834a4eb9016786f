"""The one reader behind every CSV and xlsx table, the users' and our own.

    table = read_table(path, [text("supplier"), integer("bus"), number("price", ge=0, default=0)])
    table["price"]                                   # a numpy array
    raise table.error(row, "bus", "no such bus")     # names the file, line and column

Options ride on the path, as in `offers.csv?decimal=comma`, so a file parameter is `str | Path`.
"""

import operator
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.data.tables.export import unquote_formula
from ilmgym.data.tables.grid import (
    FOOTER,
    SERIES_OPTIONS,
    TOTALS,
    Grid,
    Row,
    Source,
    folded,
    legacy_text,
    needs_code_page,
    open_grid,
)
from ilmgym.data.tables.numbers import decimal_mark, is_number, parse_numbers
from ilmgym.data.tables.units import conversion_remark, spaced, unit_in
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from ilmgym.physics.network import Network

_MOST_FOOTER_ROWS = 50
_LARGEST_INTEGER = 2**53  # beyond it, a float cannot tell neighbours apart
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")


@dataclass(frozen=True)
class Column:
    """A declared column. With a `default`, it may be absent or have empty cells."""

    name: str
    kind: Literal["text", "number", "integer"]
    default: Any = None
    aliases: Sequence[str] = ()
    ge: float | None = None
    gt: float | None = None
    le: float | None = None
    lt: float | None = None

    @property
    def spellings(self) -> list[str]:
        """The folded headers that mean this column, the best first."""
        return [folded(each) for each in (self.name, *self.aliases, self.name.removesuffix("_mw"))]


def text(name: str, default: str | None = None, aliases: Sequence[str] = ()) -> Column:
    """A column of text, trimmed."""
    return Column(name, "text", default, aliases)


def number(
    name: str, default: float | None = None, aliases: Sequence[str] = (), **bounds: float
) -> Column:
    """A column of finite floats within `ge`, `gt`, `le` and `lt`. `default` may be NaN or inf."""
    return Column(name, "number", default, aliases, **bounds)


def integer(
    name: str, default: int | None = None, aliases: Sequence[str] = (), **bounds: float
) -> Column:
    """A column of whole numbers within `ge`, `gt`, `le` and `lt`."""
    return Column(name, "integer", default, aliases, **bounds)


@dataclass(frozen=True)
class Table:
    """The declared columns as arrays, by their declared names. Rows count from 0."""

    source: Source
    columns: dict[str, Array]
    lines: list[int]
    headers: dict[str, str]  # as the file spells them, for the columns that it has

    @property
    def name(self) -> str:
        return self.source.name

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, column: str) -> Array:
        return self.columns[column]

    def has(self, column: str) -> bool:
        """Whether the file has this column, rather than leaving it to its default."""
        return column in self.headers

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)

    def error(self, row: int, column: str | None, cause: str) -> InputError:
        """The error for a fault that the caller found in `row`."""
        header = None if column is None else self.headers.get(column, column)
        return self.source.error(cause, self.lines[row], header)

    def require(self, valid: Bools, column: str, cause: str) -> None:
        """Refuse the first row that is not `valid`. The message is its value, then `cause`."""
        if not np.all(valid):
            row = int(np.argmin(valid))
            raise self.error(row, column, f"{_shown(self[column][row])} {cause}")

    def buses(self, net: "Network", column: str = "bus") -> Ints:
        """The position in `net` of each row's bus."""
        positions = np.empty(len(self), np.int64)
        for row, bus_id in enumerate(self[column].tolist()):
            try:
                positions[row] = net.bus_index(bus_id)
            except InputError as error:
                raise self.error(row, column, str(error)) from None
        return positions

    def require_unique(self, *columns: str) -> None:
        """Refuse a row that repeats an earlier one in all of `columns`."""
        first_row: dict[tuple[Any, ...], int] = {}
        for row, key in enumerate(zip(*(self[column] for column in columns), strict=True)):
            if (first := first_row.setdefault(key, row)) != row:
                cause = f"{', '.join(map(_shown, key))} is already on line {self.lines[first]}"
                raise self.error(row, columns[-1], cause)


def bundled(relative_path: str) -> Path:
    """The path of a file that ships with ilmgym, such as "wu/reserve_offers.csv"."""
    return Path(__file__).parents[1] / "cases" / relative_path


def read_table(
    source: str | Path | pd.DataFrame,
    columns: Sequence[Column],
    *,
    max_rows: int | None = None,
) -> Table:
    """Read the declared `columns` of a CSV file, an xlsx workbook or a DataFrame.

    Other columns are ignored, as are titles and `#` comments above the header. Footers and totals
    are skipped, and kW, GW and cents are converted, each with a warning. Text comes as an array of
    `str` objects, numbers as float64 and integers as int64.
    """
    with open_grid(source, partial(_count_named, columns)) as grid:
        if unused := [option for option in SERIES_OPTIONS if option in grid.source.options]:
            raise grid.source.error(f"the option {unused[0]} is only for time series")
        positions = _find_columns(grid, columns)
        rows = list(islice(grid.rows, None if max_rows is None else max_rows + _MOST_FOOTER_ROWS))
        unread = sum(1 for _ in grid.rows)
    if not unread:
        _drop_footer(grid, rows, {positions[c.name]: c for c in columns if c.name in positions})
    if max_rows is not None:
        limits.require_at_most(len(rows) + unread, max_rows, "rows", grid.source.name)
    if not rows:
        raise grid.source.error("has no rows under its header")

    lines = [line for line, _ in rows]
    cells = {name: [row[position] for _, row in rows] for name, position in positions.items()}
    headers = {name: grid.header[position] for name, position in positions.items()}
    table = Table(grid.source, {}, lines, headers)
    numeric = (cells.get(column.name, []) for column in columns if column.kind != "text")
    decimal = grid.source.options.get("decimal") or decimal_mark(chain.from_iterable(numeric))
    for column in columns:
        own = cells.get(column.name, [""] * len(lines))
        if column.kind == "text":
            table.columns[column.name] = _texts(table, column, own)
        else:
            header = headers.get(column.name, column.name)
            values = parse_numbers(own, lines, header, grid.source, decimal, grid.point_is_decimal)
            if column.name in positions and (factor := _factor(grid, positions[column.name])) != 1:
                values = (values * factor).round(12)
            table.columns[column.name] = _checked_numbers(table, column, values)
    return table


def _drop_footer(grid: Grid, rows: list[Row], columns: dict[int, Column]) -> None:
    """Remove the notes and totals from the end of `rows`. `columns` are by their position."""
    skipped = []
    while len(rows) > 1 and (_is_note(rows, columns) or _is_total(grid, rows, columns)):
        skipped.append(rows.pop())
    if skipped:
        line, cells = skipped[-1]
        shown = legacy_text(next(cell for cell in cells if cell.strip())).strip()[:40]
        remark = f"line {line} ({shown!r}) and any below it were skipped as totals or a footer"
        warnings.warn(f"{grid.source.name}: {remark}", stacklevel=3)


def _is_note(rows: list[Row], columns: dict[int, Column]) -> bool:
    """Whether the last row is a remark. A lone name is not: it may be a row that lacks values."""
    line, cells = rows[-1]
    first, text = next((i, legacy_text(cell)) for i, cell in enumerate(cells) if cell.strip())
    numeric = [i for i, column in columns.items() if column.kind != "text"]
    needed = [i for i in numeric if columns[i].default is None]
    if all(is_number(cells[i]) for i in needed) if needed else any(map(is_number, cells)):
        return False
    if FOOTER.match(text):
        return True
    is_alone = not any(map(str.strip, cells[first + 1 :])) and not is_number(text)
    stands_apart = line > rows[-2][0] + 1 or len(text.split()) > 3 or text.startswith(("#", "*"))
    return is_alone and (first in numeric or (bool(needed) and stands_apart))


def _is_total(grid: Grid, rows: list[Row], columns: dict[int, Column]) -> bool:
    """Whether the last row sums up the others. A supplier may be called Total, so check."""
    cells = rows[-1][1]
    is_labelled = any(TOTALS.fullmatch(cell) for cell in cells)
    is_complete = all(
        cells[i].strip() if column.kind == "text" else is_number(cells[i])
        for i, column in columns.items()
        if column.default is None
    )
    if is_complete and not is_labelled:
        return False
    given = [i for i, column in columns.items() if column.kind != "text" and is_number(cells[i])]
    data = [row for row in rows[:-1] if not any(map(TOTALS.fullmatch, row[1]))]
    sums, summaries = _summaries(grid, [*data, rows[-1]], given)
    if not is_complete:
        return is_labelled or (sums > 0 and summaries == len(given) and not cells[0].strip())
    if sums and summaries < len(given):
        remark = f"line {rows[-1][0]} was read as data; remove it if it is a row of totals"
        warnings.warn(f"{grid.source.name}: {remark}", stacklevel=4)
    return sums > 0 and summaries == len(given)


def _summaries(grid: Grid, rows: list[Row], positions: list[int]) -> tuple[int, int]:
    """In how many columns the last of `rows` has the others' sum, and in how many a sum or mean."""
    texts = [row[i] for _, row in rows for i in positions]
    decimal = grid.source.options.get("decimal") or decimal_mark(texts) or "point"
    try:
        values = parse_numbers(texts, [0] * len(texts), "", grid.source, decimal, True)
    except InputError:  # reading the column will name the place
        return 0, 0
    if len(rows) < 3 or not positions:
        return 0, 0
    *above, last = np.nan_to_num(values).reshape(len(rows), -1)
    with np.errstate(all="ignore"):
        is_sum = np.isclose(np.sum(above, axis=0), last, 2e-3) & (last != 0)
        weights = np.column_stack([np.ones(len(above)), np.array(above)[:, is_sum]])
        means = weights.T @ above / weights.sum(axis=0)[:, None]
        is_mean = np.isclose(means, last, 1e-2).any(axis=0)
    return int(is_sum.sum()), int((is_sum | is_mean).sum())


def _texts(table: Table, column: Column, cells: list[str]) -> Array:
    values = np.empty(len(cells), dtype=object)
    for row, cell in enumerate(cells):
        visible = unicodedata.normalize("NFC", legacy_text(cell)).translate(_INVISIBLE)
        value = unquote_formula(visible.strip())
        if needs_code_page(cell):
            advice = table.source.advice("encoding", "cp1252")
            cause = f"the text is not UTF-8; if it reads {value!r}, {advice}, or name its code page"
            raise table.error(row, column.name, cause)
        if not value and column.default is None:
            raise table.error(row, column.name, "a value is needed")
        values[row] = value or column.default
    return values


def _checked_numbers(table: Table, column: Column, values: Floats) -> Array:
    empty = np.isnan(values)
    if column.default is None and empty.any():
        raise table.error(int(empty.argmax()), column.name, "a value is needed")
    rules = [(np.isfinite(values) | (values == column.default), "must be finite")]
    if column.kind == "integer":
        rules.append((values == np.floor(values), "must be a whole number"))
        rules.append((np.abs(values) <= _LARGEST_INTEGER, "is too large"))
    for bound, holds, words in [
        (column.ge, operator.ge, "at least"),
        (column.gt, operator.gt, "more than"),
        (column.le, operator.le, "at most"),
        (column.lt, operator.lt, "less than"),
    ]:
        if bound is not None:
            rules.append((holds(values, bound), f"must be {words} {_shown(bound)}"))
    for valid, cause in rules:
        if len(faults := np.flatnonzero(~valid & ~empty)):
            raise table.error(int(faults[0]), column.name, f"{_shown(values[faults[0]])} {cause}")
    if empty.any():
        values[empty] = column.default
    return values.astype(np.int64) if column.kind == "integer" else values


def _shown(value: Any) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.12g}"


_BRACKETED_UNIT = re.compile(r"[(\[][^)\]]*[)\]]\s*$")
_KILO_OR_GIGA = re.compile(r"[kg](?=w|va)", re.IGNORECASE)
_TRAILING_UNIT = re.compile(r"(?<=\w) (in )?(\S{1,5} ?)??(/ ?|per )?[kmg](wh?|var?)$")
_NEAR_ENOUGH_TO_BE_A_SLIP = 0.9


def _without_unit(header: str) -> str:
    """Fold "Price ($/MWh)" as "price"."""
    return folded(_BRACKETED_UNIT.sub("", header))


def _unconverted(header: str) -> str:
    """The same, unless the unit needs converting: then a column in MW beside it goes first."""
    return _without_unit(header) if unit_in(header).factor == 1 else ""


def _in_mega(header: str) -> str:
    """Fold "min_kw" as "min_mw"."""
    return folded(_KILO_OR_GIGA.sub("m", header))


def _without_trailing_unit(header: str) -> str:
    """Fold "price in ct/kWh" as "price"."""
    return folded(_TRAILING_UNIT.sub("", spaced(header))) if unit_in(header).factor != 1 else ""


_FOLDS = (folded, _unconverted, _in_mega, _without_unit, _without_trailing_unit)


def _count_named(columns: Sequence[Column], cells: Sequence[str]) -> float:
    """How many of the declared columns a row names."""
    words = [cell for cell in cells if len(cell) < 100 and not cell[:1].isdigit()]
    keys = {fold(word) for word in words for fold in _FOLDS}
    return sum(not keys.isdisjoint(column.spellings) for column in columns)


def _find_columns(grid: Grid, columns: Sequence[Column]) -> dict[str, int]:
    """The position of each declared column that the header has."""
    positions: dict[str, int] = {}
    for fold in _FOLDS:
        keys = [fold(header) for header in grid.header]
        wanted = [(column.name, each) for column in columns for each in column.spellings]
        for name, spelling in sorted(wanted, key=lambda pair: pair[1] != folded(pair[0])):
            found = [i for i, key in enumerate(keys) if key == spelling]
            if name in positions or not set(found) - set(positions.values()):
                continue
            if len(found) > 1:
                both = " and ".join(repr(grid.header[i]) for i in found[:2])
                raise grid.source.error(f"{both} both name {name}; rename one", grid.header_line)
            positions[name] = found[0]
    spare = {
        folded(each): each for i, each in enumerate(grid.header) if i not in positions.values()
    }
    required = [column.name for column in columns if column.default is None]
    for column in columns:
        if column.name not in positions:
            _refuse_absence(grid, column.name, spare, required)
    return positions


def _factor(grid: Grid, position: int) -> float:
    """What brings a column to MW, or to money per MWh, by its header or the row of units."""
    header, below = grid.header[position], grid.units[position]
    named, unit = (
        unit_in(header),
        unit_in(f"{header} {below}" if not unit_in(below).name else below),
    )
    cause = None
    if unit.is_bare_cents:
        cause = "cents could be for a kWh or a MWh; write the unit as ct/kWh or ct/MWh"
    elif named.name.endswith(("W", "Wh", "VA", "var")) and named.factor != unit.factor:
        cause = f"the header says {named.written} and the row of units {unit.written}; correct one"
    elif unit.factor != 1 and re.search(r"[²³^]|wh?\)?2", f"{header} {below}".lower()):
        cause = "a squared unit must be in MW or MWh; convert the values and the unit"
    if cause:
        raise grid.source.error(cause, grid.header_line, header)
    if unit.factor != 1:
        warnings.warn(f"{grid.source.name}: {conversion_remark(header, unit)}", stacklevel=3)
    return unit.factor


def _refuse_absence(grid: Grid, name: str, spare: dict[str, str], required: Sequence[str]) -> None:
    """Refuse a missing column that is required, or that seems only to be misspelt."""
    if name in required:
        near = get_close_matches(folded(name), spare, n=1)
        hint = f"is {spare[near[0]]!r} meant?" if near else f"it needs {', '.join(required)}"
        raise grid.source.error(f"the header has no column {name!r}; {hint}", grid.header_line)
    same_digits = [key for key in spare if re.sub(r"\D", "", key) == re.sub(r"\D", "", name)]
    if near := get_close_matches(folded(name), same_digits, 1, _NEAR_ENOUGH_TO_BE_A_SLIP):
        cause = f"looks like {name!r}; spell it so, or give it a name less like that"
        raise grid.source.error(cause, grid.header_line, spare[near[0]])
