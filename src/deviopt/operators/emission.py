"""The parts of a PET scanner beside the ray transform: factors, blur and motion."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_positive, require_shape
from deviopt.operators.base import LinearOperator, as_shape
from deviopt.operators.matrix import MatrixOperator
from deviopt.operators.norms import nonnegative_norm_bound
from deviopt.operators.subsets import Indices, select_views

_FWHM = 2.3548200450309493  # of a Gaussian, in standard deviations


class Weighted(LinearOperator):
    """An operator whose output is multiplied by `factors`, such as attenuation factors."""

    def __init__(self, factors: Tensor, operator: LinearOperator) -> None:
        require_finite("The factors", factors)
        if tuple(factors.shape) != operator.output_shape:
            raise InputError(
                f"The factors have shape {tuple(factors.shape)}, but the operator gives "
                f"{operator.output_shape}."
            )
        self.factors, self.operator, self.view_axis = factors, operator, operator.view_axis
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape

    def _apply(self, x: Tensor) -> Tensor:
        y = self.operator(x)
        return self.factors.to(y) * y

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self.factors.to(y) * y)

    def norm(self) -> float:
        return self._bound

    @cached_property
    def _bound(self) -> float:
        if self.absolute() is self:
            return nonnegative_norm_bound(self.T @ self, self.input_shape, torch.float32, 0.02)
        return float(self.factors.abs().max()) * self.operator.norm()

    def absolute(self) -> LinearOperator | None:
        inner = self.operator.absolute()
        if inner is self.operator and (self.factors >= 0).all():
            return self
        return inner and Weighted(self.factors.abs(), inner)

    def subset(self, views: Indices) -> LinearOperator:
        factors = select_views(self.factors, views, self.view_axis - len(self.output_shape))
        return Weighted(factors, self.operator.subset(views))

    def view_groups(self) -> list[Indices]:
        return self.operator.view_groups()


class GaussianBlur(LinearOperator):
    """A blur of the last two axes, `fwhm` pixels wide at half its height. Outside is zero."""

    def __init__(self, shape: int | Sequence[int], fwhm: float) -> None:
        self.input_shape = self.output_shape = as_shape(shape)
        deviation = max(require_positive("fwhm", fwhm, or_zero=True) / _FWHM, 1e-3)
        self._down, self._across = (_gaussian(size, deviation) for size in self.input_shape[-2:])

    def _apply(self, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            return self._down.to(x) @ x @ self._across.to(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y)

    def norm(self) -> float:
        return 1.0

    def absolute(self) -> LinearOperator:
        return self


def warp(displacement: Tensor) -> MatrixOperator:
    """x ↦ x at (row, column) + `displacement`, which is (2, H, W) in pixels, read bilinearly.

    The adjoint is the exact transpose, not the warp by the inverse motion.

    >>> warp(torch.tensor([[[0.0, 0.0]], [[0.5, 0.0]]]))(torch.tensor([[2.0, 4.0]]))
    tensor([[3., 4.]])
    """
    shape = tuple(displacement.shape[-2:])
    require_shape("The displacement", displacement, (2, *shape))
    require_finite("The displacement", displacement)
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"))
    source = (grid + displacement.detach().cpu().double()).flatten(1)
    pixels, indices, weights = source.shape[1], [], []
    for corner in product((0, 1), repeat=2):
        neighbour = source.floor() + torch.tensor(corner)[:, None]
        inside = ((neighbour >= 0) & (neighbour < torch.tensor(shape)[:, None])).all(0)
        flat = (neighbour[0] * shape[1] + neighbour[1]).long()
        indices.append(torch.stack([torch.arange(pixels), flat])[:, inside])
        weights.append((1 - (source - neighbour).abs()).prod(0)[inside])
    matrix = torch.sparse_coo_tensor(
        torch.cat(indices, 1), torch.cat(weights), (pixels, pixels), check_invariants=True
    )
    return MatrixOperator(matrix, shape, shape)


def _gaussian(size: int, deviation: float) -> Tensor:
    lags = torch.arange(1 - size, size, dtype=torch.float64) / deviation
    kernel = (-(lags**2) / 2).exp() * (lags.abs() <= 5)  # a far tail would be slow denormals
    return (kernel / kernel.sum()).unfold(0, size, 1).flip(0)
