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

from deviopt.errors import InputError, NotConvergedWarning, require_count, require_positive
from deviopt.functions.checks import warn_unless_a_prox
from deviopt.problems import Problem
from deviopt.problems.problem import Measures
from deviopt.runtime.devices import set_up_on
from deviopt.runtime.precision import full_precision
from deviopt.solvers.base import Solver
from deviopt.solvers.choice import against_stalls, chosen_for, solver_named
from deviopt.solvers.fallback import Fallback
from deviopt.solvers.implicit import TO_UNROLL, as_minimiser, require_implicit, with_last_in_graph
from deviopt.solvers.result import Result
from deviopt.solvers.run import Options, Run
from deviopt.solvers.starts import Start, best_start
from deviopt.solvers.stopping import ACCURACY, Region
from deviopt.storage.files import PathLike

MOST_ITERATIONS = 10_000
_FOR_A_GRADIENT = 1e-4  # of accuracy, since a minimiser's gradient is far more sensitive than x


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
        iterations: The most to take. Without them, the run goes on to its goal, for up to 10,000.
        x0: An image, "zero", "fbp", "coarse", "flat" or "osem". By default zero, except for PET,
            for weighted CT, and for a solver that was chosen, which gets the best start.
        accuracy: Stop a sample once its estimated ‖x − x*‖/‖x*‖ is at most this, and warn if the
            run ends before that. It is 1e-3 by default, unless there is another goal, or both a
            solver and `iterations` are given. For a minimiser's gradient it is 1e-4.
        region: Estimate that error on a part of x alone: a mask, or `numpy.s_[8:-8, 8:-8]`.
        tolerance: Stop a sample once a step changes it by at most this share of its norm. For a
            primal-dual solver that is its residual, which counts the dual variables too. It warns
            if the run has not converged by then.
        target: Stop a sample once its objective is at most this.
        history: If false, `objective` holds the last value alone, and there are no diagnostics.
        differentiable: With True, a run of given `iterations` and no `accuracy` is unrolled, to
            train a solver or to differentiate the result. Any other run is one to the minimiser, so
            x and the last objective get the minimiser's own gradients, in constant memory.
            "implicit" always gives those.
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
    name = str(solver) if isinstance(solver, str | os.PathLike) else _name_of(solver)
    is_open_ended = iterations is None
    if isinstance(differentiable, str) and differentiable != "implicit":
        raise InputError(
            f"differentiable must be True, False or 'implicit', not {differentiable!r}."
        )
    is_implicit = differentiable == "implicit" or (
        bool(differentiable) and (is_open_ended or accuracy is not None)
    )
    is_unrolled = bool(differentiable) and not is_implicit
    if accuracy is None and tolerance is None and target is None and not is_unrolled:
        if solver is None and earlier:
            accuracy = earlier.options.accuracy
        if accuracy is None and (is_open_ended or (solver is None and not earlier)):
            accuracy = _FOR_A_GRADIENT if is_implicit else ACCURACY
    if torch.is_inference_mode_enabled():  # nothing can be differentiated there
        is_implicit = is_unrolled = False
    with set_up_on(device := problem.y.device):
        if solver is None and resume and earlier:
            name, solver = resume.solver, earlier.solver
        elif solver is None:
            name, solver, reason, _ = chosen_for(problem)
            solver = solver if is_unrolled else against_stalls(solver, problem)
            print(f"Solving with {name}: {reason}")
            x0 = best_start(problem) if x0 is None else x0
        solver = solver_named(solver)
        if (
            earlier
            and isinstance(was := earlier.solver, Fallback)
            and type(solver) is type(was.fast)
        ):
            solver = was  # which a run that chose this solver had put around it
        _check(problem, solver, is_implicit)
    iterations = MOST_ITERATIONS if iterations is None else iterations
    require_count("iterations", iterations, least=0)
    if tolerance is not None:
        require_positive("tolerance", tolerance, or_zero=True)
    if accuracy is not None:
        require_positive("accuracy", accuracy)
    options = Options(
        tolerance, target, history, is_unrolled, recompute, measures, accuracy, region
    )
    # Only a solver's networks may work in reduced precision, never its bounds.
    with torch.set_grad_enabled(is_unrolled), full_precision(device), set_up_on(device):
        run = earlier and earlier.continued(problem, solver, options)
        run = run or Run(problem, solver, x0, options)
        replays = run.replays() if replay else None
        total = math.inf if is_open_ended or accuracy else iterations  # a limit is no forecast
        with tqdm(range(iterations), name, total, disable=not progress) as bar:
            for done in bar:
                if run.has_ended():
                    break
                run.advance(replays, iterations - done)
                if progress:
                    bar.set_postfix_str(run.status(), refresh=False)
                if callback is not None and callback(run.iterations, run.state):
                    break
        result = replace(run.result(), solver=name)
        has_a_goal = is_open_ended or accuracy is not None or tolerance is not None
        is_on_target = target is not None and result.objective[-1] <= target
        if has_a_goal and not (result.converged | is_on_target).all():
            warnings.warn(
                f"{name} ended after {result.iterations} iterations, short of "
                f"accuracy={accuracy or ACCURACY:g}: {result.verdict}. {run.advice()}",
                NotConvergedWarning,
                stacklevel=2,
            )
        if not is_implicit:
            return result
        with torch.enable_grad():
            x = as_minimiser(problem, result.x, x0)
            return replace(result, x=x, objective=with_last_in_graph(result.objective, problem, x))


def _name_of(solver: object) -> str:
    return type(solver.fast if isinstance(solver, Fallback) else solver).__name__


def _earlier_run(result: Result, x0: Start) -> Run:
    if not isinstance(result, Result) or result.run is None:
        raise InputError("resume= takes a result that solve returned in this process. Use x0=.")
    if x0 is not None:
        raise InputError("A resumed run goes on from where it stood. Leave x0 out.")
    return result.run


def _check(problem: Problem, solver: Solver[Any], is_implicit: bool) -> None:
    solver.check(problem)
    for term in problem.nonsmooth:
        shape = problem.batch_shape + term.operator.output_shape
        warn_unless_a_prox(term.function, shape, problem.y.new_empty(0, dtype=problem.dtype))
    if is_implicit:
        require_implicit(problem)
        if not solver.minimises:
            raise InputError(
                f"{type(solver).__name__} does not converge to the minimiser, so it has no "
                f"implicit gradient. Choose another solver, {TO_UNROLL}"
            )
