"""guarded-ct-3d against its twin and the classical solvers, and the tuning of those."""

from functools import cache
from pathlib import Path

import torch
from optima import hounsfield
from races import gain, shown
from store import Rows, Store
from weighted_scans import Scan

import deviopt as dv
from deviopt.evaluation.race import Case, Outcome, run_to_goal
from deviopt.io.images.volumes import read_volume
from deviopt.problems.family import held_out_seeds
from deviopt.tomography.ct.scanner import usual_prior

STRENGTH = 2.0  # by `cone_weight`
TUNING_SIZE = 64
VOLUMES = "the patient", "phantom 1", "phantom 2"
TWIN_CHANGES = {
    "prior_share": (0.1, 0.9),
    "ladder": (2.0, 4.0),
    "anisotropy": (0.1, 0.35),
    "smoothing": (0.045, 0.14),
    "diagonal": (0.001, 0.016),
    "memory": (6, 10),
    "period": (10,),
}
BEST_TWIN = {"ladder": 2.0, "memory": 6, "period": 10}
SUBSETS = 12, 15, 18  # at 64³, which has half of the views, 6 is the best


def volume(data: Path, split: str, index: int) -> torch.Tensor:
    """No third patient has a volume, so validation uses training's."""
    if index:
        return torch.tensor(dv.ellipsoid_phantom(256, held_out_seeds(split, 8)[index - 1]))
    name = "pet/STS_001_crop/CT.nii.gz" if split == "test" else "ct-volume/LIDC-IDRI-0001.nii.gz"
    return torch.tensor(1 + read_volume(data / name).values / 1000).relu()


@cache
def scan(data: Path, split: str, index: int, size: int, strength: float = STRENGTH) -> Scan:
    scanner = dv.ConeScanner(size)
    (factor, A), prior = scanner.operator.unscaled(), usual_prior("huber_tv", scanner, strength)
    return Scan(factor, A.geometry, *scanner.measure(volume(data, split, index), index), prior)


def cone_weight(store: Store) -> Rows:
    def error(strength: float, index: int) -> float:
        problem = scan(store.data, "val", index, TUNING_SIZE, strength).problem()
        truth = dv.ConeScanner(TUNING_SIZE).truth(volume(store.data, "val", index))
        return hounsfield(dv.solve(problem, dv.load_solver("guarded-ct"), 20).x, truth)

    errors = store("cone-weight", (1, 2, 4, 8, 16), lambda s: [error(s, i) for i in range(3)])
    yield "strength", *(f"{name}, HU" for name in VOLUMES)
    for strength, values in errors.items():
        yield strength, *(f"{value:.1f}" for value in values)


def tuning_cases(data: Path) -> list[Case]:
    return [scan(data, "val", index, TUNING_SIZE).case() for index in (0, 1)]


def tuning(store: Store, name: str, solvers: dict[str, dv.Solver]) -> Rows:
    def measure(label: str) -> list[Outcome]:
        return [run_to_goal(one, solvers[label], 120) for one in tuning_cases(store.data)]

    yield "solver", "operator calls", "seconds"
    for label, values in store(name, solvers, measure).items():
        outcomes = [Outcome(*outcome) for outcome in values]
        yield f"`{label}`", shown(outcomes, "calls"), shown(outcomes, "seconds")


def cone_twin(store: Store) -> Rows:
    changes = [
        {},
        BEST_TWIN,
        BEST_TWIN | {"prior_share": 0.9},
        *({key: v} for key, values in TWIN_CHANGES.items() for v in values),
    ]
    labels = (", ".join(f"{k}={v}" for k, v in change.items()) or "defaults" for change in changes)
    solvers = (dv.GuardedQuasiNewton(**change) for change in changes)
    return tuning(store, "cone-twin", dict(zip(labels, solvers, strict=True)))


def cone_rivals(store: Store) -> Rows:
    solvers = [*map(dv.OSLALM, (2, 3, 4, 5, 6, 8)), *map(dv.OSMomentum, (2, 3, 4))]
    named = {f"{type(solver).__name__}({solver.subsets})": solver for solver in solvers}
    named |= {f"LBFGSB(scaling={s})": dv.LBFGSB(scaling=s) for s in (0.8, 1)}
    return tuning(store, "cone-rivals", named)


def cone_starts(store: Store) -> Rows:
    """Whether FDK is the better start for each kind of solver in the race."""
    solvers = {
        "`guarded-ct-3d`": dv.load_solver("guarded-ct-3d"),
        "its tuned twin": dv.GuardedQuasiNewton(**BEST_TWIN),
        "`OSLALM(6)`": dv.OSLALM(6),
        "`LBFGSB(scaling=1)`": dv.LBFGSB(scaling=1),
    }

    def measure(label: str) -> list[list[Outcome]]:
        cases = tuning_cases(store.data)
        return [
            [run_to_goal(one, solvers[label], 400, x0) for one in cases] for x0 in ("fbp", "zero")
        ]

    yield "solver", "calls from FDK", "calls from zero"
    for label, by_start in store("cone-starts", solvers, measure).items():
        yield label, *(shown([Outcome(*one) for one in values], "calls") for values in by_start)


def cone_race(store: Store) -> Rows:
    entrants = {
        "`guarded-ct-3d`": dv.load_solver("guarded-ct-3d"),
        "its tuned twin": dv.GuardedQuasiNewton(**BEST_TWIN),
        **{f"`OSLALM({subsets})`": dv.OSLALM(subsets) for subsets in SUBSETS},
        "`LBFGSB(scaling=1)`": dv.LBFGSB(scaling=1),
    }

    def measure(name: str) -> dict[str, list[Outcome]]:
        case = scan(store.data, "test", VOLUMES.index(name), 128).case()
        return {label: [run_to_goal(case, solver, 150)] for label, solver in entrants.items()}

    rounds = store("cone-race", VOLUMES, measure).values()
    outcomes = {name: [Outcome(*one[name][0]) for one in rounds] for name in entrants}
    ours = next(iter(outcomes.values()))
    yield "solver", *VOLUMES, "calls over ours", "seconds over ours"
    for name, theirs in outcomes.items():
        spent = (
            f"{'over ' * (not one.arrived)}{one.calls:.0f} calls, {one.seconds:.1f} s"
            for one in theirs
        )
        gains = ("" if theirs is ours else gain(theirs, ours, w) for w in ("calls", "seconds"))
        yield name, *spent, *gains


TABLES = cone_race, cone_weight, cone_twin, cone_rivals, cone_starts
