"""Instance norm and leaky ReLU in one CPU kernel, which crosses memory half as often.

Kernels see one sample as (pixels, channels). Sums are taken per fixed block of pixels, so they do
not depend on the number of threads.
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.autograd.function import once_differentiable

from deviopt.jit import Kernel

_BLOCK = 512


def norm_and_activate(x: Tensor, weight: Tensor, bias: Tensor, eps: float, leak: float) -> Tensor:
    """leaky_relu(instance_norm(x)) for a float32 CPU tensor (batch, channels, H, W)."""
    pixels = x.permute(0, 2, 3, 1).contiguous()
    result: Tensor = _Fused.apply(pixels, weight, bias, eps, np.float32(leak))
    return result.permute(0, 3, 1, 2)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, eps: float, leak: Any) -> Tensor:
        output, ctx.leak, ctx.tables = torch.empty_like(x), leak, []
        gamma, beta = weight.detach().numpy(), bias.detach().numpy()
        for sample, out in zip(_samples(x), _samples(output), strict=True):
            # Moments about a central pixel, since those about zero would cancel.
            centre = sample[(len(sample) + x.shape[2]) // 2 % len(sample)]
            first, second = _mean_over_blocks(_moments, sample, centre)
            rescale = 1 / np.sqrt(np.maximum(second - first**2, 0) + eps)
            table = np.array([centre + first, gamma * rescale, beta, rescale], np.float32)
            _forward(sample, table, leak, out)
            ctx.tables.append(table)
        ctx.save_for_backward(x)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        [x] = ctx.saved_tensors
        result, totals = torch.empty_like(x), np.zeros((2, x.shape[-1]), np.float32)
        arrays = _samples(x), _samples(gradient.contiguous()), _samples(result), ctx.tables
        for sample, incoming, out, table in zip(*arrays, strict=True):
            mean, tilt = _mean_over_blocks(_gradient_moments, sample, incoming, table, ctx.leak)
            through_statistics = np.array([mean, tilt * table[3] ** 2], np.float32)
            _backward(sample, incoming, table, through_statistics, ctx.leak, out)
            totals += len(sample) * np.array([tilt * table[3], mean])
        return result, torch.from_numpy(totals[0]), torch.from_numpy(totals[1]), None, None


def _samples(x: Tensor) -> Any:
    return x.detach().flatten(1, 2).numpy()


def _mean_over_blocks(kernel: Kernel, x: Any, *arguments: Any) -> Any:
    sums = np.zeros((-(-len(x) // _BLOCK), 2, x.shape[1]), np.float32)
    kernel(x, *arguments, sums)
    return sums.sum(0, dtype=np.float64) / len(x)


@Kernel
def _moments(_: int, x: Any, centre: Any, sums: Any) -> None:
    for block in prange(len(sums)):
        first, second, rows = sums[block, 0], sums[block, 1], x[block * _BLOCK :][:_BLOCK]
        for i in range(len(rows)):
            for c in range(len(centre)):
                offset = rows[i, c] - centre[c]
                first[c] += offset
                second[c] += offset * offset


@Kernel
def _forward(_: int, x: Any, table: Any, leak: Any, out: Any) -> None:
    mean, gain, bias = table[0], table[1], table[2]
    for i in prange(len(x)):
        for c in range(len(mean)):
            z = (x[i, c] - mean[c]) * gain[c] + bias[c]
            out[i, c] = z if z > 0 else leak * z


@Kernel
def _gradient_moments(_: int, x: Any, incoming: Any, table: Any, leak: Any, sums: Any) -> None:
    mean, gain, bias = table[0], table[1], table[2]
    for block in prange(len(sums)):
        first, second = sums[block, 0], sums[block, 1]
        rows, slopes = x[block * _BLOCK :][:_BLOCK], incoming[block * _BLOCK :]
        for i in range(len(rows)):
            for c in range(len(mean)):
                offset = rows[i, c] - mean[c]
                slope = slopes[i, c] * (np.float32(1) if offset * gain[c] + bias[c] > 0 else leak)
                first[c] += slope
                second[c] += slope * offset


@Kernel
def _backward(_: int, x: Any, incoming: Any, table: Any, shared: Any, leak: Any, out: Any) -> None:
    mean, gain, bias = table[0], table[1], table[2]
    for i in prange(len(x)):
        for c in range(len(mean)):
            offset = x[i, c] - mean[c]
            slope = incoming[i, c] * (np.float32(1) if offset * gain[c] + bias[c] > 0 else leak)
            out[i, c] = gain[c] * (slope - shared[0, c] - offset * shared[1, c])
