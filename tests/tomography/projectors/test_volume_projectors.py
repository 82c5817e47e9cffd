import os
import pickle

import numpy as np
import pytest
import torch
from helpers import python, relative_error
from hypothesis import given, settings, strategies as st
from volumes import cone_vectors, ellipsoids, exact_integrals, joseph, pixel_centres

import deviopt as dv
from deviopt.tomography.projectors import ops
from deviopt.tomography.projectors.volume.columns import ColumnProjector
from deviopt.tomography.projectors.volume.cpu import AnyRayProjector, cpu_projector

ANGLES = np.array([0, 0.4, np.pi / 4, 1.9, 3.3, 5.1])
SMALL = dv.ConeBeam((5, 8, 7), ANGLES, source_distance=15, detector_distance=6)
SCANS = {
    "circle": {},
    "helix": {"heights": np.linspace(-14, 14, 6)},
    "offsets": {"offsets": (5.0, -11.0)},
    "tilt": {"tilt": 0.2, "offsets": (-3.0, 2.0)},
}


def projected(geometry, volume):
    return dv.RayTransform(geometry)(torch.tensor(volume)).numpy()


@pytest.mark.parametrize("changes", SCANS.values(), ids=SCANS)
@pytest.mark.parametrize(("size", "voxel"), [(80, 0.6), ((64, 90, 100), (0.8, 0.55, 0.48))])
def test_a_cone_beam_is_within_two_percent_of_exact_ellipsoids(changes, size, voxel):
    distances = {"source_distance": 90, "detector_distance": 50}
    geometry = dv.ConeBeam(size, ANGLES, 50, 70, 1.2, 1.5, **distances, pixel_size=voxel, **changes)
    vectors = cone_vectors(ANGLES, 90, 50, 1.2, 1.5, **changes)
    np.testing.assert_allclose(geometry.vectors(), vectors, atol=1e-12)
    source, pixels = pixel_centres(vectors, 50, 70)
    exact = exact_integrals(geometry, source, pixels - source)
    assert relative_error(projected(geometry, ellipsoids(geometry)), exact) < 0.02


@pytest.mark.parametrize("source_distance", [None, 100.0])
@pytest.mark.parametrize("elevation", [0.5, 1.1])
def test_laminography_and_astras_vectors_match_exact_ellipsoids(source_distance, elevation):
    geometry = dv.laminography(
        80, ANGLES, 40, 44, 1.7, elevation=elevation, source_distance=source_distance
    )
    first, pixels = pixel_centres(geometry.vectors, 40, 44)
    directions = first if source_distance is None else pixels - first
    rise = directions[:, 0, 0] + directions[:, -1, -1]
    np.testing.assert_allclose(np.arctan2(rise[:, 2], np.hypot(*rise.T[:2])), elevation)
    exact = exact_integrals(geometry, pixels, directions)
    assert relative_error(projected(geometry, ellipsoids(geometry)), exact) < 0.02


