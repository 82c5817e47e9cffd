"""The ray transform as a linear operator."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_one_of, require_shape
from deviopt.operators.autograd import Map, apply_real, on_parts
from deviopt.operators.base import LinearOperator, at_least_float32
from deviopt.operators.coarsening import Coarsening
from deviopt.operators.metric import AlongDetector, Metric
from deviopt.operators.normal_model import Modeller
from deviopt.operators.norms import collatz_bound, ones_for_set_up
from deviopt.operators.views import Indices
from deviopt.tomography.projectors import ops
from deviopt.tomography.projectors.backends import projectors_of
from deviopt.tomography.projectors.coarse import coarse_scan, merged
from deviopt.tomography.projectors.external import TorchRadonProjector
from deviopt.tomography.projectors.normal import normal_model
from deviopt.tomography.projectors.planar.fbp import fan_fbp, parallel_fbp
from deviopt.tomography.projectors.planar.geometry import FanBeam, Geometry, Views, symmetry_classes
from deviopt.tomography.projectors.planar.rays import Scan
from deviopt.tomography.projectors.redundancy import view_shares
from deviopt.tomography.projectors.shared import SharedViews
from deviopt.tomography.projectors.volume.cone import ConeBeam
from deviopt.tomography.projectors.volume.fdk import fdk
from deviopt.tomography.projectors.volume.geometry import VolumeGeometry
from deviopt.tomography.projectors.volume.visibility import Visibility

# By the number of axes. Slices are barely coupled, so a volume's bound is slow to settle.
_NORM_TOLERANCES = {2: 1e-4, 3: 0.05}


class RayTransform(LinearOperator, supports_autograd=True, can_replay=True):
    """Line integrals by Joseph's method: (..., H, W) → (..., angles, bins).

    For a volume's geometry it is (..., Z, H, W) → (..., views, rows, bins).

    The adjoint is the exact transpose. The input's device chooses the kernels, and half precision
    is widened to float32. `backend="torch_radon"` calls that package instead, whose adjoint is
    not exact. With `distributed`, the processes that `torchrun` started share the views.

    >>> from deviopt import ParallelBeam
    >>> RayTransform(ParallelBeam(2, angles=[0.0], bins=2))(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([[4., 6.]])
    """

    geometry: Any
    is_nonnegative = True

    def __init__(
        self,
        geometry: Geometry | VolumeGeometry,
        backend: str = "auto",
        *,
        distributed: bool = False,
    ) -> None:
        require_one_of("backend", backend, ("auto", "torch_radon"))
        self.geometry, self.backend, self.distributed = geometry, backend, distributed
        self.input_shape, self.output_shape = geometry.image_shape, geometry.sinogram_shape
        self._image_shape = tuple(self.input_shape)  # torch.compile takes no subclass
        self._external: TorchRadonProjector | SharedViews | None = None
        if isinstance(geometry, Geometry):
            self._scan, self._data_shape = Scan.encode(geometry), self.output_shape
            self._external = TorchRadonProjector(geometry) if backend == "torch_radon" else None
        elif backend == "auto":
            lines = geometry.lines()
            self._scan, self._data_shape = lines.encode(), lines.data_shape
        else:
            raise InputError("torch-radon has no 3-D geometry here. Leave backend out.")
        self._projectors = projectors_of(self._scan, len(self.input_shape))
        self.can_replay = backend == "auto" and not distributed
        if distributed:
            shapes, alone = (self.input_shape, self.output_shape), RayTransform(geometry, backend)
            self._external = SharedViews(alone.subset, shapes, self._scan)

    def _apply(self, x: Tensor) -> Tensor:
        return apply_real(self._project, self._backproject, at_least_float32(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return apply_real(self._backproject, self._project, at_least_float32(y))

    def norm(self) -> float:
        # Sharing is only safe if every process takes part, whatever it has cached.
        if self.distributed:
            return self.remembered("norm", self._bound)
        if (known := self._projectors.current()).norm is None:
            known.norm = self._bound()
        return known.norm

    @torch.no_grad()
    def _bound(self) -> float:
        ours, shape = RayTransform(self.geometry, distributed=self.distributed), self.input_shape
        ones = ones_for_set_up(shape, torch.float32)
        return float(collatz_bound(ours.T @ ours, ones, _NORM_TOLERANCES[len(shape)]))

    def subset(self, views: Views) -> RayTransform:
        """The transform for some of the views, at their share of the cost."""
        return RayTransform(self.geometry.subset(views), self.backend, distributed=self.distributed)

    def view_groups(self) -> list[Indices]:
        if isinstance(self.geometry, Geometry):
            return symmetry_classes(self.geometry.angles)
        return super().view_groups()

    def metric(self) -> Metric:
        if not self._is_a_circle_or_helix:
            return AlongDetector() if len(self.output_shape) > 1 else super().metric()
        geometry, source = self.geometry, getattr(self.geometry, "source_distance", math.inf)
        fan = math.atan(geometry.image_radius / 2 / source)  # that of the longer rays
        off_diagonal = abs(geometry.angles % (math.pi / 2) - math.pi / 4)
        lengths = 1 / np.cos(math.pi / 4 - (off_diagonal - fan).clip(0))
        return AlongDetector(lengths, None if getattr(geometry, "is_helix", 0) else geometry.angles)

    def approximate_inverse(self) -> Map | None:
        """FBP or FDK, with Hann's window. FDK fades where not all views see, so it is continued."""
        invert = partial(filtered_backprojection, self.geometry, filter_name="hann")
        if isinstance(cone := self.geometry, ConeBeam) and not (cone.is_helix or cone.tilt):
            return lambda y: self.visibility(y.device).to_all.continued(invert(y))
        return invert if self._is_a_circle_or_helix else None

    def visibility(self, device: torch.device) -> Visibility:
        """Of a cone beam."""
        return self.remembered(("seen", device), lambda: Visibility.of(self.geometry, device))

    def coarsened(self) -> Coarsening | None:
        def find() -> Coarsening | None:
            if not self._is_a_circle_or_helix or (found := coarse_scan(self.geometry)) is None:
                return None
            A = RayTransform(found[0], self.backend, distributed=self.distributed)
            return Coarsening(A, partial(merged, found[1]), 0.5 / math.prod(found[1]))

        return self.remembered("coarse", find)

    def normal_model(self) -> Modeller | None:
        model = partial(normal_model, self, self.geometry, RayTransform)
        return model if self._is_a_circle_or_helix else None

    @property
    def is_well_sampled(self) -> bool:  # type: ignore[override]
        """An image's scan over half a turn, with a view for every second pixel of its width."""
        if not isinstance(self.geometry, Geometry) or 2 * self.views < max(self.input_shape):
            return False
        return bool(view_shares(self.geometry.angles, math.pi)[0].sum() >= 0.95 * math.pi)

    @property
    def _is_a_circle_or_helix(self) -> bool:
        return isinstance(self.geometry, Geometry | ConeBeam)

    def _project(self, x: Tensor) -> Tensor:
        if self._external is not None:
            return self._external.project(x)
        sinogram = ops.call("project", x, self._scan, self._data_shape)
        return sinogram.view(x.shape[: -len(self.input_shape)] + self.output_shape)

    def _backproject(self, y: Tensor) -> Tensor:
        if self._external is not None:
            return self._external.backproject(y)
        y = y.reshape(y.shape[: -len(self.output_shape)] + self._data_shape)
        return ops.call("backproject", y, self._scan, self._image_shape)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tables are quicker to rebuild.
        return partial(type(self), distributed=self.distributed), (self.geometry, self.backend)


def filtered_backprojection(geometry: Geometry | ConeBeam, y: Tensor, filter_name: str) -> Tensor:
    """FBP or FDK. `deviopt.fbp` explains it."""
    require_shape("The sinogram", y, geometry.sinogram_shape)
    require_finite("The sinogram", y)

    def invert(real: Tensor) -> Tensor:
        if isinstance(geometry, ConeBeam):
            return fdk(geometry, lambda views: real[..., views, :, :], filter_name)
        if isinstance(geometry, FanBeam):
            return fan_fbp(geometry, real, filter_name)
        return parallel_fbp(RayTransform, geometry, real, filter_name)

    return on_parts(invert, at_least_float32(y))
