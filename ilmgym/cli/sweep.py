"""`ilmgym sweep` and `dataset`, the commands that can run on a cluster."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from ilmgym.cli import options
from ilmgym.cli.options import parse_pairs, split_commas
from ilmgym.cli.output import print_json, print_table
from ilmgym.errors import InputError
from ilmgym.plugins import registry


def sweep(
    envs: Annotated[list[str] | None, typer.Argument(help="Environments, or `all`.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The sweep's folder.")] = Path(
        "runs/sweep"
    ),
    algorithms: Annotated[
        list[str] | None,
        typer.Option("--algo", "--algorithm", help="Such as ppo,sac; each recipe's own if unset."),
    ] = None,
    seeds: Annotated[str | None, typer.Option(help="Such as 0,1,2 (the default) or 0-4.")] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B", help="Values of a parameter. Use ; if they hold commas."),
    ] = None,
    steps: options.Steps = None,
    episodes: options.Episodes = None,
    pretrain: options.Pretrain = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; one for each core if unset.")
    ] = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the sweep in DIR.")] = False,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Train environments x algorithms x seeds x parameter values. Exits with 1 if a run fails."""
    from ilmgym.experiments.reports.sweep import summary_table
    from ilmgym.experiments.training.sweep import begun_runs, plan_runs, run_sweep

    names = split_commas(envs)
    given = algorithms, seeds, vary, settings, steps, episodes, pretrain
    if not names and any(option is not None for option in given):
        raise InputError("name the environments that these options apply to, also with --resume")
    values = {
        name: [value.strip() for value in text.split(";" if ";" in text else ",")]
        for name, text in parse_pairs(vary, "--vary").items()
    }
    plan = plan_runs(
        registry.names("markets") if names == ["all"] else names,
        split_commas(algorithms),
        _seeds(seeds or "0-2"),
        parse_pairs(settings),
        values,
        begun_runs(out) if resume else None,
        steps=steps,
        episodes=episodes,
        pretrain=pretrain or 0,
    )
    try:
        rows = run_sweep(plan, out, resume, workers or os.cpu_count() or 1, scheduler)
    except KeyboardInterrupt:
        place = ["--out", str(out), *(["--scheduler", scheduler] if scheduler else [])]
        print(f"Stopped. To continue: ilmgym sweep {shlex.join(place)} --resume", file=sys.stderr)
        raise
    failed = [row for row in rows if row["status"] == "failed"]
    if as_json:
        print_json(rows)
    else:
        print_table(summary_table(rows), "Means over seeds, with 95 % intervals")
        print(f"Table: {out / 'results.csv'}\nReport: {out / 'report.html'}")
    for row in failed:
        print(f"failed: {row['run']}: {row['error']}", file=sys.stderr)
    if failed:
        raise typer.Exit(1)


def dataset(
    env: options.Env,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .npz or .csv file; ENV.npz if unset.")
    ] = None,
    size: Annotated[int, typer.Option(min=1, help="The number of decisions.")] = 10_000,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed of the scenarios. Evaluation uses 0.")
    ] = 1,
    workers: Annotated[int, typer.Option(min=1, help="Local processes.")] = 1,
    scheduler: options.Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Export observations, optimal actions and payoffs, for imitation and offline learning."""
    from ilmgym.experiments.evaluation.dataset import write_dataset

    out = out or Path(f"{registry.market_name(env)}.npz")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: exists already; add --overwrite, or change --out")
    about = write_dataset(env, parse_pairs(settings), size, seed, out, workers, scheduler)
    print_json(about) if as_json else print(f"Wrote {size:,} optimal decisions to {out}")


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for item in split_commas([text]):
        first, dash, last = item.partition("-")
        last = last if dash else first
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last)):
            raise InputError(f"--seeds {text}: write whole numbers such as 0,1,2 or 0-4")
        seeds += range(int(first), int(last) + 1)
    return seeds
