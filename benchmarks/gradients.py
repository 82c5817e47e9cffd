"""The gradient in λ at 128², unrolled and implicit: python benchmarks/gradients.py"""

import time

import torch
from timing import in_new_process, peak_megabytes, row, table

import deviopt as dv

WEIGHT, STEP = 0.003, 3e-6
SCANNER, TRUTH = dv.Scanner(128), torch.tensor(dv.ellipse_phantom(128, 0))
DATA = SCANNER.measure(TRUTH, seed=0)


def error(y: torch.Tensor, weight: object, iterations: int, mode: object = False) -> torch.Tensor:
    problem, solver = dv.huber_tv_problem(SCANNER.operator, y, weight), dv.FISTA(restart=True)
    x = dv.solve(problem, solver, iterations, history=False, differentiable=mode).x
    return (x - TRUTH).square().sum()


def measure(mode: object, iterations: int) -> tuple[float, float, float]:
    """The gradient in float32, its seconds, and the megabytes that it adds to the peak."""
    weight = torch.tensor(WEIGHT, requires_grad=True)
    error(DATA, weight, 2, True).backward()
    before, start = peak_megabytes(), time.perf_counter()
    [gradient] = torch.autograd.grad(error(DATA, weight, iterations, mode), weight)
    return float(gradient), time.perf_counter() - start, peak_megabytes() - before


if __name__ == "__main__":
    above, below = (error(DATA.double(), WEIGHT + h, 1000) for h in (STEP, -STEP))
    expected = float(above - below) / (2 * STEP)
    table("gradient", "iterations", "off finite differences by", "seconds", "added peak memory")
    for name, mode in (("unrolled", True), ("implicit", "implicit")):
        for count in (300, 1200):
            ours, took, added = in_new_process("gradients", f"measure({mode!r}, {count})")
            row(name, count, f"{abs(ours / expected - 1):.3%}", f"{took:.1f}", f"{added:.0f} MB")
