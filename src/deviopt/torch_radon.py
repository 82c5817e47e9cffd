"""torch-radon's classes on deviopt's kernels: `from deviopt.torch_radon import Radon`.

They run on any device, and their backprojection is the exact adjoint, in version 2 divided by a
pixel's area. `backend="torch_radon"` hands the work to the real package, where that is installed.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.operators import LinearOperator
from deviopt.operators.base import Shape, as_shape, at_least_float32
from deviopt.tomography.projectors import Rays, RayTransform
from deviopt.tomography.projectors.planar import geometry as planar
from deviopt.tomography.projectors.planar.geometry import as_angles
from deviopt.tomography.projectors.ramp import ramp_filter
from deviopt.tomography.projectors.volume import cone

__all__ = ["ConeBeam", "FanBeam", "ParallelBeam", "Radon", "RadonFanbeam", "Volume2D", "Volume3D"]

Angles = ArrayLike | Tensor


@dataclass
class Volume2D:
    """Version 2's image grid. `center` and `voxel_size` are (across, down), in detector units."""

    height: int = -1
    width: int = -1
    center: Sequence[float] = (0.0, 0.0)
    voxel_size: Sequence[float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        if not (isinstance(self.height, Integral) and isinstance(self.width, Integral)):
            raise InputError("Give Volume2D's center= and voxel_size= by their names.")
        self.width = self.width if self.width > 0 else self.height

    def set_size(self, height: int, width: int) -> None:
        self.height, self.width = height, width

    def has_size(self) -> bool:
        return self.height > 0 and self.width > 0


@dataclass
class Volume3D:
    """Version 2's grid for a `ConeBeam`. `center` and `voxel_size` are (across, down, along z)."""

    center: Sequence[float] = (0.0, 0.0, 0.0)
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0)
    depth: int = -1
    height: int = -1
    width: int = -1

    def set_size(self, depth: int, height: int, width: int) -> None:
        self.depth, self.height, self.width = depth, height, width

    def has_size(self) -> bool:
        return min(self.shape()) > 0

    def shape(self) -> tuple[int, int, int]:
        return self.depth, self.height, self.width


