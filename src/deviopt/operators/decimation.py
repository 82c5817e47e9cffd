"""Every few pixels of an image."""

from collections.abc import Sequence

from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.operators.base import LinearOperator, as_shape


class Decimation(LinearOperator, supports_autograd=True, can_replay=True):
    """Keep every `factor`-th row and column. After a blur, that poses super-resolution.

    >>> import torch
    >>> Decimation((1, 5), 2)(torch.arange(5.0)[None])
    tensor([[0., 2., 4.]])
    """

    is_nonnegative = True

    def __init__(self, shape: int | Sequence[int], factor: int) -> None:
        self.input_shape, self.factor = as_shape(shape), require_count("factor", factor)
        if len(self.input_shape) < 2:
            raise InputError(f"Decimation needs images, not the shape {self.input_shape}.")
        self.output_shape = (
            *self.input_shape[:-2],
            *(-(-n // factor) for n in self.input_shape[-2:]),
        )

    def _apply(self, x: Tensor) -> Tensor:
        return x[..., :: self.factor, :: self.factor].clone()

    def _adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(*y.shape[:-2], *self.input_shape[-2:])
        x[..., :: self.factor, :: self.factor] = y
        return x

    def norm(self) -> float:
        return 1.0
