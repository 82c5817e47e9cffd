"""Functions that are used through their prox."""

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_positive
from deviopt.functions.base import Function, Step


class L1(Function):
    """Σ weightᵢ·|zᵢ|, with one weight or a tensor of them.

    >>> L1(2.0).prox(torch.tensor([3.0, 0.5]), step=0.5)
    tensor([2., 0.])
    """

    def __init__(self, weight: Tensor | float = 1.0) -> None:
        if isinstance(weight, Tensor):
            require_finite("weight", weight)
            if (weight < 0).any():
                raise InputError("weight has negative entries, which make ℓ1 non-convex.")
            self.weight = weight
        else:
            weight = require_positive("weight", weight, or_zero=True)
            self.weight = torch.tensor(weight, dtype=torch.float64)
        self._converted = self.weight

    def summands(self, z: Tensor) -> Tensor:
        return self._weight_like(z) * z.abs()

    def prox(self, z: Tensor, step: Step) -> Tensor:
        threshold = step * self._weight_like(z)
        return z.sign() * (z.abs() - threshold).relu()

    def _weight_like(self, z: Tensor) -> Tensor:
        if self.weight.requires_grad:
            return self.weight.to(z)
        if (self._converted.dtype, self._converted.device) != (z.dtype, z.device):
            with torch.inference_mode(False):
                self._converted = self.weight.to(z)
        return self._converted


class NonNegativity(Function):
    """The constraint z ≥ 0: zero where it holds and infinite elsewhere."""

    def summands(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z).masked_fill(z < 0, torch.inf)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return z.relu()
