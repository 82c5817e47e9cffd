"""An explicit matrix, dense or sparse."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite
from deviopt.operators.autograd import apply_linear
from deviopt.operators.base import LinearOperator, Shape
from deviopt.operators.norms import nonnegative_norm_bound
from deviopt.operators.views import Indices

_LARGEST_GRAM = 2048  # up to this size an exact eigenvalue takes about a second


class MatrixOperator(LinearOperator):
    """Multiply the flattened input by a constant matrix from torch, NumPy or scipy.sparse.

    The norm is exact when either side has at most 2,048 entries. Beyond that it is the norm of
    the entries' magnitudes, which is loose for mixed signs: pass `norm` if you know better.

    >>> MatrixOperator(torch.ones(1, 4), input_shape=(2, 2))(torch.eye(2))
    tensor([2.])
    """

    def __init__(
        self,
        matrix: Any,
        input_shape: Sequence[int] | None = None,
        output_shape: Sequence[int] | None = None,
        *,
        norm: float | None = None,
    ) -> None:
        self.matrix = _as_tensor(matrix)
        rows, columns = self.matrix.shape
        self.input_shape = _shape_of_size("input_shape", input_shape, columns)
        self.output_shape = _shape_of_size("output_shape", output_shape, rows)
        self._given_norm = norm
        self._copies: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    def _apply(self, x: Tensor) -> Tensor:
        matrix, transpose = self._like(x)
        return _multiply(matrix, transpose, x.flatten(-len(self.input_shape)), self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        matrix, transpose = self._like(y)
        return _multiply(transpose, matrix, y.flatten(-len(self.output_shape)), self.input_shape)

    def norm(self) -> float:
        return self._bound if self._given_norm is None else self._given_norm

    def absolute(self) -> LinearOperator:
        if ((self.matrix.values() if self.matrix.is_sparse else self.matrix) >= 0).all():
            return self
        return MatrixOperator(self.matrix.abs(), self.input_shape, self.output_shape)

    def subset(self, views: Indices) -> LinearOperator:
        rows = torch.arange(len(self.matrix)).view(self.output_shape)[views]
        chosen = self.matrix.index_select(0, rows.flatten().to(self.matrix.device))
        return MatrixOperator(chosen, self.input_shape, rows.shape)

    @cached_property
    def _bound(self) -> float:
        matrix = self.matrix.cpu().double()
        if min(matrix.shape) > _LARGEST_GRAM:
            magnitude = MatrixOperator(matrix.abs())
            return nonnegative_norm_bound(magnitude.T @ magnitude, magnitude.input_shape)
        wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.t()
        with warnings.catch_warnings(action="ignore"):
            gram = (wide @ wide.t()).to_dense()
        return math.sqrt(max(float(torch.linalg.eigvalsh(gram)[-1]), 0.0)) * (1 + 1e-10)

    def _like(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if (key := (x.dtype, x.device)) not in self._copies:
            with torch.inference_mode(False):
                matrix = self.matrix.to(x)
                pair = matrix, matrix.t()
                self._copies[key] = (to_csr(pair[0]), to_csr(pair[1])) if matrix.is_sparse else pair
        return self._copies[key]


def to_csr(matrix: Tensor) -> Tensor:
    """The sparse layout that multiplies fastest, without PyTorch's notice that it is in beta."""
    with warnings.catch_warnings(action="ignore"):
        return matrix.to_sparse_csr()


def _multiply(matrix: Tensor, transpose: Tensor, flat: Tensor, shape: Shape) -> Tensor:
    def times(left: Tensor, vectors: Tensor) -> Tensor:
        with torch.autocast(vectors.device.type, enabled=False):
            columns = left @ vectors.reshape(-1, left.shape[1]).T
        return columns.T.reshape(*vectors.shape[:-1], left.shape[0]).clone()

    product = apply_linear(lambda v: times(matrix, v), lambda v: times(transpose, v), flat)
    return product.unflatten(-1, shape)


def _as_tensor(matrix: Any) -> Tensor:
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        indices = torch.as_tensor(np.stack(entries.coords))
        with warnings.catch_warnings(action="ignore"):
            matrix = torch.sparse_coo_tensor(
                indices, entries.data, entries.shape, check_invariants=True
            )
    tensor = torch.as_tensor(matrix).detach()
    if tensor.ndim != 2 or tensor.is_complex():
        raise InputError(
            f"The matrix must be 2-D and real, but is {tensor.dtype} {tuple(tensor.shape)}."
        )
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
    require_finite("The matrix", tensor.values() if tensor.is_sparse else tensor)
    return tensor


def _shape_of_size(name: str, shape: Sequence[int] | None, size: int) -> Shape:
    if shape is not None and math.prod(shape) != size:
        raise InputError(
            f"{name}={tuple(shape)} has {math.prod(shape)} entries, but the matrix has {size}."
        )
    return (size,) if shape is None else tuple(shape)
