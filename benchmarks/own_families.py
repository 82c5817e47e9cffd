"""Train GuardedQuasiNewton on two of the examples: python benchmarks/own_families.py [names]

Training runs on one thread. The table counts the iterations to a relative gap of 1e-5.
"""

import argparse
import importlib
import sys
import time
from pathlib import Path

import torch
from timing import row, table

import deviopt as dv
from deviopt.families.base import as_family

sys.path.append(str(Path(__file__).parents[1] / "examples"))
GAP, TEST_SEEDS, TUNING_SEEDS = 1e-5, range(16), range(1 << 23, (1 << 23) + 3)
STEPS = {"deblurring": 4500, "mri": 2500}  # as many as fit into ten minutes
CHOICES = {"prior_share": (0.1, 1), "ladder": (1.5, 6), "smoothing": (0, 0.04), "diagonal": (0.05,)}


def costs(solver: dv.Solver, cases: list[tuple[dv.Problem, torch.Tensor]]) -> torch.Tensor:
    """The mean iterations and seconds."""
    runs = [dv.solve(problem, solver, 500, target=best * (1 + GAP)) for problem, best in cases]
    return torch.tensor([[len(run.seconds) - 1, run.seconds[-1]] for run in runs]).mean(0)


def compare(name: str, steps: int) -> None:
    family = as_family(importlib.import_module(name).family)
    tuning, tests = (
        [(problem, dv.ReferenceRun().value(problem)) for problem in map(family, seeds)]
        for seeds in (TUNING_SEEDS, TEST_SEEDS)
    )
    settings = {}
    for key, values in CHOICES.items():
        options = [settings, *({**settings, key: value} for value in values)]
        settings = min(options, key=lambda one: costs(dv.GuardedQuasiNewton(**one), tuning)[0])

    torch.manual_seed(0)
    began, solver = time.perf_counter(), dv.GuardedQuasiNewton()
    recipe = {"unroll": 5, "optimiser": "muon", "learning_rate": 2e-3, "recompute": False}
    dv.train(
        solver,
        family,
        steps,
        loss=dv.LogRate(),
        pool=100,
        epoch_steps=500,
        progress=False,
        **recipe,
    )
    minutes = (time.perf_counter() - began) / 60
    solvers = solver, dv.GuardedQuasiNewton(), dv.GuardedQuasiNewton(**settings), dv.LBFGS()
    row(
        name, f"{minutes:.1f}", *("{:.1f} ({:.2f} s)".format(*costs(one, tests)) for one in solvers)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STEPS))
    given = parser.parse_args()
    torch.set_num_threads(1)
    table("example", "minutes of training", "trained", "untrained", "untrained and tuned", "L-BFGS")
    for example in given.names:
        compare(example, STEPS[example])
