"""A Stable-Baselines3 policy class whose weights are shared by all customers."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from ilmgym.envs.portfolio.env.market import SHARED_NAMES
from ilmgym.envs.portfolio.kernel import COVERS
from ilmgym.errors import InputError

_SHARED = len(SHARED_NAMES)
_RELIEF, _NOTICE = 0, 2  # places in a customer's row


def _row_width(observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> float:
    (seen,), (done,) = observation_space.shape or (0,), action_space.shape or (0,)
    return (seen - _SHARED) / max(done - COVERS, 1)


class _Pooled(nn.Module):
    """Deep sets (Zaheer et al. 2017): the customers are summed up as means over their MW."""

    latent_dim_pi = latent_dim_vf = 1

    def __init__(self, row: int, own: int, common: int) -> None:
        super().__init__()
        self.row = row
        summary = _SHARED + 2 * row + own
        self.traits = nn.Sequential(nn.Linear(row, own), nn.ReLU())
        self.context = nn.Sequential(
            nn.Linear(summary, common), nn.ReLU(), nn.Linear(common, own + COVERS)
        )
        self.mix, self.priority = nn.Linear(own, own, bias=False), nn.Linear(own, 1)
        self.critic = nn.Sequential(
            nn.Linear(summary, common),
            nn.ReLU(),
            nn.Linear(common, common),
            nn.ReLU(),
            nn.Linear(common, 1),
        )
        # Training starts from calling the customers in a random order, up to the forecast.
        nn.init.constant_(self.priority.bias, 0.2)

    def _summed_up(self, seen: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rows = seen[:, _SHARED:].reshape(len(seen), -1, self.row)
        weight = rows[:, None, :, _RELIEF] / rows.shape[1]
        traits = self.traits(rows)
        means = [weight @ rows, (weight * rows[:, None, :, _NOTICE]) @ rows, weight @ traits]
        return traits, torch.cat([seen[:, :_SHARED], *(mean[:, 0] for mean in means)], dim=1)

    def _act(self, traits: torch.Tensor, summary: torch.Tensor) -> torch.Tensor:
        context = self.context(summary)
        mixed = torch.relu(self.mix(traits) + context[:, None, COVERS:])
        return torch.cat([context[:, :COVERS], self.priority(mixed)[..., 0]], dim=1)

    def forward(self, seen: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        traits, summary = self._summed_up(seen)
        return self._act(traits, summary), self.critic(summary)

    def forward_actor(self, seen: torch.Tensor) -> torch.Tensor:
        return self._act(*self._summed_up(seen))

    def forward_critic(self, seen: torch.Tensor) -> torch.Tensor:
        return self.critic(self._summed_up(seen)[1])


class SharedPolicy(ActorCriticPolicy):
    """One small network gives every customer's priority, so it can play any number of customers.

    `net_arch` is the width of that network, and the width of those which see the whole portfolio.
    """

    def _build(self, lr_schedule: Any) -> None:
        own, common = self.net_arch if isinstance(self.net_arch, list) else (16, 64)
        row = int(_row_width(self.observation_space, self.action_space))
        self.mlp_extractor = _Pooled(row, own, common)  # type: ignore[assignment]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        self.log_stds = nn.Parameter(torch.full((COVERS + 1,), float(self.log_std_init)))
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )  # type: ignore[call-arg]

    @property
    def log_std(self) -> torch.Tensor:  # type: ignore[override]
        """One for each cover, and one that all priorities share."""
        customers = (self.action_space.shape or (0,))[0] - COVERS
        return torch.cat([self.log_stds[:COVERS], self.log_stds[COVERS:].expand(customers)])

    def resized(self, observation_space: spaces.Box, action_space: spaces.Box) -> "SharedPolicy":
        """The same weights, for a portfolio of another size."""
        if _row_width(observation_space, action_space) != _row_width(
            self.observation_space, self.action_space
        ):
            raise InputError(
                "this policy can play any number of customers, but only in ContractPortfolio and "
                "with `hidden` as in its training"
            )
        spaces_ = {"observation_space": observation_space, "action_space": action_space}
        twin = type(self)(**self._get_constructor_parameters() | spaces_)
        twin.load_state_dict(self.state_dict())
        return twin
