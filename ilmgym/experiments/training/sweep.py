"""Many runs, of which none that has finished is lost or repeated.

A worker trains in a folder of its own and sends the files back. They enter the sweep's folder by
one rename, so a run is either there in full or still to do.
"""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

from ilmgym.core.make import make_market
from ilmgym.errors import InputError, one_line, unknown
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.reports.sweep import write_report, write_results
from ilmgym.experiments.runs import (
    FORMAT_VERSION,
    RunFolder,
    RunSpec,
    claimed,
    file_digests,
    read_versioned,
    version_meant,
)
from ilmgym.experiments.training import train
from ilmgym.experiments.training.algorithms import ALGORITHMS, algorithms_for
from ilmgym.experiments.workers import Parcel, run_tasks
from ilmgym.files import to_json, write_atomically
from ilmgym.plugins.suites import suite
from ilmgym.progress import progress_bar

_RESULTS = (
    "reference",
    "gap",
    "gap_to_bound",
    "insecure",
    "shield_acted",
    "shield_failed",
    "decision_seconds",
    "steps",
    "score",
    "regret",
    "gain",
    "payoff",
    "secure",
    "secure_where_optimum_is",
    "gap_before_rl",
    "score_before_rl",
    "beats_reference",
    "currency",
    "episodes",
    "train_seconds",
    "train_cpu_seconds",
)


def plan_runs(
    envs: Sequence[str],
    algorithms: Sequence[str],
    seeds: Sequence[int],
    fixed: Mapping[str, Any],
    varied: Mapping[str, Sequence[Any]],
    begun: Mapping[str, RunSpec] | None = None,
    **shared: Any,
) -> dict[str, RunSpec]:
    """Every combination by its folder's name, less algorithms that cannot act in a market.

    Bad parameters are refused here, before anything is trained. Runs that join those `begun` in a
    stored sweep take their version of the market, and the defaults of their time.
    """
    for name in fixed.keys() & varied.keys():
        raise InputError(f"{name} is given to both --set and --vary")
    wanted = [algorithm.lower() for algorithm in algorithms]
    variants = [dict(zip(varied, values, strict=True)) for values in product(*varied.values())]
    plan = {}
    earlier = {spec.env: (name, spec) for name, spec in (begun or {}).items() if not spec.task}
    for asked, (number, variant) in product(envs, enumerate(variants, 1)):
        stem = env = version_meant(asked, earlier)
        spec = RunSpec(env, {**fixed, **variant}, **shared)
        if spec.task:
            stem = spec.task
        elif env in earlier:
            name, first = earlier[env]
            stem = name.rpartition(f"-{first.algorithm}-")[0]
            spec = replace(spec, params_format=first.params_format)
        market = make_market(env, spec.in_force(spec.params))
        usable = [a for a in wanted if a in algorithms_for(market) or a not in ALGORITHMS]
        spec = train.with_shield_chosen(spec, market)
        guided = spec.recipe == "guided"
        for algorithm in usable or wanted or ["ppo" if guided else market.recipe.algorithm]:
            train.checked_recipe(replace(spec, algorithm=algorithm), market)
            method = algorithm + "-guided" * guided + "-shield" * bool(spec.shield)
            for seed in seeds:
                name = f"{stem}-{method}{f'-variant{number}' if varied else ''}-seed{seed}"
                plan[name] = replace(spec, seed=seed, algorithm=algorithm)
    return plan


def plan_suite(
    name: str,
    only: Sequence[str] = (),
    algorithms: Sequence[str] = (),
    seeds: Sequence[int] | None = None,
    episodes: int | None = None,
    **shared: Any,
) -> dict[str, RunSpec]:
    """The runs of a suite's tasks, or of `only` some. Other seeds or episodes suit a trial."""
    tasks = {task.name: task for task in suite(name)}
    for title in set(only) - tasks.keys():
        raise unknown(f"task of the suite {name}", title, tasks)
    plan: dict[str, RunSpec] = {}
    for task in (tasks[title] for title in only or tasks):
        changes = {k: v for k, v in task.params.items() if task.training_params.get(k) != v}
        own: dict[str, Any] = {"task": task.name, "episodes": episodes or task.episodes}
        chosen = task.seeds if seeds is None else seeds
        plan |= plan_runs(
            [task.env],
            algorithms,
            chosen,
            task.training_params,
            {},
            evaluation_params=changes,
            **own,
            **shared,
        )
    return plan


def begun_runs(out: Path) -> dict[str, RunSpec]:
    """The plan of the sweep in a folder, if there is one."""
    entries = _entries(out / "sweep.json")
    return {name: RunSpec.stored(entry["spec"]) for name, entry in entries.items()}


def _entries(file: Path) -> Any:
    return read_versioned(file, FORMAT_VERSION, {"runs"})["runs"] if file.exists() else {}


