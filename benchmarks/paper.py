"""The paper's schemes with its authors' weights, at 512². Nothing is timed."""

from collections.abc import Iterator

import numpy as np
from paper_race import GAP, at_512
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.reference import best_classical
from deviopt.evaluation.tables import short

PROBLEMS = {  # the plain and the accelerated baseline, and the published weights
    "huber-tv": (dv.GradientDescent, dv.Nesterov, "smooth"),
    "wavelet": (dv.ISTA, dv.FISTA, "nonsmooth"),
}
SLICES, HORIZON = range(32), (5, 10, 20)


def solvers(store: Store, kind: str, problem: dv.Problem) -> dict[str, dv.Solver]:
    twin, accelerated, prefix = PROBLEMS[kind]
    best, folder = best_classical(problem), store.data / "published-weights"
    learned = {"the authors', α = 0.999": dv.load_solver(folder / f"learned_{prefix}_0.999.npz")}
    classical = {accelerated.__name__: accelerated(), type(best).__name__: best}
    return learned | {f"{twin.__name__}, the twin": twin()} | classical


def gaps(problem: dv.Problem, optimum: float, solver: dv.Solver, start: str, marks: tuple) -> list:
    return (dv.solve(problem, solver, marks[-1], x0=start).objective - optimum)[[*marks]].tolist()


def paper_weights(store: Store) -> Rows:
    """Relative gaps within the training horizon, each from the start that is better at that n."""

    def measure(key: str) -> dict[str, list]:
        kind, index = key.split()
        problem, optimum = at_512(store.data, kind, "test", int(index))
        return {
            name: [
                [gap / optimum for gap in gaps(problem, optimum, solver, start, HORIZON)]
                for start in ("zero", "fbp")
            ]
            for name, solver in solvers(store, kind, problem).items()
        }

    def cells(found: np.ndarray) -> Iterator[str]:
        for by_start in found.T:
            start = by_start.mean(1).argmin()
            mean, worst = (short(f(by_start[start]), GAP) for f in (np.mean, np.max))
            yield f"{mean} ({worst}) from {('zero', 'FBP')[start]}"

    yield "problem", "solver", *(f"n = {n}" for n in HORIZON)
    for kind in PROBLEMS:
        slices = [*store("paper-weights", (f"{kind} {i:02}" for i in SLICES), measure).values()]
        for name in slices[0]:
            yield kind, name, *cells(np.array([one[name] for one in slices]))


TABLES = (paper_weights,)
