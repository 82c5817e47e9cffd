"""Limited-memory BFGS (Liu and Nocedal 1989)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.errors import require_count, require_positive
from deviopt.problems import Problem
from deviopt.samples import finite, ratio, spread
from deviopt.solvers.base import ProjectedState, Solver, needs_gradient
from deviopt.solvers.gradient.hessian_models import convolve, fourier_preconditioner
from deviopt.solvers.gradient.subspace import refine_step


@dataclass(frozen=True)
class LBFGSState(ProjectedState):
    preconditioner: Tensor | None
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
    """Steps s, changes of gradient y and 1/⟨s, y⟩, oldest first."""
    last: tuple[Tensor, Tensor] | None = None
    """The last step, and the gradient before it."""


@dataclass(frozen=True)
class LBFGS(Solver[LBFGSState]):
    """A quasi-Newton method for smooth problems. F never rises.

    The line search projects the direction once, tries the whole step and then runs `searches`
    majorise-minimise iterations, so an iteration costs one A and one Aᵀ. `precondition` starts
    from the inverse of the Hessian's Fourier symbol: use it for tomography, but not for an
    unstructured matrix.
    """

    memory: int = 10
    precondition: bool = False
    regulariser_share: float = 0.03
    searches: int = 2
    needs = staticmethod(needs_gradient)
    divides_by_its_steps = True

    def __post_init__(self) -> None:
        require_count("memory", self.memory)
        require_count("searches", self.searches)
        require_positive("regulariser_share", self.regulariser_share)

    def init(self, problem: Problem, x0: Tensor) -> LBFGSState:
        share = self.regulariser_share
        preconditioner = fourier_preconditioner(problem, share) if self.precondition else None
        return LBFGSState(x0, problem.start(x0).ax, preconditioner)

    def step(self, problem: Problem, state: LBFGSState) -> LBFGSState:
        gradient, pairs = problem.gradient(state.point), state.pairs
        if state.last is not None:
            s, y = state.last[0], gradient - state.last[1]
            curvature = problem.dot(s, y)
            pairs = (*pairs, (s, y, ratio(torch.ones_like(curvature), curvature)))[-self.memory :]

        q, alphas = -gradient, []
        for s, y, rho in reversed(pairs):
            alphas.append(rho * problem.dot(s, q))
            q = torch.addcmul(q, spread(-alphas[-1], y), y)
        q = _precondition(problem, state, q)
        if pairs:
            _, y, rho = pairs[-1]
            inverse_scale = rho * problem.dot(y, _precondition(problem, state, y))
            q = q / spread(torch.where(inverse_scale > 0, inverse_scale, 1), q)
        for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
            q = torch.addcmul(q, spread(alpha - rho * problem.dot(y, q), s), s)

        # Rounding can overflow the recursion once the steps have all but vanished.
        direction = problem.point(finite(q))
        value = problem.value(state.point)
        step = refine_step(problem, state.point, value, [direction], self.searches)
        new = state.point + step
        return LBFGSState(new.x, new.ax, state.preconditioner, pairs, (step.x, gradient))


def _precondition(problem: Problem, state: LBFGSState, q: Tensor) -> Tensor:
    return q if state.preconditioner is None else convolve(state.preconditioner, q, problem.shape)
