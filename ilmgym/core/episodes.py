"""Episodes of a market in lockstep: the engine under every adapter."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from ilmgym import limits
from ilmgym.arrays import Array, Floats
from ilmgym.core.actions import checked_actions
from ilmgym.core.chance import Chance, Keys, episode_keys, seed_keys
from ilmgym.core.market import Market, Outcome, take
from ilmgym.core.picture import picture
from ilmgym.errors import InputError

# Independent decisions are drawn ahead, up to this many at once, so that a small batch is cheap.
_DRAWN_AHEAD = 2048


class Episodes:
    """`size` episodes that start and end together.

    `axes` are any that actions and payoffs have after the batch: the number of bidders in a game.
    """

    def __init__(self, market: Market[Any], size: int, *axes: int) -> None:
        if size < 1:
            raise InputError(f"the number of environments must be at least 1, not {size}")
        limits.require_at_most(size, limits.BATCH, "environments")
        self.market, self.size, self._axes = market, size, axes
        self.state: Any = None
        """The state in which the next decision is taken."""
        self.observation: Array = np.empty(0)
        self.decisions = 0
        """How many have been taken in this episode."""
        self.seed([None] * size)

    @property
    def over(self) -> bool:
        return self.decisions == self.market.horizon

    def seed(self, seeds: Sequence[int | None]) -> None:
        self._seeds = seed_keys(secrets.randbits(64) if seed is None else seed for seed in seeds)
        self._started = 0

    def start(self, keys: Keys | None = None) -> Array:
        """Begin each row's next episode, or those of `keys`, and return the observations."""
        self._keys = episode_keys(self._seeds, self._started) if keys is None else keys
        self._started += 1
        self.decisions = 0
        self._draw()
        self._enter()
        self._shown: tuple[Any, Array | None] = self.state, None
        return self.observation

    def step(self, actions: Array) -> tuple[Outcome, Floats]:
        """Settle checked actions and move on. Returns the outcome and the rewards."""
        self.require_running()
        outcome = self.market.settle(self.state, actions)
        rewards = (outcome.payoff - self._shift[self._rows]) / self._scale[self._rows]
        self._shown = self.state, actions
        self._move_on(actions)
        return outcome, rewards

    def checked(self, actions: Any) -> Array:
        return checked_actions(self.market.action_space, actions, self.size, *self._axes)

    def optimal_actions(self) -> Array:
        self.require_running()
        return self.checked(self.market.optimum(self.state))

    def regret(self, actions: Array) -> Floats:
        """Dollars that `actions` lose against the optimum in the present state."""
        best = self.market.value(self.state, self.optimal_actions())
        return best - self.market.value(self.state, actions)

    def side_chance(self) -> Chance:
        """Luck for a random policy at this decision, apart from the market's own."""
        return Chance(self._keys, np.full(self.size, -2 - self.decisions))

    def pictures(self) -> list[Array]:
        """Each row's last decision and how it cleared; at the start, the market when idle."""
        if self.state is None:
            raise InputError("there is nothing to draw: call reset() first")
        state, actions = self._shown
        if actions is None:
            actions = self.checked(self.market.idle(state))
        return [
            picture(self.market, take(state, [row]), actions[[row]]) for row in range(self.size)
        ]

    def require_running(self) -> None:
        if self.state is None or self.over:
            raise InputError("no episode is running: call reset() first")

    def _move_on(self, actions: Array) -> None:
        self.decisions += 1
        if self.market.sequential:
            chance = Chance(self._keys, np.full(self.size, self.decisions))
            self._hold(self.market.advance(self.state, actions, chance))
        elif self._rows.stop == len(self._observations):
            self._draw()
        self._enter()

    def _draw(self) -> None:
        left = 1 if self.market.sequential else self.market.horizon + 1 - self.decisions
        steps = self.decisions + np.arange(min(left, max(1, _DRAWN_AHEAD // self.size)))
        chance = Chance(np.tile(self._keys, len(steps)), steps.repeat(self.size))
        self._hold(self.market.draw(chance))

    def _hold(self, states: Any) -> None:
        market = self.market
        self._states = states
        self._observations = np.array(market.observe(states), dtype=market.observation_space.dtype)
        zeros = np.zeros((len(self._observations), *self._axes))
        self._shift = market.payoff_shift(states) + zeros
        self._scale = market.payoff_scale(states) + zeros
        self._rows = slice(0, 0)

    def _enter(self) -> None:
        self._rows = slice(self._rows.stop, self._rows.stop + self.size)
        self.state = take(self._states, self._rows)
        self.observation = self._observations[self._rows].copy()


def info_columns(outcome: Outcome, regret: Floats | None = None) -> dict[str, Array]:
    """The entries of `info`, each with the batch on its first axis."""
    columns: dict[str, Array] = {"payoff": outcome.payoff}
    if outcome.secure is not None:
        columns["secure"] = outcome.secure
    if outcome.reason is not None:
        columns["reason"] = outcome.reason
    if regret is not None:
        columns["regret"] = regret
    columns.update(outcome.details)
    return columns
