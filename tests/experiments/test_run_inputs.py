"""A run is used later, from elsewhere, and after mistakes."""

import json
import shutil
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from toy_markets import Darts, write_prices

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.experiments.evaluation.policies import policy_names
from ilmgym.experiments.reports import run as report
from ilmgym.experiments.runs import input_files
from ilmgym.experiments.training import sweep, train
from ilmgym.experiments.training.tasks import Solo

UNTRAINED = {"steps": 0, "n_envs": 2, "episodes": 2}


class GridParams(ilmgym.Params):
    network: Any = ilmgym.param("ieee14_liao", "Its load sets the stakes")


class GridDarts(Darts):
    Params = GridParams

    def __init__(self, params):
        super().__init__(params)
        self.stakes = ilmgym.load_network(params.network).load_mw.sum()

    def settle(self, state, action):
        return ilmgym.Outcome(self.stakes * super().settle(state, action).payoff)


@pytest.fixture(autouse=True)
def quick_and_apart(toy_markets, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "write_report", lambda *_: None)
    ilmgym.register(markets={"GridDarts": GridDarts})


def ctrl_c(*_):
    raise KeyboardInterrupt


def start_only(monkeypatch, *arguments):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solo, "measure", ctrl_c)
        ilmgym.train(*arguments, **UNTRAINED)


@pytest.mark.slow
def test_a_pandapower_net_stays_with_its_run(monkeypatch):
    import pandapower

    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 110)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 10, 0.5)
    pandapower.create_load(net, 1, 30)
    start_only(monkeypatch, "GridDarts", "run", {"network": net})
    other = ilmgym.load_network(net).replace(load_mw=[0, 60])
    with pytest.raises(ilmgym.InputError, match="was started with params"):
        ilmgym.train("GridDarts", "run", {"network": other}, resume=True)
    payoff = ilmgym.train("GridDarts", "run", resume=True)["payoff"]
    assert ilmgym.train("GridDarts", "run", {"network": net}, resume=True)["payoff"] == payoff
    assert ilmgym.evaluate("GridDarts", "run", 2).payoff == payoff
    assert ilmgym.evaluate("GridDarts", "run", 2, network=other).payoff == pytest.approx(2 * payoff)


