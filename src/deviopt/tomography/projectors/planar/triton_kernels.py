"""Triton kernels for both geometries, with the fixed-point weights of `rays`.

Both gather and use no atomics, so their results repeat exactly. They read packed copies, in which
`LANES` samples lie side by side and zeros surround each line. A thread works out a weight once, and
uses it for `GROUPS` such vectors.
"""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from deviopt.runtime.triton_tools import ONE, fraction, kernel, tent, whole, within, zeros

MARGIN = tl.constexpr(3)
"""Zeros at each end of a packed line."""


@kernel("planes")
def pack_images(planes, images, count, height, width, LANES: tl.constexpr, BLOCK: tl.constexpr):
    """Each image and then its transpose, so that neighbouring rays read neighbouring pixels."""
    upright = height * (width + 2 * MARGIN)
    size = upright + width * (height + 2 * MARGIN)
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    swap, group, lane = at >= upright, tl.program_id(1).to(tl.int64), tl.arange(0, LANES)[None, :]
    place, columns = tl.where(swap, at - upright, at), tl.where(swap, height, width)
    row, column = place // (columns + 2 * MARGIN), place % (columns + 2 * MARGIN) - MARGIN
    pixel = tl.where(swap, column * width + row, row * width + column)
    sample = group * LANES + lane
    exists = (at < size) & (column >= 0) & (column < columns) & (sample < count)
    values = tl.load(images + sample * height * width + pixel, exists, other=0.0)
    tl.store(planes + (group * size + at) * LANES + lane, values, at < size)


@kernel("lines")
def pack_sinograms(
    lines, sinograms, lengths, count, views, bins, LANES: tl.constexpr, BLOCK: tl.constexpr
):
    """Each reading times its ray's step length."""
    pitch = bins + 2 * MARGIN
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    group, lane = tl.program_id(1).to(tl.int64), tl.arange(0, LANES)[None, :]
    view, bin, sample = at // pitch, at % pitch - MARGIN, group * LANES + lane
    exists = (view < views) & (bin >= 0) & (bin < bins)
    reading = sinograms + (sample * views + view) * bins + bin
    values = tl.load(reading, exists & (sample < count), other=0.0)
    values *= tl.load(lengths + at, exists, other=0.0)
    tl.store(lines + (group * views * pitch + at) * LANES + lane, values, view < views)


@kernel("planes")
def project(
    sinograms, planes, starts, slopes, lengths, count, height, width, views, bins,
    GROUPS: tl.constexpr, LANES: tl.constexpr, VIEWS: tl.constexpr, BINS: tl.constexpr,
):  # fmt: skip
    """Each thread walks one ray. A block's few views read much the same pixels."""
    tile, place = tl.program_id(0), tl.arange(0, VIEWS * BINS)[:, None]
    view = tile // tl.cdiv(bins, BINS) * VIEWS + place // BINS
    bin = tile % tl.cdiv(bins, BINS) * BINS + place % BINS
    live, ray = (view < views) & (bin < bins), view * (bins + 2 * MARGIN) + bin + MARGIN
    start, slope = tl.load(starts + ray, live, other=0), tl.load(slopes + ray, live, other=0)
    swap, upright = (slope & 1) != 0, height * (width + 2 * MARGIN)
    size = (upright + width * (height + 2 * MARGIN)).to(tl.int64) * LANES
    planes += tl.program_id(1) * GROUPS * size + tl.arange(0, LANES)[None, :]
    sums = zeros(GROUPS, planes + place, sinograms.dtype.element_ty)
    sums = _walk(sums, planes, size, start, slope, live & ~swap, height, width, LANES)
    planes += upright * LANES
    sums = _walk(sums, planes, size, start, slope - 1, live & swap, width, height, LANES)
    length = tl.load(lengths + ray, live, other=0.0)
    _unpack(sinograms + view * bins + bin, views * bins, sums, length, live, count, LANES)


@triton.jit
def _walk(sums, plane, size, start, slope, chosen, rows, columns, LANES: tl.constexpr):
    """Add up the rows in which any chosen ray is near the image. The others stay in the margin."""
    at, rate = whole(start).to(tl.float32), slope.to(tl.float32) * (1.0 / ONE)
    rate = tl.where(tl.abs(rate) < 1e-6, 1e-6, rate)
    one, other = (-3 - at) / rate, (columns + 2 - at) / rate
    enters, leaves = tl.maximum(tl.minimum(one, other), 0.0), tl.maximum(one, other) + 1
    leaves = tl.minimum(leaves, rows.to(tl.float32))
    chosen &= enters < leaves
    first = tl.min(tl.where(chosen, enters, rows.to(tl.float32))).to(tl.int32)
    # An unrolled loop counts its turns without a sign, so it must not end before it starts.
    stop = tl.maximum(tl.max(tl.where(chosen, leaves, 0.0)).to(tl.int32), first)
    slope = tl.where(chosen, slope, 0)
    position = tl.where(chosen, start + first * slope + MARGIN * ONE, 0)
    pitch = columns + 2 * MARGIN
    for row in tl.range(first * pitch, stop * pitch, pitch, loop_unroll_factor=4):
        near = plane + (row + within(whole(position), columns + MARGIN)) * LANES
        share = fraction(position, sums[0].dtype)
        sums = _added(_added(sums, 1 - share, near, size), share, near + LANES, size)
        position += slope
    return sums


