"""Parts of a cone beam's volume, and the detector rows that go with them. There is no tilt."""

import math
from copy import copy

import numpy as np

from deviopt.operators.grid import VolumeShape
from deviopt.tomography.projectors.volume.cone import ConeBeam

Box = tuple[range, range, range]
"""Voxels along (Z, H, W). It may reach beyond the volume whose indices it counts in."""


def with_box(geometry: ConeBeam, box: Box) -> ConeBeam:
    """The same scan, of another volume on the same grid."""
    part, shape = copy(geometry), geometry.image_shape
    part.image_shape = VolumeShape([len(span) for span in box], shape.voxel_size)
    z, down, x = (np.array([s.start + s.stop for s in box]) - shape) / 2 * shape.voxel_size
    part.centre = tuple(np.add(geometry.centre, (x, -down, z)).tolist())
    return part


def with_rows(geometry: ConeBeam, rows: range) -> ConeBeam:
    """The same scan, with only these rows of its detector."""
    part, (v, t) = copy(geometry), geometry.offsets
    shift = (rows.start + rows.stop - geometry.rows) / 2 * geometry.row_height
    part.rows, part.offsets = len(rows), (v + shift, t)
    return part


def rows_that_see(geometry: ConeBeam) -> range:
    """Every row whose rays touch the volume, and at least one. A helix needs them all."""
    if geometry.is_helix:
        return range(geometry.rows)
    depth, thickness = geometry.image_shape[0], geometry.image_shape.voxel_size[0]
    middle = geometry.centre[2] - geometry.heights[0]
    ends = middle + np.array([-1, 1]) * (depth + 1) * thickness / 2
    shadows = np.outer(ends, 1 / _shrinkages(geometry, geometry.image_radius))
    rows = _covering((shadows - geometry.row_positions()[0]) / geometry.row_height)
    first = min(max(rows.start, 0), geometry.rows - 1)
    return range(first, max(min(rows.stop, geometry.rows), first + 1))


def views_that_see(geometry: ConeBeam) -> slice:
    """From the first whose rays touch the volume to the last, with one more at each end."""
    depth, thickness = geometry.image_shape[0], geometry.image_shape.voxel_size[0]
    lifts = np.outer(
        geometry.row_positions()[[0, -1]], _shrinkages(geometry, geometry.image_radius)
    )
    level, half = geometry.heights - geometry.centre[2], (depth + 1) * thickness / 2
    seeing = np.flatnonzero((level + lifts.max() >= -half) & (level + lifts.min() <= half))
    if not (geometry.is_helix and len(seeing)):
        return slice(None)
    first, stop = int(seeing[0]) - 1, int(seeing[-1]) + 2
    return slice(first if first > 0 else None, stop if stop < len(level) else None)


def split(span: range, length: int) -> list[range]:
    return [span[first : first + length] for first in range(0, len(span), length)]


def widened(span: range, by: int) -> range:
    return range(span.start - by, span.stop + by)


def slices_seen(geometry: ConeBeam, radius: float) -> range:
    """Every slice that a ray crosses within `radius` of the axis."""
    lifts = np.outer(geometry.row_positions()[[0, -1]], _shrinkages(geometry, radius))
    z = np.add.outer([geometry.heights.min(), geometry.heights.max()], lifts) - geometry.centre[2]
    return _covering(z / geometry.image_shape.voxel_size[0] + (geometry.image_shape[0] - 1) / 2)


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def within(part: Box, whole: Box) -> tuple[slice, ...]:
    """The index that takes their overlap out of an array that holds `whole`."""
    spans = zip(map(overlap, part, whole), whole, strict=True)
    return tuple(slice(s.start - of.start, s.start - of.start + len(s)) for s, of in spans)


def _shrinkages(geometry: ConeBeam, radius: float) -> np.ndarray:
    """One over the magnification, nearest to the source and furthest from it."""
    magnification, k = geometry.perspective
    return (1 + k * radius * np.array([-1, 1])) / magnification


def _covering(places: np.ndarray) -> range:
    return range(math.floor(places.min()), math.ceil(places.max()) + 1)
