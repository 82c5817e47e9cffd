"""Numba kernels for a detector whose columns are upright.

All rays of a column share their path in the plane. So a step blends two columns of voxels, and
resamples the blend along z. The volume is packed one band of planes at a time, with z innermost
and a zero column on either side of each plane. No two threads write to the same place, and the
order of additions does not depend on their number.

`paths` and `rises` are those of `Columns`. `sums` holds a column of data for each of them.
"""

from typing import Any

import numpy as np
from numba import prange

from deviopt.runtime.jit import Kernel, inlined, serial
from deviopt.tomography.projectors.planar import simd
from deviopt.tomography.projectors.planar.packing import transpose
from deviopt.tomography.projectors.planar.rays import FRACTION_BITS, ONE
from deviopt.tomography.projectors.volume.resampling import interpolate, new_sweeps, prepare, spread

_TILE_BITS = 3  # columns that cross a band within 2³ voxels are traced in a row, for the cache
_LINE = 16  # voxels in a cache line
_SLICES = 8  # that are packed together; more would evict each other at sizes such as 256
_AHEAD = 4  # cache lines that are asked for in advance, in each slice


@Kernel
def project(
    threads: int, x: Any, is_transposed: bool, band: Any, layout: Any, places: Any, chosen: Any,
    paths: Any, rises: Any, sums: Any, rows: int, lanes: Any,
) -> None:  # fmt: skip
    """sums[chosen] += A·x, for columns that step along the same axis of (Z, H, W)."""
    height, steps = len(band) - 1, x.shape[1 + is_transposed]
    for top in range(0, steps, height):
        bottom = min(top + height, steps)
        order = _crossing(chosen, paths, top, bottom, band.shape[1] - 2)
        for thread in prange(threads):
            share = np.int64(thread), threads
            _exchange(x, is_transposed, top, bottom, band, places[: layout[1]], share, True)
        for thread in prange(threads):
            mine = order[thread * len(order) // threads : (thread + 1) * len(order) // threads]
            _trace(mine, paths, rises, top, bottom, band, sums, rows, layout, lanes)


@Kernel
def backproject(
    threads: int, x: Any, is_transposed: bool, bands: Any, layout: Any, chosen: Any, paths: Any,
    rises: Any, sums: Any, lanes: Any,
) -> None:  # fmt: skip
    """x += Aᵀ·sums[chosen]. Each thread has a band of its own."""
    height, steps, in_order = bands.shape[1], x.shape[1 + is_transposed], np.zeros(1, np.int64)
    for thread in prange(threads):
        for top in range(np.int64(thread) * height, steps, threads * height):
            bottom, band = min(top + height, steps), bands[thread]
            order = _crossing(chosen, paths, top, bottom, band.shape[1] - 2)
            _smear(order, paths, rises, top, bottom, band, sums, len(x), layout, lanes)
            _exchange(x, is_transposed, top, bottom, band, in_order, (0, 1), False)


@Kernel
def to_columns(
    threads: int, views: Any, columns: Any, per_view: int, places: Any, lengths: Any
) -> None:
    """Pack (views, rows, bins), times each ray's step length, if `lengths` has any."""
    rows, bins = views.shape[1:]
    for thread in prange(threads):
        scaled = np.empty(bins, views.dtype)
        for view in range(np.int64(thread), len(views), threads):
            mine = columns[view * per_view :]
            for row in range(rows):
                for column in range(bins):
                    scaled[column] = views[view, row, column]
                if len(lengths):
                    _scale(scaled, lengths[view], row)
                for column in range(bins):
                    mine[column, places[row]] = scaled[column]


@Kernel
def from_columns(threads: int, views: Any, columns: Any, lengths: Any) -> None:
    """The way back, from columns that are in their natural order."""
    rows, bins = views.shape[1:]
    for thread in prange(threads):
        for view in range(np.int64(thread), len(views), threads):
            mine = columns[view * bins : (view + 1) * bins]
            for row in range(rows):
                line = views[view, row]
                for column in range(bins):
                    line[column] = mine[column, row]
                _scale(line, lengths[view], row)


@inlined
def _scale(line: Any, lengths: Any, row: int) -> None:
    level, rise, per_row, at = lengths[0], lengths[1], lengths[2], np.float32(row)
    for column in range(len(line)):
        climb = rise[column] + at * per_row[column]
        line[column] *= np.sqrt(level[column] * level[column] + climb * climb)


@serial
def _crossing(chosen: Any, paths: Any, top: int, bottom: int, count: int) -> Any:
    """The columns that meet a band, by a counting sort of where they do."""
    tiles, starts = np.full(len(chosen), -1), np.zeros((count >> _TILE_BITS) + 2, np.int64)
    for index, column in enumerate(chosen):
        if max(paths[column, 2], top) < min(paths[column, 3], bottom):
            across = (paths[column, 0] + (top + bottom) // 2 * paths[column, 1]) >> FRACTION_BITS
            tiles[index] = min(max(across, 0), count) >> _TILE_BITS
            starts[tiles[index] + 1] += 1
    starts = np.cumsum(starts)
    order = np.empty(starts[-1], np.int64)
    for index, tile in enumerate(tiles):
        if tile >= 0:
            order[starts[tile]] = chosen[index]
            starts[tile] += 1
    return order


@serial
def _trace(
    order: Any, paths: Any, rises: Any, top: int, bottom: int, band: Any, sums: Any, rows: int,
    layout: Any, lanes: Any,
) -> None:  # fmt: skip
    sweeps = new_sweeps()
    for index, column in enumerate(order):
        at, first = _fetched(order, index, sums), max(paths[column, 2], top)
        steps, rise = min(paths[column, 3], bottom) - first, _rise(rises, column, first)
        for n in range(steps):
            prepare(sweeps, n, rise[0] + n * rise[1], rise[2] + n * rise[3], 1.0, layout, rows)
        start, slope = paths[column, 0], paths[column, 1]
        for n in range(steps):
            pair, shares = _beside(start + (first + n) * slope, first + n - top, band.shape)
            interpolate(sums, at, band, pair, shares, sweeps, n, layout, lanes)


@serial
def _smear(
    order: Any, paths: Any, rises: Any, top: int, bottom: int, band: Any, sums: Any, depth: int,
    layout: Any, lanes: Any,
) -> None:  # fmt: skip
    sweeps, usual = new_sweeps(), (layout[0], 3, layout[2])
    band[:] = 0
    for index, column in enumerate(order):
        at, first = _fetched(order, index, sums), max(paths[column, 2], top)
        steps, rise = min(paths[column, 3], bottom) - first, _rise(rises, column, first)
        for n in range(steps):
            width = 1 / (rise[2] + n * rise[3])
            prepare(sweeps, n, -(rise[0] + n * rise[1]) * width, width, width, layout, depth)
        start, slope = paths[column, 0], paths[column, 1]
        for n in range(steps):
            pair, shares = _beside(start + (first + n) * slope, first + n - top, band.shape)
            if layout[1] == 3:  # with a constant count, the compiler unrolls the phases
                spread(band, pair, shares, sums, at, sweeps, n, usual, lanes)
            else:
                spread(band, pair, shares, sums, at, sweeps, n, layout, lanes)


@inlined
def _fetched(order: Any, index: int, sums: Any) -> Any:
    """Where a column's data start. Those of the next are called into the cache."""
    length = sums.shape[1]
    ahead = order[min(index + 1, len(order) - 1)] * length
    for at in range(ahead, ahead + length, 16):
        simd.prefetch(sums, at)
    return order[index] * length


@inlined
def _rise(rises: Any, column: int, step: int) -> Any:
    """A column's `rises`, counted from this step."""
    climb, growth = rises[column, 1], rises[column, 3]
    return rises[column, 0] + step * climb, climb, rises[column, 2] + step * growth, growth


@inlined
def _beside(across: int, plane: int, shape: Any) -> Any:
    """Where the two columns of voxels start in a band, and their weights."""
    near = (plane * shape[1] + (across >> FRACTION_BITS) + 1) * shape[2]
    share = (across & (ONE - 1)) * (1 / ONE)
    return (near, near + shape[2]), (1 - share, share)


@serial
def _exchange(
    x: Any, is_transposed: bool, top: int, bottom: int, band: Any, starts: Any, share: Any,
    packs: bool,
) -> None:  # fmt: skip
    """Pack a band of x, or add it to x. A column's phases begin at `starts`.

    It goes by tiles of a few slices and one cache line, of which it takes the `share` (n, of).
    """
    (depth, height, width), column, plane = x.shape, band.shape[2], band[0].size
    voxels, packed, phases = x.ravel(), band.ravel(), len(starts)
    if is_transposed:
        rows, count, corner, per_row, per_voxel = height, bottom - top, top, column, plane
    else:
        rows, count, corner, per_row, per_voxel = bottom - top, width, top * width, plane, column
    pitch, ahead = phases * height * width, _AHEAD * (width if is_transposed else _LINE)
    for group in range(0, depth, _SLICES * phases):
        for z in range(group, min(group + phases, depth)):
            slices = min(_SLICES, (depth - z + phases - 1) // phases)
            here, there = z * height * width + corner, column + starts[z - group] + group // phases
            for row in range(share[0] * rows // share[1], (share[0] + 1) * rows // share[1]):
                for left in range(0, count, _LINE):
                    at, to = here + row * width + left, there + row * per_row + left * per_voxel
                    length = min(_LINE, count - left)
                    for index in range(slices):
                        simd.prefetch(voxels, at + index * pitch + ahead)
                    if packs:
                        transpose(packed, to, per_voxel, voxels, at, pitch, slices, length, False)
                    else:
                        transpose(voxels, at, pitch, packed, to, per_voxel, length, slices, True)