@kernel("lines")
def backproject(
    images, lines, starts, slopes, shadows, reach, bend, count, height, width, views, bins,
    GROUPS: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
    EVEN: tl.constexpr,
):  # fmt: skip
    """Each thread collects pixels from the few rays of each view that can touch them.

    The grid's last axis shares out the views, and `images` has room for each share. With `EVEN`
    the rays of a view are evenly spaced, so their tables are not read.
    """
    tile, place = tl.program_id(0), tl.arange(0, ROWS * COLUMNS)[:, None]
    row = tile // tl.cdiv(width, COLUMNS) * ROWS + place // COLUMNS
    column = tile % tl.cdiv(width, COLUMNS) * COLUMNS + place % COLUMNS
    live, share = (row < height) & (column < width), tl.program_id(2)
    each = tl.cdiv(views, tl.num_programs(2))
    own = tl.minimum(share * each, views), tl.minimum(share * each + each, views)
    size = (views * (bins + 2 * MARGIN)).to(tl.int64) * LANES
    lines += tl.program_id(1) * GROUPS * size + tl.arange(0, LANES)[None, :]
    scan = lines, size, starts, slopes, shadows, reach, bins
    sums = zeros(GROUPS, lines + place, images.dtype.element_ty)
    # A fan's rays lie closest where a pixel comes nearest to the source, 1/bend from the axis.
    x, y = column - (width - 1) / 2, row - (height - 1) / 2
    radius = tl.max(tl.where(live, tl.sqrt(x * x + y * y), 0.0))
    candidates = tl.maximum(tl.ceil(2 * reach / (1 - bend * radius)).to(tl.int32), 2)
    # Three candidates at a time or two, so that one compiled kernel suits every width of bin.
    if candidates % 2:
        sums = _collect(sums, scan, own, row, column, 0, 3, LANES, EVEN)
    for done in range(candidates % 2 * 3, candidates, 2):
        sums = _collect(sums, scan, own, row, column, done, 2, LANES, EVEN)
    pixel = images + (share.to(tl.int64) * count * height + row) * width + column
    _unpack(pixel, height * width, sums, 1.0, live, count, LANES)


@triton.jit
def _collect(
    sums, scan, views, row, column, done, COUNT: tl.constexpr, LANES: tl.constexpr,
    EVEN: tl.constexpr,
):  # fmt: skip
    """Add `COUNT` candidates of each view, after those `done`. `gpu` explains `shadows`."""
    lines, size, starts, slopes, shadows, reach, bins = scan
    for view in tl.range(views[0], views[1], loop_unroll_factor=2):
        if EVEN:
            shadow = shadows + 4 * view
            place = tl.load(shadow) + tl.load(shadow + 1) * row + tl.load(shadow + 2) * column
            gap = tl.load(shadow + 3).to(tl.int32).to(tl.float32, bitcast=True)
            first, distance = whole(place), (done + 1 - fraction(place, tl.float32)) * gap - 1
        else:
            shadow = shadows + 6 * view
            bin = tl.load(shadow) + tl.load(shadow + 1) * row + tl.load(shadow + 2) * column
            depth = tl.load(shadow + 3) + tl.load(shadow + 4) * row + tl.load(shadow + 5) * column
            first = tl.ceil((bin - reach) / depth).to(tl.int32)
        ray = view * (bins + 2 * MARGIN) + within(first + done + MARGIN, bins + MARGIN)
        for k in tl.static_range(COUNT):
            if EVEN:
                weight = tent(distance + k * gap)
            else:
                slope = tl.load(slopes + ray + k)
                swap = (slope & 1) != 0
                position = tl.load(starts + ray + k) + (slope & -2) * tl.where(swap, column, row)
                ahead = whole(position) - tl.where(swap, row, column)
                weight = tent(ahead.to(sums[0].dtype) + fraction(position, sums[0].dtype))
            sums = _added(sums, weight, lines + ray * LANES + k * LANES, size)
    return sums


@triton.jit
def _added(sums, weight, vectors, size):
    """Each group's sum, plus the weight times its vector. The groups lie `size` apart."""
    more = ()
    for group in tl.static_range(len(sums)):
        more += (sums[group] + weight * tl.load(vectors + group * size),)
    return more


@triton.jit
def _unpack(results, size, sums, factor, live, count, LANES: tl.constexpr):
    for group in tl.static_range(len(sums)):
        sample = (tl.program_id(1) * len(sums) + group) * LANES + tl.arange(0, LANES)[None, :]
        tl.store(
            results + sample.to(tl.int64) * size, factor * sums[group], live & (sample < count)
        )
