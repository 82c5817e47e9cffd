"""Solvers on scans. Each entry maps a size to a function that poses on a device, and a solver."""

from functools import partial

import torch

import deviopt as dv


def _image(size):
    return torch.tensor(dv.ellipse_phantom(size, 0))


def plain(make, size, **options):
    scanner = dv.Scanner(size)
    y = scanner.measure(_image(size), 0)
    A = scanner.operator
    return lambda device: make(A, y.to(device), **options)


def weighted(prior, size, **scan):
    scanner = dv.WeightedScanner(size, **scan)
    y, counts = scanner.measure(_image(2 * size), 0)
    return lambda device: dv.pwls_problem(scanner.operator, y.to(device), counts, prior)


def cone(size):
    scanner = dv.ConeScanner(max(size // 2, 6), max(size // 4, 4), views=size // 2)
    y, counts = scanner.measure(torch.tensor(dv.ellipsoid_phantom(size, 0)), 0)
    return lambda device: dv.pwls_problem(scanner.operator, y.to(device), counts)


def emission(prior, size, is_guided=False):
    image = _image(size)
    rays = dv.RayTransform(dv.ParallelBeam(size, torch.arange(24) * torch.pi / 24))
    factors = (-rays(image) / size).exp()
    A, counts = dv.emission_operator(rays, factors, 2.0), (5 * factors * rays(image)).round()
    guide = image if is_guided else None
    return lambda device: dv.pet_problem(A, counts.to(device), 1.0, prior, guide=guide)


def imaging(kind, size):
    family = dv.ImagingFamily([kind], [size], ["tv"], phantoms=1)
    return lambda device: family.example(0, torch.device(device)).problem


def _run(pose, solver):
    return lambda size: (pose(size), dv.load_solver(solver) if isinstance(solver, str) else solver)


HUBER, WAVELET = partial(plain, dv.huber_tv_problem), partial(plain, dv.wavelet_problem, levels=2)
TV, PET_TV = dv.TotalVariation(1.0), dv.TotalVariation(0.01)
RUNS = {
    "weighted": _run(partial(weighted, dv.HuberTV()), "guarded-ct"),
    "fan": _run(partial(weighted, dv.HuberTV(), beam="fan", arc=360), "guarded-ct"),
    "cone": _run(cone, "guarded-ct-3d"),
    "subsets": _run(partial(weighted, TV), "subsets-ct"),
    "learned subsets of a cone": _run(cone, "subsets-ct-3d"),
    "subsets of counts": _run(partial(emission, dv.RelativeDifference(0.01)), "subsets-pet"),
    "subsets of MRI": _run(partial(imaging, "mri"), "subsets-imaging"),
    "subsets of a blur": _run(partial(imaging, "super-resolution"), "subsets-imaging"),
    "Huber-TV": _run(HUBER, "guarded-huber-tv-512"),
    "wavelet": _run(WAVELET, "guarded-wavelet-512"),
    "q-GGMRF": _run(partial(weighted, dv.QGGMRF()), dv.OSLALM(2)),
    "exact TV": _run(partial(weighted, TV), dv.AdaptivePrimalDual()),
    "the paper's gradient scheme": _run(HUBER, "deviation-huber-tv-128"),
    "the paper's forward-backward scheme": _run(WAVELET, "deviation-wavelet-128"),
    "single-scan TV": _run(partial(plain, dv.tv_problem), "primal-dual-tv-128"),
    "PET": _run(partial(emission, None), dv.MLEM()),
    "subsets of a cone": _run(cone, dv.OSLALM(2)),
    "SPDHG by norms": _run(partial(weighted, TV), dv.SPDHG(subsets=2)),
    "L-BFGS": _run(HUBER, dv.LBFGS(precondition=True)),
    "subbands": _run(WAVELET, dv.SubbandFISTA()),
    "guided PET": _run(
        partial(emission, PET_TV, is_guided=True), dv.SPDHG(subsets=2, diagonal=True)
    ),
    "learned PET": _run(partial(emission, PET_TV), "primal-dual-pet-128"),
    "SVRG": _run(partial(emission, dv.RelativeDifference(0.1)), dv.SVRG(subsets=2)),
}
