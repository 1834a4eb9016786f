"""A CSV file, workbook or DataFrame as a header and a stream of rows of text."""

import codecs
import csv
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, islice, takewhile
from numbers import Real
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import unquote

import pandas as pd

from ilmgym import limits
from ilmgym.data.tables.units import unit_in
from ilmgym.errors import InputError, unknown

_CHOICES = {
    "decimal": ("point", "comma"),
    "dates": ("dmy", "mdy", "ymd"),
    "stamps": ("start", "end"),
    "minutes": ("5", "10", "15", "20", "30", "60", "120", "180", "240", "360", "480", "720"),
}
SERIES_OPTIONS = ("column", "where", "tz", "dates", "stamps", "time", "minutes", "unit")
_OPTIONS = ("encoding", "sheet", "decimal", *SERIES_OPTIONS)
_BYTE_ORDER_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
TOTALS = re.compile(
    r"\W*(grand |daily |day |sub-?)?(totals?|totale|totaal|totalt|sum|summe|summa|suma|somme"
    r"|gesamt(summe)?|insgesamt|i alt|average|avg|mean|mittel(wert)?|(min|max)(imum)?)\b.{0,30}",
    re.IGNORECASE,
)
FOOTER = re.compile(
    r"\s*([#*©]\s|\(c\)|-{3}|={3}|[^\W\d][^:]{2,30}: |(sources?|notes?|quelle|copyright"
    r"|generated|exported|created|downloaded|printed|disclaimer|end of|all rights|last updated)\b"
    r"|(end|eof)\s*$)",
    re.IGNORECASE,
)
_FIGURES = re.compile(r"\s*[-+(]?[$€£]?\d[\d\s.,:/'+\-TZ)]*")  # a number, a date or a time
_OTHER_UNITS = re.compile(r"\W*(%|p\.?u\.?|h|hours?|s|min|kv|hz|utc.*|gmt.*|units?)\W*", re.I)
_FRAME = "DataFrame"
_UNDECODED = re.compile("[\udc80-\udcff]+")


class Stored(str):
    """A number that a workbook or DataFrame held as one, so that its point is not in doubt."""

    __slots__ = ()


@dataclass(frozen=True)
class Source:
    """Where a table comes from, with the options that settle what is ambiguous in it."""

    name: str
    options: dict[str, str] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        return Path(self.name).expanduser()

    def error(self, cause: str, line: int | None = None, column: str | None = None) -> InputError:
        place = [self.name]
        if line is not None:
            place.append(f"line {line}")
        if column is not None:
            place.append(f"column {column!r}")
        return InputError(" ".join(f"{', '.join(place)}: {cause}".splitlines()))

    def advice(self, option: str, *values: str) -> str:
        """The end of a message: how to set `option` to one of `values`."""
        if self.name == _FRAME:
            if option == "where":
                filters = (dict(item.split(":", 1) for item in split_filter(v)) for v in values)
                return "pass " + " or ".join(f"where={each!r}" for each in filters)
            if option in ("column", "tz"):
                return "pass " + " or ".join(f"{option}={value!r}" for value in values)
        joiner = "&" if self.options else "?"
        escaped = (re.sub("[%&?]", lambda m: f"%{ord(m[0]):X}", value) for value in values)
        choices = " or ".join(f"{joiner}{option}={value}" for value in escaped)
        return f"{'save it as CSV and ' * (self.name == _FRAME)}add {choices} to the path"


def split_filter(text: str) -> list[str]:
    """The items of `A:x,B:y`. A comma with no column after it is part of a value."""
    return [item for item in re.split(r",(?=[^,:]*:)", text.strip(",")) if item]


def _locate(path: str | Path) -> Source:
    """Split `offers.csv?decimal=comma&sheet=Bids`, unless a file has that very name."""
    name, query = str(path), ""
    if "?" in name and not _exists(name):
        name, _, query = name.rpartition("?")
    source = Source(name)
    for option, value in (_option(name, item) for item in query.split("&") if item):
        earlier = source.options.get(option) if option == "where" else None
        source.options[option] = f"{earlier},{value}" if earlier else value
    if not _exists(name):
        raise source.error("no such file")
    if not source.path.is_file():
        raise source.error("is not a regular file; name a CSV or xlsx file")
    limits.require_at_most(source.path.stat().st_size, limits.FILE_BYTES, "bytes", name)
    return source


