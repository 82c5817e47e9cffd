"""The one loop. It alone owns history, stopping, progress and recomputation."""

import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from tqdm.auto import trange

from deviopt.errors import (
    InputError,
    require_count,
    require_finite,
    require_positive,
    require_shape,
)
from deviopt.operators import LinearOperator, fbp
from deviopt.problems import Problem
from deviopt.samples import spread
from deviopt.solvers.base import Solver

Start = Tensor | Literal["zero", "fbp"] | None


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
) -> Result:
    """Run a solver on a problem.

    Args:
        x0: An image, "fbp", or by default zero.
        tolerance: Stop a sample once a step changes it by at most this share of its norm.
        target: Stop a sample once its objective is at most this.
        history: If false, `objective` holds the last value alone, and there are no diagnostics.
        differentiable: Keep the graph, to train a solver or to differentiate the result.
        recompute: Redo each step in the backward pass instead of storing its activations.
        progress: Show a progress bar.
    """
    require_count("iterations", iterations, least=0)
    if tolerance is not None:
        require_positive("tolerance", tolerance, or_zero=True)
    if not isinstance(solver, Solver):
        raise InputError(f"Expected a solver such as deviopt.FISTA(), but got {solver!r}.")
    solver.check(problem)
    meter = _Meter(problem.operator, problem.y.device)
    metered = problem.with_operator(meter)
    objective, records = [], defaultdict(list)
    stopped = torch.zeros(problem.batch_shape, dtype=torch.bool, device=problem.y.device)

    # Only a solver's networks may work in reduced precision, never its bounds.
    full_precision = torch.autocast(problem.y.device.type, enabled=False)
    with torch.set_grad_enabled(differentiable), full_precision:
        with meter:
            state = solver.init(metered, _starting_image(problem, x0, meter))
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
                with torch.no_grad():
                    for name, value in solver.diagnose(problem, state).items():
                        records[name].append(value.detach())
            if tolerance is not None:
                stopped = stopped | (problem.norm(x - previous) <= tolerance * problem.norm(x))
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


class _Meter(LinearOperator):
    """Stands in for A and counts its calls. As a context it times a step and takes a reading."""

    def __init__(self, operator: LinearOperator, device: torch.device) -> None:
        self.operator, self.device = operator, device
        self.input_shape, self.output_shape = operator.input_shape, operator.output_shape
        self.calls, self.seconds = 0, 0.0
        self.readings: list[tuple[int, float]] = []

    def _apply(self, x: Tensor) -> Tensor:
        self.calls += 1
        return self.operator(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        self.calls += 1
        return self.operator.adjoint(y)

    def norm(self) -> float:
        return self.operator.norm()

    def unscaled(self) -> tuple[float, LinearOperator]:
        return self.operator.unscaled()

    def __enter__(self) -> None:
        self.seconds -= self._clock()

    def __exit__(self, *_: object) -> None:
        self.seconds += self._clock()
        self.readings.append((self.calls, self.seconds))

    def _clock(self) -> float:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter()


def _starting_image(problem: Problem, x0: Start, meter: _Meter) -> Tensor:
    zeros = problem.zeros()
    if x0 is None or isinstance(x0, str):
        if x0 == "fbp":
            meter.calls += 1
            return fbp(problem.operator, problem.y, "hann")
        if x0 not in (None, "zero"):
            raise InputError(f"The start must be an image, 'zero' or 'fbp', not {x0!r}.")
        return zeros
    require_shape("x0", x0, problem.shape)
    require_finite("x0", x0)
    try:
        return x0.to(zeros).expand_as(zeros).clone()
    except RuntimeError as error:
        raise InputError(
            f"x0 has shape {tuple(x0.shape)}, but the data call for {tuple(zeros.shape)}."
        ) from error
