"""Names, own scenarios, masks and pictures, in every adapter and for a plugin's market."""

import copy
import pickle
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from toy_markets import Darts, Voucher

import ilmgym
from ilmgym.core.search import improve
from ilmgym.core.single import MarketEnv
from ilmgym.core.vector import MarketVectorEnv


def test_a_plugins_market_has_names_and_a_scenario():
    env = MarketEnv(Darts)
    observation, _ = env.reset(seed=0)
    assert (len(env.observation_names), len(env.action_names), env.parameters) == (1, 1, {})
    assert env.scenario == {"target_0": pytest.approx(observation[0])}
    assert env.flow is None


def test_a_scenario_sets_the_first_decision_and_no_other():
    env, plain = MarketEnv(Darts), MarketEnv(Darts)
    plain.reset(seed=3)
    assert env.reset(seed=3, options={"scenario": {"target_0": 0.75}})[0] == [0.75]
    observation, _, _, _, info = env.step([0.25])
    assert info["payoff"] == -0.25
    assert observation == plain.step([0.25])[0]


def test_what_a_scenario_leaves_out_is_drawn():
    env = MarketEnv(Voucher)
    prize = env.reset(seed=1)[0][0]
    assert env.reset(seed=1, options={"scenario": {"state_1": 0}})[0].tolist() == [prize, 0, 1]


def test_each_row_of_a_vector_may_have_its_own_numbers():
    envs, for_sb3 = MarketVectorEnv(Darts, 2), ilmgym.vec_env(Darts, 2)
    scenario = {"target_0": [0.5, 0.25]}
    assert envs.reset(options={"scenario": scenario})[0].tolist() == [[0.5], [0.25]]
    for_sb3.set_options([{"scenario": {"target_0": value}} for value in (0.5, 0.25)])
    assert for_sb3.reset().tolist() == [[0.5], [0.25]]
    assert for_sb3.get_attr("scenario", 1) == [{"target_0": 0.25}]


@pytest.mark.parametrize(
    ("market", "scenario", "cause"),
    [
        (Darts, {"target": 0.1}, "unknown name 'target'; did you mean 'target_0'"),
        (Darts, {"target_0": "high"}, "must be a number"),
        (Darts, {"target_0": [0.1, 0.2]}, "must be a number"),
        (Darts, {"target_0": np.nan}, "must be finite"),
        (Darts, [0.1], "give a dict"),
        (Voucher, {"state_2": 1.5}, "whole number"),
        (Voucher, {"state_1": 2}, "0 or 1"),
    ],
)
def test_a_meaningless_scenario_is_refused(market, scenario, cause):
    with pytest.raises(ilmgym.InputError, match=cause):
        MarketEnv(market).reset(options={"scenario": scenario})


def test_only_a_value_outside_the_range_of_training_is_warned_of():
    env = MarketEnv(Darts)
    with warnings.catch_warnings(action="error"):
        for value in (-0.5, 1.0):
            env.reset(options={"scenario": {"target_0": value}})
    with pytest.warns(UserWarning, match=r"target_0=-0.7 is outside .* -0.49\d+ to (0.99|1)"):
        env.reset(options={"scenario": {"target_0": -0.7}})
    with pytest.warns(UserWarning, match="ignores the option 'target_0'"):
        env.reset(options={"target_0": 0.5})


class Spendable(Voucher):
    def allowed_actions(self, state):
        return np.array([[True, held] for _, held, _ in state])


def test_masks_follow_the_state():
    env, envs = MarketEnv(Spendable), ilmgym.vec_env(Spendable, 2)
    env.reset()
    assert env.action_masks().tolist() == [True, True]
    envs.reset()
    envs.step(np.array([0, 1]))
    assert np.array(envs.env_method("action_masks")).tolist() == [[True, True], [True, False]]
    with pytest.raises(ilmgym.InputError, match="continuous"):
        MarketEnv(Darts).action_masks()


class Fence(Darts):
    def settle(self, state, action):
        inside = action[:, 0] <= 0.5
        return ilmgym.Outcome(-action[:, 0], inside, np.where(inside, "", "over"))


def test_an_operators_market_without_a_cost_counts_its_violations():
    env = MarketEnv(Fence)
    env.reset()
    assert [env.step([action])[4]["cost"] for action in (0.0, 1.0)] == [0.0, 1.0]
    assert (env.market.role, MarketEnv(Darts).market.role) == ("operator", "bidder")


class Blind(Darts):
    optimum = ilmgym.Market.optimum


class Blindfold(ilmgym.SimpleMarket):
    draw_one, observe_one, settle_one = Voucher.draw_one, Voucher.observe_one, Voucher.settle_one


def test_a_reference_is_never_assumed_to_be_exact():
    assert (Darts.reference, Voucher.reference) == ("local", "local")
    assert (Blind.reference, Blindfold.reference) == ("none", "none")