def test_a_relative_file_is_found_from_elsewhere_and_never_mistaken(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(0, 99, 240).round(1)
    for name, prices in (("project", values), ("other", 2 * values)):
        Path(name).mkdir()
        write_prices(Path(name, "prices.csv"), prices)
    monkeypatch.chdir("project")
    start_only(monkeypatch, "ReserveBidding", "../run", {"prices": "prices.csv?decimal=point"})
    monkeypatch.chdir("../other")
    payoff = ilmgym.train("ReserveBidding", "../run", resume=True)["payoff"]
    assert ilmgym.evaluate("ReserveBidding", "../run", 2).payoff == payoff

    shutil.move("../project", "../moved")
    with pytest.raises(ilmgym.InputError, match=r"prices\.csv.*gone or changed.*set prices"):
        ilmgym.evaluate("ReserveBidding", "../run", 2)
    assert ilmgym.evaluate("ReserveBidding", "../run", 2, prices="prices.csv").payoff != payoff
    shutil.move("../run", "../moved/run")
    assert ilmgym.evaluate("ReserveBidding", "../moved/run", 2).payoff == payoff


def test_files_are_told_from_other_text(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    prices = write_prices(tmp_path / "prices.csv", [1])
    assert input_files({"prices": "~/prices.csv", "outages": "10-20," * 60}) == {"prices": prices}


def test_training_on_every_day_claims_no_held_out_ones():
    prices = write_prices(Path("prices.csv"), np.arange(240) % 7)
    env = gymnasium.make("ilmgym/ReserveBidding-v0", prices=prices, days="all")
    assert env.unwrapped.market.days.summary.endswith("all 9 days, with none held out")


def test_refused_settings_leave_the_folder_free(command):
    arguments = ["train", "Darts", "--out", "run", "--steps", 0, "--json", "--hyper"]
    assert "refuses its settings" in command(*arguments, "batch_size=1")[2]
    assert "must be a dict" in command(*arguments, "policy_kwargs={'net_arch': [8]}")[2]
    assert json.loads(command(*arguments, "verbose=1")[1])["folder"] == "run"


def test_ctrl_c_advises_a_resume_only_of_what_was_begun(command, monkeypatch):
    monkeypatch.setattr(Solo, "measure", ctrl_c)
    assert "--out 'my run' --resume" in command("train", "Darts", "--out", "my run")[2]
    monkeypatch.setattr(train, "checked_recipe", ctrl_c)
    assert "same command" in command("train", "Darts", "--out", "my run", "--overwrite")[2]
    assert "same command" in command("train", "Darts", "--out", "new")[2]


def test_a_resume_without_a_folder_takes_the_latest(command, monkeypatch):
    start_only(monkeypatch, "Darts", "runs/Darts-3")
    Path("runs/Darts-1").mkdir()
    assert (
        json.loads(command("train", "Darts", "--resume", "--json")[1])["folder"] == "runs/Darts-3"
    )


def test_counts_may_be_floats_or_numpys():
    results = ilmgym.train("Darts", "run", seed=np.int64(1), steps=1e2, n_envs=8.0, episodes=2)
    assert (results["seed"], results["steps"]) == (1, 128)
    (only,) = ilmgym.compare("Darts", "run", episodes=2e0)
    assert only.payoff == results["payoff"]
    with pytest.raises(ilmgym.InputError, match="must be a whole number"):
        ilmgym.evaluate("Darts", "idle", episodes=2.5)
    with pytest.raises(ilmgym.InputError, match="register"):
        ilmgym.train(Darts, "other")


def test_a_model_sees_what_its_vec_normalize_shows():
    envs = VecNormalize(ilmgym.vec_env("Darts", 2))
    envs.obs_rms.mean[:], envs.obs_rms.var[:] = 0.5, 1e-2
    model = PPO("MlpPolicy", envs, seed=0)

    def scaled(seen):
        return model.predict((seen - 0.5) / 0.1, deterministic=True)[0]

    ours, by_hand = ilmgym.compare("Darts", [model, scaled], episodes=2)
    assert ours.payoff == pytest.approx(by_hand.payoff, rel=1e-6)


def test_a_broken_policy_stops_no_other():
    ilmgym.register(policies={"absent": "no_such_module:policy", "faulty": lambda market: 1 / 0})
    with pytest.warns(UserWarning, match="the policy '(absent|faulty)' failed"):
        assert policy_names(make_market("Darts")) == ["optimal", "constant", "idle", "random"]


def test_a_sweep_is_extended_only_by_runs_like_its_own(command):
    def plan(seed, steps):
        return sweep.plan_runs(["Darts"], [], [seed], {}, {}, steps=steps)

    file = Path("sweep.json")
    sweep._stored_plan(plan(0, 64), file, False)
    assert len(sweep._stored_plan(plan(1, 64), file, True)) == 2
    with pytest.raises(ilmgym.InputError, match="seed0 was planned with other settings"):
        sweep._stored_plan(plan(2, None), file, True)
    assert "name the environments" in command("sweep", "--out", ".", "--resume", "--seeds", 5)[2]


def test_seeds_on_a_changed_file_do_not_join_a_sweep():
    prices, file = write_prices(Path("prices.csv"), np.arange(240) % 7), Path("sweep.json")
    first, second = (
        sweep.plan_runs(["ReserveBidding"], [], [seed], {"prices": "prices.csv"}, {})
        for seed in (0, 1)
    )
    sweep._stored_plan(first, file, False)
    sweep._store({"run.json": b"{}"}, Path("runs", *first))
    write_prices(prices, np.arange(240) % 5)
    assert sweep._stored_plan(first, file, True) == first
    with pytest.raises(ilmgym.InputError, match=r"changed since .*seed0"):
        sweep._stored_plan(second, file, True)


def test_a_worker_shares_optima_within_a_sweep_and_never_between_two(monkeypatch):
    def in_this_process(function, tasks, *_):
        return [(name, function(*arguments)) for name, arguments in tasks.items()]

    def regrets(out, seeds):
        plan = sweep.plan_runs(["Darts"], [], seeds, {}, {}, **UNTRAINED)
        return [row["regret"] for row in sweep.run_sweep(plan, Path(out), False, 1, None)]

    alone = ilmgym.train("Darts", "alone", seed=1, **UNTRAINED)["regret"]  # and fits the constant
    solved = []
    monkeypatch.setattr(sweep, "run_tasks", in_this_process)
    monkeypatch.setattr(sweep, "write_report", lambda *_: None)
    monkeypatch.setattr(Darts, "optimum", lambda _, state: solved.append(1) or state.target)
    assert regrets("first", [0, 1])[1] == alone
    assert len(solved) == Darts.horizon
    assert regrets("second", [1]) == [alone]
    assert len(solved) == 2 * Darts.horizon
