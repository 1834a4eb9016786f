"""The benchmarks of every market, and anything else that a user calls a policy."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ilmgym.core.actions import random_actions
from ilmgym.core.episodes import Episodes
from ilmgym.core.make import make_market
from ilmgym.core.market import Market
from ilmgym.errors import InputError, one_line, unknown
from ilmgym.experiments.evaluation.constant import best_constant_action
from ilmgym.experiments.evaluation.play import BatchPolicy
from ilmgym.experiments.runs import RunFolder
from ilmgym.plugins import registry


def benchmark_names(market: Market[Any]) -> list[str]:
    """The benchmarks that every comparison shows, the optimum first."""
    return ["optimal", *market.benchmarks(), "constant", "idle", "random"]


def policy_names(market: Market[Any]) -> list[str]:
    """The benchmarks, and the policies of plugins that can play this market."""
    names = benchmark_names(market)
    others = [name for name in registry.names("policies") if name not in names]
    return names + [name for name in others if _can_play(name, market)]


def _can_play(name: str, market: Market[Any]) -> bool:
    """A policy that fails is reported and left out, since it must not stop the others."""
    try:
        return registry.load("policies", name)(market) is not None
    except Exception as error:
        provider = registry.registry().entries("policies")[name].provider
        cause = one_line(error.__cause__ or error)
        warnings.warn(f"plugin {provider}: the policy {name!r} failed: {cause}", stacklevel=1)
        return False


def as_policy(market: Market[Any], policy: Any) -> BatchPolicy:
    """`policy` is a name, a run folder, an SB3 model, or a function of one observation."""
    if isinstance(policy, str | Path):
        policy = _by_name(market, policy)
    if isinstance(policy, BatchPolicy):
        return policy
    if hasattr(policy, "predict"):
        return _of_model(market, policy)
    if callable(policy):
        return BatchPolicy(lambda run: [policy(seen) for seen in run.observation.copy()])
    raise InputError(
        "a policy is a benchmark's name, a run folder, an SB3 model or a function of the "
        f"observation, not {type(policy).__name__}"
    )


def _of_model(market: Market[Any], model: Any) -> BatchPolicy:
    """A model that was trained inside `VecNormalize` sees its observations scaled as then."""
    _require_same_spaces(market, model)
    scaler = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None

    def act(run: Episodes) -> Any:
        seen = run.observation if scaler is None else scaler.normalize_obs(run.observation)
        return model.predict(seen, deterministic=True)[0]

    return BatchPolicy(act)


def _by_name(market: Market[Any], name: str | Path) -> Any:
    rules = market.benchmarks()
    if isinstance(name, str) and name in rules:
        return BatchPolicy(lambda episodes: rules[name](episodes.state))
    if isinstance(name, str) and name in registry.names("policies"):
        if (policy := registry.load("policies", name)(market)) is None:
            raise InputError(f"the policy {name!r} cannot play {type(market).__name__}")
        return policy
    if isinstance(name, Path) or Path(name).exists() or Path(name).name != name:
        return RunFolder(name).load_model()
    raise unknown("policy or run folder", name, policy_names(market))


def _require_same_spaces(market: Market[Any], model: Any) -> None:
    for kind in ("observation_space", "action_space"):
        ours = getattr(market, kind)
        if (theirs := getattr(model, kind, ours)) != ours:
            raise InputError(
                f"the model's {kind} is {theirs}, but {type(market).__name__} has {ours}; "
                "use the environment and parameters that it was trained with"
            )


def optimal(market: Market[Any]) -> BatchPolicy:
    return BatchPolicy(lambda episodes: market.optimum(episodes.state))


def idle(market: Market[Any]) -> BatchPolicy:
    return BatchPolicy(lambda episodes: market.idle(episodes.state))


def random(market: Market[Any]) -> BatchPolicy:
    return BatchPolicy(lambda episodes: random_actions(market.action_space, episodes.side_chance()))


def constant(market: Market[Any]) -> BatchPolicy:
    """The best single action. With a user's series it is fitted on the training days."""
    held_out = getattr(market.params, "days", "train") != "train"
    action = best_constant_action(make_market(market, {"days": "train"} if held_out else None))
    return BatchPolicy(lambda episodes: np.repeat(action[None], episodes.size, axis=0))
