"""A weighted least-squares problem on a coarser grid, and the way back from it."""

from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.nn.functional import interpolate

from deviopt.functions import L1, GeneralisedGaussian, GroupL1, Huber, LeastSquares
from deviopt.operators import FiniteDifferences, NeighbourDifferences
from deviopt.operators.base import Shape
from deviopt.problems.problem import Problem
from deviopt.problems.term import Term
from deviopt.runtime.learnable import held_tensors
from deviopt.runtime.samples import like, placed, ratio

# f(z/2) is f(z) over a power of two, once its knee is twice as far out.
_HALVED: dict[type, tuple[int, str | None]] = {
    Huber: (1, "delta"),
    L1: (1, None),
    GroupL1: (1, None),
    LeastSquares: (2, None),
    GeneralisedGaussian: (0, "sigma"),
}


def can_coarsen(problem: Problem) -> bool:
    def has_no_map(term: Term) -> bool:
        return all(t.shape[-2:].numel() == 1 for t in held_tensors(term.function))

    return (
        type(problem.data.function) is LeastSquares
        and all(map(has_no_map, problem.regularisers))
        and all(type(prior.function) in _HALVED for prior in problem.priors)
        and all(
            type(p.operator) in (FiniteDifferences, NeighbourDifferences) for p in problem.priors
        )
        and problem.operator.coarsened() is not None
    )


def coarsened(problem: Problem) -> Problem:
    """Merged readings add their weights."""
    coarse, fit = problem.operator.coarsened(), problem.data.function
    assert coarse is not None
    assert isinstance(fit, LeastSquares)
    weights = (like(fit.weight, problem.y) * problem.y.real.new_ones(())).expand_as(problem.y)
    sums, shape = coarse.merged(weights), coarse.operator.input_shape
    y = ratio(coarse.merged(weights * problem.y), sums)
    priors = (coarse_prior(prior, shape) for prior in problem.priors)
    bounds = [] if problem.box is None else [problem.box]
    return Problem(Term(LeastSquares(y, sums), coarse.operator), *priors, *bounds)


def refined(x: Tensor, coarse: Problem, fine: Problem) -> Tensor:
    """Pixels outside the coarse support say nothing, so they are left out of the interpolation."""
    if (support := coarse.support) is None:
        return _resized(x, fine.shape)
    inside = placed(support, x.device).to(x.dtype)
    return _resized(x * inside, fine.shape).div_(_resized(inside, fine.shape).clamp_(min=1e-6))


def coarse_prior(prior: Term, shape: Shape) -> Term:
    """For pixels twice as wide. It keeps its value for a smooth image."""
    (power, knee), function = (
        _HALVED[type(prior.function)],
        prior.function.with_entries(lambda t: t),
    )
    twin: Any = function
    twin.weight = twin.weight * 2 ** (len(shape) - power)
    if knee is not None:
        setattr(twin, knee, 2 * getattr(twin, knee))
    term = replace(prior, function=twin, operator=type(prior.operator)(shape))  # type: ignore[call-arg]
    support = getattr(prior.operator, "support", None)
    return term if support is None else term.within(_resized(support.float(), shape, "area") > 0)


def _resized(x: Tensor, shape: Shape, mode: str | None = None) -> Tensor:
    images = x.reshape(-1, 1, *x.shape[-len(shape) :])
    mode = mode or ("trilinear" if len(shape) == 3 else "bilinear")
    return interpolate(images, tuple(shape), mode=mode).view(*x.shape[: -len(shape)], *shape)
