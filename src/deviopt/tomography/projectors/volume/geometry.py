"""Geometries of volumes that are given ray by ray, or view by view."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.io.arrays import Floats
from deviopt.operators.grid import VolumeShape
from deviopt.tomography.projectors.planar.geometry import ViewByView, as_floats, centred
from deviopt.tomography.projectors.volume.lines import Lines

Size = int | Sequence[int]
Sides = float | Sequence[float]


class VolumeGeometry(ViewByView):
    """What all scans of a volume share. Lengths are in the unit of `pixel_size`.

    Each slice lies as an image does in `Geometry`, and slice k is at z = (k − (Z−1)/2)·thickness.
    `pixel_size` is one number, or a voxel's three sides in the order (Z, H, W). `centre` moves the
    volume's middle to another point (x, y, z).
    """

    _reach: ClassVar[tuple[float, float]]

    def __init__(self, volume_size: Size, pixel_size: Sides, centre: Sequence[float]) -> None:
        self.image_shape = VolumeShape(volume_size, pixel_size)
        if len(self.image_shape) != 3:
            raise InputError(f"volume_size must be a number or (Z, H, W), not {volume_size}.")
        self.centre = tuple(as_floats("centre", centre, "(x, y, z)", 3).tolist())

    @abstractmethod
    def _rays(self) -> tuple[Floats, Floats]:
        """`Lines.bins` and `Lines.rows`, but as (x, y, z) in the scan's own unit."""

    def lines(self) -> Lines:
        """The rays as the kernels read them."""
        depth, height, width = self.image_shape
        scale = np.array([1, -1, 1]) / self.image_shape.voxel_size
        bins, rows = (part[..., ::-1] * scale for part in self._rays())
        bins[..., 0, :] += (np.array(self.image_shape) - 1) / 2 - scale * self.centre[::-1]
        return Lines((depth, height, width), self.image_shape.voxel_size, self._reach, bins, rows)


class Rays(VolumeGeometry):
    """Any rays, each from a start to an end. The two broadcast to (views, ..., 3), as (x, y, z).

    The data have that shape without its last axis. Only what lies between the ends is counted.

    >>> Rays(8, starts=[0, -9, 0], ends=[[0, 9, 0], [1, 9, 2]]).sinogram_shape
    (2,)
    """

    _reach, _per_view = (0.0, 1.0), ("starts", "ends")

    def __init__(
        self,
        volume_size: Size,
        starts: ArrayLike | Tensor,
        ends: ArrayLike | Tensor,
        *,
        pixel_size: Sides = 1.0,
        centre: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        super().__init__(volume_size, pixel_size, centre)
        points = as_floats("starts", starts), as_floats("ends", ends)
        shapes = " and ".join(str(part.shape) for part in points)
        try:
            self.starts, self.ends = np.broadcast_arrays(*points)
        except ValueError as error:
            raise InputError(f"starts and ends have shapes that do not fit: {shapes}.") from error
        if self.starts.ndim < 2 or any(part.shape[-1:] != (3,) for part in points):
            raise InputError(f"starts and ends must broadcast to (views, ..., 3), not {shapes}.")
        if (self.starts == self.ends).all(-1).any():
            raise InputError("A ray starts where it ends, so it has no direction. Remove it.")

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.starts.shape[:-1]

    def _rays(self) -> tuple[Floats, Floats]:
        rays = np.stack([self.starts, self.ends - self.starts], -2)
        return rays.reshape(len(rays), -1, 2, 3), np.zeros((len(rays), 1, 2, 3))


class _Vectors(VolumeGeometry):
    _per_view = ("vectors",)

    def __init__(
        self,
        volume_size: Size,
        vectors: ArrayLike | Tensor,
        rows: int,
        bins: int,
        *,
        pixel_size: Sides = 1.0,
        centre: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        super().__init__(volume_size, pixel_size, centre)
        self.vectors = as_floats("vectors", vectors, "(views, 12)", None, 12)
        self.rows, self.bins = require_count("rows", rows), require_count("bins", bins)
        first, middle, across, up = np.split(self.vectors, 4, axis=1)
        towards = middle - first if self._reach[0] == 0 else first
        if len(flat := np.flatnonzero((np.cross(across, up) * towards).sum(1) == 0)):
            raise InputError(
                f"In view {flat[0]} the rays do not cross the detector: a vector is zero, or they "
                "lie in one plane. Check the order of the twelve numbers."
            )

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.vectors), self.rows, self.bins


class ConeVectors(_Vectors):
    """ASTRA's `cone_vec`: a point source and a flat detector, placed freely in each view.

    A row of `vectors` holds four (x, y, z): the source, the detector's middle, the step to the
    next bin and the step to the next row. Rays start at the source, and pass through the detector.
    """

    _reach = 0.0, math.inf

    def _rays(self) -> tuple[Floats, Floats]:
        return cone_rays(self.vectors, self.rows, self.bins)


class ParallelVectors(_Vectors):
    """ASTRA's `parallel3d_vec`: as `ConeVectors`, with the rays' direction in place of a source."""

    _reach = -math.inf, math.inf

    def _rays(self) -> tuple[Floats, Floats]:
        direction, across, up = _detector(self.vectors, self.rows, self.bins)
        return _paired(across, direction), _paired(up, 0.0)


def cone_rays(vectors: Floats, rows: int, bins: int) -> tuple[Floats, Floats]:
    """The rays of `cone_vec` vectors, in two parts."""
    source, across, up = _detector(vectors, rows, bins)
    return _paired(source, across - source), _paired(0.0, up)


def _detector(vectors: Floats, rows: int, bins: int) -> tuple[Floats, Floats, Floats]:
    first, middle, across, up = np.split(vectors[:, None], 4, axis=2)
    return first, middle + centred(bins)[:, None] * across, centred(rows)[:, None] * up


def _paired(origins: Floats | float, directions: Floats | float) -> Floats:
    return np.stack(np.broadcast_arrays(origins, directions), -2)
