"""An operator with a factor on each entry of its output."""

from functools import cached_property

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite
from deviopt.operators.base import LinearOperator
from deviopt.operators.norms import nonnegative_norm_bound
from deviopt.operators.views import Indices, select_views


class Weighted(LinearOperator):
    """An operator whose output is multiplied by `factors`, such as attenuation factors."""

    def __init__(self, factors: Tensor, operator: LinearOperator) -> None:
        require_finite("The factors", factors)
        if tuple(factors.shape) != operator.output_shape:
            raise InputError(
                f"The factors have shape {tuple(factors.shape)}, but the operator gives "
                f"{operator.output_shape}."
            )
        self.factors, self.operator, self.view_axis = factors, operator, operator.view_axis
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape

    def _apply(self, x: Tensor) -> Tensor:
        y = self.operator(x)
        return self.factors.to(y) * y

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self.factors.to(y) * y)

    def norm(self) -> float:
        return self._bound

    @cached_property
    def _bound(self) -> float:
        if self.absolute() is self:
            return nonnegative_norm_bound(self.T @ self, self.input_shape, torch.float32, 0.02)
        return float(self.factors.abs().max()) * self.operator.norm()

    def absolute(self) -> LinearOperator | None:
        inner = self.operator.absolute()
        if inner is self.operator and (self.factors >= 0).all():
            return self
        return inner and Weighted(self.factors.abs(), inner)

    def subset(self, views: Indices) -> LinearOperator:
        factors = select_views(self.factors, views, self.view_axis - len(self.output_shape))
        return Weighted(factors, self.operator.subset(views))

    def view_groups(self) -> list[Indices]:
        return self.operator.view_groups()
