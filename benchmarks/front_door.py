"""`solve` with nothing but a problem: is its stop to be trusted, and its choice the fastest?"""

import math
import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout

import torch
from problem_kinds import KINDS, minimiser
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.race import as_new
from deviopt.solvers.base import all_presets

ACCURACY = 1e-3
NOISE = 1.3  # in the ratio of two single runs' seconds
YARDSTICKS = "gd", "ista", "nesterov", "fista"
HOSTILE = {  # shipped weights to spoil, and the problem that each then gets
    "subsets-ct-3d": "cone beam",
    "subsets-pet": "PET, relative differences",
    "guarded-ct": "weighted CT",
    "guarded-ct-3d": "cone beam",
    "guarded-huber-tv-512": "Huber-TV",
    "guarded-wavelet-512": "wavelets",
    "primal-dual-tv-128": "exact TV",
    "deviation-huber-tv-128": "Huber-TV",
}
MOST, MOST_IF_HOSTILE = 600, 300  # iterations, where no seconds are taken


class Judge:
    """Runs solvers on one problem in float32, and knows how far from its minimiser they are."""

    def __init__(self, store: Store, kind: str) -> None:
        self.problem = KINDS[kind](store.data, "test", torch.float32)
        best, self.drift = minimiser(store.data, kind, "test")
        self.best = best.to(self.problem.dtype)

    def run(
        self, solver: object, accuracy: float, most: int | None = None, patience: float = math.inf
    ) -> dict:
        """The seconds are those of the whole call, less the judging."""
        errors, judging = [], 0.0

        def judged(_: int, state: dv.State) -> bool:
            nonlocal judging
            now = time.perf_counter()
            errors.append(float((state.x - self.best).norm() / self.best.norm()))
            judging += time.perf_counter() - now
            return now - began - judging > patience

        with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
            options = {"x0": self.problem.starts[0], "accuracy": accuracy, "history": False}
            dv.solve(self.problem, solver, 2, **options)
            problem, began = as_new(self.problem), time.perf_counter()
            result = dv.solve(problem, solver, most, callback=judged, **options)
        return {
            "seconds": time.perf_counter() - began - judging,
            "stopped": bool(result.stopped),
            "converged": bool(result.converged),
            "iterations": result.iterations,
            "needed": next((n for n, error in enumerate(errors, 1) if error <= accuracy), None),
            "over": min(errors[-1] / accuracy, 1e30),
        }

    def rivals(self) -> list[str]:
        """Every other solver in the table, and all shipped weights that fit."""
        listed = [one.name for one in dv.recommend(self.problem) if one.name not in YARDSTICKS]
        shipped = (n for n in dv.shipped_solvers() if not n.startswith("deviation"))
        fitting = (n for n in shipped if not dv.load_solver(n).needs(self.problem))
        return [*dict.fromkeys([*listed, *fitting])][1:]


def races(store: Store) -> dict[str, dict]:
    def measure(kind: str) -> dict:
        judge = Judge(store, kind)
        ours = judge.run(None, ACCURACY)
        others = {n: judge.run(n, ACCURACY, patience=ours["seconds"]) for n in judge.rivals()}
        name = dv.recommend(judge.problem)[0].name
        return {"chosen": name, "drift": judge.drift, "ours": ours, "others": others}

    return store("front-door", KINDS, measure)


def front_door(store: Store) -> Rows:
    """Only the problems on which another solver is quicker by more than the noise."""
    yield "problem", "chosen", "seconds", "the quickest", "the chosen one's seconds over its"
    for kind, race in races(store).items():
        runs, seconds = race["others"].items(), race["ours"]["seconds"]
        good = {name: run["seconds"] for name, run in runs if run["stopped"] and run["over"] <= 3}
        if good and (lag := seconds / good[best := min(good, key=good.get)]) > NOISE:
            yield kind, f"`{race['chosen']}`", f"{seconds:.2f}", f"`{best}`", f"{lag:.2f}×"


def trials(store: Store) -> Iterator[tuple[str, dict]]:
    """Runs whose minimiser is known well enough to judge them, each with its group."""

    def with_others(kind: str) -> list:
        judge = Judge(store, kind)
        names = [one.name for one in dv.recommend(judge.problem)]
        runs = [("the chosen solver, to 0.01", judge.run(None, 1e-2, MOST))]
        if judge.drift < 5e-5:
            runs.append(("the chosen solver, to 1e-4", judge.run(None, 1e-4, MOST)))
        others = dict.fromkeys([*names[1:3], *names[1:][-1:]])
        return runs + [("other solvers, to 0.01", judge.run(name, 1e-2, MOST)) for name in others]

    def spoiled(name: str) -> list:
        judge, runs = Judge(store, HOSTILE[name]), []
        for size in (0.1, 3):
            solver = dv.load_solver(name)
            torch.manual_seed(0)
            for weights in solver.parameters():
                weights.data += size * torch.randn_like(weights)
            runs += [judge.run(solver, accuracy, MOST_IF_HOSTILE) for accuracy in (1e-2, 1e-3)]
        return [("hostile weights, to 0.01 and 1e-3", run) for run in runs]

    for keys, measure in ((KINDS, with_others), (HOSTILE, spoiled)):
        for runs in store("front-door-trust", keys, measure).values():
            yield from runs
    for race in (race for race in races(store).values() if race["drift"] < ACCURACY):
        yield "the chosen solver, to 1e-3", race["ours"]
        yield from (("other solvers, to 1e-3", r) for r in race["others"].values() if r["stopped"])


def front_door_trust(store: Store) -> Rows:
    groups: dict[str, list[dict]] = {}
    for group, run in trials(store):
        groups.setdefault(group, []).append(run)
    yield (
        "runs",
        "how many",
        "converged",
        "true error over `accuracy`: median",
        "largest",
        "above 3",
    )
    for group, runs in sorted(groups.items(), reverse=True):
        overs = [run["over"] for run in runs if run["converged"]]
        figures = (f"{figure(overs):.2f}" for figure in (statistics.median, max))
        yield group, len(runs), len(overs), *figures, sum(over > 3 for over in overs)


def choices(_: Store) -> Rows:
    yield "name", "class", "why and when"
    yield from ((f"`{p.name}`", f"`{k.__name__}`", p.reason) for k, p in all_presets() if p.place)


TABLES = front_door, front_door_trust, choices
