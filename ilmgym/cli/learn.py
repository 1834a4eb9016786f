"""`ilmgym train`, `sweep` and `report`."""

import json
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from ilmgym.cli.terminal import (
    Env,
    Episodes,
    Json,
    NothingToSet,
    Pretrain,
    RecipeName,
    Scheduler,
    Set,
    Shield,
    Steps,
    aside_if,
    parse_pairs,
    print_comparison,
    print_json,
    print_table,
    split_commas,
)
from ilmgym.errors import InputError, unknown
from ilmgym.plugins import registry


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
        str | None,
        typer.Option(
            "--algo", "--algorithm", help="ppo, a2c, sac, td3, dqn, recurrent_ppo or maskable_ppo."
        ),
    ] = None,
    steps: Steps = None,
    n_envs: Annotated[int | None, typer.Option(min=1, help="Environments in a batch.")] = None,
    episodes: Episodes = None,
    pretrain: Pretrain = None,
    recipe: RecipeName = None,
    shield: Shield = None,
    self_play: Annotated[bool, typer.Option("--self-play", help="Train all the bidders.")] = False,
    hyper: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A setting of the algorithm.")
    ] = None,
    judge: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A parameter that differs in the evaluation."),
    ] = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Write logs to DIR/tensorboard.")
    ] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run in DIR.")] = False,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Train an agent, compare it with the benchmarks, and write DIR/report.html."""
    from ilmgym.experiments.reports.formatting import method_title
    from ilmgym.experiments.training import train as training

    out = out or _default_folder(env, resume, overwrite)
    before = _last_written(out)

    def to_continue() -> str:
        # Until the folder holds this run's settings, a bare --resume would train something else.
        if _last_written(out) in (before, None):
            return "run the same command again"
        return f"ilmgym train {env} --out {shlex.quote(str(out))} --resume"

    with _resumable(to_continue), aside_if(as_json):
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
            evaluation_params=parse_pairs(judge, "--judge"),
            tensorboard=tensorboard,
            recipe=recipe,
            shield=shield,
        )
    if as_json:
        return print_json(results)
    # A run that only imitates takes no steps.
    taken = f"{results['steps']:,} steps in " * bool(results["steps"])
    title = f"{method_title(results)} on {results['id']}: {taken}{results['train_seconds']:.0f} s"
    if results["self_play"]:
        from ilmgym.experiments.reports.run import self_play_table

        print_table(self_play_table(results), title)
    else:
        print_comparison(results["policies"], title)
    print(f"Report: {results['report']}")
    return None


