"""PET problems from a patient, and the run to PETRIC's pass mark."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import torch
from optima import cached

import deviopt as dv
from deviopt.evaluation.pass_mark import LIMITS
from deviopt.evaluation.race import Outcome, timed_run
from deviopt.evaluation.tables import short
from deviopt.operators.views import usual_subset_count
from deviopt.solvers.stochastic import PiecewiseSteps
from deviopt.solvers.stochastic.svrg import CONVERGING_SVRG
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.simulation.splits import pet_splits

COUNTS, STRENGTHS = [1e5, 1e6, 1e7], [0.001, 0.003, 0.01]
SVRGS = (
    dv.SVRG(updates=1),
    replace(CONVERGING_SVRG, step_rule=PiecewiseSteps([2.0], []), updates=1, seed=0),
)
MOST = 400


def to_the_mark(
    problem: dv.Problem, measures: PetricMeasures, solver: dv.Solver, hold: int, most: float
) -> Outcome:
    """Until the mark is first met for `hold` iterations, in at most so many epochs.

    The seconds include the OSEM start. The calls count from there, as at PETRIC.
    """
    misses = []
    start = float(dv.solve(problem, dv.UnregularisedOSEM(1), 0, x0="osem").operator_calls[0]) - 1
    each = usual_subset_count(problem.operator.views) if getattr(solver, "updates", None) else 1

    def has_held(_: int, state: dv.State) -> bool:
        values = measures(state.x)
        misses.append(max(float(values[name]) / limit for name, limit in LIMITS.items()))
        return len(misses) >= hold and max(misses[-hold:]) <= 1

    dv.solve(problem, solver, 1, x0="osem")  # this loads its kernels
    run = timed_run(
        problem, solver, round(most * each), True, x0="osem", history=False, callback=has_held
    )
    calls, seconds = float(run.operator_calls[-hold]) - start, float(run.seconds[-hold])
    return Outcome(calls, seconds, max(misses[-hold:]))


@cache
def patient_slices(data: Path) -> Sequence:
    return pet_splits(*(data / f"pet/STS_001_crop/{n}.nii.gz" for n in ("PET", "CT"))).test


CASES = {f"{beta} {short(counts)}": (beta, counts) for beta, counts in product(STRENGTHS, COUNTS)}


def posed(data: Path, key: str) -> tuple[dv.Problem, PetricMeasures]:
    (beta, counts), slices = CASES[key], patient_slices(data)
    make = partial(dv.pet_problem, prior=dv.RelativeDifference(beta, epsilon=1e-7 * counts))
    problem = dv.PetScanner(counts=counts).pose(make, slices[len(slices) // 2].image(), 0)
    return problem, judged(key, problem, CONVERGING_SVRG, 3 * round(0.06 / beta) + 45)


def judged(name: str, problem: dv.Problem, solver: dv.Solver, iterations: int) -> PetricMeasures:
    def converged() -> torch.Tensor:
        return dv.solve(problem, solver, iterations, history=False).x

    return PetricMeasures(cached(converged, (name, iterations), problem.y))
