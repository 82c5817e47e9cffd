"""Numba kernels that trace each of `Lines` by itself.

They work on a slab with a border of zeros. A slab (low, high) owns the samples whose z is from
`low` up to `high`, and holds the slices `low` to `high` inclusive. Positions are in fixed point, so
a projection and a backprojection find the very same weights.
"""

from typing import Any

import numpy as np
from numba import prange

from deviopt.runtime.jit import Kernel, inlined, serial
from deviopt.tomography.projectors.planar.rays import FRACTION_BITS, ONE
from deviopt.tomography.projectors.volume.lines import FAR, TIE

_VIEWS = 8  # that are finished together, row by row, since they cross the same slices


@Kernel
def project(
    threads: int, padded: Any, bins: Any, rows: Any, shape: Any, voxel: Any, reach: Any, out: Any
) -> None:
    """out = A·volume."""
    for thread in prange(threads):
        _gather(padded, bins, rows, shape, voxel, reach, out, np.int64(thread), threads)


@Kernel
def backproject(
    threads: int, slabs: Any, bins: Any, rows: Any, shape: Any, voxel: Any, reach: Any, data: Any
) -> None:
    """slabs = Aᵀ·data, with a slab for each thread. Neighbouring slabs share a slice."""
    for thread in prange(threads):
        low = np.int64(thread) * (slabs.shape[1] - 1) - 1
        _scatter(slabs[thread], low, bins, rows, shape, voxel, reach, data)


@serial
def _gather(
    padded: Any, bins: Any, rows: Any, shape: Any, voxel: Any, reach: Any, out: Any, thread: int,
    threads: int,
) -> None:  # fmt: skip
    frame = shape, voxel, reach
    flat, real, slab = padded.reshape(-1), padded.dtype.type, (-1, shape[0])
    views, count = out.shape[:2]
    for begin in range(0, views, _VIEWS):
        for row in range(count):
            for view in range(
                begin + (thread + row) % threads, min(begin + _VIEWS, views), threads
            ):
                for column in range(out.shape[2]):
                    steps, at, strides, u, du, v, dv, length = _enter(
                        bins, rows, view, row, column, frame, slab
                    )
                    total = real(0)
                    for _ in range(steps):
                        a, b, c, d = _corners(at, u, v, strides)
                        p, q = _fraction(u, real), _fraction(v, real)
                        near = flat[a] + q * (flat[b] - flat[a])
                        total += near + p * (flat[c] + q * (flat[d] - flat[c]) - near)
                        at, u, v = at + strides[0], u + du, v + dv
                    out[view, row, column] = total * length


@serial
def _scatter(
    padded: Any, low: int, bins: Any, rows: Any, shape: Any, voxel: Any, reach: Any, data: Any
) -> None:
    flat, real, frame = padded.reshape(-1), padded.dtype.type, (shape, voxel, reach)
    slab, (views, count) = (low, min(low + len(padded) - 1, shape[0])), data.shape[:2]
    flat[:] = 0
    for begin in range(0, views, _VIEWS):
        for row in range(count):
            for view in range(begin, min(begin + _VIEWS, views)):
                for column in range(data.shape[2]):
                    steps, at, strides, u, du, v, dv, length = _enter(
                        bins, rows, view, row, column, frame, slab
                    )
                    value = real(data[view, row, column] * length)
                    for _ in range(steps):
                        a, b, c, d = _corners(at, u, v, strides)
                        far, q = value * _fraction(u, real), _fraction(v, real)
                        near = value - far
                        flat[a] += near - q * near
                        flat[b] += q * near
                        flat[c] += far - q * far
                        flat[d] += q * far
                        at, u, v = at + strides[0], u + du, v + dv


@inlined
def _enter(bins: Any, rows: Any, view: int, row: int, column: int, frame: Any, slab: Any) -> Any:
    """A ray's count of steps, its first plane, its place in that and its slope, and its step."""
    (_, height, width), (dz, dy, dx), reach = frame
    pitch, area = width + 2, (height + 2) * (width + 2)
    # For each axis: origin, direction, the bounds of the slab, stride, and the voxel's side.
    z = (*_component(bins, rows, view, row, column, 0), slab[0], slab[1], area, dz)
    y = (*_component(bins, rows, view, row, column, 1), -1, height, pitch, dy)
    x = (*_component(bins, rows, view, row, column, 2), -1, width, 1, dx)
    main, second, third = (x, z, y) if abs(x[1]) > TIE * abs(y[1]) else (y, z, x)
    if abs(z[1]) > TIE * abs(main[1]):
        main, second, third = z, y, x

    nearest, furthest = main[0] + reach[0] * main[1], main[0] + reach[1] * main[1]
    first = np.int64(np.ceil(min(max(min(nearest, furthest), 0.0, main[2]), FAR)))
    stop = np.int64(np.floor(max(min(max(nearest, furthest), main[3] - 1.0), -1.0))) + 1
    u, du, first, stop = _clipped(main, second, first, stop)
    v, dv, first, stop = _clipped(main, third, first, stop)
    length = np.sqrt(main[5] ** 2 + (second[5] * du / ONE) ** 2 + (third[5] * dv / ONE) ** 2)
    at, strides = (first - main[2]) * main[4], (main[4], second[4], third[4])
    return stop - first, at, strides, u + first * du, du, v + first * dv, dv, length


@inlined
def _component(bins: Any, rows: Any, view: int, row: int, column: int, axis: int) -> Any:
    return (
        bins[view, column, 0, axis] + rows[view, row, 0, axis],
        bins[view, column, 1, axis] + rows[view, row, 1, axis],
    )


@inlined
def _clipped(main: Any, other: Any, first: int, stop: int) -> Any:
    """The place at step 0 and the slope, from the slab's side, and the steps that stay in it."""
    ratio = other[1] / main[1]
    start = (
        np.int64(np.rint(min(max(other[0] - main[0] * ratio, -FAR), FAR) * ONE)) - other[2] * ONE
    )
    slope, top = np.int64(np.rint(ratio * ONE)), (other[3] - other[2]) * ONE - 1
    a, b = start + first * slope, start + (stop - 1) * slope
    if first >= stop or max(a, b) < 0 or min(a, b) > top:
        return start, slope, first, first
    if a < 0 or a > top:
        first += (max(-a, a - top) + abs(slope) - 1) // abs(slope)
    if b < 0 or b > top:
        stop -= (max(-b, b - top) + abs(slope) - 1) // abs(slope)
    return start, slope, first, stop


@inlined
def _corners(at: int, u: int, v: int, strides: Any) -> Any:
    """Unsigned, which spares Numba's test for negative indices."""
    a = np.uint64(at + (u >> FRACTION_BITS) * strides[1] + (v >> FRACTION_BITS) * strides[2])
    down, right = np.uint64(strides[1]), np.uint64(strides[2])
    return a, a + right, a + down, a + down + right


@inlined
def _fraction(position: int, real: Any) -> Any:
    return real(position & (ONE - 1)) * real(1 / ONE)
