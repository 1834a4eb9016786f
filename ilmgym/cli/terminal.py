"""What commands share: their options, and printing that never reads text as markup."""

import shutil
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ilmgym.errors import InputError
from ilmgym.files import to_json


def _refuse_settings(context: typer.Context, pairs: list[str] | None) -> None:
    if pairs:
        raise InputError(f"--set {pairs[0]}: `{context.command_path}` has no parameters")


Env = Annotated[str, typer.Argument(help="An environment, as `ilmgym list` names it.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A parameter. Repeatable.")
]
NothingToSet = Annotated[
    list[str] | None, typer.Option("--set", hidden=True, callback=_refuse_settings)
]
Episodes = Annotated[int | None, typer.Option(min=1, help="Episodes of evaluation.")]
Steps = Annotated[int | None, typer.Option(min=0, help="Training steps, if not the recipe's.")]
Pretrain = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Imitate N optimal decisions first.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, not locally.")
]


def parse_pairs(pairs: Iterable[str] | None, option: str = "--set") -> dict[str, str]:
    """The values of a repeated NAME=VALUE option, by name."""
    values: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not (name and equals):
            raise InputError(f"{option} {pair}: write it as NAME=VALUE")
        if name in values:
            raise InputError(f"{option} {name} is given twice")
        values[name] = value
    return values


def split_commas(values: Iterable[str] | None) -> list[str]:
    """The items of an option that may be repeated, or hold a list such as `a,b`."""
    return [item.strip() for value in values or () for item in value.split(",") if item.strip()]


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
