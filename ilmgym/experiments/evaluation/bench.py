"""How far from optimal a policy is, on scenarios that all policies share."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym.arrays import Array, Bools, Floats
from ilmgym.core.actions import checked_actions
from ilmgym.core.make import MarketSource, make_market, market_class
from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.experiments.evaluation.play import Play, first_episodes, play
from ilmgym.experiments.evaluation.policies import as_policy, benchmark_names, policy_name
from ilmgym.experiments.evaluation.shield import Shield
from ilmgym.experiments.evaluation.shield import shield as shielded
from ilmgym.experiments.runs import RunFolder, version_meant, with_networks_described
from ilmgym.params import whole_number
from ilmgym.progress import track

Interval = tuple[float, float]

_RESAMPLES = 1000
_BEYOND_LUCK = 0.9995  # the confidence with which a mean must beat what cannot be beaten


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A policy's results.

    Money is a mean for one decision, shares are from 0 to 1, and intervals are at 95 %. A measure
    that does not apply to the market is None.
    """

    policy: str
    gap: float | None = None
    """Regret as a share of `at_stake`. None without a reference, or if nothing is at stake."""
    gap_interval: Interval | None = None
    gap_to_bound: float | None = None
    """In a `bracket`: the distance to `bound`, as a share of `at_stake`."""
    gap_to_bound_interval: Interval | None = None
    insecure: float | None = None
    """The share of decisions that left the grid insecure."""
    decision_seconds: float = field(compare=False)
    """Processor time for one decision, when all episodes are decided together.

    A policy that takes under 0.1 s in all is timed by the wall clock, which is finer.
    """
    shielded: bool = False
    """Whether the actions passed through the shield. Every measure then includes it."""
    shield_acted: float | None = None
    """The share of decisions at which the shield changed the action."""
    shield_failed: float | None = None
    """The share at which it found no secure action."""
    score: float | None = None
    """1 is optimal and 0 the best constant action. NaN if the optimum is no better than that."""
    score_interval: Interval | None = None
    regret: float | None = None
    """Money lost against the reference."""
    regret_interval: Interval | None = None
    gain: float
    """The payoff less that of doing nothing."""
    gain_interval: Interval
    payoff: float
    payoff_interval: Interval
    payoff_standard_error: float | None
    secure: float | None = None
    secure_interval: Interval | None = None
    secure_where_optimum_is: float | None = None
    """The secure share among the decisions at which the optimum is secure."""
    at_stake: float | None = None
    """The reference's cost for an operator, and its gain over doing nothing for a bidder."""
    bound: float | None = None
    """In a `bracket`: a payoff that no policy can expect to beat."""
    bound_standard_error: float | None = None
    gain_per_episode: dict[str, float] | None = field(default=None, hash=False)
    """The gain of a whole episode by the market's `payoff_parts`, and their `total`."""
    gain_per_year: dict[str, float] | None = field(default=None, hash=False)
    beats_reference: bool = False
    """Whether it did better than the reference by more than the market's tolerance."""
    remarks: tuple[str, ...] = ()
    """If so, by how much, and what that means."""
    reference: str
    role: str
    currency: str
    episodes: int


