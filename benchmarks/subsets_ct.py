"""subsets-ct against its twin, guarded-ct and the classical solvers, to 1 HU from the minimiser."""

from collections.abc import Callable
from functools import partial

import guarded_ct_3d
import primal_dual_tv
import weighted_ct
from contest import OURS, RIVAL, TWIN, Contest, contest_rows, entrant, trial_rows
from races import gain, shown
from store import Rows, Store
from weighted_scans import VARIANTS, indices_of, variant

import deviopt as dv
from deviopt.evaluation.candidates import settings_to_try
from deviopt.evaluation.race import Case
from deviopt.evaluation.tuning import Candidate

QUASI_NEWTON = "quasi-Newton"
EVERY_FOURTH = range(0, 32, 4)


def twins(problem: dv.Problem) -> list[Candidate]:
    choices = settings_to_try(dv.GuardedSubsets(), problem)[1:]
    return [entrant("GuardedSubsets", **settings) for settings in choices]


def race(name: str, case: Callable[[str, int], Case], rivals: dict, most: int, **more) -> Contest:
    roles = {OURS: [entrant("subsets-ct")], TWIN: twins, **rivals}
    return Contest("subsets-ct", name, case, roles, most, **more)


def slices(store: Store, name: str, size: int, split: str, index: int, **prior: bool) -> Case:
    return variant(name, store.data, split, size, index, **prior).case()


def clinical(store: Store) -> Contest:
    rivals = {
        QUASI_NEWTON: [entrant("guarded-ct")],
        RIVAL: [entrant("OSLALM", subsets=n) for n in (12, 9, 15, 18)],
    }
    return race("512²", partial(slices, store, "as usual", 512), rivals, weighted_ct.MOST)


def other(store: Store, name: str) -> Contest:
    """The classical rival is the one that was best against guarded-ct."""
    earlier = weighted_ct.other(store, name)
    rivals = {QUASI_NEWTON: [entrant("guarded-ct")], RIVAL: [earlier.chosen(store)[RIVAL]]}
    indices = {"tests": EVERY_FOURTH} | indices_of(name)
    return race(name, partial(slices, store, name, 256), rivals, earlier.most, **indices)


def exact_tv(store: Store) -> Contest:
    rivals = {
        "`primal-dual-tv`": [entrant("primal-dual-tv")],
        "its twin": primal_dual_tv.twins,
        RIVAL: primal_dual_tv.spdhg(12, 6, 24),
    }
    case = partial(slices, store, "as usual", 256, exact_tv=True)
    return race("exact TV", case, rivals, primal_dual_tv.MOST, tests=EVERY_FOURTH, starts=("fbp",))


def volumes(store: Store) -> Contest:
    """Tuned at 64³. That has too few views for OS-LALM's best subsets, so it enters twice."""

    def case(split: str, index: int) -> Case:
        return guarded_ct_3d.scan(store.data, split, index, 128 if split == "test" else 64).case()

    rivals = {QUASI_NEWTON: [entrant("guarded-ct-3d")]}
    rivals |= {f"{RIVAL}, {n} subsets": [entrant("OSLALM", subsets=n)] for n in (15, 12)}
    return race("128³", case, rivals, 150, validation=range(2), tests=range(5), starts=("fbp",))


def subsets_race(store: Store) -> Rows:
    return contest_rows(store, clinical(store))


def subsets_tv(store: Store) -> Rows:
    return contest_rows(store, exact_tv(store))


def subsets_cone(store: Store) -> Rows:
    return contest_rows(store, volumes(store))


def subsets_variants(store: Store) -> Rows:
    others = "the twin's", "`guarded-ct`'s", "the rival's"
    gains = (f"{whose} {what} over ours" for whose in others for what in ("calls", "seconds"))
    yield "scan", "our calls", "our seconds", *gains
    for name in VARIANTS:
        ours, *theirs = other(store, name).outcomes(store).values()
        gains = (gain(one, ours, what) for one in theirs for what in ("calls", "seconds"))
        yield name, shown(ours, "calls"), shown(ours, "seconds"), *gains


def subsets_tuning(store: Store) -> Rows:
    firsts = clinical(store), exact_tv(store), volumes(store)
    return trial_rows(store, [*firsts, *(other(store, name) for name in VARIANTS)])


TABLES = subsets_race, subsets_tv, subsets_cone, subsets_variants, subsets_tuning
