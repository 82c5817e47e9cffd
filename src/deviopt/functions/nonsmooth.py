"""Norms, which are used through their prox."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError, require_weight
from deviopt.functions.base import Step
from deviopt.functions.weighting import WeightedFunction
from deviopt.runtime.samples import Scalar, at_least, like, squares

_EDGE = 0.1  # the entries that decide the speed are about this share of a typical one


class L1(WeightedFunction, can_replay=True, is_prox_tested=True):
    """Σ weightᵢ·|zᵢ|, with one weight or a tensor of them.

    >>> L1(2.0).prox(torch.tensor([3.0, 0.5]), step=0.5)
    tensor([2., 0.])
    """

    weight: Tensor

    def __init__(self, weight: Scalar = 1.0) -> None:
        weight = require_weight("weight", weight)
        self.weight = torch.as_tensor(weight, dtype=getattr(weight, "dtype", torch.float64))
        self._converted: tuple[Tensor, Tensor] | None = None

    def summands(self, z: Tensor) -> Tensor:
        return self._weight_like(z) * z.abs()

    def prox(self, z: Tensor, step: Step) -> Tensor:
        threshold = step * self._weight_like(z)
        return z.sgn() * (z.abs() - threshold).relu()

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        return clipped(z, self._weight_like(z))

    def dual_step(self, size: Tensor) -> Tensor:
        return self._mean_per_sample(self._weight_like(size), size) / (_EDGE * size)

    def _weight_like(self, z: Tensor) -> Tensor:
        if self.weight.requires_grad:
            return like(self.weight, z)
        source, copy = self._converted or (None, self.weight)
        if source is not self.weight or (copy.dtype, copy.device) != (z.dtype.to_real(), z.device):
            with torch.inference_mode(False):
                self._converted = self.weight, (copy := like(self.weight, z))
        return copy


class GroupL1(WeightedFunction, can_replay=True, is_prox_tested=True):
    """weight·Σ of the Euclidean norms over `axes`, which count from the end.

    >>> GroupL1(1.0, axes=[-1])(torch.tensor([[3.0, 4.0], [0.0, 1.0]])).item()
    6.0
    """

    is_separable = False

    def __init__(self, weight: Scalar = 1.0, axes: Sequence[int] = (-3,)) -> None:
        self.weight, self.axes = require_weight("weight", weight), tuple(axes)

    def summands(self, z: Tensor) -> Tensor:
        return self._weight_like(z) * self._norms(z)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        threshold = step * self._weight_like(z)
        return z * (1 - threshold / at_least(self._norms(z), threshold))

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        weight = self._weight_like(z)
        return z * (weight / at_least(self._norms(z), weight))

    def dual_step(self, size: Tensor) -> Tensor:
        return self._mean_per_sample(self.weight, size) / (_EDGE * size)

    def _weight_like(self, z: Tensor) -> Scalar:
        shape = getattr(self.weight, "shape", ())
        if any(-axis <= len(shape) and shape[axis] > 1 for axis in self.axes):
            raise InputError(
                f"Each group has one weight, but the shape {tuple(shape)} varies along the axes "
                f"{self.axes}. Give those the length 1."
            )
        return like(self.weight, z)

    def _norms(self, z: Tensor) -> Tensor:
        """Never quite zero, where the derivative would be NaN."""
        return squares(z).sum(self.axes, keepdim=True).clamp(min=torch.finfo(z.dtype).tiny).sqrt()


def clipped(z: Tensor, radius: Scalar) -> Tensor:
    radius = like(radius, z)
    if z.is_complex():
        return z * (radius / at_least(z.abs(), radius).clamp(min=torch.finfo(z.dtype).tiny))
    if isinstance(radius, Tensor):
        return z.clamp(-radius, radius)
    return torch.nn.functional.hardtanh(z, -radius, radius)  # its backward pass is the quicker
