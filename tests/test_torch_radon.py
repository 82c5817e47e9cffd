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


def test_defaults_half_precision_and_gradients():
    fan = torch_radon.RadonFanbeam(63, ANGLES, source_distance=100)
    assert (fan.det_count, fan.det_distance, fan.det_spacing) == (63, 100, 2)
    assert fan.forward(IMAGE.half()).dtype == torch.float16
    x = IMAGE.clone().requires_grad_()
    fan.forward(x).sum().backward()
    torch.testing.assert_close(x.grad, fan.backprojection(torch.ones(180, 63)))


@pytest.mark.parametrize("fan", [False, True])
def test_the_adapter_maps_its_arguments_onto_a_double(fan, monkeypatch):
    """The double has the real package's signatures. The real one has never run here."""
    double = SimpleNamespace(Radon=torch_radon.Radon, RadonFanbeam=torch_radon.RadonFanbeam)
    monkeypatch.setitem(sys.modules, "torch_radon", double)
    distances = {"source_distance": 70, "detector_distance": 20} if fan else {}
    kind = dv.FanBeam if fan else dv.ParallelBeam
    geometry = kind(63, ANGLES, 80, 0.7, pixel_size=0.5, **distances)
    with pytest.warns(dv.NoGuaranteeWarning, match="not the exact adjoint"):
        theirs = dv.RayTransform(geometry, backend="torch_radon")
    ours = dv.RayTransform(geometry)
    assert theirs._external.radon.det_spacing == pytest.approx(1.4)
    assert relative_error(theirs(IMAGE), ours(IMAGE)) < 1e-5
    assert relative_error(theirs.adjoint(ours(IMAGE)), ours.adjoint(ours(IMAGE))) < 1e-5


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", None)
    with pytest.raises(dv.InputError, match="not installed"):
        torch_radon.Radon(8, ANGLES, backend="torch_radon")
