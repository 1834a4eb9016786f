import json

import numpy as np
import pytest
import torch
from gymnasium import spaces
from toy_markets import Darts

import ilmgym
from ilmgym.core.market import Guidance
from ilmgym.experiments.runs import RunFolder
from ilmgym.experiments.training import learning
from ilmgym.experiments.training.soap import Soap

pytestmark = pytest.mark.usefixtures("toy_markets")
SMALL = Guidance(lessons=480, updates=150, layers=(16, 16))


class BlindBid(Darts):
    """Win 1 $ a tick if the bid is not above a hidden price, which is 1 to 7 with equal odds.

    Each price is the best bid equally often, but the greatest expected payoff is that of 4.
    """

    recipe = ilmgym.Recipe(episodes=5, fit_steps=2000, guided=SMALL)

    def __init__(self, params):
        super().__init__(params)
        self.action_space = spaces.Discrete(8)

    def draw(self, chance):
        return 1.0 + chance.integers(7)

    def observe(self, state):
        return np.ones((len(state), 1))

    def settle(self, state, action):
        return ilmgym.Outcome(1.0 * action * (action <= state))

    def optimum(self, state):
        return state


class Misled(Darts):
    """Its teacher aims 0.3 too low, which only practice can mend."""

    recipe = ilmgym.Recipe(
        episodes=5,
        fit_steps=2000,
        guided=Guidance(240, 100, 400_000, layers=(16, 16), teachers=("absent", "low")),
    )

    def benchmarks(self):
        return {"low": lambda state: state.target - 0.3}


