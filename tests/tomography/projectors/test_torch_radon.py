import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import relative_error
from skimage.transform import iradon

import deviopt as dv
from deviopt import torch_radon

ANGLES = np.linspace(0, 2 * np.pi, 180, endpoint=False)
IMAGE = torch.tensor(dv.ellipse_phantom(63, 0))


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_filtered_backprojection_matches_scikit_image(name):
    radon = torch_radon.Radon(63, ANGLES, clip_to_circle=True)
    sinogram = radon.forward(IMAGE)
    ours = radon.backprojection(radon.filter_sinogram(sinogram, name))
    theirs = iradon(sinogram.T.numpy(), np.rad2deg(ANGLES), filter_name=name)
    # Joseph's adjoint and scikit-image's interpolation differ at the highest frequencies.
    assert relative_error(ours[8:-8, 8:-8], theirs[8:-8, 8:-8]) < 0.03
    assert ours[0, 0] == 0


@pytest.mark.parametrize(
    "radon",
    [
        torch_radon.Radon(63, ANGLES, det_count=180, det_spacing=0.5),
        torch_radon.RadonFanbeam(63, torch.tensor(ANGLES), 300),
        torch_radon.ParallelBeam(90, ANGLES),
        torch_radon.FanBeam(90, ANGLES, src_dist=300, det_dist=100),
    ],
)
def test_backprojection_of_the_filtered_sinogram_needs_no_factor(radon):
    images = IMAGE.expand(2, 1, 63, 63)
    result = radon.backward(radon.filter_sinogram(radon.forward(images)))
    assert result.shape == images.shape
    assert float(result[images > 0.5].mean() / images[images > 0.5].mean()) == pytest.approx(
        1, abs=0.04
    )


@pytest.mark.parametrize("voxel_size", [(2, 2), (0.5, 0.5), (1.5, 2)])
def test_version_2_needs_no_factor_for_other_pixels(voxel_size):
    volume = torch_radon.Volume2D(voxel_size=voxel_size)
    radon = torch_radon.ParallelBeam(400, ANGLES, 0.5, volume)
    result = radon.backward(radon.filter_sinogram(radon.forward(torch.ones(63, 63))))
    assert float(result[8:-8, 8:-8].mean()) == pytest.approx(1, abs=0.01)


def test_version_2_takes_other_angles_for_one_call():
    radon = torch_radon.FanBeam(90, ANGLES, 300)
    whole, some = radon.forward(IMAGE), torch.tensor(ANGLES[5:8])
    torch.testing.assert_close(radon.forward(IMAGE, angles=some), whole[5:8])
    few = radon.backward(whole[5:8], some)
    torch.testing.assert_close(
        few, radon.backward(whole * (abs(torch.arange(180) - 6) < 2)[:, None])
    )
    assert torch.equal(radon.forward(IMAGE), whole)


def test_version_1_overrules_a_spacing_that_comes_without_a_distance():
    with pytest.warns(UserWarning, match="Give det_distance"):
        assert torch_radon.RadonFanbeam(63, ANGLES, 100, det_spacing=1.5).det_spacing == 2
    assert torch_radon.FanBeam(63, ANGLES, 100, det_spacing=1.5).det_spacing == 1.5


def test_the_cone_beam_projects_a_gaussian_along_torch_radons_rays():
    volume = torch_radon.Volume3D(center=(1, -2, 0.5), voxel_size=(0.5, 0.6, 0.7))
    theta, sizes, peak = ANGLES[::20, None, None], (50, 44, 36), np.array([2, -3, 1.5])
    radon = torch_radon.ConeBeam(20, theta.ravel(), 60, 30, 16, 1.5, 1.2, 3, -1, volume)
    with pytest.raises(dv.InputError, match="no size"):
        radon.backward(torch.ones(9, 16, 20))
    axes = zip(sizes, volume.voxel_size, volume.center - peak, strict=True)
    x, y, z = (np.exp(-(((np.arange(n) - (n - 1) / 2) * h + c) ** 2) / 18) for n, h, c in axes)
    image = torch.tensor(z[:, None, None] * y[:, None] * x)
    u, v = (np.arange(20) - 9.5) * 1.5, (np.arange(16)[:, None] - 7.5) * 1.2
    cos, sin = np.cos(theta), np.sin(theta)
    source = np.stack([60 * sin, -60 * cos, 3 * theta / (2 * np.pi) - 1], -1)
    ray = np.stack(np.broadcast_arrays(u * cos - 90 * sin, u * sin + 90 * cos, v), -1)
    squares = np.square(np.cross(peak - source, ray)).sum(-1) / np.square(ray).sum(-1)
    y = radon.forward(image)
    assert relative_error(y, np.sqrt(18 * np.pi) * np.exp(-squares / 18)) < 0.01
    assert float((radon.backward(y) * image).sum() * 0.21) == pytest.approx(float(y.square().sum()))


def test_defaults_half_precision_and_gradients():
    fan = torch_radon.RadonFanbeam(63, ANGLES, source_distance=100)
    assert (fan.det_count, fan.det_distance, fan.det_spacing) == (63, 100, 2)
    assert fan.forward(IMAGE.half()).dtype == torch.float16
    x = IMAGE.clone().requires_grad_()
    fan.forward(x).sum().backward()
    torch.testing.assert_close(x.grad, fan.backprojection(torch.ones(180, 63)))


