import numpy as np
import pytest
import torch
from helpers import relative_error
from volumes import ellipsoids, exact_cone_scan

import deviopt as dv

TURN = np.arange(100) * np.pi / 50
DISTANCES = {"source_distance": 200, "detector_distance": 100}
SCANS = {
    "a full turn": {},
    "a short scan": {"angles": 1 + TURN[:60]},
    "a short scan, backwards": {"angles": 1 - TURN[:60]},
    "an offset detector": {"bins": 30, "offsets": (2.0, 14.2)},
    "offset the other way": {"bins": 30, "offsets": (0.0, -14.2)},
    "a tilt": {"tilt": 0.15},
    "oblong voxels, in mm": {"volume_size": (20, 50, 40), "pixel_size": (1.6, 0.8, 1.0)},
    "a raised source": {"heights": np.full(100, 3.0)},
}


def cone(volume_size=(32, 40, 40), angles=TURN, **changes):
    return dv.ConeBeam(volume_size, angles, **DISTANCES | changes)


def errors(geometry):
    """Over all, and of the mean within the object."""
    truth, found = (
        ellipsoids(geometry),
        dv.fbp(geometry, torch.tensor(exact_cone_scan(geometry)).float()),
    )
    return relative_error(found, truth), abs(float(found[truth == 1].mean()) - 1)


@pytest.mark.parametrize("changes", SCANS.values(), ids=SCANS)
def test_fdk_recovers_ellipsoids_from_their_exact_projections(changes):
    overall, bias = errors(cone(**changes))
    assert overall < 0.1
    assert bias < 0.02


@pytest.mark.parametrize("pitch", [0.4, 1.0, 1.4])
def test_a_helix_gets_a_usable_start(pitch):
    turns = np.arange(0, 32 / 12 / pitch + 1.5, 0.01)
    heights = 12 * pitch * (turns - turns.mean())
    overall, bias = errors(cone(angles=2 * np.pi * (turns % 1), heights=heights, rows=12))
    assert overall < 0.12
    assert bias < 0.02


@pytest.mark.cpu_only
def test_the_kernel_agrees_with_the_differentiable_path(kernels_used):
    geometry = cone((6, 9, 11), TURN[::9], offsets=(0.7, 4.0), centre=(1.0, -2.0, 0.5))
    y = torch.randn(2, *geometry.sinogram_shape, dtype=torch.float64)
    fast = dv.fbp(3 * dv.RayTransform(geometry), y, "hann")
    kernels_used.remove("smears")
    torch.testing.assert_close(
        3 * fast, dv.fbp(geometry, y.requires_grad_(), "hann"), atol=1e-6, rtol=0
    )
    assert "smears" not in kernels_used
    assert torch.autograd.gradcheck(lambda y: dv.fbp(geometry, y), y, fast_mode=True)


def test_a_part_of_the_volume_is_that_part_of_the_whole():
    whole = cone((12, 16, 16), rows=20, bins=30)
    part = cone((4, 6, 8), rows=20, bins=30, centre=(3.0, 4.0, -2.0))
    y = torch.randn(whole.sinogram_shape)
    torch.testing.assert_close(dv.fbp(part, y), dv.fbp(whole, y)[2:6, 1:7, 7:15], atol=1e-4, rtol=0)


@pytest.mark.parametrize("offset", [-22.3, 22.3])
@pytest.mark.parametrize("fan", [False, True])
def test_an_offset_detector_doubles_the_field_of_an_image(fan, offset):
    angles, image = np.arange(360) * np.pi / 180, torch.tensor(dv.ellipse_phantom(96, 2))

    def error(bins, offset):
        shared = 96, angles, bins, 1.0
        geometry = (
            dv.FanBeam(*shared, source_distance=250, detector_distance=0, detector_offset=offset)
            if fan
            else dv.ParallelBeam(*shared, detector_offset=offset)
        )
        inside = torch.hypot(*torch.meshgrid([torch.arange(96) - 47.5] * 2, indexing="ij")) < 48
        return relative_error(
            dv.fbp(geometry, dv.RayTransform(geometry)(image))[inside], image[inside]
        )

    assert error(62, offset) < 1.1 * error(108, 0.0)
