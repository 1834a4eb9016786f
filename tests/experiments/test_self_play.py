"""Self-play, on a game whose equilibrium is known."""

import numpy as np
import pytest
from games import Cournot

import ilmgym
from ilmgym.core.bidders import AllBidders
from ilmgym.core.make import make_market
from ilmgym.experiments.training.tasks import SelfPlayVecEnv


@pytest.mark.slow
def test_self_play_finds_cournots_equilibrium(tmp_path, own_registry):
    ilmgym.register(markets={"Cournot": Cournot})
    results = ilmgym.train("Cournot", tmp_path, self_play=True)
    assert results["exploitability_ratio"] < 0.01
    assert results["price"] == pytest.approx(4.5 / 3, rel=0.15)
    assert results["truthful_price"] == pytest.approx(0, abs=1e-5)
    # At truthful bids each gains demand^2 / 16 by deviating, and demand^2 has the mean 21.
    assert results["bidders"][0]["truthful_exploitability"] == pytest.approx(21 / 16, rel=0.1)
    report = (tmp_path / "report.html").read_text()
    assert "&lt;south&gt;" in report and "<south>" not in report


@pytest.mark.slow
def test_self_play_lowers_exploitability_in_the_load_auction(tmp_path):
    results = ilmgym.train("ILAuction", tmp_path, self_play=True, steps=24_000, episodes=24)
    assert results["exploitability_ratio"] < 0.6
    assert len(results["bidders"]) == 6
    env = ilmgym.parallel_env("ILAuction")
    costs = []
    for day in range(4):
        env.reset(seed=None if day else 0)
        while env.agents:
            costs.append(next(iter(env.step(env.truthful_actions())[4].values()))["operator_cost"])
    assert results["truthful_operator_cost"] == pytest.approx(np.mean(costs))


def test_each_row_is_one_bidder_rewarded_for_its_gain_over_a_truthful_bid():
    envs = SelfPlayVecEnv(AllBidders(make_market(Cournot)), games=3)
    envs.seed(7)
    demand = 4.5 + 1.5 * envs.reset()[::2, 0]
    sold = np.array([[1.0, 0.5], [2.0, 0.25], [0.0, 3.0]])
    rewards = envs.step(sold.reshape(6, 1) / 4 - 1)[1].reshape(3, 2)
    left, half = demand[:, None] - sold[:, ::-1], demand[:, None] / 2
    assert 4 * rewards == pytest.approx((left - sold) * sold - (left - half) * half, abs=1e-4)
    *_, dones, infos = [envs.step(np.zeros((6, 1))) for _ in range(3)][-1]
    assert dones.all() and all(info["TimeLimit.truncated"] for info in infos)
