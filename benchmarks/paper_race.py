"""The guarded solvers against their twins and the classical field, on the paper's problems."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
from contest import OURS, RIVAL, TWIN, Contest, contest_rows, entrant, summary_rows, trial_rows
from optima import optimum
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.race import Case
from deviopt.evaluation.reference import best_classical
from deviopt.tomography.measured.choice import scan_model
from deviopt.tomography.simulation.splits import bundled_splits

GAP, GAP_ELSEWHERE = 1e-5, 1e-4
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
ELSEWHERE = {  # the scanner's changes at 256², and the factor on the prior's weight
    "60 views": ({"views": 60}, 1),
    "a 90° arc": ({"arc": 90, "views": 128}, 1),
    "fan beam": ({"beam": "fan"}, 1),
    "4 × the noise": ({"noise": 0.2}, 1),
    "0.1 × the weight": ({}, 0.1),
    "10 × the weight": ({}, 10),
    "data × 1,000": ({"gain": 1000}, 1),
}
UNFAMILIAR = "a skull and ellipses"
TA, TB = ("htc2022_ta_full.mat", 0), ("htc2022_tb_full.mat", 0)
MEASURED = {  # a file and its slice; each is tuned on the scan that is most like it
    "tooth": {"test": ("tooth.h5", 0), "val": ("tooth.h5", 1)},
    "Helsinki `ta`": {"test": TA, "val": TB},
    "Helsinki `tb`": {"test": TB, "val": TA},
}


def posed(kind: str, scanner: dv.Scanner, y: torch.Tensor, strength: float = 1) -> dv.Problem:
    A, gain = scanner.operator, scanner.gain
    if kind == "wavelet":
        return dv.wavelet_problem(A, y, 0.0005 * strength * gain)
    return dv.huber_tv_problem(A, y, 0.0015 * strength * gain, 0.01 * gain)


def optimum_of(kind: str, name: str, problem: dv.Problem, gap: float) -> float:
    """The guarded solver comes close, and the best classical one has the last word."""
    solvers = [dv.load_solver(f"guarded-{kind}-512"), best_classical(problem)]
    return optimum(f"{kind} {name}", problem, solvers, gap / 10, first=4)


@cache
def scanner_at_512() -> dv.Scanner:
    return dv.Scanner(512)


def at_512(data: Path, kind: str, split: str, index: int) -> tuple[dv.Problem, float]:
    """The problem, and its F* from float64."""
    scanner = scanner_at_512()
    y = scanner.measure(dv.open_images(data / "ct" / split)[index].image(512), seed=index)
    return posed(kind, scanner, y), optimum_of(kind, "", posed(kind, scanner, y.double()), GAP)


def case_at_512(data: Path, kind: str, split: str, index: int) -> Case:
    problem, least = at_512(data, kind, split, index)
    return Case(index, problem).to_gap(least, GAP)


def ours(kind: str, inners: tuple[int, ...] = (10, 5, 20)) -> dict:
    twins = [entrant(TWINS[kind], inner=inner) for inner in inners]
    return {OURS: [entrant(f"guarded-{kind}-512")], TWIN: twins}


def main(store: Store, kind: str) -> Contest:
    return Contest(
        f"paper-race-{kind}",
        kind,
        lambda split, index: case_at_512(store.data, kind, split, index),
        ours(kind) | FIELDS[kind],
        most=150,
    )


def elsewhere(store: Store, kind: str) -> list[Contest]:
    def to_gap(name: str, problem: dv.Problem) -> Case:
        return Case(0, problem).to_gap(
            optimum_of(kind, name, problem, GAP_ELSEWHERE), GAP_ELSEWHERE
        )

    def simulated(name: str, image: torch.Tensor, seed: int) -> Case:
        changes, strength = ELSEWHERE.get(name, ({}, 1))
        scanner = dv.Scanner(256, **changes)
        return to_gap(name, posed(kind, scanner, scanner.measure(image, seed), strength))

    def patient(name: str, split: str, index: int) -> Case:
        return simulated(name, dv.open_images(store.data / "ct" / split)[index].image(256), index)

    def unfamiliar(_: str, index: int) -> Case:
        """The skull, and then phantoms."""
        if index == 0:
            return simulated(UNFAMILIAR, bundled_splits().train[0].image(256), index)
        return simulated(UNFAMILIAR, torch.tensor(dv.ellipse_phantom(256, index)), index)

    def measured(name: str, split: str, _: int) -> Case:
        file, index = MEASURED[name][split]
        model = scan_model(store.data / "sinograms" / file, kind.replace("-", "_"))
        return to_gap("measured", model.problem(index))

    def race(name: str, case: Callable[[str, int], Case], **indices: Sequence[int]) -> Contest:
        return Contest(f"elsewhere-{kind}", name, case, roles, most=1500, **indices)

    field = [candidate for candidates in FIELDS[kind].values() for candidate in candidates]
    roles = ours(kind, inners=(10, 5, 20, 40)) | {RIVAL: field}
    return [
        race(UNFAMILIAR, unfamiliar, validation=[8], tests=range(8)),
        *(race(name, partial(patient, name)) for name in ELSEWHERE),
        *(race(name, partial(measured, name), validation=[0], tests=[0]) for name in MEASURED),
    ]


def paper_race_huber_tv(store: Store) -> Rows:
    return contest_rows(store, main(store, "huber-tv"))


def paper_race_wavelet(store: Store) -> Rows:
    return contest_rows(store, main(store, "wavelet"))


def paper_race_further(store: Store) -> Rows:
    """Without set-up, which takes most of the preconditioned rival's time."""
    first = main(store, "wavelet")
    further = replace(
        first,
        file="paper-race-further",
        set_up=False,
        roles=ours("wavelet") | {RIVAL: FIELDS["wavelet"]["classical, preconditioned"]},
    )
    return contest_rows(store, further)


def paper_race_tuning(store: Store) -> Rows:
    return trial_rows(store, (main(store, kind) for kind in FIELDS))


def elsewhere_huber_tv(store: Store) -> Rows:
    return summary_rows(store, "Huber-TV", elsewhere(store, "huber-tv"))


def elsewhere_wavelet(store: Store) -> Rows:
    return summary_rows(store, "wavelet", elsewhere(store, "wavelet"))


def elsewhere_tuning(store: Store) -> Rows:
    return trial_rows(store, (contest for kind in FIELDS for contest in elsewhere(store, kind)))


TABLES = (
    paper_race_huber_tv,
    paper_race_wavelet,
    paper_race_further,
    paper_race_tuning,
    elsewhere_huber_tv,
    elsewhere_wavelet,
    elsewhere_tuning,
)
