"""Move images and sinograms into and out of the layout that the tracing kernels use.

Images and sinograms are (samples, flat). Lane `sample · copies + copy` belongs to one sample.
Unsigned indices spare Numba its check for negative ones.
"""

from typing import Any

from numba import prange, uint64

from deviopt.jit import Kernel, inlined
from deviopt.operators.ray.kernels import MARGIN

_TILE = 16  # a cache line of a transposed copy


@Kernel
def pack(_: int, images: Any, copies: Any, rows: int, packed: Any) -> None:
    """Lay the images' flipped copies side by side, and zero the margins."""
    columns, width = packed.shape[1] - 2 * MARGIN, packed.shape[2]
    packed[rows:] = 0
    for tile in prange(-(-rows // _TILE)):
        top, bottom = tile * _TILE, min((tile + 1) * _TILE, rows)
        packed[top:bottom, :MARGIN] = 0
        packed[top:bottom, MARGIN + columns :] = 0
        for left in range(0, columns, _TILE):
            for lane in range(width):
                sample, copy = divmod(lane, len(copies))
                origin, down, right = copies[copy, 0], copies[copy, 1], copies[copy, 2]
                for row in range(top, bottom):
                    for column in range(left, min(left + _TILE, columns)):
                        value = images[uint64(sample), uint64(origin + row * down + column * right)]
                        packed[uint64(row), uint64(MARGIN + column), uint64(lane)] = value


@Kernel
def unpack(_: int, images: Any, copies: Any, rows: int, packed: Any) -> None:
    """The transpose of `pack`: add every copy to its image."""
    columns = packed.shape[1] - 2 * MARGIN
    half = (rows + 1) // 2
    # A row and its mirror image write to the same two lines of the image, so one thread takes both.
    # Transposed copies write across those lines, and so have a sweep of their own.
    for is_transposed in (False, True):
        for tile in prange(-(-half // _TILE)):
            top, bottom = tile * _TILE, min((tile + 1) * _TILE, half)
            for side in range(2):
                first, stop = (max(rows - bottom, half), rows - top) if side else (top, bottom)
                for left in range(0, columns, _TILE):
                    for lane in range(packed.shape[2]):
                        sample, copy = divmod(lane, len(copies))
                        if (abs(copies[copy, 2]) != 1) == is_transposed:
                            span = first, stop, left, min(left + _TILE, columns)
                            _add_tile(images[sample], copies[copy], packed, lane, span)


@inlined
def _add_tile(image: Any, strides: Any, packed: Any, lane: int, span: Any) -> None:
    origin, down, right = strides[0], strides[1], strides[2]
    for row in range(span[0], span[1]):
        for column in range(span[2], span[3]):
            value = packed[uint64(row), uint64(MARGIN + column), uint64(lane)]
            image[uint64(origin + row * down + column * right)] += value


@Kernel
def distribute(_: int, sinograms: Any, owners: Any, lengths: Any, sums: Any) -> None:
    """Give each sinogram entry its ray's sum."""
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
