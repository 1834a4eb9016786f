"""Playing whole episodes with a policy, and the seeds that keep their purposes apart."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ilmgym.arrays import Array, Bools, Floats
from ilmgym.core.chance import Keys, episode_keys, seed_keys
from ilmgym.core.episodes import Episodes
from ilmgym.core.market import Market, Outcome
from ilmgym.experiments.evaluation.shield import Shield
from ilmgym.progress import track

_MANY_TICKS_S = 0.1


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
    """A policy that decides for all running episodes at once. Benchmarks may read their state.

    One that remembers anything must forget it when `episodes.decisions` is 0.
    """

    act: Callable[[Episodes], Any]
    name: str = "policy"
    shield: Shield | None = None
    """What the actions of `act` then pass through."""

    def decide(self, episodes: Episodes) -> tuple[Array, dict[str, Bools]]:
        """The checked actions and, behind a shield, where it acted and where it failed."""
        actions = episodes.checked(self.act(episodes))
        if self.shield is None:
            return actions, {}
        actions, acted, failed = self.shield.guard(episodes, actions)
        return actions, {"shield_acted": acted, "shield_failed": failed}


class Play(NamedTuple):
    """Episodes as played. Arrays have the axes (decision, episode, ...)."""

    states: list[Any]
    observations: Array
    """With one more decision than the rest: the final observation. Empty unless `observed`."""
    actions: Array
    payoffs: Floats
    rewards: Floats
    secure: Bools | None
    outcomes: list[Outcome]
    decision_seconds: float
    """The policy's processor time for one decision of one episode, with the shield's."""
    shield: Mapping[str, Bools] = MappingProxyType({})
    """`shield_acted` and `shield_failed`, if the policy was shielded."""


def play(
    market: Market[Any], policy: BatchPolicy, keys: Keys, label: str = "", observed: bool = True
) -> Play:
    """Play the episodes `keys`. A `label` puts up a progress bar."""
    episodes = Episodes(market, len(keys))
    observations = [episodes.start(keys)]
    steps = []
    decisions = range(market.horizon)
    for _ in track(decisions, label) if label else decisions:
        state, started = episodes.state, _clocks()
        actions, shield = policy.decide(episodes)
        seconds = _clocks() - started
        outcome, rewards = episodes.step(actions)
        if observed:
            observations.append(episodes.observation)
        steps.append((state, actions, rewards, outcome, seconds, shield))
    states, taken, earned, outcomes, times, shields = zip(*steps, strict=True)
    return Play(
        list(states),
        np.array(observations if observed else []),
        np.array(taken),
        np.array([outcome.payoff for outcome in outcomes]),
        np.array(earned),
        None if outcomes[0].secure is None else np.array([each.secure for each in outcomes]),
        list(outcomes),
        # The first decision also pays for compiling kernels and filling caches.
        _usual_seconds(np.array(times[1:] or times)) / len(keys),
        {name: np.array([each[name] for each in shields]) for name in shields[0]},
    )


def _clocks() -> Floats:
    return np.array([time.process_time(), time.perf_counter()])


def _usual_seconds(times: Floats) -> float:
    """Some machines count processor time in ticks of milliseconds, too long for a quick policy."""
    processor, wall = times.T
    return float(processor.mean() if processor.sum() > _MANY_TICKS_S else np.median(wall))
