"""Scaled gradient projection (Bonettini, Zanella and Zanni 2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.problems import Point, Problem
from deviopt.runtime.samples import finite, ratio, scaled
from deviopt.solvers.base import ProjectedState, Solver
from deviopt.solvers.stochastic.em import flat_start, priors_of, sensitivity
from deviopt.solvers.stochastic.parts import EmissionPreconditioner, FiniteSum
from deviopt.solvers.stochastic.svrg import SVRG

_SHORTEST, _LONGEST = 1e-3, 1e3  # of Barzilai and Borwein's steps
_ARMIJO, _HALVINGS = 1e-4, 40


@dataclass(frozen=True)
class ProjectionState(ProjectedState):
    scaling: Tensor
    gradient: Tensor
    size: Tensor


class ScaledGradientProjection(Solver[ProjectionState]):
    """For counts with differentiable priors. It is slower than SVRG, but has a proof.

    Its line search needs no Lipschitz constant, and no further projection.
    """

    needs = staticmethod(SVRG.needs)
    is_listed = False

    def init(self, problem: Problem, x0: Tensor) -> ProjectionState:
        pieces = FiniteSum([problem.data], priors_of(problem), sensitivity(problem, problem.data))
        inside = x0 + 0.01 * flat_start(problem)  # where F is finite, even with no background
        scaling, start = EmissionPreconditioner()(problem, pieces, inside), problem.point(inside)
        return ProjectionState(inside, start.ax, scaling, _gradient(problem, start), problem.ones())

    def step(self, problem: Problem, state: ProjectionState) -> ProjectionState:
        x, gradient, scaling = state.x, state.gradient, state.scaling
        move = problem.point((x - scaled(state.size, scaling * gradient)).relu() - x)
        with torch.no_grad():
            value, slope = state.objective(problem), _ARMIJO * problem.dot(gradient, move.x)
            share = problem.ones()
            for _ in range(_HALVINGS):
                is_short = problem.value(state.point + move * share) <= value + share * slope
                if is_short.all():
                    break
                share = torch.where(is_short, share, share / 2)
        new = state.point + (move := move * (share * is_short))
        turn = (new_gradient := _gradient(problem, new)) - gradient
        size = ratio(problem.dot(move.x, turn), problem.dot(turn, scaling * turn))
        size = finite(size).clamp(_SHORTEST, _LONGEST)
        return ProjectionState(new.x, new.ax, scaling, new_gradient, size)


def _gradient(problem: Problem, point: Point) -> Tensor:
    return sum(
        (term.gradient(point.x) for term in priors_of(problem)), problem.data_gradient(point)
    )
