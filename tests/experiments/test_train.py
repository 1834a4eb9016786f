import json
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from shlex import split

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from toy_markets import write_prices

import ilmgym
from ilmgym.experiments.reports.formatting import percent_text
from ilmgym.experiments.reports.page import CURVE_LABELS, fit_curve_axes
from ilmgym.experiments.runs import RunFolder, claimed
from ilmgym.experiments.training.tasks import Solo

QUICK = {"steps": 4096, "n_envs": 32, "episodes": 4}

pytestmark = pytest.mark.usefixtures("toy_markets")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("train") / "run"
    params = {"spread": 0.4}
    return out, ilmgym.train("ReserveBidding", out, params, steps=50_000, episodes=20, seed=3)


def weights(folder):
    return torch.cat([p.flatten() for p in RunFolder(folder).load_model().policy.parameters()])


def test_the_agent_learns_and_its_folder_gives_the_same_result(run):
    out, results = run
    assert results["score_before_rl"] < 0.2
    assert 0.9 < results["score"] < 1
    assert ilmgym.evaluate("ReserveBidding", out, episodes=20).score == results["score"]


def test_the_folder_records_everything(run):
    record = json.loads((run[0] / "run.json").read_text())
    assert (record["format_version"], record["status"]) == (2, "complete")
    assert (record["params"]["spread"], record["params"]["k2"]) == (0.4, 160)
    assert (record["spec"]["seed"], record["recipe"]["settings"]["gamma"]) == (3, 0)
    assert record["versions"]["torch"] == torch.__version__
    assert record["curve"][-1]["score"] == record["results"]["score"]


def test_the_report_is_self_contained(run):
    page = (run[0] / "report.html").read_text()
    assert page.count("src=") == page.count('src="data:image/png') == 2
    assert f"{percent_text(run[1]['gap'])} [" in page
    assert f"{run[1]['score']:.4f} [" in page


def test_each_figure_is_saved_with_the_data_that_it_shows(run, tmp_path, command):
    out = shutil.copytree(run[0], tmp_path / "run")
    files = json.loads(command("report", out, "--figures=svg", "--json")[1])["figures"]
    assert [Path(file).name for file in files] == ["learning-curve.svg", "actions.svg"]
    assert all("<svg" in Path(file).read_text() for file in files)
    drawn = pd.read_csv(out / "figures/learning-curve.csv").query("series == 'agent'")
    gaps = [100 * point["gap"] for point in RunFolder(out).record()["curve"]]
    assert list(drawn[drawn["y_label"] == "Gap (%)"]["y"]) == pytest.approx(gaps)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=4), st.sampled_from(list(CURVE_LABELS)))
@hypothesis_settings(max_examples=20)
def test_a_curves_axes_include_it(values, measure):
    axes = Figure().subplots()
    axes.plot([*values, 0.0])
    fit_curve_axes(axes, measure, np.array([*values, np.nan]), [0.0], "$")
    low, high = axes.get_ylim()
    assert low <= min(values) <= max(values) <= high


@pytest.mark.slow
def test_tensorboard_gets_the_curve_and_changes_nothing(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    ilmgym.train("Darts", tmp_path / "logged", tensorboard=True, **QUICK)
    ilmgym.train("Darts", tmp_path / "plain", **QUICK)
    assert torch.equal(weights(tmp_path / "logged"), weights(tmp_path / "plain"))
    events = EventAccumulator(str(tmp_path / "logged/tensorboard")).Reload()
    curve = {p["steps"]: p["gap"] for p in RunFolder(tmp_path / "logged").record()["curve"]}
    assert {each.step: each.value for each in events.Scalars("eval/gap")} == pytest.approx(curve)
    assert {"train/loss", "rollout/ep_rew_mean"} <= set(events.Tags()["scalars"])


def test_a_failed_write_names_its_path_and_the_command_that_resumes(tmp_path, command):
    (tmp_path / "model.zip").mkdir()
    folder = RunFolder(tmp_path)
    with pytest.MonkeyPatch.context() as patch:  # so that the obstacle is met only when writing
        patch.setattr(RunFolder, "files", lambda _: [])
        status, _, errors = command("train", "Darts", "--out", tmp_path)
    assert (status, errors.count("\n")) == (2, 1)
    assert errors.startswith(f"error: {folder.model_file}: ")
    folder.model_file.rmdir()
    assert command(*split(errors.rpartition("fixed: ilmgym ")[2]))[0] == 0
    assert folder.record()["status"] == "complete"


def test_a_run_is_never_overwritten_unasked(run, tmp_path):
    out = shutil.copytree(run[0], tmp_path / "run")
    before = (out / "model.zip").read_bytes()
    with pytest.raises(ilmgym.InputError, match="holds a run already"):
        ilmgym.train("ReserveBidding", out)
    with pytest.raises(ilmgym.InputError, match="started with seed=3, not 4"):
        ilmgym.train("ReserveBidding", out, seed=4, resume=True)
    with pytest.raises(ilmgym.InputError, match="spread"):
        ilmgym.train("ReserveBidding", out, {"spread": 7}, overwrite=True)
    with claimed(out), pytest.raises(ilmgym.InputError, match="another process"):
        ilmgym.train("ReserveBidding", out, overwrite=True)
    assert ilmgym.train("ReserveBidding", out, resume=True)["score"] == run[1]["score"]
    assert (out / "model.zip").read_bytes() == before
    assert ilmgym.train("Darts", out, overwrite=True, steps=0)["id"] == "ilmgym/Darts-v0"


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("run.json", '{"format_version": 3}', "needs a newer ilmgym"),
        ("run.json", '{"format_version": 1}', "damaged"),
        ("run.json", "{", "not valid JSON"),
        ("model.zip", "", "missing or damaged"),
    ],
)
def test_an_unreadable_folder_is_refused(run, tmp_path, file, content, cause):
    out = shutil.copytree(run[0], tmp_path / "run")
    (out / file).write_text(content)
    with pytest.raises(ilmgym.InputError, match=f"{file}: .*{cause}"):
        ilmgym.evaluate("ReserveBidding", out)


