"""Certified upper bounds on operator norms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from deviopt.operators.base import Shape

_MAX_STEPS = 100


def nonnegative_norm_bound(
    normal: Callable[[Tensor], Tensor],
    shape: Shape,
    dtype: torch.dtype = torch.float64,
    tolerance: float = 1e-4,
) -> float:
    """Bound ‖A‖ from above, given `normal` = AᵀA of a matrix with no negative entry.

    For any positive v, max (AᵀAv)/v ≥ ‖A‖² (Collatz and Wielandt). Power steps tighten that
    until it meets the Rayleigh quotient, which approaches from below.
    """
    precision = torch.finfo(dtype)
    v = torch.ones(shape, dtype=dtype, device="cpu")
    for _ in range(_MAX_STEPS):
        image = normal(v)
        upper = float((image / v).max())
        lower = float((image * v).sum() / (v * v).sum())
        if upper <= lower * (1 + tolerance):
            break
        # Pixels that no ray sees would otherwise turn v into 0.
        v = (image / image.max()).clamp(min=precision.eps**2)
    return math.sqrt(upper) * (1 + 64 * precision.eps)
