"""What is trained: one agent alone, or all the bidders of a game by self-play.

Each task is built from a market to train on and one to be judged on. `measure` gives a point of the
learning curve, and `results` the final results as plain data.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ilmgym.arrays import Array, Floats
from ilmgym.core.bidders import AllBidders
from ilmgym.core.chance import Chance
from ilmgym.core.episodes import Episodes
from ilmgym.core.market import Market, take
from ilmgym.core.sb3 import BatchVecEnv, MarketVecEnv
from ilmgym.core.shield import secured
from ilmgym.experiments.evaluation.bench import Bench
from ilmgym.experiments.evaluation.play import Play, first_episodes
from ilmgym.experiments.evaluation.policies import as_run, benchmark_names
from ilmgym.experiments.reports.page import Page
from ilmgym.experiments.reports.run import (
    BARE,
    SELF_PLAY_COLUMNS,
    add_self_play_findings,
    add_solo_findings,
)
from ilmgym.experiments.runs import RunSpec

_CURVE = ("gap", "gap_interval", "score", "gain", "payoff", "insecure")


class Solo:
    """One agent, judged against the optimum. See `Bench` for `plays`."""

    def __init__(
        self,
        training: Market[Any],
        evaluation: Market[Any],
        episodes: int,
        plays: dict[str, Play] | None,
        spec: RunSpec,
    ) -> None:
        self._market, self._spec = training, spec
        self._latest: tuple[int, Play] | None = None
        self._bench = Bench(evaluation, episodes, seed=0, plays=plays)

    def training_env(self, n_envs: int) -> VecEnv:
        return (_ShieldedVecEnv if self._spec.shield else MarketVecEnv)(self._market, n_envs)

    def _play(self, model: Any) -> Play:
        """The shield can be slow, so a model that has not learnt since is not played again."""
        if self._latest is None or self._latest[0] != model.num_timesteps:
            self._latest = model.num_timesteps, self._bench.play(as_run(model, self._spec))
        return self._latest[1]

    def measure(self, model: Any) -> dict[str, Any]:
        result = self._bench.evaluate(self._play(model), "agent")
        return {name: getattr(result, name) for name in _CURVE}

    def results(self, model: Any, curve: list[dict[str, Any]]) -> dict[str, Any]:
        bench = self._bench
        plays = {"agent": self._play(model)}
        plays |= {name: bench.play(name) for name in benchmark_names(bench.market)}
        plays |= {BARE: bench.play(model)} if self._spec.shield else {}
        rows = [asdict(bench.evaluate(played, name)) for name, played in plays.items()]
        before = {f"{name}_before_rl": curve[0].get(name) for name in ("gap", "score")}
        return rows[0] | before | {"policies": rows}

    def report(self, page: Page, model: Any, record: Mapping[str, Any]) -> None:
        add_solo_findings(page, record, self._bench, self._play(model))


class _ShieldedVecEnv(MarketVecEnv):
    """The learner is rewarded for what the shield makes of its action."""

    def step_async(self, actions: Array) -> None:
        episodes = self._episodes
        super().step_async(secured(self.market, episodes.state, episodes.checked(actions)).actions)


# A best response for every bidder is slow, so the learning curve uses one decision in so many.
_CURVE_STRIDE = 5
_ROWS_PER_MINIBATCH = 64  # with PPO's 16 steps a rollout and minibatches of 1024


class SelfPlay:
    """One policy bids for every bidder, and is judged by how exploitable it is.

    `episodes` counts bidders' episodes, so one game gives several.
    """

    def __init__(self, training: Market[Any], evaluation: Market[Any], episodes: int) -> None:
        self._training, self._bidders = AllBidders(training), AllBidders(evaluation)
        games, horizon = -(-episodes // self._bidders.count), evaluation.horizon
        steps = np.tile(np.arange(horizon), games)
        self._state = evaluation.draw(Chance(first_episodes(0, games).repeat(horizon), steps))
        self._curve_state = take(self._state, np.arange(0, len(steps), _CURVE_STRIDE))

    def training_env(self, n_envs: int) -> VecEnv:
        return SelfPlayVecEnv(self._training, _games(n_envs, self._training.count))

    def measure(self, model: Any) -> dict[str, float]:
        point = _means(self._play(self._curve_state, self._bids(model, self._curve_state)))
        if model.num_timesteps == 0:  # the only chance to judge it on all the decisions
            untrained = _means(self._play(self._state, self._bids(model, self._state)))
            point |= {f"untrained_{name}": value for name, value in untrained.items()}
        return point

    def results(self, model: Any, curve: list[dict[str, float]]) -> dict[str, Any]:
        learned = self._play(self._state, self._bids(model, self._state))
        truthful = self._play(self._state, self._bidders.truthful(self._state))
        untrained = {name: curve[0].get(f"untrained_{name}") for name in learned}
        means, start = _means(learned), curve[0]["untrained_exploitability"]
        ratio = means["exploitability"] / start if start > 0 else float("nan")
        return {
            "gap": None,
            "gap_to_bound": None,
            "currency": self._bidders.game.currency,
            "score": 1 - ratio,
            "regret": means["exploitability"],
            "secure": None,
            **means,
            "exploitability_at_start": start,
            "exploitability_ratio": ratio,
            **{f"truthful_{name}": value for name, value in _means(truthful).items()},
            "policies": [
                {"policy": "self-play", **means},
                {"policy": "truthful", **_means(truthful)},
                {"policy": "untrained", **untrained},
            ],
            "bidders": [
                {"bidder": name}
                | {key: float(learned[key][bidder]) for key in SELF_PLAY_COLUMNS}
                | {f"truthful_{key}": float(truthful[key][bidder]) for key in SELF_PLAY_COLUMNS}
                for bidder, name in enumerate(self._bidders.game.bidders)
            ],
        }

    def report(self, page: Page, model: Any, record: Mapping[str, Any]) -> None:
        truthful = self._play(self._curve_state, self._bidders.truthful(self._curve_state))
        add_self_play_findings(page, record, _means(truthful), _CURVE_STRIDE)

    def _bids(self, model: Any, state: Any) -> Array:
        bidders = self._bidders
        seen = bidders.observe(state).astype(bidders.observation_space.dtype)
        actions = model.predict(seen.reshape(-1, *seen.shape[2:]), deterministic=True)[0]
        return bidders.checked(actions.reshape(*seen.shape[:2], *actions.shape[1:]), len(seen))

    def _play(self, state: Any, bids: Array) -> dict[str, Floats]:
        """Each bidder's mean of every column."""
        outcome = self._bidders.settle(state, bids)
        columns = {
            "exploitability": self._bidders.exploitability(state, bids),
            "payoff": outcome.payoff,
            "markup": outcome.details["markup"],
            "price": outcome.details["price"],
        }
        if "operator_cost" in outcome.details:
            columns["operator_cost"] = outcome.details["operator_cost"]
        each = np.ones(self._bidders.count)
        return {name: values.mean(axis=0) * each for name, values in columns.items()}


def _games(n_envs: int, bidders: int) -> int:
    """Games with about `n_envs` rows in all; if one is near, a number that fills minibatches."""
    whole = math.lcm(bidders, _ROWS_PER_MINIBATCH)
    if whole > 2 * n_envs:
        return max(1, n_envs // bidders)
    return max(1, round(n_envs / whole)) * whole // bidders


def _means(played: Mapping[str, Floats]) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in played.items()}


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
