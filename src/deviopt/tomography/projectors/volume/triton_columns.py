"""Triton kernels for scans whose detector columns are upright. `Columns` describes the paths.

All rays of a column share their weights within a slice, so a warp runs along z, and each thread
takes several rows or voxels. Both kernels gather. They find the very same weights, from `_heights`.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, assignment, annotation-unchecked"

import triton
import triton.language as tl

from deviopt.runtime.triton_tools import ONE, fraction, kernel, tent, whole, within, zeros

RISE_BITS = tl.constexpr(42)
"""Of the fraction, in the table of rises."""
Z_BITS = tl.constexpr(26)
"""Of the fraction of a height. The largest distance between rows then fits one word."""
Z_ONE = tl.constexpr(1 << Z_BITS.value)
WARP = tl.constexpr(32)
MARGIN = tl.constexpr(3)
"""Zeros at each end of a packed column."""


@kernel()
def transpose(
    target, source, rows, columns, target_plane, target_row, source_plane, source_row,
    TILE: tl.constexpr,
):  # fmt: skip
    """Each plane of `source`. The last four numbers are strides."""
    column = tl.program_id(0) * TILE + tl.arange(0, TILE)[None, :].to(tl.int64)
    row = tl.program_id(1) * TILE + tl.arange(0, TILE)[:, None].to(tl.int64)
    plane, exists = tl.program_id(2).to(tl.int64), (row < rows) & (column < columns)
    values = tl.load(source + plane * source_plane + row * source_row + column, exists)
    tl.store(target + plane * target_plane + column * target_row + row, values, exists)


@kernel()
def project(
    data, columns, paths, rises, lengths, depth, height, width, views, rows, bins,
    group, ROWS: tl.constexpr,
):  # fmt: skip
    """`columns` is the volume as (H, W, Z), with zeros all round it. A warp follows one path.

    Those that run together are nearby bins of a `group` of views, which share much in the cache.
    """
    place, row = tl.program_id(0), tl.program_id(1) * ROWS + tl.arange(0, WARP)
    view, bin = place // (group * bins) * group + place % group, place // group % bins
    if view >= views:
        return
    path = view * bins + bin
    start, slope, swap, first, stop = _path(paths, path)
    rise, pitch = _rise(rises, path), (depth + 2 * MARGIN).to(tl.int64)
    down = (width + 2 * MARGIN) * pitch
    along, aside = tl.where(swap, pitch, down), tl.where(swap, down, pitch)
    real: tl.constexpr = data.dtype.element_ty
    sums = zeros(ROWS // WARP, row, real)
    for step in range(first, stop):
        across = start + step * slope
        share = fraction(across, real)
        near = columns + (step + MARGIN) * along + (whole(across) + MARGIN) * aside
        far = near + aside
        lowest, stride = _heights(rise, step)
        z = (lowest + MARGIN * Z_ONE + stride.to(tl.int64) * row) * (ONE // Z_ONE)
        more = ()
        for n in tl.static_range(len(sums)):
            below, up = within(whole(z), depth + MARGIN), fraction(z, real)
            lower = (1 - share) * tl.load(near + below) + share * tl.load(far + below)
            upper = (1 - share) * tl.load(near + below + 1) + share * tl.load(far + below + 1)
            more += (sums[n] + lower + up * (upper - lower),)
            z += stride.to(tl.int64) * (WARP * ONE // Z_ONE)
        sums = more
    for n in tl.static_range(len(sums)):
        own = row + n * WARP
        reading = data + (view.to(tl.int64) * rows + own) * bins + bin
        tl.store(reading, sums[n] * _length(lengths, path, own), own < rows)


@kernel()
def pack_data(columns, data, lengths, rows, bins, TILE: tl.constexpr):
    """The data times their step lengths, as (views, bins, rows) with zeros beyond the rows."""
    bin = tl.program_id(0) * TILE + tl.arange(0, TILE)[:, None]
    at, view = tl.program_id(1) * TILE + tl.arange(0, TILE)[None, :], tl.program_id(2).to(tl.int64)
    row, path, pitch = at - MARGIN, view * bins + tl.minimum(bin, bins - 1), rows + 2 * MARGIN
    exists = (bin < bins) & (row >= 0) & (row < rows)
    values = tl.load(data + (view * rows + row) * bins + bin, exists, other=0.0)
    values *= _length(lengths, path, row)
    tl.store(columns + path * pitch + at, values, (bin < bins) & (at < pitch))


@kernel()
def backproject(
    volume, columns, paths, rises, shadows, rounding, reached, transposed, along, aside, count,
    strip, depth, views, rows, bins, SLICES: tl.constexpr,
):  # fmt: skip
    """Add the paths that step one way to `volume`, which is (H, W, Z).

    A warp goes across a strip of one step's plane, from gap to gap between its columns of voxels.
    So a path is resampled once for both sides. Up to `reached` of its rows touch one voxel.
    """
    step, begin = tl.program_id(0), tl.program_id(1) * strip
    z = tl.program_id(2) * SLICES + tl.arange(0, WARP)
    real: tl.constexpr = volume.dtype.element_ty
    before = zeros(SLICES // WARP, z, real)
    for gap in range(begin - 1, tl.minimum(begin + strip, count)):
        after = zeros(SLICES // WARP, z, real)
        for view in range(views):
            first_bin, last_bin = _bins_in(shadows + 8 * view, step, gap, rounding)
            for path in range(view * bins + first_bin, view * bins + last_bin + 1):
                start, slope, swap, first, stop = _path(paths, path)
                across = start + step * slope
                is_there = (whole(across) == gap) & (step >= first) & (step < stop)
                share = fraction(across, real)
                lowest, stride = _heights(_rise(rises, path), step)
                column = columns + tl.cast(path, tl.int64) * (rows + 2 * MARGIN)
                for done in range(0, tl.where(is_there & (swap == transposed), reached, 0), MARGIN):
                    near, far = (), ()
                    for n in tl.static_range(len(before)):
                        own = z + n * WARP
                        given = _resampled(column, lowest, stride, own, done, rounding, rows)
                        near += (before[n] + (1 - share) * given,)
                        far += (after[n] + share * given,)
                    before, after = near, far
        voxels = volume + step.to(tl.int64) * along + tl.cast(gap, tl.int64) * aside + z
        for n in tl.static_range(len(before)):
            exists = z + n * WARP < tl.where(begin <= gap, depth, 0)
            tl.store(voxels + n * WARP, tl.load(voxels + n * WARP, exists) + before[n], exists)
        before = after


@triton.jit
def _resampled(column, lowest, stride, z, done, rounding, rows):
    """What `MARGIN` rows give to the slices z, after the `done` lowest that may reach them."""
    real: tl.constexpr = column.dtype.element_ty
    unit: tl.constexpr = 1.0 / Z_ONE
    per_slice = 1 / (tl.maximum(stride, 1).to(tl.float32) * unit)
    offset = (-1 - lowest.to(tl.float32) * unit) * per_slice - rounding + done + MARGIN
    at = within(tl.ceil(z.to(tl.float32) * per_slice + offset).to(tl.int32), rows + MARGIN)
    # These words overflow, but their difference is small, and so comes out exact.
    distance = lowest.to(tl.int32) - MARGIN * stride + at * stride - (z << Z_BITS)
    total = tent(distance.to(real), unit) * tl.load(column + at)
    for k in tl.static_range(1, MARGIN):
        total += tent(distance.to(real) + k * stride.to(real), unit) * tl.load(column + at + k)
    return total


@triton.jit
def _bins_in(shadow, step, gap, rounding):
    """The first and the last whose paths may pass between the voxels `gap` and `gap` + 1."""
    per_gap, depth_per_gap = tl.load(shadow + 2), tl.load(shadow + 5)
    bin = tl.load(shadow) + tl.load(shadow + 1) * step + per_gap * gap
    depth = tl.load(shadow + 3) + tl.load(shadow + 4) * step + depth_per_gap * gap
    one, other = bin / depth, (bin + per_gap) / (depth + depth_per_gap)
    least = tl.maximum(tl.minimum(one, other) - rounding, tl.load(shadow + 6))
    most = tl.minimum(tl.maximum(one, other) + rounding, tl.load(shadow + 7))
    return tl.ceil(tl.minimum(least, most + 1)).to(tl.int32), tl.floor(most).to(tl.int32)


@triton.jit
def _path(paths, index):
    """Start, slope, whether it is transposed, its first step and its end."""
    path = paths + 3 * index
    steps = tl.load(path + 2)
    low = steps.to(tl.int32)
    return tl.load(path), tl.load(path + 1), (low & 1) != 0, low >> 1, whole(steps)


@triton.jit
def _rise(rises, index):
    rise = rises + 4 * index
    return tl.load(rise), tl.load(rise + 1), tl.load(rise + 2), tl.load(rise + 3)


@triton.jit
def _heights(rise, step):
    """The height of row 0 and the distance between rows, in fixed point."""
    lowest = (rise[0] + step * rise[1]) >> (RISE_BITS - Z_BITS)
    return lowest, ((rise[2] + step * rise[3]) >> (RISE_BITS - Z_BITS)).to(tl.int32)


@triton.jit
def _length(lengths, index, row):
    level = tl.load(lengths + 3 * index)
    climb = tl.load(lengths + 3 * index + 1) + row * tl.load(lengths + 3 * index + 2)
    return tl.sqrt(level * level + climb * climb)
