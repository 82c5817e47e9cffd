"""Per-sample arithmetic. A sample is the last `ndim` axes; the axes before them are the batch."""

import torch
from torch import Tensor


def total(values: Tensor, ndim: int) -> Tensor:
    """Each sample's sum, accumulated in the widest precision."""
    return values.flatten(-ndim).sum(-1, dtype=_widest(values))


def widened(values: Tensor) -> Tensor:
    """The values in float64, or in float32 on Apple's MPS, which has no other."""
    return values.to(_widest(values))


def _widest(values: Tensor) -> torch.dtype:
    return torch.float32 if values.device.type == "mps" else torch.float64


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
    return unsqueezed(values, over.ndim - values.ndim)


def unsqueezed(values: Tensor, ndim: int) -> Tensor:
    """One value per sample, shaped to broadcast against samples with `ndim` axes."""
    return values.reshape(values.shape + (1,) * ndim)


def scaled(factor: Tensor | float, a: Tensor) -> Tensor:
    """Each sample times its own factor, in the dtype of `a`."""
    return (spread(factor, a).to(a.dtype) if isinstance(factor, Tensor) else factor) * a
