"""`update.dual_move` for least squares on a GPU, as one pass before the filter and one after."""

# Triton reads annotations itself, and takes an argument without one as a run-time value.
# mypy: disable-error-code="no-untyped-def, no-untyped-call"

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from deviopt.runtime import gpu
from deviopt.runtime.triton_tools import BLOCK, kernel
from deviopt.solvers.learned.subsets.proxes import squares_move
from deviopt.solvers.learned.subsets.scales import TINY, Block
from deviopt.solvers.learned.subsets.update import Steps

_squares_move, _TINY = triton.jit(squares_move), tl.constexpr(TINY)


def move_dual(block: Block, steps: Steps, index: int, dual: Tensor, x: Tensor) -> Tensor:
    """It moves `dual` in place, and returns the move."""
    assert steps.spectra is not None
    function: Any = block.term.function
    sigma, ax = steps.sigma * block.base.view_as(steps.sigma), block.term.operator(x).contiguous()
    samples, (views, *_, bins) = block.base.numel(), block.term.operator.output_shape
    weight = function.weight
    weight = weight if isinstance(weight, Tensor) else dual.new_full((), weight)
    # A subset's data lie apart in the whole scan's, and are read where they are.
    y, weight = (a.expand_as(dual).reshape(samples, views, -1) for a in (function.target, weight))
    shares = steps.relaxation.contiguous()
    lines, width = y.shape[-1] // bins, block.grid[-1]
    move, padded = torch.empty_like(dual), dual.new_empty(*dual.shape[:-1], width)
    gpu.launch(
        _before,
        (samples * views * gpu.blocks(lines * width, BLOCK.value),),
        *(
            padded,
            move,
            dual,
            ax,
            sigma,
            shares,
            shares.shape[-2],
            y,
            *y.stride(),
            weight,
            *weight.stride(),
        ),
        *(views, lines, bins, width),
    )
    spectrum = torch.fft.rfftn(padded, block.grid).mul_(steps.spectra[index])
    filtered = torch.fft.irfftn(spectrum, block.grid, norm="forward").contiguous()
    grid = (samples * views * gpu.blocks(lines * bins, BLOCK.value),)
    gpu.launch(_after, grid, move, dual, filtered, math.prod(block.grid), lines, bins, width)
    return move


@kernel()
def _before(
    padded, roots, mu, ax, sigmas, shares, rows, y, y_sample, y_view, y_entry, weights,
    weight_sample, weight_view, weight_entry, views, lines, bins, width,
):  # fmt: skip
    plane, line, bin = _places(lines, width)
    sample, view, entry = plane // views, plane % views, line * bins + bin
    live, at = (line < lines) & (bin < bins), plane * lines * bins + entry
    y += sample * y_sample + view * y_view + entry * y_entry
    weights += sample * weight_sample + view * weight_view + entry * weight_entry
    sigma, residual = tl.load(sigmas + sample), tl.load(ax + at, live)
    residual -= tl.load(y, live)
    move, step = _squares_move(tl.load(mu + at, live), residual, tl.load(weights, live), sigma)
    move *= tl.load(shares + sample * rows + line % rows)
    root = tl.sqrt(step + _TINY)
    tl.store(roots + at, root, live)
    padded += (plane * lines + line) * width + bin
    tl.store(padded, tl.where(live, move / root, 0.0), line < lines)


@kernel()
def _after(moves, mu, filtered, size, lines, bins, width):
    plane, line, bin = _places(lines, bins)
    live, at = line < lines, (plane * lines + line) * bins + bin
    move = tl.load(filtered + (plane * lines + line) * width + bin, live) / size
    move, before = move * tl.load(moves + at, live), tl.load(mu + at, live)
    tl.store(moves + at, move, live)
    tl.store(mu + at, before + move, live)


@triton.jit
def _places(lines, width):
    """A view of a sample, and places in it."""
    tiles = tl.cdiv(lines * width, BLOCK)
    at = tl.program_id(0) % tiles * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // tiles).to(tl.int64), at // width, at % width
