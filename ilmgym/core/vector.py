"""Any market as a native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ilmgym.arrays import Array
from ilmgym.core.adapter import Adapter, first_seed
from ilmgym.core.episodes import Episodes, info_columns, require_regret
from ilmgym.core.make import MarketSource, make_market
from ilmgym.core.picture import RENDER_METADATA, checked_render_mode
from ilmgym.core.scenarios import scenario_option
from ilmgym.errors import InputError, unknown
from ilmgym.params import whole_number


class MarketVectorEnv(Adapter, VectorEnv[Array, Array, Array]):
    """`num_envs` environments settled in one batch. Their episodes end together.

    After `reset(seed=s)`, row i follows the trajectory of a single environment seeded `s + i`.
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        market: MarketSource,
        num_envs: int = 1,
        regret: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **params: Any,
    ) -> None:
        self.market = make_market(market, params)
        if regret:
            require_regret(self.market)
        self._episodes = Episodes(self.market, num_envs)
        self._step_limit = max_episode_steps
        if max_episode_steps is not None:
            self._step_limit = whole_number("max_episode_steps", max_episode_steps, 1)
        self._ended = False
        self.num_envs = num_envs
        self.single_observation_space = self.market.observation_space
        self.single_action_space = self.market.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.render_mode = checked_render_mode(render_mode)
        self._autoreset = _autoreset_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self._autoreset}
        self._reports_regret = regret

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin every row's next episode. In a list of seeds, None keeps that row's stream.

        `options={"scenario": {...}}` sets inputs of the first decision: a number, or one a row.
        """
        episodes, mask = self._episodes, (options or {}).get("reset_mask", True)
        if not np.any(mask):
            episodes.present()
            return episodes.observation.copy(), {}
        if not np.all(mask):
            raise InputError("episodes run in lockstep, so reset_mask must select all or none")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        elif episodes.state is None:
            first = first_seed(self)
            episodes.seed(range(first, first + self.num_envs))
        if seed is not None:
            if len(seed) != self.num_envs:
                raise InputError(f"{len(seed)} seeds were given for {self.num_envs} environments")
            episodes.seed(seed)
        observations = episodes.start(scenario=scenario_option(options, "reset_mask"))
        self._ended = False
        return observations, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes, sequential = self._episodes, self.market.sequential
        if self._ended:
            if self._autoreset is not AutoresetMode.NEXT_STEP:
                raise InputError("no episode is running: call reset() first")
            self._ended, rewards = False, np.zeros(self.num_envs)
            return episodes.start(), rewards, self._flags(False), self._flags(False), {}
        actions = episodes.checked(actions)
        regret = episodes.regret(actions) if self._reports_regret else None
        outcome, rewards = episodes.step(actions)
        info = self._masked({k: v.copy() for k, v in info_columns(outcome, regret).items()})
        terminated = episodes.over and sequential
        truncated = (episodes.over and not sequential) or episodes.decisions == self._step_limit
        self._ended = terminated or truncated
        if self._ended and self._autoreset is AutoresetMode.SAME_STEP:
            final = np.fromiter(episodes.observation, dtype=object)
            info = self._masked({"final_obs": final, "final_info": info})
            self._ended = False
            episodes.start()
        return episodes.observation, rewards, self._flags(terminated), self._flags(truncated), info

    def optimal_action(self) -> Array:
        """The best actions now, as an element of `action_space`. Nothing changes."""
        if self._ended and self._autoreset is AutoresetMode.NEXT_STEP:
            # The next step only resets, and ignores its actions.
            return np.zeros(self.action_space.shape or (), self.action_space.dtype)
        return self._episodes.optimal_actions().astype(self.action_space.dtype)

    def render(self) -> Any:
        """A picture of each environment's last decision."""
        return None if self.render_mode is None else tuple(self._episodes.pictures())

    def _flags(self, value: bool) -> Array:
        return np.full(self.num_envs, value)

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """Gymnasium marks with `_name` the rows that have the entry `name`."""
        return info | {f"_{name}": self._flags(True) for name in info}


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        raise unknown("autoreset mode", mode, [each.value for each in AutoresetMode]) from None
