import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from helpers import as_counts, phantom_scan, relative_error, write_data_exchange
from hypothesis import given, strategies as st

import deviopt as dv
from deviopt.tomography.measured.corrections.estimates import estimate_axis, noise_level
from deviopt.tomography.measured.corrections.sinograms import remove_rings

_, ANGLES, INTEGRALS = phantom_scan(rows=3)
COUNTS, FLAT, DARK = as_counts(INTEGRALS)


def assert_is_the_scan(scan, rows=slice(None)):
    np.testing.assert_allclose(scan.angles, ANGLES, atol=1e-6)
    assert relative_error(scan.sinograms(), INTEGRALS.swapaxes(0, 1)[rows]) < 0.02


def test_data_exchange(tmp_path):
    path = write_data_exchange(tmp_path / "scan.h5", ANGLES, INTEGRALS)
    assert_is_the_scan(dv.MeasuredScan(path))
    assert_is_the_scan(dv.MeasuredScan(path, rows=[1, 3]), slice(1, 3))
    assert dv.MeasuredScan(path, view_step=4).sinograms().shape == (3, 23, 48)


def test_nxtomo(tmp_path):
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["data"] = np.concatenate([DARK, FLAT[:2], COUNTS, FLAT[:1], 0 * DARK[:1]])
        detector["image_key"] = [2, 2, 1, 1] + [0] * 90 + [1, 3]
        detector.create_dataset("x_pixel_size", data=6.5).attrs["units"] = "um"
        angles = file.create_dataset("entry0000/sample/rotation_angle", data=np.pad(ANGLES, (4, 2)))
        angles.attrs["units"] = np.bytes_("rad")
    scan = dv.MeasuredScan(tmp_path / "scan.nx")
    assert_is_the_scan(scan)
    assert scan.pixel_size == pytest.approx(0.0065)


def test_helsinki(tmp_path):
    parameters = {"angles": np.rad2deg(ANGLES), "pixelSizePost": 0.2}
    parameters |= {"distanceSourceOrigin": 400, "distanceSourceDetector": 500}
    scipy.io.savemat(
        tmp_path / "a.mat",
        {"CtDataLimited": {"sinogram": INTEGRALS[:, 0], "parameters": parameters}},
    )
    scan = dv.MeasuredScan(tmp_path / "a.mat")
    assert_is_the_scan(scan, slice(1))
    assert (scan.geometry.detector_distance, scan.pixel_size) == (100, pytest.approx(0.16))


def test_arrays_in_every_layout(tmp_path):
    np.savetxt(tmp_path / "angles.txt", np.rad2deg(ANGLES))
    (tmp_path / "geometry.yaml").write_text("angles: angles.txt\nbin_width: 5e-2\naxis: 23")
    np.save(tmp_path / "views.npy", INTEGRALS)
    np.save(tmp_path / "unflattened.npy", 5000 * np.exp(-INTEGRALS))
    tifffile.imwrite(tmp_path / "rows.tif", INTEGRALS.swapaxes(0, 1), photometric="minisblack")
    tifffile.imwrite(tmp_path / "one.tif", INTEGRALS[:, 0])
    for name in ("views.npy", "unflattened.npy", "rows.tif"):
        assert_is_the_scan(dv.MeasuredScan(tmp_path / name, angles=tmp_path / "angles.txt"))
    scan = dv.MeasuredScan(tmp_path / "one.tif", geometry=tmp_path / "geometry.yaml")
    assert_is_the_scan(scan, slice(1))
    assert (scan.axis, scan.pixel_size) == (23, 0.05)


def test_a_folder_of_projections(tmp_path):
    for name, frames in (("view", COUNTS), ("flat", FLAT), ("dark", DARK)):
        for number, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name}_{number}.tif", frame)
    assert_is_the_scan(dv.MeasuredScan(tmp_path, angles=ANGLES))


def test_dead_and_stuck_pixels_are_filled_in(tmp_path):
    counts, flat = COUNTS.copy(), FLAT.copy()
    counts[:, 0, 20], flat[:, 0, 20], counts[:, 1, 30], counts[5, 2, 9], counts[7, 2] = (
        0,
        0,
        9e4,
        np.nan,
        0,
    )
    for name, values in (("counts", counts), ("flat", flat), ("dark", DARK)):
        np.save(tmp_path / f"{name}.npy", values)
    fields = {name: tmp_path / f"{name}.npy" for name in ("flat", "dark")}
    assert_is_the_scan(dv.MeasuredScan(tmp_path / "counts.npy", angles=ANGLES, **fields))


def test_ring_removal_takes_out_stripes():
    clean = torch.tensor(phantom_scan(size=128)[2].swapaxes(0, 1))
    striped = clean.clone()
    striped[..., [40, 55, 81]] += 0.3
    assert relative_error(remove_rings(striped, 5), clean) < relative_error(striped, clean) / 3


@pytest.mark.parametrize(("arc", "views"), [(np.pi, 180), (2 * np.pi, 100), (np.pi, 15)])
@given(offset=st.floats(-4, 4))
def test_the_axis_is_found(arc, views, offset):
    _, angles, integrals = phantom_scan(size=64, views=views, arc=arc, offset=offset)
    noisy = integrals.swapaxes(0, 1) + np.random.default_rng(0).normal(0, 0.005, (1, views, 64))
    assert estimate_axis(noisy, angles, is_fan=False).bin == pytest.approx(31.5 - offset, abs=0.25)


def test_the_axis_of_a_fan_is_found():
    angles = np.arange(120) * np.pi / 60
    geometry = dv.FanBeam(
        48, angles, 80, source_distance=90, detector_distance=0, detector_offset=-3.3
    )
    sinogram = dv.RayTransform(geometry)(torch.tensor(dv.ellipse_phantom(48, 0)))
    assert estimate_axis(sinogram[None].numpy(), angles, is_fan=True).bin == pytest.approx(
        42.8, abs=0.25
    )


def test_the_noise_is_estimated():
    noisy = phantom_scan(size=128)[2] + np.random.default_rng(0).normal(0, 0.03, (90, 1, 128))
    assert noise_level(noisy) == pytest.approx(0.03, rel=0.1)
