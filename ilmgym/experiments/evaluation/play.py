"""Playing whole episodes with a policy, and the seeds that keep their purposes apart."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats
from ilmgym.core.chance import Keys, episode_keys, seed_keys
from ilmgym.core.episodes import Episodes
from ilmgym.core.market import Market
from ilmgym.progress import track


class Purpose(IntEnum):
    TRAINING = 1
    IMITATION = 2
    CONSTANT = 3


def private_seed(purpose: Purpose, *numbers: int) -> int:
    """A seed far from any that a user would choose, so evaluation never meets its scenarios."""
    return int(np.random.SeedSequence([purpose, *numbers]).generate_state(1, np.uint64)[0] >> 1)


def first_episodes(seed: int, count: int) -> Keys:
    """The episodes that an environment plays after `reset(seed=seed)`."""
    return episode_keys(seed_keys([seed]), np.arange(count))


@dataclass(frozen=True)
class BatchPolicy:
    """A policy that decides for all running episodes at once. Benchmarks may read their state."""

    act: Callable[[Episodes], Any]


class Play(NamedTuple):
    """Episodes as played. Arrays have the axes (decision, episode, ...)."""

    states: list[Any]
    observations: Array
    """With one more decision than the rest: the final observation."""
    actions: Array
    payoffs: Floats
    rewards: Floats
    secure: Bools | None


def play(market: Market[Any], policy: BatchPolicy, keys: Keys, label: str = "") -> Play:
    """Play the episodes `keys`. A `label` puts up a progress bar."""
    episodes = Episodes(market, len(keys))
    observations = [episodes.start(keys)]
    steps = []
    decisions = range(market.horizon)
    for _ in track(decisions, label) if label else decisions:
        state = episodes.state
        actions = episodes.checked(policy.act(episodes))
        outcome, rewards = episodes.step(actions)
        observations.append(episodes.observation)
        steps.append((state, actions, outcome.payoff, rewards, outcome.secure))
    states, *columns, secure = zip(*steps, strict=True)
    taken, payoffs, rewards = map(np.array, columns)
    security = None if secure[0] is None else np.array(secure)
    return Play(list(states), np.array(observations), taken, payoffs, rewards, security)
