"""The Gaussian blur."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.operators.base import LinearOperator, as_shape
from deviopt.operators.grid import spacing_of
from deviopt.runtime.precision import full_precision
from deviopt.runtime.samples import like

_FWHM = 2.3548200450309493  # of a Gaussian, in standard deviations


class GaussianBlur(LinearOperator, supports_autograd=True, can_replay=True):
    """A blur of the last two axes, `fwhm` pixels wide at half its height. Outside is zero.

    A `VolumeShape` is blurred along z too, and as far.
    """

    is_nonnegative = True

    def __init__(self, shape: int | Sequence[int], fwhm: float) -> None:
        self.input_shape = self.output_shape = as_shape(shape)
        if len(self.input_shape) < 2:
            raise InputError(f"The blur needs images, not {self.input_shape}. Use Convolution.")
        deviation = max(require_positive("fwhm", fwhm, or_zero=True) / _FWHM, 1e-3)
        spacing = spacing_of(self.input_shape)
        axes = zip(self.input_shape[-len(spacing) :], spacing, strict=True)
        self._axes = [(n, deviation / step) for n, step in axes]

    def _apply(self, x: Tensor) -> Tensor:
        with full_precision(x.device):
            *deep, down, across = (
                like(_gaussian(*one, x.dtype.to_real()), x).to(x.dtype) for one in self._axes
            )
            for matrix in deep:
                x = (matrix @ x.flatten(-2)).view(x.shape)
            return down @ x @ across

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y)

    def norm(self) -> float:
        return 1.0


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _gaussian(size: int, deviation: float, dtype: torch.dtype) -> Tensor:
    lags = torch.arange(1 - size, size, dtype=torch.float64) / deviation
    kernel = (-(lags**2) / 2).exp() * (lags.abs() <= 5)  # a far tail would be slow denormals
    return (kernel / kernel.sum()).unfold(0, size, 1).flip(0).to(dtype)
