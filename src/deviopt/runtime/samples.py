"""Per-sample arithmetic. A sample is the last `ndim` axes; the axes before them are the batch."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

Scalar = Tensor | float
"""A number that is a tensor when it needs a gradient, or differs between samples or entries."""

S = TypeVar("S", bound=Scalar)
WITHOUT_FLOAT64 = ("mps",)
_ENOUGH = 1 << 17  # entries
_COPIES = WeakIdKeyDictionary()


def total(values: Tensor, ndim: int) -> Tensor:
    """Each sample's sum, accumulated in the widest precision."""
    return values.flatten(-ndim).sum(-1, dtype=widest(values.device))


def widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, widest(values.device)))


def in_double(values: Tensor) -> Tensor:
    """The values on the CPU in float64, or in complex128."""
    return values.cpu().to(torch.promote_types(values.dtype, torch.float64))


def in_widest(values: Tensor) -> Tensor:
    """`in_double`, but the values stay on their device if it has float64."""
    return widened(values) if widest(values.device) == torch.float64 else in_double(values)


def widest(device: torch.device) -> torch.dtype:
    """float64, or float32 on Apple's MPS, which has no other."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def dot(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """Each sample's inner product. Complex numbers count as pairs of real ones."""
    if not a.is_cpu and a.ndim == ndim and (a.shape, a.dtype) == (b.shape, b.dtype):
        return torch.vdot(a.flatten(), b.flatten()).real  # the CPU's would round far more
    return products(a, b).flatten(-ndim).sum(-1)


def products(a: Tensor, b: Tensor) -> Tensor:
    """Each entry's share of the inner product."""
    return (a.conj() * b).real if a.is_complex() or b.is_complex() else a * b


def squares(a: Tensor) -> Tensor:
    return products(a, a) if a.is_complex() else a.square()


def root(squared: Tensor) -> Tensor:
    """The square root, with derivative 0 at 0."""
    return torch.where(squared == 0, 0, torch.where(squared == 0, 1, squared).sqrt())


def norm(a: Tensor, ndim: int) -> Tensor:
    """Each sample's Euclidean norm, with derivative 0 at 0."""
    return root(dot(a, a, ndim))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and 0 elsewhere, with a finite derivative."""
    usable = denominator > 0
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), 0)


def reciprocal(values: Tensor) -> Tensor:
    if values.requires_grad or values.is_cpu:
        return ratio(torch.ones_like(values), values)
    return values.relu().reciprocal_().nan_to_num_(0, 0, 0)  # in half the launches


def sample_mean(values: Tensor, ndim: int) -> Tensor:
    """Each sample's mean, shaped to broadcast against it."""
    return unsqueezed(values.flatten(-ndim).mean(-1), ndim)


def spread(values: Tensor, over: Tensor) -> Tensor:
    """One value per sample, shaped to broadcast against `over`."""
    return unsqueezed(values, over.ndim - values.ndim)


def unsqueezed(values: Tensor, ndim: int) -> Tensor:
    """One value per sample, shaped to broadcast against samples with `ndim` axes."""
    return values.reshape(values.shape + (1,) * ndim)


def scaled(factor: Tensor | float, a: Tensor) -> Tensor:
    """Each sample times its own factor, in the dtype of `a`."""
    return (like(spread(factor, a), a) if isinstance(factor, Tensor) else factor) * a


def like(value: S, a: Tensor) -> S:
    """A value in the precision of `a` and on its device. It stays real, or complex, as it is."""
    if not isinstance(value, Tensor):
        return value
    real = a.dtype.to_real()
    dtype = real.to_complex() if value.is_complex() else real
    return placed(value, a.device, dtype)  # type: ignore[return-value]


def placed(value: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A constant goes to another device once, and again only after it has changed."""
    is_constant = not (
        value.requires_grad or value.is_inference() or torch.is_inference_mode_enabled()
    )
    if value.device == device or not is_constant:
        return value.to(device, dtype)
    version, copies = _COPIES.get(value, (None, None))
    if version != value._version:
        _, copies = _COPIES[value] = value._version, {}
    if (device, dtype) not in copies:
        copies[device, dtype] = value.to(device, dtype)
    return copies[device, dtype]


def at_least(a: Tensor, floor: Scalar) -> Tensor:
    return a.clamp(min=like(floor, a)) if isinstance(floor, Tensor) else a.clamp(min=floor)


def finite(a: Tensor) -> Tensor:
    return torch.where(a.isfinite(), a, 0) if a.is_complex() else a.nan_to_num(0, 0, 0)


def broadcasts_to(values: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether the values stretch to this shape, and no further."""
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    return values.ndim <= len(shape) and all(size in (1, full) for size, full in sizes)


def thinned(a: Tensor, ndim: int) -> Tensor:
    """(..., entries): evenly spaced ones of each sample, enough to judge its size and direction."""
    flat = a.flatten(-ndim)
    return flat[..., :: flat.shape[-1] // _ENOUGH | 1]
