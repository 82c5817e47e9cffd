"""Scans in: a measured scan as clean line integrals with their geometry."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.files import PathLike
from deviopt.functions.poisson import as_counts
from deviopt.io.arrays import LazyArray, Values
from deviopt.io.scans.angles import read_angles, to_radians
from deviopt.io.scans.formats import RawScan, frames_in, read_raw_scan, swapped
from deviopt.io.scans.options import LENGTHS, ScanOptions, completed
from deviopt.operators import FanBeam, Geometry, ParallelBeam
from deviopt.operators.ray.geometry import Floats
from deviopt.preprocessing import corrections
from deviopt.preprocessing.estimates import find_axis, noise_level

MAX_BINS = 1 << 14  # the image is bins × bins
MAX_SINOGRAM = 1 << 28
_RING_WIDTH = 11


class MeasuredScan:
    """A scan on disk. It reads rows on demand, and estimates what its file leaves out.

    The keyword arguments are those of `ScanOptions`.
    """

    def __init__(self, path: PathLike, **options: Any) -> None:
        self.path = Path(path).expanduser()
        raw = read_raw_scan(self.path)
        self.kind, self.options = raw.kind, completed(ScanOptions(**options), raw)
        angles = _angles(self.options, self.path)
        self._frames = _oriented(raw, len(angles), self.options.layout)
        _, self.height, self.bins = self._frames.shape
        if not 8 <= self.bins <= MAX_BINS or len(angles) * self.bins > MAX_SINOGRAM:
            raise InputError(
                f"{self.path} declares {len(angles)} views of {self.bins} bins, outside the size "
                f"limit of 8 to {MAX_BINS:,} bins and 2^28 values a sinogram."
            )
        self.angles, self.rows = (
            angles[:: self.options.view_step],
            _rows(self.options.rows, self.height),
        )
        self._flat = self._field("flat", raw.flat)
        self._dark = self._field("dark", raw.dark)
        self.is_counts = self._holds_counts()

    def __len__(self) -> int:
        return len(self.rows)

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Line integrals (rows, views, bins) for a range of the chosen rows."""
        rows, values = self._read(start, stop)
        if self.is_counts:
            dark = (
                np.zeros_like(values[:, :1]) if self._dark is None else _typical(self._dark, rows)
            )
            flat = _open_beam(values) if self._flat is None else _typical(self._flat, rows)
            values = corrections.line_integrals(values, flat, dark)
        values = corrections.fill_gaps(values)
        if rings := self.options.rings:
            values = corrections.remove_rings(values, _RING_WIDTH if rings is True else rings)
        return torch.from_numpy(np.ascontiguousarray(values))

    @cached_property
    def axis(self) -> float:
        """The bin that the rotation axis projects onto."""
        if self.options.axis is not None:
            return self.options.axis
        is_fan = self.options.source_distance is not None
        return round(find_axis(self._sample, self.angles, is_fan), 2)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the line integrals' noise."""
        return noise_level(self._sample)

    @cached_property
    def usual_reading(self) -> float:
        """The median line integral, at which `noise` holds."""
        return float(np.median(self._sample))

    @property
    def through_the_axis(self) -> Values:
        """Some line integrals of rays that meet the axis."""
        return self._sample[..., min(max(round(self.axis), 0), self.bins - 1)]

    @property
    def pixel_size(self) -> float | None:
        """A bin's width at the axis, in mm, if it is known."""
        width, source, detector = (getattr(self.options, name) for name in LENGTHS)
        return width if source is None else width * source / (source + detector)

    @cached_property
    def geometry(self) -> Geometry:
        """An image that is centred on the axis and as wide as the detector."""
        width, source, detector = (getattr(self.options, name) for name in LENGTHS)
        pixel, offset = self.pixel_size or 1.0, ((self.bins - 1) / 2 - self.axis) * (width or 1.0)
        shared: dict[str, Any] = {"bins": self.bins, "pixel_size": pixel, "detector_offset": offset}
        if source is None:
            return ParallelBeam(self.bins, self.angles, **shared)
        distances = {"source_distance": source, "detector_distance": detector}
        return FanBeam(self.bins, self.angles, **shared, **distances)

    def describe(self) -> dict[str, Any]:
        """What was read and what was inferred, as plain values."""
        flat = "flat fields" if self._flat else "the detector's ends as the flat field"
        return {
            "format": self.kind,
            "rows": [self.rows.start, self.rows.stop],
            "views": len(self.angles),
            "bins": self.bins,
            "angles_in_degrees": np.rad2deg(self.angles[[0, -1]]).round(4).tolist(),
            "beam": "parallel" if self.options.source_distance is None else "fan",
            **{name: getattr(self.options, name) for name in LENGTHS},
            "values": f"counts, with {flat}" if self.is_counts else "line integrals",
            "rings": self.options.rings,
            "axis": self.axis,
            "noise": float(f"{self.noise:.4g}"),
            "pixel_size_mm": self.pixel_size,
        }

    def _read(self, start: int, stop: int | None) -> tuple[slice, Values]:
        chosen = self.rows[start:stop]
        rows = slice(chosen.start, chosen.stop)
        return rows, self._frames[:: self.options.view_step, rows].swapaxes(0, 1)

    @cached_property
    def _sample(self) -> Values:
        """A few rows for the estimates, since the middle one alone may be empty."""
        rows = sorted({int(share * len(self)) for share in (0.25, 0.5, 0.75)})
        return torch.cat([self.sinograms(row, row + 1) for row in rows]).numpy()

    def _field(self, name: str, stored: LazyArray | None) -> LazyArray | None:
        given, shape = getattr(self.options, name), self._frames.shape[1:]
        field = stored if given is None else frames_in(Path(given).expanduser())
        if field is not None and shape[0] == field.shape[0] == 1:  # lines for one sinogram
            field = swapped(field)
        if field is not None and field.shape[1:] != shape:
            raise InputError(f"The {name} fields are {field.shape[1:]}, but the views are {shape}.")
        return field

    def _holds_counts(self) -> bool:
        if self.options.values is not None:
            return self.options.values == "counts"
        if self._flat is not None or self._dark is not None:
            return True
        middle = self.rows[len(self) // 2]
        values = self._frames[:, middle : middle + 1].swapaxes(0, 1)
        # An object darkens counts, and raises line integrals.
        finite = values[np.isfinite(values)]
        return bool(finite.size and np.median(_open_beam(values)) > finite.mean() > 0)


class CountedScan(MeasuredScan):
    """Counts that stay counts, for PET and spectral CT. By default the axis is in the middle."""

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        values = torch.from_numpy(np.ascontiguousarray(self._read(start, stop)[1]))
        return as_counts(f"The values in {self.path}", values)

    @cached_property
    def axis(self) -> float:
        return (self.bins - 1) / 2 if self.options.axis is None else self.options.axis

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"values": "counts", "rings": None, "noise": None}


def _angles(options: ScanOptions, scan: Path) -> Floats:
    if options.angles is None:
        raise InputError(f"{scan} carries no angles. Give angles=<file> or geometry=<file>.")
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
    bounds = (
        (0, height)
        if chosen is None
        else (chosen, chosen + 1)
        if isinstance(chosen, int)
        else chosen
    )
    is_pair = len(bounds) == 2 and all(isinstance(bound, int) for bound in bounds)
    if not (is_pair and 0 <= bounds[0] < bounds[1] <= height):
        raise InputError(
            f"rows must be a row or [first, after the last] in 0 to {height}, not {chosen}."
        )
    return range(*bounds)


def _typical(field: LazyArray, rows: slice) -> Values:
    """The median of flat or dark frames, which a cosmic ray in one of them does not disturb."""
    median: Values = np.median(field[:, rows], axis=0)[:, None]
    return median


def _open_beam(counts: Values) -> Values:
    """The counts at the detector's ends, per row."""
    border = max(counts.shape[-1] // 50, 1)
    ends = np.nan_to_num(np.concatenate([counts[..., :border], counts[..., -border:]], axis=-1))
    beam: Values = np.median(ends, axis=(-2, -1), keepdims=True)
    return beam
