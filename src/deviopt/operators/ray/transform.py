"""The ray transform as a linear operator."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.operators.autograd import apply_real
from deviopt.operators.base import LinearOperator, at_least_float32
from deviopt.operators.norms import nonnegative_norm_bound
from deviopt.operators.ray import ops
from deviopt.operators.ray.backends import projectors_for
from deviopt.operators.ray.external import TorchRadonProjector
from deviopt.operators.ray.geometry import Geometry, Views, symmetry_classes
from deviopt.operators.ray.rays import Scan
from deviopt.operators.views import Indices


class RayTransform(LinearOperator):
    """Line integrals by Joseph's method: (..., H, W) → (..., angles, bins).

    The adjoint is the exact transpose. The input's device chooses the kernels, and half precision
    is widened to float32. `backend="torch_radon"` calls that package instead, whose adjoint is
    not exact.

    >>> from deviopt import ParallelBeam
    >>> RayTransform(ParallelBeam(2, angles=[0.0], bins=2))(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([[4., 6.]])
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        if backend not in ("auto", "torch_radon"):
            raise InputError(f"backend must be 'auto' or 'torch_radon', not {backend!r}.")
        self.geometry, self.backend = geometry, backend
        self.input_shape, self.output_shape = geometry.image_shape, geometry.sinogram_shape
        self._scan = Scan.encode(geometry)
        self._projectors = projectors_for(self._scan.numpy().tobytes())
        self._external = TorchRadonProjector(geometry) if backend == "torch_radon" else None

    def _apply(self, x: Tensor) -> Tensor:
        return apply_real(self._project, self._backproject, at_least_float32(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_real(self._backproject, self._project, at_least_float32(y))

    def norm(self) -> float:
        if self._projectors.norm is None:
            ours = RayTransform(self.geometry)
            bound = nonnegative_norm_bound(ours.T @ ours, self.input_shape, torch.float32)
            self._projectors.norm = bound
        return self._projectors.norm

    def subset(self, views: Views) -> RayTransform:
        """The transform for some of the views, at their share of the cost."""
        return RayTransform(self.geometry.subset(views), self.backend)

    def view_groups(self) -> list[Indices]:
        return symmetry_classes(self.geometry.angles)

    def absolute(self) -> LinearOperator:
        return self

    def _project(self, x: Tensor) -> Tensor:
        if self._external is not None:
            return self._external.project(x)
        sinogram: Tensor = ops.project(x, self._scan, self.output_shape)
        return sinogram

    def _backproject(self, y: Tensor) -> Tensor:
        if self._external is not None:
            return self._external.backproject(y)
        image: Tensor = ops.backproject(y, self._scan, self.input_shape)
        return image

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.geometry, self.backend)  # the tables are quicker to rebuild