def _exists(name: str) -> bool:
    try:
        return Path(name).expanduser().exists()
    except (OSError, RuntimeError):  # a name that is too long, or an unknown ~user
        return False


def _option(name: str, item: str) -> tuple[str, str]:
    option, _, value = (unquote(part) for part in item.partition("="))
    if option not in _OPTIONS:
        raise unknown("option", option, _OPTIONS, name)
    if option in _CHOICES and value not in _CHOICES[option]:
        raise InputError(f"{name}: {option} must be {' or '.join(_CHOICES[option])}, not {value!r}")
    if option == "encoding":
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            raise InputError(f"{name}: unknown encoding {value!r}; try cp1252 or utf-8") from None
    return option, value


def _open_text(source: Source, head: bytes) -> TextIO:
    """Open a text file that begins with `head`.

    Bytes that are not UTF-8 pass through undecoded, for `legacy_text` to judge where they matter.
    """
    encoding = source.options.get("encoding") or _marked_encoding(head)
    if encoding:
        return source.path.open(encoding=encoding, newline="")
    if b"\0" in head:
        raise source.error("is neither text nor an xlsx workbook; save it as CSV or xlsx")
    return source.path.open(encoding="utf-8-sig", errors="surrogateescape", newline="")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 > 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def legacy_text(cell: str, code_page: str = "cp1252") -> str:
    """`cell`, with any bytes that were not UTF-8 read in `code_page`."""
    if cell.isascii() or not _UNDECODED.search(cell):
        return cell
    return cell.encode("utf-8", "surrogateescape").decode(code_page, "replace")


def needs_code_page(cell: str) -> bool:
    """Whether the reading of `cell` depends on which legacy code page it is in.

    It does not where a few accents sit among Latin letters, and Windows' Western and Central
    European pages agree on them. Bytes under 0xA0 are other letters on DOS and the Macintosh.
    """
    runs = _UNDECODED.findall(cell)
    return bool(runs) and (
        any(len(run) > 2 or min(run) < "\udca0" for run in runs)
        or not re.search("[A-Za-z]{2}", cell)
        or legacy_text(cell, "cp1252") != legacy_text(cell, "cp1250")
    )


Row = tuple[int, Sequence[str]]  # a line number, and the cells on that line
Likeness = Callable[[Sequence[str]], float]  # how much a row looks like the header; 0 is not at all

_LINES_SEARCHED_FOR_HEADER = 200
_DELIMITERS = ";,\t|"  # a lone column takes the first, which keeps its decimal commas whole


@dataclass(frozen=True)
class Grid:
    """An open table. `rows` leaves out empty rows, and pads short ones to the header's length."""

    source: Source
    header_line: int
    header: list[str]
    units: list[str]  # for each column, what a row of units under the header says
    titles: list[str]  # the lines above the header
    rows: Iterator[Row]
    point_is_decimal: bool = False  # where commas part the fields, 1.234 is not a thousand


