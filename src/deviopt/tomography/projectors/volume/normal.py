"""What a cone beam's geometry alone says about AᵀWA. See `planar.normal` for images."""

import math
from copy import copy

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_avg_pool3d

from deviopt.operators.grid import VolumeShape
from deviopt.operators.normal_model import MissingCone, frequencies, sector_shares
from deviopt.runtime.devices import CPU
from deviopt.runtime.samples import widest
from deviopt.tomography.projectors.planar import normal
from deviopt.tomography.projectors.planar.geometry import FanBeam
from deviopt.tomography.projectors.volume.cone import ConeBeam
from deviopt.tomography.projectors.volume.fdk import voxel_positions

_COARSE = 40  # voxels along the longest side
_VIEWS = 64  # in each turn


def normal_symbol(geometry: ConeBeam, device: torch.device = CPU) -> Tensor:
    """The half spectrum of AᵀA near the axis, in the source's plane."""
    (depth, *plane), (thickness, _, width) = geometry.image_shape, geometry.image_shape.voxel_size
    (magnification, k), lifts = geometry.perspective, abs(geometry.heights - geometry.centre[2])
    half = geometry.rows * geometry.row_height / magnification / 2
    # Of a helix, only the views that see the middle count.
    seen = geometry.angles[lifts <= max(half, lifts.min())]
    fan = FanBeam(
        1,
        seen,
        geometry.bins,
        geometry.bin_width,
        source_distance=1 / k,
        detector_distance=geometry.detector_distance,
        pixel_size=width,
    )
    fan.image_shape = tuple(plane)
    frequencies = torch.fft.fftfreq(depth, dtype=widest(device), device=device)
    waves = 2 * math.pi * frequencies.view(-1, 1, 1)
    rows_per_slice = thickness * magnification / geometry.row_height
    footprint = (2 + waves.cos()) / 3
    return normal.normal_symbol(fan, device) * (rows_per_slice * footprint)


def missing_cone(geometry: ConeBeam, x: Tensor) -> MissingCone | None:
    """In the type of x. A helix misses nothing."""
    if geometry.is_helix:
        return None
    (depth, *plane), (thickness, _, width) = geometry.image_shape, geometry.image_shape.voxel_size
    heights = abs(voxel_positions(geometry)[0] - geometry.heights[0]) + thickness / 2
    waves = 2 * math.pi * torch.fft.fftfreq(depth, device=x.device).abs().view(-1, 1, 1)
    waves = waves * width / thickness
    slope = float(heights.max()) / geometry.source_distance
    return MissingCone(
        x.new_tensor(heights / heights.max()).view(-1, 1, 1),
        (slope * waves / frequencies(tuple(plane), x.device)[0]).to(x),
    )


def coarse_scan(geometry: ConeBeam, weights: Tensor) -> tuple[ConeBeam, Tensor, Tensor]:
    coarse, shape = copy(geometry), np.array(geometry.image_shape)
    sizes = np.ceil(shape / math.ceil(shape.max() / _COARSE))
    thickness, _, width = sides = geometry.image_shape.voxel_size * shape / sizes
    coarse.image_shape = VolumeShape(sizes.astype(int).tolist(), sides.tolist())
    magnification, k = geometry.perspective
    tall, wide = geometry.rows * geometry.row_height, geometry.bins * geometry.bin_width
    coarse.rows = min(math.ceil(tall / (magnification * thickness)), geometry.rows)
    coarse.bins = min(math.ceil(wide / (magnification * width)), geometry.bins)
    coarse.row_height, coarse.bin_width = tall / coarse.rows, wide / coarse.bins
    order = np.lexsort((geometry.angles, geometry.heights))
    path = torch.tensor(np.stack([np.unwrap(geometry.angles[order]), geometry.heights[order]]))
    turns = max(float(path[0].max() - path[0].min()) / (2 * math.pi), 1)
    coarse.angles, coarse.heights = adaptive_avg_pool1d(
        path, min(round(_VIEWS * turns), len(order))
    ).numpy()

    views, rows, bins = coarse.sinogram_shape
    pooled = adaptive_avg_pool3d(weights.reshape(-1, *weights.shape[-3:]), (None, rows, bins))
    pooled = adaptive_avg_pool3d(pooled[:, order], (views, rows, bins))
    ray_angles = coarse.angles[:, None] - np.arctan(coarse.bin_positions() / magnification * k)
    shares = sector_shares(weights.new_tensor(ray_angles))[:, :, None]
    return coarse, pooled, shares
