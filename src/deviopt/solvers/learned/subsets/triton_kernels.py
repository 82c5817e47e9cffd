"""The passes of `kernels` in Triton, with the same names and arguments."""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, no-untyped-call"

import triton
import triton.language as tl
from torch import Tensor

from deviopt.runtime import gpu
from deviopt.runtime.triton_tools import BLOCK, kernel, like, pixels, rise_to


def array(values: Tensor) -> Tensor:
    return values.contiguous()


def number(value: float, x: Tensor) -> Tensor:
    """A bound that is the same everywhere."""
    return x.new_full((1,), value)


def ascend(x, steps, p, deep, down, across, radius, softness, is_round) -> None:
    _launch(_ascend, x, steps, p, radius, softness, deep, down, across, bool(deep), is_round)


def scale(u, z, p, pulls, x, roots, lower, upper, numbers, deep, down, across) -> None:
    given = u, z, p if p.numel() else z, pulls, roots, *_bounds(lower, upper), numbers
    _launch(_scale, x, *given, deep, down, across, bool(deep), p.numel() > 0)


def descend(x, moves, u, roots, links, momenta, lower, upper, numbers, deep, down, across) -> None:
    given = moves, u, roots, links, momenta, *_bounds(lower, upper), numbers
    _launch(_descend, x, *given, deep, down, across, bool(deep))


def _bounds(lower, upper):
    return lower, _planes(lower), upper, _planes(upper)


def _planes(bound: Tensor) -> int:
    """After so many it repeats. A number has none."""
    return bound.shape[:2].numel() if bound.ndim > 1 else 0


def _launch(stencil, x, *others) -> None:
    samples, depth, height, width = x.shape
    grid = (samples * depth * gpu.blocks(height * width, BLOCK.value),)
    gpu.launch(stencil, grid, x, depth, height, width, *others)


@kernel()
def _ascend(
    x, depth, height, width, steps, p, radius: tl.float64, softness: tl.float64, deep: tl.float64,
    down: tl.float64, across: tl.float64, VOLUME: tl.constexpr, ROUND: tl.constexpr,
):  # fmt: skip
    plane, at, live, _, has_below, _, has_right = pixels(height, width)
    area = height * width
    at, size = plane * area + at, area * depth.to(tl.int64)
    here = tl.load(x + at, live)
    s, limit = tl.load(steps + at, live).to(here.dtype), like(radius, here)
    p += at + (plane // depth * (1 + VOLUME) + VOLUME) * size
    b = tl.load(p, live) + s * like(down, here) * _rise(x, steps, at + width, here, has_below)
    c = tl.load(p + size, live) + s * like(across, here) * _rise(x, steps, at + 1, here, has_right)
    a = tl.zeros_like(here)
    if VOLUME:
        rise = _rise(x, steps, at + area, here, live & (plane % depth < depth - 1))
        a = tl.load(p - size, live) + s * like(deep, here) * rise
    if ROUND:
        length = tl.sqrt(a * a + b * b + c * c)
        share = limit / tl.where(length < limit, limit, length)
    else:
        share = 1 / (1 + s * like(softness, here))
    tl.store(p, _within(share * b, -limit, limit), live)
    tl.store(p + size, _within(share * c, -limit, limit), live)
    if VOLUME:
        tl.store(p - size, _within(share * a, -limit, limit), live)


@kernel()
def _scale(
    x, depth, height, width, u, z, p, pulls, roots, lower, lowers, upper, uppers, numbers,
    deep: tl.float64, down: tl.float64, across: tl.float64, VOLUME: tl.constexpr,
    DUAL: tl.constexpr,
):  # fmt: skip
    plane, at, live, has_above, _, has_left, _ = pixels(height, width)
    area = height * width
    at, size = plane * area + at, area * depth.to(tl.int64)
    # All loads come first, since the compiler cannot move one above a store.
    force, change, here = tl.load(pulls + at, live), tl.load(u + at, live), tl.load(x + at, live)
    total, root = tl.load(z + at, live) + change, tl.load(roots + at, live).to(here.dtype)
    low, high = (
        _bound(lower, lowers, plane, area, at, live),
        _bound(upper, uppers, plane, area, at, live),
    )
    extrapolation = tl.load(numbers + 3 * (plane // depth))
    if DUAL:
        p += at + (plane // depth * (1 + VOLUME) + VOLUME) * size
        pull = like(down, force) * _fall(p, width, has_above, live)
        pull += like(across, force) * _fall(p + size, 1, has_left, live)
        if VOLUME:
            pull += like(deep, force) * _fall(p - size, area, live & (plane % depth > 0), live)
        tl.store(pulls + at, pull, live)
        force = 2 * pull - force
    tl.store(z + at, total, live)
    g = total + extrapolation * change + force
    is_held = ((here <= low) & (g > 0)) | ((here >= high) & (g < 0))
    tl.store(u + at, root * tl.where(is_held, 0.0, g), live)


@kernel()
def _descend(
    x, depth, height, width, moves, u, roots, links, momenta, lower, lowers, upper, uppers, numbers,
    deep: tl.float64, down: tl.float64, across: tl.float64, VOLUME: tl.constexpr,
):  # fmt: skip
    plane, at, live, has_above, has_below, has_left, has_right = pixels(height, width)
    area = height * width
    at = plane * area + at
    u, links = u + at, links + at
    own = tl.load(u, live)
    sharp = own - like(down * down, own) * _flows(u, links, own, width, has_above, has_below)
    sharp -= like(across * across, own) * _flows(u, links, own, 1, has_left, has_right)
    if VOLUME:
        ends = live & (plane % depth > 0), live & (plane % depth < depth - 1)
        factor = like(deep * deep, own) * tl.load(numbers + 3 * (plane // depth) + 1)
        sharp -= factor * _flows(u, links, own, height * width, ends[0], ends[1])
    here, step = tl.load(x + at, live), tl.load(roots + at, live).to(own.dtype) * sharp
    move = tl.load(momenta + at, live).to(own.dtype) * tl.load(moves + at, live)
    low, high = (
        _bound(lower, lowers, plane, area, at, live),
        _bound(upper, uppers, plane, area, at, live),
    )
    pace = tl.load(numbers + 3 * (plane // depth) + 2)
    new = _within(here + pace * (move - tl.where(own == 0, 0.0, step)), low, high)
    tl.store(x + at, new, live)
    tl.store(moves + at, new - here, live)


@triton.jit
def _bound(bound, planes, plane, area, at, live):
    return tl.load(
        bound + (at - (plane - plane % tl.maximum(planes, 1)) * area) * (planes > 0), live
    )


@triton.jit
def _rise(x, steps, at, here, exists):
    rise = rise_to(x + at, here, exists)
    return tl.where(tl.load(steps + at, exists, other=0.0).to(here.dtype) != 0, rise, 0.0)


@triton.jit
def _fall(p, stride, has_earlier, live):
    return tl.load(p - stride, has_earlier, other=0.0) - tl.load(p, live)


@triton.jit
def _flows(u, links, own, stride, has_earlier, has_later):
    earlier = tl.load(links - stride, has_earlier, other=0.0).to(own.dtype)
    later = tl.load(links, has_later, other=0.0).to(own.dtype)
    return earlier * rise_to(u - stride, own, has_earlier) + later * rise_to(
        u + stride, own, has_later
    )


@triton.jit
def _within(value, low, high):
    """NaN stays NaN."""
    return tl.where(value > high, high, tl.where(value < low, low, value))
