"""A game as a Stable-Baselines3 `VecEnv` with a row for each bidder, so that all share a policy."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ilmgym.arrays import Array
from ilmgym.core.bidders import AllBidders
from ilmgym.core.episodes import Episodes
from ilmgym.core.sb3 import BatchVecEnv


class SelfPlayVecEnv(BatchVecEnv):
    """`games` games side by side. Row `game * bidders + bidder` is one bidder in one of them.

    A bidder's reward is its gain over what a truthful bid would have earned against the same rival
    bids. That baseline does not depend on its own bid, and removes most of the luck.
    """

    marks_truncation = True

    def __init__(self, bidders: AllBidders, games: int) -> None:
        self._bidders, self._episodes = bidders, Episodes(bidders, games, bidders.count)
        super().__init__(games * bidders.count, bidders.observation_space, bidders.action_space)

    def reset(self) -> Array:
        if any(seed is not None for seed in self._seeds):
            self._episodes.seed(self._seeds[: self._episodes.size])
        self._reset_seeds()
        self._episodes.start()
        return self._observations()

    def step_wait(self) -> VecEnvStepReturn:
        episodes, bidders = self._episodes, self._bidders
        shape = (episodes.size, bidders.count, *(self.action_space.shape or ()))
        state, bids = episodes.state, episodes.checked(np.reshape(self._actions, shape))
        outcome, _ = episodes.step(bids)
        truthful = bidders.truthful(state)
        baseline = bidders.payoffs_alone(state, bids, lambda bidder: truthful[:, bidder])
        rewards = (outcome.payoff - baseline) / bidders.payoff_scale(state)
        over = episodes.over
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if over:
            for info, final in zip(infos, self._observations(), strict=True):
                info["terminal_observation"] = final
                info["TimeLimit.truncated"] = self.marks_truncation
            episodes.start()
        dones = np.full(self.num_envs, over)
        return self._observations(), rewards.ravel().astype(np.float32), dones, infos

    def _observations(self) -> Array:
        seen = self._episodes.observation
        return seen.reshape(self.num_envs, *seen.shape[2:])
