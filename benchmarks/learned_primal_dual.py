"""The learned primal-dual solvers against PDHG whose steps are tuned for n = 10.

python benchmarks/learned_primal_dual.py <CT folder with val/ and test/> <PET volume> <its CT>

CT is tuned on validation slices, and PET on validation phantoms. Both sides share each start.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import torch
from timing import row, table

import deviopt as dv
from deviopt.evaluation.report import figure
from deviopt.families.splits import folder_splits, pet_splits, phantom_splits

MARKS = [10, 20, 50]


def posed(scanner, make, slices) -> list[dv.Problem]:
    return [scanner.pose(make, scanner.image_of(item), seed) for seed, item in enumerate(slices)]


def tuned(problems: list[dv.Problem], start: str, grid: list[list[float]]) -> dv.PDHG:
    """The best of a grid of the two γ and of both kinds of step, then of its neighbours."""
    starts = [dv.solve(problem, dv.PDHG(), 0, x0=start).x for problem in problems]

    def value(solver: dv.PDHG) -> float:
        pairs = zip(problems, starts, strict=True)
        return sum(float(dv.solve(p, solver, 10, x0=x, history=False).objective) for p, x in pairs)

    choices = product(product(*grid), [False, True])
    best = min((dv.PDHG(gamma=list(g), diagonal=d) for g, d in choices), key=value)
    near = (np.multiply(best.gamma, change) for change in product([0.6, 1, 1.6], repeat=2))
    return min((dv.PDHG(gamma=g.tolist(), diagonal=best.diagonal) for g in near), key=value)


def compare(name: str, tuning: list[dv.Problem], tests: list[dv.Problem], grid: list) -> None:
    learned = dv.load_solver(name)
    start = learned.default_start(tests[0])
    rival = tuned(tuning, start, grid)
    solvers = {f"PDHG, γ = {np.round(rival.gamma, 1).tolist()}, diagonal = {rival.diagonal}": rival}
    solvers |= {"untrained": dv.DeviationPrimalDual(), name: learned}
    gaps = []
    for problem in tests:
        runs = [dv.solve(problem, solver, 50, x0=start).objective for solver in solvers.values()]
        optimum = dv.solve(problem, dv.SPDHG(diagonal=True), 80, x0=start, history=False).objective[
            -1
        ]
        gaps.append(torch.stack(runs) - optimum)
    gaps = torch.stack(gaps)
    table(f"{len(tests)} slices", *(f"n = {n}" for n in MARKS), "gain at 10 (worst slice)")
    for i, label in enumerate(solvers):
        gain, each = gaps[:, 0, 10].mean() / gaps[:, i, 10].mean(), gaps[:, 0, 10] / gaps[:, i, 10]
        means = (figure(float(gaps[:, i, n].mean())) for n in MARKS)
        row(label, *means, f"{gain:.1f}× ({each.min():.1f}×)")
    long = dv.solve(tests[0], learned, 3000, history=False).objective[-1]
    other = dv.solve(tests[0], dv.SPDHG(diagonal=True), 400, x0=start, history=False).objective[-1]
    print(f"\nF on one slice: {long:.10g} at n = 3000, and {other:.10g} after 400 epochs of SPDHG")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("ct", "pet", "attenuation"):
        parser.add_argument(argument)
    arguments = parser.parse_args()
    splits, pose = folder_splits(arguments.ct), partial(posed, dv.Scanner(), dv.tv_problem)
    grid = [[0.5, 1.5, 4, 12], [10, 50, 300, 2000]]
    compare("primal-dual-tv-128", pose(splits.val[5::10]), pose(splits.test[2::4]), grid)

    pose = partial(posed, dv.PetScanner(), partial(dv.pet_problem, prior=dv.TotalVariation(0.003)))
    phantoms = phantom_splits(held_out=2, size=256, kind="emission").val
    real = pet_splits(arguments.pet, arguments.attenuation).test[5::10]
    compare(
        "primal-dual-pet-128",
        pose(phantoms),
        pose(real),
        [[100, 300, 1e3, 3e3], [3e3, 1e4, 3e4, 1e5]],
    )
