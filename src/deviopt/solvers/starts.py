"""Starting images."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_one_of, require_real, require_shape
from deviopt.operators.base import Shape
from deviopt.problems import Problem
from deviopt.problems.coarse import can_coarsen, coarsened, refined
from deviopt.runtime.samples import finite
from deviopt.solvers.base import Solver
from deviopt.solvers.stochastic.em import flat_start, osem_start
from deviopt.solvers.traits import is_volume

Start = Tensor | str | None
COARSE = "coarse"
_LARGE = 192  # voxels across
_ITERATIONS = 16  # on the first coarser grid, and twice as many on each further one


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


def best_start(problem: Problem, shape: Shape | None = None) -> str:
    """For it, or for one like it of this `shape`. A large volume's smooth parts are slow."""
    is_large = is_volume(problem) and min((shape or problem.shape)[-2:]) >= _LARGE
    return COARSE if is_large and can_coarsen(problem) else problem.starts[0]


def _from_coarser_grids(problem: Problem, solver: Solver[Any], iterations: int) -> Tensor:
    if not can_coarsen(problem):
        raise InputError(
            "x0='coarse' needs least squares with a parallel, fan or cone beam, and a prior of "
            "differences with one weight. Use x0='fbp'."
        )
    coarse = coarsened(problem)
    if best_start(coarse) == COARSE:
        x = _from_coarser_grids(coarse, solver, 2 * iterations)
    else:
        x = named_start(coarse, coarse.starts[0])
    state = solver.init(coarse, x)
    for _ in range(iterations):
        state = solver.step_in_place(coarse, state)
    x = state.x
    del state  # it would weigh on the fine grid
    return feasible(problem, refined(x, coarse, problem))


def feasible(problem: Problem, x: Tensor) -> Tensor:
    """Finite, and within any constraints on x itself."""
    x = finite(x)
    for term in problem.nonsmooth:
        if term.function.is_a_constraint and term.operator.is_orthogonal:
            x = term.prox(x, 1.0)
    return x


def named_start(problem: Problem, name: str) -> Tensor:
    require_one_of("A start that is no image", name, [*STARTS, COARSE])
    return feasible(problem, STARTS[name](problem))


def starting_image(problem: Problem, solver: Solver[Any], x0: Start) -> Tensor:
    """An image for each sample, from an image or from a start's name."""
    x0 = solver.default_start(problem) if x0 is None else x0
    if isinstance(x0, str) and x0 != COARSE:
        return named_start(problem, x0)
    if isinstance(x0, str):
        with torch.no_grad():
            return _from_coarser_grids(problem, solver, _ITERATIONS)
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
