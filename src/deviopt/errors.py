"""The error and the warnings that the package raises on purpose, and checks that raise them."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class NoGuaranteeWarning(UserWarning):
    """The chosen settings void a convergence guarantee."""


class NotConvergedWarning(UserWarning):
    """A run ended before it had reached the accuracy that was asked of it."""


def require_positive(name: str, value: Tensor | float, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    require_constant(name, value)
    value = value.detach() if isinstance(value, Tensor) else value
    is_number = isinstance(value, numbers.Real) or (isinstance(value, Tensor) and value.ndim == 0)
    if not is_number or not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        bound = "at least 0" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number {bound}, but is {value!r}.")
    return float(value)


def require_share(name: str, value: float) -> float:
    if (share := require_positive(name, value)) > 1:
        raise InputError(f"{name} must be at most 1, but is {value!r}.")
    return share


def require_weight(name: str, value: Tensor | float, *, or_zero: bool = True) -> Tensor | float:
    """Like `require_positive`, but a tensor with many entries or with a gradient stays as it is."""
    if isinstance(value, np.ndarray):
        value = torch.as_tensor(value)
    if not isinstance(value, Tensor) or not (value.ndim or value.requires_grad):
        return require_positive(name, value, or_zero=or_zero)
    require_finite(name, value)
    require_real(name, value)
    if (value < 0 if or_zero else value <= 0).any():
        bound = "at least 0" if or_zero else "above 0"
        raise InputError(
            f"{name} must be {bound}, but has negative or zero entries, down to "
            f"{value.detach().min():.3g}. To learn it, learn its logarithm."
        )
    return value if value.is_floating_point() else value.float()


def require_number(name: str, value: Tensor | float, *, or_zero: bool = True) -> Tensor | float:
    """Like `require_weight`, where only one number will do."""
    value = require_weight(name, value, or_zero=or_zero)
    if isinstance(value, Tensor) and value.numel() != 1:
        raise InputError(f"{name} must be one number, but has shape {tuple(value.shape)}.")
    return value.reshape(()) if isinstance(value, Tensor) else value


def require_constant(name: str, value: object) -> None:
    """Refuse a tensor that asks for a gradient which it would not get."""
    for part in value if isinstance(value, list | tuple) else [value]:
        if isinstance(part, Tensor) and part.requires_grad and torch.is_grad_enabled():
            raise InputError(
                f"{name} requires a gradient, but nothing can be differentiated with respect to "
                "it. Detach it."
            )


def require_real(name: str, values: Tensor) -> None:
    if values.is_complex():
        raise InputError(f"{name} must be real, not {values.dtype}. Take the real part or size.")


def require_count(name: str, value: int, *, least: int = 1) -> int:
    """Return `value`, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def require_one_of(name: str, value: T, choices: Iterable[Any]) -> T:
    if value not in (known := [*choices]):
        raise InputError(f"{name} must be one of {', '.join(map(str, known))}, not {value!r}.")
    return value


def require_finite(name: str, values: Tensor) -> None:
    if count := int((~torch.isfinite(values)).sum()):
        raise InputError(
            f"{name} holds {count} non-finite values (NaN or infinity). Replace or remove them."
        )


def require_shape(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse anything but a real or complex tensor of floats whose last dimensions are `shape`."""
    if not isinstance(values, Tensor):
        raise InputError(
            f"{name} must be a torch.Tensor, not {type(values).__name__}. Use torch.as_tensor."
        )
    if tuple(values.shape[-len(shape) :]) != tuple(shape):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but its last dimensions must be {shape}."
        )
    if not (values.is_floating_point() or values.is_complex()):
        raise InputError(f"{name} has dtype {values.dtype}. Convert it to float32 or float64.")
