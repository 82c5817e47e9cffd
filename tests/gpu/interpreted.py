"""Tests of the Triton kernels. `test_kernels.py` runs them with TRITON_INTERPRET=1."""

import numpy as np
import pytest
import torch
from catalogue import solver_named
from device_runs import RUNS
from hypothesis import given, strategies as st
from pretend_gpu import DEVICE, pretend_gpu

import deviopt as dv
from deviopt.solvers.learned.guarded.preconditioner import _diffused
from deviopt.tomography.projectors.planar import gpu

ANGLES, VOXELS = [0, np.pi / 4, 2.9, 4.4], {"pixel_size": (1.3, 0.8, 1.0)}
CONE = {"source_distance": 12, "detector_distance": 5, **VOXELS}
FAR = {"source_distance": 60}
IMAGES = {
    "narrow bins": dv.ParallelBeam((9, 14), ANGLES, 25, 0.3, pixel_size=0.5, detector_offset=0.4),
    "the paper's bins": dv.ParallelBeam((18, 35), ANGLES, bin_width=0.72),
    "wide bins": dv.ParallelBeam((9, 14), ANGLES, 4, 3.7),
    "views in shares": dv.ParallelBeam(5, np.arange(305) / 50),
    "fan": dv.FanBeam((13, 10), ANGLES, 31, 1.1, source_distance=14, detector_distance=9),
}
COLUMNS = {
    "helix": dv.ConeBeam((5, 7, 6), ANGLES, 6, 9, heights=ANGLES, **CONE),
    "thin rows": dv.ConeBeam((3, 4, 3), ANGLES[1:3], 40, 6, row_height=0.2, **CONE),
    "parallel": dv.laminography((35, 4, 3), ANGLES[2:], 36, 5, elevation=0.0, **VOXELS),
}
ANY_RAYS = {
    "steep": dv.laminography((5, 7, 6), ANGLES, 6, 7, elevation=1.1, **VOXELS),
    "rays": dv.Rays((5, 7, 6), *np.random.default_rng(0).uniform(-4, 4, (2, 200, 3)), **VOXELS),
    "a near source": dv.ConeBeam((2, 6, 6), ANGLES, 2, 9, source_distance=4.5, detector_distance=4),
}


def kernels_for(geometry, count, dtypes=(torch.float32, torch.float64)):
    """Their names, once they have agreed with the CPU's and proved each other's transpose."""
    A = dv.RayTransform(geometry)
    for dtype in dtypes:
        x, y = (torch.randn(count, *s, dtype=dtype) for s in (A.input_shape, A.output_shape))
        with pretend_gpu() as traffic:
            ax, back = A(x.to(DEVICE)).cpu(), A.adjoint(y.to(DEVICE)).cpu()
        # A column's heights have 26 bits.
        error = 2e-5 if dtype == torch.float32 or x.ndim == 4 else 2e-8
        torch.testing.assert_close((ax, back), (A(x), A.adjoint(y)), atol=error, rtol=0)
        assert abs((ax * y).sum() - (x * back).sum()) < 20 * torch.finfo(dtype).eps * ax.norm()
    return {cause.split()[0] for cause in traffic.launches}


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("name", IMAGES)
def test_images(name, count, monkeypatch):
    monkeypatch.setattr(gpu, "_LEAST_TO_INTERLEAVE", 0)
    assert {"project", "backproject"} <= kernels_for(IMAGES[name], count)


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    angles=st.lists(st.floats(-7, 7), min_size=1, max_size=3),
    width=st.floats(0.3, 3),
    offset=st.floats(-9, 9),
    distance=st.none() | st.floats(9, 40),
)
def test_any_scan_of_an_image(shape, angles, width, offset, distance):
    fan = {"source_distance": distance, "detector_distance": 3} if distance else {}
    kind = dv.FanBeam if fan else dv.ParallelBeam
    geometry = kind(shape, angles, bin_width=width, detector_offset=offset, **fan)
    assert "project" in kernels_for(geometry, 1, [torch.float32])


SMALL_BLOCKS = {"_SLICES": 32, "_STRIP": 4, "_ENOUGH_BLOCKS": 1, "_VIEWS": 3, "_GROUP": 3}


@pytest.mark.parametrize("name", COLUMNS | ANY_RAYS)
def test_volumes(name, monkeypatch):
    for constant, value in SMALL_BLOCKS.items():
        monkeypatch.setattr(f"deviopt.tomography.projectors.volume.gpu.{constant}", value)
    assert ("trace" in kernels_for((COLUMNS | ANY_RAYS)[name], 1)) == (name in ANY_RAYS)


def test_a_tall_volume_with_many_views_fills_the_usual_blocks():
    angles, heights = np.arange(35) / 5, np.arange(35) - 17.0
    scan = dv.ConeBeam((70, 2, 2), angles, 50, 2, 2.0, 1.4, heights=heights, **CONE | FAR)
    assert "backproject" in kernels_for(scan, 1, [torch.float64])


