"""Run every solver on the same cases."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from deviopt.evaluation.metrics import psnr, ssim
from deviopt.evaluation.petric import LIMITS, PSNR, PetricMeasures
from deviopt.evaluation.reference import Reference, ReferenceRun
from deviopt.evaluation.results import Results, Run
from deviopt.io.images.pictures import Window, auto_window, png_bytes
from deviopt.problems import Problem
from deviopt.solvers import Result, Solver, solve
from deviopt.solvers.starts import Start

_DEFAULT_REFERENCE = ReferenceRun()
_START_NAMES = {"fbp": "FBP", "osem": "OSEM"}
_DIVERGED = 1e3  # a gap that ends this far above its best so far, and above where it started


@dataclass(frozen=True)
class Case:
    """A problem with one sample. `window` is the range of values that its pictures show."""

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
    set-up out of the timings. Case 0 supplies the `pictures`.
    """
    results = Results()
    for position, case in enumerate(cases):
        problem = case.problem
        if warm_up and position == 0:
            for solver in solvers.values():  # this also refuses a misfit before any long run
                solve(problem, solver, min(iterations, 2), x0=starts[-1])
        optimum = reference(problem)
        target = None if stop_gap is None else optimum.value + stop_gap * optimum.value.abs()
        is_pictured = pictures and case.index == 0 and len(problem.shape) >= 2
        images = {"truth": case.truth, "minimiser": optimum.x}
        measures = PetricMeasures(optimum.x) if problem.is_emission else None
        for start in starts:
            for name, solver in solvers.items():
                is_named = start == "fbp" or (isinstance(start, str) and start != starts[0])
                label = f"{name}, from {_START_NAMES.get(str(start), start)}" if is_named else name
                result = solve(
                    problem, solver, iterations, x0=start, target=target, measures=measures
                )
                results.runs.append(recorded(group, case, label, solver, result, optimum))
                images[f"{label}, n = {len(result.objective) - 1}"] = result.x
                if is_pictured and len(result.objective) > 11:
                    images[f"{label}, n = 10"] = solve(problem, solver, 10, x0=start).x
        if is_pictured:
            window = case.window or auto_window(optimum.x if case.truth is None else case.truth)
            results.pictures[group] = {
                caption: base64.b64encode(png_bytes(image, window)).decode()
                for caption, image in images.items()
                if image is not None
            }
    return results


def recorded(
    group: str, case: Case, label: str, solver: Solver[Any], result: Result, optimum: Reference
) -> Run:
    """A solver's result, as a report keeps it."""
    gaps = result.objective - optimum.value
    has_grown = gaps[-1] > max(gaps[0], _DIVERGED * gaps.min(), optimum.accuracy)
    # F is also infinite for a sound iterate that has yet to meet a constraint.
    diverged = bool(has_grown or gaps[-1].isnan() or not result.x.square().sum().isfinite())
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