class Bench:
    """Fixed episodes of a market, on which each benchmark is played only once.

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
        if isinstance(policy, str) and policy in self._benchmarks:
            return self._benchmarks[policy]
        label = f"Playing {policy}" if isinstance(policy, str) else ""
        acting = as_policy(self.market, policy)
        played = play(self.market, acting, self._keys, label, observed=False)
        if isinstance(policy, str):
            self._benchmarks[policy] = played
        return played

    def evaluate(self, played: Play, name: str) -> Evaluation:
        market, secure = self.market, played.secure
        measures = self._mean("payoff", played.payoffs)
        measures |= self._mean("gain", played.payoffs - self.play("idle").payoffs)
        if secure is not None:
            measures["secure"], measures["insecure"] = _share(secure), _share(~secure)
            measures["secure_interval"] = self._secure_interval(secure)
        if market.reference != "none":
            measures |= self._against_reference(played, name)
        if market.payoff_parts or market.episodes_per_year:
            measures |= self._gain_by_part(played)
        measures |= {name: _share(flags) for name, flags in played.shield.items()}
        return Evaluation(
            policy=name,
            shielded=bool(played.shield),
            decision_seconds=played.decision_seconds,
            payoff_standard_error=_standard_error(played.payoffs),
            reference=market.reference,
            role=market.role,
            currency=market.currency,
            episodes=self.episodes,
            **measures,
        )

    def optimal_actions(self, played: Play) -> Array:
        """The optimum at each state of `played`. In a sequential market they are its own states."""
        market, best = self.market, self.play("optimal")
        if played is best or not market.sequential:
            return best.actions
        later = (market.optimum(state) for state in track(played.states[1:], "Solving optima"))
        checked = (checked_actions(market.action_space, each, self.episodes) for each in later)
        return np.array([best.actions[0], *checked])

    def regrets(self, played: Play, optima: Array | None = None) -> Floats:
        """(decision, episode). If the market has no `value`, only an episode's sum means much."""
        market, best = self.market, self.play("optimal")
        # Unless it is overridden, `value` is the payoff, which need not be settled again.
        if played is best or not market.has_value or type(market).value is Market.value:
            return best.payoffs - played.payoffs
        optima = self.optimal_actions(played) if optima is None else optima
        steps = zip(played.states, optima, played.actions, strict=True)
        return np.array([market.value(s, top) - market.value(s, own) for s, top, own in steps])

    def _against_reference(self, played: Play, name: str) -> dict[str, Any]:
        market, best = self.market, self.play("optimal")
        regrets, constant = self.regrets(played), self.play("constant").payoffs
        stakes = self._stakes
        measures = self._mean("regret", regrets) | self._ratio("gap", regrets, stakes)
        measures |= {"score": np.nan, "score_interval": (np.nan, np.nan)}
        measures |= self._ratio("score", played.payoffs - constant, best.payoffs - constant)
        measures["at_stake"] = float(stakes.mean())
        if played.secure is not None:
            measures["secure_where_optimum_is"] = _share(played.secure[best.secure])
        remarks = self._beating(name, regrets, measures["regret_interval"])
        measures["beats_reference"] = bool(remarks)
        if market.reference == "bracket":
            short = self._bounds - best.payoffs + regrets
            measures |= self._ratio("gap_to_bound", short, stakes)
            measures["bound"] = float(self._bounds.mean())
            measures["bound_standard_error"] = _standard_error(self._bounds)
            if self._surely_negative(short):
                remarks.append(
                    f"{name} beats the bound by {-short.mean():.4g} {market.currency} a decision, "
                    "which is beyond sampling error. That is a fault in the market's bound."
                )
        return measures | {"remarks": tuple(remarks)}

    @cached_property
    def _stakes(self) -> Floats:
        """A bidder's gain is the regret of doing nothing, which has none of the payoffs' luck."""
        if self.market.role == "operator":
            return -self.play("optimal").payoffs
        return self.regrets(self.play("idle"))

    def _beating(self, name: str, regrets: Floats, interval: Interval) -> list[str]:
        """A remark if the policy beats the reference."""
        market, money = self.market, self.market.currency
        on_average = f"by {-regrets.mean():.4g} {money} a decision on average"
        if market.reference == "bracket":
            luck = ", which is within sampling error" * (interval[1] >= 0 or self.episodes == 1)
            said = f"{name} beats the reference {on_average}{luck}."
            allowed = "The reference is only the best known policy, so this can happen."
            return [f"{said} {allowed}"] * bool(regrets.mean() < -market.tolerance)
        if market.has_value or market.reference == "bound":
            unit, losses = "decisions", regrets
            if not market.has_value:  # hindsight wins every episode, though not every decision
                unit, losses = "episodes", regrets.sum(axis=0)
            beaten = int(np.sum(losses < -market.tolerance * regrets.size / losses.size))
            extent = f"in {beaten} of {losses.size} {unit}, by up to {-losses.min():.4g} {money}"
        else:
            beaten, extent = self._surely_negative(regrets), on_average
        meaning = (
            "The reference is a local search, which missed a better action"
            if market.reference == "local"
            else "That should be impossible, so the market's optimum has a fault"
        )
        said = f"{name} beats the {market.reference} reference {extent}."
        return [f"{said} {meaning}; the true gaps are larger than those shown."] * bool(beaten)

    def _surely_negative(self, values: Floats) -> bool:
        from scipy.special import stdtrit

        if (error := _standard_error(values)) is None:
            return False
        margin = stdtrit(self.episodes - 1, _BEYOND_LUCK) * error
        return bool(values.mean() + margin < -self.market.tolerance)

    @cached_property
    def _bounds(self) -> Floats:
        """(1, episode): each episode's bound, spread over its decisions."""
        return self.market.bound(self.play("optimal").states[0])[None] / self.market.horizon

    def _gain_by_part(self, played: Play) -> dict[str, Any]:
        def totals(each: Play) -> dict[str, Floats]:
            parts = {
                part: np.sum([outcome.details[part] for outcome in each.outcomes], axis=0)
                for part in self.market.payoff_parts
            }
            return parts | {"total": each.payoffs.sum(axis=0)}

        own, idle = totals(played), totals(self.play("idle"))
        gains = {part: float(np.mean(own[part] - idle[part])) for part in own}
        times = self.market.episodes_per_year
        yearly = {part: times * gain for part, gain in gains.items()} if times else None
        return {"gain_per_episode": gains, "gain_per_year": yearly}

    @cached_property
    def _weights(self) -> Floats:
        """A bootstrap over whole episodes, the same for every policy so that they stay paired."""
        even = np.full(self.episodes, 1 / self.episodes)
        return np.random.default_rng(0).multinomial(self.episodes, even, _RESAMPLES) / self.episodes

    def _resampled(self, values: Floats | Bools) -> Floats:
        return self._weights @ values.mean(axis=0)

    def _mean(self, name: str, values: Floats) -> dict[str, Any]:
        return {name: float(values.mean()), f"{name}_interval": _interval(self._resampled(values))}

    def _ratio(self, name: str, parts: Floats, wholes: Floats) -> dict[str, Any]:
        """The ratio of two means and its interval, or nothing if the whole is not above zero."""
        if not wholes.mean() > self.market.tolerance:
            return {}
        below = self._resampled(wholes)
        ratios = self._resampled(parts) / np.where(below > self.market.tolerance, below, np.nan)
        return {name: float(parts.mean() / wholes.mean()), f"{name}_interval": _interval(ratios)}

    def _secure_interval(self, secure: Bools) -> Interval:
        """The bootstrap, widened by the rule of three, as it claims certainty at 0 and 100 %."""
        low, high = _interval(self._resampled(secure))
        unseen = min(1.0, 3 / secure.size)
        return min(low, 1 - unseen), min(1.0, max(high, unseen))


