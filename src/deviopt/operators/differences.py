"""Finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import apply_linear
from deviopt.operators.base import LinearOperator, as_shape


class FiniteDifferences(LinearOperator):
    """Forward differences down and across, zero at the far border: (..., H, W) → (..., 2, H, W).

    >>> FiniteDifferences((1, 3))(torch.tensor([[1.0, 4.0, 9.0]]))[1]
    tensor([[3., 5., 0.]])
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.input_shape = as_shape(shape)
        if len(self.input_shape) != 2:
            raise InputError(f"Finite differences need a 2-D image shape, not {self.input_shape}.")
        self.output_shape = (2, *self.input_shape)

    def _apply(self, x: Tensor) -> Tensor:
        return apply_linear(_differences, _negative_divergence, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_linear(_negative_divergence, _differences, y)

    def norm(self) -> float:
        return math.sqrt(8)


def _differences(x: Tensor) -> Tensor:
    d = torch.stack([x, x], dim=-3).neg_()
    d[..., 0, :-1, :] += x[..., 1:, :]
    d[..., 1, :, :-1] += x[..., :, 1:]
    d[..., 0, -1, :] = 0
    d[..., 1, :, -1] = 0
    return d


def _negative_divergence(d: Tensor) -> Tensor:
    down, across = d[..., 0, :-1, :], d[..., 1, :, :-1]
    x = torch.zeros_like(d[..., 0, :, :])
    x[..., 1:, :] += down
    x[..., :-1, :] -= down
    x[..., :, 1:] += across
    x[..., :, :-1] -= across
    return x
