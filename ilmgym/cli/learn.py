"""`ilmgym train` and `compare`."""

import json
import shlex
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ilmgym.cli.options import Env, Episodes, Json, Pretrain, Set, Steps, parse_pairs
from ilmgym.cli.output import print_json, print_table
from ilmgym.plugins.registry import market_name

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
    from ilmgym.experiments.training.self_play import SelfPlay
    from ilmgym.experiments.training.solo import Solo

    out = out or _default_folder(market_name(env), reuse_last=resume or overwrite)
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
    print_table((SelfPlay if results["self_play"] else Solo).table(results), title)
    if not results["self_play"]:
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
