"""Tune weighted CT on validation slices: python benchmarks/weighted_ct.py <task> <folder>

`weight` finds the prior's weight with the least error. `rivals` and `twin` race the settings of
the classical solvers, and of the untrained `GuardedQuasiNewton`, from FBP to 1 HU.
"""

import argparse
import statistics
from pathlib import Path

from timing import row, table
from weighted_scans import hounsfield, race, shown, simulated

import deviopt as dv
from deviopt.families.base import evenly_chosen
from deviopt.families.weighted import usual_prior

MOST = 250  # iterations
BEST_TWIN = {"prior_share": 0.6, "diagonal": 0.001, "memory": 40, "period": 10}
SETTINGS = {
    "rivals": {
        dv.LBFGSB: [{"scaling": 0}, {"scaling": 0.8}, {"scaling": 1}, {"scaling": 1, "memory": 20}],
        dv.OSMomentum: [{"subsets": count} for count in (12, 18)],
        dv.OSLALM: [{"subsets": count} for count in (9, 12, 15, 18)],
        dv.SPDHG: [{"subsets": 12, "diagonal": True, "gamma": g} for g in (1e-5, 3e-5, 1e-4, 1e-3)],
    },
    "twin": {
        dv.GuardedQuasiNewton: [
            {},
            *({"prior_share": value} for value in (0.15, 0.6)),
            *({"ladder": value} for value in (2, 4)),
            *({"anisotropy": value} for value in (0.1, 0.3)),
            *({"smoothing": value} for value in (0.05, 0.13)),
            *({"diagonal": value} for value in (0.001, 0.016)),
            *({"memory": value} for value in (10, 40)),
            *({"period": value} for value in (2, 10)),
            BEST_TWIN,
        ]
    },
}


def weight(scanner: dv.WeightedScanner, folder: Path, count: int) -> None:
    errors, slices = {strength: [] for strength in (0.25, 0.5, 1, 2, 4)}, dv.open_images(folder)
    for index in evenly_chosen(len(slices), count):
        image = scanner.image_of(slices[index])
        data = scanner.measure(image, seed=index)
        for strength, values in errors.items():
            problem = dv.pwls_problem(
                scanner.operator, *data, usual_prior("huber_tv", scanner, strength)
            )
            x = dv.solve(problem, dv.GuardedQuasiNewton(), MOST, tolerance=1e-4, history=False).x
            values.append(hounsfield(x, scanner.truth(image)))
    table("strength", "weight", "mean RMS error, HU")
    for strength, values in errors.items():
        chosen = usual_prior("huber_tv", scanner, strength).weight
        row(strength, f"{chosen:.3g}", f"{statistics.mean(values):.1f}")


def tune(task: str, scanner: dv.WeightedScanner, folder: Path, count: int) -> None:
    solvers = {
        f"{kind.__name__}({', '.join(f'{k}={v}' for k, v in settings.items())})": kind(**settings)
        for kind, choices in SETTINGS[task].items()
        for settings in choices
    }
    scans = list(simulated(scanner, usual_prior("huber_tv", scanner), folder, count))
    table("solver", "operator calls", "seconds", "furthest end, HU")
    for name, outcomes in race(scans, solvers, MOST).items():
        furthest = max(outcome.distance for outcome in outcomes)
        row(f"`{name}`", shown(outcomes, "calls"), shown(outcomes, "seconds"), f"{furthest:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["weight", *SETTINGS])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--slices", type=int, default=2)
    given = parser.parse_args()
    dv.reuse_memory()
    arguments = dv.WeightedScanner(given.size), given.folder, given.slices
    if given.task == "weight":
        weight(*arguments)
    else:
        tune(given.task, *arguments)
