"""SOAP (Vyas et al. 2024): Adam, in the eigenvectors of each weight matrix's gradient covariances.

On a small network it needs several times fewer updates than Adam, and every update of guided
training costs optima or clearings. PyTorch does not have it.
"""

from collections.abc import Iterable

import torch

_MOMENTUM, _MEMORY = 0.9, 0.99
_UPDATES_A_BASIS = 20


class _Moments:
    """Those of one parameter. A vector has no basis, and is updated as by Adam."""

    def __init__(self, weight: torch.Tensor) -> None:
        self.first, self.second = torch.zeros_like(weight), torch.zeros_like(weight)
        sides = weight.shape if weight.dim() == 2 else ()
        self.covariances = [torch.zeros(side, side) for side in sides]
        self.bases = [torch.eye(side) for side in sides]

    def direction(self, gradient: torch.Tensor, count: int) -> torch.Tensor:
        self.first.lerp_(gradient, 1 - _MOMENTUM)
        first = self.first / (1 - _MOMENTUM**count)
        if self.bases:
            for covariance, half in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance.addmm_(half, half.T, beta=_MEMORY, alpha=1 - _MEMORY)
            if count % _UPDATES_A_BASIS == 0 or count == 5:
                self._turn()
            left, right = self.bases
            gradient, first = left.T @ gradient @ right, left.T @ first @ right
        self.second.lerp_(gradient.square(), 1 - _MEMORY)
        step = first / ((self.second / (1 - _MEMORY**count)).sqrt() + 1e-8)
        return self.bases[0] @ step @ self.bases[1].T if self.bases else step

    def _turn(self) -> None:
        """Take the present eigenvectors, and carry the variances over to them."""
        bases = [torch.linalg.eigh(each.double())[1].float() for each in self.covariances]
        left, right = ((new.T @ old).square() for new, old in zip(bases, self.bases, strict=True))
        self.bases, self.second = bases, left @ self.second @ right.T


class Soap:
    def __init__(self, parameters: Iterable[torch.Tensor]) -> None:
        self._parameters, self._count = list(parameters), 0
        self._moments: dict[int, _Moments] = {}

    def descend(self, loss: torch.Tensor, rate: float, decay: float = 0.0) -> None:
        """One update. `decay` shrinks the weight matrices by that many times `rate`."""
        gradients = torch.autograd.grad(loss, self._parameters, allow_unused=True)
        self._count += 1
        with torch.no_grad():
            for index, (weight, gradient) in enumerate(
                zip(self._parameters, gradients, strict=True)
            ):
                if gradient is None:
                    continue
                if index not in self._moments:
                    self._moments[index] = _Moments(weight)
                if decay and weight.dim() == 2:
                    weight.mul_(1 - rate * decay)
                weight.sub_(self._moments[index].direction(gradient, self._count), alpha=rate)
