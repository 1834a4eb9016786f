"""Train every task of both suites on its seeds, and write results/learning.md.

    python baselines/learning.py                      all tasks
    python baselines/learning.py ILAuction ...        train only these, and tabulate all there are
    python baselines/learning.py --recipes guided --seeds 0 --workers 1
    python baselines/learning.py --tabulate           train nothing

The raw result of each run is kept as results/runs/METHOD/RUN.json, and a run that is there is not
trained again. The models are in runs/benchmark. To measure a run anew, delete it from both.
"""

import argparse
import json
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from results_page import RESULTS, write_results

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.data.tables.export import write_csv
from ilmgym.errors import unknown
from ilmgym.experiments.evaluation.play import Play
from ilmgym.experiments.evaluation.shield import SHIELDED
from ilmgym.experiments.reports.formatting import (
    MEASURES,
    markdown_table,
    percent_text,
    with_interval,
)
from ilmgym.experiments.reports.run import BARE
from ilmgym.experiments.reports.sweep import interquartile_mean
from ilmgym.experiments.runs import RunFolder, RunSpec
from ilmgym.experiments.training.sweep import plan_suite, run_sweep
from ilmgym.experiments.training.tasks import Solo
from ilmgym.files import to_json

MODELS = Path("runs/benchmark")
RAW = RESULTS / "runs"
SUITES = {name: [task.name for task in ilmgym.suite(name)] for name in ("entry", "open")}
METHODS: dict[str, dict[str, Any]] = {"plain": {}, "guided": {"recipe": "guided"}}
"""What each method changes in a run."""
GENERIC = ("agent", "optimal", "constant", "idle", "random", BARE)
SAME_TRAINING = {"Portfolio50To500": "Portfolio50"}
"""A task that tests transfer judges the models of another."""
LEAST_SHOWN_S = 1e-5
KEPT = ("format_version", "id", "spec", "recipe", "versions", "training", "results", "curve")

Record = dict[str, Any]


def train(suite: str, task: str, method: str, seeds: list[int] | None, workers: int) -> None:
    plan = plan_suite(suite, [task], (), seeds, **METHODS[method])
    plan = {
        name: spec for name, spec in plan.items() if not (RAW / method / f"{name}.json").exists()
    }
    out = MODELS / method / task
    plays: dict[str, Play] = {}
    for name in list(plan) if task in SAME_TRAINING else ():
        twin = SAME_TRAINING[task]
        folder = RunFolder(MODELS / method / twin / "runs" / name.replace(task, twin))
        if folder.exists():
            keep(method, name, judged_anew(folder, plan.pop(name), plays))
    for row in run_sweep(plan, out, True, workers, None) if plan else ():
        if row["error"]:
            print(f"failed: {row['run']}: {row['error']}", file=sys.stderr)
        else:
            keep(method, row["run"], RunFolder(out / "runs" / row["run"]).record())


def judged_anew(folder: RunFolder, spec: RunSpec, plays: dict[str, Play]) -> Record:
    record, judged = (
        folder.record(),
        make_market(spec.env, {**spec.params, **spec.evaluation_params}),
    )
    task = Solo(judged, judged, record["spec"]["episodes"], plays, spec)
    results = json.loads(to_json(task.results(folder.load_model(), [{}])))
    changes = {"task": spec.task, "evaluation_params": dict(spec.evaluation_params)}
    return record | {"spec": record["spec"] | changes, "results": results, "curve": []}


def keep(method: str, name: str, record: Record) -> None:
    (RAW / method).mkdir(parents=True, exist_ok=True)
    text = json.dumps({key: record[key] for key in KEPT}, separators=(",", ":"))
    (RAW / method / f"{name}.json").write_text(text + "\n")


def stored() -> dict[tuple[str, str], list[Record]]:
    """The raw results, by task and method."""
    runs = defaultdict(list)
    for file in sorted(RAW.glob("*/*.json")):
        record = json.loads(file.read_text())
        runs[record["spec"]["task"], file.parent.name].append(record)
    return runs


