"""What the geometry alone says about AᵀWA, at a small fraction of a projection's cost."""

import math
from copy import copy

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from deviopt.operators.normal_model import frequencies, sector_shares
from deviopt.operators.spectra import cycles
from deviopt.operators.views import select_views
from deviopt.runtime.devices import CPU
from deviopt.runtime.samples import ratio, widened
from deviopt.tomography.projectors.planar.geometry import Geometry

_COARSE = 128  # pixels along the longer side
_VIEWS_PER_PIXEL = 1.5


def normal_symbol(geometry: Geometry, device: torch.device = CPU) -> Tensor:
    """The half spectrum of AᵀA near the axis: the density of views there, over the frequency.

    It all but vanishes in the wedge that a short arc misses.
    """
    shape, (magnification, k) = geometry.image_shape, geometry.perspective
    radii, angles = map(widened, frequencies(shape, device))
    seen = np.sort(geometry.angles % np.pi)
    unrolled = radii.new_tensor(np.concatenate([seen + turn * np.pi for turn in range(-2, 2)]))
    # The image's size, the gaps between views and the fan all blur a frequency's direction.
    blur = (2 * np.pi / max(shape) / radii).clamp(min=2 * np.pi / len(seen))
    blur = (blur + k * geometry.image_radius / 4).clamp(max=np.pi / 2)
    ends = torch.stack([angles - blur, angles + blur])
    above = torch.searchsorted(unrolled, ends, right=True).clamp(1, len(unrolled) - 1)
    high, low = unrolled[above], unrolled[above - 1]
    before, after = above - ratio(high - ends, high - low)
    down, across = (widened(wave).sinc() for wave in cycles(shape, device))
    scale = np.pi * geometry.pixel_size**3 * magnification / geometry.bin_width
    return scale * (after - before) / blur * (down * across).square() / radii


def coarse_scan(geometry: Geometry, weights: Tensor) -> tuple[Geometry, Tensor, Tensor]:
    """A small copy of the scan, its weights with one batch axis, and the sectors' shares."""
    shrink = math.ceil(max(geometry.image_shape) / _COARSE)
    order, coarse = np.argsort(geometry.angles), copy(geometry)
    coarse.image_shape = tuple(math.ceil(size / shrink) for size in geometry.image_shape)
    coarse.pixel_size = geometry.pixel_size * shrink
    width = geometry.bins * geometry.bin_width
    coarse.bins = min(
        math.ceil(width / (geometry.perspective[0] * coarse.pixel_size)), geometry.bins
    )
    coarse.bin_width = width / coarse.bins
    views = math.ceil(len(order) / math.ceil(len(order) / (_VIEWS_PER_PIXEL * _COARSE)))
    angles = torch.from_numpy(geometry.angles[order])[None, :, None]
    coarse.angles = adaptive_avg_pool2d(angles, (views, 1)).flatten().numpy()

    planes = select_views(weights, order, -2).reshape(-1, *weights.shape[-2:])
    pooled = adaptive_avg_pool2d(planes, coarse.sinogram_shape)
    magnification, k = geometry.perspective
    ray_angles = coarse.angles[:, None] - np.arctan(coarse.bin_positions() / magnification * k)
    shares = sector_shares(weights.new_tensor(ray_angles))
    return coarse, pooled, shares


def enlarged(coarse: Tensor, shape: tuple[int, ...]) -> Tensor:
    planes = coarse.reshape(1, -1, *coarse.shape[-len(shape) :])
    fine: Tensor = interpolate(
        planes, tuple(shape), mode="bilinear" if len(shape) == 2 else "trilinear"
    )
    return fine.view(*coarse.shape[: -len(shape)], *shape)
