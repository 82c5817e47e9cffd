"""The settings that are worth trying for each kind of solver. Floats are then searched further."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from deviopt.evaluation.tuning import rounded
from deviopt.problems import Problem
from deviopt.solvers import (
    FISTA,
    LBFGS,
    LBFGSB,
    OSLALM,
    PDHG,
    POGM,
    SPDHG,
    SVRG,
    AdaptivePrimalDual,
    CondatVu,
    GuardedQuasiNewton,
    GuardedSmooth,
    GuardedSubsets,
    GuardedWavelet,
    LearnedSolver,
    Nesterov,
    OSMomentum,
    Solver,
    solve,
)
from deviopt.solvers.choice import CONVERGING_SVRG
from deviopt.solvers.stochastic.parts import PiecewiseSteps

Settings = dict[str, Any]


def settings_to_try(solver: Solver[Any], problem: Problem) -> list[Settings]:
    """Changes of its settings. The first is none, and a solver of your own has no other."""
    kind, views = type(solver), problem.operator.views
    if isinstance(solver, LearnedSolver) and (solver.trained_for or solver.own_parts()):
        return [{}]
    if kind in (OSLALM, OSMomentum):
        counts = sorted(
            {max(round(views / each), 1) for each in (180, 120, 90, 60, 40, 30, 20, 15)}
        )
        return [{}, *({"subsets": count} for count in counts)]
    if kind in (PDHG, CondatVu, SPDHG):
        subsets = [n for n in (3, 6, 12, 24) if n <= views and problem.data.function.can_split]
        choices: list[Settings] = [{"diagonal": True}, {"diagonal": False}]
        if kind is SPDHG and subsets:
            choices = [{"diagonal": True, "subsets": count} for count in subsets]
        free = {"gamma": None, "sigma": None, "tau": None}
        return [{}, *with_steps(changed(solver, free), problem, [free | c for c in choices])]
    return [{}, *_USUAL.get(kind, ())]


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


_RESTARTS = [{"restart": True}, {"restart": False}]
_INNER = [{"inner": count} for count in (5, 10, 20, 40)]
_FORMULA = {"prior_share": 0.3, "smoothing": 0.09, "diagonal": 0.004}
_USUAL: dict[type, Sequence[Settings]] = {
    FISTA: _RESTARTS,
    Nesterov: _RESTARTS,
    POGM: _RESTARTS,
    LBFGS: [{"precondition": on, "memory": m} for on in (True, False) for m in (10, 30)],
    LBFGSB: [{"scaling": power, "memory": m} for power in (1, 0) for m in (10, 20)],
    SVRG: [
        {"step_rule": PiecewiseSteps([size], []), "preconditioner": CONVERGING_SVRG.preconditioner}
        for size in (1.0, 1.5, 2.0)
    ],
    GuardedSmooth: _INNER,
    GuardedWavelet: _INNER,
    GuardedSubsets: [
        {"step": step, "balance": balance, "prior_step": 1.0, "momentum": 1.0}
        for step, balance in ((1.0, 1.0), (1.4, 1.7))
    ],
    GuardedQuasiNewton: [
        *(_FORMULA | {"ladder": ladder} for ladder in (3, 2)),
        *({"memory": memory, "period": 10} for memory in (6, 40)),
    ],
    AdaptivePrimalDual: [{"learned": n, "data_step": 1.0, "prior_step": 1.0} for n in (1, 50)],
}
