"""Linear operators and their algebra."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count, require_shape
from deviopt.operators.autograd import Map, through_adjoint
from deviopt.operators.coarsening import Coarsening
from deviopt.operators.grid import VolumeShape
from deviopt.operators.metric import AlongDetector, Metric, probed_gains
from deviopt.operators.normal_model import Modeller, NormalModel
from deviopt.operators.norms import MARGIN, largest_singular_value, top_singular_vector
from deviopt.operators.probing import accepted_input
from deviopt.operators.views import Indices, as_index, deal_views, select_views
from deviopt.runtime.devices import set_up_device
from deviopt.runtime.learnable import HoldsTensors, held_tensors, holders, versions, wants_gradient
from deviopt.runtime.samples import Scalar, like, placed, widened

Shape = tuple[int, ...]
V = TypeVar("V")


def as_shape(size: int | Sequence[int]) -> Shape:
    """Read an image size: one number means a square."""
    if isinstance(size, VolumeShape):
        return size
    sizes = tuple(size) if isinstance(size, Sequence) else (size, size)
    return tuple(require_count("The image size", length) for length in sizes)


def plane_of(shape: Sequence[int]) -> Shape:
    """The last two axes. A vector counts as an image of one row."""
    return (1, *shape)[-2:]


class LinearOperator(HoldsTensors, ABC):
    """A linear map from `(..., *input_shape)` to `(..., *output_shape)`.

    Leading dimensions hold independent samples or channels. A subclass sets the two shapes and
    implements `_apply` and its exact (conjugate) transpose `_adjoint`, in PyTorch or in anything
    else: each serves as the other's backward pass. It may add a `norm`. If both stay in PyTorch,
    `class Mine(LinearOperator, supports_autograd=True)` leaves their gradients to autograd.

    >>> I = Identity((2,))
    >>> (2 * I + I @ I)(torch.tensor([1.0, -1.0]))
    tensor([ 3., -3.])
    """

    input_shape: Shape
    output_shape: Shape
    is_orthogonal = False
    """Whether the adjoint is also the inverse."""
    is_nonnegative = False
    """Whether no entry is negative."""
    is_well_sampled = False
    """Whether AᵀA is close to a convolution that misses no frequency."""
    view_axis = 0
    """The axis of `output_shape` that subsets divide."""
    _with_autograd: tuple[Callable[..., Tensor], ...] = ()

    def __init_subclass__(cls, supports_autograd: bool = False, **others: Any) -> None:
        super().__init_subclass__(**others)
        if supports_autograd:  # of these very methods, since an override may leave PyTorch
            cls._with_autograd = cls._apply, cls._adjoint

    @abstractmethod
    def _apply(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _adjoint(self, y: Tensor) -> Tensor: ...

    def norm(self) -> float:
        """An upper bound on the largest singular value.

        Unless a subclass knows better, it is Lanczos' estimate plus 1%. See `operators.norms`.
        """
        return self.remembered("norm", lambda: float(self._norm_bound()))

    def differentiable_norm(self) -> Scalar:
        """`norm`, as a tensor in the graph if it depends on something that wants a gradient."""
        if not wants_gradient(self):
            return self.norm()
        if type(self).norm is LinearOperator.norm:
            return self._norm_bound()
        if not isinstance(norm := self.norm(), Tensor):
            warnings.warn(
                f"{type(self).__name__} holds weights, but its norm() is a float, so gradients "
                "take the step size for a constant. Return a tensor, or leave norm() out.",
                stacklevel=2,
            )
        return norm

    def _norm_bound(self) -> Scalar:
        if self.is_orthogonal:
            return 1.0
        start, normal = self.random_input(), self.T @ self
        bound = (1 + MARGIN) * largest_singular_value(normal, start)
        if not (bound and wants_gradient(self)):
            return bound
        size: Tensor = self(top_singular_vector(normal, start)).norm()
        return bound * widened(size) / size.detach()

    @torch.no_grad()
    def random_input(self) -> Tensor:
        """Seeded noise of a dtype and on a device that the operator takes."""
        return accepted_input(self.T @ self, self.input_shape, self.home())

    def home(self) -> torch.device:
        """Where it is probed: on any GPU that holds its tensors, or else where the problem is."""
        return next((t.device for t in held_tensors(self) if not t.is_cpu), set_up_device())

    def remembered(self, key: Hashable, compute: Callable[[], V]) -> V:
        """`compute()` outside any graph: once, and again if an optimiser changes an entry."""
        known = vars(self).setdefault("_remembered", _Memory()).values
        now = _Memory.era, versions(self)
        if key not in known or known[key][0] != now:
            with torch.inference_mode(False), torch.no_grad():
                known[key] = now, compute()
        return known[key][1]

    def remembered_unless_learned(self, key: Hashable, compute: Callable[[], V]) -> V:
        """`remembered`, except while the result has to stay in the graph."""
        return compute() if wants_gradient(self) else self.remembered(key, compute)

    def __repr__(self) -> str:
        factor, inner = self.unscaled()
        times = "" if inner is self else f"{torch.as_tensor(factor).item():.4g}·"
        return (
            f"{times}{type(inner).__name__}: {tuple(self.input_shape)} → {tuple(self.output_shape)}"
        )

    def __call__(self, x: Tensor) -> Tensor:
        require_shape("The operator's input", x, self.input_shape)
        return self._differentiably(self._apply, self._adjoint, x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose, which for complex entries is the conjugate one."""
        require_shape("The adjoint's input", y, self.output_shape)
        return self._differentiably(self._adjoint, self._apply, y)

    def _differentiably(self, forward: Map, transpose: Map, x: Tensor) -> Tensor:
        supports_autograd = getattr(forward, "__func__", None) in self._with_autograd
        return forward(x) if supports_autograd else through_adjoint(forward, transpose, x)

    def normalized(self) -> LinearOperator:
        """This operator divided by its norm bound."""
        if self.norm() == 0:
            raise InputError("The operator is zero, so it cannot be scaled to norm 1.")
        return self / self.differentiable_norm()

    def unscaled(self) -> tuple[Scalar, LinearOperator]:
        """Split into a scalar factor and the operator that it multiplies."""
        return 1.0, self

    def absolute(self) -> LinearOperator | None:
        """An operator whose entries bound the sizes of this one's, if one is known.

        It is this very operator if no entry is negative. Diagonal steps are built from it.
        """
        return self if self.is_nonnegative else None

    def approximate_inverse(self) -> Map | None:
        """A quick map from data to a good start, if one is known. It counts as one call."""
        factor, inner = self.unscaled()
        invert = None if inner is self else inner.approximate_inverse()
        return None if invert is None else lambda y: invert(y) / factor

    def coarsened(self) -> Coarsening | None:
        """The same measurements of a coarser grid, if those are known."""
        factor, inner = self.unscaled()
        coarse = None if inner is self else inner.coarsened()
        return coarse and coarse._replace(operator=coarse.operator * factor)

    def normal_model(self) -> Modeller | None:
        """A quick way to model AᵀWA, if one is known. Without it, solvers probe the operator."""
        factor, inner = self.unscaled()
        if inner is self or (model := inner.normal_model()) is None:
            return None

        def scaled(weights: Tensor) -> NormalModel:
            own = model(weights)
            return own._replace(symbol=like(factor, weights) ** 2 * own.symbol)

        return scaled

    @property
    def views(self) -> int:
        """The length of the axis that subsets divide."""
        return self.output_shape[self.view_axis]

    def subset(self, views: Indices) -> LinearOperator:
        """The operator for some views. Unless a subclass knows better, it costs as much as all."""
        return Selected(self, views)

    def view_groups(self) -> list[Indices]:
        """Sets of views that are cheaper together than apart."""
        return list(np.arange(self.views)[:, None])

    def metric(self) -> Metric:
        """Where A·Aᵀ is nearly diagonal. Unless a subclass knows better, noise is sent through."""

        def find() -> Metric:
            has_views = self.view_axis < len(self.output_shape) - 1
            parts = holders(self.subset(np.arange(1))) if has_views else []
            if has_views and not any(isinstance(part, Selected) for part in parts):
                return AlongDetector()
            return probed_gains(self, self.random_input())

        inner = self.unscaled()[1]
        return self.remembered("metric", find) if inner is self else inner.metric()

    def partition(self, count: int) -> tuple[Subset, ...]:
        """`count` interleaved subsets. They are kept, and with them their tables and norms."""
        return self._dealt(count, are_grouped=True)

    def interleaved(self, count: int) -> tuple[Subset, ...]:
        """As `partition`, but each subset takes every count-th view, whatever that costs."""
        return self._dealt(count, are_grouped=False)

    def _dealt(self, count: int, are_grouped: bool) -> tuple[Subset, ...]:
        def split() -> tuple[Subset, ...]:
            groups = self.view_groups() if are_grouped else LinearOperator.view_groups(self)
            dealt = deal_views(groups, count)
            return tuple(Subset.of(self, views) for views in dealt)

        return self.remembered_unless_learned(("subsets", count, are_grouped), split)

    @property
    def T(self) -> LinearOperator:
        """The transpose, as an operator."""
        return Transposed(self)

    def __mul__(self, factor: Scalar) -> LinearOperator:
        if isinstance(factor, Tensor) and factor.ndim == 0 and not factor.is_complex():
            return Scaled(factor if factor.requires_grad else float(factor), self)
        return Scaled(float(factor), self) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> LinearOperator:
        return self * (1 / divisor)

    def __neg__(self) -> LinearOperator:
        return self * -1.0

    def __add__(self, other: LinearOperator) -> LinearOperator:
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: LinearOperator) -> LinearOperator:
        return self + -other

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        return Composition(self, other) if isinstance(other, LinearOperator) else NotImplemented