def test_a_market_without_an_optimum_steps_and_refuses_regret():
    env = MarketEnv(Blind)
    env.reset()
    assert env.step([0.0])[4]["payoff"] <= 0
    for refused in (env.optimal_action, lambda: MarketEnv(Blind, regret=True)):
        with pytest.raises(ilmgym.InputError, match="Blind has no optimum"):
            refused()


class Kept(Darts):
    def __init__(self, params):
        import cvxpy as cp

        super().__init__(params)
        self.target, self.throw = cp.Parameter(1), cp.Variable(1)
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.throw - self.target)))

    def optimum(self, state):
        throws = []
        for self.target.value in state.target:
            self.problem.solve("CLARABEL", warm_start=False)
            throws.append(self.throw.value)
        return np.array(throws)


@pytest.mark.slow
def test_a_market_may_keep_a_solved_cvxpy_problem():
    env = MarketEnv(Kept)
    env.reset(seed=0)
    best = env.optimal_action()
    for twin in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env)):
        assert twin.optimal_action() == pytest.approx(best)
    ilmgym.testing.check_market(Kept, scenarios=4)


@pytest.mark.parametrize(("ending", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_a_picture_is_saved_with_its_data(tmp_path, ending, start):
    env = MarketEnv(Darts)
    env.reset(options={"scenario": {"target_0": 0.75}})
    env.step([-0.5])
    env.save_picture(tmp_path / f"throw.{ending}")
    assert (tmp_path / f"throw.{ending}").read_bytes().startswith(start)
    data = pd.read_csv(tmp_path / "throw.csv")
    assert dict(zip(data.panel, data.value, strict=True)) == {"Observation": 0.75, "Action": -0.5}


def test_a_pictures_data_never_replace_a_users_file(tmp_path):
    env = MarketEnv(Darts)
    env.reset()
    for _ in range(2):
        env.save_picture(tmp_path / "throw.svg")
    (tmp_path / "prices.csv").write_text("hour,price\n")
    with pytest.raises(ilmgym.InputError, match="rename the figure"):
        env.save_picture(tmp_path / "prices.svg")


class Peaks(NamedTuple):
    centre: np.ndarray


class Ridge(Darts):
    """A cost under a fined limit: the best action is `centre`, on the limit itself."""

    def __init__(self, params):
        super().__init__(params)
        self.action_space = spaces.Box(-1.0, 1.0, (5,))

    def settle(self, state, action):
        off = action - state.centre
        fine = 100 * np.maximum(-off.sum(axis=1), 0)
        return ilmgym.Outcome(-np.square(off).sum(axis=1) - off.sum(axis=1) - fine)


def test_the_population_search_follows_a_ridge_in_each_row_alone():
    market = Ridge(ilmgym.Params())
    state = Peaks(np.array([[0.9, -0.3, 0.1, 1.0, 0.0], [-0.5, 0.5, -1.0, 0.2, 0.7]]))
    found = improve(market, state, np.zeros((2, 5)), evaluations=6000)
    np.testing.assert_allclose(found, state.centre, atol=5e-3)
    alone = improve(market, ilmgym.take(state, [1]), np.zeros((1, 5)), evaluations=6000)
    np.testing.assert_array_equal(alone, found[1:])


@pytest.mark.usefixtures("toy_markets")
def test_the_keyword_that_torchrl_passes_is_taken():
    assert gym.make("ilmgym/Darts-v0", frameskip=1).reset(seed=0)[0].shape == (1,)
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make("ilmgym/Darts-v0", frameskip=2)


def test_a_former_name_moves_one_end_of_a_range_and_leaves_the_other():
    from ilmgym.envs.facts import FactsDispatch

    built = dict(FactsDispatch.Params.parse({"min_load": 0.9, "max_load": 0.95}))
    assert FactsDispatch.Params.changed(built, {"min_load": 0.85})["load_levels"] == (0.85, 0.95)


def test_a_checks_setting_survives_a_copy_of_the_parameters():
    from ilmgym.envs.congestion import TransientStability

    stated = TransientStability.Params.parse({"check_settings": {"required_cct_s": 0.2}})
    copied = TransientStability.Params.parse(dict(stated) | {"days": "test"})
    assert copied.check_settings["required_cct_s"] == 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:scenario")
@pytest.mark.parametrize(("name", "time"), [("PeakDispatch", "period"), ("FlexiblePlant", "block")])
def test_an_episode_that_a_scenario_begins_late_ends_on_time(name, time):
    env = MarketEnv(name)
    env.reset(seed=0)
    env.reset(seed=0, options={"scenario": {time: env.scenario[time] + env.market.horizon - 2}})
    assert [env.step(env.optimal_action())[2] for _ in range(2)] == [False, True]
