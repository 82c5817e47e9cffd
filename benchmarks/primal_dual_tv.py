"""The learned primal-dual solvers against their twins, PDHG and SPDHG, with all steps tuned."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from contest import OURS, RIVAL, TWIN, Contest, entrant, summary_rows, trial_rows
from optima import optimum
from petric import patient_slices
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.candidates import with_steps
from deviopt.evaluation.race import Case
from deviopt.evaluation.tuning import Candidate
from deviopt.solvers.learned.base import TABLE_GAIN
from deviopt.tomography.simulation.splits import phantom_splits

MOST = 600  # iterations
CT_GAPS, PET_GAPS = (0.01, 0.001), (1e-5, 1e-6)  # PET's F* holds a large constant
PET_SLICES = 59
CONVERGING = dv.SPDHG(diagonal=True, seed=1)
STEP_FACTORS = "data_step", "prior_step", "image_floor", "data_floor"  # as in `step_metric`


def stepped(name: str, *choices: dict) -> Callable[[dv.Problem], Iterator[Candidate]]:
    """Candidates that start their search from the γ that the solver finds for itself."""
    return lambda problem: (
        entrant(name, **s) for s in with_steps(getattr(dv, name)(), problem, choices)
    )


def single_twins(problem: dv.Problem) -> list[Candidate]:
    """Only PET's steps have floors."""
    factors = dict.fromkeys(STEP_FACTORS[: 4 if problem.is_emission else 2], 1.0)
    return [entrant(TWIN, learned=learned, **factors) for learned in (1, 16)]


def shipped_or_twin(name: str, learned: int = 16, **factors: float) -> dv.Solver:
    """`DeviationPrimalDual` has no settings for its steps, so the twin's go into its weights."""
    if name != TWIN:
        return dv.load_solver(name)
    twin = dv.DeviationPrimalDual(learned=learned)
    for key, factor in factors.items():
        twin.steps.data[STEP_FACTORS.index(key)] = math.log(factor) / TABLE_GAIN
    return twin


PDHG = stepped("PDHG", {"diagonal": True}, {})


def spdhg(*counts: int) -> Callable[[dv.Problem], Iterator[Candidate]]:
    return stepped("SPDHG", *({"subsets": count, "diagonal": True} for count in counts))


def classical(problem: dv.Problem) -> list[Candidate]:
    """At 128² a subset's fixed cost counts for more, so fewer of them may be quicker."""
    return [*spdhg(12, 6, 24, 3)(problem), *PDHG(problem)]


def to_gap(name: str, problem: dv.Problem, gap: float, least: float) -> Case:
    return Case(0, problem).to_gap(optimum(name, problem, [CONVERGING], least / 10), gap)


def single_scans(store: Store) -> list[Contest]:
    """The two solvers that were each trained for one scan. PET is tuned on phantoms."""

    def ct(gap: float, split: str, index: int) -> Case:
        scanner, item = dv.Scanner(), dv.open_images(store.data / "ct" / split)[index]
        problem = scanner.pose(dv.tv_problem, scanner.image_of(item), index)
        return to_gap("CT", problem, gap, min(CT_GAPS))

    def pet(gap: float, split: str, index: int) -> Case:
        if split == "val":
            item = phantom_splits(held_out=2, size=256, kind="emission").val[index]
        else:
            item = patient_slices(store.data)[index]
        scanner, make = dv.PetScanner(), partial(dv.pet_problem, prior=dv.TotalVariation(0.003))
        return to_gap("PET", scanner.pose(make, scanner.image_of(item), index), gap, min(PET_GAPS))

    def roles(weights: str) -> dict:
        return {OURS: [entrant(weights)], TWIN: single_twins, RIVAL: classical}

    race = partial(Contest, "tv-single", most=MOST, load=shipped_or_twin)
    emission = {"starts": ("osem", "flat"), "validation": range(2), "tests": range(PET_SLICES)}
    return [
        race(f"{name} to {gap}", partial(case, gap), roles(weights), **more)
        for name, case, weights, gaps, more in (
            ("CT", ct, "primal-dual-tv-128", CT_GAPS, {}),
            ("PET", pet, "primal-dual-pet-128", PET_GAPS, emission),
        )
        for gap in gaps
    ]


def tv_single(store: Store) -> Rows:
    return summary_rows(store, "problem and relative gap", single_scans(store))


def tv_single_tuning(store: Store) -> Rows:
    return trial_rows(store, single_scans(store))


TABLES = tv_single, tv_single_tuning
