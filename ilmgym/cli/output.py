"""Printing results. Text is never read as markup."""

import shutil
import sys
from typing import TYPE_CHECKING, Any

from ilmgym.files import to_json

if TYPE_CHECKING:
    import pandas as pd

_WIDTH_IN_A_PIPE = 160


def print_json(value: Any) -> None:
    sys.stdout.write(to_json(value))


def print_table(frame: "pd.DataFrame", title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from ilmgym.experiments.reports.formatting import cell_text, is_numeric

    rows = [[cell_text(cell) for cell in row] for row in frame.itertuples(index=False)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(frame.columns):
        numeric = is_numeric(row[index] for row in rows)
        table.add_column(str(name), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = shutil.get_terminal_size((_WIDTH_IN_A_PIPE, 0)).columns
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    if title:
        console.print(title, style="bold")
    console.print(table)
    console.print()
