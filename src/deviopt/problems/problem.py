"""A problem: a data term plus regularisers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError, require_number, require_shape
from deviopt.functions import (
    Box,
    Function,
    KullbackLeibler,
    LeastSquares,
    NonNegativity,
    RelativeDifference,
)
from deviopt.functions.base import Step
from deviopt.functions.weighting import WeightedFunction
from deviopt.operators import Identity, LinearOperator, mix_channels
from deviopt.operators.base import at_least_float32
from deviopt.operators.metric import AlongDetector
from deviopt.problems.point import Point
from deviopt.problems.priors import Prior
from deviopt.problems.term import Term
from deviopt.runtime import samples
from deviopt.runtime.devices import set_up_on
from deviopt.runtime.learnable import HoldsTensors, cached_unless_learnable, held_tensors
from deviopt.runtime.precision import full_precision
from deviopt.runtime.samples import Scalar, like

Regulariser = Term | Function | Prior
Measures = Callable[[Tensor], dict[str, Tensor]]


@dataclass(frozen=True)
class Basis:
    """A change of variables that mixes the channels of images or data. By default none."""

    matrix: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.matrix is None else mix_channels(self.matrix, x)

    def inverse(self, x: Tensor) -> Tensor:
        return x if self.matrix is None else Basis(self.matrix.inverse())(x)


class Problem(HoldsTensors, can_replay=True):
    """Minimise F(x) = data(x) + Σ regulariser(x), separately for each sample of a batch.

    The data term's operator is A, whose calls are counted. A bare function is applied to x itself.
    Solvers see F as f + g: the smooth terms, and the rest. x has the operator's input shape, and
    is complex if its adjoint makes it so.

    >>> from deviopt import L1, LeastSquares
    >>> problem = Problem(Term(LeastSquares(torch.ones(3)), Identity((3,))), L1(0.5))
    >>> problem.objective(torch.ones(3)).item()
    1.5
    """

    pixel_size = 2.5
    """In the unit of the widths over which solvers smooth an image."""
    chosen_weight: float | None = None
    """The prior's, if it was posed with weight="auto"."""

    def __init__(self, data: Term, *regularisers: Regulariser) -> None:
        if not isinstance(data, Term):
            raise InputError(f"A problem begins with Term(function, A), not {type(data).__name__}.")
        A, y = data.operator, data.function.data()
        y = _likely_data(data) if y is None else y
        require_shape("The data", y, A.output_shape)
        self.y, self.shape = at_least_float32(y), A.input_shape
        self.batch_shape = tuple(y.shape[: y.ndim - len(A.output_shape)])
        self.dtype = _dtype_of_x(A, self.y)
        """Of x."""
        self.y = self.y.to(torch.promote_types(self.y.dtype, self.dtype))
        terms = [_as_term(regulariser, self.shape) for regulariser in regularisers]
        for term in (data, *terms):
            if term.operator.input_shape != self.shape:
                raise InputError(
                    f"{term} takes images of shape {term.operator.input_shape}, but the data "
                    f"term takes {self.shape}."
                )
            if self.dtype.is_complex and not term.function.takes_complex:
                raise InputError(f"{term} is for real numbers, but x is complex. Leave it out.")
        self.data, *terms = [term.fitted(self.batch_shape) for term in (data, *terms)]
        self.smooth = tuple(term for term in terms if term.is_smooth)
        self.nonsmooth = tuple(term for term in terms if not term.is_smooth)

    def __repr__(self) -> str:
        batch = f", in a batch of shape {self.batch_shape}" * bool(self.batch_shape)
        dtype, fit = str(self.dtype).removeprefix("torch."), type(self.data.function).__name__
        return "\n".join(
            [
                f"Problem in x of shape {tuple(self.shape)}, {dtype} on {self.y.device}{batch}",
                f"  data:        {fit} of {self.operator!r}",
                *(f"  smooth:      {term}" for term in self.smooth),
                *(f"  not smooth:  {term}" for term in self.nonsmooth),
            ]
        )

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

    def rounding(self, dtype: torch.dtype) -> float:
        """Of F, as a share of it. A likelihood's terms are summed in float64, and add far less."""
        return torch.finfo(dtype).eps * (1e-3 if self.is_emission else 1)

    @property
    def is_tomography(self) -> bool:
        """Whether A offers a model of AᵀWA, as a scan's operator does."""
        return self.operator.normal_model() is not None

    @property
    def box(self) -> Box | None:
        """The bounds on x itself, if there are any."""
        own = (term.function for term in self.nonsmooth if isinstance(term.operator, Identity))
        return next((function for function in own if isinstance(function, Box)), None)

    @property
    def starts(self) -> tuple[str, ...]:
        """The names of the starts that suit it, from the best informed to the plainest."""
        if own := self.data.function.starts:  # all but its plainest need x ≥ 0 and subsets
            has_subsets = isinstance(self.operator.metric(), AlongDetector)
            return own if isinstance(self.box, NonNegativity) and has_subsets else own[-1:]
        return ("fbp", "zero") if self.is_tomography else ("zero",)

    @property
    def usual_start(self) -> str:
        """The name of the start that solvers take when none is given."""
        return self.starts[-1]

    def measures(self, minimiser: Tensor) -> Measures | None:
        """Its field's own ways to judge an iterate, if it has any."""
        return None

    def adopted(self, x0: Tensor) -> Tensor:
        """The start that a run takes for `x0`."""
        return x0

    @cached_unless_learnable
    def lipschitz(self) -> Scalar:
        """L, the Lipschitz constant of ∇f. It broadcasts against x, as `Term.lipschitz` does."""
        with set_up_on(self.y.device):
            return sum(like(term.lipschitz, self.y) for term in (self.data, *self.smooth))

    @cached_unless_learnable
    def intensity(self) -> Tensor:
        """A typical pixel value per sample, from the data alone: ‖y‖/(‖A‖·√pixels), or 1 if 0."""
        with set_up_on(self.y.device):
            size, gain = samples.norm(self.y, self.data.ndim), self.operator.differentiable_norm()
        return torch.where(size > 0, size / like(gain * math.prod(self.shape) ** 0.5, size), 1)

    def objective(self, x: Tensor) -> Tensor:
        """F(x): one value per sample, summed in float64."""
        with full_precision(self.y.device):
            return self.value(self.point(x))

    def point(self, x: Tensor) -> Point:
        """x with its projection, for one call of A."""
        if x.is_complex() and not self.dtype.is_complex:
            raise InputError("x is complex, but this problem is real. Make the data complex.")
        return Point(x, self.operator(x))

    def start(self, x0: Tensor) -> Point:
        """Like `point`, but a start from zero needs no call."""
        is_zero = not (x0.requires_grad or x0.any())
        return Point(x0, torch.zeros_like(self.y)) if is_zero else self.point(x0)

    def zeros(self) -> Tensor:
        """A batch of blank images."""
        return self.y.new_zeros(self.batch_shape + self.shape, dtype=self.dtype)

    def ones(self) -> Tensor:
        """A real 1 for each sample."""
        return self.y.real.new_ones(self.batch_shape)

    def value(self, point: Point) -> Tensor:
        """F at a point, with no call of A."""
        return self.smooth_value(point) + self.nonsmooth_value(point.x)

    def smooth_value(self, point: Point) -> Tensor:
        """f."""
        fit = self.data.function(point.ax, self.data.ndim)
        return sum((term(point.x) for term in self.smooth), fit)

    def nonsmooth_value(self, x: Tensor) -> Tensor | float:
        """g."""
        return _sum(term(x) for term in self.nonsmooth) if self.nonsmooth else 0

    def data_gradient(self, point: Point) -> Tensor:
        """The data term's gradient, for one call of Aᵀ."""
        return self.operator.adjoint(self.data.function.gradient(point.ax))

    def regulariser_gradient(self, x: Tensor) -> Tensor:
        """The gradient of the smooth regularisers."""
        return _sum(t.gradient(x) for t in self.smooth) if self.smooth else torch.zeros_like(x)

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

    @property
    def priors(self) -> list[Term]:
        """The regularisers other than the bounds."""
        return [term for term in self.regularisers if term.function is not self.box]

    @property
    def support(self) -> Tensor | None:
        """The pixels that the priors join, if not all. F does not depend on the others."""
        supports = (getattr(prior.operator, "support", None) for prior in self.priors)
        return next((support for support in supports if support is not None), None)

    def with_priors(self, *priors: Regulariser) -> Problem:
        """The same data and bounds, with these in place of its own priors."""
        bounds = [term for term in self.nonsmooth if term.function is self.box]
        return self._made_of(self.data, *priors, *bounds)

    def with_bounds(self, bounds: Box) -> Problem:
        """The same data and priors, with these in place of its own bounds."""
        return self._made_of(self.data, *self.priors, bounds)

    def within(self, support: Tensor) -> Problem:
        """With priors that join only these pixels. A must not depend on any of the others."""
        return self.with_priors(*(prior.within(support) for prior in self.priors))

    def with_data(self, data: Term) -> Problem:
        """The same regularisers, with another data term."""
        return self._made_of(data, *self.regularisers)

    def selected(self, samples: Tensor) -> Problem | None:
        """The problem of these samples of the flattened batch, if its terms can be taken apart."""
        terms = [term.selected(samples, self.batch_shape) for term in self.terms]
        known = [term for term in terms if term is not None]
        return self._made_of(*known) if len(known) == len(terms) else None

    def _made_of(self, data: Term, *regularisers: Regulariser) -> Problem:
        Problem.__init__(twin := self.without_caches(), data, *regularisers)
        return twin

    def without_caches(self) -> Problem:
        twin = copy(self)
        for known in ("lipschitz", "intensity"):
            vars(twin).pop(known, None)
        return twin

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


