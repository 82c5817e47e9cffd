"""Scan geometries: where each ray lies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deviopt.errors import InputError, require_constant, require_count, require_positive
from deviopt.io.arrays import Floats
from deviopt.operators.base import as_shape

Views = slice | Sequence[int] | NDArray[np.integer] | Tensor

_ANGLE_TOLERANCE = 2e-6  # a few float32 roundings of 2π


class ViewByView(ABC):
    """A scan whose attributes in `_per_view` have an entry for each view."""

    _per_view: ClassVar[tuple[str, ...]] = ("angles",)

    @property
    @abstractmethod
    def sinogram_shape(self) -> tuple[int, ...]: ...

    def subset(self, views: Views) -> Self:
        """The same scan with only some of its views."""
        subset, count = copy(self), self.sinogram_shape[0]
        try:
            chosen = np.arange(count)[views.cpu().numpy() if isinstance(views, Tensor) else views]
        except IndexError as error:
            raise InputError(f"The scan has {count} views: {error}.") from error
        if chosen.ndim != 1 or not chosen.size:
            raise InputError(f"A subset needs a list of at least one view, not {views!r}.")
        vars(subset).update({name: getattr(self, name)[chosen] for name in self._per_view})
        return subset

    def __repr__(self) -> str:
        settings = vars(self) | dict.fromkeys(self._per_view, f"<{self.sinogram_shape[0]} views>")
        if voxel := getattr(settings["image_shape"], "voxel_size", None):
            settings["pixel_size"] = voxel
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in settings.items())})"


class Geometry(ViewByView):
    """What all scans share. Lengths are in the unit of `pixel_size`, so pixels by default.

    Pixel (row, col) of an H×W image is at x = col − (W−1)/2, y = (H−1)/2 − row, times
    `pixel_size`. Bin k is at t = (k − (bins−1)/2)·`bin_width` + `detector_offset`.
    """

    def __init__(
        self,
        image_size: int | Sequence[int],
        angles: ArrayLike | Tensor,
        bins: int | None,
        bin_width: float,
        pixel_size: float,
        detector_offset: float,
    ) -> None:
        self.image_shape = as_shape(image_size)
        if len(self.image_shape) != 2:
            raise InputError(f"image_size must be a number or (height, width), not {image_size}.")
        require_constant("detector_offset", detector_offset)
        if not math.isfinite(detector_offset):
            raise InputError(f"detector_offset must be finite, but is {detector_offset}.")
        self.angles = _snap_to_symmetries(as_angles(angles))
        self.pixel_size = require_positive("pixel_size", pixel_size)
        self.bin_width = require_positive("bin_width", bin_width)
        self.detector_offset = float(detector_offset)
        if bins is None:
            bins = math.ceil(2 * (self._shadow_radius() + abs(detector_offset)) / self.bin_width)
        self.bins = require_count("bins", bins)

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.angles), self.bins

    @property
    def image_radius(self) -> float:
        """The distance from the axis to a corner of the image."""
        return math.hypot(*self.image_shape) / 2 * self.pixel_size

    def bin_positions(self) -> Floats:
        """The coordinate t of each bin's centre."""
        return centred(self.bins) * self.bin_width + self.detector_offset

    @property
    @abstractmethod
    def perspective(self) -> tuple[float, float]:
        """(m, k) with t = m·u / (1 + k·v), where u runs along the detector and v towards it."""

    def _shadow_radius(self) -> float:
        magnification, k = self.perspective
        return magnification * self.image_radius / math.sqrt(1 - (k * self.image_radius) ** 2)


class ParallelBeam(Geometry):
    """Parallel rays: t = x cos θ + y sin θ, with `angles` in radians.

    By default bins are one pixel wide and cover the image's diagonal.

    >>> ParallelBeam(image_size=64, angles=[0.0, 0.5]).sinogram_shape
    (2, 91)
    """

    def __init__(
        self,
        image_size: int | Sequence[int],
        angles: ArrayLike | Tensor,
        bins: int | None = None,
        bin_width: float | None = None,
        *,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
    ) -> None:
        bin_width = pixel_size if bin_width is None else bin_width
        super().__init__(image_size, angles, bins, bin_width, pixel_size, detector_offset)

    @property
    def perspective(self) -> tuple[float, float]:
        return 1.0, 0.0


class FanBeam(Geometry):
    """A point source and a flat detector, `source_distance` and `detector_distance` from the axis.

    t = (x cos θ + y sin θ)·(Rs + Rd)/(Rs − x sin θ + y cos θ). By default bins are one
    magnified pixel wide and cover the image's shadow.
    """

    def __init__(
        self,
        image_size: int | Sequence[int],
        angles: ArrayLike | Tensor,
        bins: int | None = None,
        bin_width: float | None = None,
        *,
        source_distance: float,
        detector_distance: float,
        pixel_size: float = 1.0,
        detector_offset: float = 0.0,
    ) -> None:
        self.source_distance = require_positive("source_distance", source_distance)
        self.detector_distance = require_positive(
            "detector_distance", detector_distance, or_zero=True
        )
        radius = math.hypot(*as_shape(image_size)) / 2 * pixel_size
        if source_distance <= radius:
            raise InputError(
                f"source_distance={source_distance} puts the source inside the image, whose "
                f"corners are {radius:.4g} from the axis. Give it in the unit of pixel_size."
            )
        bin_width = pixel_size * self.perspective[0] if bin_width is None else bin_width
        super().__init__(image_size, angles, bins, bin_width, pixel_size, detector_offset)

    @property
    def perspective(self) -> tuple[float, float]:
        return 1 + self.detector_distance / self.source_distance, 1 / self.source_distance


def centred(count: int) -> Floats:
    """Each index less the middle one."""
    return np.linspace(1 - count, count - 1, count, dtype=np.float64) / 2


def as_floats(name: str, values: ArrayLike | Tensor, form: str = "", *shape: int | None) -> Floats:
    """A finite array. If a `form` is named, it has this shape, where None stands for any length."""
    require_constant(name, values)
    if isinstance(values, Tensor):
        values = values.detach().cpu().to(torch.float64).numpy()
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from error
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not array.size or (form and not fits):
        raise InputError(f"{name} must be {form or 'points'}, but has the shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds non-finite values (NaN or infinity). Remove them.")
    return array


def as_angles(angles: ArrayLike | Tensor) -> Floats:
    return as_floats("angles", angles, "a non-empty 1-D list", None)


def symmetry_classes(angles: Floats) -> list[NDArray[np.intp]]:
    """Group the views that the square's eight symmetries map onto each other."""
    folded = np.abs(_from_nearest_axis(angles))
    order = np.argsort(folded, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(folded[order]) > _ANGLE_TOLERANCE) + 1)


def _from_nearest_axis(angles: Floats) -> Floats:
    return (angles + np.pi / 4) % (np.pi / 2) - np.pi / 4


def _snap_to_symmetries(angles: Floats) -> Floats:
    """Undo float32 rounding, which would hide the symmetries that make the kernels fast."""
    signed = _from_nearest_axis(angles)
    shift = np.zeros_like(angles)
    for views in symmetry_classes(angles):
        shift[views] = np.copysign(signed[views.min()], signed[views]) - signed[views]
    return np.where((abs(shift) > 1e-13) & (abs(shift) <= _ANGLE_TOLERANCE), angles + shift, angles)