def folded(name: str) -> str:
    """Only the letters and digits of `name`: "Quantity (MW)" and "quantity_mw" fold alike."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@contextmanager
def open_grid(table: str | Path | pd.DataFrame, likeness: Likeness) -> Iterator[Grid]:
    """Open `table`, whose header is the row near its top with the greatest `likeness`."""
    if isinstance(table, pd.DataFrame):
        yield _frame_grid(table)
        return
    if not isinstance(table, str | Path):
        raise InputError(f"a table is a path or a DataFrame, not {type(table).__name__}")
    source = _locate(table)
    try:
        with ExitStack() as stack:
            with source.path.open("rb") as file:
                head = file.read(1024)
            if head.startswith(b"PK\x03\x04"):
                yield _workbook_grid(source, likeness, stack)
            elif "sheet" in source.options:
                raise source.error("the option sheet is only for workbooks")
            else:
                yield _csv_grid(source, stack.enter_context(_open_text(source, head)), likeness)
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror or error}") from None
    except UnicodeError as error:
        encoding = getattr(error, "encoding", source.options.get("encoding"))
        advice = source.advice("encoding", "NAME")
        raise source.error(f"is not valid {encoding}; if it is not damaged, {advice}") from None


def _grid(source: Source, titles: list[str], rows: Iterator[Row], delimiter: str = "") -> Grid:
    """The table whose header is the first of `rows`."""
    line, cells = next(rows)
    names = [_tidy(cell) for cell in cells]
    rows = _data_records(names, (row for row in rows if any(map(str.strip, row[1]))))
    rows = _fitted(source, rows, len(names), delimiter)
    units, top = [""] * len(names), list(islice(rows, 3))
    # The line of units is the first under the header, or follows one line of longer names.
    wordy = list(takewhile(lambda row: not any(map(_FIGURES.match, row[1])), top[:2]))
    count = max((i + 1 for i, row in enumerate(wordy) if _names_units(row[1])), default=0)
    for _, row in top[:count]:
        units = [f"{unit} {_tidy(cell)}".strip() for unit, cell in zip(units, row, strict=False)]
    point_is_decimal = delimiter == "," or (bool(delimiter) and len(names) == 1)
    titles = [_tidy(title) for title in titles]
    return Grid(source, line, names, units, titles, chain(top[count:], rows), point_is_decimal)


def _tidy(cell: str) -> str:
    return " ".join(legacy_text(cell).replace("\ufeff", "").split())


def _names_units(cells: Sequence[str]) -> bool:
    """Whether a cell is a unit. "Plant 5 MW" is a name, since a unit has no figure in front."""
    texts = [_tidy(cell) for cell in cells if not re.search(r"(?<![\w^/+-])\d", cell)]
    return any(unit_in(text).written or _OTHER_UNITS.fullmatch(text) for text in texts)


def _data_records(header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    """Some archives begin each row with its type: I or H for a header, D for data, C for a comment.

    Of those, keep the data under this header, and a second H row, which holds units.
    """
    top = list(islice(rows, 4))
    rows, types = chain(top, rows), [cells[0].strip() for _, cells in top]
    if header[:1] not in (["I"], ["H"]) or "D" not in types or not set(types) <= set("CDHIT"):
        yield from rows
        return
    is_ours, follows_header = True, True
    for line, cells in rows:
        kind = cells[0].strip()
        if kind == "H" and follows_header:
            if _names_units(cells[1:]):
                yield line, cells
        elif kind == header[0]:
            is_ours = list(filter(None, map(_tidy, cells))) == list(filter(None, header))
        elif kind == "D" and is_ours:
            yield line, cells
        follows_header = False


def _fitted(source: Source, rows: Iterator[Row], width: int, delimiter: str) -> Iterator[Row]:
    """Rows with at least `width` cells. A sentence that its commas have cut up is joined again."""
    first_width = 0
    for line, cells in rows:
        first_width = first_width or len(cells)
        # An unquoted comma in a number also shifts a row whose last field is empty.
        shifted = delimiter == "," and len(cells) > first_width
        if delimiter and len(cells) > width and (shifted or any(map(str.strip, cells[width:]))):
            if any(map(_FIGURES.fullmatch, cells)) and not FOOTER.match(legacy_text(cells[0])):
                cause = f"{len(cells)} fields under a header of {width}"
                raise source.error(f"{cause}; put quotes round a value with {delimiter!r}", line)
            cells = [f"{delimiter} ".join(cells)]
        yield line, [*cells, *[""] * (width - len(cells))] if len(cells) < width else cells


def _rank(cells: Sequence[str], likeness: Likeness) -> tuple[float, bool]:
    """Order candidates for the header: a comment loses to a row that is as like it."""
    text = "".join(cells).strip()
    return (likeness(cells), not text.startswith("#")) if text else (-1, False)


def _csv_grid(source: Source, file: TextIO, likeness: Likeness) -> Grid:
    top = list(islice(file, _LINES_SEARCHED_FOR_HEADER))
    if top:
        top[0] = top[0].lstrip("\ufeff")
    candidates = [
        (_rank(cells, likeness), -start, len(cells), -order, cells)
        for start, line in enumerate(top)
        for order, delimiter in enumerate(_DELIMITERS)
        if order == 0 or delimiter in line
        for cells in [_first_record(top[start:], delimiter)]
    ]
    if not candidates or max(candidates)[0][0] < 0:
        raise source.error("is empty")
    _, start, _, order, _ = max(candidates)
    delimiter = _DELIMITERS[-order]
    rows = _csv_rows(source, chain(top[-start:], file), delimiter, first_line=1 - start)
    return _grid(source, top[:-start], rows, delimiter)


def _first_record(lines: list[str], delimiter: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return [lines[0]]


def _csv_rows(
    source: Source, lines: Iterator[str], delimiter: str, first_line: int
) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise source.error(f"a quotation mark is unpaired or misplaced ({error})", line) from None


def _workbook_grid(source: Source, likeness: Likeness, stack: ExitStack) -> Grid:
    """The sheet that was asked for, or else the only one that has the header."""

    @cache
    def workbook(values: bool) -> Any:
        return stack.enter_context(closing(_load_workbook(source, values, stack)))

    with _damage_reported(source):
        titles = [sheet.title for sheet in workbook(False).worksheets]
    if wanted := source.options.get("sheet"):
        matches = [title for title in titles if title.casefold() == wanted.casefold()]
        if not matches:
            raise unknown("sheet", wanted, titles, source.name)
        titles = matches
    ranks, grids = {}, {}
    for title in titles:
        rows = _sheet_rows(source, workbook, title)
        top = list(islice(rows, _LINES_SEARCHED_FOR_HEADER))
        if any(any(cells) for _, cells in top):
            header = max(top, key=lambda row: _rank(row[1], likeness))
            ranks[title] = int(likeness(header[1]))
            above = [" ".join(cells) for _, cells in top[: header[0] - 1]]
            grids[title] = _grid(source, above, chain(top[header[0] - 1 :], rows))
    if not grids:
        raise source.error("is empty")
    best = [title for title in ranks if ranks[title] == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]] > 0:
        raise source.error(f"several sheets could be meant; {source.advice('sheet', *best[:6])}")
    return grids[best[0]]


def _load_workbook(source: Source, values: bool, stack: ExitStack) -> Any:
    from openpyxl import load_workbook

    file = stack.enter_context(source.path.open("rb"))  # a name would have to end in .xlsx
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.require_at_most(size, limits.FILE_BYTES, "unpacked bytes", source.name)
    with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
        return load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _sheet_rows(source: Source, workbook: Callable[[bool], Any], title: str) -> Iterator[Row]:
    """Each row of a sheet. A formula gives its saved value, or its own text if it has none."""

    def rows_of(values: bool) -> Iterator[tuple[int, Any]]:
        sheet = workbook(values)[title]
        sheet.reset_dimensions()  # some writers understate them, which would drop rows
        yield from enumerate(sheet.iter_rows(), start=1)

    with _damage_reported(source):
        saved_rows = rows_of(values=True)  # opened only if there is a formula
        for line, cells in rows_of(values=False):
            if any(cell.data_type == "f" for cell in cells):
                saved = next(row for number, row in saved_rows if number == line)
                cells = [
                    cell if result.value is None and result.data_type == "n" else result
                    for cell, result in zip(cells, saved, strict=True)
                ]
            yield line, [_as_text(cell.value) for cell in cells]


@contextmanager
def _damage_reported(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
        raise source.error("is not a readable xlsx workbook; unpack it or save it again") from None


def _frame_grid(frame: pd.DataFrame) -> Grid:
    named = any(name is not None and name not in frame.columns for name in frame.index.names)
    if named or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    records = enumerate(frame.itertuples(index=False, name=None), start=1)
    rows = ((line, [_as_text(value) for value in record]) for line, record in records)
    header: Row = 0, [str(name) for name in frame.columns]
    return replace(_grid(Source(_FRAME), [], chain([header], rows)), point_is_decimal=True)


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return Stored(str(value).removesuffix(".0"))
    return str(value)