def cells(task: str, policy: str, results: list[Record], training: list[Record]) -> dict[str, str]:
    """Medians over the seeds. The gap's interval is that of the median seed."""

    def median(name: str, records: list[Record] = results) -> Any:
        values = [each[name] for each in records if each.get(name) is not None]
        return float(np.median(values)) if values else None

    def text(value: float | None, form: Callable[[float], str] = percent_text) -> str:
        return "" if value is None else form(value)

    ranked = sorted(results, key=lambda each: each["gap"])
    middle, seconds = ranked[len(ranked) // 2], median("decision_seconds")
    ends = (percent_text(each["gap"]) for each in (ranked[0], ranked[-1]))
    milliseconds = MEASURES["decision_seconds"][1]
    return {
        "Task": task,
        "Policy": policy,
        "Gap": with_interval(middle["gap"], middle["gap_interval"], percent_text),
        "Seeds": str(len(training) or ""),
        "Best to worst seed": " to ".join(ends) if len(results) > 1 else "",
        "Gap to bound": text(median("gap_to_bound")),
        "Insecure": text(median("insecure")),
        "Secure where the optimum is": text(median("secure_where_optimum_is"), "{:.2%}".format),
        "Time (ms)": "under " * (seconds < LEAST_SHOWN_S)
        + milliseconds(max(seconds, LEAST_SHOWN_S)),
        "Score": text(median("score"), MEASURES["score"][1]),
        "Training (CPU s)": text(median("train_cpu_seconds", training), "{:.0f}".format),
    }


def suite_text(name: str, runs: dict[tuple[str, str], list[Record]]) -> str:
    rows, gaps = [], defaultdict(list)
    for task in SUITES[name]:
        policies: list[Record] = []
        for method in (method for method in METHODS if (task, method) in runs):
            results, training = (
                [r[key] for r in runs[task, method]] for key in ("results", "training")
            )
            shielded, policies = results[0]["shielded"], results[0]["policies"]
            rows.append(cells(task, method + SHIELDED * shielded, results, training))
            gaps[method].append([each["gap"] for each in results])
            if bare := [
                row for each in results for row in each["policies"] if row["policy"] == BARE
            ]:
                rows.append(cells(task, f"{method}, bare", bare, training))
        # The market's own rules and its optimum, which are the same in every run.
        shown = [each for each in policies if each["policy"] not in GENERIC] + policies[1:2]
        rows += [cells(task, f"`{each['policy']}`", [each], []) for each in shown]
    if not rows:
        return ""
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    table = markdown_table(columns, [[row[column] for column in columns] for row in rows])
    means = [
        f"{with_interval(*interquartile_mean(tasks), percent_text)} for {method} "
        f"({len(tasks)} of {len(SUITES[name])} tasks)"
        for method, tasks in gaps.items()
    ]
    overall = f"The interquartile mean of the gap is {', and '.join(means)}."
    return f"**The suite `{name}`.** {overall}\n\n{table}\n"


def main() -> None:
    tasks = {task: suite for suite, names in SUITES.items() for task in names}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--recipes", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, help="by default, the suite's")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--tabulate", action="store_true")
    options = parser.parse_args()
    for task in set(options.tasks) - tasks.keys():
        sys.exit(str(unknown("task", task, tasks)))
    for task in () if options.tabulate else options.tasks:
        for method in options.recipes:
            train(tasks[task], task, method, options.seeds, options.workers)
    if not (runs := stored()):
        sys.exit(f"{RAW} holds no results yet")
    text = "".join(suite_text(name, runs) for name in SUITES)
    print(text)
    write_results("learning.md", text)
    rows = [
        {
            "task": task,
            "method": method,
            "shielded": r["results"].get("shielded", False),
            "algorithm": r["spec"]["algorithm"],
            "seed": r["spec"]["seed"],
        }
        | {
            name: r["results"].get(name)
            for name in (*MEASURES, "payoff", "secure_where_optimum_is")
        }
        | r["training"]
        for (task, method), records in runs.items()
        for r in records
    ]
    write_csv(pd.DataFrame(rows), RESULTS / "learning.csv")


if __name__ == "__main__":
    main()
