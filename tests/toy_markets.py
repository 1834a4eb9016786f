"""Small markets whose optima and scores can be worked out by hand."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

import ilmgym


class Aim(NamedTuple):
    target: np.ndarray


class Darts(ilmgym.Market):
    """Hit a target that is uniform on [-0.5, 1]. The best constant is 0.25, and loses 3/16."""

    recipe = ilmgym.Recipe(steps=4096, n_envs=32, episodes=10, fit_steps=100_000)

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = spaces.Box(-1.0, 1.0, (1,))
        self.action_space = spaces.Box(-1.0, 1.0, (1,))

    def draw(self, chance):
        return Aim(chance.uniform(-0.5, 1.0, 1))

    def observe(self, state):
        return state.target

    def settle(self, state, action):
        return ilmgym.Outcome(-((action - state.target)[:, 0] ** 2))

    def optimum(self, state):
        return state.target


class Voucher(ilmgym.SimpleMarket):
    """Spend one voucher on one of three prizes, each uniform on [0, 1] and seen in turn.

    With 0, 1, 2 and 3 prizes to come, the voucher is worth 0, 1/2, 5/8 and 89/128.
    """

    sequential = True
    horizon = 3
    recipe = ilmgym.Recipe(steps=2048, n_envs=32, episodes=10, fit_steps=10_000)
    WORTH = (0.0, 0.5, 0.625)

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = spaces.Box(0.0, 1.0, (3,))
        self.action_space = spaces.Discrete(2)

    def draw_one(self, rng):
        return rng.random(), True, 3

    def observe_one(self, state):
        prize, held, left = state
        return [prize, held, left / 3]

    def settle_one(self, state, action):
        prize, held, _ = state
        return prize * held * action

    def advance_one(self, state, action, rng):
        _, held, left = state
        return rng.random(), bool(held and not action), left - 1

    def value_one(self, state, action):
        prize, held, left = state
        return held * (prize if action else self.WORTH[left - 1])

    def optimum_one(self, state):
        prize, _, left = state
        return int(prize > self.WORTH[left - 1])


def write_prices(path, values, start="2024-01-01"):
    """An hourly series as a plain file."""
    stamps = np.datetime64(start, "h") + np.arange(len(values))
    lines = [f"{stamp}:00:00Z,{value}" for stamp, value in zip(stamps, values, strict=True)]
    path.write_text("\n".join(["timestamp,price", *lines]) + "\n")
    return path


class Recall(ilmgym.Market):
    """Repeat the number that was shown at the first of three decisions. It has no optimum."""

    sequential = True
    horizon = 3
    recipe = ilmgym.Recipe(steps=2048, n_envs=32, episodes=10, fit_steps=10_000)

    def __init__(self, params):
        super().__init__(params)
        self.observation_space = spaces.Box(-1.0, 1.0, (1,))
        self.action_space = spaces.Box(-1.0, 1.0, (1,))

    def draw(self, chance):
        return np.stack([chance.uniform(-1.0, 1.0), np.ones(chance.size)], axis=1)

    def observe(self, state):
        return state[:, :1] * state[:, 1:]

    def settle(self, state, action):
        return ilmgym.Outcome(-((action[:, 0] - state[:, 0]) ** 2))

    def advance(self, state, action, chance):
        return state * [1, 0]
