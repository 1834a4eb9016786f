"""The table and the report of a sweep, with intervals over seeds."""

import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ilmgym.arrays import Floats
from ilmgym.data.tables.export import write_csv
from ilmgym.experiments.evaluation.shield import SHIELDED
from ilmgym.experiments.reports.formatting import (
    MEASURES,
    Row,
    cell_text,
    market_remarks,
    measure_columns,
    percent_text,
    with_interval,
)
from ilmgym.experiments.reports.page import Page, fit_curve_axes
from ilmgym.files import to_json, write_atomically

_RESAMPLES = 2000


def write_results(rows: Sequence[Row], out: Path, version: int) -> None:
    results = {"format_version": version, "runs": rows}
    write_atomically(out / "results.json", to_json(results))
    flat = pd.json_normalize([{"format_version": version, **row} for row in rows], max_level=1)
    write_csv(flat.drop(columns="params", errors="ignore"), out / "results.csv")
    write_atomically(
        out / "summary.json", to_json({"format_version": version, "gaps": overall_gaps(rows)})
    )


def write_report(
    rows: Sequence[Row], records: Mapping[str, Row], out: Path, figures: str | None = None
) -> list[Path]:
    """`records` are the finished runs' run.json, by name."""
    page = Page(f"A sweep of {len(rows)} run{'s' * (len(rows) != 1)}")
    if failed := [row for row in rows if row["status"] == "failed"]:
        page.text(
            f"{len(failed)} of them failed, and the means leave those out. To train them again: "
            f"ilmgym sweep --out {shlex.quote(str(out))} --resume"
        )
        page.table(pd.DataFrame({"Run": row["run"], "Error": row["error"]} for row in failed))
    if len(overall := overall_table(rows)):
        page.heading("Over all tasks")
        page.table(
            overall,
            "The mean of the middle half of all runs' gaps. Its 95 % interval comes from a "
            "bootstrap that draws seeds anew within each task, so it needs several seeds.",
        )
    if records:
        _add_tasks(page, [row for row in rows if row["run"] in records], records)
    return page.write(out / "report.html", figures)


def _add_tasks(page: Page, rows: Sequence[Row], records: Mapping[str, Row]) -> None:
    page.heading("Each task")
    page.table(
        summary_table(rows),
        "Means over seeds, with 95 % intervals from Student's t. All seeds are evaluated on the "
        "same unseen episodes, so the intervals show the luck of training. The gap is regret as a "
        "share of the reference's cost for an operator, or of its gain over doing nothing for a "
        "bidder. A score of 1 is the reference's, and 0 the best constant action's. Money and "
        "processor time are for one decision.",
    )
    for name, record in records.items():
        for remark in record["results"].get("remarks", ()):
            page.text(f"{name}: {remark}")
    _draw_curves(page, rows, records)
    page.heading("Runs")
    columns = {"Run": [row["run"] for row in rows], **measure_columns(rows)}
    for key, title in (("episodes", "Episodes"), ("steps", "Steps"), ("train_seconds", "Seconds")):
        columns[title] = [f"{row[key]:,.0f}" for row in rows]
    page.table(pd.DataFrame(columns))
    remarks = [(_task(row), line) for row in rows for line in market_remarks(records[row["run"]])]
    if remarks:
        page.heading("What the markets read and assumed")
        page.table(pd.DataFrame(list(dict.fromkeys(remarks)), columns=["Task", "Remark"]))


def summary_table(rows: Sequence[Row], brief: bool = False) -> pd.DataFrame:
    groups = _groups(rows)
    done = [[row for row in group if row["status"] == "complete"] for group in groups.values()]
    table = pd.DataFrame(list(groups), columns=["Task", "Algorithm", "Parameters"])
    table["Seeds"] = [len(group) for group in done]
    means = [_over_seeds(group) for group in done]
    table = table.assign(**measure_columns(means, brief))
    if len({each["currency"] for each in means} - {None}) > 1:
        table["Currency"] = [each["currency"] for each in means]
    return table if table["Parameters"].any() else table.drop(columns="Parameters")


def overall_gaps(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """For each method, the interquartile mean of its gaps on all tasks.

    Where each task was trained by one algorithm only, its recipe's, they count as one method.
    """
    gaps: dict[str, dict[Any, list[float]]] = defaultdict(dict)
    groups = _groups(rows)
    tasks = {(task, params) for task, _, params in groups}
    alone = " and ".join(dict.fromkeys(method for _, method, _ in groups))
    for (task, method, params), group in groups.items():
        if values := [row["gap"] for row in group if row["gap"] is not None]:
            gaps[alone if len(groups) == len(tasks) else method][task, params] = values
    found = []
    for method, by_task in gaps.items():
        mean, interval = interquartile_mean(list(by_task.values()))
        counts = {
            "tasks": len(by_task),
            "of_tasks": len(tasks),
            "runs": sum(map(len, by_task.values())),
        }
        found.append({"algorithm": method, "iqm_gap": mean, "iqm_gap_interval": interval} | counts)
    return found


def overall_table(rows: Sequence[Row]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Algorithm": each["algorithm"],
            "Interquartile mean of the gap": with_interval(
                each["iqm_gap"], each["iqm_gap_interval"], percent_text
            ),
            "Tasks": f"{each['tasks']} of {each['of_tasks']}",
            "Runs": each["runs"],
        }
        for each in overall_gaps(rows)
    )


