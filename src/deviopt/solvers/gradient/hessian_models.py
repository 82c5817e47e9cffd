"""Cheap models of a term's Hessian KᵀK, from which solvers take preconditioners and steps.

Like an operator's norm, they depend on the operator alone. Each is computed once, and counts
towards no run's operator calls.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from deviopt.errors import InputError
from deviopt.functions import LeastSquares
from deviopt.operators import LinearOperator, Wavelet
from deviopt.operators.autograd import Map, on_parts
from deviopt.operators.grid import spatial_ndim
from deviopt.operators.norms import largest_singular_value, rough_eigenvalue
from deviopt.operators.probing import noise
from deviopt.operators.spectra import cycles, hermitian
from deviopt.problems import Problem, Term
from deviopt.runtime import samples
from deviopt.runtime.devices import CPU, set_up_device, set_up_on
from deviopt.runtime.learnable import wants_gradient
from deviopt.runtime.samples import squares

_FLOOR = 1e-6  # of the largest curvature; frequencies that no ray measures would have none
_PADDING = 1.5
_ROUGH_STEPS = 7  # of Lanczos
_ROUGH_MARGINS = 1.05, 1.18  # so few steps find the approximation, but underrate the details


def _once_per_operator(model: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Turn a model of an operator's KᵀK into a cached model of a term's Hessian.

    That comes in the precision of its keyword `like`, and on that tensor's device.
    """

    @wraps(model)
    def of_term(term: Term, *settings: Any, like: Tensor | None = None) -> Tensor:
        factor, K = term.operator.unscaled()
        if wants_gradient(K):
            raise InputError(
                "This solver's steps come from a model of the operator, which cannot be "
                "differentiated with respect to its entries. Detach them, use "
                "differentiable='implicit', or choose a solver with no preconditioner."
            )
        with set_up_on(K.home() if like is None else like.device):
            key = model.__name__, set_up_device(), *settings
            known = K.remembered(key, lambda: model(K, *settings))
        known = known if like is None else samples.like(known, like)
        return samples.like(term.against_x(term.stiffness) * factor**2, known) * known

    return of_term


def unweighted(K: LinearOperator) -> Term:
    """The term whose Hessian is KᵀK itself."""
    return Term(LeastSquares(weight=0.5), K)


@_once_per_operator
def fourier_symbol(K: LinearOperator) -> Tensor:
    """The spectrum of KᵀK as a convolution, from its response to a few central pixels."""
    return _symbol(K, K.input_shape)


@_once_per_operator
def plane_symbol(K: LinearOperator) -> Tensor:
    """`fourier_symbol` over the axes of space alone. All channels share it."""
    return _symbol(K, K.input_shape[-spatial_ndim(K.input_shape) :])


def _response(K: LinearOperator, impulse: Tensor) -> Tensor:
    """The real part of KᵀK, averaged over the channels that `impulse` leaves out."""
    response = K.adjoint(K(impulse.expand(K.input_shape).contiguous())).real
    return response.reshape(-1, *impulse.shape).mean(0)


def _symbol(K: LinearOperator, shape: Sequence[int]) -> Tensor:
    axes = tuple(range(len(shape)))
    response = torch.zeros(shape, device=set_up_device())
    for shift in (0.0, 0.021, -0.034):
        pixel = tuple(int(n * (0.5 + shift * (-2) ** axis)) % n for axis, n in enumerate(shape))
        impulse = torch.zeros_like(response)
        impulse[pixel].fill_(1 / 3)
        response += _response(K, impulse).roll([-index for index in pixel], axes)
    for axis, n in enumerate(shape):  # Fejér's taper keeps the spectrum positive
        taper = 1 - 2 * torch.fft.fftfreq(n, device=response.device).abs()
        response *= taper.reshape([-1] + [1] * (len(shape) - axis - 1))
    symbol: Tensor = torch.fft.rfftn(response).real.abs()
    return symbol.clamp(min=_FLOOR * max(float(symbol.max()), 1e-20))


