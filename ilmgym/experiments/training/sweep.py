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
from ilmgym.errors import InputError, one_line
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.reports.sweep import write_results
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
from ilmgym.experiments.training.algorithms import ALGORITHMS, algorithms_for, full_recipe
from ilmgym.experiments.workers import Parcel, run_tasks
from ilmgym.files import to_json, write_atomically
from ilmgym.progress import progress_bar

_RESULTS = (
    "reference",
    "steps",
    "score",
    "regret",
    "payoff",
    "secure",
    "secure_where_optimum_is",
    "score_before_rl",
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
    earlier = {spec.env: (name, spec) for name, spec in (begun or {}).items()}
    for asked, (number, variant) in product(envs, enumerate(variants, 1)):
        stem = env = version_meant(asked, earlier)
        spec = RunSpec(env, {**fixed, **variant}, **shared)
        if env in earlier:
            name, first = earlier[env]
            stem = name.rpartition(f"-{first.algorithm}-")[0]
            spec = replace(spec, params_format=first.params_format)
        market = make_market(env, spec.in_force(spec.params))
        usable = [a for a in wanted if a in algorithms_for(market) or a not in ALGORITHMS]
        for algorithm in usable or wanted or [market.recipe.algorithm]:
            full_recipe(market, algorithm, {})
            for seed in seeds:
                name = f"{stem}-{algorithm}{f'-variant{number}' if varied else ''}-seed{seed}"
                plan[name] = replace(spec, seed=seed, algorithm=algorithm)
    return plan


def begun_runs(out: Path) -> dict[str, RunSpec]:
    """The plan of the sweep in a folder, if there is one."""
    entries = _entries(out / "sweep.json")
    return {name: RunSpec.stored(entry["spec"]) for name, entry in entries.items()}


def _entries(file: Path) -> dict[str, Any]:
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
        rows = [_row(name, plan[name], folders[name], errors.get(name)) for name in plan]
        curves = {name: folders[name].record()["curve"] for name in plan if name not in errors}
        write_results(rows, curves, out, FORMAT_VERSION)
    return rows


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
        call_id, spec.env, to_json([spec.params, spec.params_format]), spec.episodes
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


def _row(name: str, spec: RunSpec, folder: RunFolder, error: str | None) -> dict[str, Any]:
    results = {} if error else train.summary(folder.record())
    return {
        "run": name,
        "env": spec.env,
        "algorithm": spec.algorithm,
        "seed": spec.seed,
        "params": dict(spec.params),
        "pretrain": spec.pretrain,
        "status": "failed" if error else "complete",
        **{measure: results.get(measure) for measure in _RESULTS},
        "error": error,
    }
