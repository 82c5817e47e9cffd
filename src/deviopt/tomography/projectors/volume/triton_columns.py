"""Triton kernels for scans whose detector columns are upright. `Columns` describes the paths.

All rays of a column share their weights within a slice, so a warp runs along z, and each thread
takes several rows or voxels. Both kernels gather. They find the very same weights, from `_heights`.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, assignment, annotation-unchecked"

import triton
import triton.language as tl

from deviopt.runtime.triton_tools import (
    ONE,
    fraction,
    kernel,
    saturated,
    tent,
    whole,
    within,
    zeros,
)

RISE_BITS = tl.constexpr(42)
"""Of the fraction, in the table of rises."""
Z_BITS = tl.constexpr(26)
"""Of the fraction of a height. The largest distance between rows then fits one word."""
Z_ONE = tl.constexpr(1 << Z_BITS.value)
WARP = tl.constexpr(32)
MARGIN = tl.constexpr(3)
"""Zeros at each end of a packed column."""
_ZERO = tl.constexpr(0x4B000000)  # the bits of 2²³ in float32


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
    group, ROWS: tl.constexpr, BINS: tl.constexpr,
):  # fmt: skip
    """`columns` is the volume as (H, W, Z), with zeros all round it. A warp follows one path.

    A block's bins read the same columns, and a `group` of views runs together to share the cache.
    """
    place, thread, tiles = tl.program_id(0), tl.arange(0, BINS * WARP), tl.cdiv(bins, BINS)
    view = place // (group * tiles) * group + place % group
    if view >= views:
        return
    bin = tl.minimum(place // group % tiles * BINS + thread // WARP, bins - 1)
    row, path = tl.program_id(1) * ROWS + thread % WARP, view * bins + bin
    start, slope, swap, first, stop = _path(paths, path)
    rise, pitch = _rise(rises, path), (depth + 2 * MARGIN).to(tl.int64)
    down = (width + 2 * MARGIN) * pitch
    along, aside = tl.where(swap, pitch, down), tl.where(swap, down, pitch)
    real: tl.constexpr = data.dtype.element_ty
    sums = zeros(ROWS // WARP, row, real)
    for step in range(tl.min(tl.where(first < stop, first, height + width)), tl.max(stop)):
        across = start + step * slope
        share, ahead = fraction(across, real), (step + MARGIN) * along
        near = tl.where(
            (step >= first) & (step < stop), ahead + (whole(across) + MARGIN) * aside, 0
        )
        near, far = columns + near, columns + near + aside
        lowest, stride = _heights(rise, step)
        z = (lowest + MARGIN * Z_ONE + stride.to(tl.int64) * row) * (ONE // Z_ONE)
        more = ()
        for n in tl.static_range(len(sums)):
            below, up = within(whole(z), depth + MARGIN), fraction(z, real)
            total = sums[n] + (1 - share) * _between(near + below, up)
            more += (total + share * _between(far + below, up),)
            z += stride.to(tl.int64) * (WARP * ONE // Z_ONE)
        sums = more
    for n in tl.static_range(len(sums)):
        own = row + n * WARP
        reading = data + (view.to(tl.int64) * rows + own) * bins + bin
        tl.store(reading, sums[n] * _length(lengths, path, own), own < rows)


@triton.jit
def _between(voxel, up):
    lower = tl.load(voxel)
    return lower + up * (tl.load(voxel + 1) - lower)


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
    volume, columns, paths, rises, shadows, rounding, transposed, along, aside, count, strip,
    depth, views, rows, bins, SLICES: tl.constexpr,
):  # fmt: skip
    """Add the paths that step one way to `volume`, which is (H, W, Z).

    A warp goes across a strip of one step's plane, from gap to gap between its columns of voxels.
    So a path is resampled once for both sides. Each thread first finds the paths of one view.
    """
    step, begin, bottom = tl.program_id(0), tl.program_id(1) * strip, tl.program_id(2) * SLICES
    lane = tl.arange(0, WARP)
    real: tl.constexpr = volume.dtype.element_ty
    before = zeros(SLICES // WARP, lane, real)
    for gap in range(begin - 1, tl.minimum(begin + strip, count)):
        sums = before, zeros(SLICES // WARP, lane, real)
        for first_view in range(0, views, WARP):
            view = tl.minimum(first_view + lane, views - 1)
            first_bin, last_bin = _bins_in(shadows + 8 * view, step, gap, rounding)
            spare = tl.where(first_view + lane < views, last_bin - first_bin, -1)
            for done in range(tl.max(spare) + 1):
                path = tl.where(done <= spare, view * bins + first_bin + done, 0)
                start, slope, swap, first, stop = _path(paths, path)
                across = start + step * slope
                is_there = (done <= spare) & (swap == transposed) & (whole(across) == gap)
                is_there &= (step >= first) & (step < stop)
                lowest, stride = _heights(_rise(rises, path), step)
                crossings = is_there, path, across, lowest - bottom.to(tl.int64) * Z_ONE, stride
                sums = _with_paths(sums, columns, crossings, rounding, rows)
        z = bottom + lane
        voxels = volume + step.to(tl.int64) * along + tl.cast(gap, tl.int64) * aside + z
        for n in tl.static_range(len(before)):
            exists = z + n * WARP < tl.where(begin <= gap, depth, 0)
            tl.store(voxels + n * WARP, tl.load(voxels + n * WARP, exists) + sums[0][n], exists)
        before = sums[1]


@triton.jit
def _with_paths(sums, columns, crossings, rounding, rows):
    """Each thread brings a path, or none. The whole warp adds one after the other."""
    is_there, path, across, lowest, stride = crossings
    lane, last = tl.arange(0, WARP), (rows + MARGIN).to(tl.float32)
    per_slice = Z_ONE / tl.maximum(stride, 1).to(tl.float32)
    # The first entry that may reach the lowest slice, and how many reach any one slice.
    entry = MARGIN - rounding - (1 + lowest.to(tl.float32) / Z_ONE) * per_slice
    reached = tl.maximum(tl.ceil(2 * (per_slice + rounding)).to(tl.int32), 2)
    is_there &= (entry < last) & (entry + reached + len(sums[0]) * WARP * per_slice > 0)
    turn, per_entry = tl.where(is_there, tl.cumsum(is_there.to(tl.int32), 0), 0), 1 / last
    start, rate = (entry + 0.5) * per_entry, per_slice * per_entry
    height = lowest.to(tl.int32) - (MARGIN + _ZERO) * stride
    for now in range(1, tl.max(turn) + 1):
        own = turn == now
        column = columns - _ZERO + _of(own, path).to(tl.int64) * (rows + 2 * MARGIN)
        share = fraction(_of(own, across.to(tl.int32)), columns.dtype.element_ty)
        ray = column, _of(own, height) - (lane << Z_BITS), _of(own, stride), share, last
        its_rate, count = _of(own, rate), _of(own, reached)
        part = _of(own, start) + lane.to(tl.float32) * its_rate
        # Three entries at a time or two, so that one compiled kernel suits every height of row.
        if count & 1:
            sums = _resampled(sums, ray, part, its_rate, 3)
        for done in tl.range((count & 1) * 3, count, 2, disable_licm=True):
            sums = _resampled(sums, ray, part + done * per_entry, its_rate, 2)
    return sums


@triton.jit
def _resampled(sums, ray, part, rate, COUNT: tl.constexpr):
    """Add `COUNT` entries to each slice. They start `part` of the way up the packed column."""
    column, height, stride, share, last = ray
    real: tl.constexpr = column.dtype.element_ty
    unit: tl.constexpr = 1.0 / Z_ONE
    near, far = (), ()
    for n in tl.static_range(len(sums[0])):
        # Adding 2²³ rounds, in a fraction of a conversion's time. That leaves `_ZERO` in `at`.
        at = (saturated(part + n * WARP * rate) * last + 2.0**23).to(tl.int32, bitcast=True)
        # These words overflow, but their sum is small, and so comes out exact.
        distance = (height + -(n % 2 << 31) + at * stride).to(real)
        given = tent(distance, unit) * tl.load(column + at)
        for k in tl.static_range(1, COUNT):
            given += tent(distance + k * stride.to(real), unit) * tl.load(column + at + k)
        near += (sums[0][n] + (1 - share) * given,)
        far += (sums[1][n] + share * given,)
    return near, far


@triton.jit
def _of(is_chosen, words):
    """The chosen thread's, for the whole warp."""
    bits = tl.sum(tl.where(is_chosen, words.to(tl.int32, bitcast=True), 0))
    return bits.to(words.dtype, bitcast=True)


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