def at_stake(role: str, optimal: Any, idle: Any) -> Any:
    """What the gap is a share of, from the payoffs of the optimum and of doing nothing."""
    return -optimal if role == "operator" else optimal - idle


def _interval(samples: Floats) -> Interval:
    finite = samples[np.isfinite(samples)]
    low, high = np.quantile(finite, [0.025, 0.975]) if len(finite) else (np.nan, np.nan)
    return float(low), float(high)


def _standard_error(values: Floats) -> float | None:
    """Of the mean of (decision, episode), where only the episodes are independent."""
    means = values.mean(axis=0)
    return float(means.std(ddof=1) / len(means) ** 0.5) if len(means) > 1 else None


def _share(flags: Bools) -> float | None:
    return float(flags.mean()) if flags.size else None


def evaluation_market(env: MarketSource, params: Mapping[str, Any]) -> Market[Any]:
    """The market on its held-out days, unless `params` or a ready-built market choose others."""
    held_out = "days" in market_class(env).Params.model_fields and not isinstance(env, Market)
    return make_market(env, {"days": "test", **params} if held_out else params)


def as_trained(
    env: MarketSource, policies: Iterable[Any], given: Mapping[str, Any]
) -> tuple[MarketSource, Mapping[str, Any]]:
    """The version and parameters of the run folders among the policies, under those `given`."""
    bare = [policy.policy if isinstance(policy, Shield) else policy for policy in policies]
    folders = [RunFolder(policy) for policy in bare if isinstance(policy, str | Path)]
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
    if trained and "network" in trained[0] and not given:
        market = make_market(env, trained[0])
        for folder in names:
            folder.warn_if_refitted(market)
    return env, trained[0] if trained else given


