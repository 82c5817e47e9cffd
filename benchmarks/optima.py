"""F* and minimisers. They take longer than the races, so they are kept in build/."""

from collections.abc import Callable
from typing import Any

import torch
from store import ROOT

import deviopt as dv
from deviopt.storage.files import atomic_write
from deviopt.tomography.measured.model import digest

CACHE = ROOT / "build/minimisers"


def cached(compute: Callable[[], Any], description: object, *data: torch.Tensor) -> Any:
    path = CACHE / f"{digest(*data, torch.tensor(list(repr(description).encode())))}.pt"
    if not path.exists():
        result = compute()
        with atomic_write(path, overwrite=True) as draft:
            torch.save(result, draft)
    return torch.load(path)


def optimum(
    name: str, problem: dv.Problem, solvers: list[dv.Solver], gap: float, first: int = 8
) -> float:
    """F*, by each solver from where the last ended. `name` tells apart problems with equal data."""

    def compute() -> float:
        x, values = "fbp" if problem.is_tomography else None, []
        for solver in solvers:
            found = dv.ReferenceRun(first, None, solver=solver, gap=gap).starting_at(problem, x)
            x, values = found.x, [*values, float(found.value)]
        return min(values)

    return cached(compute, (name, gap), problem.y)


def hounsfield(x: torch.Tensor, other: torch.Tensor) -> float:
    return 1000 * float((x - other).square().mean().sqrt())


def minimised(
    pose: Callable[[torch.dtype], dv.Problem], solver: Any, x0: Any = None
) -> torch.Tensor:
    """To a few hundredths of a HU."""
    return dv.solve(pose(torch.float64), solver, x0=x0, accuracy=3e-5, history=False).x
