"""Run every solver on the same cases."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deviopt.evaluation.gallery import PICTURED, caption, encoded
from deviopt.evaluation.pass_mark import LIMITS, PSNR
from deviopt.evaluation.progress import RaceProgress
from deviopt.evaluation.reference import Reference, ReferenceRun
from deviopt.evaluation.results import Results, Run, labelled
from deviopt.io.images.quality import psnr, ssim
from deviopt.operators.base import forget_remembered
from deviopt.problems import Problem
from deviopt.problems.family import Window
from deviopt.runtime.samples import squares
from deviopt.solvers import LearnedSolver, Result, Solver, State, solve
from deviopt.solvers.starts import Start

_DEFAULT_REFERENCE = ReferenceRun()
_DIVERGED = 1e3  # a gap that ends this far above its best so far, and above where it started
_LOST = 1e30  # a miss that JSON can hold
_compiled: set[tuple[Any, ...]] = set()


@dataclass(frozen=True)
class Case:
    """A problem to race on. `window` is the range of values that its pictures show."""

    index: int
    problem: Problem
    truth: Tensor | None = None
    window: Window | None = None
    miss: Callable[[State], float] | None = None
    """For a race to a goal, how far off an iterate is. It has arrived at 1."""

    def to_gap(self, optimum: Tensor | float, gap: float) -> "Case":
        """With a relative gap as its goal. In a batch, every sample has to reach it."""
        best = torch.as_tensor(optimum, dtype=torch.float64, device=self.problem.y.device)
        allowed = gap * torch.where(best == 0, 1, best.abs())
        return replace(
            self, miss=lambda s: float(((s.objective(self.problem) - best) / allowed).max())
        )


class Outcome(NamedTuple):
    """What a run to a case's goal spent, and how far off it ended."""

    calls: float
    seconds: float
    miss: float

    @property
    def arrived(self) -> bool:
        return self.miss <= 1


def timed_run(
    problem: Problem, solver: Solver[Any], iterations: int, set_up: bool, **options: Any
) -> Result:
    """With `set_up` it pays for its own norms, tables and models."""
    return solve(as_new(problem) if set_up else problem, solver, iterations, **options)


def run_to_goal(
    case: Case,
    solver: Solver[Any],
    iterations: int,
    start: Start = None,
    *,
    patience: float = math.inf,
    set_up: bool = True,
) -> Outcome:
    """It gives up after the `iterations`, or after `patience` seconds. Judging it is not timed."""
    if (kind := (type(solver), start, case.problem.y.shape)) not in _compiled or not set_up:
        solve(case.problem, solver, 2, x0=start)
        _compiled.add(kind)
    miss, deadline = math.inf, time.perf_counter() + patience

    def has_ended(_: int, state: State) -> bool:
        nonlocal miss
        assert case.miss is not None
        miss = case.miss(state)
        # F is also infinite for a sound iterate that has yet to meet a constraint.
        return not miss > 1 or time.perf_counter() > deadline

    run = timed_run(
        case.problem, solver, iterations, set_up, x0=start, history=False, callback=has_ended
    )
    return Outcome(
        float(run.operator_calls[-1]), float(run.seconds[-1]), miss if miss < _LOST else _LOST
    )


