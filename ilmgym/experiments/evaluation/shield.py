"""The shield as a policy. `core/shield.py` finds the secure actions."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from ilmgym.arrays import Array
from ilmgym.core.actions import checked_actions
from ilmgym.core.adapter import Adapter
from ilmgym.core.episodes import Episodes
from ilmgym.core.shield import Secured, require_limits, secured
from ilmgym.errors import InputError

SHIELDED = " + shield"
"""What the name of a shielded policy ends in."""


@dataclass(eq=False)
class Shield:
    """A policy behind the shield. The counts cover all its decisions so far."""

    policy: Any
    trim: bool = False
    decisions: int = field(default=0, init=False)
    acted: int = field(default=0, init=False)
    """How many actions it changed."""
    failed: int = field(default=0, init=False)
    """How many it left insecure."""

    def guard(self, episodes: Episodes, actions: Array) -> Secured:
        result = secured(episodes.market, episodes.state, actions, self.trim)
        self.decisions += len(actions)
        self.acted += int(result.acted.sum())
        self.failed += int(result.failed.sum())
        return result


def shield(policy: Any, trim: bool = False) -> Shield:
    """A policy that replaces each insecure action of `policy` by a secure one nearby.

    It calls the market's checks and their sensitivities, and never its optimiser. `evaluate`,
    `compare`, `rollout` and `decide` take it like any other policy, and report how often it acted
    and failed.

    Args:
        policy: Anything that `evaluate` takes.
        trim: Whether to scale a secure action down too, until it is only just secure.
    """
    if isinstance(policy, Shield):
        return Shield(policy.policy, trim or policy.trim)
    return Shield(policy, trim)


class Shielded(gym.Wrapper[Any, Any, Any, Any]):
    """An environment that shields every action, for a learner or a loop of your own.

    `info` gains `shield_acted`, `shield_failed` and `shielded_action`, which is the one taken.
    """

    def __init__(self, env: gym.Env[Any, Any], trim: bool = False) -> None:
        super().__init__(env)
        inner = env.unwrapped
        if not isinstance(inner, Adapter) or env.action_space != inner.market.action_space:
            raise InputError("Shielded wraps an ilmgym environment, inside any action wrapper")
        require_limits(inner.market)
        self._inner, self._trim = inner, trim

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        episodes = self._inner._episodes
        episodes.require_running()
        proposed = checked_actions(self.action_space, action)[None]
        result = secured(episodes.market, episodes.state, proposed, self._trim)
        taken = result.actions[0].astype(self.action_space.dtype)
        observation, reward, terminated, truncated, info = self.env.step(taken)
        info = info | {
            "shield_acted": bool(result.acted[0]),
            "shield_failed": bool(result.failed[0]),
            "shielded_action": taken,
        }
        return observation, reward, terminated, truncated, info
