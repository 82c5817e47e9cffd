"""The one loop. It alone owns history, stopping, progress and recomputation."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from tqdm.auto import trange

from deviopt.errors import InputError, require_count, require_positive
from deviopt.learnable import is_learnable, versions
from deviopt.problems import Problem
from deviopt.samples import spread
from deviopt.solvers.base import Solver, State
from deviopt.solvers.implicit import as_minimiser, require_implicit, with_last_in_graph
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.result import Bookmark, Result
from deviopt.solvers.starts import Start, starting_image

Measures = Callable[[Tensor], dict[str, Tensor]]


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
) -> Result:
    """Run a solver on a problem.

    Args:
        x0: An image, "zero", "fbp", "flat" or "osem". By default zero, except for PET.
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
    """
    _check(problem, solver, iterations, tolerance, differentiable)
    is_unrolled = bool(differentiable) and differentiable != "implicit"
    criteria = tolerance, torch.as_tensor(target).tolist() if target is not None else None
    # Only a solver's networks may work in reduced precision, never its bounds.
    full_precision = torch.autocast(problem.y.device.type, enabled=False)
    with torch.set_grad_enabled(is_unrolled), full_precision:
        stopped = torch.zeros(problem.batch_shape, dtype=torch.bool, device=problem.y.device)
        if resume is None:
            metered, meter, state = _started(problem, solver, x0)
            x, objective, records = state.x, [], defaultdict(list)
            if history or target is not None:
                objective.append(state.objective(problem))
        else:
            metered, meter, state, has_same_criteria = _resumed(
                problem, solver, resume, x0, criteria
            )
            x, stopped = (resume.x, resume.stopped) if has_same_criteria else (state.x, stopped)
            objective = list(resume.objective) if history or target is not None else []
            records = defaultdict(
                list, {k: list(v) for k, v in resume.diagnostics.items() if history}
            )
        first = len(meter.readings)

        for n in trange(
            first, first + iterations, disable=not progress, desc=type(solver).__name__
        ):
            if stopped.all():
                break
            with meter:
                if is_unrolled and recompute:
                    state = checkpoint(solver.step, metered, state, use_reentrant=False)
                else:
                    state = solver.step(metered, state)
            # A sample that has stopped keeps its result, so that it does not depend on its batch.
            previous = x
            x = torch.where(spread(stopped, x), x, state.x) if stopped.any() else state.x
            if objective:
                objective.append(torch.where(stopped, objective[-1], state.objective(problem)))
            if history:
                for name, value in _diagnose(problem, solver, state, measures).items():
                    records[name].append(value.detach())
            if tolerance is not None:
                stopped = stopped | _has_settled(problem, state, previous, tolerance)
            if target is not None:
                stopped = stopped | (objective[-1] <= target)
            if callback is not None and callback(n, state):
                break

        if not objective:
            objective.append(problem.objective(x) if stopped.any() else state.objective(problem))
        kept = torch.stack(objective if history else objective[-1:])
    if differentiable == "implicit":
        with torch.enable_grad(), full_precision:
            x = as_minimiser(problem, x, x0)
            kept = with_last_in_graph(kept, problem, x)
    calls, seconds = torch.tensor(meter.readings, dtype=torch.float64).T
    diagnostics = {name: torch.stack(values) for name, values in records.items()}
    has_graph = is_unrolled and (
        resume is None or bool(resume.bookmark and resume.bookmark.has_graph)
    )
    bookmark = Bookmark(
        problem, solver, metered, meter, meter.calls, state, criteria, versions(problem), has_graph
    )
    return Result(x, kept, calls, seconds, diagnostics, stopped, bookmark)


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


def _started(problem: Problem, solver: Solver[Any], x0: Start) -> tuple[Problem, Meter, State]:
    meter = Meter(problem.y.device)
    with meter:
        metered = problem.with_operator(Metered(problem.operator, meter))
        if is_learnable(problem):  # these are not cached then, and every step would redo them
            for name in ("lipschitz", "intensity"):
                vars(metered).pop(name, None)
                vars(metered)[name] = getattr(metered, name)
        state = solver.init(metered, starting_image(metered, solver, x0))
        meter.calls += isinstance(x0, str) and x0 == "fbp"  # it goes round the stand-in
    return metered, meter, state


def _resumed(
    problem: Problem, solver: Solver[Any], result: Result, x0: Start, criteria: tuple[Any, ...]
) -> tuple[Problem, Meter, State, bool]:
    if not isinstance(result, Result) or (bookmark := result.bookmark) is None:
        raise InputError("resume= takes a result that solve returned in this process. Use x0=.")
    if x0 is not None:
        raise InputError("A resumed run goes on from where it stood. Leave x0 out.")
    bookmark.check(problem, solver)
    meter = bookmark.meter
    meter.readings = list(zip(result.operator_calls.tolist(), result.seconds.tolist(), strict=True))
    meter.calls, meter.seconds = bookmark.calls, meter.readings[-1][1]
    return bookmark.metered, meter, bookmark.state, criteria == bookmark.criteria


@torch.no_grad()
def _diagnose(
    problem: Problem, solver: Solver[Any], state: State, measures: Measures | None
) -> dict[str, Tensor]:
    records = solver.diagnose(problem, state) | (measures(state.x) if measures else {})
    residual = state.residual(problem)
    return records if residual is None else {**records, "residual": residual}


@torch.no_grad()
def _has_settled(problem: Problem, state: State, previous: Tensor, tolerance: float) -> Tensor:
    if (residual := state.residual(problem)) is not None:
        return residual <= tolerance
    return problem.norm(state.x - previous) <= tolerance * problem.norm(state.x)
