"""CT problems. The defaults suit ‖A‖ = 1; the first two are those of Banert and colleagues.

A `weight` may also be "auto".
"""

import torch
from torch import Tensor

from deviopt.errors import require_number
from deviopt.functions import L1, Huber, L2Ball, LeastSquares, LogL1, NonNegativity
from deviopt.operators import FiniteDifferences, LinearOperator, Wavelet
from deviopt.problems import Problem, Term, Tikhonov, TotalVariation
from deviopt.runtime.samples import Scalar
from deviopt.solvers.weights import with_auto_weight


@with_auto_weight
def huber_tv_problem(
    A: LinearOperator, y: Tensor, weight: Scalar = 0.0015, delta: Scalar = 0.01
) -> Problem:
    """‖Ax − y‖² + weight·Σ huber((Dx)ᵢ): smooth total variation, on each component of Dx."""
    smoothness = Term(Huber(weight, delta), FiniteDifferences(A.input_shape))
    return Problem(Term(LeastSquares(y), A), smoothness)


@with_auto_weight
def wavelet_problem(
    A: LinearOperator,
    y: Tensor,
    weight: Scalar = 0.0005,
    wavelet: str = "sym5",
    levels: int = 5,
    growth: Scalar = 1.8,
) -> Problem:
    """‖Ax − y‖² + weight·Σ growthʲ·|(Wx)ᵢ|, from j = 0 on the approximation to the finest level."""
    W = Wavelet(A.input_shape, wavelet, levels)
    weight = require_number("weight", weight)
    growth = require_number("growth", growth, or_zero=False)
    weights = weight * growth ** W.scales().to(getattr(weight, "device", "cpu"), torch.float64)
    return Problem(Term(LeastSquares(y), A), Term(L1(weights), W))


@with_auto_weight
def tikhonov_problem(A: LinearOperator, y: Tensor, weight: Scalar = 0.075) -> Problem:
    """‖Ax − y‖² + weight·‖Dx‖². It is quadratic and quick to solve, but it blurs edges."""
    return Problem(Term(LeastSquares(y), A), Tikhonov(weight))


@with_auto_weight
def tv_problem(
    A: LinearOperator,
    y: Tensor,
    weight: Scalar = 0.001,
    *,
    isotropic: bool = True,
    coupled: bool = False,
    nonnegative: bool = False,
) -> Problem:
    """‖Ax − y‖² + weight·Σ ‖(Dx)ⱼ‖₂: exact total variation. See `TotalVariation`."""
    variation = TotalVariation(weight, isotropic, coupled)
    return Problem(Term(LeastSquares(y), A), variation, *[NonNegativity()] * nonnegative)


def constrained_tv_problem(
    A: LinearOperator, y: Tensor, radius: Tensor | float | None = None, noise: Scalar = 0.05
) -> Problem:
    """TV(x) subject to ‖Ax − y‖ ≤ radius. F is infinite until an iterate is within the ball.

    By default the radius is the norm of noise whose deviation is `noise`·mean|y|.
    """
    if radius is None:
        sizes = y.abs().flatten(-len(A.output_shape))
        noise = require_number("noise", noise, or_zero=False)
        radius = noise * sizes.mean(-1) * sizes.shape[-1] ** 0.5
    return Problem(Term(L2Ball(radius, y), A), TotalVariation(1.0))


@with_auto_weight
def log_tv_problem(
    A: LinearOperator, y: Tensor, weight: Scalar = 0.1, beta: Scalar = 3.0
) -> Problem:
    """‖Ax − y‖² + weight·Σ beta·log(1 + |(Dx)ᵢ|/beta): TV that spares edges well above beta.

    It is not convex, so it takes MOCCA. beta = ∞ is anisotropic TV.
    """
    edges = Term(LogL1(weight, beta), FiniteDifferences(A.input_shape))
    return Problem(Term(LeastSquares(y), A), edges)