class _Projection:
    """The methods that all four classes for images share. Results have the dtype of their input.

    `angles` may be assigned or changed in place.
    """

    _sense = -1  # version 1 keeps its angles negated

    def __init__(
        self,
        geometry: Callable[..., planar.Geometry],
        resolution: int,
        clip_to_circle: bool,
        backend: str,
    ) -> None:
        self._geometry, self._backend, self.clip_to_circle = geometry, backend, clip_to_circle
        scan = geometry(resolution)
        self.resolution, self.det_count, self.det_spacing = resolution, scan.bins, scan.bin_width
        self.angles: Any = self._sense * torch.tensor(scan.angles, dtype=torch.float32)
        self._first_angles = self.angles.tolist(), scan.angles.tolist()
        self._grid: Any = None
        self._transform: LinearOperator
        self._use(Volume2D())

    def forward(self, x: Tensor) -> Tensor:
        """Project images (..., H, W) to sinograms (..., angles, det_count)."""
        return self._use(Volume2D())(self._clip(x)).to(x.dtype)

    def backprojection(self, sinogram: Tensor) -> Tensor:
        """Apply the adjoint."""
        return self._clip(self._use(Volume2D()).adjoint(sinogram)).to(sinogram.dtype)

    backward = backprojection

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """Filter so that `backprojection` of the result is FBP."""
        return _filtered(sinogram, filter_name)

    def _use(self, volume: Volume2D, angles: Angles | None = None) -> LinearOperator:
        shape = (volume.height, volume.width) if volume.has_size() else (self.resolution,) * 2
        views = as_angles(self.angles if angles is None else angles).tolist()
        rounded, exact = self._first_angles
        views = exact if views == rounded else [self._sense * angle for angle in views]
        grid = shape, tuple(volume.center), tuple(volume.voxel_size), views
        if grid == self._grid:
            return self._transform
        (across, down), (width, height) = grid[1:3]
        scan = partial(self._geometry, bin_width=self.det_spacing, angles=views)
        if width == height and across == down == 0:
            geometry: Any = scan(shape, pixel_size=width)
        else:  # only the general projector takes a grid that is off the axis, or not square
            reach = math.hypot(*shape) * max(width, height) + math.hypot(across, down)
            placing: Any = {"pixel_size": (1, height, width), "centre": (across, -down, 0)}
            ends = _ends_of_rays(scan(1), reach)
            geometry = Rays((1, *shape), *ends, **placing)
        self._transform, self._grid = RayTransform(geometry, self._backend), grid
        return self._transform

    def _clip(self, x: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return x
        size = x.shape[-1]
        squares = (torch.arange(size, device=x.device) - (size - 1) / 2) ** 2
        return x * (squares[:, None] + squares <= (self.det_count / 2) ** 2)


class Radon(_Projection):
    """Parallel beam, as in torch-radon 1."""

    def __init__(
        self,
        resolution: int,
        angles: Angles,
        det_count: int = -1,
        det_spacing: float = 1.0,
        clip_to_circle: bool = False,
        *,
        backend: str = "auto",
    ) -> None:
        bins = det_count if det_count > 0 else resolution
        angles = _listed(angles, is_range=_ends_in_a_count(angles))
        geometry = partial(planar.ParallelBeam, angles=angles, bins=bins, bin_width=det_spacing)
        super().__init__(geometry, resolution, clip_to_circle, backend)


class RadonFanbeam(_Projection):
    """Fan beam, as in torch-radon 1. Negative values choose the defaults.

    Without `det_distance` the spacing is 2, as it is there, even if another is given.
    """

    def __init__(
        self,
        resolution: int,
        angles: Angles,
        source_distance: float,
        det_distance: float = -1,
        det_count: int = -1,
        det_spacing: float = -1,
        clip_to_circle: bool = False,
        *,
        backend: str = "auto",
    ) -> None:
        if det_distance < 0 < det_spacing != 2:
            warnings.warn(
                f"Without det_distance, torch-radon 1 takes 2 for det_spacing={det_spacing}, and "
                "so does this class. Give det_distance too.",
                stacklevel=2,
            )
            det_spacing = 2
        self.source_distance = source_distance
        self.det_distance = det_distance if det_distance >= 0 else source_distance
        geometry = partial(
            planar.FanBeam,
            angles=_listed(angles, is_range=_ends_in_a_count(angles)),
            bins=det_count if det_count > 0 else resolution,
            bin_width=det_spacing if det_spacing > 0 else None,
            source_distance=source_distance,
            detector_distance=self.det_distance,
        )
        super().__init__(geometry, resolution, clip_to_circle, backend)


class _OnAVolume(_Projection):
    """Version 2 takes the image size from the last projection, or else from `volume`.

    Before it has either, the size is `det_count`.
    """

    volume: Volume2D
    _sense = 1

    def forward(self, x: Tensor, angles: Angles | None = None) -> Tensor:
        self.volume.set_size(*x.shape[-2:])
        A = self._use(self.volume, angles)
        return A(x if len(A.input_shape) == 2 else x.unsqueeze(-3)).to(x.dtype)

    def backprojection(
        self, sinogram: Tensor, angles: Angles | None = None, volume: Volume2D | None = None
    ) -> Tensor:
        """The adjoint, divided by a pixel's area."""
        A = self._use(volume := volume or self.volume, angles)
        image = (A.adjoint(sinogram) / math.prod(volume.voxel_size)).to(sinogram.dtype)
        return image if len(A.input_shape) == 2 else image.squeeze(-3)

    backward = backprojection


class ParallelBeam(_OnAVolume, Radon):
    """Parallel beam, as in torch-radon 2. A tuple of three `angles` is (start, end, count)."""

    def __init__(
        self,
        det_count: int,
        angles: Angles,
        det_spacing: float = 1.0,
        volume: Volume2D | Shape | int | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__(det_count, _listed(angles), det_count, det_spacing, backend=backend)
        self.volume = _as_volume(volume)


class FanBeam(_OnAVolume, RadonFanbeam):
    """Fan beam, as in torch-radon 2. The source is `det_count` from the axis by default."""

    def __init__(
        self,
        det_count: int,
        angles: Angles,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        volume: Volume2D | Shape | int | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        source = det_count if src_dist is None else src_dist
        detector = source if det_dist is None or det_dist < 0 else det_dist
        # A wide detector may be longer than the source distance allows an image to be.
        resolution = min(det_count, math.ceil(source * math.sqrt(2)) - 1)
        spacing = -1 if det_spacing is None else det_spacing
        angles, self.volume = _listed(angles), _as_volume(volume)
        super().__init__(resolution, angles, source, detector, det_count, spacing, backend=backend)


class ConeBeam:
    """Cone beam, as in torch-radon 2: (..., depth, H, W) → (..., angles, det_count_v, det_count_u).

    The source starts at the height `base_z`, and rises by `pitch` in a turn.
    """

    def __init__(
        self,
        det_count_u: int,
        angles: Angles,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_count_v: int = -1,
        det_spacing_u: float = 1.0,
        det_spacing_v: float = -1.0,
        pitch: float = 0.0,
        base_z: float = 0.0,
        volume: Volume3D | None = None,
    ) -> None:
        self.det_count_u, self.det_spacing_u = det_count_u, det_spacing_u
        self.det_count_v = det_count_v if det_count_v > 0 else det_count_u
        self.det_spacing_v = det_spacing_v if det_spacing_v > 0 else det_spacing_u
        self.src_dist = det_count_u if src_dist is None else src_dist
        self.det_dist = self.src_dist if det_dist is None else det_dist
        self.pitch, self.base_z, self.volume = pitch, base_z, volume or Volume3D()
        self.angles = torch.from_numpy(as_angles(_listed(angles)))
        self._latest: tuple[Any, RayTransform] | None = None

    # Its source circles the other way round, which is our scan of a volume with its rows reversed.
    def forward(self, x: Tensor, angles: Angles | None = None) -> Tensor:
        """Project volumes, at other `angles` if any are given."""
        self.volume.set_size(*x.shape[-3:])
        return self._transform(angles, self.volume)(x.flip(-2)).to(x.dtype)

    def backward(
        self, sinogram: Tensor, angles: Angles | None = None, volume: Volume3D | None = None
    ) -> Tensor:
        """The adjoint, divided by a voxel's volume."""
        volume = volume or self.volume
        if not volume.has_size():
            raise InputError("The volume has no size yet. Call its set_size, or forward, first.")
        x = self._transform(angles, volume).adjoint(sinogram).flip(-2)
        return (x / math.prod(volume.voxel_size)).to(sinogram.dtype)

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """Filter each row. As torch-radon does, it divides by the rows, and not by the views."""
        return _filtered(sinogram, filter_name)

    def _transform(self, angles: Angles | None, volume: Volume3D) -> RayTransform:
        turns = as_angles(self.angles if angles is None else angles)
        geometry = cone.ConeBeam(
            volume.shape(),
            turns,
            *(self.det_count_v, self.det_count_u, self.det_spacing_u, self.det_spacing_v),
            source_distance=self.src_dist,
            detector_distance=self.det_dist,
            heights=self.base_z + self.pitch * turns / (2 * math.pi),
            pixel_size=tuple(volume.voxel_size)[::-1],
            centre=volume.center,
        )
        key = repr(geometry), turns.tobytes(), geometry.heights.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, RayTransform(geometry)
        return self._latest[1]


def _filtered(sinogram: Tensor, filter_name: str) -> Tensor:
    filtered = ramp_filter(at_least_float32(sinogram), filter_name.lower())
    return (filtered * (math.pi / sinogram.shape[-2])).to(sinogram.dtype)


def _listed(angles: Angles, is_range: bool = True) -> Angles:
    if not (is_range and isinstance(angles, tuple) and len(angles) == 3):
        return angles
    start, end, count = angles
    count = require_count("The count in angles=(start, end, count)", count)
    return np.linspace(start, end, count, endpoint=False)


def _ends_in_a_count(angles: Any) -> bool:
    """Version 1 has no ranges, but no list of angles in radians ends in such a whole number."""
    is_triple = isinstance(angles, tuple) and len(angles) == 3
    return is_triple and isinstance(angles[2], Integral) and int(angles[2]) > 2 * math.pi


def _as_volume(volume: Volume2D | Shape | int | None) -> Volume2D:
    if isinstance(volume, Volume2D):
        return volume
    return Volume2D() if volume is None else Volume2D(as_shape(volume)[0], as_shape(volume)[-1])


def _ends_of_rays(scan: planar.Geometry, reach: float) -> tuple[Any, Any]:
    """Each (views, bins, 3). The rays go on for `reach` beyond the axis."""
    cos, sin = np.cos(scan.angles)[:, None, None], np.sin(scan.angles)[:, None, None]
    along, ahead = cos * [1, 0, 0] + sin * [0, 1, 0], cos * [0, 1, 0] - sin * [1, 0, 0]
    magnification, k = scan.perspective
    t, back = scan.bin_positions()[:, None] / magnification, 1 / k if k else reach
    return t * (1 - k * back) * along - back * ahead, t * (1 + k * reach) * along + reach * ahead
