"""How far from optimal a policy is, on scenarios that all policies share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym.arrays import Bools, Floats
from ilmgym.core.actions import checked_actions
from ilmgym.core.make import MarketSource, make_market, market_class
from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.experiments.evaluation.play import Play, first_episodes, play
from ilmgym.experiments.evaluation.policies import as_policy, benchmark_names
from ilmgym.experiments.runs import RunFolder, version_meant, with_networks_described
from ilmgym.params import whole_number
from ilmgym.progress import track

Interval = tuple[float, float]

_RESAMPLES = 1000


@dataclass(frozen=True)
class Evaluation:
    """A policy's results. Dollars are means for one decision; intervals are at 95 %."""

    policy: str
    score: float
    """1 is optimal and 0 the best constant action. NaN if the optimum is no better than that."""
    regret: float
    """Dollars lost against the optimum."""
    payoff: float
    secure: float | None
    """The share of decisions that left the grid secure. None where there is no such thing."""
    secure_where_optimum_is: float | None
    """The same share among the decisions at which the optimum is secure."""
    score_interval: Interval
    regret_interval: Interval
    payoff_interval: Interval
    secure_interval: Interval | None
    reference: str
    episodes: int


class Bench:
    """Fixed episodes of a market, on which the optimum and the constant are played only once.

    Benches of the very same market and episodes may share one dict of `plays`, by policy name.
    """

    def __init__(
        self,
        market: Market[Any],
        episodes: int | None,
        seed: int,
        plays: dict[str, Play] | None = None,
    ) -> None:
        self.market = market
        wanted = market.recipe.episodes if episodes is None else episodes
        self.episodes = whole_number("episodes", wanted, 1)
        self._keys = first_episodes(whole_number("seed", seed, 0), self.episodes)
        self._benchmarks = {} if plays is None else plays

    def play(self, policy: Any) -> Play:
        if not isinstance(policy, str):
            return play(self.market, as_policy(self.market, policy), self._keys)
        if policy not in self._benchmarks:
            acting = as_policy(self.market, policy)
            self._benchmarks[policy] = play(self.market, acting, self._keys, f"Playing {policy}")
        return self._benchmarks[policy]

    def score(self, payoff: Floats | float) -> Floats:
        """The score of a mean payoff."""
        best, constant = (self.play(name).payoffs.mean() for name in ("optimal", "constant"))
        return self._ratio(payoff - constant, best - constant)

    def evaluate(self, policy: Any, name: str) -> Evaluation:
        played, best, constant = self.play(policy), self.play("optimal"), self.play("constant")
        regrets = self._regrets(played)
        payoffs = self._resampled(played.payoffs)
        floor = self._resampled(constant.payoffs)
        scores = self._ratio(payoffs - floor, self._resampled(best.payoffs) - floor)
        secure, possible = played.secure, best.secure
        return Evaluation(
            policy=name,
            score=float(self.score(played.payoffs.mean())),
            regret=float(regrets.mean()),
            payoff=float(played.payoffs.mean()),
            secure=_share(secure),
            secure_where_optimum_is=None if secure is None else _share(secure[possible]),
            score_interval=_interval(scores),
            regret_interval=_interval(self._resampled(regrets)),
            payoff_interval=_interval(payoffs),
            secure_interval=None if secure is None else self._secure_interval(secure),
            reference=self.market.reference,
            episodes=self.episodes,
        )

    def _regrets(self, played: Play) -> Floats:
        market, best = self.market, self.play("optimal")
        regrets = np.zeros_like(played.payoffs)
        if played is best:
            return regrets
        for step in track(range(market.horizon), "Measuring regret"):
            state = played.states[step]
            if market.sequential and step > 0:  # the policy has led to states of its own
                optimum = checked_actions(market.action_space, market.optimum(state), self.episodes)
            else:
                optimum = best.actions[step]
            regrets[step] = market.value(state, optimum) - market.value(state, played.actions[step])
        return regrets

    @cached_property
    def _weights(self) -> Floats:
        """A bootstrap over whole episodes, the same for every policy so that they stay paired."""
        even = np.full(self.episodes, 1 / self.episodes)
        return np.random.default_rng(0).multinomial(self.episodes, even, _RESAMPLES) / self.episodes

    def _resampled(self, values: Floats | Bools) -> Floats:
        return self._weights @ values.mean(axis=0)

    def _ratio(self, gain: Any, room: Any) -> Floats:
        return gain / np.where(room > self.market.tolerance, room, np.nan)

    def _secure_interval(self, secure: Bools) -> Interval:
        """The bootstrap, widened by the rule of three, as it claims certainty at 0 and 100 %."""
        low, high = _interval(self._resampled(secure))
        unseen = min(1.0, 3 / secure.size)
        return min(low, 1 - unseen), min(1.0, max(high, unseen))


