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
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path

import torch
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.pass_mark import HOLD, LIMITS, PSNR
from deviopt.evaluation.results import Results, Run
from deviopt.evaluation.tables import short
from deviopt.solvers.choice import CONVERGING_SVRG
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.stochastic import DecayingSteps, PiecewiseSteps
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.pet.patients import pet_splits

COUNTS, STRENGTHS, RULES = [1e5, 1e6, 1e7], [0.001, 0.003, 0.01], [(1, 0.1), (2, 0.1), (1, 0.5)]
OURS = {
    "`svrg`": dv.SVRG(updates=1),
    "`svrg_long_steps`": replace(
        CONVERGING_SVRG, step_rule=PiecewiseSteps([2.0], []), updates=1, seed=0
    ),
}
MOST = 400
DECIBELS = 30, 35, 40


def iterates(problem: dv.Problem, solver: dv.SVRG) -> Iterator[tuple[float, torch.Tensor]]:
    """Epochs since the OSEM start, and the image. `solve` cannot stop on a mark that must hold."""
    start, meter = dv.solve(problem, solver, 0).x, Meter(problem.y.device)
    problem = problem.with_operator(Metered(problem.operator, meter))
    state = solver.init(problem, start)
    while True:
        state = solver.step(problem, state)
        yield meter.calls / 2, state.x


def epochs(
    problem: dv.Problem, measures: PetricMeasures, solver: dv.SVRG, hold: int, most: float
) -> float | None:
    """Until the mark is first met for `hold` iterations, or None if not within `most`."""
    streak = []
    for spent, x in iterates(problem, solver):
        values = measures(x)
        streak = [*streak, spent] if all(values[n] <= LIMITS[n] for n in LIMITS) else []
        if len(streak) == hold or (spent > most and not streak):
            break
    return streak[0] if streak else None


def shown(spent: float | None, most: float) -> str:
    return f"over {most:,.0f}" if spent is None else f"{spent:.1f}"


@cache
def patient_slices(data: Path) -> Sequence:
    return pet_splits(*(data / f"pet/STS_001_crop/{n}.nii.gz" for n in ("PET", "CT"))).test


def petric(store: Store) -> Rows:
    cases = {
        f"{beta} {short(counts)}": (beta, counts) for beta, counts in product(STRENGTHS, COUNTS)
    }

    def measure(key: str) -> dict:
        beta, counts = cases[key]
        make = partial(dv.pet_problem, prior=dv.RelativeDifference(beta, epsilon=1e-7 * counts))
        slices = patient_slices(store.data)
        problem = dv.PetScanner(counts=counts).pose(make, slices[len(slices) // 2].image(), 0)
        converge = partial(dv.solve, problem, CONVERGING_SVRG, history=False)
        early = converge(round(0.12 / beta) + 30).x
        measures = PetricMeasures(converge(round(0.06 / beta) + 15, x0=early).x)
        ours = [epochs(problem, measures, solver, HOLD, MOST) for solver in OURS.values()]
        most, theirs = max(3.1 * (ours[0] or MOST), 60), None
        for rule in RULES:
            bsrem = dv.BSREM(step_rule=DecayingSteps(*rule))
            spent = epochs(problem, measures, bsrem, 2, theirs or most)
            theirs = min(filter(None, (theirs, spent)), default=None)
        drift = float(measures(early)["object RMSE"])
        return {"ours": ours, "BSREM": [theirs, most], "drift": drift}

    yield "β", "counts", *OURS, "BSREM", "the reference's last change"
    for key, found in store("petric", cases, measure).items():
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
