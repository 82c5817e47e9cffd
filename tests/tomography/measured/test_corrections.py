"""The corrections against NumPy and SciPy, and however the rows are cut into blocks."""

from collections import Counter
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from helpers import as_counts, phantom_scan, relative_error, write_data_exchange
from hypothesis import given, strategies as st
from pretend_gpu import DEVICE, pretend_gpu
from scipy.ndimage import map_coordinates, median_filter, rank_filter

import deviopt as dv
from deviopt.tomography.measured.corrections.frames import Frames
from deviopt.tomography.measured.corrections.outliers import zingers
from deviopt.tomography.measured.corrections.readings import joined
from deviopt.tomography.measured.corrections.resampling import interpolated, nearest
from deviopt.tomography.measured.corrections.sinograms import fill_gaps, places_of, remove_rings

SEEDS = st.integers(0, 1000)
_, ANGLES, INTEGRALS = phantom_scan(size=32, views=40, rows=40)
ALL_AT_ONCE = {"tilt": 0.05, "axis": 15.5, "shifts": np.sin(np.arange(40)), "rings": 3}
ALL_AT_ONCE |= {"hardening": [0.1], "padding": 3}


@given(SEEDS, st.booleans())
def test_resampling_is_scipys(seed, keeps_rows):
    random = np.random.default_rng(seed)
    frames = random.normal(size=(7, 3, 11)).astype(np.float32)
    places = random.uniform(0, [[[6]], [[10]]], (2, 4, 9)).astype(np.float32)
    places[0] = places[0].round() if keeps_rows else places[0]
    for resample, order in (nearest, 0), (interpolated, 3):
        expected = [
            map_coordinates(frames[:, n], places, order=order, mode="nearest") for n in range(3)
        ]
        found = resample(torch.tensor(frames), *torch.tensor(places))
        np.testing.assert_allclose(found, np.stack(expected, 1), atol=2e-3)


@given(SEEDS)
def test_gaps_are_filled_as_by_numpy(seed):
    random = np.random.default_rng(seed)
    y = random.normal(size=(2, 20, 9))
    y[random.random(y.shape) < 0.15], y[0, random.integers(20)] = np.nan, np.nan
    found = fill_gaps(torch.tensor(y), places_of(torch.tensor(y).isnan()))
    for line in (line for lines in (y, y.mT) for sinogram in lines for line in sinogram):
        if (good := np.isfinite(line)).any():
            line[:] = np.interp(np.arange(len(line)), np.flatnonzero(good), line[good])
    np.testing.assert_allclose(found, y, atol=1e-6)


@given(SEEDS, st.integers(2, 11))
def test_rings_go_by_scipys_median(seed, width):
    y = np.random.default_rng(seed).normal(size=(2, 6, 12))
    order, expected = y.argsort(1), np.empty_like(y)
    np.put_along_axis(expected, order, median_filter(np.sort(y, 1), width, axes=(-1,)), 1)
    np.testing.assert_array_equal(remove_rings(torch.tensor(y), width), expected)


@given(SEEDS)
def test_zingers_are_far_below_the_second_least_of_their_neighbours(seed):
    y = np.random.default_rng(seed).standard_t(2, (2, 9, 12)).clip(-9, 9) / 4
    cross = np.zeros((1, 5, 5), bool)
    cross[0, 2], cross[0, :, 2], cross[0, 2, 2] = True, True, False
    level = rank_filter(y, 1, footprint=cross, mode="mirror")
    expected = np.flatnonzero(y < level - 0.1 - 6 * np.sqrt(np.exp(level) / 1e4))
    assert zingers(torch.tensor(y), 1e4).tolist() == expected.tolist()


@pytest.fixture
def flawed(tmp_path):
    counts, flat, dark = as_counts(INTEGRALS)
    counts[:, 3, 9], counts[5:9, :, 14:18], counts[20, 7, 16] = 0, 0, 9e4
    for name, values in {"scan": counts, "flat": flat, "dark": dark}.items():
        np.save(tmp_path / f"{name}.npy", values)
    files = {name: tmp_path / f"{name}.npy" for name in ("flat", "dark")}
    return {"angles": ANGLES, "layout": "projections", **files}


@pytest.mark.parametrize("length", [1, 7])
def test_no_reading_depends_on_its_block(length, flawed, tmp_path):
    scan = dv.MeasuredScan(tmp_path / "scan.npy", **flawed, **ALL_AT_ONCE)
    [whole] = scan.readings([range(40)])
    parts = joined([*scan.readings(range(n, n + length) for n in range(0, 40, length))])
    assert whole.is_starved.any()
    torch.testing.assert_close(parts, whole)


@pytest.mark.cpu_only
def test_the_corrections_and_the_check_run_on_the_device(flawed, tmp_path):
    options = {"solver": "fbp", **flawed, **ALL_AT_ONCE}
    with pytest.warns(UserWarning, match="starved|does not fit"):  # noqa: PT031
        expected = dv.reconstruct(tmp_path / "scan.npy", **options)
        with pretend_gpu(has_float64=False) as traffic:
            found = dv.reconstruct(tmp_path / "scan.npy", device=DEVICE, **options)
    assert relative_error(found.images, expected.images) < 1e-4
    assert found.settings["check"] == expected.settings["check"]
    assert not traffic.cpu_projections
    for file in ("outliers.py", "resampling.py", "fit.py"):
        assert any(file in launch for launch in traffic.launches)


def test_only_the_surveyed_rows_are_read_twice(tmp_path, monkeypatch):
    values, reads = Frames._values, Counter()

    def counted(frames, views, rows):
        reads.update(rows)
        return values(frames, views, rows)

    monkeypatch.setattr(Frames, "_values", counted)
    path = write_data_exchange(tmp_path / "a.h5", ANGLES, np.tile(INTEGRALS, (1, 5, 1)))
    dv.reconstruct(path, tmp_path / "a.tif", solver="fbp", batch_size=8)
    assert len(reads) == 200 < reads.total() < 216


def test_the_survey_is_a_frozen_record_that_can_be_printed(flawed, tmp_path):
    survey = dv.MeasuredScan(tmp_path / "scan.npy", **flawed, **ALL_AT_ONCE).survey
    assert "tilt=0.05" in repr(survey)
    assert len(repr(survey)) < 1500
    with pytest.raises(FrozenInstanceError):
        survey.rings = 0
