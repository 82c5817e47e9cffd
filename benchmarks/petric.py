"""Epochs to PETRIC's pass mark, for SVRG and BSREM at three count levels and prior strengths.

An epoch is one whole projection and backprojection, so SVRG pays for its snapshots. SVRG runs with
its defaults and as `svrg_long_steps`, and must hold the mark for ten updates. BSREM is favoured: it
gets the best of three step rules on the very problem, and has only to meet the mark at the end of
two epochs in a row.
"""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import torch
from optima import cached
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.pass_mark import HOLD, LIMITS, PSNR
from deviopt.evaluation.race import Outcome, timed_run
from deviopt.evaluation.results import Results, Run
from deviopt.evaluation.tables import short
from deviopt.operators.views import usual_subset_count
from deviopt.solvers.stochastic import DecayingSteps, PiecewiseSteps
from deviopt.solvers.stochastic.svrg import CONVERGING_SVRG
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.simulation.splits import pet_splits

COUNTS, STRENGTHS, RULES = [1e5, 1e6, 1e7], [0.001, 0.003, 0.01], [(1, 0.1), (2, 0.1), (1, 0.5)]
OURS = {
    "`svrg`": dv.SVRG(updates=1),
    "`svrg_long_steps`": replace(
        CONVERGING_SVRG, step_rule=PiecewiseSteps([2.0], []), updates=1, seed=0
    ),
}
MOST = 400
DECIBELS = 30, 35, 40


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


def epochs(
    problem: dv.Problem, measures: PetricMeasures, solver: dv.Solver, hold: int, most: float
) -> float | None:
    """The same in epochs, or None if the mark was not met."""
    outcome = to_the_mark(problem, measures, solver, hold, most)
    return outcome.calls / 2 if outcome.arrived and outcome.calls / 2 <= most else None


def shown(spent: float | None, most: float) -> str:
    return f"over {most:,.0f}" if spent is None else f"{spent:.1f}"


@cache
def patient_slices(data: Path) -> Sequence:
    return pet_splits(*(data / f"pet/STS_001_crop/{n}.nii.gz" for n in ("PET", "CT"))).test


CASES = {f"{beta} {short(counts)}": (beta, counts) for beta, counts in product(STRENGTHS, COUNTS)}


def posed(data: Path, key: str) -> tuple[dv.Problem, PetricMeasures, float]:
    """With how far the reference moved in its last third."""
    (beta, counts), slices = CASES[key], patient_slices(data)
    make = partial(dv.pet_problem, prior=dv.RelativeDifference(beta, epsilon=1e-7 * counts))
    problem = dv.PetScanner(counts=counts).pose(make, slices[len(slices) // 2].image(), 0)
    return problem, *judged(key, problem, CONVERGING_SVRG, round(0.06 / beta) + 15)


def judged(
    name: str, problem: dv.Problem, solver: dv.Solver, third: int
) -> tuple[PetricMeasures, float]:
    def converged() -> tuple[torch.Tensor, torch.Tensor]:
        early = dv.solve(problem, solver, 2 * third, history=False)
        return early.x, dv.solve(problem, solver, third, resume=early, history=False).x

    early, late = cached(converged, (name, third), problem.y)
    measures = PetricMeasures(late)
    return measures, float(measures(early)["object RMSE"])


def petric(store: Store) -> Rows:
    def measure(key: str) -> dict:
        problem, measures, drift = posed(store.data, key)
        ours = [epochs(problem, measures, solver, HOLD, MOST) for solver in OURS.values()]
        most, theirs = max(3.1 * (ours[0] or MOST), 60), None
        for rule in RULES:
            bsrem = dv.BSREM(step_rule=DecayingSteps(*rule))
            spent = epochs(problem, measures, bsrem, 2, theirs or most)
            theirs = min(filter(None, (theirs, spent)), default=None)
        return {"ours": ours, "BSREM": [theirs, most], "drift": drift}

    yield "β", "counts", *OURS, "BSREM", "the reference's last change"
    for key, found in store("petric", CASES, measure).items():
        ours = (shown(spent, MOST) for spent in found["ours"])
        yield *key.split(), *ours, shown(*found["BSREM"]), short(found["drift"])


def pet_spdhg(store: Store) -> Rows:
    """The solvers and slices of experiment=pet_spdhg."""

    def measure(_: str) -> dict[str, list[float]]:
        files = {"activity": "PET", "ct": "CT"}
        given = (f"data.{k}={store.data}/pet/STS_001_crop/{v}.nii.gz" for k, v in files.items())
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "deviopt", "evaluate", "experiment=pet_spdhg"]
            subprocess.run([*command, *given, f"output={folder}/race"], check=True)
            [solvers] = Results.load(f"{folder}/race/results.json").grouped().values()
        return {
            name: [statistics.mean(first_above(run, level) for run in runs) for level in DECIBELS]
            for name, runs in solvers.items()
        }

    def first_above(run: Run, level: float) -> float:
        return next(n for n, value in enumerate(run.measures[PSNR], 1) if value >= level)

    yield "iterations to a PSNR against the converged image of", *(f"{d} dB" for d in DECIBELS)
    for name, spent in store("pet-spdhg", ["thigh"], measure)["thigh"].items():
        yield f"`{name}`", *(f"{one:.1f}" for one in spent)


TABLES = petric, pet_spdhg
