"""log-TV against TV, plain against stable MOCCA, and spectral CT from noiseless counts.

python benchmarks/non_convex.py
"""

import math

import numpy as np
import torch
from timing import row, table

import deviopt as dv

BLOCKS = torch.zeros(25, 25, dtype=torch.float64)
BLOCKS[2:9, 3:11], BLOCKS[11:22, 5:13], BLOCKS[5:19, 15:23], BLOCKS[9:14, 17:21] = 10, 6, 4, 12
TUNING, TESTING, NOISE = range(100, 104), range(20), 10.0


def block_problem(seed: int, weight: float, beta: float) -> dv.Problem:
    random = np.random.default_rng(seed)
    A = dv.MatrixOperator(random.normal(size=(200, 625)), (25, 25))
    return dv.log_tv_problem(
        A, A(BLOCKS) + NOISE * torch.tensor(random.normal(size=200)), weight, beta
    )


def errors(seeds: range, weight: float, beta: float) -> np.ndarray:
    problems = (block_problem(seed, weight, beta) for seed in seeds)
    runs = (dv.solve(p, dv.MOCCA(), 3000, tolerance=1e-4, history=False) for p in problems)
    return np.array([float((run.x - BLOCKS).square().mean().sqrt()) for run in runs])


def log_tv_against_tv() -> float:
    """Returns log-TV's weight."""
    table("penalty", "tuned weight", "RMSE, mean", "lowest", "highest")
    found = []
    for name, beta in (("TV", math.inf), ("log-TV, β = 3", 3.0)):
        weight = min(
            [25, 50, 100, 200, 400, 800], key=lambda w, b=beta: errors(TUNING, w, b).mean()
        )
        found.append(errors(TESTING, weight, beta))
        row(name, weight, *(f"{f(found[-1]):.3f}" for f in (np.mean, np.min, np.max)))
    print(f"\nlog-TV is closer on {(found[1] < found[0]).sum()} of {len(TESTING)} seeds.")
    return weight


def plain_against_stable(weight: float) -> None:
    problem, gammas = block_problem(0, weight, 3.0), [1e-4, 1e-3, 3e-3, 1e-2, 0.1, 1, None]
    table("residual and F at n = 2000", *(f"γ = {g}" if g else "default" for g in gammas))
    for stable in (False, True):
        runs = [dv.solve(problem, dv.MOCCA(gamma=g, stable=stable), 2000) for g in gammas]
        ends = (f"{r.diagnostics['residual'][-1]:.0e}, {r.objective[-1]:.0f}" for r in runs)
        row("stable" if stable else "plain", *ends)


def spectral_recovery() -> None:
    scanner, head = dv.SpectralScanner(noisy=False), torch.tensor(dv.head_phantom(128, 0))
    truth = scanner.truth(head)

    def relative(x: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"errors": (x - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)}

    run = dv.solve(scanner.pose(dv.spectral_problem, head), dv.MOCCA(), 3000, measures=relative)
    table("iterations", "seconds", "bone, RMSE/RMS", "brain, RMSE/RMS")
    for n in (300, 1000, 2000, 3000):
        row(n, f"{run.seconds[n]:.0f}", *(f"{e:.2%}" for e in run.diagnostics["errors"][n - 1]))


if __name__ == "__main__":
    dv.reuse_memory()
    plain_against_stable(log_tv_against_tv())
    spectral_recovery()
