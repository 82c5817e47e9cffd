"""Finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_number
from deviopt.operators.autograd import apply_linear
from deviopt.operators.base import LinearOperator, as_shape, plane_of


class FiniteDifferences(LinearOperator):
    """Forward differences down and across, zero at the far border: (..., H, W) → (..., 2, H, W).

    Axes of `shape` before the last two are channels. A vector counts as an image of one row.

    >>> FiniteDifferences((1, 3))(torch.tensor([[1.0, 4.0, 9.0]]))[1]
    tensor([[3., 5., 0.]])
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.input_shape = as_shape(shape)
        self._is_vector = len(self.input_shape) == 1
        self.output_shape = (*self.input_shape[:-2], 2, *plane_of(self.input_shape))

    def _apply(self, x: Tensor) -> Tensor:
        image = x.unsqueeze(-2) if self._is_vector else x
        return apply_linear(_differences, _negative_divergence, image)

    def _adjoint(self, y: Tensor) -> Tensor:
        image = apply_linear(_negative_divergence, _differences, y)
        return image.squeeze(-2) if self._is_vector else image

    def _norm_bound(self) -> float:
        return math.sqrt(4 * min(len(self.input_shape), 2))

    def absolute(self) -> LinearOperator | None:
        return None if self._is_vector else _NeighbourSums(self.input_shape)


class GuidedDifferences(FiniteDifferences):
    """(I − ξξᵀ)·Dx, with ξ = Dv/√(‖Dv‖² + η²) for a guide v (Ehrhardt and Betcke 2016).

    η is `eta` times the guide's largest gradient, so the guide's units do not matter.
    """

    def __init__(self, shape: int | Sequence[int], guide: Tensor, eta: float = 0.01) -> None:
        super().__init__(shape)
        guide = torch.as_tensor(guide).double()
        if guide.ndim != 2 or guide.shape != self.input_shape[-2:]:
            raise InputError(
                f"The guide has shape {tuple(guide.shape)}, but the image has "
                f"{self.input_shape[-2:]}. Resample it to that grid, or give it with an affine."
            )
        require_finite("The guide", guide)
        edges = _differences(guide)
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
        normals = self._normals.to(d)
        return d - normals * (normals * d).sum(-3, keepdim=True)


class _NeighbourSums(FiniteDifferences):
    """D with every sign made positive: D between two chessboards of signs."""

    def _apply(self, x: Tensor) -> Tensor:
        return -_chessboard(super()._apply(_chessboard(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return -_chessboard(super()._adjoint(_chessboard(y)))


def _chessboard(x: Tensor) -> Tensor:
    rows, columns = (torch.arange(size, device=x.device) for size in x.shape[-2:])
    return x * (1 - 2 * ((rows[:, None] + columns) % 2))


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
