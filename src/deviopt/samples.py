"""Per-sample arithmetic. A sample is the last `ndim` axes; the axes before them are the batch."""

import torch
from torch import Tensor


def total(values: Tensor, ndim: int) -> Tensor:
    """Each sample's sum, accumulated in float64 (float32 on Apple's MPS, which has no other)."""
    dtype = torch.float32 if values.device.type == "mps" else torch.float64
    return values.flatten(-ndim).sum(-1, dtype=dtype)


def dot(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """Each sample's inner product."""
    return (a * b).flatten(-ndim).sum(-1)


def norm(a: Tensor, ndim: int) -> Tensor:
    """Each sample's Euclidean norm, with derivative 0 at 0."""
    squared = dot(a, a, ndim)
    return torch.where(squared == 0, 0, torch.where(squared == 0, 1, squared).sqrt())


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and 0 elsewhere, with a finite derivative."""
    usable = denominator > 0
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def spread(values: Tensor, over: Tensor) -> Tensor:
    """One value per sample, shaped to broadcast against `over`."""
    return values.reshape(values.shape + (1,) * (over.ndim - values.ndim))


def scaled(factor: Tensor | float, a: Tensor) -> Tensor:
    """Each sample times its own factor, in the dtype of `a`."""
    return (spread(factor, a).to(a.dtype) if isinstance(factor, Tensor) else factor) * a
