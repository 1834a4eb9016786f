"""What a release wrote keeps opening. `stored/` holds a sweep of each format, less its reports."""

import json
import shutil
from pathlib import Path

import pytest

import ilmgym
from ilmgym.experiments import runs
from ilmgym.experiments.training import sweep

STORED = Path(__file__).with_name("stored")


def test_the_present_format_is_among_them():
    newest = STORED / f"format-{max(runs.FORMAT_VERSION, sweep.FORMAT_VERSION)}"
    (record,) = newest.glob("runs/*/run.json")
    assert json.loads(record.read_text())["format_version"] == runs.FORMAT_VERSION


@pytest.mark.parametrize("stored", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_stored_sweep_opens_and_its_model_scores_the_same(stored, tmp_path, command):
    out = shutil.copytree(stored, tmp_path / "sweep")
    (row,) = json.loads((out / "results.json").read_text())["runs"]
    status, output, _ = command("sweep", "--out", out, "--resume", "--json")
    assert status == 0
    assert row.items() <= json.loads(output)[0].items()

    result = ilmgym.evaluate(row["env"], out / "runs" / row["run"], episodes=4)
    assert result.regret == pytest.approx(row["regret"], rel=1e-3)
    assert result.score == pytest.approx(row["score"], abs=1e-3)
