"""An operator with a factor on each entry of its output."""

from torch import Tensor

from deviopt.errors import InputError, require_finite
from deviopt.operators.base import LinearOperator, at_least_float32, is_nonnegative
from deviopt.operators.norms import collatz_bound
from deviopt.operators.views import Indices, select_views
from deviopt.runtime.samples import Scalar, like


class Weighted(LinearOperator, supports_autograd=True, can_replay=True):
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
        return like(self.factors, y) * y

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(like(self.factors, y).conj() * y)

    def _norm_bound(self) -> Scalar:
        if self.absolute() is self:
            ones = at_least_float32(
                self.factors.real.new_ones(self.input_shape, device=self.home())
            )
            return collatz_bound(self.T @ self, ones, tolerance=0.02)
        return self.factors.abs().max() * self.operator.differentiable_norm()

    def absolute(self) -> LinearOperator | None:
        inner = self.operator.absolute()
        if inner is self.operator and is_nonnegative(self.factors):
            return self
        return inner and Weighted(self.factors.abs(), inner)

    def subset(self, views: Indices) -> LinearOperator:
        factors = select_views(self.factors, views, self.view_axis - len(self.output_shape))
        return Weighted(factors, self.operator.subset(views))

    def view_groups(self) -> list[Indices]:
        return self.operator.view_groups()
