"""Which classical solvers to set beside a learned one."""

from collections.abc import Mapping
from typing import Any

from deviopt.problems import Problem
from deviopt.solvers.base import Solver
from deviopt.solvers.gradient.accelerated import FISTA, Nesterov
from deviopt.solvers.gradient.descent import ISTA, GradientDescent
from deviopt.solvers.gradient.lbfgs import LBFGS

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