def _interval(samples: Floats) -> Interval:
    finite = samples[np.isfinite(samples)]
    low, high = np.quantile(finite, [0.025, 0.975]) if len(finite) else (np.nan, np.nan)
    return float(low), float(high)


def _share(flags: Bools | None) -> float | None:
    return None if flags is None or not flags.size else float(flags.mean())


def evaluation_market(env: MarketSource, params: Mapping[str, Any]) -> Market[Any]:
    """The market on its held-out days, unless `params` or a ready-built market choose others."""
    held_out = "days" in market_class(env).Params.model_fields and not isinstance(env, Market)
    return make_market(env, {"days": "test", **params} if held_out else params)


def compare(
    env: MarketSource,
    policies: Iterable[Any] | Mapping[str, Any] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    **params: Any,
) -> list[Evaluation]:
    """Evaluate policies, by default the benchmarks, on the same scenarios. See `evaluate`."""
    return compare_policies(env, policies, episodes, seed, params)


def compare_policies(
    env: MarketSource,
    policies: Iterable[Any] | Mapping[str, Any] | None,
    episodes: int | None,
    seed: int,
    params: Mapping[str, Any],
) -> list[Evaluation]:
    """`compare`, for parameters whose names may be those of its arguments."""
    if isinstance(policies, str) or not isinstance(policies, Iterable | None):
        policies = [policies]
    chosen = list(policies.values() if isinstance(policies, Mapping) else policies or ())
    market = market_for(env, chosen, params)
    chosen = chosen or benchmark_names(market)
    names = list(policies) if policies and isinstance(policies, Mapping) else map(_name, chosen)
    # Load them all first, so that a misspelt name is reported before the long work starts.
    known = benchmark_names(market)
    ready = [p if isinstance(p, str) and p in known else as_policy(market, p) for p in chosen]
    bench = Bench(market, episodes, seed)
    return [bench.evaluate(policy, name) for policy, name in zip(ready, names, strict=True)]


def evaluate(
    env: MarketSource, policy: Any, episodes: int | None = None, seed: int = 0, **params: Any
) -> Evaluation:
    """Compare a policy with the optimum, on the episodes that follow `reset(seed=seed)`.

    `policy` is a benchmark's name, an SB3 model, a run folder, or a function from one observation
    to an action. A run folder brings the parameters that it was trained with, and `params`
    override them. `episodes` defaults to the market's recipe: 200 unless its optimum is dear.
    """
    return compare(env, [policy], episodes, seed, **params)[0]


def _name(policy: Any) -> str:
    if isinstance(policy, str | Path):
        return str(policy)
    return getattr(policy, "__name__", type(policy).__name__)


def market_for(env: MarketSource, policies: Iterable[Any], given: Mapping[str, Any]) -> Market[Any]:
    """The market on which to judge policies. Run folders bring their version and parameters."""
    folders = [RunFolder(policy) for policy in policies if isinstance(policy, str | Path)]
    names = {folder: folder.spec().env for folder in folders if folder.exists()}
    if isinstance(env, str):
        env = version_meant(env, names.values())
    for folder, name in names.items():
        if market_class(name) is not market_class(env):
            raise InputError(f"{folder.path}: this run was trained on {name}")
    trained = [folder.params_with(given) for folder in names]
    for params in trained if "days" not in given else ():
        params.pop("days", None)
    described = [with_networks_described(params) for params in trained]
    for name in sorted({name for params in described for name in params} - given.keys()):
        if any(params.get(name) != described[0].get(name) for params in described):
            raise InputError(f"the runs were trained with different {name}; set it to compare them")
    return evaluation_market(env, trained[0] if trained else given)
