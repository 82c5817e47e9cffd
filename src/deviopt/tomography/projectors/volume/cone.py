"""Cone beam on a circle or a helix, and laminography."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from deviopt.errors import InputError, require_count, require_positive
from deviopt.io.arrays import Floats
from deviopt.tomography.projectors.planar.geometry import as_angles, as_floats, centred
from deviopt.tomography.projectors.volume.geometry import (
    ConeVectors,
    ParallelVectors,
    Sides,
    Size,
    VolumeGeometry,
    cone_rays,
)


class ConeBeam(VolumeGeometry):
    """A point source and a flat detector that turn about the z axis. Data are (views, rows, bins).

    Seen from above it is a `FanBeam`. A point's shadow lies at the height
    v = (z − h)·(Rs + Rd)/(Rs − x sin θ + y cos θ), and rows run the same way as slices.

    Args:
        angles: In radians.
        rows: By default these and the `bins` cover the volume's shadow. A helix needs them stated.
        bin_width: By default one magnified pixel. `row_height` is by default the same.
        heights: The height h of source and detector in each view. It grows steadily on a helix.
        offsets: Where the detector's middle lies, as (v, t): along its rows' axis, then its bins'.
        tilt: Turns the detector about its middle, in radians, from the t axis towards v. Any tilt
            needs the slower kernels.

    >>> ConeBeam(32, angles=[0.0, 0.5], source_distance=100, detector_distance=50).sinogram_shape
    (2, 42, 47)
    """

    _reach, _per_view = (0.0, math.inf), ("angles", "heights")

    def __init__(
        self,
        volume_size: Size,
        angles: ArrayLike | Tensor,
        rows: int | None = None,
        bins: int | None = None,
        bin_width: float | None = None,
        row_height: float | None = None,
        *,
        source_distance: float,
        detector_distance: float,
        heights: ArrayLike | Tensor | None = None,
        offsets: Sequence[float] = (0.0, 0.0),
        tilt: float = 0.0,
        pixel_size: Sides = 1.0,
        centre: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        super().__init__(volume_size, pixel_size, centre)
        self.angles = as_angles(angles)
        views = len(self.angles)
        heights = np.zeros(views) if heights is None else heights
        self.heights = as_floats("heights", heights, f"one for each of {views} views", views)
        self.offsets = tuple(as_floats("offsets", offsets, "a pair (v, t)", 2).tolist())
        self.tilt = float(as_floats("tilt", tilt, "one angle"))
        self.source_distance = require_positive("source_distance", source_distance)
        self.detector_distance = require_positive(
            "detector_distance", detector_distance, or_zero=True
        )
        if self.source_distance <= self.image_radius:
            raise InputError(
                f"source_distance={source_distance} puts the source inside the volume, whose edges "
                f"are {self.image_radius:.4g} from the axis. Give it in the unit of pixel_size."
            )
        if rows is None and self.is_helix:
            raise InputError("On a helix the detector's height is free, so rows must be given.")
        usual = self.image_shape.voxel_size[2] * self.perspective[0]
        self.bin_width = require_positive("bin_width", usual if bin_width is None else bin_width)
        self.row_height = require_positive(
            "row_height", self.bin_width if row_height is None else row_height
        )
        tall, wide = self._shadow()
        rows = math.ceil(tall / self.row_height) if rows is None else rows
        bins = math.ceil(wide / self.bin_width) if bins is None else bins
        self.rows, self.bins = require_count("rows", rows), require_count("bins", bins)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.angles), self.rows, self.bins

    @property
    def is_helix(self) -> bool:
        """Whether the source leaves one plane."""
        return bool(np.ptp(self.heights) > 0)

    @property
    def perspective(self) -> tuple[float, float]:
        """As for `Geometry`."""
        return 1 + self.detector_distance / self.source_distance, 1 / self.source_distance

    @property
    def image_radius(self) -> float:
        """The distance from the axis to the volume's furthest edge."""
        _, height, width = np.multiply(self.image_shape, self.image_shape.voxel_size) / 2
        return math.hypot(width + abs(self.centre[0]), height + abs(self.centre[1]))

    def bin_positions(self) -> Floats:
        """The coordinate t of each bin's centre, before any tilt."""
        return centred(self.bins) * self.bin_width + self.offsets[1]

    def row_positions(self) -> Floats:
        """The coordinate v of each row's centre, likewise."""
        return centred(self.rows) * self.row_height + self.offsets[0]

    def vectors(self) -> Floats:
        """The same scan as `ConeVectors` and ASTRA's `cone_vec` take it."""
        across, towards, up = _frames(self.angles)
        level, (v, t) = self.heights[:, None] * up, self.offsets
        cos, sin = math.cos(self.tilt), math.sin(self.tilt)
        source = level - self.source_distance * towards
        middle = level + self.detector_distance * towards + t * across + v * up
        to_next_bin = self.bin_width * (cos * across + sin * up)
        return np.hstack([source, middle, to_next_bin, self.row_height * (cos * up - sin * across)])

    def _rays(self) -> tuple[Floats, Floats]:
        return cone_rays(self.vectors(), self.rows, self.bins)

    def _shadow(self) -> tuple[float, float]:
        """The height and width of a detector that sees all of the volume."""
        (magnification, k), radius, (v, t) = self.perspective, self.image_radius, self.offsets
        top = self.image_shape[0] * self.image_shape.voxel_size[0] / 2
        top += abs(self.centre[2] - self.heights[0])
        tall = 2 * (magnification * top / (1 - k * radius) + abs(v))
        wide = 2 * (magnification * radius / math.sqrt(1 - (k * radius) ** 2) + abs(t))
        cos, sin = abs(math.cos(self.tilt)), abs(math.sin(self.tilt))
        return cos * tall + sin * wide, cos * wide + sin * tall


def laminography(
    volume_size: Size,
    angles: ArrayLike | Tensor,
    rows: int,
    bins: int,
    bin_width: float = 1.0,
    *,
    elevation: float,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
    pixel_size: Sides = 1.0,
) -> ConeVectors | ParallelVectors:
    """A scan of a flat object, whose rays rise through its slices at `elevation`, in radians.

    The detector faces the rays. They are parallel unless a `source_distance` is given.
    """
    across, level, z = _frames(as_angles(angles))
    rise, width = as_floats("elevation", elevation, "one angle"), bin_width
    towards, up = np.cos(rise) * level + np.sin(rise) * z, np.cos(rise) * z - np.sin(rise) * level
    middle = require_positive("detector_distance", detector_distance, or_zero=True) * towards
    detector = [middle, require_positive("bin_width", width) * across, width * up]
    if source_distance is None:
        vectors = np.hstack([towards, *detector])
        return ParallelVectors(volume_size, vectors, rows, bins, pixel_size=pixel_size)
    vectors = np.hstack(
        [-require_positive("source_distance", source_distance) * towards, *detector]
    )
    return ConeVectors(volume_size, vectors, rows, bins, pixel_size=pixel_size)


def _frames(angles: Floats) -> tuple[Floats, Floats, Floats]:
    """Unit vectors for each view: along the bins, towards the detector, and up."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    up = np.stack([zero, zero, zero + 1], 1)
    return np.stack([cos, sin, zero], 1), np.stack([-sin, cos, zero], 1), up
