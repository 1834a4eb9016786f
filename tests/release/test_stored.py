"""What the release wrote keeps opening, and means what it meant."""

import json
import shutil

import numpy as np
import pytest
from release import cases, pins
from release.pins import assert_kept, command_json

import ilmgym

RUNS = pins.read("runs")
KILLED = [case for case in cases.RUNS if case.endswith("killed")]
FINISHED = [case for case in cases.RUNS if case not in KILLED]


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Copy a stored folder, with the input file that lay beside it, and work elsewhere."""
    shutil.copy(pins.PINNED / "runs" / "triangle.m", tmp_path)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    return lambda folder: shutil.copytree(pins.PINNED / folder, tmp_path / "copy")


@pytest.mark.parametrize("case", FINISHED)
def test_resuming_a_finished_run_gives_its_results(case, copy):
    folder, name = copy(f"runs/{case}"), cases.RUNS[case][0]
    results = command_json("train", name, "--out", folder, "--resume")
    assert results["id"] == f"ilmgym/{name}-v0"
    assert_kept(results, RUNS[case]["results"])


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in FINISHED if "payoffs" in RUNS[case]])
def test_a_stored_policy_earns_the_same(case, copy):
    found, pinned = pins.payoffs(cases.RUNS[case][0], copy(f"runs/{case}")), RUNS[case]["payoffs"]
    assert_kept(found["policy"], pinned["policy"], rel=1e-4)
    if RUNS[case]["results"]["reference"] == "local":
        was = pinned["optimum"]["payoff"]
        assert found["optimum"]["payoff"] >= was - 1e-4 * abs(was)
    else:
        assert_kept(found["optimum"], pinned["optimum"])


def test_a_self_play_model_earns_the_same_ILAuction(copy):
    pinned = RUNS["ILAuction-self-play"]["game"]
    assert_kept(pins.self_play("ILAuction", copy("runs/ILAuction-self-play")), pinned)


@pytest.mark.slow
@pytest.mark.parametrize("case", KILLED)
def test_a_killed_run_resumes_to_the_end_of_an_unbroken_one(case, copy):
    folder, name, pinned = copy(f"runs/{case}"), cases.RUNS[case][0], RUNS[case]
    results = command_json("train", name, "--out", folder, "--resume")
    assert_kept(results, {key: pinned["results"][key] for key in ("id", "steps", "seed")})
    assert not (folder / "checkpoint.pickle").exists()
    found = pins.payoffs(name, folder)
    assert_kept(found["optimum"], pinned["payoffs"]["optimum"])
    regret, was = (
        p["optimum"]["payoff"] - p["policy"]["payoff"] for p in (found, pinned["payoffs"])
    )
    assert regret == pytest.approx(was, rel=0.02)  # another CPU rounds the gradients differently


@pytest.mark.slow
def test_a_sweep_opens_and_its_model_scores_the_same_ReserveBidding(copy):
    out = copy("sweep")
    (row,) = json.loads((out / "results.json").read_text())["runs"]
    assert row.items() <= command_json("sweep", "--out", out, "--resume")[0].items()

    result = ilmgym.evaluate(row["env"], out / "runs" / row["run"], episodes=4)
    assert result.regret == pytest.approx(row["regret"], rel=1e-3)
    assert result.score == pytest.approx(row["score"], abs=1e-3)


def test_a_dataset_is_written_again_as_it_was_ReserveAuction(tmp_path):
    command_json(*cases.DATASET, "--out", tmp_path / "optima.npz")
    with np.load(tmp_path / "optima.npz") as new, np.load(pins.PINNED / "optima.npz") as old:
        assert_kept(json.loads(new["about"].item()), json.loads(old["about"].item()))
        for column in set(old) - {"about"}:
            assert new[column].dtype == old[column].dtype
            assert_kept({column: new[column].tolist()}, {column: old[column].tolist()})


def test_the_formats_that_are_written_now_are_among_the_stored_ones(copy, tmp_path):
    """When this fails, store a run and a sweep of the new format beside the old ones."""
    sweep = copy("sweep")
    (sweep / "results.json").unlink()
    command_json("sweep", "--out", sweep, "--resume")
    ilmgym.train("ContractChoice", tmp_path / "run", steps=0, episodes=1)
    for written in (sweep / "results.json", tmp_path / "run" / "run.json"):
        stored = pins.PINNED.parent.rglob(written.name)
        versions = {json.loads(file.read_text())["format_version"] for file in stored}
        assert json.loads(written.read_text())["format_version"] in versions
