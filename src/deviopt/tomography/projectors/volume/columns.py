"""The fast CPU back end, for scans whose detector columns are upright."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deviopt.io.arrays import Floats
from deviopt.runtime.allocation import empty
from deviopt.runtime.jit import scratch, thread_count
from deviopt.tomography.projectors.planar.rays import ONE, Integers
from deviopt.tomography.projectors.volume import column_kernels as kernels
from deviopt.tomography.projectors.volume.lines import FAR, TIE, Lines
from deviopt.tomography.projectors.volume.resampling import LANES, packing_for, whole_vectors

_VIEWS = 40  # at a time, which bounds the scratch memory
_BAND = 16  # planes that are finished together, so that they stay in cache
_MOST_ROWS_PER_SLICE = 16  # or slices per row; beyond that, tracing each ray is as quick
_TALLEST = 30_000  # what the fixed point of `resampling` can hold


@dataclass(frozen=True)
class Columns:
    """The path of each detector column, with views and bins flattened."""

    transposed: NDArray[np.bool_]
    """Whether it steps along the volume's last axis."""
    paths: Integers
    """Its place across plane 0 and its slope, in fixed point; its first step and its end."""
    rises: Floats
    """Row r is at z = rises[0] + step·rises[1] + r·(rises[2] + step·rises[3])."""
    strides: tuple[float, float]
    """The least and the largest distance between rows, in slices."""

    @classmethod
    def of(cls, lines: Lines) -> Columns | None:
        """None unless the rows differ by an even step in z, and no ray is steeper than 45°."""
        (_, rows, bins), (depth, height, width) = lines.data_shape, lines.shape
        per_row = (lines.rows[:, -1] - lines.rows[:, 0]) / max(rows - 1, 1)
        per_row[..., 1:] = 0
        even = lines.rows[:, :1] + np.arange(rows)[:, None, None] * per_row[:, None]
        if not 1 < rows < _TALLEST > depth or abs(even - lines.rows).max() > 1e-10:
            return None
        origin, direction = (lines.bins + lines.rows[:, :1]).reshape(-1, 2, 3).transpose(1, 2, 0)
        lift, turn = per_row[..., 0].repeat(bins, 0).T
        transposed = abs(direction[2]) > TIE * abs(direction[1])
        (at, across), (along, aside) = (
            np.where(transposed, v[:0:-1], v[1:]) for v in (origin, direction)
        )
        climb = np.maximum(abs(direction[0]), abs(direction[0] + (rows - 1) * turn))
        if (climb > TIE * abs(along)).any():
            return None

        rises = np.stack([origin[0], direction[0] / along, lift, turn / along], 1)
        rises[:, ::2] -= at[:, None] * rises[:, 1::2]
        start = np.rint(np.clip(across - at * aside / along, -FAR, FAR) * ONE).astype(np.int64)
        slope = np.rint(aside / along * ONE).astype(np.int64)
        steps, count = np.where(transposed, [[width], [height]], [[height], [width]])
        ends = np.clip(np.sort(at + np.outer(lines.reach, along), 0), -1, steps)
        first, stop = _within(start, slope, count)
        first = np.maximum(first, np.ceil(ends[0]).clip(0).astype(np.int64))
        stop = np.minimum(stop, np.minimum(np.floor(ends[1]).astype(np.int64) + 1, steps))

        strides = (rises[:, 2] + np.stack([first, stop - 1]) * rises[:, 3])[:, first < stop]
        least, most = (float(strides.min()), float(strides.max())) if strides.size else (1.0, 1.0)
        if not 1 / _MOST_ROWS_PER_SLICE <= least <= most <= _MOST_ROWS_PER_SLICE:
            return None
        return cls(transposed, np.stack([start, slope, first, stop], 1), rises, (least, most))

    def step_lengths(self, lines: Lines) -> Floats:
        """(3, columns): a step of row r is as long as the hypotenuse of [0] and [1] + r·[2]."""
        thickness, height, width = lines.voxel_size
        along, aside = np.where(self.transposed, [[width], [height]], [[height], [width]])
        level = np.hypot(along, aside * self.paths[:, 1] / ONE)
        return np.stack([level, *thickness * self.rises[:, 1::2].T])


