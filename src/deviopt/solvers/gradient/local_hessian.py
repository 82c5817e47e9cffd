"""The Hessian near each pixel, as a convolution whose strength varies across the image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.operators import RayTransform, VolumeShape
from deviopt.operators.ray import normal
from deviopt.operators.ray.normal import SECTORS, enlarged
from deviopt.operators.ray3d import normal as cone_normal
from deviopt.problems import Problem
from deviopt.samples import like
from deviopt.solvers.gradient.certainty import certainty, data_weights
from deviopt.solvers.gradient.hessian_models import plane_symbol, unweighted

_FLOOR = 1e-3  # of a mean: no pixel, direction or frequency counts for less
_TINY = 1e-20


@dataclass(frozen=True)
class LocalHessian:
    """At a pixel j, the Hessian's symbol is about data[j]·data_symbol + prior·prior_symbol.

    Both symbols have the mean 1, and the priors count with their largest curvature. Everything is
    laid out as `as_planes` does it.
    """

    data: Tensor
    prior: Tensor
    data_symbol: Tensor
    prior_symbol: Tensor
    sectors: Tensor
    """(..., SECTORS, H, W): the log of each direction's weight over the mean, or else 0."""
    ndim: int = 2
    """The number of axes of space. In a volume, each slice has its own sectors."""
    cone: cone_normal.MissingCone | None = None

    @property
    def log_ratio(self) -> Tensor:
        """Of the priors' curvature to the data's."""
        return (self.prior / self.data).clamp(1e-4, 1e6).log()

    def mean(self, values: Tensor) -> Tensor:
        """Over space."""
        return _mean(values, self.ndim)


def as_planes(problem: Problem, x: Tensor) -> Tensor:
    """A vector becomes an image of one row. Axes before the last two hold separate images."""
    return x.unsqueeze(-2) if len(problem.shape) == 1 else x


def local_hessian(problem: Problem) -> LocalHessian:
    """From the geometry for a ray transform. Any other operator is probed, once."""
    y, ndim = problem.y.real, 3 if isinstance(problem.shape, VolumeShape) else 2
    if problem.is_tomography:
        weights, symbol, sectors, cone = _of_rays(problem)
    else:
        cone = None
        weights = as_planes(problem, certainty(problem))
        symbol = as_planes(problem, plane_symbol(unweighted(problem.data), like=y))
        sectors = weights.new_zeros(*weights.shape[:-2], SECTORS, *weights.shape[-2:])
    priors = (as_planes(problem, plane_symbol(term, like=y)) for term in problem.smooth)
    prior_symbol = sum(priors, torch.zeros_like(symbol))
    data, prior = _mean(symbol, ndim), _mean(prior_symbol, ndim)
    return LocalHessian(
        (weights * data).clamp(min=_TINY),
        prior,
        symbol / data.clamp(min=_TINY) + _FLOOR,
        prior_symbol / prior.clamp(min=_TINY),
        sectors,
        ndim,
        cone,
    )


def _of_rays(problem: Problem) -> tuple[Tensor, Tensor, Tensor, cone_normal.MissingCone | None]:
    (factor, A), y = problem.operator.unscaled(), problem.y.real
    assert isinstance(A, RayTransform)
    ndim = len(A.input_shape)
    model, axis = normal if ndim == 2 else cone_normal, -ndim - 1
    symbol = A.remembered(("symbol", y.device), lambda: model.normal_symbol(A.geometry, y.device))
    sums, counts = model.sector_sums(A.geometry, data_weights(problem))
    weights = sums.sum(axis)
    weights = weights.maximum(_FLOOR * _mean(weights, ndim)).clamp(min=_TINY)
    # A sector with few rays keeps to the mean, since the symbol already knows that it is empty.
    shares = (sums / weights.unsqueeze(axis) * counts.sum(0) + 0.01) / (counts + 0.01)
    return (
        enlarged(weights, A.input_shape),
        like(factor, y) ** 2 * like(symbol, y),
        enlarged(shares.log(), A.input_shape).movedim(axis, -3),
        None if ndim == 2 else cone_normal.missing_cone(A.geometry, y),
    )


def _mean(values: Tensor, ndim: int) -> Tensor:
    return values.mean(tuple(range(-ndim, 0)), keepdim=True)
