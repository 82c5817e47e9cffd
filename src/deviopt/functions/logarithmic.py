"""A non-convex penalty that spares large entries."""

import math

import torch
from torch import Tensor

from deviopt.errors import require_number
from deviopt.functions.base import Function
from deviopt.functions.nonsmooth import L1
from deviopt.runtime.samples import Scalar


class LogL1(Function):
    """weight·Σ beta·log(1 + |zᵢ|/beta). It is ℓ1 plus a smooth remainder, and ℓ1 at beta = ∞."""

    is_convex = False

    def __init__(self, weight: Scalar = 1.0, beta: Scalar = 1.0) -> None:
        self.weight = require_number("weight", weight)
        self.beta = beta if beta == math.inf else require_number("beta", beta, or_zero=False)
        self._convex_part = L1(self.weight)

    def summands(self, z: Tensor) -> Tensor:
        if self.beta == math.inf:
            return self._convex_part.summands(z)
        return self.weight * self.beta * torch.log1p(z.abs() / self.beta)

    def convex_model(self, z: Tensor) -> tuple[Function, Tensor]:
        return self._convex_part, -self.weight * z / (self.beta + z.abs())

    def dual_step(self, size: Tensor) -> Tensor | None:
        return self._convex_part.dual_step(size)

    @property
    def concavity(self) -> Scalar:
        return self.weight / self.beta
