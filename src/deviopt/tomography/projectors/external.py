"""An adapter to the real torch-radon package. It has been tested against a double only."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from torch import Tensor

from deviopt.errors import InputError, NoGuaranteeWarning
from deviopt.tomography.projectors.planar.geometry import FanBeam, Geometry


class TorchRadonProjector:
    """A geometry handed to version 1 or 2 of torch-radon, which measure in pixels."""

    def __init__(self, geometry: Geometry) -> None:
        try:
            package = import_module("torch_radon")
        except ImportError as error:
            raise InputError(
                "backend='torch_radon' needs the torch_radon package, which is not installed. "
                "Leave the backend out to use deviopt's own kernels."
            ) from error
        height, width = geometry.image_shape
        if height != width or geometry.detector_offset:
            raise InputError(
                "torch-radon takes neither a non-square image nor a detector offset. "
                "Leave the backend out to use deviopt's own kernels."
            )
        warnings.warn(
            "torch-radon's backprojection is not the exact adjoint of its projection, which "
            "weakens the convergence guarantees.",
            NoGuaranteeWarning,
            stacklevel=3,
        )
        self.pixel_size = geometry.pixel_size
        is_version_2 = hasattr(package, "ParallelBeam")
        self.radon = (_version_2 if is_version_2 else _version_1)(package, geometry)
        self._backward = self.radon.backward if is_version_2 else self.radon.backprojection

    def project(self, images: Tensor) -> Tensor:
        return self._call(self.radon.forward, images)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._call(self._backward, sinograms)

    def _call(self, method: Any, x: Tensor) -> Tensor:
        result: Tensor = method(x.reshape(-1, *x.shape[-2:]).float().contiguous())
        return self.pixel_size * result.reshape(*x.shape[:-2], *result.shape[-2:]).to(x.dtype)


def _version_1(package: Any, geometry: Geometry) -> Any:
    kind = package.RadonFanbeam if isinstance(geometry, FanBeam) else package.Radon
    settings = _in_pixels(geometry, "source_distance", "det_distance")
    return kind(geometry.image_shape[0], geometry.angles.astype(np.float32), **settings)


def _version_2(package: Any, geometry: Geometry) -> Any:
    kind = package.FanBeam if isinstance(geometry, FanBeam) else package.ParallelBeam
    if hasattr(package.Volume2D, "set_size"):
        (volume := package.Volume2D()).set_size(*geometry.image_shape)
    else:  # its first releases
        volume = package.Volume2D(*geometry.image_shape)
    settings = _in_pixels(geometry, "src_dist", "det_dist")
    return kind(angles=geometry.angles.astype(np.float32), volume=volume, **settings)


def _in_pixels(geometry: Geometry, source: str, detector: str) -> dict[str, float]:
    """The detector's settings, with these names for the two distances."""
    lengths = {"det_spacing": geometry.bin_width}
    if isinstance(geometry, FanBeam):
        lengths |= {source: geometry.source_distance, detector: geometry.detector_distance}
    return {"det_count": geometry.bins} | {k: v / geometry.pixel_size for k, v in lengths.items()}
