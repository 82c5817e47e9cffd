"""The optimal value F*, from a long classical run."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError, NotConvergedWarning
from deviopt.problems import Problem
from deviopt.solvers import Result, Solver, solve
from deviopt.solvers.choice import solver_named
from deviopt.solvers.starts import Start
from deviopt.solvers.stochastic.svrg import CONVERGING_SVRG
from deviopt.solvers.traits import has_exact_prox

_MOST = 20_000  # iterations


@dataclass(frozen=True)
class Reference:
    """F* per sample, with an estimate of its error and the image that attains it."""

    value: Tensor
    accuracy: Tensor
    x: Tensor


def best_classical(problem: Problem) -> Solver[Any]:
    """The classical solver that usually reaches high accuracy first."""
    names = ["lbfgs_fourier" if problem.is_tomography else "lbfgs", "lbfgsb_scaled"]
    names += ["fista_subbands", *["fista_restart"] * has_exact_prox(problem)]
    for_counts: list[Any] = [CONVERGING_SVRG, "spdhg_diagonal"] * problem.is_emission
    solvers = map(solver_named, [*names, *for_counts, "pdhg", "condat_vu"])
    return next((one for one in solvers if not one.needs(problem)), solver_named("mocca"))


def with_best_classical(
    solvers: Mapping[str, Solver[Any]], problem: Problem
) -> dict[str, Solver[Any]]:
    """These solvers and `best_classical`, unless it is among them."""
    best = best_classical(problem)
    added = {} if best in solvers.values() else {f"{type(best).__name__} (as for F*)": best}
    return {**solvers, **added}


@dataclass(frozen=True)
class ReferenceRun:
    """Runs `best_classical` until a step changes x by less than `tolerance` of its norm.

    It starts from FBP or OSEM, or from `warm_iterations` of the solver `warm_start`. The accuracy
    is an estimate, not a bound: how far F still moved in the last quarter, plus rounding. On a
    non-convex problem the result is a critical value, which need not be the least.

    Args:
        solver: In place of `best_classical`.
        gap: Double the run until that gains less than this share of F*. If the gap falls at least
            as 1/n, less than that is then left.
    """

    iterations: int = 2000
    tolerance: float | None = 1e-6
    warm_start: Solver[Any] | None = None
    warm_iterations: int = 15
    solver: Solver[Any] | None = None
    gap: float | None = None

    def __call__(self, problem: Problem) -> Reference:
        x0: Start = problem.starts[0]
        if self.warm_start is not None:
            x0 = solve(problem, self.warm_start, self.warm_iterations, history=False).x
        return self.starting_at(problem, x0)

    def starting_at(self, problem: Problem, x0: Start) -> Reference:
        """The run from a start of your own."""
        solver = self.solver or best_classical(problem)

        def solved(iterations: int, **start: Any) -> Result:
            # The accuracy of F* is judged here, and that of x does not matter.
            with warnings.catch_warnings(action="ignore", category=NotConvergedWarning):
                return solve(problem, solver, iterations, tolerance=self.tolerance, **start)

        run = solved(self.iterations, x0=x0)
        while self.gap is not None:
            if (done := run.iterations) > _MOST:
                raise InputError(
                    f"F* has not settled after {done} iterations. Raise reference.gap."
                )
            run = solved(done, resume=run)
            before, after = run.objective[: done + 1].amin(0), run.objective.amin(0)
            if not (before - after > self.gap * before.abs()).any():
                break
        with torch.no_grad():
            value = problem.objective(run.x)
        if not value.isfinite().all():
            raise InputError(
                f"The run for F* ({type(solver).__name__}) ended outside the constraints. Raise "
                "reference.iterations, or loosen them."
            )
        late = run.objective[(len(run.objective) - 1) * 3 // 4 :]
        gain = (late - late[-1]).nan_to_num(0, 0, 0).abs().amax(0)
        rounding = (value - run.objective[-1]).abs() + problem.rounding(run.x.dtype) * value.abs()
        return Reference(value, gain + rounding, run.x)

    def value(self, problem: Problem) -> Tensor:
        """F* alone."""
        return self(problem).value

    def minimiser(self, problem: Problem) -> Tensor:
        """x* alone."""
        return self(problem).x
