"""One summand of an objective."""

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deviopt.functions import Function
from deviopt.functions.base import Step
from deviopt.operators import (
    FiniteDifferences,
    Identity,
    LinearOperator,
    NeighbourDifferences,
    VolumeShape,
)
from deviopt.operators.sums import row_sums
from deviopt.runtime.learnable import HoldsTensors, held_tensors
from deviopt.runtime.samples import Scalar, like, unsqueezed


@dataclass(frozen=True)
class Term(HoldsTensors, can_replay=True):
    """x ↦ function(operator(x))."""

    function: Function
    operator: LinearOperator

    def __post_init__(self) -> None:
        function, shape = self.function.acting_on(self.ndim), self.operator.output_shape
        function = function.in_volume(shape) if isinstance(shape, VolumeShape) else function
        object.__setattr__(self, "function", function)

    @property
    def ndim(self) -> int:
        """The number of axes of one sample of the operator's output."""
        return len(self.operator.output_shape)

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(self.operator(x), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.function.gradient(self.operator(x)))

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Exact for a function of x itself, and otherwise an upper bound."""
        if isinstance(self.operator, Identity):
            return self.function.hessian_diagonal(x)
        return like(self.lipschitz, x) * torch.ones_like(x.real)

    def surrogate_diagonal(self, x: Tensor) -> Tensor:
        """|K|ᵀ(curvature·|K|1): a separable parabola with it touches at x and lies above."""
        K = self.operator
        if (sizes := K.remembered_unless_learned("absolute", K.absolute)) is None:
            return like(self.lipschitz, x) * torch.ones_like(x.real)
        return sizes.adjoint(self.function.curvature(K(x)) * row_sums(sizes, x))

    def prox(self, x: Tensor, step: Step) -> Tensor:
        """Exact if the operator is orthogonal. A tensor step lives in the operator's range."""
        return self.operator.adjoint(self.function.prox(self.operator(x), step))

    def split(self, count: int, *, is_plain: bool = False) -> list["Term"]:
        """Terms on subsets of the views, whose sum is this one. Plain ones are `interleaved`."""
        if count == 1:
            return [self]
        subsets = self.operator.interleaved(count) if is_plain else self.operator.partition(count)
        return [Term(self.function.restricted(part.select), part.operator) for part in subsets]

    def within(self, support: Tensor) -> "Term":
        """Without the differences that touch a pixel outside. Any other term stays as it is."""
        if not isinstance(self.operator, FiniteDifferences | NeighbourDifferences):
            return self
        vars(operator := copy(self.operator)).pop("_remembered", None)
        operator.support = support
        return replace(self, operator=operator)

    def selected(self, samples: Tensor, batch: tuple[int, ...]) -> "Term | None":
        """For these samples of the flattened batch. None if its function's layout is not known."""

        def pick(values: Tensor) -> Tensor:
            if values.ndim <= self.ndim:
                return values
            own = values.shape[-self.ndim :]
            return values.expand(batch + own).reshape(-1, *own)[samples.to(values.device)]

        function = self.function
        known = [getattr(function, name) for name in function.entrywise]
        if any(t.ndim and not any(t is k for k in known) for t in held_tensors(function)):
            return None
        return replace(self, function=function.with_entries(pick)) if known else self

    @property
    def is_smooth(self) -> bool:
        return self.function.lipschitz is not None

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox and self.operator.is_orthogonal

    @property
    def stiffness(self) -> Scalar:
        """The function's largest curvature: one number, or one per sample if they differ."""
        if not isinstance(entries := self.function.stiffness, Tensor):
            return entries
        if entries.ndim > self.ndim:
            return entries.flatten(-self.ndim).amax(-1)
        return entries.max() if entries.requires_grad else float(entries.max())

    @property
    def lipschitz(self) -> Scalar:
        """Of the gradient. If it differs between samples, it is shaped to broadcast against x."""
        return self.against_x(self.stiffness) * self.operator.differentiable_norm() ** 2

    def against_x(self, values: Scalar) -> Scalar:
        """One number, or one per sample, shaped to broadcast against x."""
        if not (isinstance(values, Tensor) and values.ndim):
            return values
        return unsqueezed(values, len(self.operator.input_shape))

    def fitted(self, batch: tuple[int, ...]) -> "Term":
        """This term, with its weights laid out for a batch."""
        function = self.function.fitted(batch, self.operator.output_shape)
        return self if function is self.function else replace(self, function=function)

    def __str__(self) -> str:
        return f"{type(self.function).__name__} of {type(self.operator).__name__}"
