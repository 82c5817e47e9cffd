"""None of this has run on a real GPU. The pretended one computes on the CPU."""

import pytest
import torch
from helpers import relative_error
from pretend_gpu import DEVICE, pretend_gpu

import deviopt as dv
from deviopt.samples import like

IMAGE = torch.tensor(dv.ellipse_phantom(32, 0))


def plain(make, **options):
    scanner = dv.Scanner(32)
    return lambda device: make(scanner.operator, scanner.measure(IMAGE, 0).to(device), **options)


def weighted(prior):
    scanner = dv.WeightedScanner(16)
    y, counts = scanner.measure(IMAGE, 0)
    return lambda device: dv.pwls_problem(scanner.operator, y.to(device), counts, prior)


def emission(prior=None, **options):
    rays = dv.RayTransform(dv.ParallelBeam(32, torch.arange(24) * torch.pi / 24))
    factors = (-rays(IMAGE) / 30).exp()
    A, counts = dv.emission_operator(rays, factors, 2.0), (5 * factors * rays(IMAGE)).round()
    return lambda device: dv.pet_problem(A, counts.to(device), 1.0, prior, **options)


# Two waits in each step are the clock's, and the rest are decisions, such as a line search's.
RUNS = {
    "Huber-TV": (lambda: plain(dv.huber_tv_problem), "guarded-huber-tv-512", 3),
    "wavelet": (lambda: plain(dv.wavelet_problem, levels=2), "guarded-wavelet-512", 4),
    "weighted": (lambda: weighted(dv.HuberTV()), "guarded-ct", 10),
    "q-GGMRF": (lambda: weighted(dv.QGGMRF()), dv.OSLALM(2), 2),
    "exact TV": (lambda: weighted(dv.TotalVariation(1.0)), "primal-dual-tv", 3),
    "PET": (emission, dv.MLEM(), 2),
    "guided PET": (
        lambda: emission(dv.TotalVariation(0.01), guide=IMAGE),
        dv.SPDHG(subsets=2, diagonal=True),
        2,
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_step_copies_nothing_to_the_device_and_seldom_waits(name):
    make, solver, most_waits = RUNS[name]
    pose, solver = make(), dv.load_solver(solver) if isinstance(solver, str) else solver
    expected = dv.solve(pose("cpu"), solver, 3, history=False).x
    with pretend_gpu() as traffic:
        problem, seen = pose(DEVICE), []

        def note(*_):
            seen.append((traffic.copies.copy(), traffic.waits.copy()))

        x = dv.solve(problem, solver, 3, history=False, callback=note).x.cpu()
    copies, waits = (now - before for before, now in zip(*seen[1:], strict=True))
    assert seen[0][0].total() > 0
    assert not copies
    assert 2 <= waits.total() <= most_waits, waits
    assert relative_error(x, expected) < 1e-3


def test_a_constant_that_changes_is_copied_again():
    constant = torch.ones(3)
    with pretend_gpu() as traffic:
        there = torch.zeros(3, device=DEVICE)
        assert like(constant, there) is like(constant, there)
        assert like(constant.mul_(2), there).tolist() == [2, 2, 2]
    assert traffic.copies.total() == 2
