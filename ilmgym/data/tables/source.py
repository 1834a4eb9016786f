"""A table's file: the options that ride on its path, and how its bytes become text."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO
from urllib.parse import unquote

from ilmgym import limits
from ilmgym.errors import InputError, unknown

_CHOICES = {
    "decimal": ("point", "comma"),
    "dates": ("dmy", "mdy", "ymd"),
    "stamps": ("start", "end"),
}
SERIES_OPTIONS = ("column", "where", "tz", "dates", "stamps")
_OPTIONS = ("encoding", "sheet", "decimal", *SERIES_OPTIONS)
_BYTE_ORDER_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]+")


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
        joiner = "&" if self.options else "?"
        return f"add {' or '.join(f'{joiner}{option}={value}' for value in values)} to the path"


def locate(path: str | Path) -> Source:
    """Split `offers.csv?decimal=comma&sheet=Bids`, unless a file has that very name."""
    name, query = str(path), ""
    if "?" in name and not _exists(name):
        name, _, query = name.rpartition("?")
    source = Source(name, dict(_option(name, item) for item in query.split("&") if item))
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


def open_text(source: Source, head: bytes) -> TextIO:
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
