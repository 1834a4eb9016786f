"""Every kind of policy earns in `evaluate` what it does in a loop over one environment."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from toy_markets import Aim, Darts, Recall

import ilmgym
from ilmgym.core.single import MarketEnv
from ilmgym.experiments.evaluation.policies import batched
from ilmgym.experiments.runs import RunFolder


class Doors(Darts):
    """Open one of three doors. One of them is locked, and trying it costs 100."""

    def __init__(self, params):
        super().__init__(params)
        self.action_space = spaces.Discrete(3)

    def allowed_actions(self, state):
        return np.floor(2 * state.target + 1) != np.arange(3)

    def settle(self, state, action):
        allowed = self.allowed_actions(state)[np.arange(len(action)), action]
        return ilmgym.Outcome(np.where(allowed, action, -100.0))

    def optimum(self, state):
        return 1 + self.allowed_actions(state)[:, 2]


def by_hand(market, act, episodes):
    """The mean payoff of `act(env, observation, is_first)`."""
    env, payoffs = MarketEnv(market), []
    for episode in range(episodes):
        seen, _ = env.reset(seed=None if episode else 0)
        for step in range(env.market.horizon):
            seen, *_, info = env.step(act(env, seen, step == 0))
            payoffs.append(info["payoff"])
    return np.mean(payoffs)


def test_a_recurrent_model_keeps_its_memory_within_an_episode():
    model = RecurrentPPO(
        "MlpLstmPolicy", ilmgym.vec_env(Recall, 2), n_steps=2, batch_size=4, seed=0
    )
    model.policy.action_net.weight.data *= 500
    memory = [None]

    def remembering(env, seen, first):
        action, memory[0] = model.predict(seen, memory[0], np.array([first]), deterministic=True)
        return action

    expected = by_hand(Recall, remembering, 6)
    forgetful = by_hand(Recall, lambda _, seen, __: model.predict(seen, deterministic=True)[0], 6)
    assert abs(expected - forgetful) > 1e-3
    for result in ilmgym.compare(Recall, [model, model, model.policy], episodes=6):
        assert result.payoff == pytest.approx(expected, rel=1e-5)


def test_a_maskable_model_is_given_the_masks():
    model = MaskablePPO("MlpPolicy", ilmgym.vec_env(Doors, 2), n_steps=2, batch_size=4, seed=0)

    def masked(env, seen, _):
        return model.predict(seen, action_masks=env.action_masks(), deterministic=True)[0]

    assert ilmgym.evaluate(Doors, model, episodes=3).payoff == by_hand(Doors, masked, 3) > 0


def test_a_module_is_played_without_dropout_and_left_as_it_was():
    module = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Identity())
    (result,) = ilmgym.compare(Darts, module, episodes=2)
    assert result.gap == pytest.approx(0, abs=1e-9)
    assert module[0].training


def test_a_modules_scores_choose_the_best_allowed_action():
    module = torch.nn.Linear(1, 3).double()
    module.weight.data[:], module.bias.data[:] = 0, torch.arange(3)
    assert ilmgym.evaluate(Doors, module, episodes=2).regret == 0
    with pytest.raises(ilmgym.InputError, match="returns a tuple"):
        ilmgym.evaluate(Darts, torch.nn.GRU(1, 1), episodes=2)


def test_a_batched_function_is_called_once_a_step():
    calls = []

    def aim(seen):
        calls.append(seen.shape)
        return seen / 2

    policies = [batched(aim), lambda seen: seen[:, :1] / 2, lambda seen: [seen[0] / 2]]
    marked, only_batches, single = ilmgym.compare(Darts, policies, episodes=5)
    assert calls == [(5, 1)] * 24
    assert (marked.policy, marked.payoff, only_batches.payoff) == ("aim", *[single.payoff] * 2)
    with pytest.raises(ilmgym.InputError, match=r"shape \(2,\).*needs \(1,\)"):
        ilmgym.evaluate(Darts, lambda seen: [0, 0], episodes=2)
    with pytest.raises(ZeroDivisionError):
        ilmgym.evaluate(Darts, lambda seen: 1 / 0, episodes=2)


class BoardParams(ilmgym.Params):
    darts: int = ilmgym.param(1, "Thrown at once")


class Board(Darts):
    Params = BoardParams

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = self.action_space = spaces.Box(-1.0, 1.0, (params.darts,))

    def draw(self, chance):
        return Aim(chance.uniform(-0.5, 1.0, self.params.darts))

    def settle(self, state, action):
        return ilmgym.Outcome(-((action - state.target) ** 2).sum(axis=1))


class OneAtATime(ActorCriticPolicy):
    def resized(self, observation_space, action_space):
        predict = self.predict

        class Each:
            def predict(self, seen):
                return predict(seen.reshape(-1, 1), deterministic=True)[0].reshape(seen.shape)

        return Each()


@pytest.mark.slow
def test_a_policy_that_can_be_resized_is_judged_on_a_larger_market(own_registry, tmp_path):
    ilmgym.register(markets={"Board": Board})
    larger = {"evaluation_params": {"darts": 3}, "steps": 0, "pretrain": 256}
    with pytest.raises(ilmgym.InputError, match="observation_space"):
        ilmgym.train("Board", tmp_path, **larger | {"pretrain": 0})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Board, "recipe", ilmgym.Recipe(policy=OneAtATime, episodes=9, fit_steps=999))
        results = ilmgym.train("Board", tmp_path, **larger)
        assert results["at_stake"] == pytest.approx(3 / 4, rel=0.15)
        assert ilmgym.evaluate("Board", tmp_path, darts=3).gap == results["gap"] < 0.01
        ilmgym.train("Board", tmp_path, settings={"policy": "MlpPolicy"}, steps=0, overwrite=True)
    assert type(PPO.load(tmp_path / "model.zip").policy) is ActorCriticPolicy


@pytest.mark.slow
def test_contribs_algorithms_learn_what_only_they_can(own_registry, tmp_path):
    ilmgym.register(markets={"Recall": Recall, "Doors": Doors})
    settings = {"n_steps": 6, "n_epochs": 4, "learning_rate": 0.01, "gamma": 0.0}
    options = {"steps": 9000, "n_envs": 50, "episodes": 100, "settings": settings}
    results = ilmgym.train("Recall", tmp_path / "a", algorithm="recurrent_ppo", **options)
    assert results["payoff"] > -0.1  # without memory, -2/9 at best
    assert ilmgym.evaluate("Recall", tmp_path / "a", 100).payoff == results["payoff"]

    results = ilmgym.train("Doors", tmp_path / "b", algorithm="maskable_ppo", steps=4096, n_envs=32)
    assert results["gap"] < 0.01
    assert isinstance(RunFolder(tmp_path / "b").load_model(), MaskablePPO)
