"""`ilmgym compare`, `decide` and `dataset`: the commands that put a policy to work."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ilmgym.cli.terminal import (
    Env,
    Episodes,
    Json,
    Overwrite,
    Scheduler,
    Set,
    Shield,
    aside_if,
    parse_pairs,
    print_comparison,
    print_json,
    print_table,
)
from ilmgym.errors import InputError
from ilmgym.plugins import registry

if TYPE_CHECKING:
    import pandas as pd

_MOST_SCENARIOS_PRINTED = 10

Table = Annotated[
    Path | None,
    typer.Option("--out", metavar="FILE", help="Write each decision, in physical units, as CSV."),
]


def compare(
    env: Env,
    policy: Annotated[
        list[str] | None,
        typer.Option(help="A policy's name or a run folder. Repeatable; all benchmarks if unset."),
    ] = None,
    episodes: Episodes = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the scenarios.")] = 0,
    shield: Shield = None,
    out: Table = None,
    overwrite: Overwrite = False,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Compare policies side by side, on the same scenarios."""
    import pandas as pd

    from ilmgym.experiments.evaluation.bench import play_all
    from ilmgym.experiments.evaluation.rollout import decision_table

    _require_free(out, overwrite)
    with aside_if(as_json):
        bench, plays = play_all(env, policy, episodes, seed, parse_pairs(settings), shield)
        rows = [asdict(bench.evaluate(played, name)) for played, name in plays]
        if out:
            tables = {name: decision_table(bench, played) for played, name in plays}
            _write(pd.concat(tables, names=["policy", None]).droplevel(1), out)
    if as_json:
        return print_json(rows)
    print_comparison(rows, f"{env}, {bench.episodes} episode{'s' * (bench.episodes != 1)}")
    if bench.market.days:
        print(f"Series: {bench.market.days.summary}.")
    if out:
        print(f"Decisions: {out}")
    return None


def decide(
    run: Annotated[Path, typer.Argument(help="The folder of a finished run.")],
    scenario: Annotated[
        str,
        typer.Option(
            metavar="FILE",
            help="CSV, xlsx or JSON: a row for each case, under names that `ilmgym show` lists.",
        ),
    ],
    seed: Annotated[int, typer.Option(min=0, help="Draws the values that FILE leaves out.")] = 0,
    out: Table = None,
    overwrite: Overwrite = False,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Give a trained agent's decision for your own numbers, beside the optimum's."""
    from ilmgym.experiments.evaluation.bench import as_trained, evaluation_market
    from ilmgym.experiments.evaluation.rollout import decisions_for
    from ilmgym.experiments.runs import RunFolder

    _require_free(out, overwrite)
    with aside_if(as_json):
        trained = as_trained(RunFolder(run).spec().env, [run], parse_pairs(settings))
        table = decisions_for(evaluation_market(*trained), run, scenario, seed)
    if out:
        _write(table, out)
    if as_json:
        return print_json(table.to_dict("records"))
    for row in range(min(len(table), _MOST_SCENARIOS_PRINTED)):
        print_table(_side_by_side(table, row), f"Scenario {row + 1} of {len(table)}")
    if drawn := table.attrs["drawn"]:
        listed = ", ".join(drawn[:5]) + ", ..." * (len(drawn) > 5)
        print(f"{scenario} leaves out {len(drawn)} of the inputs, so these were drawn: {listed}")
    if out:
        print(f"Decisions: {out}")
    elif drawn or len(table) > _MOST_SCENARIOS_PRINTED:
        print("--out or --json gives every scenario, with all its inputs.")
    return None


def dataset(
    env: Env,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A .npz or .csv file, or with --minari an id; ENV.npz if unset."
        ),
    ] = None,
    size: Annotated[int, typer.Option(min=1, help="The number of decisions.")] = 10_000,
    policy: Annotated[
        str, typer.Option(help="Whose decisions: a policy's name or a run folder.")
    ] = "optimal",
    minari: Annotated[bool, typer.Option("--minari", help="Write a local Minari dataset.")] = False,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed of the scenarios. Evaluation uses 0.")
    ] = 1,
    workers: Annotated[int, typer.Option(min=1, help="Local processes.")] = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Export observations, actions and payoffs, for imitation and offline learning."""
    from ilmgym.experiments.evaluation.dataset import write_dataset

    name = registry.market_name(env)
    out = out or Path(f"ilmgym/{name}/{Path(policy).name}-v0" if minari else f"{name}.npz")
    with aside_if(as_json):
        about = write_dataset(
            env,
            parse_pairs(settings),
            size,
            seed,
            out,
            workers,
            scheduler,
            policy=policy,
            minari=minari,
            overwrite=overwrite,
        )
    if as_json:
        return print_json(about)
    whose = "optimal decisions" if policy == "optimal" else f"decisions of {policy}"
    print(f"Wrote {size:,} {whose} to {about['file']}")
    if minari:
        print(f"minari.load_dataset({about['minari_id']!r}) opens them.")
    return None


def _require_free(out: Path | None, overwrite: bool) -> None:
    if out and (out.suffix.lower() != ".csv" or out.is_dir()):
        raise InputError(f"--out {out}: give a file whose name ends in .csv")
    if out and out.exists() and not overwrite:
        raise InputError(f"{out}: exists already; add --overwrite, or change --out")


def _write(table: "pd.DataFrame", out: Path) -> None:
    from ilmgym.data.tables.export import write_csv

    out.parent.mkdir(parents=True, exist_ok=True)
    write_csv(table, out)


def _side_by_side(table: "pd.DataFrame", row: int) -> "pd.DataFrame":
    """The agent's decision and the optimum's, less the moves that both leave at zero."""
    import pandas as pd

    from ilmgym.experiments.evaluation.rollout import OPTIMAL

    values = table.iloc[[row]].to_dict("records")[0]
    own = [name for name in values if name not in table.attrs["scenario"]]
    paired = [name for name in own if OPTIMAL + name in values]
    shield = [name for name in ("shield_acted", "shield_failed") if name in values]
    lines = [
        {"Quantity": name, "Agent": values[name], "Optimum": values.get(OPTIMAL + name)}
        for name in ([*paired, *shield, "regret"] if paired else own)
    ]
    verdicts = ("payoff", "secure", "shield_acted", "regret")
    shown = [x for x in lines if x["Agent"] or x["Optimum"] or x["Quantity"] in verdicts]
    return pd.DataFrame(shown, dtype=object).dropna(how="all", axis=1)
