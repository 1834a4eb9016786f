"""Any market as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ilmgym.arrays import Array
from ilmgym.core.episodes import Episodes, info_columns
from ilmgym.core.make import MarketSource, make_market
from ilmgym.core.picture import RENDER_METADATA, checked_render_mode


class BatchVecEnv(VecEnv):
    """A `VecEnv` whose rows are one object, so that all share their attributes and methods."""

    render_mode: str | None = None

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method that returns one result for each row, such as `optimal_action`."""
        results = getattr(self, method_name)(*args, **kwargs)
        return [results[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class MarketVecEnv(BatchVecEnv):
    """`n_envs` environments settled in one batch."""

    marks_truncation = True
    """SB3 values each truncated row with a network call of its own, a waste when gamma is 0."""

    def __init__(
        self,
        market: MarketSource,
        n_envs: int = 1,
        regret: bool = False,
        render_mode: str | None = None,
        **params: Any,
    ) -> None:
        self.market = make_market(market, params)
        self.render_mode = checked_render_mode(render_mode)
        self._episodes = Episodes(self.market, n_envs)
        self._reports_regret = regret
        super().__init__(n_envs, self.market.observation_space, self.market.action_space)
        self.metadata = dict(RENDER_METADATA)

    def reset(self) -> Array:
        if any(seed is not None for seed in self._seeds):
            self._episodes.seed(self._seeds)
        self._reset_seeds()
        self._returns = np.zeros(self.num_envs)
        return self._episodes.start()

    def step_wait(self) -> VecEnvStepReturn:
        episodes = self._episodes
        actions = episodes.checked(self._actions)
        regret = episodes.regret(actions) if self._reports_regret else None
        outcome, rewards = episodes.step(actions)
        self._returns += rewards
        columns = info_columns(outcome, regret)
        rows = zip(
            *(c.tolist() if c.ndim == 1 else c.copy() for c in columns.values()), strict=True
        )
        infos = [dict(zip(columns, row, strict=True)) for row in rows]
        over = episodes.over
        if over:
            for info, final, total in zip(infos, episodes.observation, self._returns, strict=True):
                info["terminal_observation"] = final
                info["TimeLimit.truncated"] = self.marks_truncation and not self.market.sequential
                info["episode"] = {"r": float(total), "l": episodes.decisions}
            self.reset()
        return episodes.observation, rewards.astype(np.float32), np.full(len(infos), over), infos

    def optimal_action(self) -> Array:
        """The best action of each row. Nothing changes."""
        return self._episodes.optimal_actions().astype(self.action_space.dtype)

    def get_images(self) -> Sequence[Array | None]:
        return self._episodes.pictures()


def vec_env(env: MarketSource, n_envs: int = 256, seed: int | None = None, **params: Any) -> VecEnv:
    """A vector environment for Stable-Baselines3. `params` are those of `gym.make`."""
    envs = MarketVecEnv(env, n_envs, **params)
    if seed is not None:
        envs.seed(seed)
    return envs
