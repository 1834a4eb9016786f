"""The PettingZoo adapter, on the built-in games and on a plugin's."""

import pickle
from functools import partial

import numpy as np
import pytest
from games import Cournot
from pettingzoo.test import parallel_api_test, parallel_seed_test

import ilmgym
from ilmgym import InputError
from ilmgym.core.make import make_market


@pytest.fixture(scope="module", params=[Cournot, "ILAuction", "ReserveAuction", "ReactiveBidding"])
def game(request):
    return make_market(request.param)


@pytest.mark.filterwarnings("error::UserWarning:pettingzoo")
def test_pettingzoos_api_and_seed_tests(game):
    parallel_api_test(ilmgym.parallel_env(game), num_cycles=30)
    parallel_seed_test(partial(ilmgym.parallel_env, game))


def test_a_day_keeps_to_its_spaces_and_survives_pickling(game):
    env = ilmgym.parallel_env(game)
    env.reset(seed=5)
    env.step(env.truthful_actions())
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(game.horizon - 1):
        actions = env.truthful_actions()
        assert all(actions[agent] in env.action_space(agent) for agent in env.agents)
        seen, rewards, terminated, truncated, _ = env.step(actions)
        assert all(seen[agent] in env.observation_space(agent) for agent in seen)
        assert env.state() in env.state_space
        assert copy.step(actions)[1] == rewards
    assert env.agents == [] and all(truncated.values()) and not any(terminated.values())


def test_regret_is_the_gain_from_the_best_response(game):
    env = ilmgym.parallel_env(game, regret=True)
    env.reset(seed=1)
    actions, agent = env.truthful_actions(), env.agents[-1]
    deviation = actions | {agent: env.best_response(agent, actions)}
    infos = env.step(actions)[4]
    env.reset(seed=1)
    best = env.step(deviation)[4][agent]
    assert infos[agent]["regret"] == pytest.approx(best["payoff"] - infos[agent]["payoff"])
    assert best["regret"] == pytest.approx(0, abs=1e-6)
    assert min(info["regret"] for info in infos.values()) >= -game.tolerance


def test_payoffs_and_regret_equal_cournots_closed_form():
    env = ilmgym.parallel_env(Cournot, regret=True)
    demand = 4.5 + 1.5 * env.reset(seed=0)[0]["north"].item()
    _, rewards, _, _, infos = env.step({"north": [demand / 12 - 1], "<south>": [-1.0]})
    assert infos["north"]["payoff"] == pytest.approx(2 * demand**2 / 9, rel=1e-5)
    assert rewards["north"] == infos["north"]["payoff"] / 4
    assert infos["north"]["regret"] == pytest.approx(demand**2 / 36, rel=1e-4)
    assert infos["<south>"]["regret"] == pytest.approx(demand**2 / 9, rel=1e-4)


@pytest.mark.parametrize("bidders", [3, 4, 5])
def test_every_load_is_told_the_price_of_every_product(bidders):
    """Wu's case, with its bid of 175.79 MW at 150 $/MWh split among the loads."""
    still = {"rival_spread": 0, "requirement_spread": 0, "mw_tick": 175.79, "price_tick": 150}
    env = ilmgym.parallel_env("ReserveAuction", bidders=bidders, **still)
    env.reset(seed=0)
    for info in env.step(dict.fromkeys(env.agents, (1, 1)))[4].values():
        assert info["price_per_mwh"].tolist() == [400, 300, 150, 0]


def test_the_picture_follows_the_bids():
    env = ilmgym.parallel_env(Cournot, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step({"north": [0.0], "<south>": [-0.9]})
    assert before.shape == (480, 960, 3) and not np.array_equal(before, env.render())


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"north": [0.0]}, "<south> has no action"),
        ({"nort": [0.0]}, "did you mean 'north'"),
        ({"north": [np.nan], "<south>": [0.0]}, "north: .*NaN"),
        ([[0.0], [0.0]], "must be a dict"),
    ],
)
def test_bad_actions_name_the_agent(actions, message):
    env = ilmgym.parallel_env(Cournot)
    with pytest.raises(InputError, match="reset"):
        env.step(actions)
    env.reset()
    with pytest.raises(InputError, match=message):
        env.step(actions)


def test_a_market_with_one_agent_is_refused():
    with pytest.raises(InputError, match="ReserveBidding has only one agent"):
        ilmgym.parallel_env("ReserveBidding")