def test_a_run_of_another_market_is_refused(run):
    with pytest.raises(ilmgym.InputError, match="trained on ReserveBidding"):
        ilmgym.evaluate("Darts", run[0])
    with pytest.raises(ilmgym.InputError, match="observation_space"):
        ilmgym.evaluate("Darts", RunFolder(run[0]).load_model())


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(run, tmp_path):
    arguments = split("train ReserveBidding --steps 50000 --episodes 20 --seed 3 --set spread=0.4")
    with subprocess.Popen(
        [sys.executable, "-m", "ilmgym", *arguments, "--out", tmp_path]
    ) as process:
        while not (tmp_path / "checkpoint.pickle").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    with pytest.raises(ilmgym.InputError, match="unfinished"):
        RunFolder(tmp_path).load_model()
    ilmgym.train("ReserveBidding", tmp_path, resume=True)
    assert torch.equal(weights(tmp_path), weights(run[0]))
    assert RunFolder(tmp_path).record()["curve"] == RunFolder(run[0]).record()["curve"]


def interrupted(monkeypatch, *arguments, **options):
    """Start a run, and press Ctrl-C in its second stage."""
    measure = Solo.measure

    def measure_or_stop(task, model):
        if RunFolder(arguments[1]).checkpoint_file.exists():
            raise KeyboardInterrupt
        return measure(task, model)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Solo, "measure", measure_or_stop)
        ilmgym.train(*arguments, **options)


@pytest.mark.parametrize(
    ("env", "algorithm"), [("Darts", "a2c"), ("Darts", "sac"), ("Darts", "td3"), ("Voucher", "dqn")]
)
@pytest.mark.slow
def test_every_algorithm_resumes_after_ctrl_c(tmp_path, monkeypatch, env, algorithm):
    options = QUICK | {"algorithm": algorithm}
    ilmgym.train(env, tmp_path / "whole", **options)
    interrupted(monkeypatch, env, tmp_path / "parts", **options)
    ilmgym.train(env, tmp_path / "parts", resume=True)
    assert torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "parts"))


def test_a_changed_series_stops_a_resume(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(0, 99, 240).round(1)
    prices = write_prices(tmp_path / "<script>.csv", values)
    interrupted(monkeypatch, "ReserveBidding", tmp_path / "run", {"prices": prices}, **QUICK)
    write_prices(prices, values + 1)
    with pytest.raises(ilmgym.InputError, match="gone or changed"):
        ilmgym.train("ReserveBidding", tmp_path / "run", resume=True)
    write_prices(prices, values)
    assert (
        "7 days for training"
        in ilmgym.train("ReserveBidding", tmp_path / "run", resume=True)["days"]
    )
    page = (tmp_path / "run" / "report.html").read_text()
    assert "&lt;script&gt;.csv" in page
    assert "<script>" not in page


@pytest.mark.parametrize(
    ("env", "algorithm"),
    [("Darts", "ppo"), ("Darts", "td3"), ("Voucher", "ppo"), ("Voucher", "dqn")],
)
@pytest.mark.slow
def test_imitation_alone_comes_close(tmp_path, env, algorithm):
    results = ilmgym.train(env, tmp_path, algorithm=algorithm, pretrain=512, steps=0, episodes=100)
    assert results["score"] == results["score_before_rl"] > 0.9


@pytest.mark.slow
def test_a_short_run_keeps_what_imitation_has_taught(tmp_path):
    results = ilmgym.train("Darts", tmp_path, pretrain=512, **QUICK | {"episodes": 100})
    assert results["score"] > results["score_before_rl"] - 0.01 > 0.9


@pytest.mark.parametrize(("setting", "bound"), [("final_log_std", -5), ("least_log_std", 0)])
def test_exploration_keeps_to_its_bound(tmp_path, setting, bound):
    ilmgym.train("Darts", tmp_path, settings={setting: bound}, **QUICK)
    assert RunFolder(tmp_path).load_model().policy.log_std.item() == pytest.approx(bound, abs=0.1)


@pytest.mark.slow
def test_the_critic_learns_scaled_rewards_and_the_payoff_stays_in_dollars(tmp_path):
    # With a deviation of 1, the darts miss by about 0.5 in the mean square, wherever they aim.
    settings = {"least_log_std": 0, "reward_scale": 20, "learning_rate": 0.01}
    results = ilmgym.train("Darts", tmp_path, settings=settings, **QUICK | {"steps": 10_000})
    policy = RunFolder(tmp_path).load_model().policy
    assert policy.predict_values(torch.zeros(1, 1)).item() == pytest.approx(-10, rel=0.4)
    assert results["payoff"] > -0.5
    with pytest.raises(ilmgym.InputError, match="reward_scale=0: must be above 0"):
        ilmgym.train("Darts", tmp_path / "other", settings={"reward_scale": 0})


def test_a_run_warns_if_its_task_is_fitted_differently_later(tmp_path):
    ilmgym.train("ILAuction", tmp_path, {"network": "case39"}, steps=0, episodes=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*fitted to the network anew")
        ilmgym.evaluate("ILAuction", tmp_path, episodes=1)
    record = json.loads((tmp_path / "run.json").read_text())
    record["values_in_force"]["load_levels"][0] *= 0.99
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.warns(UserWarning, match=r"differs from that of training in load_levels\."):
        ilmgym.evaluate("ILAuction", tmp_path, episodes=1)
