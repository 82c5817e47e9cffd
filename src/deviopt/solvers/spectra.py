"""Cheap models of KᵀK, from which solvers take preconditioners and steps.

Like an operator's norm, they depend on the operator alone. Each is computed once, and counts
towards no run's operator calls.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from deviopt.functions import LeastSquares
from deviopt.operators import LinearOperator, Wavelet
from deviopt.problems import Problem, Term

_FLOOR = 1e-6  # of the largest curvature; frequencies that no ray measures would have none
_UNIT = LeastSquares(weight=0.5)  # its Hessian is the identity


def _once_per_operator(model: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Turn a model of an operator's KᵀK into a cached model of a term's Hessian."""
    known: WeakKeyDictionary[LinearOperator, dict[Any, Tensor]] = WeakKeyDictionary()

    @wraps(model)
    def of_term(term: Term, *settings: Any) -> Tensor:
        factor, K = term.operator.unscaled()
        by_settings = known.setdefault(K, {})
        if settings not in by_settings:
            # A saved-tensor hook of a recomputed step must not see this one-off work.
            with torch.inference_mode(False), torch.no_grad():
                by_settings[settings] = model(K, *settings)
        return (term.function.lipschitz or 0.0) * factor**2 * by_settings[settings]

    return of_term


@_once_per_operator
def fourier_symbol(K: LinearOperator) -> Tensor:
    """The spectrum of KᵀK as a convolution, from its response to a few central pixels."""
    shape, axes = K.input_shape, tuple(range(len(K.input_shape)))
    response = torch.zeros(shape)
    for shift in (0.0, 0.021, -0.034):
        pixel = tuple(int(n * (0.5 + shift * (-2) ** axis)) % n for axis, n in enumerate(shape))
        impulse = torch.zeros(shape)
        impulse[pixel] = 1 / 3
        response += K.adjoint(K(impulse)).roll([-index for index in pixel], axes)
    for axis, n in enumerate(shape):  # tapering the far lags keeps the spectrum from ringing
        taper = 1 - (2 * torch.fft.fftfreq(n)) ** 2
        response *= taper.reshape([-1] + [1] * (len(shape) - axis - 1))
    symbol: Tensor = torch.fft.rfftn(response).real.abs()
    return symbol.clamp(min=_FLOOR * max(float(symbol.max()), 1e-20))


def convolve(symbol: Tensor, x: Tensor) -> Tensor:
    """Multiply the spectrum of each image by `symbol`, which has no batch dimensions."""
    axes = tuple(range(-symbol.ndim, 0))
    spectrum = torch.fft.rfftn(x, dim=axes) * symbol.to(x)
    result: Tensor = torch.fft.irfftn(spectrum, x.shape[-symbol.ndim :], axes)
    return result


def fourier_preconditioner(problem: Problem, regulariser_share: float = 1.0) -> Tensor:
    """The inverse of the Hessian's symbol, with a share of the regularisers' top curvature."""
    regularisers = sum(fourier_symbol(term) for term in problem.smooth)
    return (1 / (fourier_symbol(problem.data) + regulariser_share * regularisers)).to(problem.y)


@_once_per_operator
def subband_curvatures(K: LinearOperator, wavelet: str, levels: int) -> Tensor:
    """Per wavelet coefficient, the mean of the diagonal of W·KᵀK·Wᵀ over its subband."""
    W = Wavelet(K.input_shape, wavelet, levels)
    subbands = W.subbands()
    signs = torch.randint(2, subbands.shape, generator=torch.Generator().manual_seed(0)) * 2.0 - 1
    curvatures = torch.zeros(subbands.shape)
    for band in subbands.unique():
        members = subbands == band
        curvatures[members] = K(W.adjoint(signs * members)).square().sum() / members.sum()
    return curvatures.clamp(min=_FLOOR * max(float(curvatures.max()), 1e-20))


@_once_per_operator
def subband_bound(K: LinearOperator, wavelet: str, levels: int) -> Tensor:
    """`subband_curvatures`, scaled up until they majorise W·KᵀK·Wᵀ.

    The factor is a Lanczos estimate with a margin, not a certified bound.
    """
    W = Wavelet(K.input_shape, wavelet, levels)
    curvatures = subband_curvatures(Term(_UNIT, K), wavelet, levels)

    def whitened_normal(vector: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        c = torch.tensor(vector, dtype=torch.float32).view(W.output_shape) / curvatures.sqrt()
        return (W(K.adjoint(K(W.adjoint(c)))) / curvatures.sqrt()).flatten().double().numpy()

    size = curvatures.numel()
    matrix = scipy.sparse.linalg.LinearOperator((size, size), whitened_normal, dtype=np.float64)
    start = np.random.default_rng(0).normal(size=size)
    [largest], _ = scipy.sparse.linalg.eigsh(matrix, 1, v0=start, tol=1e-2)
    return 1.02 * float(largest) * curvatures
