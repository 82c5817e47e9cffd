"""Subspace methods: 3MG (Chouzenoux, Idier and Moussaoui 2011) and conjugate gradients."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from deviopt.errors import require_count, require_positive
from deviopt.problems import Point, Problem
from deviopt.solvers.base import Preset, ProjectedState, Solver, needs_gradient
from deviopt.solvers.gradient.hessian_models import convolve, fourier_preconditioner
from deviopt.solvers.gradient.subspace import subspace_step


@dataclass(frozen=True)
class SubspaceState(ProjectedState):
    preconditioner: Tensor | None
    steps: tuple[Point, ...] = ()


@dataclass(frozen=True)
class MemoryGradient(Solver[SubspaceState], is_consistent=True):
    """3MG: minimise F over the gradient and the last `memory` steps. F never rises.

    `precondition` divides the gradient by the Hessian's Fourier symbol. Turn that off for an
    operator that is nothing like a convolution.
    """

    memory: int = 1
    precondition: bool = True
    regulariser_share: float = 0.03
    searches: int = 2
    needs = staticmethod(needs_gradient)
    divides_by_its_steps = True
    presets = (Preset("3mg"),)

    def __post_init__(self) -> None:
        require_count("memory", self.memory, least=0)
        require_count("searches", self.searches)
        require_positive("regulariser_share", self.regulariser_share)

    def init(self, problem: Problem, x0: Tensor) -> SubspaceState:
        share = self.regulariser_share
        preconditioner = fourier_preconditioner(problem, share) if self.precondition else None
        return SubspaceState(x0, problem.start(x0).ax, preconditioner)

    def step(self, problem: Problem, state: SubspaceState) -> SubspaceState:
        direction = problem.gradient(state.point)
        if state.preconditioner is not None:
            direction = convolve(state.preconditioner, direction, problem.shape)
        directions = [problem.point(direction), *state.steps]
        step = subspace_step(problem, state.point, directions, self.searches)
        new = state.point + step
        steps = (step, *state.steps)[: self.memory]
        # Recombining steps that are mere rounding would let their x and Ax drift apart.
        is_real = problem.norm(step.x) > 2 * torch.finfo(new.x.dtype).eps * problem.norm(new.x)
        steps = steps if is_real.all() else tuple(old * is_real for old in steps)
        return SubspaceState(new.x, new.ax, state.preconditioner, steps)


@dataclass(frozen=True)
class ConjugateGradient(MemoryGradient, is_consistent=True):
    """Conjugate gradients, for quadratic problems only.

    Minimising over the gradient and the last step gives the iterates of Hestenes and Stiefel
    (1952), and unlike their recurrence it stays put once rounding is all that is left.
    """

    memory: int = field(default=1, init=False)
    searches: int = field(default=1, init=False)
    precondition: bool = False
    presets = (Preset("cg"),)

    @staticmethod
    def needs(problem: Problem) -> str | None:
        terms = (problem.data, *problem.smooth, *problem.nonsmooth)
        other = next((term for term in terms if not term.function.is_quadratic), None)
        return f"a quadratic problem, but {other} is not quadratic" if other else None
