"""Numba kernels that trace rays through an image, one band of rows at a time.

A band is (rows, columns, lanes) with a zero margin, and `sums` is (rays, lanes). The lanes are
flipped copies of the image times samples of the batch. Each thread packs its own band, which then
stays in its cache. One load fetches every lane of the two pixels beside a ray. Their weights are
the ray's 32-bit fractional position and its complement, which wrap around by themselves as the
ray moves on. The factor 2⁻³² is left to the caller.

No two threads write to the same place, and the order of additions does not depend on their
number, so neither does the result.
"""

from typing import Any

import numpy as np
from numba import prange

from deviopt.runtime.jit import Kernel, inlined
from deviopt.tomography.projectors.planar import simd
from deviopt.tomography.projectors.planar.packing import UNROLL, pack
from deviopt.tomography.projectors.planar.rays import FRACTION_BITS

_CHUNK = 16384  # rays that are finished together
_PARTS = 4


def parts_for(rays: int) -> int:
    """With few rays, packing a band costs as much as tracing it, so threads divide the bands."""
    return _PARTS if rays <= _CHUNK else 1


@Kernel
def project(
    threads: int, planes: Any, copies: Any, rows: int, bands: Any, rays: Any, sums: Any, lanes: Any
) -> None:
    """sums[0] = A·planes. Threads take turns at chunks of rays, and at parts of the bands."""
    (height, pitch), parts = bands.shape[1:3], len(sums)
    teams = -(-threads // parts)
    chunks = teams * (len(rays) // (teams * _CHUNK) + 1)
    for thread in prange(threads):
        width, band, starts = len(lanes), bands[thread], np.empty((len(lanes), 2), np.int64)
        band[:] = 0
        for job in range(np.int64(thread), chunks * parts, threads):
            (chunk, place) = divmod(job, parts)
            begin, end = chunk * len(rays) // chunks, (chunk + 1) * len(rays) // chunks
            part = sums[place]
            part[begin:end] = 0
            for top in range(place * height, rows, parts * height):
                pack(band, planes, copies, top, rows, lanes, starts, False)
                band[rows - top :] = 0
                for ray in range(begin, end):
                    first, stop = max(rays[ray, 2], top), min(rays[ray, 3], top + height)
                    if first >= stop:
                        continue
                    at, step, phase, turn = _enter(rays, ray, first, top, pitch, lanes)
                    # Two running sums hide the latency of the multiply-add.
                    total, other = simd.zero_pair(lanes), simd.zero_pair(lanes)
                    for _ in range((stop - first) // UNROLL):
                        for _ in range(UNROLL):
                            pixels = simd.load_pair(band, (at >> FRACTION_BITS) * width, lanes)
                            weights = simd.to_float(phase, lanes)
                            total, other = other, simd.multiply_add(weights, pixels, total)
                            at, phase = at + step, simd.add(phase, turn)
                    so_far = simd.load(part, ray * width, lanes)
                    so_far = simd.add(so_far, simd.fold(simd.add(total, other)))
                    simd.store(part, ray * width, so_far)
    flat = sums.reshape(parts, -1)
    for place in range(1, parts):
        for entry in range(flat.shape[1]):
            flat[0, entry] += flat[place, entry]


@Kernel
def backproject(
    threads: int, planes: Any, copies: Any, rows: int, bands: Any, rays: Any, sums: Any, lanes: Any
) -> None:
    """planes += Aᵀ·sums. Threads take turns at bands."""
    pitch = bands.shape[2]
    height = min(UNROLL * -(-rows // (2 * threads * UNROLL)), bands.shape[1])
    count = -(-rows // height)
    # A flipped copy writes to the mirror image of its rows, so the halves take turns.
    upper, lower = rows // 2 // height, -(-(rows - rows // 2) // height)
    for low, high in ((0, upper), (upper, lower), (lower, count)):
        for thread in prange(threads):
            width, band = len(lanes), bands[thread, :height]
            starts = np.empty((width, 2), np.int64)
            for top in range((low + thread) * height, min(high * height, rows), threads * height):
                band[:] = 0
                for ray in range(len(rays)):
                    first, stop = max(rays[ray, 2], top), min(rays[ray, 3], top + height)
                    if first >= stop:
                        continue
                    at, step, phase, turn = _enter(rays, ray, first, top, pitch, lanes)
                    values = simd.twice(simd.load(sums, ray * width, lanes))
                    for _ in range((stop - first) // UNROLL):
                        for _ in range(UNROLL):
                            index = (at >> FRACTION_BITS) * width
                            pixels = simd.load_pair(band, index, lanes)
                            weights = simd.to_float(phase, lanes)
                            simd.store(band, index, simd.multiply_add(weights, values, pixels))
                            at, phase = at + step, simd.add(phase, turn)
                pack(band, planes, copies, top, rows, lanes, starts, True)


@inlined
def _enter(rays: Any, ray: int, row: int, top: int, pitch: int, lanes: Any) -> Any:
    """A ray's place in the band at `row` and its two weights there, each with its step."""
    slope = rays[ray, 1]
    at = rays[ray, 0] + row * slope + ((row - top) * pitch << FRACTION_BITS)
    step = slope + (pitch << FRACTION_BITS)
    return at, step, simd.integer_pair(~at, at, lanes), simd.integer_pair(-slope, slope, lanes)
