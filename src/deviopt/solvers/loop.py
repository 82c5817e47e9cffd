"""The one loop. It alone owns history, stopping, progress and recomputation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import trange

from deviopt.devices import full_precision, set_up_on
from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems import Problem
from deviopt.problems.problem import Measures
from deviopt.solvers.base import Solver
from deviopt.solvers.implicit import as_minimiser, require_implicit, with_last_in_graph
from deviopt.solvers.run import Options, Result, Run
from deviopt.solvers.starts import Start


def solve(
    problem: Problem,
    solver: Solver[Any],
    iterations: int = 100,
    *,
    x0: Start = None,
    tolerance: float | None = None,
    target: Tensor | float | None = None,
    history: bool = True,
    differentiable: bool | Literal["implicit"] = False,
    recompute: bool = True,
    progress: bool = False,
    measures: Measures | None = None,
    resume: Result | None = None,
    callback: Callable[[int, Any], Any] | None = None,
    replay: bool = False,
) -> Result:
    """Run a solver on a problem.

    Args:
        x0: An image, "zero", "fbp", "flat" or "osem". By default zero, except for PET and
            weighted CT.
        tolerance: Stop a sample once a step changes it by at most this share of its norm. For a
            primal-dual solver that is its residual, which counts the dual variables too.
        target: Stop a sample once its objective is at most this.
        history: If false, `objective` holds the last value alone, and there are no diagnostics.
        differentiable: True keeps the graph of the iterations, to train a solver or to
            differentiate the result. "implicit" gives x and the last objective the gradients of
            the minimiser itself, in constant memory; the run must then converge.
        recompute: Redo each step in the backward pass instead of storing its activations.
        progress: Show a progress bar.
        measures: Maps each iterate to further per-sample diagnostics.
        resume: A result of the same problem and solver, to go on from for `iterations` more, as
            if it had never stopped. The new result's histories include its own.
        callback: Called as callback(n, state) after iteration n. A true value ends the run.
        replay: On a GPU, record a step's launches and replay them, if the solver allows it.
    """
    with set_up_on(device := problem.y.device):
        _check(problem, solver, iterations, tolerance, differentiable)
    is_unrolled = bool(differentiable) and differentiable != "implicit"
    options = Options(tolerance, target, history, is_unrolled, recompute, measures)
    # Only a solver's networks may work in reduced precision, never its bounds.
    with torch.set_grad_enabled(is_unrolled), full_precision(device), set_up_on(device):
        if resume is None:
            run = Run(problem, solver, x0, options)
        else:
            run = _earlier_run(resume, x0).continued(problem, solver, options)
        replays = run.replays() if replay else None
        for done in trange(iterations, disable=not progress, desc=type(solver).__name__):
            if run.may_stop and run.stopped.all():
                break
            run.advance(replays, iterations - done)
            if callback is not None and callback(run.iterations, run.state):
                break
        result = run.result()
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


def _check(
    problem: Problem, solver: Solver[Any], iterations: int, tolerance: float | None, mode: object
) -> None:
    require_count("iterations", iterations, least=0)
    if tolerance is not None:
        require_positive("tolerance", tolerance, or_zero=True)
    if not isinstance(solver, Solver):
        raise InputError(f"Expected a solver such as deviopt.FISTA(), but got {solver!r}.")
    solver.check(problem)
    if mode == "implicit":
        require_implicit(problem)
        if not solver.minimises:
            raise InputError(
                f"{type(solver).__name__} does not converge to the minimiser, so it has no "
                "implicit gradient. Choose another solver, or differentiable=True."
            )
    elif isinstance(mode, str):
        raise InputError(f"differentiable must be True, False or 'implicit', not {mode!r}.")
