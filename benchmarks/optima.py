"""F* and minimisers. They take longer than the races, so they are kept in build/."""

import math
from collections.abc import Callable
from typing import Any

import torch
from store import ROOT

import deviopt as dv
from deviopt.files import atomic_write
from deviopt.tomography.measured.model import digest

CACHE = ROOT / "build/minimisers"
MOST = 20_000  # iterations


def cached(compute: Callable[[], Any], description: object, *data: torch.Tensor) -> Any:
    path = CACHE / f"{digest(*data, torch.tensor(list(repr(description).encode())))}.pt"
    if not path.exists():
        result = compute()
        with atomic_write(path, overwrite=True) as draft:
            torch.save(result, draft)
    return torch.load(path)


def optimum(
    name: str, problem: dv.Problem, solvers: list[dv.Solver], accuracy: float, first: int = 8
) -> float:
    """F*, to a relative accuracy. `name` tells apart the problems that share their data.

    Each solver starts where the one before ended, and doubles its iterations until that gains less
    than the accuracy. If its gap falls at least as 1/n, less than that is then left.
    """

    def compute() -> float:
        x, values = "fbp" if problem.is_tomography else None, []
        for solver in solvers:
            run, gained = dv.solve(problem, solver, first, x0=x), math.inf
            while gained > accuracy:
                before, done = float(run.objective.min()), len(run.objective) - 1
                if done > MOST:
                    raise RuntimeError(f"F* of {name} has not settled after {done} iterations.")
                run = dv.solve(problem, solver, done, resume=run)
                gained = (before - float(run.objective.min())) / abs(before)
            x = run.x
            values.append(float(run.objective.min()))
        return min(values)

    return cached(compute, (name, accuracy), problem.y)


def hounsfield(x: torch.Tensor, other: torch.Tensor) -> float:
    return 1000 * float((x - other).square().mean().sqrt())


def minimised(pose: Callable[[torch.dtype], dv.Problem], solver: dv.Solver) -> torch.Tensor:
    """In float32, then in float64 until a quarter more iterations move x by less than 0.02 HU."""
    x, done = None, 0
    for dtype, enough in ((torch.float32, 0.3), (torch.float64, 0.02)):
        problem, moved = pose(dtype), math.inf
        result = dv.solve(problem, solver, 0, x0=x, history=False)
        while moved > enough:
            x, more = result.x, max(8, done // 4)
            result = dv.solve(problem, solver, more, resume=result, history=False)
            moved, done = hounsfield(result.x, x), done + more
        x = result.x
    return x
