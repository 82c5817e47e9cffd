"""Run every solver on the same cases."""

import base64
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from deviopt.evaluation.metrics import psnr, ssim
from deviopt.evaluation.petric import LIMITS, PSNR, PetricMeasures
from deviopt.evaluation.reference import Reference, ReferenceRun
from deviopt.evaluation.results import Results, Run
from deviopt.io.images.pictures import Window, auto_window, picture, png_bytes
from deviopt.problems import Problem
from deviopt.samples import squares
from deviopt.solvers import Result, Solver, solve
from deviopt.solvers.starts import Start

_DEFAULT_REFERENCE = ReferenceRun()
_START_NAMES = {"fbp": "FBP", "osem": "OSEM"}
_DIVERGED = 1e3  # a gap that ends this far above its best so far, and above where it started


@dataclass(frozen=True)
class Case:
    """A problem. `window` is the range of values that its pictures show."""

    index: int
    problem: Problem
    truth: Tensor | None = None
    window: Window | None = None


def race(
    cases: Iterable[Case],
    solvers: Mapping[str, Solver[Any]],
    iterations: int = 1000,
    *,
    group: str = "problem",
    starts: Sequence[Start] = (None,),
    stop_gap: float | None = None,
    reference: Callable[[Problem], Reference] = _DEFAULT_REFERENCE,
    warm_up: bool = True,
    pictures: bool = True,
) -> Results:
    """Run each solver from each start on each case, one at a time so that timings compare.

    `stop_gap` ends a run at that relative gap. `warm_up` keeps compilation and each operator's
    set-up out of the timings. Case 0 supplies the `pictures`. Each sample of a batch counts as a
    case, with its share of the seconds.
    """
    results = Results()
    for position, case in enumerate(cases):
        problem = case.problem
        if warm_up and position == 0:
            for solver in solvers.values():  # this also refuses a misfit before any long run
                solve(problem, solver, min(iterations, 2), x0=starts[-1])
        optimum = reference(problem)
        target = None if stop_gap is None else optimum.value + stop_gap * optimum.value.abs()
        is_pictured = pictures and case.index == 0
        images = {"truth": case.truth, "minimiser": optimum.x}
        measures = None
        if problem.is_emission and len(problem.shape) >= 2 and not problem.batch_shape:
            measures = PetricMeasures(optimum.x)
        for start in starts:
            for name, solver in solvers.items():
                is_named = start == "fbp" or (isinstance(start, str) and start != starts[0])
                label = f"{name}, from {_START_NAMES.get(str(start), start)}" if is_named else name
                result = solve(
                    problem, solver, iterations, x0=start, target=target, measures=measures
                )
                for one, run, best in _samples(case, result, optimum):
                    results.runs.append(recorded(group, one, label, solver, run, best))
                images[f"{label}, n = {len(result.objective) - 1}"] = result.x
                if is_pictured and len(result.objective) > 11:
                    images[f"{label}, n = 10"] = solve(problem, solver, 10, x0=start).x
        if is_pictured:
            results.pictures[group] = _pictures(images, case)
    return results


def recorded(
    group: str, case: Case, label: str, solver: Solver[Any], result: Result, optimum: Reference
) -> Run:
    """A solver's result, as a report keeps it."""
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
        measures={
            name: values.tolist()
            for name, values in result.diagnostics.items()
            if name in (*LIMITS, PSNR)
        },
    )


def _samples(
    case: Case, result: Result, optimum: Reference
) -> Iterator[tuple[Case, Result, Reference]]:
    batch = case.problem.batch_shape
    count = math.prod(batch)
    for number, i in enumerate(np.ndindex(batch)):
        truth, rows = None if case.truth is None else case.truth[i], (slice(None), *i)
        diagnostics = {name: values[rows] for name, values in result.diagnostics.items()}
        yield (
            replace(case, index=case.index * count + number, truth=truth),
            replace(
                result,
                x=result.x[i],
                objective=result.objective[rows],
                seconds=result.seconds / count,
                diagnostics=diagnostics,
            ),
            Reference(optimum.value[i], optimum.accuracy[i], optimum.x[i]),
        )


def _pictures(images: Mapping[str, Tensor | None], case: Case) -> dict[str, str]:
    """PNGs of the first sample, in base64. The first image sets the window of all."""
    shown = {
        name: x.reshape(-1, *case.problem.shape)[0] for name, x in images.items() if x is not None
    }
    window = case.window or auto_window(next(iter(shown.values())))
    pngs = {name: png_bytes(picture(x, window), (0, 1)) for name, x in shown.items()}
    return {name: base64.b64encode(png).decode() for name, png in pngs.items()}