@pytest.mark.parametrize("kind", [torch_radon.ParallelBeam, torch_radon.FanBeam, torch_radon.Radon])
def test_a_tuple_is_a_range_without_its_end(kind):
    radon = kind(63, (0, np.pi, 180))
    np.testing.assert_allclose(radon.angles.abs(), np.deg2rad(np.arange(180)), atol=1e-6)
    assert radon.forward(IMAGE).shape == (180, 63)
    assert len(kind(63, [0, 1, 7]).angles) == 3


def test_the_circle_is_as_wide_as_the_detector():
    radon = torch_radon.Radon(64, ANGLES, det_count=40, clip_to_circle=True)
    seen = radon.backprojection(torch.ones(180, 40))
    assert (seen[32] > 0).sum() == 40
    assert float((seen > 0).sum()) == pytest.approx(np.pi * 20**2, rel=0.02)


@pytest.mark.parametrize("fan", [False, True])
@pytest.mark.parametrize(
    ("center", "voxel_size"), [((0, 0), (0.5, 0.5)), ((4, -3), (0.5, 0.5)), ((0, 2), (0.6, 0.4))]
)
def test_a_volume_places_and_scales_the_image(fan, center, voxel_size):
    """A Gaussian's projection is one too."""
    volume = torch_radon.Volume2D(center=center, voxel_size=voxel_size)
    volume.set_size(60, 70)
    radon = torch_radon.FanBeam(50, ANGLES, 80, 0, 1.0, volume) if fan else None
    radon = radon or torch_radon.ParallelBeam(50, ANGLES, volume=volume)
    assert radon.backward(torch.ones(2, 180, 50)).shape == (2, 60, 70)
    across = (np.arange(70) - 34.5) * voxel_size[0] + center[0]
    down = (np.arange(60)[:, None] - 29.5) * voxel_size[1] + center[1]
    image = np.exp(-((across - 3) ** 2 + (down + 1) ** 2) / 18)
    t, theta = np.arange(50) - 24.5, ANGLES[:, None]
    if fan:
        t, theta = t * 80 / np.hypot(t, 80), theta - np.arctan(t / 80)
    exact = np.sqrt(18 * np.pi) * np.exp(-((t - 3 * np.cos(theta) - np.sin(theta)) ** 2) / 18)
    assert relative_error(radon.forward(torch.tensor(image)), exact) < 0.01


@pytest.mark.parametrize("names", ["Radon RadonFanbeam", "ParallelBeam FanBeam Volume2D"])
@pytest.mark.parametrize("fan", [False, True])
def test_the_adapter_maps_its_arguments_onto_a_double(fan, names, monkeypatch):
    """The double has the real package's signatures. The real one has never run here."""
    double = SimpleNamespace(**{name: getattr(torch_radon, name) for name in names.split()})
    monkeypatch.setitem(sys.modules, "torch_radon", double)
    distances = {"source_distance": 70, "detector_distance": 20} if fan else {}
    kind = dv.FanBeam if fan else dv.ParallelBeam
    geometry = kind(63, ANGLES, 80, 0.7, pixel_size=0.5, **distances)
    with pytest.warns(dv.NoGuaranteeWarning, match="not the exact adjoint"):
        theirs = dv.RayTransform(geometry, backend="torch_radon")
    ours = dv.RayTransform(geometry)
    assert theirs._external.radon.det_spacing == pytest.approx(1.4)
    assert relative_error(theirs.adjoint(ours(IMAGE)), ours.adjoint(ours(IMAGE))) < 1e-5
    assert relative_error(theirs(IMAGE), ours(IMAGE)) < 1e-5


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", None)
    with pytest.raises(dv.InputError, match="not installed"):
        torch_radon.Radon(8, ANGLES, backend="torch_radon")


@pytest.mark.parametrize(
    ("make", "sense"),
    [
        (lambda angles: torch_radon.Radon(63, angles), -1),
        (lambda angles: torch_radon.RadonFanbeam(63, angles, 100), -1),
        (lambda angles: torch_radon.ParallelBeam(63, angles), 1),
        (lambda angles: torch_radon.FanBeam(63, angles, 100), 1),
    ],
)
def test_angles_can_be_assigned_and_version_1_keeps_them_negated(make, sense):
    radon, others = make([0.25, 0.5]), torch.tensor([1.0, 2.0, 4.0])
    assert radon.angles.tolist() == [sense * 0.25, sense * 0.5]
    radon.angles = others.clone()
    assert torch.equal(y := radon.forward(IMAGE), make(sense * others).forward(IMAGE))
    radon.angles += 1
    assert torch.equal(radon.backward(y), make(sense * (others + 1)).backward(y))


def test_the_cones_filter_divides_by_the_rows_as_torch_radons_does():
    y = torch.randn(9, 4, 20)
    filtered = torch_radon.ConeBeam(20, ANGLES[:9], det_count_v=4).filter_sinogram(y)
    torch.testing.assert_close(filtered[0], torch_radon.Radon(20, ANGLES[:4]).filter_sinogram(y[0]))
