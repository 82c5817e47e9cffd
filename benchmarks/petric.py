"""Epochs to PETRIC's pass mark, for SVRG and BSREM at three count levels and prior strengths.

python benchmarks/petric.py <PET volume> <its CT>

An epoch is one whole projection and backprojection, so SVRG pays for its snapshots. BSREM's steps
are tuned on a phantom for each prior strength. SVRG keeps its defaults.
"""

import argparse
from dataclasses import replace
from functools import partial
from itertools import product

import torch
from timing import row, table

import deviopt as dv
from deviopt.data.splits import pet_splits
from deviopt.evaluation.petric import LIMITS, PetricMeasures, first_pass
from deviopt.solvers.stochastic import DecayingSteps

COUNTS, STRENGTHS, SUBSETS, MOST = [1e5, 1e6, 1e7], [0.001, 0.003, 0.01], 25, 150


def posed(images: torch.Tensor, counts: float, beta: float) -> tuple[dv.Problem, PetricMeasures]:
    prior = dv.RelativeDifference(beta, epsilon=1e-7 * counts)
    problem = dv.PetScanner(counts=counts).pose(partial(dv.pet_problem, prior=prior), images, 0)
    converged = dv.solve(problem, dv.SVRG(seed=1), 120, history=False).x
    return problem, PetricMeasures(converged)


def epochs(problem: dv.Problem, measures: PetricMeasures, solver: dv.SVRG) -> float | None:
    """A run by epochs shows how far a run by single updates has to go."""
    for length in (20, MOST):
        rough = dv.solve(problem, solver, length, measures=measures).diagnostics
        within = torch.stack([rough[name] <= limit for name, limit in LIMITS.items()]).all(0)
        if len(held := (within[1:] & within[:-1]).nonzero()):
            updates = SUBSETS * (int(held[0]) + 3)
            run = dv.solve(problem, replace(solver, updates=1), updates, measures=measures)
            update = first_pass({name: run.diagnostics[name].tolist() for name in LIMITS})
            return update and float(run.operator_calls[update] - run.operator_calls[0]) / 2
    return None


def tuned_bsrem(beta: float) -> dv.BSREM:
    problem, measures = posed(torch.tensor(dv.emission_phantom(128, 0)), 1e6, beta)

    def error(solver: dv.BSREM) -> float:
        end = measures(dv.solve(problem, solver, 30, history=False).x)
        return max(float(end[name].nan_to_num(1e9)) / limit for name, limit in LIMITS.items())

    rules = product([0.5, 1, 2], [0.1, 0.3, 1])
    return min((dv.BSREM(step_rule=DecayingSteps(*rule)) for rule in rules), key=error)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("pet", "ct"):
        parser.add_argument(argument)
    arguments = parser.parse_args()
    slices = pet_splits(arguments.pet, arguments.ct).test
    images = slices[len(slices) // 2].image()
    table("β", "BSREM's steps", "counts", "SVRG", "BSREM", "ratio")
    for beta in STRENGTHS:
        bsrem = tuned_bsrem(beta)
        steps = f"{bsrem.step_rule.first}/(1 + {bsrem.step_rule.decay}·epoch)"
        for counts in COUNTS:
            ours, theirs = map(partial(epochs, *posed(images, counts, beta)), (dv.SVRG(), bsrem))
            shown = (f"{n:.1f}" if n else f"> {MOST}" for n in (ours, theirs))
            gain = f"{'> ' * (not theirs)}{(theirs or MOST) / ours:.1f}×" if ours else "–"
            row(beta, steps, f"{counts:.0e}", *shown, gain)
