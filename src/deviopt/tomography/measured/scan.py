"""Scans in: a measured scan as clean line integrals with their geometry."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.files import PathLike
from deviopt.functions.poisson import as_counts
from deviopt.io.arrays import Floats, LazyArray, Values
from deviopt.tomography.measured.corrections.detector import Detector, Readings
from deviopt.tomography.measured.corrections.estimates import noise_level
from deviopt.tomography.measured.corrections.survey import Survey
from deviopt.tomography.measured.readers.angles import read_angles, to_radians
from deviopt.tomography.measured.readers.formats import read_raw_scan
from deviopt.tomography.measured.readers.options import (
    LENGTHS,
    ScanOptions,
    completed,
    with_geometry_file,
)
from deviopt.tomography.measured.readers.raw import RawScan, swapped
from deviopt.tomography.projectors import FanBeam, Geometry, ParallelBeam

MAX_BINS = 1 << 14  # the image is bins × bins
MAX_SINOGRAM = 1 << 28
_PADDING_WEIGHT = 1e-5  # enough for a start, and too little to hold against the data


class MeasuredScan:
    """A scan on disk. It reads rows on demand, and estimates what its file leaves out.

    The keyword arguments are those of `ScanOptions`.
    """

    is_transmission = True
    """Whether it gives line integrals, and not counts that stay counts."""

    def __init__(self, path: PathLike, **options: Any) -> None:
        self.path, given = Path(path).expanduser(), with_geometry_file(ScanOptions(**options))
        raw = read_raw_scan(self.path, given.datasets)
        self.kind, self.options = raw.kind, completed(replace(given, geometry=None), raw)
        angles = _angles(self.options, self.path)
        frames = _oriented(raw, len(angles), self.options.layout)
        _, self.height, self.bins = frames.shape
        if not 8 <= self.bins <= MAX_BINS or len(angles) * self.bins > MAX_SINOGRAM:
            raise InputError(
                f"{self.path} declares {len(angles)} views of {self.bins} bins, outside the size "
                f"limit of 8 to {MAX_BINS:,} bins and 2^28 values a sinogram."
            )
        self.rows = _rows(self.options.rows, self.height)
        self.detector = Detector(frames, raw, self.options, self.rows)
        self.is_counts = self.detector.is_counts
        self.survey = Survey(self.detector, angles[:: self.options.view_step])

    def __len__(self) -> int:
        return len(self.rows)

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Line integrals (rows, views, bins) for a range of the chosen rows."""
        return _tensor(self.readings(start, stop).integrals)

    def readings(self, start: int = 0, stop: int | None = None) -> Readings:
        """`sinograms`, with their weights."""
        return self.survey.upright(self.rows[start:stop])

    def padded(self, readings: Readings) -> tuple[Tensor, Tensor]:
        """The line integrals and their weights, for `padded_geometry`."""
        y, weights = readings.integrals, readings.weights
        if padding := self.survey.padding:
            widths = (0, 0), (0, 0), (padding.before, padding.after)
            y = padding.applied(y)
            weights = np.pad(weights, widths, constant_values=_PADDING_WEIGHT)
        return _tensor(y), _tensor(weights)

    @cached_property
    def angles(self) -> Floats:
        """In radians, and in the sense of `geometry`."""
        return -self.survey.angles if self.survey.is_clockwise else self.survey.angles

    @cached_property
    def axis(self) -> float:
        """The bin that the rotation axis projects onto."""
        return self.survey.axis.bin

    @property
    def tilt(self) -> float:
        """Of the detector, as it is corrected."""
        return self.survey.tilt if self.is_transmission else 0.0

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the line integrals' noise, for a reading of weight 1."""
        return noise_level(self.survey.sample)

    @cached_property
    def signal(self) -> float:
        """The line integrals' root mean square."""
        return float(np.sqrt(np.square(self.survey.sample, dtype=np.float64).mean()))

    @cached_property
    def usual_reading(self) -> float:
        """The median line integral, at which `noise` holds."""
        return float(np.median(self.survey.sample))

    @property
    def through_the_axis(self) -> Values:
        """Some line integrals of rays that meet the axis."""
        return self.survey.sample[..., min(max(round(self.axis), 0), self.bins - 1)]

    @property
    def pixel_size(self) -> float | None:
        """A bin's width at the axis, in mm, if it is known."""
        width, source, detector = (getattr(self.options, name) for name in LENGTHS)
        return width if source is None else width * source / (source + detector)

    @cached_property
    def geometry(self) -> Geometry:
        """An image that is centred on the axis. It is as wide as the detector, or as the larger
        field that an offset detector sweeps out."""
        return self._geometry(0, 0, self.survey.fills_a_wider_field)

    @cached_property
    def padded_geometry(self) -> Geometry:
        """For an object that is wider than the field, a detector and an image that hold it."""
        padding = self.survey.padding
        return self._geometry(padding.before, padding.after, True) if padding else self.geometry

    @property
    def radius_in_pixels(self) -> float:
        """From the axis to the outermost ray of `padded_geometry`."""
        geometry = self.padded_geometry
        magnification, k = geometry.perspective
        t = (abs(geometry.bin_positions()).max() + geometry.bin_width / 2) / magnification
        return float(t / math.hypot(1, k * t) / geometry.pixel_size)

    def describe(self) -> dict[str, Any]:
        """What was read and what was inferred, as plain values."""
        flat = "flat fields" if self.detector.flat else "the detector's ends as the flat field"
        return self._as_stored() | {
            "values": f"counts, with {flat}" if self.is_counts else "line integrals",
            "rings": self.options.rings,
            "axis": self.axis,
            "noise": float(f"{self.noise:.4g}"),
            "pixel_size_mm": self.pixel_size,
            **self.survey.corrections(),
        }

    def doubts(self) -> list[str]:
        """Reasons why an image could be wrong even if it fits the data."""
        return self.survey.doubts()

    def _as_stored(self) -> dict[str, Any]:
        return {
            "format": self.kind,
            "rows": [self.rows.start, self.rows.stop],
            "views": len(self.angles),
            "bins": self.bins,
            "angles_in_degrees": np.rad2deg(self.survey.angles[[0, -1]]).round(4).tolist(),
            "beam": "parallel" if self.options.source_distance is None else "fan",
            **{name: getattr(self.options, name) for name in LENGTHS},
        }

    def _geometry(self, before: int, after: int, is_wide: bool) -> Geometry:
        width, source, detector = (getattr(self.options, name) for name in LENGTHS)
        bins, pixel, size = before + self.bins + after, self.pixel_size or 1.0, self.bins
        off_centre = (bins - 1) / 2 - self.axis - before
        if is_wide:  # by whole pixels at each side, and never so far as to hold the source
            widest = math.inf if source is None else math.sqrt(2) * source / pixel - 3
            size += 2 * max(math.ceil((min(bins + 2 * abs(off_centre), widest) - size) / 2), 0)
        shared: dict[str, Any] = {
            "bins": bins,
            "pixel_size": pixel,
            "detector_offset": off_centre * (width or 1.0),
        }
        if source is None:
            return ParallelBeam(size, self.angles, **shared)
        distances = {"source_distance": source, "detector_distance": detector}
        return FanBeam(size, self.angles, **shared, **distances)


