"""The filtered backprojection of Feldkamp, Davis and Kress (1984)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from deviopt.io.arrays import Floats
from deviopt.runtime.kernels import Kernels
from deviopt.runtime.samples import like
from deviopt.tomography.projectors.planar.geometry import centred
from deviopt.tomography.projectors.ramp import ramp_filter
from deviopt.tomography.projectors.redundancy import (
    is_full_turn,
    missing_bins,
    offset_weights,
    ray_weights,
)
from deviopt.tomography.projectors.volume.cone import ConeBeam

VIEWS_AT_ONCE = 32
_FILTERED_AT_ONCE = 1 << 17  # readings; their spectra then stay in cache
_FILTERED_AT_ONCE_ON_A_GPU = 1 << 22
_SAMPLED_AT_ONCE = 1 << 19  # voxels times views, where no kernel does the work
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
    factors = torch.from_numpy(cosines)
    count = VIEWS_AT_ONCE if geometry.rows > 1 else len(geometry.angles)
    for start in range(0, len(geometry.angles), count):
        y = read(views := slice(start, start + count))
        y = _upright(geometry, y) * like(factors, y) * y.new_tensor(weights[views, None])
        rows = pad(y, margins).flatten(end_dim=-2)
        at_once = _FILTERED_AT_ONCE if y.is_cpu else _FILTERED_AT_ONCE_ON_A_GPU
        parts = rows.split(max(at_once // rows.shape[1], 1))
        y = torch.cat([ramp_filter(part, filter_name) for part in parts]).view(*y.shape[:-1], -1)
        volume = _smeared(volume, geometry.subset(views), y, first, falloff=2)
        if geometry.is_helix:
            seen = y.new_tensor(window)[:, None].expand(y.shape[-3:])
            coverage = _smeared(coverage, geometry.subset(views), seen, first, falloff=0)
    assert volume is not None
    if coverage is not None:
        volume = volume / coverage.clamp(min=_LEAST_COVERAGE)
    return volume.view(y.shape[:-3] + volume.shape[1:])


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

    `first` is the (v, t) of the first reading. The volume has one axis for its batch.
    """
    if volume is None:
        volume = y.new_zeros(y.shape[:-3].numel(), *geometry.image_shape)
    (magnification, k), (z, *plane) = geometry.perspective, voxel_positions(geometry)
    per_row, per_bin = magnification / geometry.row_height, magnification / geometry.bin_width
    views = np.stack([np.cos(geometry.angles), np.sin(geometry.angles), z[0] - geometry.heights])
    detector = per_row, first[0] / geometry.row_height, per_bin, first[1] / geometry.bin_width, k
    scan = views, *plane, geometry.image_shape.voxel_size[0], detector, falloff
    smear = SMEARS.on(y.device) if SMEARS.suit(volume, y) else _smear_in_pytorch
    smear(volume, y.reshape(-1, *y.shape[-3:]), *scan)
    return volume


def _in_numba() -> Any:
    from deviopt.tomography.projectors.volume.fdk_kernel import run

    return run


def _in_triton() -> Any:
    from deviopt.tomography.projectors.volume.triton_fdk import run

    return run


SMEARS = Kernels("smears", _in_numba, _in_triton)


def _smear_in_pytorch(volumes: Tensor, data: Tensor, *scan: Any) -> None:
    views, down, across, step, (per_row, first_row, per_bin, first_bin, k), falloff = scan
    (count, depth, height, width), (rows, bins) = volumes.shape, data.shape[-2:]
    slices = min(max(_SAMPLED_AT_ONCE // (height * width), 1), depth)
    at_once = max(_SAMPLED_AT_ONCE // (slices * height * width), 1)
    up, down, across = map(data.new_tensor, (step * np.arange(depth), down[:, None], across))
    poses = data.new_tensor(views)[..., None, None, None].split(at_once, 1)
    for (cos, sin, lowest), y in zip(poses, data.transpose(0, 1).split(at_once), strict=True):
        nearness = 1 / (1 + k * (down * cos - across * sin))
        t = per_bin * (across * cos + down * sin) * nearness - first_bin
        for z in range(0, depth, slices):
            v = per_row * (up[z : z + slices, None, None] + lowest) * nearness - first_row
            places = torch.broadcast_tensors((2 * t + 1) / bins - 1, (2 * v + 1) / rows - 1)
            samples = grid_sample(y, torch.stack(places, -1).flatten(1, 2), align_corners=False)
            samples = samples.view(len(y), count, -1, height, width) * nearness[:, None] ** falloff
            volumes[:, z : z + slices].add_(samples.sum(0))