class Blocks(ilmgym.Market):
    """Meet a need from 0 to 8 MW with blocks of 1, 2 and 4 MW and a generator of 1 MW, exactly.

    From 3 to 4 MW, all three blocks have to change at once.
    """

    reference = "exact"
    recipe = ilmgym.Recipe(
        episodes=10,
        fit_steps=2000,
        guided=Guidance(48, 10, 2_500_000, layers=(32, 32), whole_numbers=(2, 2, 2)),
    )

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = spaces.Box(-1, 1, (1,))
        self.action_space = spaces.Box(-1, 1, (4,))

    def draw(self, chance):
        return chance.uniform(0.0, 8.0, 1)

    def observe(self, state):
        return state / 4 - 1

    def settle(self, state, action):
        mw = (action[:, :3] > 0) @ [1, 2, 4] + (action[:, 3] + 1) / 2
        return ilmgym.Outcome(-abs(mw - state[:, 0]))

    def payoff_scale(self, state):
        return 1.0

    def optimum(self, state):
        return 2 * np.hstack([state // [1, 2, 4] % 2, state % 1]) - 1


@pytest.mark.slow
def test_whole_numbers_are_chosen_together_and_the_rest_to_suit_them(tmp_path):
    ilmgym.register(markets={"Blocks": Blocks})
    results = ilmgym.train("Blocks", tmp_path, recipe="guided")
    assert results["regret"] < 0.06  # the right blocks with the generator at half would leave 0.25
    assert ilmgym.evaluate("Blocks", tmp_path).payoff == results["payoff"]


@pytest.mark.slow
def test_a_choice_that_is_rarely_much_better_stays_alive(tmp_path):
    ilmgym.train("ContractChoice", tmp_path, recipe="guided", pretrain=4000, episodes=20)
    assert ilmgym.evaluate("ContractChoice", tmp_path, 20).gap < 0.002


@pytest.mark.slow
def test_soap_beats_adam_on_an_ill_conditioned_regression():
    torch.manual_seed(0)
    mixing = torch.logspace(0, -2, 6)[:, None] * torch.linalg.qr(torch.randn(6, 6))[0]
    truth = torch.randn(3, 6)
    ours, theirs = (torch.zeros(3, 6, requires_grad=True) for _ in range(2))
    soap, adam = Soap([ours]), torch.optim.Adam([theirs])
    for update in range(400):
        inputs, rate = torch.randn(32, 6) @ mixing, 0.05 * (1 - update / 400)
        soap.descend((inputs @ (ours - truth).T).abs().mean(), rate)
        adam.param_groups[0]["lr"] = rate
        adam.zero_grad()
        (inputs @ (theirs - truth).T).abs().mean().backward()
        adam.step()
    assert (ours - truth).norm() < (theirs - truth).norm() / 10


@pytest.mark.slow
def test_a_bidder_maximises_its_expected_payoff_over_all_bids(tmp_path):
    ilmgym.register(markets={"BlindBid": BlindBid})
    results = ilmgym.train("BlindBid", tmp_path, recipe="guided", pretrain=4800, steps=20_000)
    assert (results["recipe"], results["shielded"]) == ("guided", False)
    assert RunFolder(tmp_path).load_model().predict(np.ones(1), deterministic=True)[0] == 4


@pytest.mark.slow
def test_practice_improves_on_the_teacher_and_resumes_to_the_same_model(tmp_path, monkeypatch):
    ilmgym.register(markets={"Misled": Misled})
    whole = ilmgym.train("Misled", tmp_path / "whole", recipe="guided")
    assert whole["regret"] < 0.003
    curve = RunFolder(tmp_path / "whole").record()["curve"]
    assert curve[0]["payoff"] == pytest.approx(-0.09, abs=0.02)

    def stop_in_the_second_stage(policy, market, guidance, updates, *rest):
        if updates.start:
            raise KeyboardInterrupt
        return practise(policy, market, guidance, updates, *rest)

    practise = learning.practise
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learning, "practise", stop_in_the_second_stage)
        ilmgym.train("Misled", tmp_path / "cut", recipe="guided")
    assert ilmgym.train("Misled", tmp_path / "cut", resume=True)["payoff"] == whole["payoff"]


@pytest.mark.slow
def test_a_sequential_market_is_learnt_to_its_known_thresholds(tmp_path):
    results = ilmgym.train(
        "Voucher", tmp_path, recipe="guided", pretrain=1500, settings={"updates": 240}, episodes=100
    )
    assert results["gap"] < 0.015


@pytest.mark.slow
def test_a_guided_operator_is_an_ordinary_shielded_run(command, tmp_path):
    sizes = "--pretrain", 144, "--hyper", "updates=200", "--episodes", 1
    run = "CongestionRelief", "--recipe", "guided", "--out", tmp_path, "--json"
    results = json.loads(command("train", *run, *sizes)[1])
    assert results["shielded"]
    assert results["insecure"] == 0
    assert results["gap"] < 0.05
    table = ilmgym.rollout("CongestionRelief", tmp_path)
    assert table.payoff.mean() == pytest.approx(results["payoff"])
    assert table.shield_acted.mean() == results["shield_acted"]
    assert "Trained on 144 optimal decisions in" in (tmp_path / "report.html").read_text()


def test_a_sweep_keeps_the_recipes_and_the_shield_apart():
    from ilmgym.experiments.training.sweep import plan_runs

    methods = {}, {"shield": True}, {"recipe": "guided"}, {"recipe": "guided", "shield": False}
    names = [
        name for m in methods for name in plan_runs(["CongestionRelief"], [], [0], {}, {}, **m)
    ]
    endings = ["", "-shield", "-guided-shield", "-guided"]
    assert names == [f"CongestionRelief-ppo{ending}-seed0" for ending in endings]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipe": "guide"}, "guided"),
        ({"recipe": "guided", "algorithm": "sac"}, "leave out --algo"),
        ({"recipe": "guided", "settings": {"updates": 0}}, "updates"),
        ({"shield": True}, "nothing to shield"),
    ],
)
def test_a_run_that_makes_no_sense_is_refused(options, message, tmp_path):
    with pytest.raises(ilmgym.InputError, match=message):
        ilmgym.train("Darts", tmp_path, **options)