def race(
    cases: Iterable[Case],
    solvers: Mapping[str, Solver[Any]],
    iterations: int = 1000,
    *,
    group: str = "problem",
    starts: Sequence[Start] | Mapping[str, Start] = (None,),
    stop_gap: float | None = None,
    reference: Callable[[Problem], Reference] = _DEFAULT_REFERENCE,
    set_up: bool = True,
    progress: RaceProgress | None = None,
) -> Results:
    """Run each solver from each start on each case, one at a time so that timings compare.

    `starts` may instead give each solver its own. `stop_gap` ends a run at that relative gap.
    A warm-up keeps compilation out of the timings. Case 0 supplies the pictures.
    Each sample of a batch counts as a case, with its share of the seconds.
    """
    results, progress = Results(), progress or RaceProgress(0, is_shown=False)
    results.with_set_up[group] = set_up
    results.roles[group] = {name: _role(solver) for name, solver in solvers.items()}
    if isinstance(starts, Mapping):
        entries, unnamed = [(starts[name], name, one) for name, one in solvers.items()], None
    else:
        entries, unnamed = [(s, *entry) for s in starts for entry in solvers.items()], starts[0]
    for position, case in enumerate(cases):
        problem = case.problem
        if position == 0:
            progress.show(0, "warming up")
            for start, _, solver in entries[-len(solvers) :]:  # this also refuses a misfit early
                solve(problem, solver, min(iterations, 2), x0=start)
        progress.show(position, "finding F*")
        optimum = reference(problem)
        target = None if stop_gap is None else optimum.value + stop_gap * optimum.value.abs()
        images: dict[str, Tensor] | None = {} if case.index == 0 else None
        measures = problem.measures(optimum.x)
        for place, (start, name, solver) in enumerate(entries):
            is_named = start == "fbp" or (isinstance(start, str) and start != unnamed)
            label = labelled(name, str(start)) if is_named else name
            each = 1 / (len(entries) + 1)
            share = position + (place + 1) * each, each / (iterations or 1)
            watch = partial(_watch, label, images, progress, *share)
            options = {"x0": start, "target": target, "measures": measures, "callback": watch}
            result = timed_run(problem, solver, iterations, set_up, **options)
            for one, run, best in _samples(case, result, optimum):
                results.runs.append(recorded(group, one, label, solver, run, best))
            if images is not None:
                images[caption(label, len(result.objective) - 1)] = result.x
        if images is not None:
            drawn = encoded(images, case.truth, optimum.x, problem.shape, case.window)
            results.pictures[group], results.differences[group] = drawn
    return results


def _watch(
    label: str,
    images: dict[str, Tensor] | None,
    progress: RaceProgress,
    done: float,
    each: float,
    n: int,
    state: State,
) -> None:
    progress.show(done + n * each, label)
    if images is not None and n in PICTURED:
        images[caption(label, n)] = state.x


def _role(solver: Solver[Any]) -> str:
    if not (isinstance(solver, LearnedSolver) and solver.state_dict()):
        return "classical"
    return "trained" if solver.trained_for else "untrained"


def recorded(
    group: str, case: Case, label: str, solver: Solver[Any], result: Result, optimum: Reference
) -> Run:
    gaps = result.objective - optimum.value
    has_grown = gaps[-1] > max(gaps[0], _DIVERGED * gaps.min(), optimum.accuracy)
    # F is also infinite for a sound iterate that has yet to meet a constraint.
    diverged = bool(has_grown or gaps[-1].isnan() or not squares(result.x).sum().isfinite())
    rejected = result.diagnostics.get("rejected")
    truth = None if diverged else case.truth
    return Run(
        group,
        case.index,
        label,
        float(optimum.value),
        float(optimum.accuracy),
        result.objective.tolist(),
        result.operator_calls.tolist(),
        result.seconds.tolist(),
        diverged,
        rejections=None if rejected is None else (rejected.nonzero()[:, 0] + 1).tolist(),
        horizon=getattr(solver, "trained_for", {}).get("horizon"),
        psnr=None if truth is None else psnr(result.x, truth),
        ssim=None if truth is None else ssim(result.x, truth),
        measures={k: v.tolist() for k, v in result.diagnostics.items() if k in (*LIMITS, PSNR)},
    )


def _samples(
    case: Case, result: Result, optimum: Reference
) -> Iterator[tuple[Case, Result, Reference]]:
    batch = case.problem.batch_shape
    count = math.prod(batch)
    for number, i in enumerate(np.ndindex(batch)):
        truth, rows = None if case.truth is None else case.truth[i], (slice(None), *i)
        diagnostics = {name: values[rows] for name, values in result.diagnostics.items()}
        run = replace(result, x=result.x[i], objective=result.objective[rows])
        best = Reference(optimum.value[i], optimum.accuracy[i], optimum.x[i])
        one = replace(case, index=case.index * count + number, truth=truth)
        yield one, replace(run, seconds=result.seconds / count, diagnostics=diagnostics), best


def as_new(problem: Problem) -> Problem:
    """The same problem, of which no norm, table, subset or model is known yet."""
    forget_remembered()
    return problem.without_caches()
