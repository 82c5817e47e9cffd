"""Differences between each pixel and its 8 neighbours, or each voxel and its 26."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import apply_linear
from deviopt.operators.base import LinearOperator, as_shape
from deviopt.operators.grid import neighbours, spacing_of
from deviopt.runtime.samples import placed


class NeighbourDifferences(LinearOperator, supports_autograd=True, can_replay=True):
    """(..., H, W) → (..., 4, H, W). Pairs that cross the border are zero, unless it is to `wrap`.

    A `VolumeShape` gives (..., 13, Z, H, W). `distances` says how far apart each kind of pair lies.

    >>> NeighbourDifferences((2, 2))(torch.tensor([[0.0, 1.0], [2.0, 4.0]]))[:, 0, 0]
    tensor([2., 1., 4., 0.])
    """

    support: Tensor | None = None
    """As for `FiniteDifferences`."""
    _sign = -1.0

    def __init__(self, shape: int | Sequence[int], wrap: bool = False) -> None:
        self.input_shape, self.wrap = as_shape(shape), wrap
        if len(self.input_shape) < 2:
            raise InputError(f"Eight neighbours need images, not the shape {self.input_shape}.")
        spacing = spacing_of(self.input_shape)
        self._offsets, self.distances = zip(*neighbours(spacing), strict=True)
        self._space, self.axis = tuple(range(-len(spacing), 0)), -len(spacing) - 1
        channels, space = self.input_shape[: -len(spacing)], self.input_shape[-len(spacing) :]
        self.output_shape = (*channels, len(self._offsets), *space)

    def _apply(self, x: Tensor) -> Tensor:
        return apply_linear(self._differences, self._transpose, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_linear(self._transpose, self._differences, y)

    def _norm_bound(self) -> float:
        # DᵀD is `block`, less a box filter whose least value is −block/3.
        block = 3 ** len(self._space)
        return math.sqrt(block * 4 / 3 if self._sign < 0 else 2 * (block - 1))

    def absolute(self) -> LinearOperator:
        sums = NeighbourDifferences(self.input_shape, self.wrap)
        sums._sign, sums.support = 1.0, self.support
        return sums

    def _differences(self, x: Tensor) -> Tensor:
        shifted = [x.roll([-step for step in offset], self._space) for offset in self._offsets]
        d = torch.stack(shifted, self.axis).add_(x.unsqueeze(self.axis), alpha=self._sign)
        return self._within_the_border(d)

    def _transpose(self, d: Tensor) -> Tensor:
        d = self._within_the_border(d.clone())
        x = self._sign * d.sum(self.axis)
        for part, offset in zip(d.unbind(self.axis), self._offsets, strict=True):
            x += part.roll(offset, self._space)
        return x

    def _within_the_border(self, d: Tensor) -> Tensor:
        if self.support is not None:
            support = placed(self.support, d.device)
            for index, offset in enumerate(self._offsets):
                others = support.roll([-step for step in offset], self._space)
                d.select(self.axis, index).mul_(support & others)
        for index, offset in enumerate(() if self.wrap else self._offsets):
            for axis, step in zip(self._space, offset, strict=True):
                if step:
                    d.select(self.axis, index).select(axis, -1 if step > 0 else 0).zero_()
        return d
