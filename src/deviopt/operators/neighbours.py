"""Differences between each pixel and its eight neighbours."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import apply_linear
from deviopt.operators.base import LinearOperator, as_shape

_OFFSETS = ((1, 0), (0, 1), (1, 1), (1, -1))  # each pair once: down, across and the diagonals


class NeighbourDifferences(LinearOperator):
    """(..., H, W) → (..., 4, H, W). Pairs that cross the border are zero, unless it is to `wrap`.

    >>> NeighbourDifferences((2, 2))(torch.tensor([[0.0, 1.0], [2.0, 4.0]]))[:, 0, 0]
    tensor([2., 1., 4., 0.])
    """

    distances = tuple(math.hypot(*offset) for offset in _OFFSETS)
    _sign = -1.0

    def __init__(self, shape: int | Sequence[int], wrap: bool = False) -> None:
        self.input_shape, self.wrap = as_shape(shape), wrap
        if len(self.input_shape) < 2:
            raise InputError(f"Eight neighbours need images, not the shape {self.input_shape}.")
        self.output_shape = (*self.input_shape[:-2], len(_OFFSETS), *self.input_shape[-2:])

    def _apply(self, x: Tensor) -> Tensor:
        return apply_linear(self._differences, self._transpose, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_linear(self._transpose, self._differences, y)

    def _norm_bound(self) -> float:
        return math.sqrt(12 if self._sign < 0 else 16)

    def absolute(self) -> LinearOperator:
        sums = NeighbourDifferences(self.input_shape, self.wrap)
        sums._sign = 1.0
        return sums

    def _differences(self, x: Tensor) -> Tensor:
        shifted = torch.stack([x.roll((-down, -across), (-2, -1)) for down, across in _OFFSETS], -3)
        return self._within_the_border(shifted.add_(x.unsqueeze(-3), alpha=self._sign))

    def _transpose(self, d: Tensor) -> Tensor:
        d = self._within_the_border(d.clone())
        x = self._sign * d.sum(-3)
        for plane, offset in zip(d.unbind(-3), _OFFSETS, strict=True):
            x += plane.roll(offset, (-2, -1))
        return x

    def _within_the_border(self, d: Tensor) -> Tensor:
        for index, (down, across) in enumerate(() if self.wrap else _OFFSETS):
            if down:
                d[..., index, -1, :] = 0
            if across:
                d[..., index, :, -1 if across > 0 else 0] = 0
        return d
