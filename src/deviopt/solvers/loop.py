"""The one loop. It alone owns history, stopping, progress and recomputation."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from deviopt.devices import full_precision, set_up_on
from deviopt.errors import InputError, NotConvergedWarning, require_count, require_positive
from deviopt.files import PathLike
from deviopt.functions.checks import warn_unless_a_prox
from deviopt.problems import Problem
from deviopt.problems.problem import Measures
from deviopt.solvers.base import Solver
from deviopt.solvers.choice import chosen_for, solver_named
from deviopt.solvers.implicit import as_minimiser, require_implicit, with_last_in_graph
from deviopt.solvers.result import Result
from deviopt.solvers.run import Options, Run
from deviopt.solvers.starts import Start
from deviopt.solvers.stopping import ACCURACY, Region

USUAL_ITERATIONS, MOST_ITERATIONS = 100, 10_000


def solve(
    problem: Problem,
    solver: Solver[Any] | PathLike | None = None,
    iterations: int | None = None,
    *,
    x0: Start = None,
    accuracy: float | None = None,
    region: Region | None = None,
    tolerance: float | None = None,
    target: Tensor | float | None = None,
    history: bool = True,
    differentiable: bool | Literal["implicit"] = False,
    recompute: bool = True,
    progress: bool = False,
    measures: Measures | None = None,
    resume: Result | None = None,
    callback: Callable[[int, Any], Any] | None = None,
    replay: bool = True,
) -> Result:
    """Minimise a problem. Given nothing else, this chooses a solver and runs it to convergence.

    Args:
        solver: A solver, a name such as "fista" or "guarded-ct", or a trained file. By default the
            first that `recommend` gives, whose name is printed.
        iterations: The most to take. By default 10,000 with an `accuracy`, and otherwise 100.
        x0: An image, "zero", "fbp", "flat" or "osem". By default zero, except for PET, for
            weighted CT, and for a solver that was chosen, which gets the best start.
        accuracy: Stop a sample once its estimated ‖x − x*‖/‖x*‖ is at most this, and warn if the
            run ends before that. For a solver that was chosen, it is 1e-3 by default.
        region: Estimate that error on a part of x alone, such as `numpy.s_[8:-8, 8:-8]`.
        tolerance: Stop a sample once a step changes it by at most this share of its norm. For a
            primal-dual solver that is its residual, which counts the dual variables too.
        target: Stop a sample once its objective is at most this.
        history: If false, `objective` holds the last value alone, and there are no diagnostics.
        differentiable: True keeps the graph of the iterations, to train a solver or to
            differentiate the result. "implicit" gives x and the last objective the gradients of
            the minimiser itself, in constant memory; the run must then converge.
        recompute: Redo each step in the backward pass instead of storing its activations.
        progress: Show a progress bar, with F and the estimated error.
        measures: Maps each iterate to further per-sample diagnostics.
        resume: A result of the same problem and solver, to go on from for `iterations` more, as
            if it had never stopped. The new result's histories include its own.
        callback: Called as callback(n, state) after iteration n. A true value ends the run.
        replay: On a GPU, record a step's launches and replay them, if the solver allows it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem first, not a {type(problem).__name__}.")
    earlier = None if resume is None else _earlier_run(resume, x0)
    name = str(solver) if isinstance(solver, str | os.PathLike) else type(solver).__name__
    with set_up_on(device := problem.y.device):
        if solver is None and resume and earlier:
            name, solver = resume.solver, earlier.solver
            accuracy = earlier.options.accuracy if accuracy is None else accuracy
        elif solver is None:
            name, solver, reason, _ = chosen_for(problem)
            print(f"Solving with {name}: {reason}")
            x0 = problem.starts[0] if x0 is None else x0
            accuracy = ACCURACY if accuracy is None else accuracy
        solver = solver_named(solver)
        _check(problem, solver, differentiable)
    if iterations is None:
        iterations = USUAL_ITERATIONS if accuracy is None else MOST_ITERATIONS
    require_count("iterations", iterations, least=0)
    if tolerance is not None:
        require_positive("tolerance", tolerance, or_zero=True)
    if accuracy is not None:
        require_positive("accuracy", accuracy)
    is_unrolled = bool(differentiable) and differentiable != "implicit"
    options = Options(
        tolerance, target, history, is_unrolled, recompute, measures, accuracy, region
    )
    # Only a solver's networks may work in reduced precision, never its bounds.
    with torch.set_grad_enabled(is_unrolled), full_precision(device), set_up_on(device):
        run = (
            earlier.continued(problem, solver, options)
            if earlier
            else Run(problem, solver, x0, options)
        )
        replays = run.replays() if replay else None
        total = iterations if accuracy is None else math.inf  # a limit is no forecast
        with tqdm(range(iterations), name, total, disable=not progress) as bar:
            for done in bar:
                if run.is_over:
                    break
                run.advance(replays, iterations - done)
                if progress:
                    bar.set_postfix_str(run.status(), refresh=False)
                if callback is not None and callback(run.iterations, run.state):
                    break
        result = replace(run.result(), solver=name)
        if accuracy is not None and not result.converged.all():
            warnings.warn(
                f"{name} ended after {result.iterations} iterations, short of "
                f"accuracy={accuracy:g}: {result.verdict}. {run.advice()}",
                NotConvergedWarning,
                stacklevel=2,
            )
        if differentiable != "implicit":
            return result
        with torch.enable_grad():
            x = as_minimiser(problem, result.x, x0)
            return replace(result, x=x, objective=with_last_in_graph(result.objective, problem, x))


def _earlier_run(result: Result, x0: Start) -> Run:
    if not isinstance(result, Result) or result.run is None:
        raise InputError("resume= takes a result that solve returned in this process. Use x0=.")
    if x0 is not None:
        raise InputError("A resumed run goes on from where it stood. Leave x0 out.")
    return result.run


def _check(problem: Problem, solver: Solver[Any], mode: object) -> None:
    solver.check(problem)
    for term in problem.nonsmooth:
        shape = problem.batch_shape + term.operator.output_shape
        warn_unless_a_prox(term.function, shape, problem.y.new_empty(0, dtype=problem.dtype))
    if mode == "implicit":
        require_implicit(problem)
        if not solver.minimises:
            raise InputError(
                f"{type(solver).__name__} does not converge to the minimiser, so it has no "
                "implicit gradient. Choose another solver, or differentiable=True."
            )
    elif isinstance(mode, str):
        raise InputError(f"differentiable must be True, False or 'implicit', not {mode!r}.")
