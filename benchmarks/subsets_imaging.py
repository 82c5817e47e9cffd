"""subsets-imaging against its twin and the classical solvers, to 1e-3 from the minimiser.

The race on MRI needs `pip install sigpy`.
"""

import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from contest import OURS, RIVAL, TWIN, Contest, entrant, summary_rows, trial_rows
from optima import cached
from races import gain, shown
from skimage import data
from store import Rows, Store
from subsets_ct import twins
from torch.nn.functional import interpolate

import deviopt as dv
from deviopt.evaluation.race import Case, Outcome
from deviopt.evaluation.tuning import Candidate

SIZE, ERROR, MOST, NOISE, PEAK = 256, 1e-3, 4000, 0.01, 1000
BRAIN, BRAIN_WEIGHT = "measured MRI", 0.004
IMAGES = {"val": ("coins", 1 << 23), "test": ("camera", "chelsea", 0, 1)}  # or a phantom's seed


def image(which: str | int) -> torch.Tensor:
    is_named = isinstance(which, str)
    x = torch.tensor(getattr(data, which)() if is_named else dv.ellipse_phantom(2 * SIZE, which))
    x = x.float().mean(-1) if x.ndim == 3 else x.float()
    x = interpolate(x[None, None, : min(x.shape), : min(x.shape)], SIZE, mode="area")[0, 0]
    return x / x.max()


def simulated(name: str, which: str | int, dtype: torch.dtype) -> dv.Problem:
    x, generator = image(which), torch.Generator().manual_seed(0)
    if name == "Poisson deconvolution":
        radius = torch.hypot(axis := torch.arange(-4.0, 5), axis[:, None])
        A = dv.Convolution(SIZE, (disc := (3.5 - radius).clamp(0, 1)) / disc.sum())
        counts = torch.poisson(A(PEAK * x) + PEAK / 100, generator)
        return dv.pet_problem(A, counts.to(dtype), PEAK / 100, dv.TotalVariation(0.006))
    A = (
        dv.GaussianBlur(SIZE, 3.5)
        if name == "blur"
        else dv.Decimation(SIZE, 2) @ dv.GaussianBlur(SIZE, 2.4)
    )
    y = A(x) + NOISE * torch.randn(A.output_shape, generator=generator)
    return dv.pwls_problem(A, y.to(dtype), prior=dv.TotalVariation(0.2 * NOISE))


