"""`ilmgym train`, `compare`, `sweep` and `dataset`."""

import json
import os
import shlex
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ilmgym.cli.terminal import (
    Env,
    Episodes,
    Json,
    Pretrain,
    Scheduler,
    Set,
    Steps,
    parse_pairs,
    print_json,
    print_table,
    split_commas,
)
from ilmgym.errors import InputError
from ilmgym.plugins import registry

_LEGEND = "Means for one decision, with 95 % intervals. Score: 1 is optimal, 0 the best constant."


def train(
    env: Env,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run folder; a new one in runs/ if unset."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The seed of training; 0 if unset.")
    ] = None,
    algorithm: Annotated[
        str | None, typer.Option("--algo", "--algorithm", help="ppo, a2c, sac, td3 or dqn.")
    ] = None,
    steps: Steps = None,
    n_envs: Annotated[int | None, typer.Option(min=1, help="Environments in a batch.")] = None,
    episodes: Episodes = None,
    pretrain: Pretrain = None,
    self_play: Annotated[bool, typer.Option("--self-play", help="Train all the bidders.")] = False,
    hyper: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A setting of the algorithm.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run in DIR.")] = False,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Train an agent, compare it with the benchmarks, and write DIR/report.html."""
    from ilmgym.experiments.training import train as training

    out = out or _default_folder(registry.market_name(env), reuse_last=resume or overwrite)
    before = _last_written(out)
    try:
        with redirect_stdout(sys.stderr if as_json else sys.stdout):  # SB3 or a plugin may print
            results = training.train(
                env,
                out,
                parse_pairs(settings),
                seed=seed,
                algorithm=algorithm,
                steps=steps,
                n_envs=n_envs,
                episodes=episodes,
                pretrain=pretrain,
                self_play=self_play,
                settings={k: _literal(v) for k, v in parse_pairs(hyper, "--hyper").items()},
                resume=resume,
                overwrite=overwrite,
            )
    except KeyboardInterrupt:
        # Until the folder holds this run's settings, a bare --resume would train something else.
        advice = "run the same command again"
        if _last_written(out) not in (before, None):
            advice = f"ilmgym train {env} --out {shlex.quote(str(out))} --resume"
        print(f"Stopped. To continue: {advice}", file=sys.stderr)
        raise
    if as_json:
        return print_json(results)
    title = (
        f"{results['algorithm'].upper()} on {results['id']}: {results['steps']:,} steps in "
        f"{results['train_seconds']:.0f} s; the optimum is {results['reference']}"
    )
    from ilmgym.experiments.reports.run import comparison_table, self_play_table

    if results["self_play"]:
        print_table(self_play_table(results), title)
    else:
        print_table(comparison_table(results["policies"]), title)
        print(_LEGEND)
    if results["days"]:
        print(f"Series: {results['days']}")
    print(f"Report: {results['report']}")
    return None


def compare(
    env: Env,
    policy: Annotated[
        list[str] | None,
        typer.Option(help="A policy's name or a run folder. Repeatable; all benchmarks if unset."),
    ] = None,
    episodes: Episodes = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the scenarios.")] = 0,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Compare policies side by side, on the same scenarios."""
    from ilmgym.experiments.evaluation.bench import compare_policies
    from ilmgym.experiments.reports.formatting import comparison_table

    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        results = compare_policies(env, policy, episodes, seed, parse_pairs(settings))
    rows = [asdict(result) for result in results]
    if as_json:
        return print_json(rows)
    first = results[0]
    title = f"{env}, {first.episodes} episodes; the optimum is {first.reference}"
    print_table(comparison_table(rows), title)
    print(_LEGEND)
    return None


def _default_folder(name: str, reuse_last: bool) -> Path:
    endings = [path.name.removeprefix(f"{name}-") for path in Path("runs").glob("*-*")]
    last = max((int(ending) for ending in endings if ending.isdecimal()), default=0)
    return Path("runs", f"{name}-{max(1, last) if reuse_last else last + 1}")


def _last_written(out: Path) -> int | None:
    from ilmgym.experiments.runs import RunFolder

    folder = RunFolder(out)
    return folder.record_file.stat().st_mtime_ns if folder.exists() else None


def _literal(text: str) -> Any:
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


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
    steps: Steps = None,
    episodes: Episodes = None,
    pretrain: Pretrain = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; one for each core if unset.")
    ] = None,
    scheduler: Scheduler = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the sweep in DIR.")] = False,
    settings: Set = None,
    as_json: Json = False,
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
    env: Env,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .npz or .csv file; ENV.npz if unset.")
    ] = None,
    size: Annotated[int, typer.Option(min=1, help="The number of decisions.")] = 10_000,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed of the scenarios. Evaluation uses 0.")
    ] = 1,
    workers: Annotated[int, typer.Option(min=1, help="Local processes.")] = 1,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
    settings: Set = None,
    as_json: Json = False,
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
