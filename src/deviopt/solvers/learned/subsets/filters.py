"""The filter on a dual step, in the basis that the operator's metric names."""

import math
from functools import cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from deviopt.operators.autograd import on_parts
from deviopt.operators.metric import FLOOR, AlongDetector, Gains
from deviopt.problems import Problem
from deviopt.runtime.samples import like
from deviopt.solvers.learned.subsets.split import Split

LEVELS = torch.logspace(0, -3, 48) / FLOOR
"""`Gains` are rounded to these, so that the filter's network has few to look at."""
_USUAL_STEP = 1.15  # pixels; the mean over all directions of a ray's step through the grid


def grid_of(problem: Problem) -> tuple[int, ...]:
    """The lengths of the Fourier transform, along the data's last axes."""
    metric, shape = problem.operator.metric(), problem.operator.output_shape
    return shape[len(shape) - metric.axes :] if isinstance(metric, Gains) else _padded(shape[-1])


def transformed(y: Tensor, grid: tuple[int, ...]) -> Tensor:
    spectrum: Tensor = (torch.fft.fftn if y.is_complex() else torch.fft.rfftn)(y, grid)
    return spectrum


def filtered(y: Tensor, spectrum: Tensor, grid: tuple[int, ...]) -> Tensor:
    if not grid:
        return spectrum * y
    if y.is_complex() and spectrum.shape[-1] < grid[-1]:  # that of rays is for real data
        return on_parts(lambda part: filtered(part, spectrum, grid), y)
    back = torch.fft.ifftn if y.is_complex() else torch.fft.irfftn
    result: Tensor = back(transformed(y, grid) * spectrum, grid)
    return result[..., : y.shape[-1]]


def levels_of(problem: Problem) -> Tensor:
    """For `Gains`, each one's place among the `LEVELS`."""
    A, y = problem.operator.unscaled()[1], problem.y

    def find() -> Tensor:
        metric = A.metric()
        assert isinstance(metric, Gains)
        gains = metric.values.to(y.device, torch.float32).expand(A.output_shape)
        if metric.axes and not y.is_complex():  # the filter has to be even
            axes = tuple(range(-metric.axes, 0))
            gains = gains.maximum(gains.flip(axes).roll([1] * len(axes), axes))
            gains = gains[..., : gains.shape[-1] // 2 + 1]
        fall = (gains.max().clamp(min=1e-30) / gains).log() / math.log(LEVELS[0] / LEVELS[1])
        return fall.clamp(max=len(LEVELS) - 1).round().long()

    return A.remembered(("levels", y.is_complex(), y.device), find)


def slants_of(problem: Problem, split: Split) -> Tensor:
    """(views,) in the subsets' order: the log of each one's gain at the highest frequencies.

    A slanted ray takes longer steps, and blurs less between its neighbours.
    """

    A = problem.operator.unscaled()[1]

    def find() -> Tensor:
        if not isinstance(metric := A.metric(), AlongDetector):
            return torch.zeros(1)
        lengths = (
            np.full(A.views, _USUAL_STEP) if metric.step_lengths is None else metric.step_lengths
        )
        return torch.from_numpy(3 * np.log(lengths[np.concatenate(split.views(A))] / _USUAL_STEP))

    return like(A.remembered(("slants", split), find), problem.y)


@cache
def _padded(bins: int) -> tuple[int]:
    return (2 * int(next_fast_len((5 * bins + 7) // 8, real=True)),)
