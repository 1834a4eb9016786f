"""A stored run keeps its task when a market's defaults, names and version move on."""

import json
import shutil
from pathlib import Path
from typing import ClassVar

import pytest
from toy_markets import Darts

import ilmgym
from ilmgym.experiments.training import sweep
from ilmgym.plugins.builtin import CORRECTED_MARKETS

UNTRAINED = {"steps": 0, "n_envs": 2, "episodes": 2}


class StakeParams(ilmgym.Params):
    stake: float = ilmgym.param(1.0, "It was 3 in format 1")
    ends: tuple[float, float] = ilmgym.param((1.0, 1.0), "Two more factors")
    aliases: ClassVar = {"low": ("ends", 0), "high": ("ends", 1)}

    @classmethod
    def upgraded(cls, values, format_version):
        return {"stake": 3.0} | dict(values)


class Staked(Darts):
    Params = StakeParams

    def settle(self, state, action):
        factor = self.params.stake * self.params.ends[0] * self.params.ends[1]
        return ilmgym.Outcome(factor * super().settle(state, action).payoff)


class Corrected(Staked):
    def settle(self, state, action):
        return ilmgym.Outcome(100 * super().settle(state, action).payoff)


@pytest.fixture(autouse=True)
def two_versions(own_registry, tmp_path, monkeypatch):
    def in_this_process(function, tasks, *_):
        return [(name, function(*arguments)) for name, arguments in tasks.items()]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(CORRECTED_MARKETS, "Staked", "Staked-v1")
    monkeypatch.setattr(sweep, "run_tasks", in_this_process)
    monkeypatch.setattr("ilmgym.experiments.reports.page.Page.write", lambda *_, **__: [])
    ilmgym.register(markets={"Staked-v0": Staked, "Staked-v1": Corrected})


def as_format_1(file):
    text = Path(file).read_text().replace("Staked-v0-ppo", "Staked-ppo")
    record = json.loads(text) | {"format_version": 1}
    for entry in record["runs"].values() if "runs" in record else [record]:
        entry["spec"]["env"] = "Staked"
        del entry["spec"]["params_format"]
    Path(file).write_text(json.dumps(record))


def test_an_old_run_is_judged_and_resumed_on_its_own_task():
    today = ilmgym.train("Staked-v0", "run", {"low": 2}, **UNTRAINED)["payoff"]
    assert ilmgym.evaluate("Staked", "run", 2).payoff == today
    as_format_1("run/run.json")
    assert ilmgym.evaluate("Staked", "run", 2).payoff == pytest.approx(3 * today)
    assert ilmgym.evaluate("Staked", "run", 2, stake=1, high=5).payoff == pytest.approx(5 * today)
    assert ilmgym.evaluate("Staked", "run", 2, ends=(1, 1)).payoff == pytest.approx(1.5 * today)
    with pytest.raises(ilmgym.InputError, match="trained on Staked-v0"):
        ilmgym.evaluate("Staked-v1", "run", 2)

    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {"status": "running"}))
    resumed = ilmgym.train("Staked", "run", resume=True)
    assert (resumed["id"], resumed["payoff"]) == ("ilmgym/Staked-v0", pytest.approx(3 * today))
    assert ilmgym.evaluate("Staked", "run", 2).payoff == resumed["payoff"]


@pytest.mark.slow
def test_a_released_run_gains_the_gap_that_evaluation_gives(command):
    stored = Path(__file__).parents[1] / "release/0.1.0/runs/ReserveBidding-finished"
    shutil.copytree(stored, "run")
    results = json.loads(command("train", "ReserveBidding", "--out=run", "--resume", "--json")[1])
    again = ilmgym.evaluate("ReserveBidding", "run", results["episodes"])
    assert (results["gap"], results["gain"]) == pytest.approx((again.gap, again.gain), rel=1e-4)
    assert "Gap" in command("train", "ReserveBidding", "--out=run", "--resume")[1]
    assert command("report", "run")[0] == 0


def test_seeds_that_join_an_old_sweep_share_its_task(command):
    options = ["--steps=0", "--episodes=2", "--out=sweep", "--json"]
    _, today = json.loads(command("sweep", "Staked-v0", "--seeds=0,1", *options)[1])
    as_format_1("sweep/sweep.json")
    plan = json.loads(Path("sweep/sweep.json").read_text())
    del plan["runs"]["Staked-ppo-seed1"]
    Path("sweep/sweep.json").write_text(json.dumps(plan))
    Path("sweep/runs/Staked-v0-ppo-seed0").rename("sweep/runs/Staked-ppo-seed0")

    _, added = json.loads(command("sweep", "Staked", "--seeds=0,1", "--resume", *options)[1])
    assert (added["run"], added["env"]) == ("Staked-ppo-seed1", "Staked-v0")
    assert added["payoff"] == pytest.approx(3 * today["payoff"])
