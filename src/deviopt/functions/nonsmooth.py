"""Norms, which are used through their prox."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_positive
from deviopt.functions.base import Function, Step

_EDGE = 0.1  # the entries that decide the speed are about this share of a typical one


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

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        return z.clamp(-self._weight_like(z), self._weight_like(z))

    def dual_step(self, size: Tensor) -> Tensor:
        return self._weight_like(size).mean() / (_EDGE * size)

    def _weight_like(self, z: Tensor) -> Tensor:
        if self.weight.requires_grad:
            return self.weight.to(z)
        if (self._converted.dtype, self._converted.device) != (z.dtype, z.device):
            with torch.inference_mode(False):
                self._converted = self.weight.to(z)
        return self._converted


class GroupL1(Function):
    """weight·Σ of the Euclidean norms over `axes`, which count from the end.

    >>> GroupL1(1.0, axes=[-1])(torch.tensor([[3.0, 4.0], [0.0, 1.0]])).item()
    6.0
    """

    is_separable = False

    def __init__(self, weight: float = 1.0, axes: Sequence[int] = (-3,)) -> None:
        self.weight, self.axes = require_positive("weight", weight, or_zero=True), tuple(axes)

    def summands(self, z: Tensor) -> Tensor:
        return self.weight * self._norms(z)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return z * (1 - step * self.weight / self._norms(z)).relu()

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        return z * (self.weight / self._norms(z).clamp(min=self.weight))

    def dual_step(self, size: Tensor) -> Tensor:
        return self.weight / (_EDGE * size)

    def _norms(self, z: Tensor) -> Tensor:
        """Never quite zero, where the derivative would be NaN."""
        return z.square().sum(self.axes, keepdim=True).clamp(min=torch.finfo(z.dtype).tiny).sqrt()
