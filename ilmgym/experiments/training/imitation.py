"""Teaching a policy the optimum's decisions before reinforcement learning starts."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from ilmgym.core.market import Market
from ilmgym.experiments.evaluation.dataset import decisions as decisions_of
from ilmgym.experiments.evaluation.play import Purpose, first_episodes, private_seed
from ilmgym.progress import track

_BATCH = 256
_EPOCHS = 200
_MOST_UPDATES = 10_000
_LEARNING_RATE = 5e-3
_LEAST_STD = 0.05


def imitate(model: Any, market: Market[Any], decisions: int, seed: int) -> None:
    """Fit the model's policy to `decisions` optimal decisions."""
    episodes = -(-decisions // market.horizon)
    keys = first_episodes(private_seed(Purpose.IMITATION, seed), episodes)
    data = decisions_of(market, "optimal", keys)
    observations = torch.as_tensor(data["observation"][:decisions])
    actions = torch.as_tensor(data["action"][:decisions])

    policy = model.policy
    updates = min(_MOST_UPDATES, _EPOCHS * -(-decisions // _BATCH))
    optimizer = torch.optim.Adam(policy.parameters(), _LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)
    generator = np.random.default_rng(seed)
    for _ in track(range(updates), "Imitating the optimum"):
        rows = generator.integers(decisions, size=_BATCH)
        optimizer.zero_grad()
        _loss(policy, observations[rows], actions[rows]).backward()
        optimizer.step()
        schedule.step()

    with torch.no_grad():
        if hasattr(policy, "log_std"):  # explore about as widely as the fit is wrong
            errors = _errors(policy, observations, actions)
            policy.log_std.copy_(errors.abs().mean(dim=0).clamp(min=_LEAST_STD).log())
        for name in ("actor", "q_net"):
            if hasattr(policy, f"{name}_target"):
                getattr(policy, f"{name}_target").load_state_dict(
                    getattr(policy, name).state_dict()
                )


def _loss(policy: Any, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
    if isinstance(policy.action_space, spaces.Box):
        errors = _errors(policy, observations, actions)
        return torch.nn.functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=0.05)
    if hasattr(policy, "q_net"):
        return torch.nn.functional.cross_entropy(policy.q_net(observations), actions)
    if isinstance(policy.action_space, spaces.MultiBinary):
        actions = actions.float()
    return -policy.get_distribution(observations).log_prob(actions).mean()


def _errors(policy: Any, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
    """Actions are clipped, so it is no error to overshoot an optimum that lies on a bound."""
    wanted = actions.flatten(1)
    errors = policy._predict(observations, deterministic=True) - wanted
    return torch.where((wanted.abs() == 1) & (errors * wanted > 0), 0.0, errors)
