"""CT problems. The defaults suit ‖A‖ = 1; the first two are those of Banert and colleagues."""

from torch import Tensor

from deviopt.errors import require_positive
from deviopt.functions import L1, Huber, LeastSquares
from deviopt.operators import FiniteDifferences, LinearOperator, Wavelet
from deviopt.problems.problem import Problem, Term


def huber_tv_problem(
    A: LinearOperator, y: Tensor, weight: float = 0.0015, delta: float = 0.01
) -> Problem:
    """‖Ax − y‖² + weight·Σ huber((Dx)ᵢ): smooth total variation, on each component of Dx."""
    smoothness = Term(Huber(weight, delta), FiniteDifferences(A.input_shape))
    return Problem(Term(LeastSquares(y), A), smoothness)


def wavelet_problem(
    A: LinearOperator,
    y: Tensor,
    weight: float = 0.0005,
    wavelet: str = "sym5",
    levels: int = 5,
    growth: float = 1.8,
) -> Problem:
    """‖Ax − y‖² + weight·Σ growthʲ·|(Wx)ᵢ|, from j = 0 on the approximation to the finest level."""
    W = Wavelet(A.input_shape, wavelet, levels)
    weight = require_positive("weight", weight, or_zero=True)
    weights = weight * require_positive("growth", growth) ** W.scales().double()
    return Problem(Term(LeastSquares(y), A), Term(L1(weights), W))


def tikhonov_problem(A: LinearOperator, y: Tensor, weight: float = 0.075) -> Problem:
    """‖Ax − y‖² + weight·‖Dx‖². It is quadratic and quick to solve, but it blurs edges."""
    smoothness = Term(LeastSquares(weight=weight), FiniteDifferences(A.input_shape))
    return Problem(Term(LeastSquares(y), A), smoothness)