def play_all(
    env: MarketSource,
    policies: Iterable[Any] | Mapping[str, Any] | None,
    episodes: int | None,
    seed: int,
    params: Mapping[str, Any],
    shield: bool | None = None,
) -> tuple[Bench, list[tuple[Play, str]]]:
    """The bench, and each policy's play on it with the policy's name.

    `shield` puts all but the optimum behind the shield, or takes it away even from a shielded run.
    """
    if isinstance(policies, str) or callable(policies) or not isinstance(policies, Iterable | None):
        policies = [policies]
    chosen = list(policies.values() if isinstance(policies, Mapping) else policies or ())
    market = evaluation_market(*as_trained(env, chosen, params))
    known = benchmark_names(market)
    chosen = chosen or known
    if shield:
        chosen = [policy if policy == "optimal" else shielded(policy) for policy in chosen]
    labelled = policies and isinstance(policies, Mapping)
    names = list(policies or ()) if labelled else map(policy_name, chosen)
    # Load them all first, so that a misspelt name is reported before the long work starts.
    ready = [p if isinstance(p, str) and p in known else as_policy(market, p) for p in chosen]
    if shield is False:
        ready = [p if isinstance(p, str) else replace(p, shield=None) for p in ready]
    bench = Bench(market, episodes, seed)
    return bench, list(zip(map(bench.play, ready), names, strict=True))


def compare(
    env: MarketSource,
    policies: Iterable[Any] | Mapping[str, Any] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    **params: Any,
) -> list[Evaluation]:
    """Evaluate several policies on the same scenarios.

    `policies` is a list, or a dict by name; by default, the benchmarks. See `evaluate` for the
    other arguments.
    """
    return _compared(*play_all(env, policies, episodes, seed, params))


def _compared(bench: Bench, plays: list[tuple[Play, str]]) -> list[Evaluation]:
    results = [bench.evaluate(played, name) for played, name in plays]
    for result in results:
        allowed = result.beats_reference and result.reference == "bracket"
        for remark in result.remarks[allowed:]:
            warnings.warn(remark, stacklevel=3)
    return results


def evaluate(
    env: MarketSource, policy: Any, episodes: int | None = None, seed: int = 0, **params: Any
) -> Evaluation:
    """Compare a policy with the reference, on the episodes that follow `reset(seed=seed)`.

    Args:
        env: An environment's name or id, or a market.
        policy: A benchmark's name, a run folder, a model with SB3's `predict` (recurrent and
            maskable ones too), a torch module, or a function from an observation to an action.
        episodes: By default those of the market's recipe: 200 unless its optimum is slow.
        seed: The seed of the scenarios.
        params: The environment's. They override those that a run folder was trained with.
    """
    return _compared(*play_all(env, [policy], episodes, seed, params))[0]
