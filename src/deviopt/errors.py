"""The error and the warning that the package raises on purpose, and checks that raise them."""

import math
import numbers

import torch
from torch import Tensor


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class NoGuaranteeWarning(UserWarning):
    """The chosen settings void a convergence guarantee."""


def require_positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    is_number = isinstance(value, numbers.Real) or (isinstance(value, Tensor) and value.ndim == 0)
    if not is_number or not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        bound = "at least 0" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number {bound}, but is {value!r}.")
    return float(value)


def require_count(name: str, value: int, *, least: int = 1) -> int:
    """Return `value`, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity."""
    if count := int((~torch.isfinite(values)).sum()):
        raise InputError(
            f"{name} holds {count} non-finite values (NaN or infinity). Replace or remove them."
        )


def require_shape(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse anything but a tensor of real floats whose last dimensions are `shape`."""
    if not isinstance(values, Tensor):
        raise InputError(
            f"{name} must be a torch.Tensor, not {type(values).__name__}. Use torch.as_tensor."
        )
    if tuple(values.shape[-len(shape) :]) != shape:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but its last dimensions must be {shape}."
        )
    if not values.is_floating_point():
        raise InputError(f"{name} has dtype {values.dtype}. Convert it to float32 or float64.")
