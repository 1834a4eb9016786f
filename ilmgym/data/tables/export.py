"""Write CSV files in which users' text stays text."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ilmgym.files import write_atomically

# Apostrophes already in front of a formula get one more, so that `unquote_formula` is exact.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    """Write `frame` as UTF-8, with its index only if that is named.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, in the header too.
    `read_table` takes it off again.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(map(_quote_formula, frame.columns))
    writer.writerows(map(_quote_formula, row) for row in rows)
    write_atomically(Path(path), text.getvalue())


def _quote_formula(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value


def unquote_formula(text: str) -> str:
    """The text that `write_csv` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
