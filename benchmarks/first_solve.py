"""Seconds with all set-up, in the paper's setting: python benchmarks/first_solve.py <folder>

Each solver meets the geometry for the first time, and runs to the same gap as in rivals.py.
"""

import argparse
from itertools import product
from pathlib import Path

import torch
from rivals import GAP, PROBLEMS, configured
from timing import forget_geometries, mean_and_worst, row, table

import deviopt as dv
from deviopt.families.base import evenly_chosen

MOST, STARTS = 150, ("zero", "fbp")


def compare(kind: str, scanner: dv.Scanner, sinograms: list[torch.Tensor]) -> None:
    (make, _, rivals), guarded = PROBLEMS[kind], dv.load_solver(f"guarded-{kind}-512")
    solvers = {f"`guarded-{kind}-512`": guarded, "its untrained twin": type(guarded)()}
    solvers[f"`{rivals[1]}`"] = configured(rivals[1])
    factor, transform = scanner.operator.unscaled()
    for solver in solvers.values():  # compiles the kernels
        dv.solve(make(scanner.operator, sinograms[0]), solver, 1)
    runs = {entry: [] for entry in product(solvers, STARTS)}
    for y in sinograms:
        problem = make(scanner.operator, y)
        near = dv.solve(problem, guarded, 20).x
        target = (1 + GAP) * dv.ReferenceRun(iterations=12).starting_at(problem, near).value
        for (name, start), outcomes in runs.items():
            forget_geometries()
            problem = make(factor * dv.RayTransform(transform.geometry), y)
            run = dv.solve(problem, solvers[name], MOST, x0=start, target=target)
            outcomes.append((float(run.operator_calls[-1]), float(run.seconds[-1]), run.stopped))
    for name in solvers:
        cells = []
        for start in STARTS:
            calls, seconds, arrived = zip(*runs[name, start], strict=True)
            cells += (
                mean_and_worst(calls, 0, all(arrived)),
                mean_and_worst(seconds, 1, all(arrived)),
            )
        row(name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--slices", type=int, default=8)
    given = parser.parse_args()
    dv.reuse_memory()
    scanner, slices = dv.Scanner(512), dv.open_images(given.folder)
    chosen = evenly_chosen(len(slices), given.slices)
    sinograms = [scanner.measure(slices[index].image(512), seed=index) for index in chosen]
    table("solver", "calls from zero", "seconds", "calls from FBP", "seconds")
    for kind in PROBLEMS:
        compare(kind, scanner, sinograms)
