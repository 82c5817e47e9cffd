"""FDK's backprojection in Triton. With one slice and one row, it is a fan beam's."""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, assignment"

import triton.language as tl
from torch.nn.functional import pad

from deviopt.runtime import gpu
from deviopt.runtime.triton_tools import kernel, zeros

_BLOCK, _SLICES = 128, 8  # pixels and slices for each program


def run(volumes, data, *scan) -> None:
    (*arrays, step, detector, falloff), (count, depth, height, width) = scan, volumes.shape
    tables = (data.new_tensor(table) for table in (*arrays, [step, *detector]))
    slices = _SLICES if depth > 1 else 1
    grid = count * gpu.blocks(height * width, _BLOCK), gpu.blocks(depth, slices)
    sizes = *volumes.shape[1:], *data.shape[1:], slices, _BLOCK
    gpu.launch(smear, grid, volumes, pad(data, (1, 2, 1, 2)).contiguous(), *tables, falloff, *sizes)


@kernel()
def smear(
    volumes, data, views, ys, xs, numbers, falloff, depth, height, width, count, rows, bins,
    SLICES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """As `fdk_kernel.smear`. Each view has a zero before its rows and bins, and two after them.

    `numbers` holds the slices' step, and then the detector's numbers.
    """
    tiles = tl.cdiv(height * width, BLOCK)
    pixel = tl.program_id(0) % tiles * BLOCK + tl.arange(0, BLOCK)
    sample = (tl.program_id(0) // tiles).to(tl.int64)
    z, live = tl.program_id(1) * SLICES, pixel < height * width
    y, x = tl.load(ys + pixel // width, live, other=0.0), tl.load(xs + pixel % width)
    step, per_row, first_row = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    per_bin, first_bin, k = tl.load(numbers + 3), tl.load(numbers + 4), tl.load(numbers + 5)
    sums, pitch = zeros(SLICES, pixel, volumes.dtype.element_ty), bins + 3
    for view in range(count):
        cos, sin = tl.load(views + view), tl.load(views + count + view)
        nearness = 1 / (1 + k * (y * cos - x * sin))
        bin = per_bin * (x * cos + y * sin) * nearness - first_bin + 1
        bin = tl.minimum(tl.maximum(bin, 0.0), bins + 1.0)
        left, lowest = bin.to(tl.int32), tl.load(views + 2 * count + view)
        column = data + (sample * count + view) * (rows + 3) * pitch + left
        scale, more = tl.where(falloff != 0, nearness * nearness, 1.0), ()
        for n in tl.static_range(SLICES):
            row = per_row * nearness * (lowest + (z + n) * step) - first_row + 1
            row = tl.minimum(tl.maximum(row, 0.0), rows + 1.0)
            at = column + row.to(tl.int32) * pitch
            lower, upper = tl.load(at), tl.load(at + pitch)
            lower += (bin - left) * (tl.load(at + 1) - lower)
            upper += (bin - left) * (tl.load(at + pitch + 1) - upper)
            more += (sums[n] + scale * (lower + (row - row.to(tl.int32)) * (upper - lower)),)
        sums = more
    for n in tl.static_range(SLICES):
        if z + n < depth:
            voxel = volumes + (sample * depth + z + n) * height * width + pixel
            tl.store(voxel, tl.load(voxel, live) + sums[n], live)
