"""`GuardedQuasiNewton`, trained on the examples' problems."""

import runpy
import time
from collections.abc import Callable
from functools import cache, partial

import torch
from contest import OURS, RIVAL, TWIN, Contest, entrant, summary_rows, trial_rows
from optima import optimum
from store import ROOT, Rows, Store
from timing import threads

import deviopt as dv
from deviopt.evaluation.race import Case
from deviopt.problems.family import as_family, held_out_seeds

GAP, MOST, TESTS = 1e-5, 500, 16
STEPS = {"deblurring": 4500, "mri": 2500}  # as many as fit into ten minutes of one core
RECIPE = {"unroll": 5, "optimiser": "muon", "learning_rate": 2e-3, "recompute": False, "pool": 100}
RIVALS = [entrant("LBFGS"), entrant("LBFGS", memory=30), entrant("Nesterov", restart=True)]
TRAINED = ROOT / "build/own-families"


@cache
def family_of(name: str) -> dv.Family:
    return as_family(runpy.run_path(str(ROOT / f"examples/{name}.py"))["family"])


def contest(name: str, roles: dict, load: Callable[[str], dv.Solver]) -> Contest:
    def case(split: str, index: int) -> Case:
        problem = family_of(name)(held_out_seeds(split, TESTS)[index])
        return Case(0, problem).to_gap(optimum(name, problem, [dv.LBFGS()], GAP / 10, 100), GAP)

    problems = {"starts": [None], "validation": range(3), "tests": range(TESTS)}
    return Contest("own-families", name, case, roles | {RIVAL: RIVALS}, MOST, load=load, **problems)


def trained(name: str, _: str) -> dv.Solver:
    if not (path := TRAINED / f"{name}.pt").exists():
        torch.manual_seed(0)
        began, solver = time.process_time(), dv.GuardedQuasiNewton()
        with threads(1):
            dv.train(
                solver, family_of(name), STEPS[name], loss=dv.LogRate(), progress=False, **RECIPE
            )
        print(f"Training for {name} took {(time.process_time() - began) / 60:.1f} minutes.")
        dv.save_solver(solver, path)
    return dv.load_solver(path)


def twins(_: dv.Problem) -> list:
    """The search scales the floats. `ladder` must stay above 1, so it is given as choices."""
    floats = {"prior_share": 0.3, "smoothing": 0.09, "diagonal": 0.004}
    return [entrant("GuardedQuasiNewton", ladder=ladder, **floats) for ladder in (3, 2, 6)]


def general() -> list[Contest]:
    roles = {OURS: [entrant("trained")], TWIN: twins}
    return [contest(name, roles, partial(trained, name)) for name in STEPS]


def own_families(store: Store) -> Rows:
    return summary_rows(store, "example", general())


def own_families_tuning(store: Store) -> Rows:
    return trial_rows(store, general())


TABLES = own_families, own_families_tuning
