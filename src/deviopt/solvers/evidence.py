"""A path can settle far from the minimiser, so the problem itself has to bear it out."""

from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.samples import ratio, scaled
from deviopt.solvers.base import State
from deviopt.solvers.stopping import Region, mask_of

_BEYOND = 2  # times the accuracy. F is back at its level there if its least lies at the accuracy


def is_still_falling(
    problem: Problem,
    state: State,
    x: Tensor,
    before: Tensor,
    accuracy: float,
    region: Region | None,
) -> Tensor:
    """Whether F is least further than `accuracy` from x, on the line of the last step.

    That shows a solver which crawls, for two projections.
    """
    inside = True if region is None else mask_of(region, problem)
    further = x * inside
    reach = _BEYOND * accuracy * problem.norm(further)
    further = further.sub_(before).mul_(inside)
    further = scaled(ratio(reach, problem.norm(further)), further).add_(x)
    further = further if problem.box is None else problem.box.prox(further, 1.0)
    value = state.objective_at(problem, x)
    rounding = 10 * problem.rounding(x.dtype)
    return state.objective_at(problem, further) < value - rounding * value.abs()