class ColumnProjector:
    """Projects (samples, Z, H, W) and backprojects (samples, views, rows, bins)."""

    def __init__(self, lines: Lines, columns: Columns) -> None:
        self.shape, self.data_shape, self.columns = lines.shape, lines.data_shape, columns
        (views, rows, bins), (least, most) = lines.data_shape, columns.strides
        self.slices = packing_for(lines.shape[0], half_width=1, stride=most)
        self.rows = packing_for(rows, half_width=1 / least, stride=1 / least)
        self.lengths = columns.step_lengths(lines).reshape(3, views, bins).swapaxes(0, 1)

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty(len(images), *self.data_shape)
        for x, y, part, lengths in self._chunks(images, sinograms):
            rows, lanes = y.shape[1], (x.dtype.type(0),) * LANES
            sums = _zeros("sums", (len(y) * y.shape[2], whole_vectors(rows)), x.dtype)
            for is_transposed, _, across, tables in self._directions(part):
                # One more plane, since a window may be read beyond the last column.
                band = _zeros("bands", (_BAND + 1, across + 2, self.slices.length), x.dtype)
                kernels.project(x, is_transposed, band, *self.slices, *tables, sums, rows, lanes)
            kernels.from_columns(y, sums, lengths)
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        images, threads = empty((len(sinograms), *self.shape), sinograms).zero_(), thread_count()
        for x, y, part, lengths in self._chunks(images, sinograms):
            lanes = (x.dtype.type(0),) * LANES
            sums = _zeros("sums", (len(y) * y.shape[2] + 1, self.rows.length), x.dtype)
            kernels.to_columns(y, sums, y.shape[2], self.rows.places, lengths)
            for is_transposed, steps, across, tables in self._directions(part):
                height = min(_BAND, -(-steps // (2 * threads)))
                shape = threads, height, across + 2, whole_vectors(len(x))
                bands = scratch("bands", shape, x.dtype)
                kernels.backproject(x, is_transposed, bands, self.rows.layout, *tables, sums, lanes)
        return images

    def _chunks(self, images: Tensor, sinograms: Tensor) -> Iterator[tuple[Any, Any, slice, Any]]:
        """A sample, some of its views, their columns, and the parts of their step lengths."""
        views, _, bins = self.data_shape
        size = -(-views // -(-views // _VIEWS))
        for x, y in zip(images.detach().numpy(), sinograms.detach().numpy(), strict=True):
            for first in range(0, views, size):
                lengths = np.ascontiguousarray(self.lengths[first : first + size], x.dtype)
                columns = slice(first * bins, (first + size) * bins)
                yield x, y[first : first + size], columns, lengths

    def _directions(self, part: slice) -> Iterator[tuple[bool, int, int, Any]]:
        """Each way to step, the voxels along it and across it, and the columns that take it."""
        paths, rises = self.columns.paths[part], self.columns.rises[part]
        _, height, width = self.shape
        for is_transposed, steps, across in ((False, height, width), (True, width, height)):
            is_chosen = self.columns.transposed[part] == is_transposed
            if len(chosen := np.flatnonzero(is_chosen & (paths[:, 2] < paths[:, 3]))):
                yield is_transposed, steps, across, (chosen, paths, rises)


def _within(start: Integers, slope: Integers, count: Integers) -> tuple[Integers, Integers]:
    """The steps at which −1 ≤ start + step·slope < count."""
    low, high, size = -ONE - start, count * ONE - 1 - start, np.maximum(abs(slope), 1)
    low, high = np.where(slope < 0, [-high, -low], [low, high])
    first, stop = -(-low // size), high // size + 1
    is_level = slope == 0
    return np.where(is_level, 0, first), np.where(is_level, ONE * ((low <= 0) & (high >= 0)), stop)


def _zeros(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    array = scratch(name, shape, dtype)
    array.fill(0)
    return array