def run_sweep(
    plan: Mapping[str, RunSpec], out: Path, resume: bool, workers: int, scheduler: str | None
) -> list[dict[str, Any]]:
    """Train what is still to do, write the table and the report, and return one row a run."""
    if not plan and not (resume and (out / "sweep.json").exists()):
        raise InputError("name the environments to sweep, or give --resume the folder of a sweep")
    with claimed(out):
        plan = _stored_plan(plan, out / "sweep.json", resume)
        folders = {name: RunFolder(out / "runs" / name) for name in plan}
        parcels: dict[str, Parcel] = {}
        tasks, call_id = {}, uuid4().hex
        for name, spec in plan.items():
            if not folders[name].exists():
                key = to_json(spec.params)
                parcels[key] = parcels.get(key) or Parcel.pack(spec.params)
                tasks[name] = (spec, parcels[key], call_id)
        errors = {}
        with progress_bar("Sweeping", len(tasks)) as show:
            finished = run_tasks(_train_apart, tasks, workers, scheduler) if tasks else ()
            for done, (name, result) in enumerate(finished, 1):
                if isinstance(result, BaseException):
                    errors[name] = one_line(result)
                else:
                    _store(result, folders[name].path)
                show(done)
        rows, records = _results(plan, out, errors)
        write_results(rows, out, FORMAT_VERSION)
        write_report(rows, records, out)
    return rows


def redraw(out: Path, figures: str | None) -> list[Path]:
    """Write a sweep's report again. Returns the files of its `figures`, in that format."""
    plan = begun_runs(out)
    with claimed(out):
        known = {row["run"]: row["error"] for row in _entries(out / "results.json")}
        missing = [name for name in plan if not RunFolder(out / "runs" / name).exists()]
        errors = {name: known.get(name) or "not trained yet" for name in missing}
        return write_report(*_results(plan, out, errors), out, figures)


def _results(
    plan: Mapping[str, RunSpec], out: Path, errors: Mapping[str, str]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """A row for each run, and the record of each finished one."""
    finished = [name for name in plan if name not in errors]
    records = {name: train.finished_record(RunFolder(out / "runs" / name)) for name in finished}
    return [_row(name, plan[name], records.get(name), errors.get(name)) for name in plan], records


def _stored_plan(plan: Mapping[str, RunSpec], file: Path, resume: bool) -> Mapping[str, RunSpec]:
    """Record the plan. A resumed sweep may gain runs, but none of its runs may change."""
    if file.exists() and not resume:
        raise InputError(f"{file.parent}: holds a sweep already; add --resume or change --out")
    ours = ("runs", "results.csv", "report.html")
    if not file.exists() and any((file.parent / name).exists() for name in ours):
        raise InputError(f"{file.parent}: holds files that a sweep would replace; change --out")
    runs = _entries(file)
    for entry in runs.values():
        entry["spec"] = RunSpec.stored(entry["spec"]).plain()
    for name, spec in plan.items():
        entry = {"spec": spec.plain(), "files_sha256": file_digests(spec.params)}
        # Seeds are averaged, so they too must agree in all else.
        first = next((other for other in runs if _less_seed(other) == _less_seed(name)), name)
        if name not in runs and runs.get(first, entry)["files_sha256"] != entry["files_sha256"]:
            raise InputError(f"{file}: a file has changed since {first} was planned; change --out")
        runs.setdefault(name, entry)
        if runs[first]["spec"] | {"seed": spec.seed} != entry["spec"]:
            raise InputError(
                f"{file}: {first} was planned with other settings; repeat them, or change --out"
            )
    stored = {name: RunSpec.stored(entry["spec"]) for name, entry in runs.items()}
    for name, spec in stored.items():
        finished = RunFolder(file.parent / "runs" / name).exists()
        if not finished and file_digests(spec.params) != runs[name]["files_sha256"]:
            raise InputError(f"{file}: a file of {name} has gone or changed since it was planned")
    write_atomically(file, to_json({"format_version": FORMAT_VERSION, "runs": runs}))
    return stored


def _less_seed(name: str) -> str:
    return name.rpartition("-seed")[0] or name


def _train_apart(spec: RunSpec, parcel: Parcel, call_id: str) -> dict[str, bytes]:
    plays = _shared_plays(
        call_id,
        spec.env,
        to_json([spec.params, spec.evaluation_params, spec.params_format]),
        spec.episodes,
    )
    with TemporaryDirectory() as scratch, parcel.unpacked() as params:
        folder = RunFolder(scratch)
        train.run(spec, params, folder, plays=plays)
        return {file.name: file.read_bytes() for file in folder.files() if file.exists()}


@lru_cache(maxsize=1)
def _shared_plays(call_id: str, env: str, params: str, episodes: int | None) -> dict[str, Play]:
    """The benchmarks' plays, which a worker keeps for its next seed or algorithm.

    They serve one call of `run_sweep` only, since files and plugins may change between two.
    """
    return {}


def _store(files: Mapping[str, bytes], folder: Path) -> None:
    draft = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    for name, content in files.items():
        write_atomically(draft / name, content)
    draft.rename(folder)


def _row(name: str, spec: RunSpec, record: Any, error: str | None) -> dict[str, Any]:
    results = {} if error else train.summary(record)
    return {
        "run": name,
        "task": spec.task,
        "env": spec.env,
        "algorithm": spec.algorithm,
        "recipe": spec.recipe,
        "shielded": bool(spec.shield),
        "seed": spec.seed,
        "params": dict(spec.params),
        "evaluation_params": dict(spec.evaluation_params),
        "pretrain": spec.pretrain,
        "status": "failed" if error else "complete",
        **{measure: results.get(measure) for measure in _RESULTS},
        "error": error,
    }
