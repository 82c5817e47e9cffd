"""What the Triton kernels share.

A thread that works on several things keeps a tuple of sums. A further axis would do the same, but
Triton's releases differ in how they deal such an axis out to the threads.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, assignment"

import inspect

import triton
import triton.language as tl

ONE = tl.constexpr(1 << 32)
BLOCK = tl.constexpr(512)  # pixels for each program of a stencil


def kernel(*aligned):
    """`triton.jit`, compiled once for all sizes. Only the `aligned` arrays are read as vectors."""

    def compiled(function):
        arguments = inspect.signature(function).parameters.values()
        free = [
            a.name for a in arguments if a.annotation is not tl.constexpr and a.name not in aligned
        ]
        return triton.jit(function, do_not_specialize=free, do_not_specialize_on_alignment=free)

    return compiled


@kernel()
def mark(flag):
    tl.store(flag, 1.0)


@triton.jit
def zeros(COUNT: tl.constexpr, example, real: tl.constexpr):
    sums = ()
    for _ in tl.static_range(COUNT):
        sums += (tl.zeros(example.shape, real),)
    return sums


@triton.jit
def whole(position):
    """The upper word of a fixed-point position."""
    return (position >> 32).to(tl.int32)


@triton.jit
def fraction(position, real: tl.constexpr):
    """Its lower word, from 0 to 1."""
    return position.to(tl.uint32).to(real) * (1.0 / ONE)


@triton.jit
def within(index, last):
    """The index, or `last` if it is beyond either end. Arrays are padded with zeros there."""
    return tl.minimum(index.to(tl.uint32), last.to(tl.uint32)).to(tl.int32)


@triton.jit
def tent(distance, unit: tl.constexpr = 1.0):
    # The needless upper bound lets the card do it all as one saturating addition.
    return tl.minimum(tl.maximum(1 - tl.abs(distance) * unit, 0.0), 1.0)


@triton.jit
def pixels(height, width):
    """The plane, the places in it, and whether each exists and has each of its neighbours."""
    area = tl.cast(height, tl.int64) * width  # along z, a plane is a whole volume
    tiles = tl.cdiv(area, BLOCK).to(tl.int32)
    first = (tl.program_id(0) % tiles).to(tl.int64) * BLOCK
    at = first + tl.arange(0, BLOCK)
    live, column = at < area, ((first % width).to(tl.int32) + tl.arange(0, BLOCK)) % width
    up, down = live & (at >= width), at < area - width
    left, right = live & (column > 0), live & (column < width - 1)
    return (tl.program_id(0) // tiles).to(tl.int64), at, live, up, down, left, right


@triton.jit
def like(number, values):
    return tl.full([], number, values.dtype)


@triton.jit
def rise_to(neighbour, here, exists):
    return tl.where(exists, tl.load(neighbour, exists) - here, 0.0)
