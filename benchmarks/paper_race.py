"""The guarded solvers against their twins and the classical field, on the paper's problems."""

from functools import cache, partial
from pathlib import Path

from contest import OURS, TWIN, Contest, contest_rows, entrant, trial_rows
from optima import optimum
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.race import Case
from deviopt.evaluation.reference import best_classical

GAP = 1e-5
TWINS = {"huber-tv": "GuardedSmooth", "wavelet": "GuardedWavelet"}
FIELDS = {
    "huber-tv": {
        "classical, quasi-Newton": [entrant("LBFGS", precondition=True), entrant("LBFGS")],
        "classical, subspace": [entrant("MemoryGradient")],
        "classical, accelerated": [
            entrant("POGM", restart=True),
            *(entrant("Nesterov", restart=restart) for restart in (True, False)),
        ],
    },
    "wavelet": {
        "classical, preconditioned": [entrant("SubbandFISTA")],
        "classical, accelerated": [
            entrant("POGM", restart=True),
            *(entrant("FISTA", restart=restart) for restart in (True, False)),
        ],
    },
}


@cache
def scanner_at_512() -> dv.Scanner:
    return dv.Scanner(512)


def at_512(data: Path, kind: str, split: str, index: int) -> tuple[dv.Problem, float]:
    """The problem, and its F* from float64."""
    scanner = scanner_at_512()
    y = scanner.measure(dv.open_images(data / "ct" / split)[index].image(512), seed=index)
    pose = partial(
        dv.wavelet_problem if kind == "wavelet" else dv.huber_tv_problem, scanner.operator
    )
    # The guarded solver comes close, and the best classical one has the last word.
    solvers = [dv.load_solver(f"guarded-{kind}-512"), best_classical(exact := pose(y.double()))]
    return pose(y), optimum(kind, exact, solvers, GAP / 10, first=4)


def case_at_512(data: Path, kind: str, split: str, index: int) -> Case:
    problem, least = at_512(data, kind, split, index)
    return Case(index, problem).to_gap(least, GAP)


def main(store: Store, kind: str) -> Contest:
    twins = [entrant(TWINS[kind], inner=inner) for inner in (10, 5, 20)]
    return Contest(
        f"paper-race-{kind}",
        kind,
        lambda split, index: case_at_512(store.data, kind, split, index),
        {OURS: [entrant(f"guarded-{kind}-512")], TWIN: twins} | FIELDS[kind],
        most=150,
    )


def paper_race_huber_tv(store: Store) -> Rows:
    return contest_rows(store, main(store, "huber-tv"))


def paper_race_wavelet(store: Store) -> Rows:
    return contest_rows(store, main(store, "wavelet"))


def paper_race_tuning(store: Store) -> Rows:
    return trial_rows(store, (main(store, kind) for kind in FIELDS))


TABLES = paper_race_huber_tv, paper_race_wavelet, paper_race_tuning
