"""Triton kernels for scans whose detector columns are upright. `Columns` describes the paths.

All rays of a column share their weights within a slice, so a warp runs along z, and each thread
takes several rows or voxels. Both kernels gather. They find the very same weights, from `_heights`.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, assignment, annotation-unchecked"

import triton
import triton.language as tl

from deviopt.triton_tools import fraction, kernel, tent, whole, within, zeros

RISE_BITS = tl.constexpr(42)
"""Of the fraction, in the table of rises."""
Z_BITS = tl.constexpr(26)
"""Of the fraction of a height. The largest distance between rows then fits one word."""
Z_ONE = tl.constexpr(1 << Z_BITS.value)
WARP = tl.constexpr(32)
MARGIN = tl.constexpr(3)
"""Zeros at each end of a packed column."""


@kernel()
def project(
    data, columns, paths, rises, lengths, depth, height, width, views, rows, bins,
    VIEWS: tl.constexpr, BINS: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """`columns` is the volume as (H, W, Z), with zeros all round it."""
    tile, thread = tl.program_id(0), tl.arange(0, VIEWS * BINS * WARP)
    place, row = thread // WARP, tl.program_id(1) * ROWS + thread % WARP
    view = tile // tl.cdiv(bins, BINS) * VIEWS + place // BINS
    bin = tile % tl.cdiv(bins, BINS) * BINS + place % BINS
    live = (view < views) & (bin < bins)
    path = tl.where(live, view * bins + bin, 0)
    start, slope, swap, first, stop = _path(paths, path)
    rise, pitch = _rise(rises, path), (depth + 2 * MARGIN).to(tl.int64)
    down = (width + 2 * MARGIN) * pitch
    along, aside = tl.where(swap, pitch, down), tl.where(swap, down, pitch)
    live_steps = live & (first < stop)
    begin = tl.min(tl.where(live_steps, first, height + width))
    real: tl.constexpr = data.dtype.element_ty
    sums = zeros(ROWS // WARP, thread, real)
    for step in range(begin, tl.max(tl.where(live_steps, stop, 0))):
        across, inside = start + step * slope, (step >= first) & (step < stop)
        share = fraction(across, real)
        near = columns + tl.where(
            inside, (step + MARGIN) * along + (whole(across) + MARGIN) * aside, 0
        )
        far = near + aside
        lowest, stride = _heights(rise, step)
        z = lowest + MARGIN * Z_ONE + stride.to(tl.int64) * row
        more = ()
        for n in tl.static_range(len(sums)):
            here = z + stride.to(tl.int64) * (n * WARP)
            below = within((here >> Z_BITS).to(tl.int32), depth + MARGIN)
            up = (here.to(tl.int32) & (Z_ONE - 1)).to(real) * (1.0 / Z_ONE)
            lower = (1 - share) * tl.load(near + below) + share * tl.load(far + below)
            upper = (1 - share) * tl.load(near + below + 1) + share * tl.load(far + below + 1)
            more += (sums[n] + lower + up * (upper - lower),)
        sums = more
    for n in tl.static_range(len(sums)):
        own = row + n * WARP
        reading = data + (view.to(tl.int64) * rows + own) * bins + bin
        tl.store(reading, sums[n] * _length(lengths, path, own), live & (own < rows))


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
    volume, columns, paths, rises, shadows, rounding, reached, depth, height, width, views, rows,
    bins, SIDE: tl.constexpr, SLICES: tl.constexpr,
):  # fmt: skip
    """Add some views to the volume. Up to `reached` rows of a column touch one voxel."""
    tile, thread = tl.program_id(0), tl.arange(0, SIDE * SIDE * WARP)
    place, z = thread // WARP, tl.program_id(1) * SLICES + thread % WARP
    i = tile // tl.cdiv(width, SIDE) * SIDE + place // SIDE
    j = tile % tl.cdiv(width, SIDE) * SIDE + place % SIDE
    live = (i < height) & (j < width)
    real: tl.constexpr = volume.dtype.element_ty
    sums = zeros(SLICES // WARP, thread, real)
    for view in range(views):
        first_bin, last_bin = _bins_near(shadows + 6 * view, i, j, rounding, bins)
        for candidate in range(tl.max(tl.where(live, last_bin - first_bin + 1, 0))):
            bin = first_bin + candidate
            path = view * bins + tl.minimum(bin, bins - 1)
            start, slope, swap, first, stop = _path(paths, path)
            step = tl.where(swap, j, i)
            across = start + step * slope
            ahead = (whole(across) - tl.where(swap, i, j)).to(real)
            weight = tent(ahead + fraction(across, real))
            weight = tl.where((bin < bins) & (step >= first) & (step < stop), weight, 0.0)
            lowest, stride = _heights(_rise(rises, path), step)
            column = columns + path.to(tl.int64) * (rows + 2 * MARGIN)
            for done in range(0, reached, MARGIN):
                more = ()
                for n in tl.static_range(len(sums)):
                    given = _resampled(column, lowest, stride, z + n * WARP, done, rounding, rows)
                    more += (sums[n] + weight * given,)
                sums = more
    for n in tl.static_range(len(sums)):
        voxel = volume + ((z + n * WARP).to(tl.int64) * height + i) * width + j
        exists = live & (z + n * WARP < depth)
        tl.store(voxel, tl.load(voxel, exists) + sums[n], exists)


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
    total = tent(distance.to(real) * unit) * tl.load(column + at)
    for k in tl.static_range(1, MARGIN):
        further = distance.to(real) * unit + stride.to(real) * (k * unit)
        total += tent(further) * tl.load(column + at + k)
    return total


@triton.jit
def _bins_near(shadow, i, j, rounding, bins):
    """A ray touches a voxel only if it passes between the voxel's four neighbours."""
    per_i, per_j = tl.load(shadow + 1), tl.load(shadow + 2)
    depth_per_i, depth_per_j = tl.load(shadow + 4), tl.load(shadow + 5)
    bin = tl.load(shadow) + per_i * i + per_j * j
    depth = tl.load(shadow + 3) + depth_per_i * i + depth_per_j * j
    above, below = (bin - per_i) / (depth - depth_per_i), (bin + per_i) / (depth + depth_per_i)
    left, right = (bin - per_j) / (depth - depth_per_j), (bin + per_j) / (depth + depth_per_j)
    least = tl.minimum(tl.minimum(above, below), tl.minimum(left, right)) - rounding
    most = tl.maximum(tl.maximum(above, below), tl.maximum(left, right)) + rounding
    first, last = tl.ceil(least).to(tl.int32), tl.floor(most).to(tl.int32)
    return tl.minimum(tl.maximum(first, 0), bins), tl.maximum(tl.minimum(last, bins - 1), -1)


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
