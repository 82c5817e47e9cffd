"""Starting images."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

from torch import Tensor

from deviopt.errors import InputError, require_finite, require_one_of, require_real, require_shape
from deviopt.problems import Problem
from deviopt.runtime.samples import finite
from deviopt.solvers.base import Solver
from deviopt.solvers.stochastic.em import flat_start, osem_start

Start = Tensor | str | None


def _inverted(problem: Problem) -> Tensor:
    if (invert := problem.operator.approximate_inverse()) is None:
        raise InputError(
            "x0='fbp' needs an operator with an approximate inverse, as a parallel, fan or cone "
            f"beam has. This {type(problem.operator.unscaled()[1]).__name__} has none."
        )
    return invert(problem.y)


STARTS: dict[str, Callable[[Problem], Tensor]] = {
    "zero": methodcaller("zeros"),
    "fbp": _inverted,
    "flat": flat_start,
    "osem": osem_start,
}


def feasible(problem: Problem, x: Tensor) -> Tensor:
    """Finite, and within any constraints on x itself."""
    x = finite(x)
    for term in problem.nonsmooth:
        if term.function.is_a_constraint and term.operator.is_orthogonal:
            x = term.prox(x, 1.0)
    return x


def named_start(problem: Problem, name: str) -> Tensor:
    require_one_of("A start that is no image", name, STARTS)
    return feasible(problem, STARTS[name](problem))


def starting_image(problem: Problem, solver: Solver[Any], x0: Start) -> Tensor:
    """An image for each sample, from an image or from the name of one of the `STARTS`."""
    x0 = solver.default_start(problem) if x0 is None else x0
    if isinstance(x0, str):
        return named_start(problem, x0)
    zeros = problem.zeros()
    require_shape("x0", x0, problem.shape)
    require_finite("x0", x0)
    if not zeros.is_complex():
        require_real("In a real problem, x0", x0)
    try:
        return x0.to(zeros).expand_as(zeros).clone()
    except RuntimeError as error:
        raise InputError(
            f"x0 has shape {tuple(x0.shape)}, but the data call for {tuple(zeros.shape)}."
        ) from error
