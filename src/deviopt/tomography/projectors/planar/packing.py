"""Move images and sinograms into and out of the layout that the tracing kernels use.

`planes` is (samples, flat): each image, followed by its transpose. Sinograms are (samples, flat).
Lane `sample · copies + copy` belongs to one sample. Unsigned indices spare Numba its check for
negative ones.
"""

from typing import Any

import numpy as np
from numba import prange, uint64

from deviopt.runtime.jit import Kernel, inlined
from deviopt.tomography.projectors.planar import simd

UNROLL = 4  # rows per turn of the inner loop; clipping to multiples of it leaves no remainder
MARGIN = UNROLL + 1  # zero columns on each side, for the rows that this rounding adds
_TILE = 16  # rows, which fill a cache line of the transpose


@inlined
def pack(
    band: Any, planes: Any, copies: Any, top: int, rows: int, lanes: Any, starts: Any, back: bool
) -> None:
    """Lay the flipped copies side by side, from row `top` on, or add each `back` to its plane.

    `starts` is scratch.
    """
    columns, width = band.shape[1] - 2 * MARGIN, len(lanes)
    for row in range(top, min(top + len(band), rows)):
        _locate(starts, planes, copies, row)
        first = ((row - top) * band.shape[1] + MARGIN) * width
        for column in range(_leftmost(row, rows, columns), columns - simd.BLOCK + 1, simd.BLOCK):
            if back:
                simd.deinterleave(band, first + column * width, planes, starts, column, lanes)
            else:
                simd.interleave(band, first + column * width, planes, starts, column, lanes)
        for column in range(columns - columns % simd.BLOCK, columns):
            for lane in range(width):
                at = starts[lane, 0] + column * starts[lane, 1]
                if back:
                    planes.flat[at] += band[row - top, MARGIN + column, lane]
                else:
                    band[row - top, MARGIN + column, lane] = planes.flat[at]


@inlined
def _leftmost(row: int, rows: int, columns: int) -> int:
    """The first block that a traced ray can touch, since offsets are ≥ 0 and slopes from 0 to 1."""
    return max((columns + min(2 * row - rows, 0)) // 2 - 2, 0) // simd.BLOCK * simd.BLOCK


@inlined
def _locate(starts: Any, planes: Any, copies: Any, row: int) -> None:
    """For each lane, where `row` starts in the planes and which way it runs."""
    for lane in range(len(starts)):
        sample, copy = divmod(lane, len(copies))
        starts[lane, 0] = sample * planes.shape[1] + copies[copy, 0] + row * copies[copy, 1]
        starts[lane, 1] = copies[copy, 2]


@inlined
def transpose(
    target: Any, to: int, to_pitch: int, source: Any, at: int, pitch: int, rows: int, columns: int,
    adds: bool,
) -> None:  # fmt: skip
    """Write or add a matrix of the source, transposed. Both arrays are flat."""
    whole_rows, whole_columns = rows - rows % simd.BLOCK, columns - columns % simd.BLOCK
    for row in range(0, whole_rows, simd.BLOCK):
        for column in range(0, whole_columns, simd.BLOCK):
            there, here = to + column * to_pitch + row, at + row * pitch + column
            simd.transpose(target, there, to_pitch, source, here, pitch, adds)
    for row in range(whole_rows if whole_columns == columns else 0, rows):
        for column in range(whole_columns if row < whole_rows else 0, columns):
            there, value = to + column * to_pitch + row, source[at + row * pitch + column]
            target[there] = target[there] + value if adds else value


@Kernel
def spread_out(_: int, images: Any, planes: Any) -> None:
    """Copy images (samples, H, W) and their transposes into the planes."""
    height, width = images.shape[1:]
    for tile in prange(-(-height // _TILE)):
        top = np.int64(tile) * _TILE
        rows = min(_TILE, height - top)
        for sample in range(len(images)):
            image, plane = images[sample].ravel(), planes[sample]
            for at in range(top * width, (top + rows) * width):
                plane[uint64(at)] = image[uint64(at)]
            for left in range(0, width, _TILE):
                there, columns = (width + left) * height + top, min(_TILE, width - left)
                here = top * width + left
                transpose(plane, there, height, image, here, width, rows, columns, False)


@Kernel
def gather_in(_: int, images: Any, planes: Any) -> None:
    """The transpose of `spread_out`."""
    height, width = images.shape[1:]
    for tile in prange(-(-height // _TILE)):
        top = np.int64(tile) * _TILE
        rows = min(_TILE, height - top)
        for sample in range(len(images)):
            image, plane = images[sample].ravel(), planes[sample]
            for at in range(top * width, (top + rows) * width):
                image[uint64(at)] = plane[uint64(at)]
            there = width * height + top
            transpose(image, top * width, width, plane, there, height, width, rows, True)


@Kernel
def distribute(_: int, sinograms: Any, owners: Any, lengths: Any, sums: Any) -> None:
    bounds, entries, copy_of = owners
    copies = uint64(sums.shape[1] // len(sinograms))
    for sample in range(len(sinograms)):
        lane = uint64(sample) * copies
        for ray in prange(len(sums)):
            for i in range(bounds[ray], bounds[ray + 1]):
                sinograms[uint64(sample), entries[i]] = lengths[ray] * sums[ray, lane + copy_of[i]]


@Kernel
def collect(_: int, sinograms: Any, owners: Any, lengths: Any, sums: Any) -> None:
    """The transpose of `distribute`."""
    bounds, entries, copy_of = owners
    copies = uint64(sums.shape[1] // len(sinograms))
    sums.fill(0)
    for sample in range(len(sinograms)):
        lane = uint64(sample) * copies
        for ray in prange(len(sums)):
            for i in range(bounds[ray], bounds[ray + 1]):
                sums[ray, lane + copy_of[i]] += lengths[ray] * sinograms[uint64(sample), entries[i]]
