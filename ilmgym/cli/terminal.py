"""What commands share: their options, and printing that never reads text as markup."""

import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, redirect_stdout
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
RecipeName = Annotated[
    str | None,
    typer.Option(
        "--recipe",
        metavar="NAME",
        help="plain learns from rewards (the default), and guided from the optimum too.",
    ),
]
Shield = Annotated[
    bool | None,
    typer.Option("--shield/--no-shield", help="Replace insecure actions by secure ones nearby."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")]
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
_WIDEST_NUMBER, _WIDEST_WORD = 44, 20


def print_json(value: Any) -> None:
    sys.stdout.write(to_json(value))


def aside_if(as_json: bool) -> AbstractContextManager[Any]:
    """Keeps what SB3 or a plugin may print out of the JSON."""
    return redirect_stdout(sys.stderr if as_json else sys.stdout)


def print_table(frame: "pd.DataFrame", title: str = "") -> None:
    """A table that is too wide is printed in parts, each with its first columns of text."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from ilmgym.experiments.reports.formatting import cell_text, is_numeric

    width = shutil.get_terminal_size((_WIDTH_IN_A_PIPE, 0)).columns
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    if title:
        console.print(title, style="bold")
    names = list(map(str, frame.columns))
    rows = [[cell_text(cell) for cell in row] for row in frame.itertuples(index=False)]
    columns = [[row[index] for row in rows] for index in range(len(names))]
    numeric = list(map(is_numeric, columns))
    needs = list(map(_least_width, names, columns, numeric))
    for part in _parts(needs, numeric, width):
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for k in part:
            justify: Any = "right" if numeric[k] else "left"
            fixed = numeric[k] and needs[k] < _WIDEST_NUMBER
            table.add_column(
                names[k], justify=justify, overflow="fold", width=needs[k] if fixed else None
            )
        for row in rows:
            table.add_row(*(row[k] for k in part))
        console.print(table)
        console.print()


def print_comparison(rows: Sequence[Mapping[str, Any]], title: str) -> None:
    """`rows` are evaluations as dicts."""
    from ilmgym.experiments.reports.formatting import (
        comparison_notes,
        comparison_table,
        gain_tables,
    )

    print_table(comparison_table(rows, brief=True), title)
    for heading, table in gain_tables(rows).items():
        print_table(table, heading)
    print(*comparison_notes(rows), sep="\n")


def _least_width(name: str, cells: list[str], numeric: bool) -> int:
    """A number is never broken, while text may break between its words."""
    pieces = [name, *cells] if numeric else " ".join([name, *cells]).split()
    return min(max(map(len, pieces), default=1), _WIDEST_NUMBER if numeric else _WIDEST_WORD)


def _parts(needs: list[int], numeric: list[bool], width: int) -> list[list[int]]:
    """The columns of each part of a table."""
    keys = list(range(max(1, min(3, numeric.index(True))) if True in numeric else 1))[: len(needs)]
    parts = [list(keys)]
    for index in range(len(keys), len(needs)):
        if parts[-1] != keys and sum(needs[k] + 3 for k in [*parts[-1], index]) - 3 > width:
            parts.append(list(keys))
        parts[-1].append(index)
    return parts
