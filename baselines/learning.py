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
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from results_page import RESULTS, write_results

import ilmgym
from ilmgym.data.tables.export import write_csv
from ilmgym.errors import unknown
from ilmgym.experiments.reports.formatting import (
    MEASURES,
    markdown_table,
    percent_text,
    with_interval,
)
from ilmgym.experiments.reports.sweep import interquartile_mean
from ilmgym.experiments.runs import RunFolder
from ilmgym.experiments.training.sweep import plan_suite, run_sweep

MODELS = Path("runs/benchmark")
RAW = RESULTS / "runs"
SUITES = {name: [task.name for task in ilmgym.suite(name)] for name in ("entry", "open")}
METHODS: dict[str, dict[str, Any]] = {"plain": {}, "guided": {"recipe": "guided"}}
"""What each method changes in a run."""
GENERIC = ("agent", "optimal", "constant", "idle", "random", "bare agent")
KEPT = ("format_version", "id", "spec", "recipe", "versions", "training", "results", "curve")

Record = dict[str, Any]


def train(suite: str, task: str, method: str, seeds: list[int] | None, workers: int) -> None:
    plan = plan_suite(suite, [task], (), seeds, **METHODS[method])
    plan = {
        name: spec for name, spec in plan.items() if not (RAW / method / f"{name}.json").exists()
    }
    if not plan:
        return
    out = MODELS / method / task
    (RAW / method).mkdir(parents=True, exist_ok=True)
    for row in run_sweep(plan, out, True, workers, None):
        if row["error"]:
            print(f"failed: {row['run']}: {row['error']}", file=sys.stderr)
            continue
        record = RunFolder(out / "runs" / row["run"]).record()
        text = json.dumps({key: record[key] for key in KEPT}, separators=(",", ":"))
        (RAW / method / f"{row['run']}.json").write_text(text + "\n")


def stored() -> dict[tuple[str, str], list[Record]]:
    """The raw results, by task and method."""
    runs = defaultdict(list)
    for file in sorted(RAW.glob("*/*.json")):
        record = json.loads(file.read_text())
        runs[record["spec"]["task"], file.parent.name].append(record)
    return runs


def cells(task: str, policy: str, results: list[Record], seconds: list[float]) -> dict[str, str]:
    """Medians over the seeds."""

    def median(name: str) -> str:
        values = [each[name] for each in results if each.get(name) is not None]
        return MEASURES[name][1](float(np.median(values))) if values else ""

    gaps = [each["gap"] for each in results if each["gap"] is not None]
    secure = [each["secure_where_optimum_is"] for each in results]
    return {
        "Task": task,
        "Policy": policy,
        "Seeds": str(len(seconds) or ""),
        "Gap": median("gap"),
        "Best to worst seed": " to ".join(map(percent_text, (min(gaps), max(gaps))))
        if len(gaps) > 1
        else "",
        "Gap to bound": median("gap_to_bound"),
        "Insecure": median("insecure"),
        "Secure where the optimum is": "" if None in secure else f"{np.median(secure):.2%}",
        "Time (ms)": median("decision_seconds"),
        "Score": median("score"),
        "Training (CPU s)": f"{np.median(seconds):.0f}" if seconds else "",
    }


def suite_text(name: str, runs: dict[tuple[str, str], list[Record]]) -> str:
    rows, gaps = [], defaultdict(list)
    for task in SUITES[name]:
        trained = {method: runs[task, method] for method in METHODS if (task, method) in runs}
        for method, records in trained.items():
            results = [record["results"] for record in records]
            seconds = [record["training"]["train_cpu_seconds"] for record in records]
            title = method + " + shield" * results[0].get("shielded", False)
            rows.append(cells(task, title, results, seconds))
            gaps[method].append([each["gap"] for each in results])
        # The market's own rules and its optimum, which are the same in every run.
        policies = next(iter(trained.values()))[0]["results"]["policies"] if trained else []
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
