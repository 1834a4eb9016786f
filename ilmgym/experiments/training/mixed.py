"""A policy for actions whose first entries stand for whole numbers, such as counts of blocks.

An ordinary network moves one entry at a time, so it rarely finds that two small blocks are cheaper
than one large one. This one estimates the cost of every combination, takes the cheapest, and then
sets the other entries to suit it.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from torch import nn

_HINGES = 12
_ROWS_AT_ONCE = 256


class MixedActor(nn.Module):
    """The cost of a combination n is a(n) + sum_k max(0, b_k(n)).

    Each step of each whole number adds its own term to a and to every b_k, and a network reads the
    terms from the observation. That is the form of a linear programme's optimal cost: a price for
    each step, and a further price for each limit that the steps together leave broken.
    """

    _steps: torch.Tensor
    _entries: torch.Tensor

    def __init__(self, seen: int, counts: Sequence[int], size: int, layers: list[int]) -> None:
        super().__init__()
        chosen = np.indices(counts).reshape(len(counts), -1).T
        steps = [chosen[:, [entry]] > np.arange(count - 1) for entry, count in enumerate(counts)]
        tables = np.hstack([np.ones((len(chosen), 1)), *steps]), (2 * chosen + 1) / counts - 1
        for name, table in zip(("_steps", "_entries"), tables, strict=True):
            # A buffer moves to a GPU with the weights.
            self.register_buffer(name, torch.as_tensor(table).float(), persistent=False)
        width = self._steps.shape[1]
        self.terms = nn.Sequential(*create_mlp(seen, width * (1 + _HINGES), layers, nn.SiLU))
        self.rest = nn.Sequential(*create_mlp(seen + width + _HINGES, size - len(counts), layers))

    def sums(self, seen: torch.Tensor, combinations: torch.Tensor | None = None) -> torch.Tensor:
        """a and the b_k, as (row, 1 + k, combination): of all, or of each row's own."""
        terms = self.terms(seen).reshape(len(seen), 1 + _HINGES, -1)
        return terms @ (self._steps if combinations is None else self._steps[combinations]).mT

    @staticmethod
    def costs(sums: torch.Tensor) -> torch.Tensor:
        return sums[:, 0] + sums[:, 1:].relu().sum(dim=1)

    def actions(
        self, seen: torch.Tensor, combinations: torch.Tensor, sums: torch.Tensor
    ) -> torch.Tensor:
        """(row, combination, entry)"""
        copies = seen[:, None].expand(-1, combinations.shape[1], -1)
        given = torch.cat([copies, self._steps[combinations], sums[:, 1:].mT.detach()], dim=2)
        return torch.cat([self._entries[combinations], self.rest(given)], dim=2)

    def forward(self, seen: torch.Tensor) -> torch.Tensor:
        with torch.no_grad():
            parts = [self.costs(self.sums(rows)).argmin(1) for rows in seen.split(_ROWS_AT_ONCE)]
        cheapest = torch.cat(parts)[:, None]
        return self.actions(seen, cheapest, self.sums(seen, cheapest))[:, 0]


class MixedPolicy(ActorCriticPolicy):
    """`counts` are `Guidance.whole_numbers`."""

    def __init__(self, *args: Any, counts: Sequence[int], **options: Any) -> None:
        self._counts = list(counts)
        super().__init__(*args, **options)

    def _build(self, lr_schedule: Any) -> None:
        layers = cast(list[int], self.net_arch)
        self.net_arch = {"pi": [], "vf": layers}  # the actor reads the observation itself
        super()._build(lr_schedule)
        self.net_arch, size = layers, len(self.log_std)
        self.action_net = MixedActor(self.features_dim, self._counts, size, layers)
        self.optimizer.add_param_group({"params": self.action_net.parameters()})

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"counts": self._counts}
