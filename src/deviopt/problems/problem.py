"""A problem: a data term plus regularisers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from deviopt import samples
from deviopt.errors import InputError, require_shape
from deviopt.functions import Function, KullbackLeibler, LeastSquares
from deviopt.functions.base import Step
from deviopt.operators import Identity, LinearOperator, mix_channels
from deviopt.operators.base import at_least_float32
from deviopt.problems.point import Point
from deviopt.problems.priors import Prior
from deviopt.problems.term import Term

Regulariser = Term | Function | Prior


@dataclass(frozen=True)
class Basis:
    """A change of variables that mixes the channels of images or data. By default none."""

    matrix: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.matrix is None else mix_channels(self.matrix, x)

    def inverse(self, x: Tensor) -> Tensor:
        return x if self.matrix is None else Basis(self.matrix.inverse())(x)


class Problem:
    """Minimise F(x) = data(x) + Σ regulariser(x), separately for each sample of a batch.

    The data term's operator is A, whose calls are counted. A bare function is applied to x itself.
    Solvers see F as f + g: the smooth terms, and the rest.

    >>> from deviopt import L1, LeastSquares
    >>> problem = Problem(Term(LeastSquares(torch.ones(3)), Identity((3,))), L1(0.5))
    >>> problem.objective(torch.ones(3)).item()
    1.5
    """

    def __init__(self, data: Term, *regularisers: Regulariser) -> None:
        self.data, self.shape = data, data.operator.input_shape
        terms = [_as_term(regulariser, self.shape) for regulariser in regularisers]
        for term in terms:
            if term.operator.input_shape != self.shape:
                raise InputError(
                    f"{term} takes images of shape {term.operator.input_shape}, but the data "
                    f"term takes {self.shape}."
                )
        self.smooth = tuple(term for term in terms if term.is_smooth)
        self.nonsmooth = tuple(term for term in terms if not term.is_smooth)
        y = data.function.data()
        if y is None:
            raise InputError("The first term must hold the data, as LeastSquares(y) does.")
        require_shape("The data", y, data.operator.output_shape)
        self.y = at_least_float32(y)
        self.batch_shape = tuple(y.shape[: y.ndim - len(data.operator.output_shape)])

    @property
    def operator(self) -> LinearOperator:
        """A."""
        return self.data.operator

    @property
    def regularisers(self) -> tuple[Term, ...]:
        return *self.nonsmooth, *self.smooth

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.data, *self.regularisers

    @property
    def is_emission(self) -> bool:
        """Whether the data are Poisson counts with mean Ax + b."""
        return isinstance(self.data.function, KullbackLeibler)

    @cached_property
    def lipschitz(self) -> float:
        """L, the Lipschitz constant of ∇f."""
        return sum(term.lipschitz for term in (self.data, *self.smooth))

    @cached_property
    def intensity(self) -> Tensor:
        """A typical pixel value per sample, from the data alone: ‖y‖/(‖A‖·√pixels), or 1 if 0."""
        size = samples.norm(self.y.detach(), len(self.operator.output_shape))
        return torch.where(
            size > 0, size / (self.operator.norm() * math.prod(self.shape) ** 0.5), 1
        )

    def objective(self, x: Tensor) -> Tensor:
        """F(x): one value per sample, summed in float64."""
        return self.value(self.point(x))

    def point(self, x: Tensor) -> Point:
        """x with its projection, for one call of A."""
        return Point(x, self.operator(x))

    def start(self, x0: Tensor) -> Point:
        """Like `point`, but a start from zero needs no call."""
        return (
            self.point(x0) if x0.requires_grad or x0.any() else Point(x0, torch.zeros_like(self.y))
        )

    def zeros(self) -> Tensor:
        """A batch of blank images."""
        return self.y.new_zeros(self.batch_shape + self.shape)

    def value(self, point: Point) -> Tensor:
        """F at a point, with no call of A."""
        return self.smooth_value(point) + self.nonsmooth_value(point.x)

    def smooth_value(self, point: Point) -> Tensor:
        """f."""
        fit = self.data.function(point.ax, self.data.ndim)
        return sum((term(point.x) for term in self.smooth), fit)

    def nonsmooth_value(self, x: Tensor) -> Tensor | float:
        """g."""
        return sum(term(x) for term in self.nonsmooth)

    def data_gradient(self, point: Point) -> Tensor:
        """The data term's gradient, for one call of Aᵀ."""
        return self.operator.adjoint(self.data.function.gradient(point.ax))

    def regulariser_gradient(self, x: Tensor) -> Tensor:
        """The gradient of the smooth regularisers."""
        return sum((term.gradient(x) for term in self.smooth), torch.zeros_like(x))

    def gradient(self, point: Point) -> Tensor:
        """∇f, for one call of Aᵀ."""
        return sum((term.gradient(point.x) for term in self.smooth), self.data_gradient(point))

    def prox(self, x: Tensor, step: Step) -> Tensor:
        """The prox of step·g."""
        return self.nonsmooth[0].prox(x, step) if self.nonsmooth else x

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product of two images, per sample."""
        return samples.dot(a, b, len(self.shape))

    def norm(self, a: Tensor) -> Tensor:
        """The norm of an image, per sample."""
        return samples.norm(a, len(self.shape))

    def whitened(self) -> tuple[Problem, Basis]:
        """The same problem in better conditioned variables, and the way back from them."""
        return self, Basis()

    def with_operator(self, operator: LinearOperator) -> Problem:
        """The same problem, with a stand-in for A that has the same values."""
        twin = copy(self)
        twin.data = replace(self.data, operator=operator)
        return twin


def composite_problem(
    A: LinearOperator,
    y: Tensor,
    fit: Callable[[Tensor], Function] = LeastSquares,
    regularisers: Sequence[Regulariser] = (),
) -> Problem:
    """fit(y)(Ax) + Σ regulariser(x). This is the form in which a YAML file lists the parts."""
    return Problem(Term(fit(y), A), *regularisers)


def _as_term(regulariser: Regulariser, shape: tuple[int, ...]) -> Term:
    if isinstance(regulariser, Prior):
        return regulariser.on(shape)
    if isinstance(regulariser, Function):
        return Term(regulariser, Identity(shape))
    if not isinstance(regulariser, Term):
        raise InputError(f"Expected a regulariser such as TotalVariation(), not {regulariser!r}.")
    return regulariser
