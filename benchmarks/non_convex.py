"""log-TV against TV, plain against stable MOCCA, and spectral CT from noiseless counts."""

import math

import numpy as np
import torch
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.tables import short

BLOCKS = torch.zeros(25, 25, dtype=torch.float64)
BLOCKS[2:9, 3:11], BLOCKS[11:22, 5:13], BLOCKS[5:19, 15:23], BLOCKS[9:14, 17:21] = 10, 6, 4, 12
TUNING, TESTING, NOISE = range(100, 104), range(20), 10.0
PENALTIES = {"TV": math.inf, "log-TV, β = 3": 3.0}
GAMMAS = 1e-4, 1e-3, 3e-3, 1e-2, 0.1, 1, None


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


def tuned_and_tested(store: Store) -> dict[str, tuple[float, list[float]]]:
    def measure(name: str) -> tuple[float, list[float]]:
        beta = PENALTIES[name]
        weight = min((25, 50, 100, 200, 400, 800), key=lambda w: errors(TUNING, w, beta).mean())
        return weight, errors(TESTING, weight, beta).tolist()

    return store("log-tv", PENALTIES, measure)


def log_tv(store: Store) -> Rows:
    measured = tuned_and_tested(store)
    least = np.min([found for _, found in measured.values()], axis=0)
    yield "penalty", "weight", "RMSE, mean", "lowest", "highest", "seeds on which it is closer"
    for name, (weight, found) in measured.items():
        spread = (f"{f(found):.3f}" for f in (np.mean, np.min, np.max))
        yield name, weight, *spread, (found == least).sum()


def mocca_steps(store: Store) -> Rows:
    def measure(form: str) -> list[list[float]]:
        problem = block_problem(0, tuned_and_tested(store)["log-TV, β = 3"][0], 3.0)
        runs = (dv.solve(problem, dv.MOCCA(gamma=g, stable=form == "stable"), 2000) for g in GAMMAS)
        return [[float(r.diagnostics["residual"][-1]), float(r.objective[-1])] for r in runs]

    measured = store("mocca-steps", ("plain", "stable"), measure)
    least = min(value for ends in measured.values() for _, value in ends)
    yield "γ", *(gamma or "default" for gamma in GAMMAS)
    for form, ends in measured.items():
        yield form, *(short(left) + ", far off" * (value > 1.3 * least) for left, value in ends)


def spectral_recovery(store: Store) -> Rows:
    def measure(_: str) -> dict[int, list[float]]:
        scanner, head = dv.SpectralScanner(noisy=False), torch.tensor(dv.head_phantom(128, 0))
        truth = scanner.truth(head)

        def relative(x: torch.Tensor) -> dict[str, torch.Tensor]:
            return {"errors": (x - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)}

        run = dv.solve(scanner.pose(dv.spectral_problem, head), dv.MOCCA(), 2000, measures=relative)
        found = run.diagnostics["errors"]
        return {n: [float(run.seconds[n]), *found[n - 1].tolist()] for n in (300, 1000, 2000)}

    yield "iterations", "seconds", "bone, RMSE as a share of its RMS", "brain"
    for n, (took, *shares) in store("spectral-recovery", ["head"], measure)["head"].items():
        yield n, f"{took:.0f}", *(f"{share:.2%}" for share in shares)


TABLES = log_tv, mocca_steps, spectral_recovery
