"""Which solver to run, for `solve`, `reconstruct` and `recommend`: by the solvers' presets."""

import os
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch

from deviopt.errors import InputError
from deviopt.problems import Problem
from deviopt.runtime.limits import gigabytes_allowed
from deviopt.solvers.base import Preset, Solver, all_presets, choices_for
from deviopt.solvers.fallback import Fallback
from deviopt.solvers.footprint import gigabytes_needed
from deviopt.solvers.gradient.accelerated import FISTA, Nesterov
from deviopt.solvers.gradient.descent import ISTA, GradientDescent
from deviopt.solvers.gradient.lbfgs import LBFGS
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.deviations.forward_backward import DeviationForwardBackward
from deviopt.solvers.learned.guarded.quasi_newton import GuardedQuasiNewton
from deviopt.solvers.learned.primal_dual.adaptive import AdaptivePrimalDual
from deviopt.solvers.learned.storage import load_solver, shipped_solvers
from deviopt.solvers.learned.subsets.solver import GuardedSubsets
from deviopt.storage.files import PathLike


def solver_of(kind: type[Solver[Any]], preset: Preset) -> Solver[Any]:
    if preset.name in shipped_solvers():
        return load_solver(preset.name)
    with torch.random.fork_rng(devices=[]):  # a choice should leave the user's seed alone
        return kind(**preset.settings)


def preset_named(name: object) -> tuple[type[Solver[Any]], Preset] | None:
    return next((pair for pair in all_presets() if pair[1].name == name), None)


def solver_names() -> set[str]:
    return {*shipped_solvers(), *(preset.name for _, preset in all_presets())}


class Recommendation(NamedTuple):
    """`solve` takes the name as well as the solver."""

    name: str
    solver: Solver[Any]
    reason: str
    gigabytes: float

    def __repr__(self) -> str:
        return f"{self.name} (about {self.gigabytes:.1f} GB): {self.reason}"


class _Ranking(list[Recommendation]):
    def __repr__(self) -> str:
        return "\n".join(f"{place}. {one!r}" for place, one in enumerate(self, 1)) or "[]"


def recommend(problem: Problem, memory: float | None = None) -> list[Recommendation]:
    """The solvers that fit a problem, the fastest first, each with its reason.

    Args:
        memory: The GB that a run may use. By default nine tenths of the device's. Solvers that
            would need more are left out.
    """
    return _Ranking(recommended(problem, memory))


def chosen_for(problem: Problem) -> Recommendation:
    if (first := next(recommended(problem, None), None)) is None:
        cause = "in this machine's memory" if choices_for(problem) else "this problem"
        raise InputError(f"No solver is known to fit {cause}. To try one anyway, name it.")
    return first


def to_train_on(problem: Problem) -> LearnedSolver[Any]:
    """The first learned one that is recommended, or else the first untrained one that fits."""
    known = (one.solver for one in recommended(problem, None))
    kinds = GuardedSubsets, GuardedQuasiNewton, AdaptivePrimalDual, DeviationForwardBackward
    solvers = chain(known, (kind() for kind in kinds if not kind.needs(problem)))
    if (found := next((one for one in solvers if isinstance(one, LearnedSolver)), None)) is None:
        raise InputError(
            "No learned solver of ours fits this family. Put a network of your own under Guarded."
        )
    return found


def against_stalls(
    solver: Solver[Any], problem: Problem, memory: float | None = None
) -> Solver[Any]:
    """With a `Fallback` for the samples on which it is going nowhere, if one fits in memory."""
    if (patience := solver.patience(problem)) is None:
        return solver
    allowed = gigabytes_allowed(memory, problem.y.device) - gigabytes_needed(solver, problem)
    for kind, preset in choices_for(problem):
        if (
            preset.takes_over
            and gigabytes_needed(other := solver_of(kind, preset), problem) < allowed
        ):
            return Fallback(solver, other, patience=patience)
    return solver


def solver_named(name: Solver[Any] | PathLike) -> Solver[Any]:
    """By the name of a preset or of shipped weights, or from a file. A solver stays as it is."""
    if isinstance(name, Solver):
        return name
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Expected a solver such as deviopt.FISTA(), but got {name!r}.")
    if known := preset_named(name):
        return solver_of(*known)
    if name not in shipped_solvers() and not Path(name).is_file():
        names = ", ".join(sorted(solver_names()))
        raise InputError(f"{name} is neither a file nor a shipped solver. The names are {names}.")
    return load_solver(name)


def recommended(problem: Problem, memory: float | None) -> Iterator[Recommendation]:
    allowed = gigabytes_allowed(memory, problem.y.device)
    for kind, preset in choices_for(problem):
        if (needed := gigabytes_needed(solver := solver_of(kind, preset), problem)) <= allowed:
            yield Recommendation(preset.name, solver, preset.reason, needed)


BASELINES: dict[str, Solver[Any]] = {
    "gd": GradientDescent(),
    "ista": ISTA(),
    "nesterov": Nesterov(),
    "fista": FISTA(),
    "lbfgs": LBFGS(),
}


def fitting(solvers: Mapping[str, Solver[Any]], problem: Problem) -> dict[str, Solver[Any]]:
    """Those that fit. On a smooth problem ISTA and FISTA go too, as repeats of GD and Nesterov."""
    fit = {name: solver for name, solver in solvers.items() if not solver.needs(problem)}
    kinds = {type(solver) for solver in fit.values()}
    repeats = {kind.__base__ for kind in kinds & {GradientDescent, Nesterov}}
    return {name: solver for name, solver in fit.items() if type(solver) not in repeats}
