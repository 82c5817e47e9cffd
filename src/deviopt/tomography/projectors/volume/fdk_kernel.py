"""FDK's backprojection in Numba: each column of voxels resamples two columns of the detector."""

from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from deviopt.runtime.jit import Kernel, scratch, serial
from deviopt.tomography.projectors.volume.column_kernels import to_columns
from deviopt.tomography.projectors.volume.resampling import (
    LANES,
    SWEEPS,
    interpolate,
    new_sweeps,
    packing_for,
    prepare,
    whole_vectors,
)

_TILE = 16  # voxels along each side, whose shadows stay in cache


def run(volumes: Tensor, data: Tensor, *scan: Any) -> None:
    for x, y in zip(volumes.numpy(), data.detach().contiguous().numpy(), strict=True):
        smear(x, y, *scan)


def smear(
    volume: Any, data: Any, views: Any, y: Any, x: Any, step: float, detector: Any, falloff: int
) -> None:
    """`fdk._smeared` for one volume. `views` is (3, count): cos, sin, and the lowest z less h."""
    if len(volume) == data.shape[1] == 1 and not (detector[1] or views[2].any()):
        numbers = (np.asarray(part, data.dtype) for part in (views[:2], y, x, detector[2:]))
        _smear_fan(volume[0], np.pad(data[:, 0], ((0, 0), (1, 2))), *numbers, bool(falloff))
        return
    for first in range(0, len(data), SWEEPS):
        some = slice(first, first + SWEEPS)
        _smear_cone(volume, data[some], views[:, some].copy(), y, x, step, detector, falloff)


@Kernel
def _smear_fan(
    threads: int, image: Any, data: Any, views: Any, y: Any, x: Any, detector: Any, falloff: bool
) -> None:
    """One slice, in the plane of the source and the one row. Zeros surround each view."""
    per_bin, first_bin, k = detector[0], detector[1], detector[2]
    zero, one, last = x.dtype.type(0), x.dtype.type(1), x.dtype.type(data.shape[1] - 2)
    for i in prange(len(y)):
        line, lefts, near, far = image[i], np.empty(len(x), np.uint32), x.copy(), x.copy()
        for view in range(len(data)):
            cos, sin, readings, down = views[0, view], views[1, view], data[view], y[i]
            for j in range(len(x)):  # apart from the reading, so that it is vectorised
                nearness = one / (one + k * (down * cos - x[j] * sin))
                place = per_bin * (x[j] * cos + down * sin) * nearness - first_bin + one
                place = min(max(place, zero), last)
                scale, left = nearness * nearness if falloff else one, np.floor(place)
                lefts[j], far[j] = np.int32(left), scale * (place - left)
                near[j] = scale - far[j]
            for j in range(len(x)):
                line[j] += near[j] * readings[lefts[j]] + far[j] * readings[1:][lefts[j]]


def _smear_cone(
    volume: Any, data: Any, views: Any, y: Any, x: Any, step: float, detector: Any, falloff: int
) -> None:
    (count, rows, bins), (per_row, *_, k) = data.shape, detector
    nearest = 1 / (1 - k * np.hypot(abs(x).max(), abs(y).max()))
    packing, lanes = packing_for(rows, 1, per_row * step * nearest), (data.dtype.type(0),) * LANES
    # A zero column leads each view, and follows the last. One more is there to be read into.
    columns = scratch("sums", (count * (bins + 1) + 2, packing.length), data.dtype)
    columns.fill(0)
    to_columns(data, columns[1:], bins + 1, packing.places, np.empty((0, 3, 0), data.dtype))
    scan = views, step, tuple(map(float, detector)), falloff, bins
    _smear(volume, columns, y, x, *scan, whole_vectors(len(volume)), packing.layout, lanes)


@Kernel
def _smear(
    threads: int, volume: Any, columns: Any, y: Any, x: Any, views: Any, step: float,
    detector: Any, falloff: int, bins: int, length: int, layout: Any, lanes: Any,
) -> None:  # fmt: skip
    per_line = -(-len(x) // _TILE)
    for thread in prange(threads):
        sums = np.empty((_TILE, _TILE, length), volume.dtype)
        for tile in range(np.int64(thread), per_line * -(-len(y) // _TILE), threads):
            top, left = tile // per_line * _TILE, tile % per_line * _TILE
            part = volume[:, top : top + _TILE, left : left + _TILE]
            _tile(
                part,
                sums,
                columns,
                y[top:],
                x[left:],
                views,
                step,
                detector,
                falloff,
                bins,
                layout,
                lanes,
            )


@serial
def _tile(
    part: Any, sums: Any, columns: Any, y: Any, x: Any, views: Any, step: float, detector: Any,
    falloff: int, bins: int, layout: Any, lanes: Any,
) -> None:  # fmt: skip
    (depth, height, width), (per_row, first_row, per_bin, first_bin, k) = part.shape, detector
    sweeps, places, scales = new_sweeps(), np.empty(SWEEPS), np.empty(SWEEPS)
    cos, sin, lowest, length = views[0], views[1], views[2], columns.shape[1]
    sums[:] = 0
    for i in range(height):
        for j in range(width):
            down, across, at = y[i], x[j], (i * _TILE + j) * sums.shape[2]
            for view in range(len(cos)):
                nearness = 1 / (1 + k * (down * cos[view] - across * sin[view]))
                places[view] = (
                    per_bin * (across * cos[view] + down * sin[view]) * nearness - first_bin + 1
                )
                scales[view], zoom = nearness * nearness if falloff else 1.0, per_row * nearness
                prepare(
                    sweeps, view, zoom * lowest[view] - first_row, zoom * step, 1.0, layout, depth
                )
            for view in range(len(cos)):
                if 0 <= places[view] < bins + 1:
                    near = np.int64(places[view])
                    far = scales[view] * (places[view] - near)
                    start, weights = (view * (bins + 1) + near) * length, (scales[view] - far, far)
                    interpolate(
                        sums,
                        at,
                        columns,
                        (start, start + length),
                        weights,
                        sweeps,
                        view,
                        layout,
                        lanes,
                    )
    for i in range(height):
        for z in range(depth):
            for j in range(width):
                part[z, i, j] += sums[i, j, z]
