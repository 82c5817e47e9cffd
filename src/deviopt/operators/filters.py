"""Several small filters side by side."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv3d, conv_transpose3d

from deviopt.errors import InputError, require_finite, require_real
from deviopt.operators.autograd import on_parts
from deviopt.operators.base import LinearOperator, as_shape, at_least_float32
from deviopt.runtime.precision import full_precision
from deviopt.runtime.samples import Scalar, like, placed

_WIDTHS = 8  # of a filter. On an image so wide, the norm is within a few percent of its limit
_MARGIN = 1.04


class FilterBank(LinearOperator, supports_autograd=True, can_replay=True):
    """Correlate an image with each of K filters. Beyond its border, the image is mirrored.

    Filters (K, h, w) map (..., H, W) to (..., K, H, W), and filters (K, d, h, w) do the like for a
    volume. A filter's centre is its entry `size // 2`. They act along `axes`, by default the last.

    >>> FilterBank((1, 3), [[[-1.0, 1.0]], [[1.0, 1.0]]])(torch.tensor([[1.0, 4.0, 9.0]]))[:, 0]
    tensor([[ 0.,  3.,  5.],
            [ 2.,  5., 13.]])
    """

    def __init__(
        self, shape: int | Sequence[int], filters: Any, axes: Sequence[int] | None = None
    ) -> None:
        self.input_shape = shape = as_shape(shape)
        self.filters = at_least_float32(torch.as_tensor(filters))
        require_finite("The filters", self.filters)
        require_real("The filters", self.filters)
        ndim = self.filters.ndim - 1
        self._last = tuple(range(-ndim, 0))
        self.axes = self._last if axes is None else tuple(axes)
        are_distinct = len({*self.axes} & {*range(-len(shape), 0)}) == len(self.axes) == ndim
        if not (are_distinct and ndim in (2, 3) and self.filters.numel()):
            raise InputError(
                f"Filters of shape {tuple(self.filters.shape)} cannot act along the axes "
                f"{self.axes} of {tuple(shape)}. Give (K, h, w) or (K, d, h, w), and count the "
                "axes from −1."
            )
        first = min(self.axes)
        self.output_shape = (*shape[:first], len(self.filters), *shape[first:])
        self._moves = (-ndim - 1, *self._last), (first - 1, *self.axes)

    def _apply(self, x: Tensor) -> Tensor:
        x = at_least_float32(x).movedim(self.axes, self._last)
        return on_parts(self.responses, x).movedim(*self._moves)

    def _adjoint(self, y: Tensor) -> Tensor:
        z = at_least_float32(y).movedim(*self._moves[::-1])
        return on_parts(self.spread_back, z).movedim(self._last, self.axes)

    def _norm_bound(self) -> Scalar:
        """Lanczos' estimate, on a small image if this one is large."""
        whole = [self.input_shape[axis] for axis in self.axes]
        small = [min(n, _WIDTHS * k) for n, k in zip(whole, self.filters.shape[1:], strict=True)]
        norm = LinearOperator._norm_bound(FilterBank(small, self.filters))
        return norm if small == whole else _MARGIN * norm

    def responses(self, x: Tensor) -> Tensor:
        """Along the last axes, of any size. The filters are innermost in memory, which is fast."""
        ndim, filters = len(self.axes), like(self.filters, x).unsqueeze(1)
        for axis in self._last:
            places = _mirrored(x.shape[axis], filters.shape[axis])
            x = x.index_select(axis, placed(places, x.device))
        images = x.reshape(-1, *x.shape[-ndim:], 1).movedim(-1, 1)
        with full_precision(x.device):
            z = (conv2d if ndim == 2 else conv3d)(images, filters)
        return z.view(*x.shape[:-ndim], *z.shape[1:])

    def spread_back(self, z: Tensor) -> Tensor:
        """The transpose of `responses`."""
        ndim, filters = len(self.axes), like(self.filters, z).unsqueeze(1)
        planes = z.reshape(-1, *z.shape[-ndim - 1 :])
        with full_precision(z.device):
            if ndim == 3:
                x = conv_transpose3d(planes, filters)[:, 0]
            else:  # each filter by itself, which is ten times as quick as a transposed convolution
                margins = [side - 1 for side in filters.shape[2:]]
                planes = planes.contiguous(memory_format=torch.channels_last)
                x = conv2d(planes, filters.flip(2, 3), padding=margins, groups=len(filters)).sum(1)
        for axis in self._last:
            places = placed(_mirrored(z.shape[axis], filters.shape[axis]), x.device)
            x = torch.zeros_like(x.narrow(axis, 0, z.shape[axis])).index_add(axis, places, x)
        return x.view(*z.shape[: -ndim - 1], *x.shape[1:])


@cache
def _mirrored(length: int, size: int) -> Tensor:
    """The pixel at each place of an axis that is extended for a filter of this size."""
    with torch.inference_mode(False):
        return torch.tensor(np.pad(range(length), (size // 2, (size - 1) // 2), "symmetric"))