def test_a_pet_scanners_lines_join_its_crystals():
    geometry = dv.CylindricalPET(
        80, pixel_size=0.6, radius=45, crystals=64, rings=5, ring_spacing=9, max_ring_difference=3
    )
    assert geometry.sinogram_shape[:2] == (32, 23)
    view, pair, step = np.indices(geometry.sinogram_shape)
    step -= geometry.bins // 2
    crystals = np.stack([view + step // 2, view + 32 - (step + 1) // 2], -1)
    assert len({frozenset(c) for c in crystals[:, 0].reshape(-1, 2) % 64}) == 32 * geometry.bins
    turns, z = crystals * np.pi / 32, 9.0 * (geometry.ring_pairs[pair] - 2)
    start, end = np.moveaxis(np.stack([45 * np.sin(turns), -45 * np.cos(turns), z], -1), -2, 0)
    exact = exact_integrals(geometry, start, end - start)
    assert relative_error(projected(geometry, ellipsoids(geometry)), exact) < 0.02


@given(seed=st.integers(0, 2**31), shape=st.tuples(*[st.integers(1, 9)] * 3))
def test_any_ray_is_josephs_sum_between_its_ends(seed, shape):
    random = np.random.default_rng(seed)
    volume, voxel = random.normal(size=shape), random.uniform(0.5, 2, 3)
    (starts, ends), centre = random.uniform(-8, 8, (2, 60, 3)), random.uniform(-1, 1, 3)
    rays = dv.Rays(shape, starts, ends, pixel_size=voxel.tolist(), centre=centre)
    expected = [
        joseph(volume, voxel, *ray) for ray in zip(starts - centre, ends - centre, strict=True)
    ]
    np.testing.assert_allclose(projected(rays, volume), expected, atol=1e-7)


@settings(max_examples=40)
@given(seed=st.integers(0, 2**31))
def test_the_fast_kernels_give_what_the_general_ones_give(seed):
    random = np.random.default_rng(seed)
    shape, voxel = random.integers(1, 40, 3), np.exp(random.uniform(-0.5, 0.5, 3))
    views, rows, bins = int(random.choice([3, 70])), *random.integers(2, 45, 2).tolist()
    reach = float(np.linalg.norm(shape * voxel))
    lines = dv.ConeBeam(
        shape.tolist(),
        random.uniform(-7, 7, views),
        rows,
        bins,
        *np.exp(random.uniform(-1.3, 1.3, 2)),
        source_distance=reach * random.uniform(0.7, 4),
        detector_distance=reach * random.uniform(0, 2),
        heights=random.uniform(-9, 9, views) * random.integers(2),
        offsets=random.uniform(-6, 6, 2),
        pixel_size=voxel.tolist(),
    ).lines()
    fast, general = cpu_projector(lines), AnyRayProjector(lines)
    x, y = (torch.tensor(random.normal(size=(2, *s))) for s in (lines.shape, lines.data_shape))
    for dtype, error in ((torch.float64, 1e-6), (torch.float32, 2e-4)):
        for name, given_ in (("project", x), ("backproject", y)):
            expected = getattr(general, name)(given_)
            found = getattr(fast, name)(given_.to(dtype))
            assert (found - expected).abs().max() <= error * expected.abs().max()
    mismatch = (fast.project(x) * y).sum() - (x * fast.backproject(y)).sum()
    assert abs(mismatch) <= 1e-12 * fast.project(x).norm() * y.norm()


def test_upright_detectors_get_the_fast_kernels():
    level = dv.laminography(8, ANGLES, 9, 9, elevation=0)
    helix = dv.ConeBeam(8, ANGLES, 4, source_distance=20, detector_distance=9, heights=ANGLES)
    for geometry in (SMALL, helix, level, dv.ConeVectors(8, SMALL.vectors(), 9, 9)):
        assert isinstance(cpu_projector(geometry.lines()), ColumnProjector)


def test_the_middle_row_is_the_fan_beam():
    shared = {"source_distance": 30, "detector_distance": 12}
    cone = dv.ConeBeam((5, 12, 9), ANGLES, 3, 21, 1.1, offsets=(0, 0.7), **shared)
    fan = dv.FanBeam((12, 9), ANGLES, 21, 1.1, detector_offset=0.7, **shared)
    volume = np.random.default_rng(0).random((5, 12, 9))
    np.testing.assert_allclose(projected(cone, volume)[:, 1], projected(fan, volume[2]), atol=1e-6)


def test_the_default_detector_sees_the_whole_volume():
    rows, bins = SMALL.sinogram_shape[1:]
    larger = dv.ConeBeam(
        (5, 8, 7), ANGLES, rows + 8, bins + 8, source_distance=15, detector_distance=6
    )
    sums = [projected(geometry, np.ones((5, 8, 7))).sum() for geometry in (SMALL, larger)]
    assert sums[0] == pytest.approx(sums[1], rel=1e-3)


@pytest.mark.cpu_only
def test_pytorchs_transforms_work_as_they_do_on_images():
    A, x = dv.RayTransform(SMALL), torch.rand(2, 5, 8, 7, requires_grad=True)
    for op, given_, shape in (
        (ops.project, x, A.output_shape),
        (ops.backproject, A(x).detach(), x.shape[1:]),
    ):
        results = torch.library.opcheck(op.default, (given_, SMALL.lines().encode(), shape))
        assert set(results.values()) == {"SUCCESS"}

    def fit(x):
        return A.adjoint(A(x).sin()).square().sum()

    [expected] = torch.autograd.grad(fit(x), x)
    compiled = torch.compile(fit, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(x), x)[0], expected)
    torch.testing.assert_close(torch.vmap(torch.func.grad(fit))(x), expected)
    assert torch.equal(pickle.loads(pickle.dumps(A))(x), A(x))
    assert A(torch.zeros(0, 5, 8, 7)).shape == (0, *A.output_shape)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: dv.ConeBeam(8, [0.0], source_distance=5, detector_distance=5),
            "inside the volume",
        ),
        (lambda: dv.ConeBeam((8, 8), [0.0], source_distance=50, detector_distance=5), "Z, H, W"),
        (
            lambda: dv.ConeBeam(8, [0, 1], source_distance=50, detector_distance=5, heights=[0]),
            "each of 2",
        ),
        (
            lambda: dv.ConeBeam(8, [0, 1], source_distance=50, detector_distance=5, heights=[0, 1]),
            "rows must",
        ),
        (lambda: dv.Rays(8, [[0, 0, 1]], [[0, 0, 1]]), "no direction"),
        (lambda: dv.Rays(8, [[0, 0, np.nan]], [[0, 0, 1]]), "non-finite"),
        (lambda: dv.ConeVectors(8, np.ones((3, 12)), 4, 4), "do not cross"),
        (lambda: dv.ParallelVectors(8, np.ones((3, 11)), 4, 4), "views, 12"),
        (lambda: dv.CylindricalPET(8, radius=9, crystals=31, rings=2, ring_spacing=1), "even"),
        (lambda: dv.RayTransform(SMALL, distributed=True), "torchrun"),
        (lambda: dv.fbp(dv.Rays(2, [[0, 0, 0]], [[0, 0, 1]]), torch.ones(1)), "needs a ConeBeam"),
    ],
)
def test_a_scan_that_cannot_be_is_refused(make, message):
    with pytest.raises(dv.InputError, match=message):
        make()


@pytest.mark.slow
def test_threads_change_nothing_beyond_rounding():
    script = """
import numpy as np, torch, deviopt as dv
x = torch.rand(37, 50, 45)
for tilt in (0, 0.1):
    scan = dv.ConeBeam(x.shape, range(70), source_distance=99, detector_distance=9, tilt=tilt)
    A = dv.RayTransform(scan)
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(torch.stack([A.adjoint(A(x)) / 1e3, dv.fbp(A, A(x))]))
    print(torch.allclose(*results, atol=1e-5))
"""
    assert python(script, env={**os.environ, "NUMBA_NUM_THREADS": "4"}).split() == ["True"] * 2