@dataclass(frozen=True)
class Subset:
    """Some views of an operator. `axis` counts from the end of its output."""

    operator: LinearOperator
    views: Indices
    axis: int
    index: slice | Tensor

    @classmethod
    def of(cls, whole: LinearOperator, views: Indices) -> Subset:
        axis = whole.view_axis - len(whole.output_shape)
        return cls(whole.subset(views), views, axis, as_index(views))

    def select(self, data: Tensor) -> Tensor:
        """This subset's part of data that broadcast against the whole output."""
        return select_views(data, self.index, self.axis)


class Identity(LinearOperator, supports_autograd=True, can_replay=True):
    """The identity on tensors of one shape."""

    is_orthogonal = is_nonnegative = True

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.input_shape = self.output_shape = as_shape(shape)

    def _apply(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        return y


class Scaled(LinearOperator, supports_autograd=True, can_replay=True):
    """`factor * operator`."""

    def __init__(self, factor: Scalar, operator: LinearOperator) -> None:
        inner_factor, self.operator = operator.unscaled()
        self.factor = factor if self.operator is operator else factor * inner_factor
        self.view_axis = operator.view_axis
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape

    @property
    def _size(self) -> Scalar:
        return self.factor if self.factor >= 0 else -self.factor

    @property
    def _scales_the_data(self) -> bool:
        """The factor goes on the smaller side."""
        return math.prod(self.output_shape) < math.prod(self.input_shape)

    def _apply(self, x: Tensor) -> Tensor:
        if self._scales_the_data:
            return self.factor * self.operator(at_least_float32(x))
        return self.operator(self.factor * at_least_float32(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._scales_the_data:
            return self.operator.adjoint(self.factor * at_least_float32(y))
        return self.factor * self.operator.adjoint(y)

    def _norm_bound(self) -> Scalar:
        return self._size * self.operator.differentiable_norm()

    def unscaled(self) -> tuple[Scalar, LinearOperator]:
        return self.factor, self.operator

    def absolute(self) -> LinearOperator | None:
        inner = self.operator.absolute()
        return self if inner is self.operator and self.factor >= 0 else inner and inner * self._size

    def subset(self, views: Indices) -> LinearOperator:
        return self.operator.subset(views) * self.factor

    def _dealt(self, count: int, are_grouped: bool) -> tuple[Subset, ...]:
        """The inner operator keeps them, since it is often scaled anew for each problem."""
        parts = self.operator._dealt(count, are_grouped)
        return tuple(replace(part, operator=part.operator * self.factor) for part in parts)

    def view_groups(self) -> list[Indices]:
        return self.operator.view_groups()


class Transposed(LinearOperator, supports_autograd=True, can_replay=True):
    """`operator.T`."""

    def __init__(self, operator: LinearOperator) -> None:
        self.operator, self.is_orthogonal = operator, operator.is_orthogonal
        self.input_shape, self.output_shape = operator.output_shape, operator.input_shape

    def _apply(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def _norm_bound(self) -> Scalar:
        return self.operator.differentiable_norm()


class Sum(LinearOperator, supports_autograd=True, can_replay=True):
    """`left + right`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        _require_equal("add", "input shapes", left.input_shape, right.input_shape)
        _require_equal("add", "output shapes", left.output_shape, right.output_shape)
        self.left, self.right = left, right
        self.input_shape, self.output_shape = left.input_shape, left.output_shape

    def _apply(self, x: Tensor) -> Tensor:
        return self.left(x) + self.right(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.left.adjoint(y) + self.right.adjoint(y)

    def _norm_bound(self) -> Scalar:
        return self.left.differentiable_norm() + self.right.differentiable_norm()


class Composition(LinearOperator, supports_autograd=True, can_replay=True):
    """`outer @ inner`."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        _require_equal("compose", "meeting shapes", outer.input_shape, inner.output_shape)
        self.outer, self.inner, self.view_axis = outer, inner, outer.view_axis
        self.input_shape, self.output_shape = inner.input_shape, outer.output_shape
        self.is_orthogonal = outer.is_orthogonal and inner.is_orthogonal

    def _apply(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _norm_bound(self) -> Scalar:
        return self.outer.differentiable_norm() * self.inner.differentiable_norm()

    def absolute(self) -> LinearOperator | None:
        outer, inner = self.outer.absolute(), self.inner.absolute()
        if (outer, inner) == (self.outer, self.inner):
            return self
        return outer and inner and outer @ inner

    def subset(self, views: Indices) -> LinearOperator:
        return self.outer.subset(views) @ self.inner

    def view_groups(self) -> list[Indices]:
        return self.outer.view_groups()


class Selected(LinearOperator, supports_autograd=True, can_replay=True):
    """Some views of an operator that can only compute all of them."""

    def __init__(self, operator: LinearOperator, views: Indices) -> None:
        self.operator, self.view_axis = operator, operator.view_axis
        self._views = torch.from_numpy(np.arange(operator.views)[views].copy())
        self._axis = operator.view_axis - len(operator.output_shape)
        shape = list(operator.output_shape)
        shape[self._axis] = len(self._views)
        self.input_shape, self.output_shape = operator.input_shape, tuple(shape)

    def _apply(self, x: Tensor) -> Tensor:
        return select_views(self.operator(x), self._views, self._axis)

    def _adjoint(self, y: Tensor) -> Tensor:
        whole = y.new_zeros(y.shape[: -len(self.output_shape)] + self.operator.output_shape)
        return self.operator.adjoint(whole.index_add(self._axis, placed(self._views, y.device), y))

    def _norm_bound(self) -> Scalar:
        return self.operator.differentiable_norm() * math.sqrt(self._views.bincount().max())

    def absolute(self) -> LinearOperator | None:
        inner = self.operator.absolute()
        return self if inner is self.operator else inner and inner.subset(self._views.numpy())


class Stack(LinearOperator, supports_autograd=True, can_replay=True):
    """Several operators on one input. Their outputs are flattened and joined; see `split`."""

    def __init__(self, *operators: LinearOperator) -> None:
        if not operators:
            raise InputError("A stack needs at least one operator.")
        self.operators, self.input_shape = operators, operators[0].input_shape
        for operator in operators:
            _require_equal("stack", "input shapes", self.input_shape, operator.input_shape)
        self._sizes = [math.prod(operator.output_shape) for operator in operators]
        self.output_shape = (sum(self._sizes),)

    def split(self, y: Tensor) -> list[Tensor]:
        """Each operator's part of an output, in its own shape."""
        parts = zip(self.operators, y.split(self._sizes, dim=-1), strict=True)
        return [part.unflatten(-1, K.output_shape) for K, part in parts]

    def _apply(self, x: Tensor) -> Tensor:
        return torch.cat([K(x).flatten(-len(K.output_shape)) for K in self.operators], dim=-1)

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self.operators, self.split(y), strict=True)
        return torch.stack([K.adjoint(part) for K, part in parts]).sum(0)

    def _norm_bound(self) -> Scalar:
        return joint_norm(self.operators)


def at_least_float32(x: Tensor) -> Tensor:
    """Widen half precision, in which adjoints are too inexact for the guarantees."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def is_nonnegative(entries: Tensor) -> bool:
    return not entries.is_complex() and bool((entries >= 0).all())


def joint_norm(operators: Sequence[LinearOperator]) -> Scalar:
    """A bound for operators that all act on one input."""
    return sum(operator.differentiable_norm() ** 2 for operator in operators) ** 0.5


@dataclass
class _Memory:
    """A box that `held_tensors` does not look into."""

    values: dict[Hashable, Any] = field(default_factory=dict)
    era: ClassVar[int] = 0


def memory_era() -> int:
    """It changes whenever operators forget."""
    return _Memory.era


def forget_remembered() -> None:
    """Have every operator compute again what it has `remembered`."""
    _Memory.era += 1


def _require_equal(action: str, what: str, first: Shape, second: Shape) -> None:
    if first != second:
        raise InputError(f"Cannot {action} operators whose {what} differ: {first} and {second}.")
