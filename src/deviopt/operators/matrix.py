"""An explicit matrix, dense or sparse."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_number
from deviopt.operators.autograd import apply_linear, on_parts
from deviopt.operators.base import LinearOperator, Shape, is_nonnegative
from deviopt.operators.norms import collatz_bound, ones_for_set_up
from deviopt.operators.views import Indices
from deviopt.runtime.learnable import wants_gradient
from deviopt.runtime.precision import full_precision
from deviopt.runtime.samples import Scalar, in_widest, root

_LARGEST_GRAM = 2048  # up to this size an exact eigenvalue takes about a second


class MatrixOperator(LinearOperator, supports_autograd=True, can_replay=True):
    """Multiply the flattened input by a real or complex matrix from torch, NumPy or scipy.sparse.

    The norm is exact when either side has at most 2,048 entries. Beyond that it is a certified
    bound if no entry is negative, and otherwise an estimate plus 1%, unless you pass `norm`.

    >>> MatrixOperator(torch.ones(1, 4), input_shape=(2, 2))(torch.eye(2))
    tensor([2.])
    """

    def __init__(
        self,
        matrix: Any,
        input_shape: Sequence[int] | None = None,
        output_shape: Sequence[int] | None = None,
        *,
        norm: Scalar | None = None,
    ) -> None:
        self.matrix = _as_tensor(matrix)
        rows, columns = self.matrix.shape
        self.input_shape = _shape_of_size("input_shape", input_shape, columns)
        self.output_shape = _shape_of_size("output_shape", output_shape, rows)
        self._given_norm = None if norm is None else require_number("norm", norm)

    def _apply(self, x: Tensor) -> Tensor:
        flat = x.flatten(-len(self.input_shape))
        return self._multiply(flat, transposed=False).unflatten(-1, self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        flat = y.flatten(-len(self.output_shape))
        return self._multiply(flat, transposed=True).unflatten(-1, self.input_shape)

    def absolute(self) -> LinearOperator:
        if is_nonnegative(_entries(self.matrix)):
            return self
        return MatrixOperator(self.matrix.abs(), self.input_shape, self.output_shape)

    def subset(self, views: Indices) -> LinearOperator:
        rows = torch.arange(len(self.matrix)).view(self.output_shape)[views]
        chosen = self.matrix.index_select(0, rows.flatten().to(self.matrix.device))
        return MatrixOperator(chosen, self.input_shape, rows.shape)

    def _norm_bound(self) -> Scalar:
        if self._given_norm is not None:
            return self._given_norm
        if min(self.matrix.shape) <= _LARGEST_GRAM:
            return _exact_norm(in_widest(self.matrix.to(self.home())))
        if self.absolute() is not self:
            return super()._norm_bound()
        return collatz_bound(self.T @ self, ones_for_set_up(self.input_shape, device=self.home()))

    def _multiply(self, vectors: Tensor, transposed: bool) -> Tensor:
        if self.matrix.is_complex():
            vectors = vectors.to(vectors.dtype.to_complex())
        elif vectors.is_complex():
            return on_parts(partial(self._multiply, transposed=transposed), vectors)
        if wants_gradient(self.matrix):
            matrix = self.matrix.to(vectors.device, vectors.dtype)
            return _times(_transpose(matrix) if transposed else matrix, vectors)
        pair = self.remembered((vectors.dtype, vectors.device), lambda: self._copies(vectors))
        matrix, transpose = pair[::-1] if transposed else pair
        return apply_linear(partial(_times, matrix), partial(_times, transpose), vectors)

    def _copies(self, like: Tensor) -> list[Tensor]:
        matrix = self.matrix.detach().to(like)
        return [to_csr(part) if part.is_sparse else part for part in (matrix, _transpose(matrix))]


def to_csr(matrix: Tensor) -> Tensor:
    """The sparse layout that multiplies fastest, without PyTorch's notice that it is in beta."""
    with warnings.catch_warnings(action="ignore"):
        return matrix.to_sparse_csr()


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    # Unlike @, sparse.mm gives a sparse matrix its gradient.
    multiply = torch.sparse.mm if matrix.is_sparse else torch.matmul
    with full_precision(vectors.device):
        columns: Tensor = multiply(matrix, vectors.reshape(-1, matrix.shape[1]).T)
    return columns.T.reshape(*vectors.shape[:-1], matrix.shape[0]).clone()


def _transpose(matrix: Tensor) -> Tensor:
    return matrix.t().conj()


def _exact_norm(matrix: Tensor) -> Tensor:
    if matrix.requires_grad and torch.is_grad_enabled():
        matrix = matrix.to_dense()
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.t()
    with warnings.catch_warnings(action="ignore"):
        gram = (wide @ _transpose(wide)).to_dense()
    return root(torch.linalg.eigvalsh(gram)[-1].relu()) * (1 + 1e-10)


def _as_tensor(matrix: Any) -> Tensor:
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        indices = torch.as_tensor(np.stack(entries.coords))
        with warnings.catch_warnings(action="ignore"):
            matrix = torch.sparse_coo_tensor(
                indices, entries.data, entries.shape, check_invariants=True
            )
    tensor = torch.as_tensor(matrix)
    if tensor.ndim != 2:
        raise InputError(f"The matrix must be 2-D, but has shape {tuple(tensor.shape)}.")
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
    require_finite("The matrix", _entries(tensor))
    return tensor


def _entries(matrix: Tensor) -> Tensor:
    return matrix.values() if matrix.is_sparse else matrix


def _shape_of_size(name: str, shape: Sequence[int] | None, size: int) -> Shape:
    if shape is not None and math.prod(shape) != size:
        raise InputError(
            f"{name}={tuple(shape)} has {math.prod(shape)} entries, but the matrix has {size}."
        )
    return (size,) if shape is None else tuple(shape)
