"""The kernels of `stencils` in Triton, with the same names and arguments."""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def"

import torch
import triton
import triton.language as tl
from torch import Tensor

from deviopt.runtime import gpu
from deviopt.runtime.triton_tools import BLOCK, kernel, like, pixels, rise_to

# Those of `stencils` that end in "_down" are the same kernels, with no neighbours across.
_DOWN = {
    "diffuse_down": "diffuse",
    "add_huber_gradient_down": "huber_gradient",
    "add_huber_diagonal_down": "huber_diagonal",
    "huber_sums_down": "huber_sums",
}


def run(name: str, *arguments: Tensor | float) -> None:
    """The first argument holds the images, and the last takes the result."""
    x, *others, out = (a.contiguous() if isinstance(a, Tensor) else float(a) for a in arguments)
    assert isinstance(x, Tensor)
    assert isinstance(out, Tensor)
    height, width = x.shape[-2:]
    planes, tiles = x.numel() // (height * width), gpu.blocks(height * width, BLOCK.value)
    parts = out.new_empty(*out.shape, tiles) if "sums" in name else out
    stencil, is_across = globals()[_DOWN.get(name, name)], name not in _DOWN
    if isinstance(inside := others[0], Tensor) and inside.dtype == torch.bool:
        is_whole = inside.shape[-2:] == (height, width)  # and else it is true everywhere
        others[:1] = inside.view(torch.uint8), is_whole * inside.numel() // (height * width)
    gpu.launch(stencil, (planes * tiles,), x, *others, parts, height, width, is_across)
    if parts is not out:
        torch.sum(parts, -1, out=out)


@kernel()
def diffuse(u, conductances, out, height, width, ACROSS: tl.constexpr):
    plane, at, live, up, down, left, right = pixels(height, width)
    first = plane * height * width
    u, links = u + first + at, conductances + first * (1 + ACROSS) + at
    here = tl.load(u, live)
    total = here + tl.load(links - width, up, other=0.0) * rise_to(u - width, here, up)
    total += tl.load(links, down, other=0.0) * rise_to(u + width, here, down)
    if ACROSS:
        links += height * width
        total += tl.load(links - 1, left, other=0.0) * rise_to(u - 1, here, left)
        total += tl.load(links, right, other=0.0) * rise_to(u + 1, here, right)
    tl.store(out + first + at, total, live)


@kernel()
def huber_gradient(
    x,
    inside,
    period,
    delta: tl.float64,
    stiffness: tl.float64,
    out,
    height,
    width,
    ACROSS: tl.constexpr,
):
    plane, at, live, up, down, left, right = _joined(inside, period, height, width)
    x, out = x + plane * height * width + at, out + plane * height * width + at
    here = tl.load(x, live)
    pull = _clipped(rise_to(x - width, here, up), delta)
    pull += _clipped(rise_to(x + width, here, down), delta)
    if ACROSS:
        pull += _clipped(rise_to(x - 1, here, left), delta)
        pull += _clipped(rise_to(x + 1, here, right), delta)
    pull *= like(stiffness, here)
    tl.store(out, -pull if ACROSS else tl.load(out, live) - pull, live)


@kernel()
def huber_diagonal(
    x,
    inside,
    period,
    delta: tl.float64,
    weight: tl.float64,
    out,
    height,
    width,
    ACROSS: tl.constexpr,
):
    plane, at, live, up, down, left, right = _joined(inside, period, height, width)
    x, out = x + plane * height * width + at, out + plane * height * width + at
    here = tl.load(x, live)
    total = _curvature(x - width, here, up, delta) + _curvature(x + width, here, down, delta)
    if ACROSS:
        total += _curvature(x - 1, here, left, delta) + _curvature(x + 1, here, right, delta)
    total *= 2 * like(weight, here)
    tl.store(out, total if ACROSS else tl.load(out, live) + total, live)


@kernel()
def huber_sums(x, inside, period, delta: tl.float64, parts, height, width, ACROSS: tl.constexpr):
    plane, at, live, _, down, _, right = _joined(inside, period, height, width)
    x += plane * height * width + at
    here = tl.load(x, live)
    total = _huber(rise_to(x + width, here, down), delta)
    if ACROSS:
        total += _huber(rise_to(x + 1, here, right), delta)
    tl.store(parts + tl.program_id(0), tl.sum(total))


@triton.jit
def _joined(inside, period, height, width):
    """`pixels`, with only the neighbours `inside`. That repeats after `period` planes, if any."""
    plane, at, live, up, down, left, right = pixels(height, width)
    if period > 0:
        inside += plane % period * height * width
        own = tl.load(inside + at, live, other=0) != 0
        up &= own & (tl.load(inside + at - width, up, other=0) != 0)
        down &= own & (tl.load(inside + at + width, down, other=0) != 0)
        left &= own & (tl.load(inside + at - 1, left, other=0) != 0)
        right &= own & (tl.load(inside + at + 1, right, other=0) != 0)
    return plane, at, live, up, down, left, right


@triton.jit
def _clipped(z, delta):
    """NaN stays NaN."""
    limit = like(delta, z)
    return tl.where(z > limit, limit, tl.where(z < -limit, -limit, z))


@triton.jit
def _curvature(neighbour, here, exists, delta):
    size, limit = tl.abs(rise_to(neighbour, here, exists)), like(delta, here)
    return tl.where(exists, 1 / tl.where(size < limit, limit, size), 0.0)


@triton.jit
def _huber(z, delta):
    inside = _clipped(z, delta)
    return (inside * (z + z - inside)).to(tl.float64)