@pytest.mark.parametrize("geometry", [IMAGES["fan"], COLUMNS["helix"], COLUMNS["thin rows"]])
def test_fbp_and_fdk(geometry):
    y = torch.randn(2, *geometry.sinogram_shape, dtype=torch.float64)
    with pretend_gpu() as traffic:
        x = dv.fbp(geometry, y.to(DEVICE)).cpu()
    assert any(cause.startswith("smear") for cause in traffic.launches)
    torch.testing.assert_close(x, dv.fbp(geometry, y))


@pytest.mark.parametrize("shape", [(9, 70), (1, 5), (4, 1), dv.VolumeShape((3, 4, 5), (2, 1, 1))])
@pytest.mark.parametrize("is_cut", [False, True])
def test_stencils(shape, is_cut):
    x, term = torch.randn(2, *shape, dtype=torch.float64), dv.HuberTV(3.0, 0.7).on(shape)
    term = term.within(torch.rand(shape) > 0.2) if is_cut else term
    links = [
        torch.randn(*x.shape[:-2], n, *x.shape[-2:]).double() for n in (2, 1)[: len(shape) - 1]
    ]

    def results(x, links):
        found = term(x), term.gradient(x), term.surrogate_diagonal(x), _diffused(x, links)
        return [part.cpu() for part in found]

    with pretend_gpu() as traffic:
        there = results(x.to(DEVICE), [part.to(DEVICE) for part in links])
        assert term(torch.full_like(x, torch.nan).to(DEVICE)).isnan().all()
    kernels = {cause.split()[0] for cause in traffic.launches}
    assert {"huber_sums", "huber_gradient", "huber_diagonal", "diffuse"} <= kernels
    torch.testing.assert_close(there, results(x, links), atol=1e-6, rtol=1e-6)


def test_a_stencil_along_z_takes_more_voxels_than_32_bits_count():
    """Only its first program runs, which reads a little of the first two slices."""
    from deviopt.operators.triton_stencils import huber_sums

    size, total = 1291, torch.zeros(1, dtype=torch.float64)
    x = torch.cat([torch.zeros(size**2), torch.ones(512)])
    huber_sums[(1,)](x, total.byte(), 0, 2.0, total, size, size**2, False)
    assert total == 512


@pytest.mark.parametrize("prior", [dv.HuberTV(0.3, 0.1), dv.TotalVariation(0.3), dv.Tikhonov(0.1)])
@pytest.mark.parametrize("shape", [(9, 70), dv.VolumeShape((3, 4, 5), (2, 1, 1))])
@pytest.mark.parametrize("is_cut", [False, True])
def test_the_updates_of_guarded_subsets(shape, prior, is_cut):
    matrix = (torch.rand(48, np.prod(shape)) > 0.8).double()
    A, solver = dv.MatrixOperator(matrix, shape, (4, 3, 4)), solver_named("guarded subsets")
    y, support = A(torch.rand(2, *A.input_shape).double()), torch.rand(A.input_shape) > 0.1

    inside, weights = torch.rand(A.input_shape) > 0.2, torch.rand(4, 1, 4) if is_cut else 1.0

    def solved(device):
        problem = dv.pwls_problem(A, y.to(device), weights, prior, bounds=(0, 0.7), support=support)
        problem = problem.within(inside) if is_cut else problem
        return dv.solve(problem, solver, 2, x0="zero", history=False).x.cpu()

    expected = solved("cpu")
    with pretend_gpu() as traffic:
        torch.testing.assert_close(solved(DEVICE), expected, atol=1e-5, rtol=0)
    assert {"_before", "_scale", "_descend"} <= {cause.split()[0] for cause in traffic.launches}


def test_an_epoch_of_subsets_ct_is_recorded_with_its_kernels():
    pose, solver = RUNS["subsets"](8)
    with pretend_gpu() as traffic:
        problem, solver = pose(DEVICE), solver.double()  # so that no network rounds to TF32
        launched, replayed = (dv.solve(problem, solver, 3, history=False).x for _ in range(2))
        assert torch.equal(launched.cpu(), replayed.cpu())
    assert sum(n for cause, n in traffic.launches.items() if cause.startswith("replay")) == 4


def test_a_step_of_guarded_ct_has_few_launches_and_waits():
    (pose, solver), seen = RUNS["weighted"](16), []
    with pretend_gpu() as traffic:
        dv.solve(
            pose(DEVICE),
            solver,
            7,
            history=False,
            replay=False,
            callback=lambda *_: seen.append(traffic.copy()),
        )
    renewing, usual = seen[5] - seen[4], seen[6] - seen[5]
    assert 50 < usual.launches.total() <= 120
    assert renewing.launches.total() <= 330
    assert usual.waits.total() <= 2
    assert renewing.waits.total() <= 2
    assert not (seen[6] - seen[0]).uploads
    assert not traffic.downloads
