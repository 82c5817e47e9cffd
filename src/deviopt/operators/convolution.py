"""Convolution with a kernel of the user's."""

from collections.abc import Sequence
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_one_of
from deviopt.operators.base import LinearOperator, as_shape, at_least_float32
from deviopt.runtime.samples import Scalar, in_widest, like


class Convolution(LinearOperator, supports_autograd=True, can_replay=True):
    """Convolve the last `kernel.ndim` axes, and keep the shape. The kernel may be complex.

    Its centre is the entry `size // 2` along each axis. Beyond the `border`, the input is
    "zeros", or "circular" and so repeats itself.

    >>> Convolution((4,), [1.0, 2.0, 3.0])(torch.tensor([1.0, 0.0, 0.0, 1.0])).round()
    tensor([2., 3., 1., 2.])
    """

    def __init__(self, shape: int | Sequence[int], kernel: Any, border: str = "zeros") -> None:
        self.input_shape = self.output_shape = as_shape(shape)
        self.kernel, self.border = at_least_float32(torch.as_tensor(kernel)), border
        require_finite("The kernel", self.kernel)
        require_one_of("border", border, ("zeros", "circular"))
        self._axes = tuple(range(-self.kernel.ndim, 0))
        sizes = list(zip(self.input_shape[::-1], self.kernel.shape[::-1], strict=False))[::-1]
        if not 0 < self.kernel.ndim == len(sizes) or any(not 0 < k <= n for n, k in sizes):
            raise InputError(
                f"A kernel of shape {tuple(self.kernel.shape)} does not fit into inputs of shape "
                f"{self.input_shape}. Give the shape first, and crop the kernel to it."
            )
        self._kept: Any = (..., *(slice(n) for n, _ in sizes))
        self._grid = [next_fast_len(n + k // 2, True) if border == "zeros" else n for n, k in sizes]

    def _apply(self, x: Tensor) -> Tensor:
        return self._filtered(at_least_float32(x), conjugate=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._filtered(at_least_float32(y), conjugate=True)

    def _norm_bound(self) -> Scalar:
        return self._spectrum(in_widest(self.kernel)).abs().max() * (1 + 1e-10)

    def _filtered(self, x: Tensor, conjugate: bool) -> Tensor:
        def compute() -> Tensor:
            return self._spectrum(like(self.kernel, x))

        key = ("spectrum", x.dtype, x.device)
        spectrum = self.remembered_unless_learned(key, compute)
        spectrum = spectrum.conj() if conjugate else spectrum
        there, back = torch.fft.fftn, torch.fft.ifftn
        if not (x.is_complex() or self.kernel.is_complex()):
            there, back = torch.fft.rfftn, torch.fft.irfftn
            spectrum = spectrum[..., : self._grid[-1] // 2 + 1]
        result: Tensor = back(there(x, self._grid, self._axes) * spectrum, self._grid, self._axes)
        return result[self._kept]

    def _spectrum(self, kernel: Tensor) -> Tensor:
        padded = kernel.new_zeros(self._grid)
        padded[tuple(map(slice, kernel.shape))] = kernel
        return torch.fft.fftn(padded.roll([-(k // 2) for k in kernel.shape], self._axes))
