"""Operators for images with channels (energies, materials, time frames) and for gated data."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count, require_finite, require_one_of
from deviopt.operators.autograd import Map
from deviopt.operators.base import LinearOperator, as_shape, joint_norm
from deviopt.operators.grid import VolumeShape, stacked
from deviopt.operators.views import Indices
from deviopt.runtime.precision import full_precision
from deviopt.runtime.samples import Scalar, in_double, like, placed


class Channels(LinearOperator, supports_autograd=True, can_replay=True):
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


class SelectChannels(LinearOperator, supports_autograd=True, can_replay=True):
    """x[index] along the first axis of a sample. A number drops that axis, and a list keeps it.

    >>> SelectChannels((3, 1, 1), [2, 0])(torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)).flatten()
    tensor([3., 1.])
    """

    is_nonnegative = True

    def __init__(self, shape: Sequence[int], index: int | slice | Sequence[int]) -> None:
        self.input_shape = shape = as_shape(shape)
        is_volume = isinstance(shape, VolumeShape)
        if len(shape) < (4 if is_volume else 2):
            raise InputError(f"The shape {tuple(shape)} has no channels. Put their number first.")
        try:
            chosen = np.arange(shape[0])[index if isinstance(index, slice) else np.asarray(index)]
        except IndexError as error:
            raise InputError(f"There are {shape[0]} channels, but {error}.") from error
        if chosen.ndim > 1 or not 0 < len(np.unique(chosen)) == chosen.size:
            raise InputError(f"Choose one channel, or a list of different ones, not {index}.")
        self._channels, self._axis = torch.tensor(chosen).view(-1), -len(shape)
        kept = (*chosen.shape, *shape[1:])
        self.output_shape = (
            VolumeShape(kept, shape.voxel_size) if isinstance(shape, VolumeShape) else kept
        )

    def _apply(self, x: Tensor) -> Tensor:
        chosen = x.index_select(self._axis, placed(self._channels, x.device))
        return chosen.reshape(*x.shape[: self._axis], *self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        batch = y.shape[: -len(self.output_shape)]
        chosen = y.reshape(*batch, len(self._channels), *self.input_shape[1:])
        whole = y.new_zeros(*batch, *self.input_shape)
        return whole.index_add(self._axis, placed(self._channels, y.device), chosen)

    def norm(self) -> float:
        return 1.0


class Mix(LinearOperator, supports_autograd=True, can_replay=True):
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
        return torch.linalg.matrix_norm(in_double(self.matrix), 2)

    def absolute(self) -> LinearOperator:
        return Mix(self.matrix.abs(), self.input_shape[1:])


def mix_channels(matrix: Tensor, x: Tensor) -> Tensor:
    """What `Mix` does, for any H and W."""
    x = x.to(x.dtype.to_complex()) if matrix.is_complex() else x
    with full_precision(x.device):
        mixed: Tensor = (like(matrix, x).to(x.dtype) @ x.flatten(-2)).unflatten(-1, x.shape[-2:])
    return mixed


class Gated(LinearOperator, supports_autograd=True, can_replay=True):
    """One image seen through an operator per gate, such as `A @ warp(...)`: → (gates, ...).

    Subset methods split it `by` "gates", or by "views" with every gate in each subset.
    """

    def __init__(self, gates: Sequence[LinearOperator], by: str = "gates") -> None:
        require_one_of("by", by, ("gates", "views"))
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
