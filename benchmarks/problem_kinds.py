"""One problem of every kind that deviopt poses, for the benchmark of `solve`'s own choices."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from optima import cached
from petric import patient_slices

import deviopt as dv
from deviopt.io.images.slices import Slice
from deviopt.runtime.devices import seeded
from deviopt.tomography.ct.scanner import usual_prior

SIZE, SLICE = 128, {"val": 8, "test": 12}
SETTLED, LONGEST = 1e-4, 6400  # of the run for a minimiser
Pose = Callable[[Path, str, torch.dtype], dv.Problem]


def ct_slice(data: Path, split: str) -> Slice:
    return dv.open_images(data / "ct" / split)[SLICE[split]]


def weighted(
    prior: str = "huber_tv", strength: float = 1, size: int = SIZE, **scan: object
) -> Pose:
    def pose(data: Path, split: str, dtype: torch.dtype) -> dv.Problem:
        scanner = dv.WeightedScanner(size, **scan)
        if scanner.is_cone:
            image = torch.tensor(dv.ellipsoid_phantom(2 * size, SLICE[split]))
        else:
            image = scanner.image_of(ct_slice(data, split))
        readings = (values.to(dtype) for values in scanner.measure(image, SLICE[split]))
        return dv.pwls_problem(scanner.operator, *readings, usual_prior(prior, scanner, strength))

    return pose


def unweighted(make: Callable[..., dv.Problem], size: int = SIZE, **scan: object) -> Pose:
    def pose(data: Path, split: str, dtype: torch.dtype) -> dv.Problem:
        scanner = dv.Scanner(size, **scan)
        y = scanner.measure(scanner.image_of(ct_slice(data, split)), SLICE[split])
        return make(scanner.operator, y.to(dtype))

    return pose


def pet(prior: object, counts: float = 1e6) -> Pose:
    def pose(data: Path, split: str, dtype: torch.dtype) -> dv.Problem:
        def make(A: dv.LinearOperator, *readings: torch.Tensor, **more: float) -> dv.Problem:
            return dv.pet_problem(A, *(values.to(dtype) for values in readings), prior, **more)

        scanner = dv.PetScanner(96, 120, counts=counts)
        return scanner.pose(make, scanner.image_of(patient_slices(data)[3 * SLICE[split]]), 0)

    return pose


def spectral(_: Path, split: str, dtype: torch.dtype) -> dv.Problem:
    def make(
        A: dv.LinearOperator, counts: torch.Tensor, *others: object, **more: object
    ) -> dv.Problem:
        return dv.spectral_problem(A, counts.to(dtype), *others, **more)

    return dv.SpectralScanner(32).pose(make, torch.tensor(dv.head_phantom(32, SLICE[split])), 0)


def drawn(make: Callable[[torch.dtype], dv.Problem]) -> Pose:
    def pose(_: Path, split: str, dtype: torch.dtype) -> dv.Problem:
        with seeded(SLICE[split]):
            return make(dtype)

    return pose


def regression(*priors: object, shape: tuple[int, int]) -> Pose:
    def make(dtype: torch.dtype) -> dv.Problem:
        matrix = torch.randn(shape) * torch.logspace(0, -1, shape[1]) / shape[0] ** 0.5
        y = matrix @ (torch.rand(shape[1]) * (torch.rand(shape[1]) < 0.1)) + 0.01 * torch.randn(
            shape[0]
        )
        A = dv.MatrixOperator(matrix.to(dtype))
        return dv.Problem(dv.Term(dv.LeastSquares(y.to(dtype)), A), *priors)

    return drawn(make)


def restoration(operator: Callable[[], dv.LinearOperator], *priors: object) -> Pose:
    def make(dtype: torch.dtype) -> dv.Problem:
        A, image = operator(), torch.tensor(dv.ellipse_phantom(SIZE, int(torch.randint(99, ()))))
        y = A(image)
        y = y + 0.02 * torch.randn_like(y)
        y = y.to(dtype.to_complex() if y.is_complex() else dtype)
        return dv.Problem(dv.Term(dv.LeastSquares(y), A), *priors)

    return drawn(make)


def coils() -> dv.LinearOperator:
    """Two coils, and a third of the lines, with all of those near the middle."""
    ramp = torch.linspace(0.2, 1, SIZE).expand(SIZE, SIZE)
    lines = (torch.rand(SIZE) < 0.3) | (torch.fft.fftshift(torch.fft.fftfreq(SIZE)).abs() < 0.06)
    return dv.MultiCoilFourier(torch.stack([ramp + 0j, 1j * ramp.T]), lines[:, None])


BLUR = partial(dv.GaussianBlur, (SIZE, SIZE), 4.0)
CONE = {"size": 40, "beam": "cone", "arc": 360}
KINDS: dict[str, Pose] = {
    "weighted CT": weighted(),
    "weighted CT at 256²": weighted(size=256),
    "weighted CT, 30 views": weighted(views=30),
    "weighted CT, a 120° arc": weighted(arc=120),
    "weighted CT, a 60° arc": weighted(arc=60, views=60),
    "weighted CT, 5e3 photons": weighted(photons=5e3),
    "weighted CT, fan beam": weighted(beam="fan", arc=360),
    "weighted CT, metal": weighted(metal=2),
    "weighted CT, a weak prior": weighted(strength=0.1),
    "weighted CT, q-GGMRF": weighted("qggmrf"),
    "weighted CT, exact TV": weighted("tv"),
    "weighted CT, exact TV, 30 views": weighted("tv", views=30),
    "weighted CT, exact TV, a 120° arc": weighted("tv", size=64, arc=120),
    "Huber-TV": unweighted(dv.huber_tv_problem),
    "Huber-TV at 256²": unweighted(dv.huber_tv_problem, 256),
    "Huber-TV, 30 views": unweighted(dv.huber_tv_problem, views=30),
    "Huber-TV, a 90° arc": unweighted(dv.huber_tv_problem, arc=90, views=64),
    "Tikhonov": unweighted(dv.tikhonov_problem),
    "wavelets": unweighted(dv.wavelet_problem),
    "wavelets at 256²": unweighted(dv.wavelet_problem, 256),
    "wavelets, 30 views": unweighted(dv.wavelet_problem, views=30),
    "exact TV": unweighted(dv.tv_problem),
    "constrained TV": unweighted(dv.constrained_tv_problem, 64),
    "log-TV": unweighted(partial(dv.log_tv_problem, weight=0.002), 64),
    "cone beam": weighted(**CONE),
    "cone beam, q-GGMRF": weighted("qggmrf", **CONE),
    "cone beam, exact TV": weighted("tv", **CONE | {"size": 24}),
    "PET, relative differences": pet(dv.RelativeDifference(0.01, epsilon=0.1)),
    "PET, a weak prior": pet(dv.RelativeDifference(0.002, epsilon=0.1)),
    "PET, exact TV": pet(dv.TotalVariation(0.003)),
    "spectral CT": spectral,
    "deblurring, Huber-TV": restoration(BLUR, dv.HuberTV(0.01), dv.NonNegativity()),
    "deblurring, exact TV": restoration(BLUR, dv.TotalVariation(0.01)),
    "denoising, exact TV": restoration(partial(dv.Identity, SIZE), dv.TotalVariation(0.05)),
    "MRI": restoration(coils, dv.HuberTV(0.005)),
    "lasso": regression(dv.L1(0.005), shape=(400, 1000)),
    "ridge regression": regression(dv.LeastSquares(weight=1e-3), shape=(400, 1000)),
    "non-negative least squares": regression(dv.NonNegativity(), shape=(1000, 400)),
}


def minimiser(data: Path, kind: str, split: str) -> tuple[torch.Tensor, float]:
    """In float64, with no use of the estimate under test. Also how far its last half moved x."""

    def compute() -> tuple[torch.Tensor, float]:
        solver = dv.recommend(problem)[0].solver
        run, moved = dv.solve(problem, solver, 50, x0=problem.starts[0], history=False), math.inf
        while moved > SETTLED and run.iterations < LONGEST:
            x, run = run.x, dv.solve(problem, solver, run.iterations, resume=run, history=False)
            moved = float((run.x - x).norm() / x.norm())
        return run.x, moved

    problem = KINDS[kind](data, split, torch.float64)
    return cached(compute, kind, problem.y)
