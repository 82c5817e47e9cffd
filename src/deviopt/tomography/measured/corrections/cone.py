"""A measured scan as a cone beam: binned projections, and the volume that they cover."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deviopt.errors import InputError
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.projectors import ConeBeam
from deviopt.tomography.projectors.volume.regions import Box

READ_AT_ONCE = 1 << 24  # readings, if that makes a row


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
        middle_row = scan.options.middle_row
        self.middle_row = (scan.height - 1) / 2 if middle_row is None else middle_row
        padding = scan.survey.padding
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

    def projections(self, rows: range) -> Tensor:
        """Line integrals (views, rows, bins) for some rows of the binned detector."""
        return self.weighted_projections(rows, with_weights=False)[0]

    def weighted_projections(
        self, rows: range, with_weights: bool = True
    ) -> tuple[Tensor, Tensor | float, Tensor]:
        """Also their weights, and the share of each row's readings that is starved."""
        scan, n = self.scan, self.binning
        found = torch.empty(len(scan.angles), len(rows), self.geometry.bins)
        weights, starved = None, []
        count = max(READ_AT_ONCE // (len(scan.angles) * scan.bins * n), 1)
        for first in range(0, len(rows), count):
            part = rows[first : first + count]
            readings = scan.readings(n * part.start, n * part.stop)
            y, w = (a.transpose(0, 1)[..., self._skipped :] for a in scan.padded(readings))
            # Counts add up before their log is taken, as they would in a larger pixel.
            y = -avg_pool2d((-y).exp(), n).log() if scan.is_counts and n > 1 else avg_pool2d(y, n)
            found[:, first : first + count] = y
            if with_weights and weights is None and (w != 1).any():
                weights = torch.ones_like(found)
            if weights is not None:
                weights[:, first : first + count] = avg_pool2d(w, n)
            starved.append(readings.is_starved.reshape(len(part), -1).mean(1))
        return found, 1.0 if weights is None else weights, torch.from_numpy(np.concatenate(starved))

    def describe(self) -> dict[str, Any]:
        """What `MeasuredScan.describe` leaves out, or says of a fan."""
        options = self.scan.options
        return {
            "beam": "cone",
            "row_height": options.row_height or options.bin_width,
            "middle_row": self.middle_row,
            "rise": options.rise,
            "binning": self.binning,
            "pixel_size_mm": self.geometry.image_shape.voxel_size[2],
        }

    def _geometry(self) -> ConeBeam:
        scan, n = self.scan, self.binning
        options: Any = scan.options
        rows, bins = len(scan) // n, (scan.padded_geometry.bins - self._skipped) // n
        width, height = options.bin_width, options.row_height or options.bin_width
        v = (scan.rows.start + (n * rows - 1) / 2 - self.middle_row) * height
        off_centre = (n * bins - 1) / 2 - scan.axis - n * self.first_bin
        size = self._size_for(scan.padded_geometry.image_shape[0])
        scale = options.source_distance / (options.source_distance + options.detector_distance)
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
            source_distance=options.source_distance,
            detector_distance=options.detector_distance,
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
