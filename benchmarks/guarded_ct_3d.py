"""Race guarded-ct-3d at 128³: python benchmarks/guarded_ct_3d.py <task> <data folder>

`race` is the table, on volumes that training has not seen. `prepare` only finds their minimisers,
and may share the machine. `weight`, `twin` and `rivals` choose settings on validation volumes.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from timing import row, table
from weighted_scans import Scan, gain, hounsfield, mean, minimiser, race, shown

import deviopt as dv
from deviopt.families.base import held_out_seeds
from deviopt.families.weighted import usual_prior
from deviopt.io.images.volumes import read_volume

STRENGTH = 2.0  # by `weight`
OURS = "`guarded-ct-3d`"
TWIN_CHANGES = {
    "prior_share": (0.1, 0.9),
    "ladder": (2.0, 4.0),
    "anisotropy": (0.1, 0.35),
    "smoothing": (0.045, 0.14),
    "diagonal": (0.001, 0.016),
    "memory": (6, 10),
    "period": (10,),
}
BEST_TWIN: dict = {}
BEST_SUBSETS = 4


def volumes(data: Path, split: str, phantoms: int) -> Iterator[torch.Tensor]:
    """A patient, and phantoms. No other patient has a volume, so validation uses training's."""
    name = "pet/STS_001_crop/CT.nii.gz" if split == "test" else "ct-volume/LIDC-IDRI-0001.nii.gz"
    yield torch.tensor(1 + read_volume(data / name).values / 1000).relu()
    yield from (
        torch.tensor(dv.ellipsoid_phantom(256, s)) for s in held_out_seeds(split, 8)[:phantoms]
    )


def scans(given: argparse.Namespace, split: str, strength: float = STRENGTH) -> list[Scan]:
    scanner = dv.ConeScanner(given.size)
    (factor, A), prior = scanner.operator.unscaled(), usual_prior("huber_tv", scanner, strength)
    return [
        Scan(factor, A.geometry, *scanner.measure(volume, seed), prior)
        for seed, volume in enumerate(volumes(given.data, split, given.phantoms))
    ]


def prepare(given: argparse.Namespace) -> None:
    for scan in scans(given, given.split):
        minimiser(scan)


def weight(given: argparse.Namespace) -> None:
    truths = [*map(dv.ConeScanner(given.size).truth, volumes(given.data, "val", given.phantoms))]
    table("strength", "RMS error of each volume, HU")
    for strength in (1, 2, 4, 8, 16):
        found = (
            dv.solve(s.problem(), dv.load_solver("guarded-ct"), 20).x
            for s in scans(given, "val", strength)
        )
        row(
            strength,
            ", ".join(f"{hounsfield(*pair):.1f}" for pair in zip(found, truths, strict=True)),
        )


def tuned(given: argparse.Namespace, solvers: dict[str, dv.Solver], most: int) -> None:
    table("solver", "operator calls", "seconds")
    for name, outcomes in race(scans(given, "val"), solvers, most).items():
        row(name, shown(outcomes, "calls"), shown(outcomes, "seconds"))


def twin(given: argparse.Namespace) -> None:
    changes = [{}, BEST_TWIN, *({key: v} for key, values in TWIN_CHANGES.items() for v in values)]
    tuned(given, {str(change): dv.GuardedQuasiNewton(**change) for change in changes}, 120)


def rivals(given: argparse.Namespace) -> None:
    solvers = [*map(dv.OSLALM, (2, 3, 4, 5, 6, 8)), *map(dv.OSMomentum, (2, 3, 4))]
    named = {f"{type(solver).__name__}({solver.subsets})": solver for solver in solvers}
    tuned(given, named | {f"LBFGSB(scaling={s})": dv.LBFGSB(scaling=s) for s in (0.8, 1)}, 120)


def main(given: argparse.Namespace) -> None:
    entrants = {
        OURS: dv.load_solver(given.weights),
        "its tuned twin": dv.GuardedQuasiNewton(**BEST_TWIN),
        f"`OSLALM({BEST_SUBSETS})`": dv.OSLALM(BEST_SUBSETS),
        "`LBFGSB(scaling=1)`": dv.LBFGSB(scaling=1),
    }
    outcomes = race(scans(given, given.split), entrants, most=200)
    table(
        "solver",
        "operator calls",
        "seconds",
        "calls over ours",
        "seconds over ours",
        "the patient's seconds",
    )
    for name, theirs in outcomes.items():
        gains = (gain(theirs, outcomes[OURS], what) for what in ("calls", "seconds"))
        row(
            name,
            shown(theirs, "calls"),
            shown(theirs, "seconds"),
            *gains,
            f"{mean(theirs[:1], 'seconds'):.1f}",
        )


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (prepare, weight, twin, rivals)} | {"race": main}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--phantoms", type=int, default=2)
    parser.add_argument("--weights", default="guarded-ct-3d")
    arguments = parser.parse_args()
    dv.reuse_memory()
    tasks[arguments.task](arguments)