def interquartile_mean(
    tasks: Sequence[Sequence[float]],
) -> tuple[float, tuple[float, float] | None]:
    """Of all runs, with the 95 % interval of a stratified bootstrap (Agarwal et al., 2021)."""

    def middle_half(values: Floats) -> Floats:
        cut = values.shape[-1] // 4
        return np.sort(values)[..., cut : values.shape[-1] - cut].mean(axis=-1)

    mean = float(middle_half(np.concatenate(tasks)))
    if max(map(len, tasks)) < 2:
        return mean, None
    generator = np.random.default_rng(0)
    drawn = np.hstack([generator.choice(runs, (_RESAMPLES, len(runs))) for runs in tasks])
    low, high = np.quantile(middle_half(drawn), [0.025, 0.975])
    return mean, (float(low), float(high))


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """The 95 % interval of the mean by Student's t. One value gives none."""
    if len(values) < 2:
        return None
    half = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / len(values) ** 0.5
    return float(np.mean(values) - half), float(np.mean(values) + half)


def _task(row: Row) -> str:
    return row["task"] or row["env"]


def _groups(rows: Sequence[Row]) -> dict[tuple[str, str, str], list[Row]]:
    """Runs that differ only in their seed, by task, method and parameters."""
    groups = defaultdict(list)
    for row in rows:
        method = "guided" if row.get("recipe") == "guided" else row["algorithm"]
        method += f" after {row['pretrain']:,} optima" * bool(row["pretrain"])
        method += SHIELDED * bool(row.get("shielded"))
        groups[_task(row), method, "" if row["task"] else cell_text(row["params"])].append(row)
    return groups


def _over_seeds(rows: Sequence[Row]) -> dict[str, Any]:
    summary: dict[str, Any] = {"currency": (rows[0]["currency"] or "$") if rows else None}
    for name in MEASURES:
        if values := [row[name] for row in rows if row.get(name) is not None]:
            summary |= {name: np.mean(values), f"{name}_interval": mean_interval(values)}
    if summary.get("insecure_interval"):
        summary["insecure_interval"] = tuple(np.clip(summary["insecure_interval"], 0.0, 1.0))
    return summary | {"decision_seconds_interval": None}


def _draw_curves(page: Page, rows: Sequence[Row], records: Mapping[str, Row]) -> None:
    tasks = list(dict.fromkeys(map(_task, rows)))
    labels = list(dict.fromkeys(" ".join(label).strip() for _, *label in _groups(rows)))
    columns, lines = min(3, len(tasks)), -(-len(tasks) // 3)
    width, height = (6.0, 3.6) if len(tasks) == 1 else (3.4 * columns, 2.7 * lines)
    across = max(1, int(10 * width / (8 + max(map(len, labels)))))
    height += 0.25 * -(-len(labels) // across)
    caption = "The median over seeds, in a band from the worst seed to the best."
    with page.figure(caption, width, height, heading="Learning curves") as figure:
        handles = {}
        for index, task in enumerate(tasks, 1):
            axes = figure.add_subplot(lines, columns, index)
            own = [row for row in rows if _task(row) == task]
            measure, factor = ("gain", 1) if any(r["gap"] is None for r in own) else ("gap", 100)
            shown = []
            for (_, *words), group in _groups(own).items():
                steps, values = _aligned([records[row["run"]]["curve"] for row in group], measure)
                values, label = factor * values, " ".join(words).strip()
                style: dict[str, Any] = {"color": f"C{labels.index(label)}", "label": label}
                (handles[label],) = axes.plot(steps, np.median(values, axis=0), ".-", **style)
                style |= {"label": f"{label}, range of seeds", "alpha": 0.2, "linewidth": 0}
                axes.fill_between(steps, values.min(axis=0), values.max(axis=0), **style)
                shown.append(values.ravel())
            fit_curve_axes(axes, measure, np.concatenate(shown), [0.0], own[0]["currency"] or "$")
            axes.set_title(task, fontsize="medium")
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=across)


def _aligned(curves: Sequence[Sequence[Row]], measure: str) -> tuple[list[int], Floats]:
    """(seed, point) at the same steps. Seeds that joined an older sweep may have other stages."""
    steps = sorted({point["steps"] for curve in curves for point in curve})
    pairs = (np.array([(p["steps"], p[measure]) for p in curve], float).T for curve in curves)
    return steps, np.array([np.interp(steps, *pair) for pair in pairs])
