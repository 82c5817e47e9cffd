"""One summand of an objective."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.functions import Function
from deviopt.functions.base import Step
from deviopt.operators import Identity, LinearOperator


@dataclass(frozen=True)
class Term:
    """x ↦ function(operator(x))."""

    function: Function
    operator: LinearOperator

    def __post_init__(self) -> None:
        object.__setattr__(self, "function", self.function.acting_on(self.ndim))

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
        return torch.full_like(x, self.lipschitz)

    def prox(self, x: Tensor, step: Step) -> Tensor:
        """Exact if the operator is orthogonal. A tensor step lives in the operator's range."""
        return self.operator.adjoint(self.function.prox(self.operator(x), step))

    def split(self, count: int) -> list["Term"]:
        """Terms on subsets of the views, whose sum is this one."""
        if count == 1:
            return [self]
        subsets = self.operator.partition(count)
        return [Term(self.function.restricted(part.select), part.operator) for part in subsets]

    @property
    def is_smooth(self) -> bool:
        return self.function.lipschitz is not None

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox and self.operator.is_orthogonal

    @property
    def lipschitz(self) -> float:
        return (self.function.lipschitz or 0.0) * self.operator.norm() ** 2

    def __str__(self) -> str:
        return f"{type(self.function).__name__} of {type(self.operator).__name__}"
