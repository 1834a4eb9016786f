"""`ilmgym clear` and `reproduce`."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ilmgym.cli.terminal import Json, NothingToSet, Set, parse_pairs, print_json, print_table
from ilmgym.errors import InputError
from ilmgym.files import to_json, write_atomically
from ilmgym.plugins import registry

if TYPE_CHECKING:
    from ilmgym.envs.common.results import Cleared


def clear(
    market: Annotated[
        str, typer.Argument(help=f"One of {', '.join(registry.names('clearings'))}.")
    ],
    settings: Set = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write result.json and CSV tables there.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files in DIR.")] = False,
    parameters: Annotated[
        bool, typer.Option("--parameters", help="Only list the market's parameters.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Solve one market without an agent, on its paper's data or on yours."""
    import pandas as pd

    from ilmgym.experiments import clear as clearings
    from ilmgym.experiments.reports.formatting import cell_text

    if parameters:
        _, params, title = clearings.clearing(market)
        rows = params.describe()
        return print_json(rows) if as_json else print_table(pd.DataFrame(rows, dtype=object), title)
    cleared = clearings.clear(market, parse_pairs(settings))
    if out is not None:
        _write(cleared, out, overwrite)
    if as_json:
        return print_json(cleared.to_json())
    for name, table in cleared.tables.items():
        if len(table):
            print_table(table, name.replace("_", " ").capitalize())
    for name, value in cleared.facts.items():
        if text := cell_text(value):
            print(f"{name}: {text}")
    amount = f"{cell_text(cleared.objective)} {cleared.unit}".rstrip()
    print(f"Objective: {amount} ({cleared.reference})")
    return None


def reproduce(
    papers: Annotated[
        list[str] | None, typer.Argument(help="wu, liao, tuan, el-samahy or yousefi; all if unset.")
    ] = None,
    settings: NothingToSet = None,
    as_json: Json = False,
) -> None:
    """Recompute the papers' figures. The exit status is 1 if one that should agree does not."""
    import pandas as pd

    from ilmgym.experiments import reproduce as figures
    from ilmgym.progress import track

    chosen = track(papers or list(figures.PAPERS), "Recomputing")
    rows = [asdict(figure) for paper in chosen for figure in figures.reproduce(paper)]
    counts = Counter(row["status"] for row in rows)
    if as_json:
        print_json(rows)
    else:
        print_table(pd.DataFrame(rows))
        print(", ".join(f"{count} {status}" for status, count in counts.most_common()))
    if counts["mismatch"]:
        raise typer.Exit(1)


def _write(cleared: "Cleared", out: Path, overwrite: bool) -> None:
    from ilmgym.data.tables.export import write_csv

    tables = {out / f"{name}.csv": table for name, table in cleared.tables.items()}
    for file in (out / "result.json", *tables):
        if file.exists() and not overwrite:
            raise InputError(f"{file}: exists already; add --overwrite, or change --out")
    out.mkdir(parents=True, exist_ok=True)
    for file, table in tables.items():
        write_csv(table, file)
    write_atomically(out / "result.json", to_json(cleared.to_json()))
