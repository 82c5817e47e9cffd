"""The three passes of an update in Numba. `update.update` says the same in plain PyTorch.

Arrays are (samples, Z, H, W), and p has its directions after the samples. `deep`, `down` and
`across` are the inverses of the spacing; for an image `deep` is 0. Beyond the border a difference
is zero, and so is p there. Threads take turns at whole runs of rows. A complex x has no bounds,
and only a round ball.
"""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic
from torch import Tensor

from deviopt.runtime.jit import Kernel, inlined, serial


def array(values: Tensor) -> Any:
    """NumPy has no bfloat16, so that goes as its bits."""
    return (values.view(torch.int16) if values.dtype == torch.bfloat16 else values).detach().numpy()


def number(value: float, x: Tensor) -> Any:
    """A bound that is the same everywhere, as one row."""
    return array(x.real.new_full((1, 1, 1, x.shape[-1]), value))


@Kernel
def ascend(
    threads: int, x: Any, steps: Any, p: Any, deep: float, down: float, across: float,
    radius: float, softness: float, is_round: bool,
) -> None:  # fmt: skip
    """p ← prox(p + steps·Dx). A pixel whose step is zero has no neighbours."""
    rows = x.size // x.shape[3]
    for thread in prange(threads):
        begin, end = thread * rows // threads, (thread + 1) * rows // threads
        _ascend(begin, end, x, steps, p, deep, down, across, radius, softness, is_round)


@serial
def _ascend(
    begin: int, end: int, x: Any, steps: Any, p: Any, deep: float, down: float, across: float,
    radius: float, softness: float, is_round: bool,
) -> None:  # fmt: skip
    """Written within the `prange`, it took three times as long."""
    real, (_, depth, height, width) = x.real.dtype.type, x.shape
    limit, soft, one, spare = real(radius), real(softness), real(1), np.zeros(width, x.dtype)
    to_deep, to_down, to_across, rise = real(deep), real(down), real(across), spare.copy()
    for index in range(begin, end):
        n, k, i = _place(index, depth, height)
        row, step = x[n, k, i], steps[n, k, i]
        behind, below = _next_rows(x, n, k, i)
        steps_behind, steps_below = _next_rows(steps, n, k, i)
        first = p[n, 0, k, i] if deep else spare
        second, third = p[n, p.shape[1] - 2, k, i], p[n, p.shape[1] - 1, k, i]
        for j in range(width - 1):
            rise[j] = _rise(row, row[1:], step[1:], j)
        if is_round:
            spare[:] = 0
            for j in range(width):
                s = _number(step[j])
                a = first[j] + s * to_deep * _rise(row, behind, steps_behind, j)
                b = second[j] + s * to_down * _rise(row, below, steps_below, j)
                c = third[j] + s * to_across * rise[j]
                share = limit / _above(np.sqrt(_square(a) + _square(b) + _square(c)), limit)
                first[j], second[j], third[j] = share * a, share * b, share * c
            continue
        for j in range(width):
            s = _number(step[j])
            share = one / (one + s * soft)
            b = share * (second[j] + s * to_down * _rise(row, below, steps_below, j))
            c = share * (third[j] + s * to_across * rise[j])
            second[j], third[j] = _within(b, -limit, limit), _within(c, -limit, limit)
        for j in range(width if deep else 0):
            s = _number(step[j])
            a = (first[j] + s * to_deep * _rise(row, behind, steps_behind, j)) / (one + s * soft)
            first[j] = _within(a, -limit, limit)


