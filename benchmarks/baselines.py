"""The baselines that other papers use, trained by their one command, on CT and on a lasso."""

import runpy
import subprocess
import sys
from collections.abc import Callable
from functools import partial

from contest import RIVAL, Contest, contest_rows, entrant
from omegaconf import OmegaConf
from optima import optimum
from store import ROOT, Rows, Store
from weighted_scans import simulated

import deviopt as dv
from deviopt.cli.build import instantiate
from deviopt.evaluation.race import Case
from deviopt.problems.family import as_family, held_out_seeds

TRAINED = ROOT / "build/baselines"
LEARNED = "learned_schedule", "greedy_kernels", "warm_start", "lstm"  # in the sweep's order
SIZE, WEIGHT, TESTS = 64, 16.0, 16
ROLES = {
    "learned schedule": [entrant("learned_schedule")],
    "LSTM": [entrant("lstm")],
    "warm start": [entrant("warm_start")],
    "the twin of those three": [entrant("momentum")],
    "greedy kernels": [entrant("greedy_kernels")],
    "its twin": [entrant("ISTA")],
    "Barzilai–Borwein": [entrant("barzilai_borwein", long=long) for long in (False, True)],
    "Anderson": [entrant("anderson", memory=memory) for memory in (3, 5, 10, 20)],
    "accelerated": [entrant("FISTA", restart=True), entrant("POGM")],
}


def loaded(family: str, overrides: Callable[[], list[str]], name: str, **settings) -> dv.Solver:
    if name == "momentum":
        return dv.Guarded(dv.MomentumProposer())
    if (config := ROOT / f"configs/solver/{name}.yaml").exists() and name not in LEARNED:
        return instantiate(OmegaConf.merge(OmegaConf.load(config), {"proposer": settings}))
    if name not in LEARNED:
        return dv.load_solver(name)
    if not (path := TRAINED / family / f"{LEARNED.index(name)}/solver.pt").exists():
        command = [sys.executable, "-m", "deviopt", "train", "experiment=baselines", "test=false"]
        command += [*overrides(), f"output={TRAINED / family}"]
        subprocess.run(command, cwd=ROOT / "examples", check=True)
    return dv.load_solver(path)


def baselines_ct(store: Store) -> Rows:
    def overrides() -> list[str]:
        data = ["data=folder", f"data.root={store.data.resolve() / 'ct'}"]
        return [*data, "problem=pwls", f"scan.size={SIZE}", f"problem.prior.weight={WEIGHT}"]

    def case(split: str, index: int) -> Case:
        folder = store.data / "ct" / split
        return simulated(dv.WeightedScanner(SIZE), dv.HuberTV(WEIGHT), folder, index).case()

    roles = {
        "learned subsets": [entrant("subsets-ct")],
        **ROLES,
        RIVAL: [entrant("LBFGSB", scaling=1), *(entrant("OSLALM", subsets=n) for n in (1, 2, 4))],
    }
    limits = {"starts": ("fbp",), "tests": range(0, 32, 32 // TESTS)}
    load = partial(loaded, "ct", overrides)
    return contest_rows(
        store, Contest("baselines-ct", "CT", case, roles, 2000, load=load, **limits)
    )


def baselines_lasso(store: Store) -> Rows:
    family = as_family(runpy.run_path(str(ROOT / "examples/lasso.py"))["family"])

    def case(split: str, index: int) -> Case:
        problem = family(held_out_seeds(split, TESTS)[index])
        return Case(0, problem).to_gap(optimum("lasso", problem, [dv.POGM()], 1e-6, 200), 1e-5)

    limits = {"starts": (None,), "validation": range(4), "tests": range(TESTS)}
    load = partial(loaded, "lasso", lambda: ["family=lasso.family"])
    return contest_rows(
        store, Contest("baselines-lasso", "lasso", case, ROLES, 2000, load=load, **limits)
    )


TABLES = baselines_ct, baselines_lasso