class CountedScan(MeasuredScan):
    """Counts that stay counts, for PET and spectral CT. By default the axis is in the middle."""

    is_transmission = False

    def __init__(self, path: PathLike, **options: Any) -> None:
        super().__init__(path, **options)
        for name in ("tilt", "air", "padding"):
            if getattr(self.options, name):
                raise InputError(f"{name}= is for line integrals, not PET or spectral CT.")

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        values = _tensor(self.detector.stored(self.rows[start:stop]))
        return as_counts(f"The values in {self.path}", values)

    @cached_property
    def angles(self) -> Floats:
        return -self.survey.angles if self.options.clockwise else self.survey.angles

    @cached_property
    def axis(self) -> float:
        return (self.bins - 1) / 2 if self.options.axis is None else self.options.axis

    @cached_property
    def geometry(self) -> Geometry:
        return self._geometry(0, 0, False)

    @cached_property
    def padded_geometry(self) -> Geometry:
        return self.geometry

    def describe(self) -> dict[str, Any]:
        counted = {"values": "counts", "rings": None, "axis": self.axis, "noise": None}
        turned = {"clockwise": True} if self.options.clockwise else {}
        return self._as_stored() | counted | {"pixel_size_mm": self.pixel_size} | turned

    def doubts(self) -> list[str]:
        return []


def _tensor(values: Values) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))


def _angles(options: ScanOptions, scan: Path) -> Floats:
    if options.angles is None:
        also = ", or angles_dataset=" if options.dataset else ""
        raise InputError(f"{scan} carries no angles. Give angles=<file> or geometry=<file>{also}.")
    if isinstance(options.angles, str | os.PathLike):
        return read_angles(Path(options.angles).expanduser(), options.angle_units)
    return to_radians(options.angles, options.angle_units, f"the list for {scan}")


def _oriented(raw: RawScan, views: int, layout: str | None) -> LazyArray:
    """The frames as (views, rows, bins)."""
    frames, (first, second, _) = raw.frames, raw.frames.shape
    if layout is None and raw.kind in ("TIFF", "NumPy") and first == second == views:
        raise InputError(
            f"The first two axes of {frames.path} both match the {views} angles. "
            "Set layout=projections or layout=sinograms."
        )
    may_swap = first == 1 or raw.kind not in ("Data Exchange", "NXtomo")
    if layout == "sinograms" or (layout is None and may_swap and first != views == second):
        frames = swapped(frames)
    if frames.shape[0] != views:
        shape = raw.frames.shape[first == 1 :]
        raise InputError(
            f"There are {views} angles, but {frames.path} has the shape {shape}. Give one angle "
            "for each view, and store the views before the bins."
        )
    return frames


def _rows(chosen: Any, height: int) -> range:
    if chosen is None:
        return range(height)
    bounds = (chosen, chosen + 1) if isinstance(chosen, int) else chosen
    is_pair = len(bounds) == 2 and all(isinstance(bound, int) for bound in bounds)
    if not (is_pair and 0 <= bounds[0] < bounds[1] <= height):
        raise InputError(
            f"rows must be a row or [first, after the last] in 0 to {height}, not {chosen}."
        )
    return range(*bounds)
