"""The table and the report of a sweep, with intervals over seeds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ilmgym.data.tables.export import write_csv
from ilmgym.experiments.reports.formatting import MEASURES, cell_text, measure_columns
from ilmgym.experiments.reports.page import Page
from ilmgym.files import to_json, write_atomically

Row = Mapping[str, Any]
Curve = Sequence[Mapping[str, float]]


def write_results(
    rows: Sequence[Row], curves: Mapping[str, Curve], out: Path, version: int
) -> None:
    write_atomically(out / "results.json", to_json({"format_version": version, "runs": rows}))
    flat = pd.json_normalize([{"format_version": version, **row} for row in rows], max_level=1)
    write_csv(flat.drop(columns="params", errors="ignore"), out / "results.csv")

    page = Page(f"A sweep of {len(rows)} runs")
    page.table(
        summary_table(rows),
        "Means over seeds, with 95 % intervals from Student's t. Dollars are for one decision. All "
        "seeds are evaluated on the same unseen episodes, so the intervals show the luck of "
        "training. A score of 1 is optimal, and 0 is the best action that ignores the observation.",
    )
    if failed := [row for row in rows if row["status"] == "failed"]:
        page.heading("Failed runs")
        page.table(pd.DataFrame(failed)[["run", "error"]])
    if curves:
        page.heading("Learning curves")
        _draw_curves(page, [row for row in rows if row["run"] in curves], curves)
    page.heading("Runs")
    page.table(pd.DataFrame(rows)[["run", "status", "score", "regret", "steps", "train_seconds"]])
    page.write(out / "report.html")


def summary_table(rows: Sequence[Row]) -> pd.DataFrame:
    groups = _groups(rows)
    done = [[row for row in group if row["status"] == "complete"] for group in groups.values()]
    table = pd.DataFrame(list(groups), columns=["Environment", "Algorithm", "Parameters"])
    table["Seeds"] = [len(group) for group in done]
    table = table.assign(**measure_columns([_over_seeds(group) for group in done]))
    return table if table["Parameters"].any() else table.drop(columns="Parameters")


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """The 95 % interval of the mean by Student's t. One value gives none."""
    if len(values) < 2:
        return None
    half = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / len(values) ** 0.5
    return float(np.mean(values) - half), float(np.mean(values) + half)


def _groups(rows: Sequence[Row]) -> dict[tuple[str, str, str], list[Row]]:
    """Runs that differ only in their seed."""
    groups = defaultdict(list)
    for row in rows:
        algorithm = row["algorithm"] + f" after {row['pretrain']:,} optima" * bool(row["pretrain"])
        groups[row["env"], algorithm, cell_text(row["params"])].append(row)
    return groups


def _over_seeds(rows: Sequence[Row]) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    for name in MEASURES:
        if values := [row[name] for row in rows if row[name] is not None]:
            summary |= {name: np.mean(values), f"{name}_interval": mean_interval(values)}
    if summary.get("secure_interval"):
        summary["secure_interval"] = tuple(np.clip(summary["secure_interval"], 0.0, 1.0))
    return summary


def _draw_curves(page: Page, rows: Sequence[Row], curves: Mapping[str, Curve]) -> None:
    from matplotlib.ticker import EngFormatter

    envs = list(dict.fromkeys(row["env"] for row in rows))
    columns, lines = min(3, len(envs)), -(-len(envs) // 3)
    width, height = (6.0, 3.6) if len(envs) == 1 else (3.1 * columns, 2.6 * lines)
    caption = "The median score over seeds, in a band from the worst seed to the best."
    with page.figure(caption, width, height) as figure:
        for index, env in enumerate(envs, 1):
            axes = figure.add_subplot(lines, columns, index)
            for (_, *label), group in _groups([row for row in rows if row["env"] == env]).items():
                runs = [curves[row["run"]] for row in group]
                steps = [point["steps"] for point in runs[0]]
                scores = np.array([[point["score"] for point in run] for run in runs], dtype=float)
                axes.plot(steps, np.median(scores, axis=0), label=" ".join(label))
                axes.fill_between(steps, scores.min(axis=0), scores.max(axis=0), alpha=0.2)
            axes.axhline(1.0, color="0.3", linestyle="--", linewidth=0.8)
            axes.set(title=env, xlabel="Training steps", ylabel="Score", ylim=(-0.25, 1.05))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.legend(loc="lower right", fontsize="small")
