import math

import numpy as np
import pytest
from gymnasium import spaces
from toy_markets import Aim, Darts, Voucher

import ilmgym
from ilmgym.core.make import make_market
from ilmgym.core.single import MarketEnv
from ilmgym.experiments.evaluation.constant import best_constant_action


def test_score_and_regret_match_their_closed_forms():
    # Going half way from the best constant to the target leaves a quarter of its regret of 3/16.
    result = ilmgym.evaluate(Darts, lambda seen: (seen + 0.25) / 2, episodes=400)
    assert result.score == pytest.approx(0.75, abs=0.01)
    assert result.regret_interval[0] < 3 / 64 < result.regret_interval[1]
    assert result.regret == pytest.approx(-result.payoff)
    assert result.secure is None


def test_the_benchmarks_fix_the_scale():
    results = {result.policy: result for result in ilmgym.compare(Darts, episodes=400)}
    assert list(results) == ["optimal", "constant", "idle", "random"]
    assert (results["optimal"].score, results["constant"].score) == (1, 0)
    assert results["idle"].regret == pytest.approx(3 / 16 + 1 / 16, rel=0.03)
    assert results["random"].regret == pytest.approx(3 / 16 + 1 / 16 + 1 / 3, rel=0.03)


def test_intervals_cover_the_truth_about_95_times_in_100():
    intervals = [ilmgym.evaluate(Darts, "idle", 40, seed).regret_interval for seed in range(100)]
    assert 87 <= sum(low <= 0.25 <= high for low, high in intervals) < 100


def test_sequential_regret_is_the_loss_against_optimal_play():
    best, hasty = ilmgym.compare(Voucher, ["optimal", lambda seen: 1], episodes=3000)
    assert 3 * best.payoff == pytest.approx(89 / 128, abs=0.015)
    assert 3 * hasty.regret == pytest.approx(89 / 128 - 1 / 2, abs=0.015)


def test_evaluation_plays_the_episodes_of_its_seed():
    env, regrets = MarketEnv("ReserveBidding", regret=True), []
    for seed in (5, None):
        env.reset(seed=seed)
        regrets += [env.step([-1.0])[4]["regret"] for _ in range(24)]
    result = ilmgym.evaluate("ReserveBidding", "idle", episodes=2, seed=5)
    assert result.regret == pytest.approx(np.mean(regrets), rel=1e-12)


def test_there_is_no_score_where_the_optimum_never_moves():
    assert math.isnan(ilmgym.evaluate("ReserveBidding", "paper", episodes=2, spread=0).score)


def test_security_is_also_counted_where_the_optimum_has_it():
    class Fenced(Darts):
        def settle(self, state, action):
            secure = (state.target[:, 0] > 0.25) & (action[:, 0] > 0)
            return super().settle(state, action)._replace(secure=secure)

    result = ilmgym.evaluate(Fenced, lambda seen: seen - 0.625, episodes=400)
    assert result.secure == pytest.approx(0.25, abs=0.02)
    assert result.secure_where_optimum_is == pytest.approx(0.5, abs=0.02)


class Ridge(Darts):
    """A priced limit, as in dispatch: the cheapest cover of a need that is uniform on [0, 1]."""

    recipe = ilmgym.Recipe()

    def __init__(self, params):
        super().__init__(params)
        self.action_space = spaces.Box(-1.0, 1.0, (6,))

    def draw(self, chance):
        return Aim(chance.random(1))

    def settle(self, state, action):
        shortfall = np.maximum(state.target[:, 0] - action.mean(axis=1), 0)
        return ilmgym.Outcome(-(action**2).mean(axis=1) - 8 * shortfall)

    def optimum(self, state):
        return state.target * np.linspace(0, 1, 6)  # a poor start, which the search must leave


def test_the_constant_is_found_along_a_ridge():
    # The marginal cost 2 x equals the price 8 times the chance 1 - x of a shortfall.
    np.testing.assert_allclose(best_constant_action(make_market(Ridge)), 0.8, atol=0.04)


@pytest.mark.parametrize("entries", [2, 12])
def test_a_discrete_constant_is_found(entries):
    class Rounded(Darts):
        def __init__(self, params):
            super().__init__(params)
            self.action_space = spaces.MultiDiscrete([5] * entries)

        def draw(self, chance):
            return Aim(np.arange(entries) % 5 + chance.uniform(-2.0, 2.0, entries))

        def settle(self, state, action):
            return ilmgym.Outcome(-((action - state.target) ** 2).sum(axis=1))

        def optimum(self, state):
            return state.target.round().clip(0, 4)

    assert list(best_constant_action(make_market(Rounded))) == [k % 5 for k in range(entries)]
