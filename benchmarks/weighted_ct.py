"""Tune weighted CT on validation slices: python benchmarks/weighted_ct.py <task> <folder>

`weight` finds the prior's weight with the least error. `rivals` races the classical solvers'
settings from FBP to 1 HU from a float64 minimiser. The seconds include each solver's set-up.
"""

import argparse
import statistics
from collections.abc import Iterator

import torch
from timing import row, table

import deviopt as dv
from deviopt.families.base import evenly_chosen
from deviopt.families.weighted import usual_prior
from deviopt.operators.ray import backends

MOST = 300  # iterations


def hounsfield(x: torch.Tensor, other: torch.Tensor) -> float:
    return 1000 * float((x - other).square().mean().sqrt())


def scans(scanner: dv.WeightedScanner, folder: str, count: int) -> Iterator[tuple]:
    slices = dv.open_images(folder)
    for index in evenly_chosen(len(slices), count):
        image = scanner.image_of(slices[index])
        yield scanner.truth(image), *scanner.measure(image, seed=index)


def weight(scanner: dv.WeightedScanner, folder: str, count: int) -> None:
    errors = {strength: [] for strength in (0.25, 0.5, 1, 2, 4)}
    for truth, y, counts in scans(scanner, folder, count):
        x = None
        for strength in reversed(errors):
            prior = usual_prior("huber_tv", scanner, strength)
            problem = dv.pwls_problem(scanner.operator, y, counts, prior)
            x = dv.solve(problem, dv.LBFGSB(scaling=1), MOST, x0=x, tolerance=1e-4, history=False).x
            errors[strength].append(hounsfield(x, truth))
    table("strength", "weight", "mean RMS error, HU")
    for strength, values in errors.items():
        chosen = usual_prior("huber_tv", scanner, strength).weight
        row(strength, f"{chosen:.3g}", f"{statistics.mean(values):.1f}")


def rivals(scanner: dv.WeightedScanner, folder: str, count: int) -> None:
    solvers = {f"LBFGSB(scaling={e})": dv.LBFGSB(scaling=e) for e in (0, 1, 1.25)}
    solvers |= {f"OSMomentum({count})": dv.OSMomentum(count) for count in (6, 12)}
    solvers |= {f"OSLALM({count})": dv.OSLALM(count) for count in (6, 12, 24)}
    solvers["SPDHG(subsets=10, diagonal=True)"] = dv.SPDHG(subsets=10, diagonal=True)
    prior, runs = usual_prior("huber_tv", scanner), {name: [] for name in solvers}
    for _, y, counts in scans(scanner, folder, count):
        exact = dv.pwls_problem(scanner.operator, y.double(), counts.double(), prior)
        minimiser = dv.solve(exact, dv.LBFGSB(scaling=1), 2000, tolerance=1e-6, history=False).x

        def is_close(_: int, state: dv.State, minimiser: torch.Tensor = minimiser) -> bool:
            return hounsfield(state.x, minimiser) <= 1

        for name, solver in solvers.items():
            dv.solve(dv.pwls_problem(scanner.operator, y, counts, prior), solver, 1)  # compiles
            backends.projectors_for.cache_clear()  # so that the run pays for its operator's tables
            backends._in_use.clear()
            factor, transform = scanner.operator.unscaled()
            problem = dv.pwls_problem(
                factor * dv.RayTransform(transform.geometry), y, counts, prior
            )
            result = dv.solve(problem, solver, MOST, history=False, callback=is_close)
            costs = float(result.operator_calls[-1]), float(result.seconds[-1])
            runs[name].append((*costs, hounsfield(result.x, minimiser)))
    table("solver", "operator calls", "seconds", "furthest end, HU")
    for name, outcomes in runs.items():
        calls, seconds, distances = zip(*outcomes, strict=True)
        bound = "> " * (max(distances) > 1)
        means = f"{bound}{statistics.mean(calls):.0f}", f"{bound}{statistics.mean(seconds):.1f}"
        row(f"`{name}`", *means, f"{max(distances):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["weight", "rivals"])
    parser.add_argument("folder")
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--slices", type=int, default=2)
    given = parser.parse_args()
    dv.reuse_memory()
    task = weight if given.task == "weight" else rivals
    task(dv.WeightedScanner(given.size), given.folder, given.slices)
