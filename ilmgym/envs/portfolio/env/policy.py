"""A Stable-Baselines3 policy class whose weights are shared by all customers."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from torch import nn

from ilmgym.envs.portfolio.env.market import SHARED_NAMES
from ilmgym.envs.portfolio.kernel import COVERS
from ilmgym.errors import InputError

_SHARED = len(SHARED_NAMES)
_RELIEF, _NOTICE, _CALLS_LEFT = 0, 2, 3  # places in a customer's row
_FIRST_PRIORITY = 0.3
_GAIN = 4.0  # rows differ by about a quarter, so this puts the weights on the scale of the covers


def _row_width(observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> float:
    (seen,), (done,) = observation_space.shape or (0,), action_space.shape or (0,)
    return (seen - _SHARED) / max(done - COVERS, 1)


def _network(inputs: int, layers: list[int], outputs: int) -> nn.Sequential:
    return nn.Sequential(*create_mlp(inputs, outputs, layers))


class _Ranker(nn.Module):
    """A network sees the whole portfolio, and says how much each entry of a row counts today.

    It sees the customers as means over their MW, for each kind of notice. A customer's priority is
    the weighted sum of how its row differs from that mean.
    """

    latent_dim_pi = latent_dim_vf = 1

    def __init__(self, row: int, layers: list[int]) -> None:
        super().__init__()
        self.row = row
        summary = _SHARED + 2 * (row + 2)
        self.actor = _network(summary, layers, COVERS + 2 * (row + 1))
        self.critic = _network(summary, layers, 1)
        # Training starts from calling the customers in a random order, up to the forecast.
        for each in self.actor[-1].parameters():
            nn.init.zeros_(each)

    def _summed_up(self, seen: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The rows, their means (batch, notice, entry), and the input of both networks."""
        rows = seen[:, _SHARED:].reshape(len(seen), -1, self.row)
        relief, early, left = rows[..., _RELIEF], rows[..., _NOTICE], rows[..., _CALLS_LEFT]
        mw = torch.stack([relief * (1 - early), relief * early], dim=1) / rows.shape[1]
        usable_mw = mw * (left > 0)[:, None]
        usable = usable_mw.sum(dim=2, keepdim=True)
        means = usable_mw @ rows / usable.clamp(min=1e-6)
        calls = usable_mw @ left[..., None]
        pooled = torch.cat([means, usable, calls], dim=2).flatten(1)
        return rows, means, torch.cat([seen[:, :_SHARED], pooled], dim=1)

    def _act(self, rows: torch.Tensor, means: torch.Tensor, summary: torch.Tensor) -> torch.Tensor:
        output = self.actor(summary)
        terms = output[:, COVERS:].reshape(len(rows), 2, self.row + 1)
        weights, level = _GAIN * terms[..., 1:], _FIRST_PRIORITY + terms[..., 0]
        both = weights @ rows.mT + (level - (weights * means).sum(dim=2))[..., None]
        priority = torch.where(rows[..., _NOTICE] > 0, both[:, 1], both[:, 0])
        return torch.cat([output[:, :COVERS], priority], dim=1)

    def forward(self, seen: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rows, means, summary = self._summed_up(seen)
        return self._act(rows, means, summary), self.critic(summary)

    def forward_actor(self, seen: torch.Tensor) -> torch.Tensor:
        return self._act(*self._summed_up(seen))

    def forward_critic(self, seen: torch.Tensor) -> torch.Tensor:
        return self.critic(self._summed_up(seen)[2])


class SharedPolicy(ActorCriticPolicy):
    """The same weights give every customer's priority, so it can play any number of customers."""

    def _build(self, lr_schedule: Any) -> None:
        layers = self.net_arch["pi"] if isinstance(self.net_arch, dict) else self.net_arch
        row = int(_row_width(self.observation_space, self.action_space))
        self.mlp_extractor = _Ranker(row, layers)  # type: ignore[assignment]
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
        given = self._get_constructor_parameters()
        given.update(observation_space=observation_space, action_space=action_space)
        twin = type(self)(**given)
        twin.load_state_dict(self.state_dict())
        return twin
