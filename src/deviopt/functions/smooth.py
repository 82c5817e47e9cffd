"""Functions with a Lipschitz gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from deviopt.errors import require_finite, require_positive
from deviopt.functions.base import Function, Step


class LeastSquares(Function):
    """weight·‖z − target‖², with no factor ½. Without a target it is a squared norm.

    >>> LeastSquares(torch.tensor([1.0, 2.0]))(torch.zeros(2)).item()
    5.0
    """

    is_quadratic = True
    lipschitz: float

    def __init__(self, target: Tensor | None = None, weight: float = 1.0) -> None:
        self.target = None if target is None else torch.as_tensor(target)
        if self.target is not None:
            require_finite("The data", self.target)
        self.weight = require_positive("weight", weight, or_zero=True)
        self.lipschitz = 2 * self.weight

    def summands(self, z: Tensor) -> Tensor:
        squares = self._residual(z).square()
        return squares if self.weight == 1 else self.weight * squares

    def gradient(self, z: Tensor) -> Tensor:
        return self.lipschitz * self._residual(z)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return z - step * self.gradient(z) / (1 + step * self.lipschitz)

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        shifted = z if self.target is None else z - step * self.target
        return shifted * (self.lipschitz / (self.lipschitz + step))

    def restricted(self, select: Callable[[Tensor], Tensor]) -> Function:
        return LeastSquares(None if self.target is None else select(self.target), self.weight)

    def data(self) -> Tensor | None:
        return self.target

    def _residual(self, z: Tensor) -> Tensor:
        return z if self.target is None else z - self.target


class Huber(Function):
    """weight·Σ h(zᵢ), where h(s) is s²/(2·delta) for |s| < delta and |s| − delta/2 beyond."""

    lipschitz: float

    def __init__(self, weight: float = 1.0, delta: float = 0.01) -> None:
        self.weight = require_positive("weight", weight, or_zero=True)
        self.delta = require_positive("delta", delta)
        self.lipschitz = self.weight / self.delta

    def summands(self, z: Tensor) -> Tensor:
        clipped = z.clamp(-self.delta, self.delta)
        return self.lipschitz * clipped * torch.sub(z, clipped, alpha=0.5)

    def gradient(self, z: Tensor) -> Tensor:
        return self.lipschitz * torch.nn.functional.hardtanh(z, -self.delta, self.delta)

    def curvature(self, z: Tensor) -> Tensor:
        return self.weight / z.abs().clamp(min=self.delta)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return z - step * self.gradient(z / (1 + step * self.lipschitz))
