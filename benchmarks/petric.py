"""Epochs to PETRIC's pass mark, for SVRG and BSREM at three count levels and prior strengths.

python benchmarks/petric.py <PET volume> <its CT>

An epoch is one whole projection and backprojection, so SVRG pays for its snapshots. SVRG runs with
its defaults and as `svrg_long_steps`, and must hold the mark for ten updates. BSREM is favoured: it
gets the best of three step rules on the very problem, and has only to meet the mark at the end of
two epochs in a row.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import torch
from timing import row, table

import deviopt as dv
from deviopt.evaluation.petric import HOLD, LIMITS, PetricMeasures
from deviopt.evaluation.reference import CONVERGING_SVRG
from deviopt.families.splits import pet_splits
from deviopt.solvers.meter import Meter, Metered
from deviopt.solvers.stochastic import DecayingSteps, PiecewiseSteps

COUNTS, STRENGTHS, RULES = [1e5, 1e6, 1e7], [0.001, 0.003, 0.01], [(1, 0.1), (2, 0.1), (1, 0.5)]
OURS = {
    "SVRG": dv.SVRG(updates=1),
    "long steps": replace(CONVERGING_SVRG, step_rule=PiecewiseSteps([2.0], []), updates=1, seed=0),
}
MOST = 400


def iterates(problem: dv.Problem, solver: dv.SVRG) -> Iterator[tuple[float, torch.Tensor]]:
    """Epochs since the OSEM start, and the image. `solve` cannot stop on a mark that must hold."""
    start, meter = dv.solve(problem, solver, 0).x, Meter(problem.y.device)
    problem = problem.with_operator(Metered(problem.operator, meter))
    state = solver.init(problem, start)
    while True:
        state = solver.step(problem, state)
        yield meter.calls / 2, state.x


def epochs(
    problem: dv.Problem, measures: PetricMeasures, solver: dv.SVRG, hold: int, most: float
) -> float:
    """Until the mark is first met for `hold` iterations; infinite if not within `most`."""
    streak = []
    for spent, x in iterates(problem, solver):
        values = measures(x)
        streak = [*streak, spent] if all(values[n] <= LIMITS[n] for n in LIMITS) else []
        if len(streak) == hold or (spent > most and not streak):
            break
    return streak[0] if streak else torch.inf


def shown(spent: float, most: float) -> str:
    return f"> {most:.0f}" if spent == torch.inf else f"{spent:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("pet", "ct"):
        parser.add_argument(argument)
    arguments = parser.parse_args()
    slices = pet_splits(arguments.pet, arguments.ct).test
    table("β", "counts", *OURS, "BSREM", "RMSE of the reference's last third")
    for beta, counts in product(STRENGTHS, COUNTS):
        make = partial(dv.pet_problem, prior=dv.RelativeDifference(beta, epsilon=1e-7 * counts))
        problem = dv.PetScanner(counts=counts).pose(make, slices[len(slices) // 2].image(), 0)
        converge = partial(dv.solve, problem, CONVERGING_SVRG, history=False)
        early = converge(round(0.12 / beta) + 30).x
        measures = PetricMeasures(converge(round(0.06 / beta) + 15, x0=early).x)
        ours = [epochs(problem, measures, solver, HOLD, MOST) for solver in OURS.values()]
        most, theirs = max(3.1 * min(ours[0], MOST), 60), torch.inf
        for rule in RULES:
            bsrem = dv.BSREM(step_rule=DecayingSteps(*rule))
            theirs = min(theirs, epochs(problem, measures, bsrem, 2, min(most, theirs)))
        cells = [shown(n, MOST) for n in ours] + [shown(theirs, most)]
        row(beta, f"{counts:.0e}", *cells, f"{measures(early)['object RMSE']:.0e}")
