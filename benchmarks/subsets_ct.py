"""subsets-ct against its twin, guarded-ct and the classical solvers, to 1 HU from the minimiser."""

from collections.abc import Callable
from functools import partial

from contest import OURS, RIVAL, TWIN, Contest, contest_rows, entrant, trial_rows
from races import gain, shown
from store import Rows, Store
from weighted_scans import VARIANTS, cone, indices_of, variant

import deviopt as dv
from deviopt.evaluation.candidates import settings_to_try, with_steps
from deviopt.evaluation.race import Case
from deviopt.evaluation.tuning import Candidate

QUASI_NEWTON = "quasi-Newton"
MOST, MOST_IF_STIFF = 400, 1500  # iterations
RIVALS_AT_256 = [
    entrant("LBFGSB", scaling=1),
    *(entrant("OSLALM", subsets=count) for count in (6, 4, 8, 3, 10, 12, 2)),
    *(entrant("OSMomentum", subsets=count) for count in (2, 4, 6)),
]
# These converge slowly or bear many subsets, so their rivals need a longer run or a wider field.
STIFF_SCANS = "a 120° arc", "ten times the weight", "metal"
MORE_SUBSETS = [
    *(entrant("OSMomentum", subsets=count) for count in (12, 8, 16)),
    *(entrant("OSLALM", subsets=count) for count in (16, 20)),
]


def twins(solver: dv.Solver, *more: Candidate) -> Callable[[dv.Problem], list[Candidate]]:
    name = type(solver).__name__
    return lambda problem: [
        *(entrant(name, **settings) for settings in settings_to_try(solver, problem)[1:]),
        *more,
    ]


def race(
    file: str, name: str, case: Callable, rivals: dict, most: int, ours: str = "subsets-ct", **more
) -> Contest:
    counts = (entrant("GuardedSubsets", subsets=count) for count in (5, 15))
    roles = {OURS: [entrant(ours)], TWIN: twins(dv.GuardedSubsets(), *counts), **rivals}
    return Contest(file, name, case, roles, most, **more)


def slices(store: Store, name: str, size: int, split: str, index: int, **prior: bool) -> Case:
    return variant(name, store.data, split, size, index, **prior).case()


def clinical(store: Store) -> Contest:
    rivals = {
        QUASI_NEWTON: [entrant("guarded-ct")],
        RIVAL: [
            *(entrant("OSLALM", subsets=count) for count in (12, 10, 9, 15, 18)),
            *(entrant("OSMomentum", subsets=count) for count in (12, 18)),
            entrant("LBFGSB", scaling=1, memory=20),
        ],
    }
    return race("subsets-race", "512²", partial(slices, store, "as usual", 512), rivals, MOST)


def other(store: Store, name: str) -> Contest:
    is_stiff, case = name in STIFF_SCANS, partial(slices, store, name, 256)
    rivals = {QUASI_NEWTON: [entrant("guarded-ct")], RIVAL: MORE_SUBSETS * is_stiff + RIVALS_AT_256}
    most, indices = MOST_IF_STIFF if is_stiff else MOST, indices_of(name)
    return race("subsets-variants", name, case, rivals, most, **indices)


def exact_tv(store: Store) -> Contest:
    def spdhg(problem: dv.Problem) -> list[Candidate]:
        choices = [{"subsets": count, "diagonal": True} for count in (12, 6, 24)]
        return [entrant("SPDHG", **one) for one in with_steps(dv.SPDHG(), problem, choices)]

    rivals = {"tuned primal-dual": twins(dv.AdaptivePrimalDual()), RIVAL: spdhg}
    case = partial(slices, store, "as usual", 256, exact_tv=True)
    return race("subsets-tv", "exact TV", case, rivals, 600)


def volumes(store: Store) -> Contest:
    """Tuned at 64³. That misleads OS-LALM and the twin, so they enter twice."""

    def case(split: str, index: int) -> Case:
        return cone(store.data, split, index, 128 if split == "test" else 64).case()

    rivals = {f"{TWIN}, not tuned": [entrant("GuardedSubsets")]}
    rivals |= {QUASI_NEWTON: [entrant("guarded-ct-3d")]}
    rivals |= {f"{RIVAL}, {n} subsets": [entrant("OSLALM", subsets=n)] for n in (15, 12)}
    indices = {"validation": range(2), "tests": range(5), "starts": ("fbp",)}
    return race("subsets-cone", "128³", case, rivals, 200, "subsets-ct-3d", **indices)


def subsets_race(store: Store) -> Rows:
    return contest_rows(store, clinical(store))


def subsets_tv(store: Store) -> Rows:
    return contest_rows(store, exact_tv(store))


def subsets_cone(store: Store) -> Rows:
    return contest_rows(store, volumes(store))


def subsets_variants(store: Store) -> Rows:
    yield "scan", "our calls", "our seconds", "the twin", "`guarded-ct`", "the rival"
    for name in VARIANTS:
        ours, *theirs = other(store, name).outcomes(store).values()
        gains = (gain(one, ours, "seconds") for one in theirs)
        yield name, shown(ours, "calls"), shown(ours, "seconds"), *gains


def subsets_tuning(store: Store) -> Rows:
    firsts = clinical(store), exact_tv(store), volumes(store)
    return trial_rows(store, [*firsts, *(other(store, name) for name in VARIANTS)])


TABLES = subsets_race, subsets_tv, subsets_cone, subsets_variants, subsets_tuning