@Kernel
def scale(
    threads: int, u: Any, z: Any, p: Any, pulls: Any, x: Any, roots: Any, lower: Any, upper: Any,
    numbers: Any, deep: float, down: float, across: float,
) -> None:  # fmt: skip
    """z += u, and then u ← roots·gradient on the free set. Without p, `pulls` is the prior's."""
    real, (_, depth, height, width), rows = x.real.dtype.type, x.shape, x.size // x.shape[3]
    for thread in prange(threads):
        zeros, force, zero = np.zeros(width, x.dtype), np.empty(width, x.dtype), real(0)
        to_deep, to_down, to_across = real(deep), real(down), real(across)
        for index in range(thread * rows // threads, (thread + 1) * rows // threads):
            n, k, i = _place(index, depth, height)
            pull, line, total, theta = pulls[n, k, i], u[n, k, i], z[n, k, i], numbers[n, 0]
            if p.size:
                second, third = p[n, p.shape[1] - 2, k, i], p[n, p.shape[1] - 1, k, i]
                above = p[n, p.shape[1] - 2, k, i - 1] if i else zeros
                first = p[n, 0, k, i] if deep else zeros
                before = p[n, 0, k - 1, i] if k else zeros
                force[0] = zero
                for j in range(width - 1):
                    force[j + 1] = third[j]
                for j in range(width):
                    new = to_across * (force[j] - third[j]) + to_down * (above[j] - second[j])
                    force[j] = new + to_deep * (before[j] - first[j])
                for j in range(width):
                    force[j], pull[j] = force[j] + force[j] - pull[j], force[j]
            prior = force if p.size else pull
            for j in range(width):
                total[j] += line[j]
                line[j] = total[j] + theta * line[j] + prior[j]
            row, root = x[n, k, i], roots[n, k, i]
            low, high = _row(lower, n, k, i), _row(upper, n, k, i)
            for j in range(width):
                at, g = row[j].real, line[j].real
                is_held = ((at <= low[j]) & (g > zero)) | ((at >= high[j]) & (g < zero))
                line[j] = _number(root[j]) * (zero if is_held else line[j])


@Kernel
def descend(
    threads: int, x: Any, moves: Any, u: Any, roots: Any, links: Any, momenta: Any, lower: Any,
    upper: Any, numbers: Any, deep: float, down: float, across: float,
) -> None:  # fmt: skip
    """x ← clip(x + pace·(momenta·moves − roots·(u + Dᵀ(links·Du)))), where u is not zero."""
    real, (_, depth, height, width), rows = x.real.dtype.type, x.shape, x.size // x.shape[3]
    for thread in prange(threads):
        sharp, flow, zero = np.empty(width, x.dtype), np.zeros(width + 1, x.dtype), real(0)
        to_down, to_across = real(down * down), real(across * across)
        for index in range(thread * rows // threads, (thread + 1) * rows // threads):
            n, k, i = _place(index, depth, height)
            line, link, top = u[n, k, i], links[n, k, i], max(i - 1, 0)
            for j in range(width - 1):
                flow[j + 1] = _number(link[j]) * (line[j + 1] - line[j])
            for j in range(width):
                sharp[j] = line[j] + to_across * (flow[j] - flow[j + 1])
            below = u[n, k, min(i + 1, height - 1)]
            _add_flows(sharp, line, u[n, k, top], links[n, k, top], below, link, to_down)
            if deep:
                front, behind = max(k - 1, 0), u[n, min(k + 1, depth - 1), i]
                factor = real(deep * deep) * numbers[n, 1]
                _add_flows(sharp, line, u[n, front, i], links[n, front, i], behind, link, factor)
            row, move, root, momentum = x[n, k, i], moves[n, k, i], roots[n, k, i], momenta[n, k, i]
            for j in range(width):
                step = _number(root[j]) * sharp[j]
                sharp[j] = _number(momentum[j]) * move[j] - (zero if line[j] == zero else step)
            low, high, pace = _row(lower, n, k, i), _row(upper, n, k, i), numbers[n, 2]
            for j in range(width):
                new = _within(row[j] + pace * sharp[j], low[j], high[j])
                row[j], move[j] = new, new - row[j]


@inlined
def _next_rows(x: Any, n: int, k: int, i: int) -> Any:
    return x[n, min(k + 1, x.shape[1] - 1), i], x[n, k, min(i + 1, x.shape[2] - 1)]


@inlined
def _rise(row: Any, other: Any, its_steps: Any, j: int) -> Any:
    there = other[j]
    return (there if its_steps[j] != 0 else row[j]) - row[j]


@inlined
def _add_flows(
    out: Any, line: Any, earlier: Any, its_link: Any, later: Any, link: Any, factor: Any
) -> None:
    for j in range(len(out)):
        flow = _number(its_link[j]) * (line[j] - earlier[j])
        out[j] += factor * (flow + _number(link[j]) * (line[j] - later[j]))


@inlined
def _place(index: Any, depth: int, height: int) -> Any:
    plane = np.int64(index) // height
    return plane // depth, plane % depth, np.int64(index) % height


@inlined
def _row(bound: Any, n: int, k: int, i: int) -> Any:
    return bound[n % bound.shape[0], k % bound.shape[1], i % bound.shape[2]]


@inlined
def _above(value: Any, low: Any) -> Any:
    """NaN stays NaN."""
    return low if value.real < low else value


@inlined
def _within(value: Any, low: Any, high: Any) -> Any:
    return _above(high if value.real > high else value, low)


@inlined
def _square(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@intrinsic
def _number(_: Any, stored: Any) -> Any:
    """A map's entry. A bfloat16 is the upper half of a float32."""
    if isinstance(stored, types.Float):
        return stored(stored), lambda *given: given[3][0]

    def widened(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        return builder.bitcast(builder.shl(builder.zext(args[0], word), word(16)), ir.FloatType())

    return types.float32(stored), widened