@_once_per_operator
def padded_symbol(K: LinearOperator) -> Tensor:
    """Like `fourier_symbol`, but for 2-D images padded with zeros. See `convolve_padded`.

    Opposite borders then stay apart, and the model of a parallel-beam scan is nearly exact.
    """
    height, width = K.input_shape[-2:]
    response, count = torch.zeros(2, 2 * height, 2 * width, device=set_up_device())
    # Off-centre pixels reveal the long lags. All lie in the circle that a detector must cover.
    for down, across in ((0.5, 0.5), (0.2, 0.21), (0.21, 0.8), (0.79, 0.2), (0.8, 0.79)):
        row, column = int(down * height), int(across * width)
        impulse = response.new_zeros(height, width)
        impulse[row, column].fill_(1)
        lags = slice(height - row, 2 * height - row), slice(width - column, 2 * width - column)
        response[lags] += _response(K, impulse)
        count[lags] += 1
    rows, columns = (size // 2 for size in _padded((height, width)))
    kept = slice(height - rows, height + rows), slice(width - columns, width + columns)
    kernel = (response / count.clamp(min=1))[kept]
    # Negative ripples stay: they cancel on the image, and clipping them stiffens the null space.
    return torch.fft.rfft2(torch.fft.ifftshift(kernel)).real.contiguous()


def convolve(symbol: Tensor, x: Tensor, size: Sequence[int] | None = None) -> Tensor:
    """Multiply each image's spectrum by `symbol`. One with batch dimensions needs `size`."""
    size = size or x.shape[-symbol.ndim :]
    axes = tuple(range(-len(size), 0))

    def filtered(real: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(real, size, axes) * samples.like(symbol, real)
        return torch.fft.irfftn(spectrum, size, axes)

    return on_parts(filtered, x)


def convolve_padded(symbol: Tensor, x: Tensor) -> Tensor:
    height, width = x.shape[-2:]
    return convolve(symbol, x, _padded((height, width)))[..., :height, :width]


def _padded(shape: Sequence[int]) -> list[int]:
    return [2 * min(next_fast_len(math.ceil(_PADDING * n / 2), real=True), n) for n in shape]


def fourier_preconditioner(problem: Problem, regulariser_share: float) -> Tensor:
    """The inverse of the Hessian's symbol, with a share of the regularisers' top curvature."""
    data, *others = (fourier_symbol(t, like=problem.y) for t in (problem.data, *problem.smooth))
    return 1 / (data + regulariser_share * sum(others))


@_once_per_operator
def subband_curvatures(K: LinearOperator, wavelet: str, levels: int) -> Tensor:
    """One curvature per wavelet subband, given per coefficient, that majorises W·KᵀK·Wᵀ.

    The details get their mean curvatures times a common factor. The approximation, whose
    curvature varies far more, gets its largest. These are Lanczos estimates with a margin, not
    certified bounds.
    """
    W = Wavelet(K.input_shape, wavelet, levels)
    analysed, signs = K @ W.T, _signs(W)
    return 1.02 * _by_subband(
        W,
        lambda c: squares(analysed(c)).sum(),
        lambda scale: _largest_eigenvalue(analysed, scale.mul, signs),
    )


@_once_per_operator
def modelled_subband_curvatures(K: LinearOperator, wavelet: str, levels: int) -> Tensor:
    """A rough `subband_curvatures` of the `padded_symbol`, for a solver that checks its steps.

    It calls K no further, where the other takes some fifty pairs.
    """
    W, symbol = Wavelet(K.input_shape, wavelet, levels), padded_symbol(unweighted(K))
    # The stiffest of the approximations is smooth, and so is found soonest from ones.
    coarse = W.subbands(symbol.device) == 0
    start = torch.where(coarse, 1, _signs(W) * coarse.float().mean().sqrt())

    def normal(c: Tensor) -> Tensor:
        return W(convolve_padded(symbol, W.adjoint(c)))

    def largest(scale: Tensor) -> float:
        first = start * (scale > 0)
        return largest_singular_value(lambda c: scale * normal(scale * c), first, _ROUGH_STEPS) ** 2

    return torch.where(coarse, *_ROUGH_MARGINS) * _by_subband(
        W, lambda c: (c * normal(c)).sum(), largest
    )


def _by_subband(W: Wavelet, form: Map, largest: Callable[[Tensor], float]) -> Tensor:
    """`form` is c ↦ ⟨c, Hc⟩, and `largest` gives the top eigenvalue of scale·H·scale."""
    subbands, signs = W.subbands(set_up_device()), _signs(W)
    curvatures = torch.zeros_like(signs)
    for band in W.subbands().unique().tolist():
        members = subbands == band
        curvatures = torch.where(members, form(signs * members) / members.sum(), curvatures)
    curvatures = curvatures.clamp(min=_FLOOR * max(float(curvatures.max()), 1e-20))
    for members in (subbands == 0, subbands > 0, subbands >= 0):
        curvatures = curvatures * torch.where(members, largest(members / curvatures.sqrt()), 1)
    return curvatures


def _signs(W: Wavelet) -> Tensor:
    return _noise(W.output_shape).sign()


def _noise(shape: Sequence[int]) -> Tensor:
    return noise(shape, torch.empty(0, device=set_up_device()))


@_once_per_operator
def fourier_majorant(K: LinearOperator) -> Tensor:
    """A symbol whose convolution majorises KᵀK: Lanczos with a margin."""
    symbol = envelope(plane_symbol(unweighted(K)))
    start = _noise(K.input_shape)
    return 1.05 * symbol * _largest_eigenvalue(K, partial(convolve, symbol.rsqrt()), start)


@_once_per_operator
def radial_mean(K: LinearOperator) -> Tensor:
    """`plane_symbol`, averaged over all directions."""
    symbol, plane = plane_symbol(unweighted(K)), K.input_shape[-2:]
    rings = (frequency_radii(plane, symbol.device) * min(plane)).round().long()
    means = rings.flatten().bincount(symbol.flatten()) / rings.flatten().bincount()
    return means[rings]


def frequency_radii(shape: Sequence[int], device: torch.device = CPU) -> Tensor:
    """In cycles per pixel, over the half spectrum of a 2-D image."""
    return torch.hypot(*cycles(shape, device))


def envelope(symbol: Tensor) -> Tensor:
    """Raise each frequency to its highest neighbour, since few views leave narrow valleys."""
    wrapped = pad(symbol[None], (0, 0, 1, 1), mode="circular")
    return hermitian(max_pool2d(wrapped, 3, stride=1, padding=(0, 1))[0], 2)


def _largest_eigenvalue(K: LinearOperator, scale: Map, start: Tensor) -> float:
    """Of scale·KᵀK·scale, for a symmetric `scale`."""
    if K.adjoint(K(start)).is_complex():
        start = torch.complex(start, start.flatten().roll(1).view_as(start))

    def normal(x: Tensor) -> Tensor:
        # The shift keeps Lanczos going on a matrix of rank 0 or 1.
        return scale(K.adjoint(K(scale(x)))) + 1e-3 * x

    return rough_eigenvalue(normal, normal(start), tolerance=0.02)
