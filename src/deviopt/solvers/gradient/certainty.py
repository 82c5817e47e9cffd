"""How the data's weights bear on each pixel."""

import torch
from torch import Tensor

from deviopt.learnable import wants_gradient
from deviopt.operators import LinearOperator
from deviopt.problems import Problem
from deviopt.samples import like, ratio, unsqueezed

_FLOOR = 1e-4  # of the mean; a pixel that no weighted ray sees would get an infinite step


def certainty(problem: Problem) -> Tensor:
    """κ² = Aᵀw/Aᵀ1: the mean curvature of the rays through each pixel (Fessler and Rogers 1996).

    It costs one Aᵀ. Where A has negative entries, it is the mean over all of the data.
    """
    A, ndim = problem.operator, len(problem.shape)
    weights = like(problem.data.function.stiffness, problem.y) * torch.ones_like(problem.y.real)
    mean = unsqueezed(weights.flatten(-problem.data.ndim).mean(-1), ndim)
    if not has_no_negative_entry(A):
        return mean * torch.ones_like(problem.zeros().real)
    return ratio(A.adjoint(weights), column_sums(A, weights)).maximum(_FLOOR * mean)


def has_no_negative_entry(A: LinearOperator) -> bool:
    factor, inner = A.unscaled()
    return bool(factor > 0) and inner.absolute() is inner


def column_sums(A: LinearOperator, example: Tensor) -> Tensor:
    """Aᵀ1. Like the norm, it is found once for an operator, and not counted."""
    return _sums(A, "columns", example)


def row_sums(A: LinearOperator, example: Tensor) -> Tensor:
    """A1, likewise."""
    return _sums(A, "rows", example)


def _sums(A: LinearOperator, which: str, example: Tensor) -> Tensor:
    factor, inner = A.unscaled()
    K = inner if which == "rows" else inner.T

    def compute() -> Tensor:
        return K(example.real.new_ones(K.input_shape))

    key = which, example.dtype, example.device
    return like(factor, example) * (
        compute() if wants_gradient(inner) else inner.remembered(key, compute)
    )
