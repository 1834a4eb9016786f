import json

import minari
import numpy as np
import pandas as pd
import pytest

import ilmgym
from ilmgym.core.single import MarketEnv


def test_a_dataset_holds_what_optimal_play_meets(tmp_path, command):
    for name in ("data.npz", "data.csv"):
        assert command("dataset", "ReserveBidding", "--size", 30, "--out", tmp_path / name)[0] == 0
    data, table = np.load(tmp_path / "data.npz"), pd.read_csv(tmp_path / "data.csv")
    assert len(table) == len(data["action"]) == 30
    env = MarketEnv("ReserveBidding")
    observation, _ = env.reset(seed=1)
    for row in range(30):
        np.testing.assert_array_equal(data["observation"][row], observation)
        np.testing.assert_array_equal(data["action"][row], env.optimal_action())
        observation, _, _, truncated, info = env.step(data["action"][row])
        np.testing.assert_array_equal(data["next_observation"][row], observation)
        assert table["payoff"][row] == pytest.approx(info["payoff"])
        assert data["truncated"][row] == truncated
        if truncated:
            observation, _ = env.reset()
    described = json.loads((tmp_path / "data.csv.json").read_text())
    for kind in ("observation_names", "action_names"):
        assert list(data[kind]) == described[kind] == getattr(env, kind)


@pytest.mark.slow
def test_a_runs_play_is_exported_alike_by_workers(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ilmgym.train("ReserveBidding", "run", {"spread": 0.1}, steps=0, episodes=1)
    monkeypatch.setattr(
        "ilmgym.experiments.evaluation.dataset.run_tasks",
        lambda function, tasks, *_: [(key, function(*each)) for key, each in tasks.items()],
    )
    expected = ilmgym.rollout("ReserveBidding", "run", episodes=2, seed=1)["payoff"]
    for workers in (1, 2):
        arguments = ["--policy=run", "--size=48", f"--workers={workers}", "--overwrite", "--json"]
        about = json.loads(command("dataset", "ReserveBidding", *arguments)[1])
        assert (about["params"], about["policy"]) == ({"spread": 0.1}, "run")
        np.testing.assert_allclose(np.load(about["file"])["payoff"], expected, rtol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("env", ["ReserveBidding", "Voucher"])
def test_a_minari_dataset_replays_in_the_environment_that_it_recovers(
    env, toy_markets, tmp_path, command, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "datasets")
    arguments = ["dataset", env, "--out=mine/random", "--minari", "--policy=random", "--size=29"]
    arguments += ["--set=spread=0.2"] * (env == "ReserveBidding")
    assert command(*arguments)[0] == 0
    assert "exists already" in command(*arguments)[2]
    assert (
        json.loads(command(*arguments, "--overwrite", "--json")[1])["minari_id"] == "mine/random-v0"
    )
    assert "not a path" in command("dataset", env, "--minari", "--out=../up")[2]

    dataset = minari.load_dataset("mine/random-v0")
    assert dataset.total_steps == 29
    replay = dataset.recover_environment()
    assert dataset.storage.metadata["action_names"] == replay.unwrapped.action_names
    for episode in dataset:
        seen, _ = replay.reset(seed=None if episode.id else 1)
        for step, action in enumerate(episode.actions):
            np.testing.assert_array_equal(episode.observations[step], seen)
            seen, reward, terminated, _, info = replay.step(action)
            assert (episode.rewards[step], episode.terminations[step]) == (reward, terminated)
            assert episode.infos["payoff"][step + 1] == info["payoff"]
        np.testing.assert_array_equal(episode.observations[-1], seen)
        assert episode.terminations[-1] != episode.truncations[-1]
