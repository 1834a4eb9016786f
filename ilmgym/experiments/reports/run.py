"""report.html of a training run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ilmgym.experiments.reports.formatting import cell_text
from ilmgym.experiments.reports.page import Page
from ilmgym.experiments.training.task import Task


def write_report(task: Task, model: Any, record: Mapping[str, Any], path: Path) -> None:
    spec, training, recipe = record["spec"], record["training"], record["recipe"]
    page = Page(f"{spec['algorithm'].upper()} on {record['id']}")
    imitation = f", after imitating {spec['pretrain']:,} optimal decisions" * bool(spec["pretrain"])
    page.text(
        f"Trained for {training['steps']:,} steps in {training['train_seconds']:.0f} s with seed "
        f"{spec['seed']}{imitation}, and evaluated on {spec['episodes']} episodes that it had not "
        "seen."
    )
    if record["days"]:
        page.text(f"Series: {record['days']}.")
    task.report(page, model, record)

    page.heading("Set-up")
    network = {"n_envs": recipe["n_envs"], "layers": recipe["layers"]}
    parts = {
        "Parameters": {k: v for k, v in record["params"].items() if v is not None},
        "Algorithm": network | recipe["settings"],
        "Versions": record["versions"],
    }
    page.table(pd.DataFrame({"Part": list(parts), "Values": map(cell_text, parts.values())}))
    page.write(path)
