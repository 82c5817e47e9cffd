"""The Triton kernel for volumes. Each lane walks one of `Lines`, in either direction.

It has run in Triton's interpreter and been compiled for CUDA, but never on a real GPU. The
backprojection adds atomically, so on a GPU it repeats only up to rounding.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

ONE = tl.constexpr(1 << 32)


@triton.jit
def trace(
    volumes, data, bins, rows, numbers, ray_count,
    DEPTH: tl.constexpr, HEIGHT: tl.constexpr, WIDTH: tl.constexpr, STEPS: tl.constexpr,
    ROWS: tl.constexpr, BINS: tl.constexpr, BLOCK: tl.constexpr, BACKWARDS: tl.constexpr,
):  # fmt: skip
    """`numbers` holds the voxel's size, the rays' reach, `TIE` and `FAR`, in float64."""
    ray = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    sample, live = tl.program_id(1).to(tl.int64), ray < ray_count
    ray = tl.where(live, ray, 0)
    bins += (ray // (ROWS * BINS) * BINS + ray % BINS) * 6
    rows += ray // BINS * 6
    z, dz = tl.load(bins) + tl.load(rows), tl.load(bins + 3) + tl.load(rows + 3)
    y, dy = tl.load(bins + 1) + tl.load(rows + 1), tl.load(bins + 4) + tl.load(rows + 4)
    x, dx = tl.load(bins + 2) + tl.load(rows + 2), tl.load(bins + 5) + tl.load(rows + 5)
    tie, far = tl.load(numbers + 5), tl.load(numbers + 6)

    # The ray steps along axis a, and interpolates along u and v.
    on_x = tl.abs(dx) > tie * tl.abs(dy)
    on_z = tl.abs(dz) > tie * tl.abs(tl.where(on_x, dx, dy))
    on_x = on_x & ~on_z
    a, da = tl.where(on_z, z, tl.where(on_x, x, y)), tl.where(on_z, dz, tl.where(on_x, dx, dy))
    u, du = tl.where(on_z, y, z), tl.where(on_z, dy, dz) / da
    v, dv = tl.where(on_x, y, x), tl.where(on_x, dy, dx) / da
    planes = tl.where(on_z, DEPTH, tl.where(on_x, WIDTH, HEIGHT))
    u_size, v_size = tl.where(on_z, HEIGHT, DEPTH), tl.where(on_x, HEIGHT, WIDTH)
    a_stride = tl.where(on_z, HEIGHT * WIDTH, tl.where(on_x, 1, WIDTH)).to(tl.int64)
    u_stride, v_stride = tl.where(on_z, WIDTH, HEIGHT * WIDTH), tl.where(on_x, WIDTH, 1)
    sz, sy, sx = dz * tl.load(numbers), dy * tl.load(numbers + 1), dx * tl.load(numbers + 2)
    length = (tl.sqrt(sz * sz + sy * sy + sx * sx) / tl.abs(da)).to(data.dtype.element_ty)
    one, other = a + tl.load(numbers + 3) * da, a + tl.load(numbers + 4) * da
    first = tl.ceil(tl.minimum(tl.maximum(tl.minimum(one, other), -1.0), far)).to(tl.int32)
    last = tl.floor(tl.minimum(tl.maximum(tl.maximum(one, other), -1.0), far)).to(tl.int32)
    u = tl.floor(tl.minimum(tl.maximum(u - a * du, -far), far) * ONE + 0.5).to(tl.int64)
    v = tl.floor(tl.minimum(tl.maximum(v - a * dv, -far), far) * ONE + 0.5).to(tl.int64)
    u_step, v_step = tl.floor(du * ONE + 0.5).to(tl.int64), tl.floor(dv * ONE + 0.5).to(tl.int64)

    volume, reading = volumes + sample * DEPTH * HEIGHT * WIDTH, data + sample * ray_count + ray
    total = tl.zeros([BLOCK], data.dtype.element_ty)
    if BACKWARDS:
        total = tl.load(reading) * length
    for step in range(STEPS):
        inside = live & (step >= first) & (step <= last) & (step < planes)
        for corner in tl.static_range(4):
            i, j = (u >> 32) + corner // 2, (v >> 32) + corner % 2
            weight = 1 - tl.abs(u - (i << 32)).to(total.dtype) * (1.0 / ONE)
            weight *= 1 - tl.abs(v - (j << 32)).to(total.dtype) * (1.0 / ONE)
            voxel = volume + step * a_stride + i * u_stride + j * v_stride
            exists = inside & (i >= 0) & (i < u_size) & (j >= 0) & (j < v_size)
            if BACKWARDS:
                tl.atomic_add(voxel, weight * total, exists, sem="relaxed")
            else:
                total += weight * tl.load(voxel, exists, other=0.0)
        u += u_step
        v += v_step
    if not BACKWARDS:
        tl.store(reading, total * length, live)
