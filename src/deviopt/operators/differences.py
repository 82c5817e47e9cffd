"""Finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_number
from deviopt.operators.autograd import apply_linear
from deviopt.operators.base import LinearOperator, as_shape, plane_of
from deviopt.operators.grid import VolumeShape, spacing_of
from deviopt.runtime.samples import like, placed


class FiniteDifferences(LinearOperator, supports_autograd=True, can_replay=True):
    """Forward differences down and across, zero at the far border: (..., H, W) → (..., 2, H, W).

    Axes of `shape` before the last two are channels. A vector counts as an image of one row. A
    `VolumeShape` gives (..., 3, Z, H, W), with each difference divided by its `spacing`.

    >>> FiniteDifferences((1, 3))(torch.tensor([[1.0, 4.0, 9.0]]))[1]
    tensor([[3., 5., 0.]])
    """

    support: Tensor | None = None
    """The pixels that it joins, if not all. `Problem.within` sets them."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.input_shape = as_shape(shape)
        self._is_vector = len(self.input_shape) == 1
        self.spacing = (1.0, 1.0) if self._is_vector else spacing_of(self.input_shape)
        self.axis = -len(self.spacing) - 1
        """The axis of the output that holds the directions."""
        space = shape[-3:] if isinstance(shape, VolumeShape) else plane_of(self.input_shape)
        self.output_shape = (*self.input_shape[: self.axis + 1], len(space), *space)

    def _apply(self, x: Tensor) -> Tensor:
        image = x.unsqueeze(-2) if self._is_vector else x
        return apply_linear(self._differences, self._negative_divergence, image)

    def _adjoint(self, y: Tensor) -> Tensor:
        image = apply_linear(self._negative_divergence, self._differences, y)
        return image.squeeze(-2) if self._is_vector else image

    def _norm_bound(self) -> float:
        return 2 * math.hypot(*(1 / step for step in spacing_of(self.input_shape)))

    def _differences(self, x: Tensor) -> Tensor:
        d = torch.stack([x] * len(self.spacing), dim=self.axis).neg_()
        for index, step in enumerate(self.spacing):
            axis, part = index - len(self.spacing), d.select(self.axis, index)
            _inner(part, axis, 0).add_(_inner(x, axis, 1))
            part.select(axis, -1).zero_()
            if step != 1:
                part.div_(step)
            self._cut_(_inner(part, axis, 0), axis)
        return d

    def _negative_divergence(self, d: Tensor) -> Tensor:
        x = torch.zeros_like(d.select(self.axis, 0))
        for index, step in enumerate(self.spacing):
            part = _inner(d.select(self.axis, index), axis := index - len(self.spacing), 0)
            part = part if step == 1 and self.support is None else self._cut_(part / step, axis)
            _inner(x, axis, 1).add_(part)
            _inner(x, axis, 0).sub_(part)
        return x

    def _cut_(self, differences: Tensor, axis: int) -> Tensor:
        """Those along one axis, with zeros where either end lies outside the support."""
        if self.support is None:
            return differences
        support = placed(self.support, differences.device)
        return differences.mul_(_inner(support, axis, 0) & _inner(support, axis, 1))

    def absolute(self) -> LinearOperator | None:
        if self._is_vector:
            return None
        sums = _NeighbourSums(self.input_shape)
        sums.support = self.support
        return sums


class GuidedDifferences(FiniteDifferences, supports_autograd=True, can_replay=True):
    """(I − ξξᵀ)·Dx, with ξ = Dv/√(‖Dv‖² + η²) for a guide v (Ehrhardt and Betcke 2016).

    η is `eta` times the guide's largest gradient, so the guide's units do not matter.
    """

    def __init__(self, shape: int | Sequence[int], guide: Tensor, eta: float = 0.01) -> None:
        super().__init__(shape)
        guide = torch.as_tensor(guide).double()
        if guide.shape != (space := self.input_shape[self.axis + 1 :]) or self._is_vector:
            raise InputError(
                f"The guide has shape {tuple(guide.shape)}, but the image has "
                f"{space}. Resample it to that grid, or give it with an affine."
            )
        require_finite("The guide", guide)
        edges = self._differences(guide)
        squares = edges.square().sum(0)
        floor = require_number("eta", eta, or_zero=False) ** 2 * (squares.max() or 1.0)
        self._normals = edges / (squares + floor).sqrt()

    def _apply(self, x: Tensor) -> Tensor:
        return self._along_edges(super()._apply(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return super()._adjoint(self._along_edges(y))

    def absolute(self) -> None:
        return None

    def _along_edges(self, d: Tensor) -> Tensor:
        normals = like(self._normals, d)
        return d - normals * (normals * d).sum(self.axis, keepdim=True)


class _NeighbourSums(FiniteDifferences, supports_autograd=True):
    """D with every sign made positive: D between two chessboards of signs."""

    def _apply(self, x: Tensor) -> Tensor:
        return -self._chessboard(super()._apply(self._chessboard(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return -self._chessboard(super()._adjoint(self._chessboard(y)))

    def _chessboard(self, x: Tensor) -> Tensor:
        indices = [torch.arange(size, device=x.device) for size in x.shape[self.axis + 1 :]]
        return x * (1 - 2 * (sum(torch.meshgrid(indices, indexing="ij")) % 2))


def _inner(x: Tensor, axis: int, start: int) -> Tensor:
    """All but the last entry along an axis, or from `start` = 1 all but the first."""
    return x.narrow(axis, start, x.shape[axis] - 1)