@cache
def brain_scan(folder: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """Its k-space, scaled so that the image is about 1, and coil maps from the middle of that."""
    y = torch.from_numpy(np.load(folder / "mri/brain_kspace.npy")).to(torch.complex64)
    down, across = (
        ((torch.arange(n) - n // 2) / 11).clamp(-1, 1).mul(np.pi).cos() + 1 for n in y.shape[1:]
    )
    one = dv.MultiCoilFourier(torch.ones(1, *y.shape[1:]))
    coils = one.adjoint((y * down[:, None] * across / 4)[:, None])
    size = coils.abs().square().sum(0).sqrt()
    return y / size.max(), coils / size


def brain(folder: Path, dtype: torch.dtype) -> dv.Problem:
    y, coils = brain_scan(folder)
    A = dv.MultiCoilFourier(coils, y[0] != 0)
    fit = dv.LeastSquares(y.to(dtype.to_complex()))
    return dv.Problem(dv.Term(fit, A), dv.TotalVariation(BRAIN_WEIGHT))


def case(store: Store, name: str, split: str, index: int) -> Case:
    """The minimiser is PDHG's, in float64."""
    pose = (
        partial(brain, store.data)
        if name == BRAIN
        else partial(simulated, name, IMAGES[split][index])
    )

    def minimiser() -> torch.Tensor:
        return dv.solve(pose(torch.float64), dv.PDHG(), 20_000, accuracy=5e-5, history=False).x

    problem = pose(torch.float32)
    best = cached(minimiser, name, problem.y).to(problem.dtype)
    return Case(0, problem, miss=lambda state: float((state.x - best).norm() / best.norm()) / ERROR)


def rivals(problem: dv.Problem) -> list[Candidate]:
    kinds = [dv.PDHG(), dv.CondatVu()] if problem.data.is_smooth else [dv.PDHG()]
    return [
        who for solver in kinds for who in (entrant(type(solver).__name__), *twins(solver)(problem))
    ]


def contests(store: Store) -> list[Contest]:
    """There is only one brain, so the twin and the rival are tuned on that very scan."""
    roles = {OURS: [entrant("subsets-imaging")], TWIN: twins(dv.GuardedSubsets()), RIVAL: rivals}
    found = []
    for name in ("blur", "super-resolution", "Poisson deconvolution", BRAIN):
        validation, tests = (range(1 if name == BRAIN else len(IMAGES[s])) for s in IMAGES)
        starts = ["flat" if name == "Poisson deconvolution" else "zero"]
        race = name, partial(case, store, name), roles, MOST, starts, validation, tests
        found.append(Contest("subsets-imaging", *race))
    return found


def by_sigpy(folder: Path, goal: Case, balance: float, share: float) -> Outcome:
    """Its PDHG with its k-space preconditioner, on our objective. The prior has a `share` of στ."""
    import sigpy
    import sigpy.mri
    from sigpy import linop, prox

    class Differences(linop.Linop):
        def _apply(self, values: np.ndarray) -> np.ndarray:
            return (D if self.oshape[0] == 2 else D.T)(torch.from_numpy(values)).numpy()

        def _adjoint_linop(self) -> "Differences":
            return Differences(self.ishape, self.oshape)

    class Ball(prox.Prox):
        def _prox(self, _: object, p: np.ndarray) -> np.ndarray:
            return p / np.maximum(np.linalg.norm(p, axis=0) / (BRAIN_WEIGHT / 2), 1)

    y, coils = (values.numpy() for values in brain_scan(folder))
    D, mask, began = dv.FiniteDifferences(y.shape[1:]), np.float32(y[0] != 0), time.perf_counter()
    A, G = sigpy.mri.linop.Sense(coils, weights=mask), Differences(D.output_shape, D.input_shape)
    sigma = balance * sigpy.mri.kspace_precond(coils, weights=mask).real
    normal = A.H * linop.Multiply(A.oshape, sigma) * A
    tau = (1 - share) / sigpy.app.MaxEig(normal, y.dtype, max_iter=10, show_pbar=False).run()
    K, x = linop.Vstack([A, G]), np.zeros(A.ishape, y.dtype)
    steps = np.concatenate([sigma.ravel(), np.full(2 * x.size, share / (8 * tau), np.float32)])
    duals = prox.Stack([prox.L2Reg(A.oshape, 1, y=-y), Ball(G.oshape)])
    given = duals, prox.NoOp(x.shape), K, K.H, x, np.zeros(K.oshape, y.dtype), tau, steps
    method = sigpy.alg.PrimalDualHybridGradient(*given, max_iter=MOST // 4)
    seconds, miss = time.perf_counter() - began, np.inf
    while miss > 1 and not method.done():
        began = time.perf_counter()
        method.update()
        seconds += time.perf_counter() - began
        miss = goal.miss(dv.State(torch.from_numpy(x)))
    return Outcome(2.0 * method.iter, seconds, miss)


def subsets_imaging(store: Store) -> Rows:
    return summary_rows(store, "problem", contests(store))


def subsets_sigpy(store: Store) -> Rows:
    """It has the best of its steps on this very scan, and takes turns with ours."""

    def measure(_: str) -> list[Outcome]:
        contest = contests(store)[-1]
        goal = contest.case("test", 0)
        run = partial(by_sigpy, store.data, goal)
        tried = {(b, s): run(b, s) for b in (0.05, 0.15, 0.45) for s in (0.15, 0.4)}
        best = min(tried, key=lambda key: (tried[key].calls, tried[key].miss))
        return [contest.round({OURS: entrant("subsets-imaging")}, 0)[OURS], run(*best), best]

    *found, _ = store("subsets-sigpy", ["SigPy"], measure)["SigPy"]
    ours, theirs = ([Outcome(*one)] for one in found)
    yield "", "`subsets-imaging`", "SigPy", "SigPy over ours"
    for what in ("calls", "seconds"):
        yield what, shown(ours, what), shown(theirs, what), gain(theirs, ours, what)


def subsets_imaging_tuning(store: Store) -> Rows:
    return trial_rows(store, contests(store))


TABLES = subsets_imaging, subsets_sigpy, subsets_imaging_tuning
