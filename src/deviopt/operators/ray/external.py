"""An adapter to the real torch-radon package. It has been tested against a double only."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from torch import Tensor

from deviopt.errors import InputError, NoGuaranteeWarning
from deviopt.operators.ray.geometry import FanBeam, Geometry


class TorchRadonProjector:
    """A geometry handed to torch-radon's `Radon` or `RadonFanbeam`, which measure in pixels."""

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
        self.pixel_size = pixel = geometry.pixel_size
        kind = package.Radon
        settings = {"det_count": geometry.bins, "det_spacing": geometry.bin_width / pixel}
        if isinstance(geometry, FanBeam):
            kind = package.RadonFanbeam
            settings["source_distance"] = geometry.source_distance / pixel
            settings["det_distance"] = geometry.detector_distance / pixel
        self.radon = kind(height, geometry.angles.astype(np.float32), **settings)

    def project(self, images: Tensor) -> Tensor:
        return self._call(self.radon.forward, images)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._call(self.radon.backprojection, sinograms)

    def _call(self, method: Any, x: Tensor) -> Tensor:
        result: Tensor = method(x.reshape(-1, *x.shape[-2:]).float().contiguous())
        return self.pixel_size * result.reshape(*x.shape[:-2], *result.shape[-2:]).to(x.dtype)
