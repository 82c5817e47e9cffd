"""Scans in: a measured scan as clean line integrals with their geometry."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.functions.poisson import as_counts
from deviopt.io.arrays import Floats, LazyArray, Values
from deviopt.runtime.devices import CPU
from deviopt.storage.files import PathLike
from deviopt.tomography.measured.corrections.alignment import units_by_the_views
from deviopt.tomography.measured.corrections.deciding import as_given, surveyed
from deviopt.tomography.measured.corrections.edges import Padding
from deviopt.tomography.measured.corrections.fields import look_like_counts
from deviopt.tomography.measured.corrections.frames import ALL, Frames
from deviopt.tomography.measured.corrections.readings import Readings, streamed
from deviopt.tomography.measured.corrections.report import corrections_in, doubts_in
from deviopt.tomography.measured.corrections.survey import Survey
from deviopt.tomography.measured.plane import pixel_size_of, plane_of
from deviopt.tomography.measured.readers.angles import as_numbers, listed_angles, to_radians
from deviopt.tomography.measured.readers.formats import read_raw_scan
from deviopt.tomography.measured.readers.options import (
    LENGTHS,
    ScanOptions,
    completed,
    with_geometry_file,
)
from deviopt.tomography.measured.readers.orientation import (
    FEWEST_BINS,
    lie_on_their_side,
    upright,
    views_first,
)
from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.projectors import Geometry

MAX_BINS = 1 << 14  # the image is bins × bins
MAX_SINOGRAM = 1 << 28


class MeasuredScan:
    """A scan on disk. It reads rows on demand, and estimates what its file leaves out.

    The keyword arguments are those of `ScanOptions`.
    """

    is_transmission = True
    """Whether it gives line integrals, and not counts that stay counts."""

    def __init__(self, path: PathLike, **options: Any) -> None:
        self.path, given = Path(path).expanduser(), with_geometry_file(ScanOptions(**options))
        raw = read_raw_scan(self.path, given.datasets, given.angles is not None)
        self.kind, self.options = raw.kind, completed(replace(given, geometry=None), raw)
        self._refuse_unused()
        angles, units, source = _listed_angles(self.options, self.path)
        frames = views_first(raw, len(angles), self.options.layout)
        self._guessed_its_side = self.options.horizontal_axis is None and self._is_on_its_side(
            raw, frames
        )
        if self._guessed_its_side:
            self.options = replace(self.options, horizontal_axis=True)
            self._guessed_its_side = not raw.is_turned and frames.shape[2] >= FEWEST_BINS
        stand_up = upright(raw, bool(self.options.horizontal_axis))
        frames = stand_up(frames)
        _, self.height, self.bins = frames.shape
        if not FEWEST_BINS <= self.bins <= MAX_BINS or len(angles) * self.bins > MAX_SINOGRAM:
            raise InputError(
                f"{self.path} declares {len(angles)} views of {self.bins} bins, outside the size "
                f"limit of 8 to {MAX_BINS:,} bins and 2^28 values a sinogram."
            )
        self.rows = _rows(self.options.rows, self.height)
        self.frames = Frames(frames, raw, self.options, self.rows, stand_up)
        if units is None and np.ptp(angles) > 2.1 * np.pi:
            [row] = self.frames.stored(range(first := self.frames.typical_row, first + 1))
            units = units_by_the_views(row, angles[:: self.options.view_step])
        self._given_angles = to_radians(angles, units, source)[:: self.options.view_step]

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def survey(self) -> Survey:
        """All that is decided about the scan, from a few of its rows."""
        return surveyed(self.frames, self._given_angles)

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Line integrals (rows, views, bins) for a range of the chosen rows."""
        return next(self.readings([range(len(self))[start:stop]])).integrals

    def readings(
        self, spans: Iterable[range], device: torch.device = CPU, views: slice = ALL
    ) -> Iterator[Readings]:
        """`sinograms` with their weights, for each range. It reads the next ones meanwhile."""
        rows = [self.rows[span.start : span.stop] for span in spans]
        return streamed(self.frames, self.survey, rows, device, views)

    def checksum(self, span: range) -> int:
        """Of all that this range of the chosen rows is made from."""
        return self.frames.checksum(self.survey.rows_for(self.rows[span.start : span.stop]))

    @property
    def angles(self) -> Floats:
        """In radians, and in the sense of `geometry`."""
        return self.survey.turned_angles

    @property
    def axis(self) -> float:
        """The bin that the rotation axis projects onto."""
        return self.survey.axis.bin

    @property
    def is_counts(self) -> bool:
        return self.survey.is_counts

    @property
    def noise(self) -> float:
        """The standard deviation of the line integrals' noise, for a reading of weight 1."""
        return self.survey.noise

    @property
    def through_the_axis(self) -> Values:
        """Some line integrals of rays that meet the axis."""
        return self.survey.sample[..., min(max(round(self.axis), 0), self.bins - 1)]

    @property
    def pixel_size(self) -> float | None:
        """A bin's width at the axis, in mm, if it is known."""
        return pixel_size_of(self.options)

    @cached_property
    def geometry(self) -> Geometry:
        """An image that is centred on the axis. It is as wide as the detector, or as the larger
        field that an offset detector sweeps out."""
        return plane_of(self.options, self.survey, self.bins, Padding())

    @cached_property
    def padded_geometry(self) -> Geometry:
        """For an object that is wider than the field, a detector and an image that hold it."""
        padding = self.survey.padding
        return plane_of(self.options, self.survey, self.bins, padding) if padding else self.geometry

    @property
    def radius_in_pixels(self) -> float:
        """From the axis to the outermost ray of `padded_geometry`."""
        geometry = self.padded_geometry
        magnification, k = geometry.perspective
        t = (abs(geometry.bin_positions()).max() + geometry.bin_width / 2) / magnification
        return float(t / math.hypot(1, k * t) / geometry.pixel_size)

    def describe(self) -> dict[str, Any]:
        """What was read and what was inferred, as plain values."""
        flat = "the scanner's white level" if self.frames.white_level else "the detector's ends"
        flat = "flat fields" if self.frames.flat else f"{flat} as the flat field"
        return self._as_stored() | {
            "values": f"counts, with {flat}" if self.is_counts else "line integrals",
            "rings": self.options.rings,
            "axis": self.axis,
            "noise": float(f"{self.noise:.4g}"),
            "pixel_size_mm": self.pixel_size,
            **corrections_in(self.survey, self.frames),
        }

    def doubts(self) -> list[str]:
        """Reasons why an image could be wrong even if it fits the data."""
        return [*self._doubts_of_its_side(), *doubts_in(self.survey, self.frames)]

    def _refuse_unused(self) -> None:
        idle = ["flat", "dark", "flat_dataset", "dark_dataset"]
        if not self.is_transmission:
            idle += ["rings", "tilt", "air", "padding", "shifts", "curved", "hardening"]
        kind = "line integrals" if self.is_transmission else "PET or spectral CT"
        for name in idle * (self.options.values == "line_integrals" or not self.is_transmission):
            if isinstance(value := getattr(self.options, name), np.ndarray) or value:
                raise InputError(f"{name}= is not for {kind}. Leave out {name}.")

    def _doubts_of_its_side(self) -> list[str]:
        note = (
            "The rotation axis lies along the frames' rows, so they are transposed. The image may "
            "be mirrored. horizontal_axis=true turns this note off, and false undoes it."
        )
        return [note] * self._guessed_its_side

    def _is_on_its_side(self, raw: RawScan, frames: LazyArray) -> bool:
        """A helix moves its shadow along the axis too, and a known scanner says which is which."""
        options = self.options
        if options.rise or ("beam" in raw.settings and not raw.is_turned):
            return False
        if not self.is_transmission or options.values == "line_integrals":
            return lie_on_their_side(frames, lambda _: False)
        are_counts = bool(options.values or options.flat or raw.flat)
        return lie_on_their_side(frames, lambda frame: are_counts or look_like_counts(frame))

    def _as_stored(self) -> dict[str, Any]:
        return {
            "format": self.kind,
            "rows": [self.rows.start, self.rows.stop],
            "views": len(self.angles),
            "bins": self.bins,
            "angles_in_degrees": np.rad2deg(self.survey.angles[[0, -1]]).round(4).tolist(),
            "beam": "parallel" if self.options.source_distance is None else "fan",
            **{name: getattr(self.options, name) for name in LENGTHS},
            **({"horizontal_axis": True} if self.options.horizontal_axis else {}),
        }


