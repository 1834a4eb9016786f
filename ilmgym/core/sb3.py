"""Any market as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ilmgym.arrays import Array
from ilmgym.core.adapter import Adapter
from ilmgym.core.episodes import Episodes, info_columns, require_regret
from ilmgym.core.make import MarketSource, make_market
from ilmgym.core.picture import RENDER_METADATA, checked_render_mode, pixels
from ilmgym.core.scenarios import scenario_option
from ilmgym.errors import InputError
from ilmgym.plugins.registry import market_id, market_name

_QUERIES = ("optimal_action", "action_masks", "close")


class BatchVecEnv(VecEnv):
    """A `VecEnv` whose rows are one object, so that all share their attributes and methods."""

    render_mode: str | None = None
    spec: EnvSpec | None = None

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name)] * len(self._rows(indices))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_every_row(f"set_attr({attr_name!r})", indices)
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """One result for each row. Only a method that changes nothing may be called on a few."""
        rows = self._rows(indices)
        if method_name == "render":
            return [self._render_row(row) for row in rows]
        if method_name not in _QUERIES:
            self._require_every_row(f"env_method({method_name!r})", indices)
        results = getattr(self, method_name)(*args, **kwargs)
        by_row = isinstance(results, np.ndarray | list) and len(results) == self.num_envs
        return [results[row] if by_row else results for row in rows]

    def _render_row(self, row: int) -> Array | None:
        return None

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[row] for row in self._get_indices(indices)]

    def _require_every_row(self, call: str, indices: VecEnvIndices) -> None:
        if len(set(self._rows(indices))) < self.num_envs:
            raise InputError(
                f"{call} would act on every row, since they are one batch; leave indices out, or "
                "use a DummyVecEnv of single environments"
            )

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class MarketVecEnv(Adapter, BatchVecEnv):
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
        if regret:
            require_regret(self.market)
        if isinstance(market, str):
            registered = gym.spec(market_id(market_name(market)))
            self.spec = replace(registered, kwargs=registered.kwargs | params)
        self.render_mode = checked_render_mode(render_mode)
        self._episodes = Episodes(self.market, n_envs)
        self._reports_regret = regret
        super().__init__(n_envs, self.market.observation_space, self.market.action_space)
        self.metadata = dict(RENDER_METADATA)

    def reset(self) -> Array:
        if any(seed is not None for seed in self._seeds):
            self._episodes.seed(self._seeds)
        scenario = self._scenario_of_options() if any(self._options) else None
        self._reset_seeds()
        self._reset_options()
        self._returns = np.zeros(self.num_envs)
        return self._episodes.start(scenario=scenario)

    def _scenario_of_options(self) -> dict[str, list[Any]]:
        rows = [scenario_option(options) or {} for options in self._options]
        if any(row.keys() != rows[0].keys() for row in rows):
            raise InputError("set_options: the scenarios of all rows must set the same names")
        return {name: [row[name] for row in rows] for name in rows[0]}

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "scenario":
            columns = self.scenario.items()
            return [{name: c.item(row) for name, c in columns} for row in self._rows(indices)]
        if attr_name == "flow" and (flow := self.flow) is not None:
            return [flow[row] for row in self._rows(indices)]
        return super().get_attr(attr_name, indices)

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

    def _render_row(self, row: int) -> Array | None:
        return None if self.render_mode is None else pixels(self._episodes.figure(row))


def vec_env(env: MarketSource, n_envs: int = 256, seed: int | None = None, **params: Any) -> VecEnv:
    """A vector environment for Stable-Baselines3. `params` are those of `gym.make`."""
    envs = MarketVecEnv(env, n_envs, **params)
    if seed is not None:
        envs.seed(seed)
    return envs
