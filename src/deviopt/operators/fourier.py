"""The measurements of MRI."""

from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite
from deviopt.operators.base import LinearOperator, at_least_float32
from deviopt.operators.metric import Gains, Metric
from deviopt.operators.views import Indices, select_views
from deviopt.runtime.samples import Scalar, broadcasts_to, in_double, like, squares


class MultiCoilFourier(LinearOperator, supports_autograd=True, can_replay=True):
    """x ↦ mask·FFT(sensitivity·x) for each coil: (..., *shape) → (..., coils, *shape), complex.

    The FFT is orthonormal, and zero lies at the index `size // 2` in both the image and k-space.

    Args:
        sensitivities: (coils, *shape), for images or for volumes.
        mask: 1 where k-space is sampled and 0 elsewhere, or other weights. It broadcasts against
            the output, so a vector picks columns. Unsampled entries stay in the output as zeros.

    >>> MultiCoilFourier(torch.ones(1, 2, 2))(torch.ones(2, 2)).real
    tensor([[[0., 0.],
             [0., 2.]]])
    """

    def __init__(self, sensitivities: Any, mask: Any = None) -> None:
        self.sensitivities = at_least_float32(torch.as_tensor(sensitivities))
        self.mask = at_least_float32(torch.as_tensor(1 if mask is None else mask))
        require_finite("The sensitivities", self.sensitivities)
        require_finite("The mask", self.mask)
        self.output_shape = tuple(self.sensitivities.shape)
        self.input_shape = self.output_shape[1:]
        if len(self.input_shape) < 2:
            raise InputError(
                f"The sensitivities must be (coils, H, W) or (coils, Z, H, W), but have shape "
                f"{self.output_shape}. For one coil, add an axis in front."
            )
        if not broadcasts_to(self.mask, self.output_shape):
            raise InputError(
                f"The mask has shape {tuple(self.mask.shape)}, which does not broadcast against "
                f"k-space of shape {self.output_shape}."
            )
        self._axes = tuple(range(-len(self.input_shape), 0))

    def _apply(self, x: Tensor) -> Tensor:
        x = at_least_float32(x)
        seen = like(self.sensitivities, x) * x.unsqueeze(-len(self.output_shape))
        return like(self.mask, x) * self._centred(torch.fft.fftn, seen)

    def _adjoint(self, y: Tensor) -> Tensor:
        y = at_least_float32(y)
        seen = self._centred(torch.fft.ifftn, like(self.mask, y).conj() * y)
        return (like(self.sensitivities, y).conj() * seen).sum(-len(self.output_shape))

    def _norm_bound(self) -> Scalar:
        strongest = squares(in_double(self.sensitivities)).sum(0).max().sqrt()
        return strongest * in_double(self.mask).abs().max() * (1 + 1e-10)

    def subset(self, views: Indices) -> LinearOperator:
        """Some of the coils."""
        axis = -len(self.output_shape)
        return MultiCoilFourier(self.sensitivities[views], select_views(self.mask, views, axis))

    def metric(self) -> Metric:
        """How much each reading shares with all others (Ong, Uecker and Lustig 2020)."""

        def find() -> Gains:
            coils, axes = self.sensitivities, self._axes
            sampled = squares(self.mask.to(coils.device))
            sampled = sampled.expand(torch.broadcast_shapes(sampled.shape, (1, *self.input_shape)))
            spectra, gains = torch.fft.fftn(sampled, dim=axes), []
            for coil in coils:
                shared = squares(torch.fft.fftn(coil * coils.conj(), dim=axes)).sum_to_size(
                    sampled.shape
                )
                product = (torch.fft.fftn(shared, dim=axes) * spectra).sum(0)
                gains.append(torch.fft.ifftn(product).real / squares(coil).sum().clamp(min=1e-30))
            return Gains(torch.stack(gains).relu() * (sampled > 0))

        return self.remembered("metric", find)

    def _centred(self, transform: Any, x: Tensor) -> Tensor:
        moved = transform(torch.fft.ifftshift(x, self._axes), dim=self._axes, norm="ortho")
        return torch.fft.fftshift(moved, self._axes)
