"""Triton kernels for both geometries, with the fixed-point weights of `rays`.

They have run in Triton's interpreter and been compiled for CUDA, but never on a real GPU.
Both gather and use no atomics, so their results repeat exactly.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

ONE = tl.constexpr(1 << 32)


@triton.jit
def project(
    images, sinograms, starts, slopes, transposed, lengths, ray_count,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr, STEPS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each lane walks one ray through one image."""
    ray = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    sample = tl.program_id(1).to(tl.int64)
    live = ray < ray_count
    position = tl.load(starts + ray, live, other=0)
    slope = tl.load(slopes + ray, live, other=0)
    swap = tl.load(transposed + ray, live, other=0) != 0
    rows, columns = tl.where(swap, WIDTH, HEIGHT), tl.where(swap, HEIGHT, WIDTH)
    down, right = tl.where(swap, 1, WIDTH), tl.where(swap, WIDTH, 1)
    image = images + sample * (HEIGHT * WIDTH)
    total = tl.zeros([BLOCK], images.dtype.element_ty)
    for row in range(STEPS):
        left = position >> 32
        fraction = (position - (left << 32)).to(total.dtype) * (1.0 / ONE)
        pixel = image + row * down + left * right
        inside = live & (row < rows)
        near = tl.load(pixel, inside & (left >= 0) & (left < columns), other=0.0)
        far = tl.load(pixel + right, inside & (left >= -1) & (left < columns - 1), other=0.0)
        total += (1 - fraction) * near + fraction * far
        position += slope
    length = tl.load(lengths + ray, live, other=0.0)
    tl.store(sinograms + sample * ray_count + ray, total * length, live)


@triton.jit
def backproject(
    images, sinograms, starts, slopes, transposed, lengths, directions,
    first_bin, bin_width, inverse_source_distance, reach,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr, VIEWS: tl.constexpr, BINS: tl.constexpr,
    CANDIDATES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each lane collects one pixel from the few rays of each view that can touch it."""
    pixel = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    sample = tl.program_id(1).to(tl.int64)
    live = pixel < HEIGHT * WIDTH
    row, column = (pixel // WIDTH).to(tl.int64), (pixel % WIDTH).to(tl.int64)
    x = column.to(tl.float32) - (WIDTH - 1) / 2
    y = (HEIGHT - 1) / 2 - tl.minimum(row, HEIGHT - 1).to(tl.float32)
    sinogram = sinograms + sample * VIEWS * BINS
    total = tl.zeros([BLOCK], images.dtype.element_ty)
    for view in range(VIEWS):
        cos, sin = tl.load(directions + 2 * view), tl.load(directions + 2 * view + 1)
        t = (x * cos + y * sin) / (1 + inverse_source_distance * (y * cos - x * sin))
        first = tl.maximum(tl.ceil((t - first_bin) / bin_width - reach), 0.0).to(tl.int32)
        for candidate in range(CANDIDATES):
            hit = live & (first + candidate < BINS)
            ray = view * BINS + first + candidate
            swap = tl.load(transposed + ray, hit, other=0) != 0
            position = tl.load(starts + ray, hit, other=0)
            position += tl.load(slopes + ray, hit, other=0) * tl.where(swap, column, row)
            distance = tl.abs(position - (tl.where(swap, row, column) << 32))
            weight = tl.maximum(1 - distance.to(total.dtype) * (1.0 / ONE), 0.0)
            value = tl.load(sinogram + ray, hit, other=0.0) * tl.load(lengths + ray, hit, other=0.0)
            total += weight * value
    tl.store(images + sample * (HEIGHT * WIDTH) + pixel, total, live)
