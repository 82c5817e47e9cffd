import astra
import numpy as np
import pytest
import scipy.io
import torch
from helpers import SHARED, SKULL, VERTEBRA, needs_shared, relative_error
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.tomography.projectors.ramp import WINDOWS

FULL = (np.arange(120) + 0.5) * 2 * np.pi / 120
RANDOM = np.random.default_rng(0).uniform(-7, 7, 41)


def astra_projection(geometry, image):
    shared = geometry.bin_width, geometry.bins, geometry.angles
    if isinstance(geometry, dv.FanBeam):
        distances = geometry.source_distance, geometry.detector_distance
        kind, scan = "line_fanflat", astra.create_proj_geom("fanflat", *shared, *distances)
    else:
        kind, scan = "linear", astra.create_proj_geom("parallel", *shared)
    projector = astra.create_projector(kind, scan, astra.create_vol_geom(*image.shape))
    return astra.OpTomo(projector).FP(image.contiguous().numpy())


def disc(geometry, centre=(9.0, -14.0), radius=35.0):
    """An anti-aliased disc, given in pixels, and its exact projections."""
    fine = (np.arange(8 * 128) - (8 * 128 - 1) / 2) / 8
    inside = (fine - centre[0]) ** 2 + (-fine[:, None] - centre[1]) ** 2 <= radius**2
    image = torch.tensor(inside.reshape(128, 8, 128, 8).mean((1, 3)))
    t, theta, pixel = geometry.bin_positions(), geometry.angles[:, None], geometry.pixel_size
    gamma = 0.0
    if isinstance(geometry, dv.FanBeam):
        gamma = np.arctan(t / (geometry.source_distance + geometry.detector_distance))
        t = geometry.source_distance * np.sin(gamma)
    miss = t - pixel * (centre[0] * np.cos(theta - gamma) + centre[1] * np.sin(theta - gamma))
    return image, 2 * np.sqrt(np.maximum((pixel * radius) ** 2 - miss**2, 0))


@pytest.mark.parametrize(
    "angles", [FULL, RANDOM, np.arange(8) * np.pi / 4], ids=["even", "random", "axes"]
)
@pytest.mark.parametrize("shape", [(128, 128), (127, 127), (101, 128), (128, 63)])
@pytest.mark.parametrize("fan", [False, True])
def test_real_slices_project_as_in_astra(angles, shape, fan):
    image = dv.read_images(VERTEBRA)[0, : shape[0], : shape[1]]
    geometry = dv.ParallelBeam(shape, angles, 251, 0.72)
    if fan:
        geometry = dv.FanBeam(shape, angles, 250, 1.3, source_distance=300, detector_distance=150)
    error = relative_error(dv.RayTransform(geometry)(image), astra_projection(geometry, image))
    assert error < (0.01 if fan else 0.002)  # ASTRA has no Joseph projector for a fan


def test_the_papers_scan_has_its_published_norm_and_matches_astra():
    factor, A = dv.Scanner(512).operator.unscaled()
    assert 1 / factor == pytest.approx(828.6, rel=3e-4)
    image, views = dv.read_images(SKULL)[0], slice(0, None, 37)
    assert (
        relative_error(A(image)[views], astra_projection(A.geometry.subset(views), image)) < 0.002
    )


GEOMETRIES = {
    "half turn": dv.ParallelBeam(128, np.arange(180) * np.pi / 180),
    "millimetres": dv.ParallelBeam(
        128, 2 * FULL[:60], 130, 0.4, pixel_size=0.3, detector_offset=1.1
    ),
    "uneven": dv.ParallelBeam(128, np.pi * np.linspace(0, 1, 300) ** 2),
    "fan": dv.FanBeam(128, FULL, source_distance=60, detector_distance=30, pixel_size=0.3),
    "short fan": dv.FanBeam(
        128,
        5 - np.deg2rad(np.arange(240)),
        source_distance=200,
        detector_distance=90,
        detector_offset=4,
    ),
}


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_a_disc_matches_its_closed_form_both_ways(geometry):
    image, exact = disc(geometry)
    A = dv.RayTransform(geometry)
    assert relative_error(A(image), exact) < 0.02
    inverse = dv.fbp(A.normalized(), torch.tensor(exact) / A.norm())
    assert relative_error(inverse[58:98, 53:93], np.ones((40, 40))) < 0.015
    assert relative_error(inverse[20:108, 20:108], image[20:108, 20:108]) < 0.1


def test_smoother_filters_keep_the_scale_and_pass_less_noise():
    geometry = GEOMETRIES["half turn"]
    y = torch.tensor(disc(geometry)[1]) + torch.randn(geometry.sinogram_shape)
    patches = {name: dv.fbp(geometry, y, name)[58:98, 53:93] for name in WINDOWS}
    assert all(abs(patch.mean() - 1) < 0.01 for patch in patches.values())
    noise = [patches[name].std() for name in ("hann", "hamming", "cosine", "shepp-logan", "ramp")]
    assert noise == sorted(noise)


@given(views=st.lists(st.integers(0, 119), min_size=1, max_size=30), fan=st.booleans())
def test_a_subset_gives_the_same_views(views, fan):
    geometry = dv.ParallelBeam(9, torch.tensor(FULL).float())
    if fan:
        geometry = dv.FanBeam(9, FULL, source_distance=20, detector_distance=5)
    A, x = dv.RayTransform(geometry), torch.rand(9, 9, dtype=torch.float64)
    torch.testing.assert_close(A.subset(views)(x), A(x)[views], atol=1e-8, rtol=0)


@needs_shared
def test_fan_fbp_matches_the_helsinki_organisers():
    scan = dv.MeasuredScan(SHARED / "sinograms/htc2022_ta_full.mat", axis=279.5)
    theirs = scipy.io.loadmat(SHARED / "sinograms/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    ours = dv.fbp(scan.geometry, scan.sinograms()[0])[24:-24, 24:-24].numpy() * scan.pixel_size
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.98
    assert np.vdot(ours, theirs) / np.vdot(theirs, theirs) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dv.ParallelBeam(8, []), "non-empty"),
        (lambda: dv.ParallelBeam(8, [np.nan]), "non-finite"),
        (lambda: dv.ParallelBeam(8, [0], bin_width=-1), "bin_width"),
        (lambda: dv.FanBeam(8, [0], source_distance=3, detector_distance=3), "inside the image"),
        (
            lambda: dv.fbp(dv.ParallelBeam(8, [0], 4), torch.ones(1, 4), "box"),
            "filter_name must be one of",
        ),
    ],
)
def test_bad_geometry_is_refused(make, cause):
    with pytest.raises(dv.InputError, match=cause):
        make()
