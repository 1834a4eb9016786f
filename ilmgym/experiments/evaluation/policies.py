"""The benchmarks of every market, and anything else that a user calls a policy."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from ilmgym.arrays import Array
from ilmgym.core.actions import choice_counts, random_actions
from ilmgym.core.episodes import Episodes
from ilmgym.core.make import make_market
from ilmgym.core.market import Market
from ilmgym.core.shield import require_limits
from ilmgym.errors import InputError, one_line, unknown
from ilmgym.experiments.evaluation.constant import best_constant_action
from ilmgym.experiments.evaluation.play import BatchPolicy
from ilmgym.experiments.evaluation.shield import SHIELDED, Shield
from ilmgym.experiments.runs import RunFolder, RunSpec
from ilmgym.plugins import registry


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


def benchmark_names(market: Market[Any]) -> list[str]:
    """The benchmarks that every comparison shows, the optimum first if there is one."""
    first = [] if market.reference == "none" else ["optimal"]
    return [*first, *market.benchmarks(), "constant", "idle", "random"]


def policy_names(market: Market[Any]) -> list[str]:
    """The benchmarks, and the policies of plugins that can play this market."""
    names = benchmark_names(market)
    others = [name for name in registry.names("policies") if name not in (*names, "optimal")]
    return names + [name for name in others if _can_play(name, market)]


def policy_name(policy: Any) -> str:
    """What a table calls a policy."""
    if isinstance(policy, Shield):
        return policy_name(policy.policy) + SHIELDED
    if isinstance(policy, BatchPolicy):
        return policy.name
    if isinstance(policy, str | Path):
        return str(policy)
    return getattr(policy, "__name__", type(policy).__name__)


def require_optimum(market: Market[Any], consequence: str) -> None:
    if market.reference == "none":
        raise InputError(f"{type(market).__name__} has no optimum, so {consequence}")


def batched(function: Callable[[Array], Any]) -> BatchPolicy:
    """A policy from a function that maps all episodes' observations to their actions at once."""
    return BatchPolicy(lambda run: function(run.observation.copy()), policy_name(function))


def as_policy(market: Market[Any], policy: Any) -> BatchPolicy:
    """`policy` is a name, a run folder, a model with `predict`, a torch module or a function."""
    if isinstance(policy, str | Path):
        policy = _by_name(market, policy)
    if isinstance(policy, Shield):
        require_limits(market)
        inner = as_policy(market, policy.policy)
        policy.trim |= bool(inner.shield and inner.shield.trim)  # a run keeps its own shield's way
        return replace(inner, shield=policy)
    if isinstance(policy, BatchPolicy):
        return policy
    if hasattr(policy, "predict"):
        return _of_model(market, policy)
    if "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module):
        return BatchPolicy(lambda run: _module_actions(policy, run))
    if callable(policy):
        return _of_function(market, policy)
    raise InputError(
        "a policy is a benchmark's name, a run folder, an SB3 model, a torch module or a function "
        f"of the observation, not {type(policy).__name__}"
    )


def as_run(model: Any, spec: RunSpec) -> Any:
    """A run's model, behind the shield if it was trained so."""
    return Shield(model, trim=spec.recipe == "guided") if spec.shield else model


def _can_play(name: str, market: Market[Any]) -> bool:
    """A policy that fails is reported and left out, since it must not stop the others."""
    try:
        return registry.load("policies", name)(market) is not None
    except Exception as error:
        provider = registry.registry().entries("policies")[name].provider
        cause = one_line(error.__cause__ or error)
        warnings.warn(f"plugin {provider}: the policy {name!r} failed: {cause}", stacklevel=1)
        return False


def _by_name(market: Market[Any], name: str | Path) -> Any:
    rules = market.benchmarks()
    if isinstance(name, str) and name in rules:
        return BatchPolicy(lambda episodes: rules[name](episodes.state))
    if name == "optimal":
        others = ", ".join(benchmark_names(market))
        require_optimum(market, f"there is no policy 'optimal'; choose a run folder or {others}")
    if isinstance(name, str) and name in registry.names("policies"):
        if (policy := registry.load("policies", name)(market)) is None:
            raise InputError(f"the policy {name!r} cannot play {type(market).__name__}")
        return policy
    if isinstance(name, Path) or Path(name).exists() or Path(name).name != name:
        return as_run(RunFolder(name).load_model(), RunFolder(name).spec())
    raise unknown("policy or run folder", name, policy_names(market))


