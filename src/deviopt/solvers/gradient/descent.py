"""Gradient descent and its proximal form."""

from dataclasses import dataclass

from torch import Tensor

from deviopt.problems import Problem
from deviopt.solvers.base import Preset, ProjectedState, Solver, needs_gradient


@dataclass(frozen=True)
class ISTA(Solver[ProjectedState], is_consistent=True):
    """x ← prox(x − ∇f(x)/L). F never rises, but it is a yardstick: FISTA is far faster."""

    presets = (Preset("ista", 300).because("It is a slow yardstick."),)

    def init(self, problem: Problem, x0: Tensor) -> ProjectedState:
        return ProjectedState(x0, problem.start(x0).ax)

    def step(self, problem: Problem, state: ProjectedState) -> ProjectedState:
        beta = 1 / problem.lipschitz
        x = problem.prox(state.x - beta * problem.gradient(state.point), beta)
        return ProjectedState(x, problem.operator(x))


@dataclass(frozen=True)
class GradientDescent(ISTA, is_consistent=True):
    """x ← x − ∇F(x)/L, for smooth problems. A yardstick: Nesterov and L-BFGS are far faster."""

    needs = staticmethod(needs_gradient)
    presets = (Preset("gd", 290).because("It is a slow yardstick."),)
