"""The filtered backprojection of Feldkamp, Davis and Kress (1984)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from deviopt.operators.fused import can_fuse
from deviopt.operators.ray.geometry import Floats, centred
from deviopt.operators.ray.ramp import ramp_filter
from deviopt.operators.ray.redundancy import is_full_turn, missing_bins, offset_weights, ray_weights
from deviopt.operators.ray3d.cone import ConeBeam

VIEWS_AT_ONCE = 32
_FILTERED_AT_ONCE = 1 << 17  # readings; their spectra then stay in cache
_LEAST_COVERAGE = 1e-2  # of a view


def fdk(geometry: ConeBeam, read: Callable[[slice], Tensor], filter_name: str = "ramp") -> Tensor:
    """`read` returns some views, as (..., views, rows, bins). So the data need not be in memory.

    On a helix, each voxel is the mean of what the views that see it say. That is approximate.
    """
    t, v = geometry.bin_positions(), geometry.row_positions()[:, None]
    focal_length = geometry.source_distance + geometry.detector_distance
    cosines = focal_length / np.sqrt(focal_length**2 + t**2 + v**2)
    cosines *= geometry.perspective[0] / geometry.bin_width
    # The filter's tails reach beyond the nearer edge of an offset detector.
    margins = missing_bins(t) if geometry.is_helix or is_full_turn(geometry.angles) else (0, 0)
    first = float(v[0, 0]), t[0] - margins[0] * geometry.bin_width
    if geometry.is_helix:
        window = _row_weights(geometry)
        weights = np.broadcast_to(2 * np.pi * offset_weights(t), (len(geometry.angles), len(t)))
        cosines *= window[:, None]
    else:
        weights = ray_weights(geometry.angles, t, focal_length)

    volume = coverage = None
    for start in range(0, len(geometry.angles), VIEWS_AT_ONCE):
        y = read(views := slice(start, start + VIEWS_AT_ONCE))
        y = _upright(geometry, y) * y.new_tensor(cosines) * y.new_tensor(weights[views, None])
        rows = pad(y, margins).flatten(end_dim=-2)
        parts = rows.split(max(_FILTERED_AT_ONCE // rows.shape[1], 1))
        y = torch.cat([ramp_filter(part, filter_name) for part in parts]).view(*y.shape[:-1], -1)
        volume = _smeared(volume, geometry.subset(views), y, first, falloff=2)
        if geometry.is_helix:
            seen = y.new_tensor(window)[:, None].expand(y.shape[-3:])
            coverage = _smeared(coverage, geometry.subset(views), seen, first, falloff=0)
    assert volume is not None
    return volume if coverage is None else volume / coverage.clamp(min=_LEAST_COVERAGE)


def voxel_positions(geometry: ConeBeam) -> tuple[Floats, Floats, Floats]:
    """The coordinates z, y and x along the volume's three axes."""
    (depth, height, width), (dz, dy, dx) = geometry.image_shape, geometry.image_shape.voxel_size
    x, y, z = geometry.centre
    return z + centred(depth) * dz, y - centred(height) * dy, x + centred(width) * dx


def _row_weights(geometry: ConeBeam) -> Floats:
    """For a helix: on the axis, they sum to 1 over the views that are half a turn apart."""
    turned = np.ptp(np.unwrap(geometry.angles[np.argsort(geometry.heights, kind="stable")]))
    rise = np.pi * np.ptp(geometry.heights) / max(turned, 1e-9) * geometry.perspective[0]
    shift = np.clip(rise / (geometry.rows * geometry.row_height), 0.25, 0.9)
    places = (np.arange(geometry.rows) + 0.5) / geometry.rows - np.array([[0], [shift]])
    entered, left = np.sin(np.pi / 2 * np.clip(places / (1 - shift), 0, 1)) ** 2
    return np.asarray(entered - left)


def _upright(geometry: ConeBeam, y: Tensor) -> Tensor:
    """What a detector without tilt would have read."""
    if not geometry.tilt:
        return y
    cos, sin = math.cos(geometry.tilt), math.sin(geometry.tilt)
    t, v = centred(geometry.bins) * geometry.bin_width, centred(geometry.rows) * geometry.row_height
    across = (cos * t + sin * v[:, None]) / (geometry.bins * geometry.bin_width / 2)
    up = (cos * v[:, None] - sin * t) / (geometry.rows * geometry.row_height / 2)
    grid, planes = y.new_tensor(np.stack([across, up], -1))[None], y.reshape(1, -1, *y.shape[-2:])
    return grid_sample(planes, grid, "bicubic", "border", align_corners=False).view(y.shape)


def _smeared(
    volume: Tensor | None, geometry: ConeBeam, y: Tensor, first: tuple[float, float], falloff: int
) -> Tensor:
    """Add what each voxel's shadow reads, over its distance from the source to this power.

    `first` is the (v, t) of the first reading.
    """
    if volume is None:
        volume = y.new_zeros(*y.shape[:-3], *geometry.image_shape)
    (magnification, k), (z, *plane) = geometry.perspective, voxel_positions(geometry)
    per_row, per_bin = magnification / geometry.row_height, magnification / geometry.bin_width
    views = np.stack([np.cos(geometry.angles), np.sin(geometry.angles), z[0] - geometry.heights])
    detector = per_row, first[0] / geometry.row_height, per_bin, first[1] / geometry.bin_width, k
    if can_fuse(volume, y):
        from deviopt.operators.ray3d.fdk_kernel import smear  # Numba is slow to load

        scan: Any = views, *plane, geometry.image_shape.voxel_size[0], detector, falloff
        scans = y.detach().contiguous().view(-1, *y.shape[-3:]).numpy()
        for x, data in zip(volume.view(-1, *volume.shape[-3:]).numpy(), scans, strict=True):
            smear(x, data, *scan)
        return volume

    up, down, across = (y.new_tensor(axis) for axis in (z - z[0], *plane))
    for (cos, sin, lowest), view in zip(views.T.tolist(), y.unbind(-3), strict=True):
        nearness = 1 / (1 + k * (down[:, None] * cos - across * sin))
        bins = per_bin * (across * cos + down[:, None] * sin) * nearness - detector[3]
        rows = per_row * (up + lowest)[:, None, None] * nearness - detector[1]
        places = (2 * bins + 1) / y.shape[-1] - 1, (2 * rows + 1) / y.shape[-2] - 1
        grid = torch.stack(torch.broadcast_tensors(*places), -1).flatten(0, 1)[None]
        samples = grid_sample(view.reshape(1, -1, *view.shape[-2:]), grid, align_corners=False)
        volume = volume + samples.view(volume.shape) * nearness**falloff
    return volume