def _of_model(market: Market[Any], model: Any) -> BatchPolicy:
    """A model keeps its memory through an episode, and is given masks if it takes them.

    One that was trained inside `VecNormalize` sees its observations scaled as then.
    """
    scaler = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    model = _for_spaces_of(market, model)
    named = signature(model.predict).parameters
    takes_any = any(each.kind is Parameter.VAR_KEYWORD for each in named.values())
    masked = "action_masks" in named and not isinstance(market.action_space, spaces.Box)
    memory = None

    def act(run: Episodes) -> Any:
        nonlocal memory
        seen = run.observation if scaler is None else scaler.normalize_obs(run.observation)
        offered = {
            "deterministic": True,
            "state": memory if run.decisions else None,
            "episode_start": np.full(run.size, run.decisions == 0),
        }
        options = {name: value for name, value in offered.items() if takes_any or name in named}
        if masked:
            options["action_masks"] = run.action_masks()
        answer = model.predict(seen.copy(), **options)
        is_pair = isinstance(answer, tuple) or (isinstance(answer, list) and answer[-1] is None)
        actions, memory = answer if is_pair else (answer, None)
        return actions

    return BatchPolicy(act)


def _for_spaces_of(market: Market[Any], model: Any) -> Any:
    """The model; or, for a market of another size, what its policy's method `resized` gives."""
    for kind in ("observation_space", "action_space"):
        ours = getattr(market, kind)
        if (theirs := getattr(model, kind, ours)) == ours:
            continue
        if hasattr(policy := getattr(model, "policy", model), "resized"):
            return policy.resized(market.observation_space, market.action_space)
        raise InputError(
            f"the model's {kind} is {theirs}, but {type(market).__name__} has {ours}; "
            "use the environment and parameters that it was trained with"
        )
    return model


def _module_actions(module: Any, run: Episodes) -> Array:
    """A module gives actions, a distribution whose mode is taken, or a score for each choice."""
    import torch

    like = next(module.parameters(), torch.empty(0))
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.no_grad():
            output = module.eval()(torch.tensor(run.observation).to(like))
    finally:
        for part, training in modes.items():
            part.training = training
    if isinstance(output, torch.distributions.Categorical):
        output = output.logits.flatten(1)
    elif isinstance(output, torch.distributions.Distribution):
        output = output.mode
    if not isinstance(output, torch.Tensor):
        raise InputError(
            f"the module {type(module).__name__} returns a {type(output).__name__}, not a tensor; "
            "give ilmgym.batched(function) a function that picks out the actions"
        )
    values, space = output.cpu().double().numpy(), run.market.action_space
    if isinstance(space, spaces.Box):
        return values
    counts = choice_counts(space).ravel()
    if values.shape != (run.size, counts.sum()):
        return values
    if np.isnan(values).any():
        raise InputError("the module's scores hold NaN; has the policy diverged?")
    scores = np.split(np.where(run.action_masks(), values, -np.inf), counts.cumsum()[:-1], axis=1)
    choices = np.stack([each.argmax(axis=1) for each in scores], axis=1)
    return choices.reshape(run.size, *(space.shape or ()))


def _of_function(market: Market[Any], function: Callable[[Array], Any]) -> BatchPolicy:
    """A function is given one observation at a time, unless it works only on a batch of them."""
    shape, takes_batch = market.action_space.shape or (), False

    def act(run: Episodes) -> Any:
        nonlocal takes_batch
        seen = run.observation.copy()
        if takes_batch:
            return function(seen)
        try:
            if np.shape(first := function(seen[0])) != shape:
                raise InputError(
                    f"the policy's action has the shape {np.shape(first)}; "
                    f"{market.action_space} needs {shape}"
                )
        except Exception:
            with suppress(Exception):
                if np.shape(actions := function(run.observation.copy())) == (run.size, *shape):
                    takes_batch = True
                    return actions
            raise
        return [first, *map(function, seen[1:])]

    return BatchPolicy(act)
