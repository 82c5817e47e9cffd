"""A scan with pixels and bins twice as wide."""

import math
from copy import copy
from typing import Any

import numpy as np
from torch import Tensor

from deviopt.operators.grid import VolumeShape
from deviopt.tomography.projectors.planar.geometry import Geometry
from deviopt.tomography.projectors.volume.cone import ConeBeam

_NEAR = 1.25  # coarse pixels; views that the image's edge turns so far between may merge


def coarse_scan(fine: Geometry | ConeBeam) -> tuple[Any, tuple[int, ...]] | None:
    """With how many readings merge along each axis. An odd one at the end is left out."""
    if min(*fine.image_shape, *fine.sinogram_shape) < 2 or getattr(fine, "tilt", False):
        return None
    scan: Any = copy(fine)
    shape, detector = [-(-n // 2) for n in fine.image_shape], [2] * (len(fine.image_shape) - 1)
    growth = np.divide(fine.image_shape, shape)
    scan.bins, scan.bin_width = fine.bins // 2, 2 * fine.bin_width
    shift = fine.bins % 2 * fine.bin_width / 2
    pairs = slice(len(fine.angles) // 2 * 2)
    gap = np.ptp(fine.angles[pairs].reshape(-1, 2), 1).max() * max(shape[-2:]) / 2
    if isinstance(fine, ConeBeam):
        scan.image_shape = VolumeShape(shape, (growth * fine.image_shape.voxel_size).tolist())
        scan.rows, scan.row_height = fine.rows // 2, 2 * fine.row_height
        v, t = fine.offsets
        scan.offsets = v - fine.rows % 2 * fine.row_height / 2, t - shift
        rise = np.ptp(fine.heights[pairs].reshape(-1, 2), 1).max()
        gap = math.hypot(gap, rise / scan.image_shape.voxel_size[0])
    else:
        scan.image_shape, scan.pixel_size = tuple(shape), float(growth.max()) * fine.pixel_size
        scan.detector_offset -= shift
    if gap > _NEAR:
        return scan, (1, *detector)
    for name in fine._per_view:
        setattr(scan, name, getattr(fine, name)[pairs].reshape(-1, 2).mean(1))
    return scan, (2, *detector)


def merged(counts: tuple[int, ...], y: Tensor) -> Tensor:
    for axis, count in enumerate(counts, -len(counts)):
        whole = y.narrow(axis, 0, y.shape[axis] // count * count)
        y = whole.unflatten(axis, (-1, count)).sum(axis) if count > 1 else y
    return y
