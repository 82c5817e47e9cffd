"""torch-radon's classes on deviopt's kernels: `from deviopt.torch_radon import Radon`.

They run on any device, and their backprojection is the exact adjoint. `backend="torch_radon"`
hands the work to the real package, where that is installed.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deviopt import operators
from deviopt.operators.base import Shape, at_least_float32
from deviopt.operators.ray.fbp import ramp_filter

__all__ = ["FanBeam", "ParallelBeam", "Radon", "RadonFanbeam"]

Angles = ArrayLike | Tensor


class _Projection:
    """The methods that all four classes share. Results have the dtype of their input."""

    def __init__(
        self,
        geometry: Callable[[Shape], operators.Geometry],
        resolution: int,
        clip_to_circle: bool,
        backend: str,
    ) -> None:
        self._geometry, self._backend, self.clip_to_circle = geometry, backend, clip_to_circle
        self._use((resolution, resolution))
        scan = self._transform.geometry
        self.resolution, self.det_count, self.det_spacing = resolution, scan.bins, scan.bin_width
        self.angles = torch.tensor(scan.angles, dtype=torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        """Project images (..., H, W) to sinograms (..., angles, det_count)."""
        return self._transform(self._clip(x)).to(x.dtype)

    def backprojection(self, sinogram: Tensor) -> Tensor:
        """Apply the adjoint."""
        return self._clip(self._transform.adjoint(sinogram)).to(sinogram.dtype)

    backward = backprojection

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """Filter so that `backprojection` of the result is FBP."""
        filtered = ramp_filter(at_least_float32(sinogram), filter_name.lower())
        return (filtered * (math.pi / sinogram.shape[-2])).to(sinogram.dtype)

    def _use(self, shape: Shape) -> None:
        self._transform = operators.RayTransform(self._geometry(shape), self._backend)

    def _clip(self, x: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return x
        size = x.shape[-1]
        squares = (torch.arange(size, device=x.device) - (size - 1) / 2) ** 2
        return x * (squares[:, None] + squares <= (size / 2) ** 2)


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
        geometry = partial(operators.ParallelBeam, angles=angles, bins=bins, bin_width=det_spacing)
        super().__init__(geometry, resolution, clip_to_circle, backend)


class RadonFanbeam(_Projection):
    """Fan beam, as in torch-radon 1. Negative values choose the defaults."""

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
        self.source_distance = source_distance
        self.det_distance = det_distance if det_distance >= 0 else source_distance
        geometry = partial(
            operators.FanBeam,
            angles=angles,
            bins=det_count if det_count > 0 else resolution,
            bin_width=det_spacing if det_spacing > 0 else None,
            source_distance=source_distance,
            detector_distance=self.det_distance,
        )
        super().__init__(geometry, resolution, clip_to_circle, backend)


class _SizedByInput(_Projection):
    """Version 2 takes the image size from the last projection; before any, it is `det_count`."""

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != self._transform.input_shape:
            self._use(tuple(x.shape[-2:]))
        return super().forward(x)


class ParallelBeam(_SizedByInput, Radon):
    """Parallel beam, as in torch-radon 2."""

    def __init__(
        self, det_count: int, angles: Angles, det_spacing: float = 1.0, *, backend: str = "auto"
    ) -> None:
        super().__init__(det_count, angles, det_count, det_spacing, backend=backend)


class FanBeam(_SizedByInput, RadonFanbeam):
    """Fan beam, as in torch-radon 2. The source is `det_count` from the axis by default."""

    def __init__(
        self,
        det_count: int,
        angles: Angles,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        source = det_count if src_dist is None else src_dist
        detector = -1 if det_dist is None else det_dist
        # A wide detector may be longer than the source distance allows an image to be.
        resolution = min(det_count, math.ceil(source * math.sqrt(2)) - 1)
        spacing = -1 if det_spacing is None else det_spacing
        super().__init__(resolution, angles, source, detector, det_count, spacing, backend=backend)
