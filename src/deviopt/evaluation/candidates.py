"""The settings that are worth trying for a solver."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from deviopt.evaluation.tuning import rounded
from deviopt.problems import Problem
from deviopt.solvers import LearnedSolver, Solver, solve
from deviopt.solvers.base import Settings
from deviopt.solvers.primal_dual.steps import StepSettings


def settings_to_try(solver: Solver[Any], problem: Problem) -> list[Settings]:
    """Changes of its settings. The first is none, and a solver of your own has no other."""
    is_learned = isinstance(solver, LearnedSolver) and (solver.trained_for or solver.given_parts)
    if is_learned or "variants" not in vars(type(solver)):
        return [{}]
    variants = solver.variants(problem)
    if not isinstance(solver, StepSettings):
        return [{}, *variants]
    free = {"gamma": None, "sigma": None, "tau": None}
    return [{}, *with_steps(changed(solver, free), problem, [free | one for one in variants])]


def with_steps(
    solver: Solver[Any], problem: Problem, choices: Iterable[Settings]
) -> Iterator[Settings]:
    """Each choice, and then the same with the γ that a primal-dual solver finds for itself."""
    for settings in choices:
        run = solve(problem, changed(solver, settings), 10, history=False).run
        assert run is not None
        yield settings
        yield settings | {"gamma": [rounded(1 / float(w.mean())) for w in run.state.steps.weights]}


def changed(solver: Any, settings: Settings) -> Any:
    """The same solver with other settings. A learned one is then untrained."""
    if not settings:
        return solver
    if isinstance(solver, LearnedSolver):
        return type(solver)(**solver.settings | settings).eval()
    return replace(solver, **settings)
