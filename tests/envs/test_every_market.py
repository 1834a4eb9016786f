import gymnasium as gym
import numpy as np
import pytest

import ilmgym
from ilmgym.core.make import market_class
from ilmgym.plugins import builtin
from ilmgym.plugins.registry import market_id

NAMES = list(builtin.ilmgym_markets())
SHORTER = {"ContractPortfolio": {"season_days": 20, "calls": 2}}  # its rule takes long to tune


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_keeps_the_rules(name):
    ilmgym.testing.check_market(name, **SHORTER.get(name, {}))


@pytest.mark.parametrize("name", NAMES)
def test_its_picture_shows_the_decision(name):
    env = gym.make(market_id(name), render_mode="rgb_array")
    env.reset(seed=0)
    idle = env.render()
    env.action_space.seed(0)
    market = env.unwrapped.market
    nothing = market.idle(market.draw(ilmgym.Chance.of_seed(0, 1)))[0]
    samples = [env.action_space.sample() for _ in range(8)]
    env.step(max(samples, key=lambda action: np.abs(action - nothing).sum()))
    assert market.reference == market_class(name).reference  # which `ilmgym list` shows
    assert idle.shape == (480, 960, 3)
    assert not np.array_equal(idle, env.render())


@pytest.mark.parametrize("name", NAMES)
def test_its_docstring_is_a_manual_page(name):
    lines = [line.strip() for line in market_class(name).__doc__.splitlines()]
    headings = [line[3:] for line in lines if line.startswith("## ")]
    assert headings == ["Description", "Action", "Observation", "Reward", "Episode", "Benchmarks"]
    assert all(row["description"] for row in market_class(name).Params.describe())
