"""The optimal value F*, from a long classical run."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deviopt.operators import RayTransform
from deviopt.problems import Problem
from deviopt.solvers import FISTA, LBFGS, Solver, SubbandFISTA, solve
from deviopt.solvers.starts import Start


@dataclass(frozen=True)
class Reference:
    """F* per sample, with an estimate of its error and the image that attains it."""

    value: Tensor
    accuracy: Tensor
    x: Tensor


def best_classical(problem: Problem) -> Solver[Any]:
    """The classical solver that usually reaches high accuracy first."""
    if not LBFGS.needs(problem):
        return LBFGS(precondition=_is_tomography(problem))
    return FISTA(restart=True) if SubbandFISTA.needs(problem) else SubbandFISTA()


@dataclass(frozen=True)
class ReferenceRun:
    """Runs `best_classical` until a step changes x by less than `tolerance` of its norm.

    It starts from FBP, or from `warm_iterations` of the solver `warm_start`. The accuracy is an
    estimate, not a bound: what the last quarter of the run still gained, plus rounding.
    """

    iterations: int = 2000
    tolerance: float = 1e-6
    warm_start: Solver[Any] | None = None
    warm_iterations: int = 15

    def __call__(self, problem: Problem) -> Reference:
        x0: Start = "fbp" if _is_tomography(problem) else None
        if self.warm_start is not None:
            x0 = solve(problem, self.warm_start, self.warm_iterations, history=False).x
        return self.starting_at(problem, x0)

    def starting_at(self, problem: Problem, x0: Start) -> Reference:
        """The run from a start of your own."""
        solver = best_classical(problem)
        run = solve(problem, solver, self.iterations, x0=x0, tolerance=self.tolerance)
        with torch.no_grad():
            value = problem.objective(run.x)
        gain = run.objective[(len(run.objective) - 1) * 3 // 4] - run.objective[-1]
        rounding = (value - run.objective[-1]).abs() + torch.finfo(run.x.dtype).eps * value.abs()
        return Reference(value, gain.abs() + rounding, run.x)

    def value(self, problem: Problem) -> Tensor:
        """F* alone."""
        return self(problem).value


def _is_tomography(problem: Problem) -> bool:
    return isinstance(problem.operator.unscaled()[1], RayTransform)
