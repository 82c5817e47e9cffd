"""The Hessian near each pixel, as a convolution whose strength varies across the image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.operators.normal_model import SECTORS, MissingCone
from deviopt.problems import Problem
from deviopt.solvers.gradient.certainty import certainty, data_weights
from deviopt.solvers.gradient.hessian_models import plane_symbol, unweighted
from deviopt.solvers.traits import is_volume

_FLOOR = 1e-3  # of the mean: no frequency counts for less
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
    cone: MissingCone | None = None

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
    """From the operator's own model of AᵀWA. One that has none is probed, once."""
    y, ndim = problem.y.real, 3 if is_volume(problem) else 2
    if model := problem.operator.normal_model():
        weights, symbol, sectors, cone = model(data_weights(problem))
    else:
        cone = None
        weights = as_planes(problem, certainty(problem))
        symbol = as_planes(problem, plane_symbol(unweighted(problem.data.operator), like=y))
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


def _mean(values: Tensor, ndim: int) -> Tensor:
    return values.mean(tuple(range(-ndim, 0)), keepdim=True)