def _default_folder(env: str, resume: bool, overwrite: bool) -> Path:
    def last_number(name: str) -> int:
        endings = [path.name.removeprefix(f"{name}-") for path in Path("runs").glob("*-*")]
        return max((int(ending) for ending in endings if ending.isdecimal()), default=0)

    name = registry.market_name(env)
    if resume and not last_number(name) and last_number(bare := name.partition("-v")[0]):
        name = bare  # the run was begun before the market had versions
    last = last_number(name)
    return Path("runs", f"{name}-{max(1, last) if resume or overwrite else last + 1}")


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
    envs: Annotated[
        list[str] | None,
        typer.Argument(help="Environments, or `all`; with --suite, some of its tasks."),
    ] = None,
    suite: Annotated[
        str | None, typer.Option(metavar="NAME", help="The benchmark's tasks: entry or open.")
    ] = None,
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
    recipe: RecipeName = None,
    shield: Shield = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes; one for each core if unset.")
    ] = None,
    scheduler: Scheduler = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the sweep in DIR.")] = False,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Train every combination of environments, algorithms and seeds. Exits with 1 if one fails."""
    from ilmgym.experiments.reports.sweep import overall_table, summary_table
    from ilmgym.experiments.training.sweep import begun_runs, plan_runs, plan_suite, run_sweep

    names = split_commas(envs)
    given = algorithms, seeds, vary, settings, steps, episodes, pretrain, recipe, shield
    if suite and (vary or settings):
        raise InputError("a suite fixes its parameters; leave out --set and --vary, or --suite")
    if not (names or suite) and any(option is not None for option in given):
        raise InputError("name the environments that these options apply to, also with --resume")
    values = {
        name: [value.strip() for value in text.split(";" if ";" in text else ",")]
        for name, text in parse_pairs(vary, "--vary").items()
    }
    chosen = split_commas(algorithms), _seeds(seeds) if seeds else None
    shared: dict[str, Any] = {"steps": steps, "episodes": episodes, "pretrain": pretrain or 0}
    shared |= {"recipe": (recipe or "plain").lower(), "shield": shield}
    if suite:
        plan = plan_suite(suite, names, *chosen, **shared)
    else:
        names = registry.names("markets") if names == ["all"] else names
        begun = begun_runs(out) if resume else None
        fixed = parse_pairs(settings)
        plan = plan_runs(names, chosen[0], chosen[1] or (0, 1, 2), fixed, values, begun, **shared)
    place = ["--out", str(out), *(["--scheduler", scheduler] if scheduler else [])]
    again = f"ilmgym sweep {shlex.join(place)} --resume"

    def to_continue() -> str:
        return again if plan.keys() <= begun_runs(out).keys() else "run the same command again"

    with _resumable(to_continue):
        rows = run_sweep(plan, out, resume, workers or os.cpu_count() or 1, scheduler)
    failed = [row for row in rows if row["status"] == "failed"]
    if as_json:
        print_json(rows)
    else:
        print_table(summary_table(rows, brief=True), "Means over seeds, with 95 % intervals")
        if len(overall := overall_table(rows)):
            print_table(overall, "Over all tasks")
        for row in (row for row in rows if row["beats_reference"]):
            print(f"{row['run']} beats the reference ({row['reference']}); the report says more.")
        print(f"Table: {out / 'results.csv'}\nReport: {out / 'report.html'}")
    for row in failed:
        print(f"failed: {row['run']}: {row['error']}", file=sys.stderr)
    if failed:
        print(f"To train them again: {again}", file=sys.stderr)
        raise typer.Exit(1)


def report(
    folder: Annotated[Path, typer.Argument(help="The folder of a run or of a sweep.")],
    figures: Annotated[
        str | None,
        typer.Option(metavar="svg|pdf|png", help="Also write each figure, with its data as CSV."),
    ] = None,
    settings: NothingToSet = None,
    as_json: Json = False,
) -> None:
    """Write FOLDER/report.html again, and on request its figures for a paper."""
    from ilmgym.core.figure_files import FORMATS
    from ilmgym.experiments.runs import RunFolder
    from ilmgym.experiments.training import sweep, train

    if figures not in (None, *FORMATS):
        raise unknown("format", figures, FORMATS, "--figures")
    with aside_if(as_json):
        if (folder / "sweep.json").exists():
            files = sweep.redraw(folder, figures)
        else:
            files = train.redraw(RunFolder(folder), figures)
    data = [file.with_suffix(".csv") for file in files]
    if as_json:
        return print_json({"report": folder / "report.html", "figures": files, "data": data})
    for file, table in zip(files, data, strict=True):
        print(f"Figure: {file}, with its data in {table.name}")
    print(f"Report: {folder / 'report.html'}")
    return None


@contextmanager
def _resumable(command: Callable[[], str]) -> Iterator[None]:
    """After Ctrl-C or a failed write, say which `command` continues the work."""
    try:
        yield
    except KeyboardInterrupt:
        print(f"Stopped. To continue: {command()}", file=sys.stderr)
        raise
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        raise InputError(f"{cause}. To continue once that is fixed: {command()}") from error


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for item in split_commas([text]):
        first, dash, last = item.partition("-")
        last = last if dash else first
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last)):
            raise InputError(f"--seeds {text}: write whole numbers such as 0,1,2 or 0-4")
        seeds += range(int(first), int(last) + 1)
    return seeds
