"""The one reader behind every CSV and xlsx table, the users' and our own.

    table = read_table(path, [text("supplier"), integer("bus"), number("price", ge=0, default=0)])
    table["price"]                                   # a numpy array
    raise table.error(row, "bus", "no such bus")     # names the file, line and column

Options ride on the path, as in `offers.csv?decimal=comma`, so a file parameter is `str | Path`.
"""

import operator
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ilmgym import limits
from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.data.tables.export import unquote_formula
from ilmgym.data.tables.grid import (
    SERIES_OPTIONS,
    Grid,
    Source,
    legacy_text,
    needs_code_page,
    open_grid,
)
from ilmgym.data.tables.numbers import decimal_mark, parse_numbers
from ilmgym.errors import InputError

if TYPE_CHECKING:
    from ilmgym.physics.network import Network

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

    Other columns are ignored, as are titles and `#` comments above the header. Text comes as an
    array of `str` objects, numbers as float64 and integers as int64.
    """
    with open_grid(source, partial(_count_named, columns)) as grid:
        if unused := [option for option in SERIES_OPTIONS if option in grid.source.options]:
            raise grid.source.error(f"the option {unused[0]} is only for time series")
        positions = _find_columns(grid, columns)
        lines, cells = _collect(grid, positions, max_rows)
    if not lines:
        raise grid.source.error("has no rows under its header")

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
            table.columns[column.name] = _checked_numbers(table, column, values)
    return table


def _collect(
    grid: Grid, positions: dict[str, int], max_rows: int | None
) -> tuple[list[int], dict[str, list[str]]]:
    lines: list[int] = []
    cells: dict[str, list[str]] = {name: [] for name in positions}
    for line, row in grid.rows:
        lines.append(line)
        if max_rows is not None and len(lines) > max_rows:
            count = len(lines) + sum(1 for _ in grid.rows)
            limits.require_at_most(count, max_rows, "rows", grid.source.name)
        for name, position in positions.items():
            cells[name].append(row[position])
    return lines, cells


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
_NEAR_ENOUGH_TO_BE_A_SLIP = 0.9


def folded(name: str) -> str:
    """Only the letters and digits of `name`: "Quantity (MW)" and "quantity_mw" fold alike."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_unit(header: str) -> str:
    """Fold "Price ($/MWh)" as "price". A unit in kW or GW stays: its numbers would be misread."""
    return folded(header if _KILO_OR_GIGA.search(header) else _BRACKETED_UNIT.sub("", header))


def _count_named(columns: Sequence[Column], cells: Sequence[str]) -> float:
    """How many of the declared columns a row names."""
    words = [cell for cell in cells if len(cell) < 100 and not cell[:1].isdigit()]
    keys = {fold(word) for word in words for fold in (folded, _without_unit)}
    return sum(not keys.isdisjoint(column.spellings) for column in columns)


def _find_columns(grid: Grid, columns: Sequence[Column]) -> dict[str, int]:
    """The position of each declared column that the header has."""
    positions: dict[str, int] = {}
    for fold in (folded, _without_unit):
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
            _refuse_other_scale(grid, column.spellings, spare)
            _refuse_absence(grid, column.name, spare, required)
    return positions


def _refuse_other_scale(grid: Grid, spellings: list[str], spare: dict[str, str]) -> None:
    """Refuse a column in kW, GW or kvar, which a default would otherwise stand in for."""
    for header in spare.values():
        meanings = {folded(_KILO_OR_GIGA.sub("m", header)), folded(_BRACKETED_UNIT.sub("", header))}
        if _KILO_OR_GIGA.search(header) and not meanings.isdisjoint(spellings):
            cause = "the unit must be MW, MWh, MVA or Mvar; convert the values and the header"
            raise grid.source.error(cause, grid.header_line, header)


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
