"""Who has to be in a race for it to say whether training pays."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from deviopt.evaluation.reference import with_best_classical
from deviopt.problems import Problem
from deviopt.solvers import FISTA, OSLALM, LearnedSolver, Nesterov, Solver
from deviopt.solvers.base import choices_for
from deviopt.solvers.choice import BASELINES, solver_of
from deviopt.solvers.traits import has_exact_prox

_FIELD = 3


class Entrants(NamedTuple):
    """Solvers by their labels, and each trained solver's twin by its label, if it has one."""

    solvers: dict[str, Solver[Any]]
    twins: dict[str, str | None]


def fair_entrants(given: Mapping[str, Solver[Any]], problem: Problem) -> Entrants:
    """These solvers, then each trained one's untrained twin, and the strongest classical rivals.

    A solver that is there already is not added again.
    """
    solvers, found = dict(given), dict[str, str | None]()

    def entered(label: str, new: Solver[Any]) -> str:
        usual = {name: solver for name, solver in BASELINES.items() if name not in solvers}
        same = (name for name, solver in (solvers | usual).items() if _is_same(solver, new))
        solvers.setdefault(label := next(same, label), new)
        return label

    for label, solver in given.items():
        if isinstance(solver, LearnedSolver) and solver.trained_for:
            twin = solver.untrained()
            found[label] = None if twin is None else entered(f"{label}, untrained", twin)
            if twin is None:
                warnings.warn(
                    f"{label} does not hold its own parts' untrained weights, so the report lacks "
                    "its twin. Add a new, untrained solver of its kind to the race.",
                    stacklevel=2,
                )
    if found:
        [best] = with_best_classical({}, problem).items()
        entered(*best)
        if quick := _with_cheap_iterations(problem, solvers):
            entered(*quick)
    return Entrants(solvers, found)


def _with_cheap_iterations(
    problem: Problem, solvers: Mapping[str, Solver[Any]]
) -> tuple[str, Solver[Any]] | None:
    """A rival that needs more iterations than the best one, but often fewer seconds."""
    if problem.is_tomography and problem.box and not OSLALM.needs(problem):
        has_subsets = any(isinstance(solver, OSLALM) for solver in solvers.values())
        return None if has_subsets else ("os_lalm", OSLALM())
    if not Nesterov.needs(problem):
        return "nesterov_restart", Nesterov(restart=True)
    if has_exact_prox(problem) and not FISTA.needs(problem):
        return "fista_restart", FISTA(restart=True)
    return None


def _is_same(one: Solver[Any], other: Solver[Any]) -> bool:
    if isinstance(one, LearnedSolver) and isinstance(other, LearnedSolver):
        if one.trained_for or (type(one), one.settings) != (type(other), other.settings):
            return False
        if not (one.given_parts or other.given_parts):
            return True  # ours start from random weights whose output is zero
        ours, theirs = one.state_dict(), other.state_dict()
        return ours.keys() == theirs.keys() and all(
            v.cpu().equal(theirs[k].cpu()) for k, v in ours.items()
        )
    return one == other


def with_the_field(solvers: Mapping[str, Solver[Any]], problem: Problem) -> dict[str, Solver[Any]]:
    """These solvers, and the leading classical ones of `recommend` whose kinds they lack."""
    kinds = {type(solver) for solver in solvers.values()}
    classical = [pair for pair in choices_for(problem) if not issubclass(pair[0], LearnedSolver)]
    added = {
        one.name: solver_of(kind, one) for kind, one in classical[:_FIELD] if kind not in kinds
    }
    return added | {**solvers}
