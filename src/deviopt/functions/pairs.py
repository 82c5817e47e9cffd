"""When and how the kernels of `pair_kernels` stand in for PyTorch."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.operators.grid import neighbours
from deviopt.runtime.kernels import Kernels

BOTH = 3  # the order that gives the gradient and a secant, stacked


def _in_numba() -> Any:
    from deviopt.functions import pair_kernels

    return pair_kernels


PAIRS = Kernels("pairs", _in_numba, fewest=1 << 12)


def over_pairs(
    name: str, x: Tensor, spacing: Sequence[float], weights: Any, order: int, *numbers: Any
) -> Tensor:
    """`weights` follow the order of `neighbours`."""
    space = (1, *x.shape[-len(spacing) :])[-3:]
    out = x.new_zeros((2, *x.shape) if order == BOTH else x.shape)
    images = x.detach().contiguous().view(-1, *space).numpy()
    real = images.dtype.type
    more = (
        n.view(torch.uint8).view(-1, *n.shape[-2:]).numpy() if isinstance(n, Tensor) else real(n)
        for n in numbers
    )
    given = np.asarray(weights, images.dtype), order, *more
    getattr(PAIRS.on(x.device), name)(
        images, pair_table(spacing)[0], *given, out.view(-1, *space).numpy()
    )
    return out


@cache
def pair_table(spacing: Sequence[float]) -> tuple[Any, Any]:
    """The steps to a pixel's neighbours as (Z, H, W), and their lengths."""
    steps, distances = zip(*neighbours(spacing), strict=True)
    return np.array([(0, *step)[-3:] for step in steps]), np.array(distances)
