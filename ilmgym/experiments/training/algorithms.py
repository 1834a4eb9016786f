"""The Stable-Baselines3 algorithms on offer, with settings that suit a fast batched market."""

import inspect
from collections.abc import Mapping
from dataclasses import asdict, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from gymnasium import spaces

from ilmgym.core.market import Market, Recipe
from ilmgym.errors import InputError, unknown
from ilmgym.experiments.runs import CONTRIB_CLASSES, algorithm_class, require_extra

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv


class Algorithm(NamedTuple):
    action_spaces: tuple[type, ...]
    n_envs: int
    steps: int
    settings: Mapping[str, Any]


_DISCRETE = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_ANY = (spaces.Box, *_DISCRETE)
_ON_POLICY = ("ppo", "a2c", *CONTRIB_CLASSES)
_PPO = {"n_steps": 16, "batch_size": 1024, "n_epochs": 5, "learning_rate": 3e-3}
_LSTM_SIZE = 64
_EXPLORATION = ("final_log_std", "least_log_std")
_OWN_SETTINGS = (*_EXPLORATION, "reward_scale")  # not SB3's: see learning.py
_POSITIVE = ("learning_rate", "n_steps", "n_epochs", "batch_size", "reward_scale")
_REPLAY = {"buffer_size": 100_000, "learning_starts": 2048, "batch_size": 256, "train_freq": 1}

# The learner is slower than any market, so each update takes many steps. The learning rate falls
# linearly to zero over a run. `noise` is the standard deviation of TD3's exploration.
ALGORITHMS = {
    "ppo": Algorithm(_ANY, 256, 300_000, _PPO),
    "a2c": Algorithm(
        _ANY, 256, 1_000_000, {"n_steps": 4, "learning_rate": 3e-3, "normalize_advantage": True}
    ),
    "sac": Algorithm(
        (spaces.Box,), 16, 80_000, _REPLAY | {"learning_rate": 3e-3, "ent_coef": "auto_0.05"}
    ),
    "td3": Algorithm((spaces.Box,), 16, 100_000, _REPLAY | {"learning_rate": 2e-3, "noise": 0.2}),
    "dqn": Algorithm(
        (spaces.Discrete,),
        16,
        200_000,
        _REPLAY | {"learning_rate": 2e-3, "target_update_interval": 2000},
    ),
    # Memory is learnt only within a rollout, so these are longer.
    "recurrent_ppo": Algorithm(_ANY, 64, 300_000, _PPO | {"n_steps": 64}),
    "maskable_ppo": Algorithm(_DISCRETE, 256, 300_000, _PPO),
}


def algorithms_for(market: Market[Any]) -> list[str]:
    space = market.action_space
    return [name for name, each in ALGORITHMS.items() if isinstance(space, each.action_spaces)]


def full_recipe(market: Market[Any], algorithm: str | None, overrides: Mapping[str, Any]) -> Recipe:
    """The market's recipe with every setting filled in. Another algorithm gets its own defaults."""
    recipe = market.recipe
    name = (algorithm or recipe.algorithm).lower()
    if name not in ALGORITHMS:
        raise unknown("algorithm", name, ALGORITHMS)
    if name not in (able := algorithms_for(market)):
        raise InputError(f"{name} cannot act in {market.action_space}; use {', '.join(able)}")
    if name in CONTRIB_CLASSES:
        require_extra("sb3_contrib", "contrib", name)
    defaults = ALGORITHMS[name]
    if name != recipe.algorithm:
        sizes: dict[str, Any] = {"n_envs": defaults.n_envs, "steps": defaults.steps}
        recipe = replace(recipe, settings={}, policy=None, **sizes)
    overrides = dict(overrides)
    policy = overrides.pop("policy", recipe.policy)
    if policy != recipe.policy:  # the recipe's arguments were meant for its own policy
        kept = {key: value for key, value in recipe.settings.items() if key != "policy_kwargs"}
        recipe = replace(recipe, policy=policy, settings=kept)
    settings = {"gamma": float(market.sequential), **defaults.settings, **recipe.settings}
    if overrides:
        accepted = {*inspect.signature(algorithm_class(name)).parameters, *settings, "reward_scale"}
        accepted -= {"policy", "env", "seed", "device"}
        if name in _ON_POLICY and isinstance(market.action_space, spaces.Box):
            accepted.update(_EXPLORATION)
        for setting in overrides.keys() - accepted:
            raise unknown(f"setting of {name}", setting, sorted(accepted))
    for setting, value in overrides.items():
        _require_like(setting, value, settings.get(setting, _default(name, setting)))
    return replace(recipe, algorithm=name, settings=settings | overrides)


def plain_recipe(recipe: Recipe) -> dict[str, Any]:
    """As run.json and `ilmgym show` give it."""
    return asdict(recipe) | {"policy": import_string(recipe.policy)}


def import_string(policy: Any) -> Any:
    return f"{policy.__module__}:{policy.__qualname__}" if isinstance(policy, type) else policy


def _default(algorithm: str, setting: str) -> Any:
    parameter = inspect.signature(algorithm_class(algorithm)).parameters.get(setting)
    return parameter and parameter.default


def _require_like(setting: str, value: Any, usual: Any) -> None:
    """SB3 meets a count or a rate of the wrong kind only in the middle of training."""
    if type(usual) is int and setting != "train_freq" and type(value) is not int:
        raise InputError(f"{setting}={value!r}: must be a whole number")
    if (type(usual) is float or setting in _OWN_SETTINGS) and not isinstance(value, int | float):
        raise InputError(f"{setting}={value!r}: must be a number")
    if setting.endswith("_kwargs") and not isinstance(value, Mapping):
        raise InputError(f'{setting}={value!r}: must be a dict, in JSON such as {{"name": 1}}')
    if setting in _POSITIVE and not value > 0:
        raise InputError(f"{setting}={value!r}: must be above 0")


def build_model(recipe: Recipe, envs: "VecEnv", seed: int) -> "BaseAlgorithm":
    import numpy as np
    import torch
    from stable_baselines3.common.noise import NormalActionNoise

    settings = {name: each for name, each in recipe.settings.items() if name not in _OWN_SETTINGS}
    # Optima are often piecewise linear, and SB3's tanh takes a third of PPO's time.
    network: dict[str, Any] = {"net_arch": list(recipe.layers), "activation_fn": "ReLU"}
    if recipe.algorithm in _ON_POLICY and recipe.algorithm != "maskable_ppo":
        network["log_std_init"] = -1.0
    policy = recipe.policy or "MlpPolicy"
    if recipe.algorithm == "recurrent_ppo":
        policy, network["lstm_hidden_size"] = recipe.policy or "MlpLstmPolicy", _LSTM_SIZE
    if recipe.algorithm.endswith("ppo"):
        settings["batch_size"] = min(settings["batch_size"], settings["n_steps"] * envs.num_envs)
        network["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
    network |= settings.pop("policy_kwargs", {})
    try:
        if isinstance(policy, str) and not policy.isidentifier():
            policy = resolve_name(policy)
        if isinstance(network.get("activation_fn"), str):
            network["activation_fn"] = getattr(torch.nn, network["activation_fn"])
        if "noise" in settings:
            zeros = np.zeros(envs.action_space.shape or ())
            settings["action_noise"] = NormalActionNoise(zeros, zeros + settings.pop("noise"))
        return algorithm_class(recipe.algorithm)(
            policy, envs, policy_kwargs=network, seed=seed, device="cpu", **settings
        )
    except (AssertionError, AttributeError, ImportError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{recipe.algorithm} refuses its settings: {cause}") from error
