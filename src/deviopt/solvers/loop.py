"""The one loop. It alone owns history, stopping, progress and recomputation."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from tqdm.auto import trange

from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems import Problem
from deviopt.samples import spread
from deviopt.solvers.base import Solver, State
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.starts import Start, starting_image

Measures = Callable[[Tensor], dict[str, Tensor]]


@dataclass(frozen=True)
class Result:
    """A run. Histories have one row for the start and one for each iteration that was taken."""

    x: Tensor
    """The last iterate."""
    objective: Tensor
    """F, as (iterations + 1, *batch) in float64."""
    operator_calls: Tensor
    """The running count of A and Aᵀ that the method itself needed. A batch counts once."""
    seconds: Tensor
    """The running time of the method itself, without that of keeping this history."""
    diagnostics: dict[str, Tensor]
    """The solver's own records, each (iterations, *batch)."""
    stopped: Tensor
    """Per sample, whether it met `tolerance` or `target`."""


def solve(
    problem: Problem,
    solver: Solver[Any],
    iterations: int = 100,
    *,
    x0: Start = None,
    tolerance: float | None = None,
    target: Tensor | float | None = None,
    history: bool = True,
    differentiable: bool = False,
    recompute: bool = True,
    progress: bool = False,
    measures: Measures | None = None,
) -> Result:
    """Run a solver on a problem.

    Args:
        x0: An image, "zero", "fbp", "flat" or "osem". By default zero, except for PET.
        tolerance: Stop a sample once a step changes it by at most this share of its norm. For a
            primal-dual solver that is its residual, which counts the dual variables too.
        target: Stop a sample once its objective is at most this.
        history: If false, `objective` holds the last value alone, and there are no diagnostics.
        differentiable: Keep the graph, to train a solver or to differentiate the result.
        recompute: Redo each step in the backward pass instead of storing its activations.
        progress: Show a progress bar.
        measures: Maps each iterate to further per-sample diagnostics.
    """
    require_count("iterations", iterations, least=0)
    if tolerance is not None:
        require_positive("tolerance", tolerance, or_zero=True)
    if not isinstance(solver, Solver):
        raise InputError(f"Expected a solver such as deviopt.FISTA(), but got {solver!r}.")
    solver.check(problem)
    meter = Meter(problem.y.device)
    metered = problem.with_operator(Metered(problem.operator, meter))
    objective, records = [], defaultdict(list)
    stopped = torch.zeros(problem.batch_shape, dtype=torch.bool, device=problem.y.device)

    # Only a solver's networks may work in reduced precision, never its bounds.
    full_precision = torch.autocast(problem.y.device.type, enabled=False)
    with torch.set_grad_enabled(differentiable), full_precision:
        with meter:
            state = solver.init(metered, starting_image(metered, solver, x0))
            meter.calls += isinstance(x0, str) and x0 == "fbp"  # it goes round the stand-in
        x = state.x
        if history or target is not None:
            objective.append(state.objective(problem))
        for _ in trange(iterations, disable=not progress, desc=type(solver).__name__):
            with meter:
                if differentiable and recompute:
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
            if stopped.all():
                break
        if not objective:
            objective.append(problem.objective(x) if stopped.any() else state.objective(problem))

    calls, seconds = torch.tensor(meter.readings, dtype=torch.float64).T
    diagnostics = {name: torch.stack(values) for name, values in records.items()}
    kept = torch.stack(objective if history else objective[-1:])
    return Result(x, kept, calls, seconds, diagnostics, stopped)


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
