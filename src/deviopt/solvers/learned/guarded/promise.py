"""The plain step v = prox(x − ∇f/L), and the decrease m(x) that it promises."""

import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.samples import dot, like, products, ratio, total, unsqueezed
from deviopt.solvers.base import needs_bounds
from deviopt.solvers.learned.guarded.state import GuardedState

EARLY = 2
"""So many steps at the start bound L anew."""


def plain_step(problem: Problem, state: GuardedState, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """v and m(x)."""
    plain, penalty = _forward_backward(problem, state.x, gradient)
    with torch.no_grad():
        move = plain - state.x
        least = problem.dot(problem.lipschitz / 2 * move, move)  # rounding may say less than this
        slope = total(products(gradient, move), len(problem.shape))
        return plain, torch.maximum(state.penalty - penalty - slope - least, least)


def _forward_backward(
    problem: Problem, x: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor | float]:
    """v and g(v), with one transform fewer than `prox` and `nonsmooth_value` would take."""
    forward = x - gradient / problem.lipschitz
    if not (problem.nonsmooth and problem.nonsmooth[0].operator.is_orthogonal):
        plain = problem.prox(forward, 1 / problem.lipschitz)
        return plain, problem.nonsmooth_value(plain.detach())
    g, W = problem.nonsmooth[0].function, problem.nonsmooth[0].operator
    coefficients = g.prox(W(forward), 1 / problem.lipschitz)
    return W.adjoint(coefficients), g(coefficients.detach(), len(W.output_shape))


@torch.no_grad()
def least_lipschitz(problem: Problem, state: GuardedState) -> Tensor | None:
    """A bound on L with ‖Ax‖/‖x‖ in place of ‖A‖, which can cost as much as half a run."""
    if state.iteration >= EARLY:
        return state.least_lipschitz
    if needs_bounds(problem):
        return None
    gain = ratio(dot(state.ax, state.ax, problem.data.ndim), problem.dot(state.x, state.x))
    least = unsqueezed(like(problem.data.stiffness, gain) * gain, len(problem.shape))
    return least + sum(like(term.lipschitz, gain) for term in problem.smooth)


@torch.no_grad()
def most_promised(
    problem: Problem, x: Tensor, gradient: Tensor, least: Tensor | None
) -> Tensor | float:
    """A bound on m(x), which falls as L grows. It needs neither v nor ‖A‖."""
    if least is None:
        return torch.inf
    if problem.box is None:
        return problem.dot(gradient, gradient / (2 * least))
    return problem.dot(gradient, x - problem.prox(torch.addcdiv(x, gradient, least, value=-1), 1.0))
