"""How the data's weights bear on each pixel."""

import torch
from torch import Tensor

from deviopt.operators.sums import column_sums, has_no_negative_entry
from deviopt.problems import Problem
from deviopt.runtime.samples import ratio, unsqueezed

_FLOOR = 1e-4  # of the mean; a pixel that no weighted ray sees would get an infinite step


def data_weights(problem: Problem) -> Tensor:
    """The data term's largest curvature at each reading."""
    return problem.data.function.stiffness_like(problem.y) * torch.ones_like(problem.y.real)


def certainty(problem: Problem) -> Tensor:
    """κ² = Aᵀw/Aᵀ1: the mean curvature of the rays through each pixel (Fessler and Rogers 1996).

    It costs one Aᵀ. Where A has negative entries, it is the mean over all of the data.
    """
    A, ndim = problem.operator, len(problem.shape)
    weights = data_weights(problem)
    mean = unsqueezed(weights.flatten(-problem.data.ndim).mean(-1), ndim)
    if not has_no_negative_entry(A):
        return mean * torch.ones_like(problem.zeros().real)
    return ratio(A.adjoint(weights), column_sums(A, weights)).maximum(_FLOOR * mean)
