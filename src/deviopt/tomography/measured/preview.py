"""The picture that goes with an output: the image, and beside it the residual."""

from collections.abc import Iterable
from itertools import repeat

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from deviopt.io.arrays import Values
from deviopt.io.images.pictures import png_bytes, three_planes, windowed
from deviopt.problems.family import Window
from deviopt.tomography.measured.fit import Fit

_INNER = 0.4  # of the width; further out, the corners and a cut-off rim take extreme values
_GAP = 4


def preview_of_a_slice(image: Values, fit: Fit | None) -> bytes:
    return _beside_the_residual(torch.from_numpy(image), _inner_disc(image.shape), fit)


def preview_of_a_volume(
    slices: Iterable[Values], shape: tuple[int, ...], thickness: float, fit: Fit | None
) -> bytes:
    """`thickness` is a slice's, in pixel widths."""
    discs = repeat(_inner_disc(shape[1:]).float().numpy(), shape[0])
    planes, inner = (three_planes(each, shape[0], thickness) for each in (slices, discs))
    return _beside_the_residual(planes, inner > 0.5, fit)


def _beside_the_residual(image: Tensor, is_inner: Tensor, fit: Fit | None) -> bytes:
    picture = windowed(image, _window_on_the_object(image[is_inner]))
    if fit is not None:
        residual = interpolate(torch.from_numpy(fit.picture)[None, None], [len(picture)] * 2)[0, 0]
        picture = torch.cat([pad(picture, (0, _GAP), value=1), (1 + residual) / 2], 1)
    return png_bytes(picture, (0, 1))


def _window_on_the_object(values: Tensor) -> Window:
    """The pixels above the mean set the top, so that a small object is not lost in its air."""
    ranked = values.nan_to_num(0).sort().values
    dense = ranked[ranked >= ranked.mean().clamp(max=ranked[-1])]
    low, high = float(ranked[len(ranked) // 200]), float(dense[-1 - len(dense) // 200])
    return low, high if high > low else low + 1


def _inner_disc(shape: tuple[int, ...]) -> Tensor:
    down, across = ((torch.arange(side) - (side - 1) / 2) / side for side in shape)
    return torch.hypot(down[:, None], across) < _INNER
