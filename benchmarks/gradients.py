"""The gradient in λ at 128², unrolled and implicit."""

import time
from functools import cache

import torch
from store import Rows, Store
from timing import in_new_process, peak_megabytes

import deviopt as dv

WEIGHT, STEP = 0.003, 3e-6
RUNS = {
    f"{name} {n}": (mode, n)
    for name, mode in (("unrolled", True), ("implicit", "implicit"))
    for n in (300, 1200)
}


@cache
def scan() -> tuple[dv.LinearOperator, torch.Tensor, torch.Tensor]:
    scanner, truth = dv.Scanner(128), torch.tensor(dv.ellipse_phantom(128, 0))
    return scanner.operator, scanner.measure(truth, seed=0), truth


def error(
    weight: object, iterations: int, mode: object = False, dtype: torch.dtype = torch.float32
) -> torch.Tensor:
    A, y, truth = scan()
    problem, solver = dv.huber_tv_problem(A, y.to(dtype), weight), dv.FISTA(restart=True)
    x = dv.solve(problem, solver, iterations, history=False, differentiable=mode).x
    return (x - truth).square().sum()


@cache
def finite_difference() -> float:
    above, below = (error(WEIGHT + h, 1000, dtype=torch.float64) for h in (STEP, -STEP))
    return float(above - below) / (2 * STEP)


def measure(mode: object, iterations: int) -> tuple[float, float, float]:
    """The gradient in float32, its seconds, and the megabytes that it adds to the peak."""
    weight = torch.tensor(WEIGHT, requires_grad=True)
    error(weight, 2, True).backward()
    before, start = peak_megabytes(), time.perf_counter()
    [gradient] = torch.autograd.grad(error(weight, iterations, mode), weight)
    return float(gradient), time.perf_counter() - start, peak_megabytes() - before


def gradients(store: Store) -> Rows:
    def compared(name: str) -> list[float]:
        ours, *costs = in_new_process("gradients", f"measure{RUNS[name]}")
        return [abs(ours / finite_difference() - 1), *costs]

    yield "gradient", "iterations", "off the reference by", "seconds", "added peak memory"
    for name, (off, took, added) in store("gradients", RUNS, compared).items():
        shown = f"{off:.3%}" if off >= 1e-5 else "below 0.001%"
        yield *name.split(), shown, f"{took:.1f}", f"{added:,.0f} MB"


TABLES = (gradients,)
