"""The Triton kernel for any rays. Each thread walks one of `Lines`, in either direction.

The backprojection adds atomically, so it repeats only up to rounding.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def"

import triton.language as tl

from deviopt.runtime.triton_tools import ONE, fraction, kernel, whole


@kernel()
def trace(
    volumes, data, bins, rows, numbers, ray_count, depth, height, width, row_count, bin_count,
    BLOCK: tl.constexpr, BACKWARDS: tl.constexpr,
):  # fmt: skip
    """`numbers` holds the voxel's size, the rays' reach, `TIE` and `FAR`, in float64."""
    ray = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    sample, live = tl.program_id(1).to(tl.int64), ray < ray_count
    ray = tl.where(live, ray, 0)
    bins += (ray // (row_count * bin_count) * bin_count + ray % bin_count) * 6
    rows += ray // bin_count * 6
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
    planes = tl.where(on_z, depth, tl.where(on_x, width, height))
    u_size, v_size = tl.where(on_z, height, depth), tl.where(on_x, height, width)
    a_stride = tl.where(on_z, height * width, tl.where(on_x, 1, width)).to(tl.int64)
    u_stride, v_stride = tl.where(on_z, width, height * width), tl.where(on_x, width, 1)
    sz, sy, sx = dz * tl.load(numbers), dy * tl.load(numbers + 1), dx * tl.load(numbers + 2)
    length = (tl.sqrt(sz * sz + sy * sy + sx * sx) / tl.abs(da)).to(data.dtype.element_ty)
    one, other = a + tl.load(numbers + 3) * da, a + tl.load(numbers + 4) * da
    first = tl.ceil(tl.minimum(tl.maximum(tl.minimum(one, other), -1.0), far)).to(tl.int32)
    last = tl.floor(tl.minimum(tl.maximum(tl.maximum(one, other), -1.0), far)).to(tl.int32)
    u = tl.floor(tl.minimum(tl.maximum(u - a * du, -far), far) * ONE + 0.5).to(tl.int64)
    v = tl.floor(tl.minimum(tl.maximum(v - a * dv, -far), far) * ONE + 0.5).to(tl.int64)
    u_step, v_step = tl.floor(du * ONE + 0.5).to(tl.int64), tl.floor(dv * ONE + 0.5).to(tl.int64)

    volume, reading = volumes + sample * depth * height * width, data + sample * ray_count + ray
    total = tl.zeros([BLOCK], data.dtype.element_ty)
    if BACKWARDS:
        total = tl.load(reading) * length
    first, last = tl.maximum(first, 0), tl.where(live, tl.minimum(last, planes - 1), -1)
    for step in range(tl.min(first), tl.max(last) + 1):
        inside = (step >= first) & (step <= last)
        u_here, v_here = u + step * u_step, v + step * v_step
        u_share, v_share = fraction(u_here, total.dtype), fraction(v_here, total.dtype)
        for corner in tl.static_range(4):
            i, j = whole(u_here) + corner // 2, whole(v_here) + corner % 2
            weight = u_share if corner // 2 else 1 - u_share
            weight *= v_share if corner % 2 else 1 - v_share
            voxel = volume + step * a_stride + i.to(tl.int64) * u_stride + j * v_stride
            exists = inside & (i >= 0) & (i < u_size) & (j >= 0) & (j < v_size)
            if BACKWARDS:
                tl.atomic_add(voxel, weight * total, exists, sem="relaxed")
            else:
                total += weight * tl.load(voxel, exists, other=0.0)
    if not BACKWARDS:
        tl.store(reading, total * length, live)