class CountedScan(MeasuredScan):
    """Counts that stay counts, for PET and spectral CT. By default the axis is in the middle."""

    is_transmission = False

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        values = torch.from_numpy(self.frames.stored(self.rows[start:stop]))
        return as_counts(f"The values in {self.path}", values)

    @cached_property
    def survey(self) -> Survey:
        return as_given(self.frames, self._given_angles)

    def describe(self) -> dict[str, Any]:
        counted = {"values": "counts", "rings": None, "axis": self.axis, "noise": None}
        turned = {"clockwise": True} if self.options.clockwise else {}
        return self._as_stored() | counted | {"pixel_size_mm": self.pixel_size} | turned

    def doubts(self) -> list[str]:
        return self._doubts_of_its_side()


def _listed_angles(options: ScanOptions, scan: Path) -> tuple[Floats, str | None, str]:
    """With their units, if those are known, and where they come from."""
    if options.angles is None:
        also = ", or angles_dataset=" if options.dataset else ""
        raise InputError(f"{scan} carries no angles. Give angles=<file> or geometry=<file>{also}.")
    if isinstance(options.angles, str | os.PathLike):
        path = Path(options.angles).expanduser()
        return *listed_angles(path, options.angle_units), str(path)
    source = f"the list for {scan}"
    return as_numbers(options.angles, source), options.angle_units, source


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