def with_weight(prior: Regulariser, weight: Scalar) -> Regulariser:
    """The same prior with another weight. Weights that differ by entry get that as their mean."""
    if isinstance(prior, Prior):
        return prior.reweighted(weight)
    if isinstance(prior, Term):
        function: Any = with_weight(prior.function, weight)
        return replace(prior, function=function)
    if not isinstance(prior, WeightedFunction | RelativeDifference):
        raise InputError(
            f"{type(prior).__name__} has no weight. Pass a function that poses the problem for "
            "any weight to choose_weight."
        )
    name = "beta" if isinstance(prior, RelativeDifference) else "weight"
    twin, own, weight = copy(prior), getattr(prior, name), require_number("weight", weight)
    vars(twin).pop("lipschitz", None)
    setattr(twin, name, weight * own / own.mean() if isinstance(own, Tensor) else weight)
    return twin


def _sum(parts: Iterable[Tensor]) -> Tensor:
    """Unlike `sum`, it spends no pass on adding the first to zero."""
    return reduce(torch.add, parts)


def _as_term(regulariser: Regulariser, shape: tuple[int, ...]) -> Term:
    if isinstance(regulariser, Prior):
        return regulariser.on(shape)
    if isinstance(regulariser, Function):
        return Term(regulariser, Identity(shape))
    if not isinstance(regulariser, Term):
        why = " A denoiser is none: with it as a prox, the guarantees are void."
        raise InputError(
            f"Expected a regulariser such as TotalVariation(), not {regulariser!r}."
            + why * (callable(regulariser) and not isinstance(regulariser, type))
        )
    return regulariser


def _likely_data(term: Term) -> Tensor:
    """For a function that does not name its data: the largest tensor of its argument's shape.

    That gives the batch. Labels that are no floats, or no data at all, take the operator's dtype.
    """
    shape, held = term.operator.output_shape, list(held_tensors(term.function))
    fitting = [tensor for tensor in held if tensor.shape[-len(shape) :] == shape]
    y = max(fitting, key=torch.numel, default=torch.zeros(shape))
    others = [*fitting, *held_tensors(term.operator), *held]
    floats = [t for t in others if t.ndim and (t.is_floating_point() or t.is_complex())]
    is_usable = bool(fitting) and (y.is_floating_point() or y.is_complex())
    return y if is_usable else y.to(floats[0] if floats else torch.get_default_dtype())


def _dtype_of_x(A: LinearOperator, y: Tensor) -> torch.dtype:
    if not any(tensor.is_complex() for tensor in (y, *held_tensors(A))):
        return y.dtype
    blank = y.new_zeros(A.output_shape, dtype=y.dtype.to_complex())
    is_complex = A.remembered("complex", lambda: A.adjoint(blank).is_complex())
    return blank.dtype if is_complex else y.dtype.to_real()
