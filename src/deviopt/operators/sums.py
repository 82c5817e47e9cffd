"""The row and column sums of an operator."""

import torch
from torch import Tensor

from deviopt.operators.base import LinearOperator
from deviopt.runtime.samples import like


def has_no_negative_entry(A: LinearOperator) -> bool:
    factor, inner = A.unscaled()
    return bool(factor > 0) and inner.absolute() is inner


def column_sums(A: LinearOperator, example: Tensor) -> Tensor:
    """Aᵀ1. Like the norm, it is found once for an operator, and not counted."""
    return _sums(A, "columns", example)


def row_sums(A: LinearOperator, example: Tensor) -> Tensor:
    """A1, likewise."""
    return _sums(A, "rows", example)


def without_rounding(sums: Tensor) -> Tensor:
    """With exact zeros where an operator that works by FFTs leaves noise of either sign."""
    return sums * (sums.abs() > 100 * torch.finfo(sums.dtype).eps * sums.abs().max())


def _sums(A: LinearOperator, which: str, example: Tensor) -> Tensor:
    factor, inner = A.unscaled()
    K = inner if which == "rows" else inner.T

    def compute() -> Tensor:
        return K(example.real.new_ones(K.input_shape))

    key = which, example.dtype, example.device
    return like(factor, example) * inner.remembered_unless_learned(key, compute)
