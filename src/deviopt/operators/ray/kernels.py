"""Numba kernels that trace rays through a packed image.

`packed` is (rows, columns, lanes) with a zero margin, and `sums` is (rays, lanes). The lanes are
flipped copies of the image times samples of the batch. One load fetches every lane of the two
pixels beside a ray. Their weights are the ray's 32-bit fractional position and its complement,
which wrap around by themselves as the ray moves on. The factor 2⁻³² is left to the caller.

No two threads write to the same place, and the order of additions does not depend on their
number, so neither does the result.
"""

from typing import Any

from numba import prange

from deviopt.jit import Kernel, inlined
from deviopt.operators.ray import simd
from deviopt.operators.ray.rays import FRACTION_BITS

UNROLL = 4  # rows per turn of the inner loop; clipping to multiples of it leaves no remainder
MARGIN = UNROLL + 1  # zero columns on each side, for the rows that this rounding adds
_BAND = 64  # rows that are finished together, so that they stay in cache
_CHUNK = 16384  # rays that are finished together


@Kernel
def project(threads: int, packed: Any, rays: Any, sums: Any, lanes: Any) -> None:
    """sums = A·packed. Threads take turns at chunks of rays."""
    rows, pitch = packed.shape[:2]
    chunk = len(rays) // (threads * (len(rays) // (threads * _CHUNK) + 2)) + 1
    for thread in prange(threads):
        width = len(lanes)
        for begin in range(thread * chunk, len(rays), threads * chunk):
            end = min(begin + chunk, len(rays))
            sums[begin:end] = 0
            for top in range(0, rows, _BAND):
                for ray in range(begin, end):
                    first, stop = max(rays[ray, 2], top), min(rays[ray, 3], top + _BAND)
                    if first >= stop:
                        continue
                    at, step, phase, turn = _enter(rays[ray, 0], rays[ray, 1], first, pitch, lanes)
                    # Two running sums hide the latency of the multiply-add.
                    total, other = simd.zero_pair(lanes), simd.zero_pair(lanes)
                    for _ in range((stop - first) // UNROLL):
                        for _ in range(UNROLL):
                            pixels = simd.load_pair(packed, (at >> FRACTION_BITS) * width, lanes)
                            weights = simd.to_float(phase, lanes)
                            total, other = other, simd.multiply_add(weights, pixels, total)
                            at, phase = at + step, simd.add(phase, turn)
                    so_far = simd.load(sums, ray * width, lanes)
                    so_far = simd.add(so_far, simd.fold(simd.add(total, other)))
                    simd.store(sums, ray * width, so_far)


@Kernel
def backproject(threads: int, packed: Any, rays: Any, sums: Any, lanes: Any) -> None:
    """packed = Aᵀ·sums. Threads take turns at bands of rows."""
    rows, pitch = packed.shape[:2]
    bands = threads * -(-rows // (threads * _BAND))
    height = UNROLL * -(-rows // (bands * UNROLL))
    for thread in prange(threads):
        width = len(lanes)
        for band in range(bands):
            # Rays crowd towards one end of the image, so the bands are dealt back and forth.
            if thread != min(band % (2 * threads), 2 * threads - 1 - band % (2 * threads)):
                continue
            top = band * height
            packed[top : top + height] = 0
            for ray in range(len(rays)):
                first, stop = max(rays[ray, 2], top), min(rays[ray, 3], top + height)
                if first >= stop:
                    continue
                at, step, phase, turn = _enter(rays[ray, 0], rays[ray, 1], first, pitch, lanes)
                values = simd.twice(simd.load(sums, ray * width, lanes))
                for _ in range((stop - first) // UNROLL):
                    for _ in range(UNROLL):
                        index = (at >> FRACTION_BITS) * width
                        pixels = simd.load_pair(packed, index, lanes)
                        weights = simd.to_float(phase, lanes)
                        simd.store(packed, index, simd.multiply_add(weights, values, pixels))
                        at, phase = at + step, simd.add(phase, turn)


@inlined
def _enter(start: int, slope: int, row: int, pitch: int, lanes: Any) -> tuple[int, int, Any, Any]:
    """A ray's flat position in `row` and its two weights there, each with its change per row."""
    step = slope + (pitch << FRACTION_BITS)
    at = start + row * step
    return at, step, simd.integer_pair(~at, at, lanes), simd.integer_pair(-slope, slope, lanes)
