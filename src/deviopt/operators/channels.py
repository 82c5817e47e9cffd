"""Operators for images with channels (energies, materials, time frames) and for gated data."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deviopt.devices import full_precision
from deviopt.errors import InputError, require_count, require_finite
from deviopt.operators.autograd import Map
from deviopt.operators.base import LinearOperator, joint_norm
from deviopt.operators.grid import stacked
from deviopt.operators.views import Indices
from deviopt.samples import Scalar, in_double, like


class Channels(LinearOperator, supports_autograd=True):
    """One operator on each of `count` channels, which then form one sample and one problem."""

    def __init__(self, operator: LinearOperator, count: int) -> None:
        self.operator, self.count = operator, require_count("The number of channels", count)
        self.input_shape = stacked(count, operator.input_shape)
        self.output_shape = (count, *operator.output_shape)
        self.view_axis = operator.view_axis + 1

    def _apply(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def _norm_bound(self) -> Scalar:
        return self.operator.differentiable_norm()

    def absolute(self) -> LinearOperator | None:
        inner = self.operator.absolute()
        return self if inner is self.operator else inner and Channels(inner, self.count)

    def subset(self, views: Indices) -> LinearOperator:
        return Channels(self.operator.subset(views), self.count)

    def view_groups(self) -> list[Indices]:
        return self.operator.view_groups()

    def approximate_inverse(self) -> Map | None:
        return self.operator.approximate_inverse()


class Mix(LinearOperator, supports_autograd=True):
    """Combine channels by a matrix: (..., columns, H, W) → (..., rows, H, W)."""

    def __init__(self, matrix: Tensor, shape: Sequence[int]) -> None:
        require_finite("The mixing matrix", matrix)
        self.matrix = matrix
        self.output_shape, self.input_shape = ((size, *shape) for size in matrix.shape)

    def _apply(self, x: Tensor) -> Tensor:
        return mix_channels(self.matrix, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return mix_channels(like(self.matrix, y).mH, y)

    def _norm_bound(self) -> Scalar:
        bound: Tensor = torch.linalg.matrix_norm(in_double(self.matrix), 2)
        return bound

    def absolute(self) -> LinearOperator:
        return Mix(self.matrix.abs(), self.input_shape[1:])


def mix_channels(matrix: Tensor, x: Tensor) -> Tensor:
    """What `Mix` does, for any H and W."""
    x = x.to(x.dtype.to_complex()) if matrix.is_complex() else x
    with full_precision(x.device):
        mixed: Tensor = (like(matrix, x).to(x.dtype) @ x.flatten(-2)).unflatten(-1, x.shape[-2:])
    return mixed


class Gated(LinearOperator, supports_autograd=True):
    """One image seen through an operator per gate, such as `A @ warp(...)`: → (gates, ...).

    Subset methods split it `by` "gates", or by "views" with every gate in each subset.
    """

    def __init__(self, gates: Sequence[LinearOperator], by: str = "gates") -> None:
        if by not in ("gates", "views"):
            raise InputError(f"by must be 'gates' or 'views', not {by!r}.")
        if len(shapes := {(gate.input_shape, gate.output_shape) for gate in gates}) != 1:
            raise InputError(f"All gates must have the same shapes, but these occur: {shapes}.")
        self.gates, self.by = tuple(gates), by
        self.input_shape, self._gate_shape = shapes.pop()
        self.output_shape = (len(gates), *self._gate_shape)
        self.view_axis = 0 if by == "gates" else gates[0].view_axis + 1

    def _apply(self, x: Tensor) -> Tensor:
        return torch.stack([gate(x) for gate in self.gates], -len(self.output_shape))

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self.gates, y.unbind(-len(self.output_shape)), strict=True)
        return torch.stack([gate.adjoint(part) for gate, part in parts]).sum(0)

    def _norm_bound(self) -> Scalar:
        return joint_norm(self.gates)

    def absolute(self) -> LinearOperator | None:
        gates = [bound for gate in self.gates if (bound := gate.absolute())]
        if len(gates) < len(self.gates):
            return None
        return self if tuple(gates) == self.gates else Gated(gates, self.by)

    def subset(self, views: Indices) -> LinearOperator:
        if self.by == "gates":
            return Gated([self.gates[i] for i in np.arange(len(self.gates))[views]])
        return Gated([gate.subset(views) for gate in self.gates], self.by)

    def view_groups(self) -> list[Indices]:
        return super().view_groups() if self.by == "gates" else self.gates[0].view_groups()
