"""A measured scan as a cone beam: binned projections, and the volume that they cover."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deviopt.errors import InputError
from deviopt.runtime.allocation import empty
from deviopt.tomography.measured.corrections.frames import ALL
from deviopt.tomography.measured.corrections.readings import Readings, padded, rows_at_once
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.projectors import ConeBeam
from deviopt.tomography.projectors.volume.regions import Box, split

_FAR = 1e5  # detector widths; the rays of a source so far away are parallel


class Projections(NamedTuple):
    """Line integrals (views, rows, bins) of the binned detector, with their weights."""

    integrals: Tensor
    weights: Tensor | float
    starved: Tensor
    """That share of each row's readings."""


class ConeScan:
    """`geometry` has the binned detector, and the volume that its rows and bins span at the axis.

    For a truncated scan both are padded, and the `field` is the part of the volume that all views
    see. `wanted` is the part of the field which the options ask for.
    """

    def __init__(self, scan: MeasuredScan) -> None:
        self.scan, self.binning = scan, scan.options.binning
        if len(scan) < 2 * self.binning or scan.bins < 8 * self.binning:
            raise InputError(
                f"A cone beam needs 2 rows and 8 bins after binning={self.binning}, but the scan "
                f"has {len(scan)} and {scan.bins} before it. For a single row, set beam=fan."
            )
        self.middle_row, padding = scan.frames.middle_row, scan.survey.padding
        self.first_bin = padding.before // self.binning  # of those that were measured
        self._skipped = padding.before % self.binning
        self.geometry = self._geometry()
        slices, size, _ = self.geometry.image_shape
        margin = (size - self._size_for(scan.geometry.image_shape[0])) // 2
        self.field: Box = range(slices), range(margin, size - margin), range(margin, size - margin)
        self.wanted = self._region(scan.options.roi)

    @property
    def radius(self) -> float:
        """Of the field of view, in mm."""
        return self.geometry.image_shape[2] * self.geometry.image_shape.voxel_size[2] / 2

    def projections(
        self,
        spans: Sequence[range],
        device: torch.device,
        views: slice = ALL,
        with_weights: bool = True,
    ) -> Iterator[Projections]:
        """For each range of the binned rows. It reads the next ones meanwhile."""
        scan, n, count = self.scan, self.binning, len(self.scan.angles[views])
        step = max(rows_at_once(scan.frames, scan.survey.of_views(views), device) // n, 1)
        parts = [split(rows, step) for rows in spans]
        unbinned = (range(n * part.start, n * part.stop) for some in parts for part in some)
        stream = scan.readings(unbinned, device, views)
        for rows, some in zip(spans, parts, strict=True):
            found = empty((count, len(rows), self.geometry.bins), torch.empty(0, device=device))
            weights, starved = None, []
            for index, readings in enumerate(islice(stream, len(some))):
                place, (y, w) = np.s_[:, index * step : (index + 1) * step], self._binned(readings)
                found[place] = y
                if with_weights and weights is None and (w != 1).any():
                    weights = empty(found.shape, found).fill_(1)
                if weights is not None:
                    weights[place] = w
                starved.append(readings.starved.view(-1, n).mean(1))
            yield Projections(found, 1.0 if weights is None else weights, torch.cat(starved))
            del found, weights

    def _binned(self, readings: Readings) -> tuple[Tensor, Tensor]:
        y, w = (a.transpose(0, 1)[..., self._skipped :] for a in padded(readings, self.scan.survey))
        if (n := self.binning) == 1:
            return y, w
        # Counts add up before their log is taken, as they would in a larger pixel.
        y = -avg_pool2d((-y).exp(), n).log() if self.scan.is_counts else avg_pool2d(y, n)
        return y, avg_pool2d(w, n)

    def describe(self) -> dict[str, Any]:
        """What `MeasuredScan.describe` leaves out, or says of a fan."""
        options = self.scan.options
        return {
            "beam": options.beam or "parallel",
            "row_height": options.row_height or options.bin_width,
            "middle_row": self.middle_row,
            "rise": options.rise,
            "binning": self.binning,
            "pixel_size_mm": options.bin_width and self.geometry.image_shape.voxel_size[2],
        }

    def _geometry(self) -> ConeBeam:
        scan, n = self.scan, self.binning
        options: Any = scan.options
        rows, bins = len(scan) // n, (scan.padded_geometry.bins - self._skipped) // n
        width = options.bin_width or 1.0
        height, source = (
            options.row_height or width,
            options.source_distance or _FAR * bins * n * width,
        )
        v = (scan.rows.start + (n * rows - 1) / 2 - self.middle_row) * height
        off_centre = (n * bins - 1) / 2 - scan.axis - n * self.first_bin
        size = self._size_for(scan.padded_geometry.image_shape[0])
        scale = source / (source + (detector := options.detector_distance or 0.0))
        turns = np.unwrap(scan.survey.angles) / (2 * np.pi)
        heights = (options.rise or 0) * (turns - (turns.min() + turns.max()) / 2)
        slices = math.ceil(np.ptp(heights) / (n * height * scale)) or rows
        return ConeBeam(
            (slices, size, size),
            scan.angles,
            rows,
            bins,
            n * width * scan.survey.stretch,
            n * height,
            source_distance=source,
            detector_distance=detector,
            heights=heights,
            offsets=(v, off_centre * width * scan.survey.stretch),
            pixel_size=[n * scale * side for side in (height, width, width)],
            centre=(0, 0, scale * v),
        )

    def _size_for(self, unbinned: int) -> int:
        """It grows from the detector's width by whole voxels at each side."""
        margin = (unbinned - self.scan.bins) // (2 * self.binning)
        return self.scan.bins // self.binning + 2 * margin

    def _region(self, roi: Any) -> Box:
        whole, n = self.field, self.binning
        roi = [None] * 3 if roi is None else roi
        if not (isinstance(roi, list | tuple) and len(roi) == 3 and all(map(_is_span, roi))):
            raise InputError(
                "roi must be three pairs [first, after the last] of slices, rows and columns, such "
                f"as [[10,50],null,[0,90]], not {roi}."
            )
        if any(
            pair and pair[1] >= n * (len(span) + 1) for pair, span in zip(roi, whole, strict=True)
        ):
            sizes = tuple(n * len(span) for span in whole)
            raise InputError(f"roi={roi} reaches beyond the volume, which is {sizes} unbinned.")
        slices, rows, columns = (
            span[min(pair[0] // n, len(span) - 1) : -(-pair[1] // n)] if pair else span
            for pair, span in zip(roi, whole, strict=True)
        )
        return slices, rows, columns


def _is_span(pair: Any) -> bool:
    is_pair = isinstance(pair, list | tuple) and [type(end) for end in pair] == [int, int]
    return pair is None or (is_pair and 0 <= pair[0] < pair[1])
