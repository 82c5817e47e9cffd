"""CT as it is really posed: penalised weighted least squares, within bounds."""

import math

import torch
from torch import Tensor

from deviopt.errors import InputError, require_shape
from deviopt.functions import Box, LeastSquares, NonNegativity
from deviopt.operators import LinearOperator
from deviopt.problems import HuberTV, Term
from deviopt.problems.problem import Problem, Regulariser, with_weight
from deviopt.runtime.samples import Scalar, broadcasts_to, like
from deviopt.solvers.weights import with_auto_weight
from deviopt.tomography.projectors import RayTransform

_USUAL_PRIOR = HuberTV()


class WeightedProblem(Problem, can_replay=True):
    """What `pwls_problem` returns. With a ray transform it starts from FBP, within its bounds."""

    @property
    def usual_start(self) -> str:
        return self.starts[0]

    def adopted(self, x0: Tensor) -> Tensor:
        return x0 if self.box is None else self.box.prox(x0, 1.0)


@with_auto_weight
def pwls_problem(
    A: LinearOperator,
    y: Tensor,
    weights: Scalar = 1.0,
    prior: Regulariser | None = _USUAL_PRIOR,
    *,
    weight: Scalar | None = None,
    nonnegative: bool = True,
    bounds: tuple[Scalar | None, Scalar | None] = (None, None),
    mask: Tensor | None = None,
    support: Tensor | None = None,
) -> WeightedProblem:
    """Σ weightsᵢ·(Ax − y)ᵢ² + prior(x) over x ≥ 0. For y = log(blank/counts), weigh by the counts.

    A reading with no weight is left out, and may be NaN or infinite.

    Args:
        prior: `HuberTV`, `QGGMRF`, `TotalVariation`, a `RidgePrior` or None. The default suits
            some 1e5 photons a ray and an A that is scaled so that water is 1.
        weight: In place of the prior's own. With "auto", `choose_weight` finds it from the data.
        bounds: The lowest and the highest value of x. A lowest one replaces `nonnegative`.
        mask: True for the readings to use. It broadcasts against y.
        support: True for the pixels that may differ from zero.
    """
    require_shape("The data", y, A.output_shape)
    if weight is not None and prior is not None:
        prior = with_weight(prior, weight)
    fit = LeastSquares(weight=weights).fitted(y.shape[: -len(A.output_shape)], A.output_shape)
    assert isinstance(fit, LeastSquares)
    weights = fit.weight
    if mask is not None:
        weights = like(weights, y) * _flags("mask", mask, y.shape).to(y.real)
    is_left_out = ~y.isfinite() & (like(weights, y) == 0)
    data = Term(LeastSquares(torch.where(is_left_out, 0, y), weights), A)

    lower, upper = bounds
    lower = (0.0 if nonnegative else -math.inf) if lower is None else lower
    upper = math.inf if upper is None else upper
    if support is not None:
        inside, zero = _flags("support", support, A.input_shape).to(y.device), y.real.new_zeros(())
        lower, upper = (torch.where(inside, like(bound, y), zero) for bound in (lower, upper))
    return WeightedProblem(data, *([] if prior is None else [prior]), *_constraints(lower, upper))


def within_sight(problem: Problem, A: RayTransform) -> Problem:
    """Without the voxels that no ray of a cone beam meets. The prior would be slow to fill them."""
    support = A.visibility(problem.y.device).to_some.mask(problem.shape[0])
    return problem if support.all() else problem.within(support)


def _constraints(lower: Scalar, upper: Scalar) -> list[Box]:
    are_numbers = not (isinstance(lower, Tensor) or isinstance(upper, Tensor))
    if are_numbers and upper == math.inf and lower in (0, -math.inf):
        return [NonNegativity()] if lower == 0 else []
    return [Box(lower, upper)]


def _flags(name: str, flags: Tensor, shape: tuple[int, ...]) -> Tensor:
    flags = torch.as_tensor(flags)
    if not broadcasts_to(flags, shape):
        raise InputError(
            f"The {name} has shape {tuple(flags.shape)}, but must broadcast against {tuple(shape)}."
        )
    if not ((flags == 0) | (flags == 1)).all():
        raise InputError(f"The {name} must hold only true and false, or 1 and 0.")
    return flags.bool()
