"""`update.dual_move` on the CPU, as one pass before the filter and two after it."""

from typing import Any

import numpy as np
import torch
from numba import prange
from scipy.fft import irfft, irfftn, rfft, rfftn
from torch import Tensor

from deviopt.functions import KullbackLeibler
from deviopt.runtime.jit import Kernel, inlined, scratch, thread_count
from deviopt.solvers.learned.subsets.proxes import squares_move
from deviopt.solvers.learned.subsets.scales import TINY, Block
from deviopt.solvers.learned.subsets.update import Steps

_MANY = 1 << 17  # readings


_squares_move = inlined(squares_move)


def move_dual(block: Block, steps: Steps, index: int, dual: Tensor, x: Tensor) -> Tensor:
    """It moves `dual` in place, and returns the move."""
    assert steps.spectra is not None
    function: Any = block.term.function
    sigmas, ax = steps.sigma.numpy().reshape(-1), block.term.operator(x)
    if isinstance(function, KullbackLeibler):
        kernel, given = _of_counts, [ax, function.counts, function.background, block.base]
        numbers: list[Any] = [sigmas]
    else:
        kernel, given = _of_squares, [ax, function.target, function.weight]
        shares = steps.relaxation.numpy().reshape(len(sigmas), -1)
        numbers = [sigmas * block.base.numpy().reshape(-1), shares]
    mu, spectra, bins = dual.numpy(), steps.spectra[index].numpy(), dual.shape[-1]
    arrays, move = [_broadcast(values, dual) for values in given], np.empty_like(mu)
    # A volume's readings go a few views at a time, which keeps them in the cache.
    has_parts = len(sigmas) == len(block.grid) == 1 < len(spectra)
    count = -(-_MANY // mu[0].size) if has_parts else len(mu)
    # The general transforms take longer to call than a slice's subset takes to filter.
    forth, back = (rfftn, irfftn) if block.grid[1:] else (rfft, irfft)
    grid: Any = block.grid if block.grid[1:] else block.grid[0]
    for part in (slice(first, first + count) for first in range(0, len(mu), count)):
        roots, workers = move[part], thread_count() if mu[part].size >= _MANY else 1
        padded = scratch("rows", (*roots.shape[:-1], block.grid[-1]), mu.dtype)
        inputs = (np.ascontiguousarray(one[part], mu.dtype) for one in (mu, *arrays))
        lines = (a.reshape(len(sigmas), -1, a.shape[-1]) for a in (*inputs, roots, padded))
        kernel(*numbers, *lines)
        spectrum = forth(padded, grid, workers=workers)
        spectrum *= spectra[part]
        roots *= back(spectrum, grid, workers=workers, overwrite_x=True)[..., :bins]
        mu[part] += roots
    return torch.from_numpy(move)


def _broadcast(values: Tensor | float, dual: Tensor) -> Any:
    array = values.to(dual.dtype).numpy(force=True) if isinstance(values, Tensor) else values
    return array if np.shape(array) == dual.shape else np.broadcast_to(array, dual.shape)


@Kernel
def _of_squares(
    _: int, sigmas: Any, shares: Any, mu: Any, ax: Any, y: Any, weights: Any, roots: Any, out: Any
) -> None:
    tiny, (samples, rows, bins) = mu.dtype.type(TINY), mu.shape
    for index in prange(samples * rows):
        n, i = divmod(np.int64(index), rows)
        sigma, share, line = sigmas[n], shares[n, i % shares.shape[1]], out[n, i]
        for j in range(bins):
            residual = ax[n, i, j] - y[n, i, j]
            move, step = _squares_move(mu[n, i, j], residual, weights[n, i, j], sigma)
            roots[n, i, j] = root = np.sqrt(step + tiny)
            line[j] = share * move / root
        line[bins:] = 0


@Kernel
def _of_counts(
    _: int, sigmas: Any, mu: Any, ax: Any, counts: Any, background: Any, base: Any, roots: Any,
    out: Any,
) -> None:  # fmt: skip
    real, (samples, rows, bins) = mu.dtype.type, mu.shape
    for index in prange(samples * rows):
        (n, i), one, half = divmod(np.int64(index), rows), real(1), real(0.5)
        line, share = out[n, i], sigmas[n] / (sigmas[n] + one)
        for j in range(bins):
            sigma = sigmas[n] * base[n, i, j]
            p = half * (one - mu[n, i, j] - sigma * (ax[n, i, j] + background[n, i, j]))
            q = sigma * counts[n, i, j]
            larger = abs(p) + np.sqrt(p * p + q + real(TINY))
            roots[n, i, j] = root = np.sqrt(share * base[n, i, j] + real(TINY))
            line[j] = (one - (larger if p > 0 else q / larger) - mu[n, i, j]) / root
        line[bins:] = 0
