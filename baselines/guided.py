"""Train the guided recipe on the suites' tasks, and write results/guided.md.

    python baselines/guided.py                         every task, on its three seeds
    python baselines/guided.py ILAuction --seeds 0     only some
    python baselines/guided.py --tabulate              train nothing

It trains and judges as `ilmgym train --recipe guided` does, but draws no report, and plays only the
optimum and the engineer's rule beside the agent. So it gives no score, which needs the best
constant action. A run that is already in results/runs/guided/ is not trained again.
"""

import argparse
import json
import sys
from collections import defaultdict
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from results_page import RESULTS, write_results

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.errors import unknown
from ilmgym.experiments.evaluation.bench import Bench, evaluation_market
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.reports.formatting import MEASURES, markdown_table, percent_text
from ilmgym.experiments.reports.run import BARE
from ilmgym.experiments.runs import FORMAT_VERSION, RunSpec, versions
from ilmgym.experiments.training.algorithms import plain_recipe
from ilmgym.experiments.training.learning import learn
from ilmgym.experiments.training.sweep import plan_suite
from ilmgym.experiments.training.tasks import Solo
from ilmgym.experiments.training.train import checked_recipe
from ilmgym.files import to_json, write_atomically
from ilmgym.plugins.registry import market_id

RAW = RESULTS / "runs" / "guided"
TASKS = {task.name: suite for suite in ("entry", "open") for task in ilmgym.suite(suite)}
NO_SCORE = {"score": None, "score_interval": None}


class FinalOnly(Solo):
    """The agent is judged once, at the end."""

    def measure(self, model: Any) -> dict[str, Any]:
        return {}


def run(spec: RunSpec, plays: dict[str, Play]) -> dict[str, Any]:
    """`plays` are the benchmarks', which the seeds of a task share."""
    market = judged = make_market(spec.env, spec.params)
    if spec.evaluation_params:
        judged = evaluation_market(spec.env, {**spec.params, **spec.evaluation_params})
    recipe = checked_recipe(spec, market)
    task = FinalOnly(market, judged, recipe.episodes, plays, spec)
    with TemporaryDirectory() as scratch:
        model, history = learn(task, market, spec, recipe, Path(scratch, "checkpoint"), None)

    bench = Bench(judged, recipe.episodes, 0, plays)
    plays["constant"] = bench.play("idle")  # only the score would use it
    policies = {"agent": ilmgym.shield(model, trim=True) if spec.shield else model}
    policies |= {name: name for name in ("optimal", *judged.benchmarks().keys() & {"engineer"})}
    policies |= {BARE: model} if spec.shield else {}
    rows = [asdict(bench.evaluate(bench.play(each), name)) for name, each in policies.items()]
    rows = [row | NO_SCORE for row in rows]
    seconds = {"train_seconds": history.seconds, "train_cpu_seconds": history.cpu_seconds}
    return {
        "format_version": FORMAT_VERSION,
        "id": market_id(spec.env),
        "spec": replace(spec, pretrain=recipe.guided.lessons, steps=recipe.steps).plain(),
        "recipe": plain_recipe(recipe),
        "versions": versions(),
        "training": {"steps": model.num_timesteps, **seconds},
        "results": rows[0] | {"policies": rows},
        "curve": [],
    }


def cells(task: str, records: list[dict[str, Any]]) -> list[Any]:
    """Medians over the seeds."""

    def median(policy: str, measure: str, text: Any = percent_text) -> str:
        rows = (row for record in records for row in record["results"]["policies"])
        values = [row[measure] for row in rows if row["policy"] == policy]
        return "" if not values or None in values else text(float(np.median(values)))

    milliseconds = MEASURES["decision_seconds"][1]
    return [
        *(task, len(records), median("agent", "gap"), median("agent", "secure_where_optimum_is")),
        *(median(BARE, "gap"), median(BARE, "secure_where_optimum_is")),
        *(median("engineer", "gap"), median("engineer", "secure_where_optimum_is")),
        *(median(policy, "decision_seconds", milliseconds) for policy in ("agent", "optimal")),
        f"{np.median([record['training']['train_cpu_seconds'] for record in records]):.0f}",
    ]


def table() -> str:
    runs = defaultdict(list)
    for file in sorted(RAW.glob("*.json")):
        record = json.loads(file.read_text())
        runs[record["spec"]["task"]].append(record)
    columns = ["Task", "Seeds", "Gap", "Secure", "Bare: gap", "Bare: secure", "Engineer: gap"]
    columns += ["Engineer: secure", "Time (ms)", "Optimum's time (ms)", "Training (CPU s)"]
    text = markdown_table(columns, [cells(task, runs[task]) for task in TASKS if task in runs])
    missing = ", ".join(task for task in TASKS if task not in runs)
    return text + f"\nThese tasks have not been measured: {missing}.\n" * bool(missing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, help="by default, the suite's")
    parser.add_argument("--tabulate", action="store_true")
    options = parser.parse_args()
    for task in set(options.tasks) - TASKS.keys():
        sys.exit(str(unknown("task", task, TASKS)))
    for task in () if options.tabulate else options.tasks:
        plays: dict[str, Play] = {}
        for name, spec in plan_suite(
            TASKS[task], [task], (), options.seeds, recipe="guided"
        ).items():
            if not (file := RAW / f"{name}.json").exists():
                record = json.loads(to_json(run(spec, plays)))
                RAW.mkdir(parents=True, exist_ok=True)
                write_atomically(file, json.dumps(record, separators=(",", ":")) + "\n")
                print(*cells(task, [record]), sep=" | ", flush=True)
    write_results("guided.md", table())


if __name__ == "__main__":
    main()
