import json

import h5py
import numpy as np
import pytest
import torch
from flawed_scans import (
    AXIS,
    BEAM,
    BINS,
    DARK,
    FAN,
    FULL,
    HALF,
    Sample,
    counted,
    flats,
    reconstructed,
    saved,
)
from helpers import SHARED, needs_shared, relative_error
from hypothesis import given, strategies as st
from PIL import Image
from scipy.ndimage import rotate
from volumes import ellipsoids, exact_cone_scan

import deviopt as dv
from deviopt.tomography.measured.corrections.estimates import estimate_axis
from deviopt.tomography.measured.verdict import FITS, MISFITS

SAMPLE = Sample()
LINES = SAMPLE.integrals(HALF)
GOOD = 0.045  # the clean scan's error is about 0.035


def test_clean_counts_get_the_weighted_problem_and_raise_no_alarm(tmp_path):
    path = saved(tmp_path, counted(LINES), HALF)
    result, said = reconstructed(path)
    method, check = result.settings["method"], result.settings["check"]
    assert (method["problem"], method["solver"], said) == ("pwls", "subsets-ct", "")
    assert (check["verdict"], check["masked_or_filled"]) == (FITS, 0)
    assert check["residual_over_noise"] == pytest.approx(1, abs=0.35)
    assert SAMPLE.error(result.images) < GOOD
    assert result.images.min() == 0 > dv.reconstruct(path, nonnegative=False).images.min()
    assert (
        dv.reconstruct(path, problem="huber_tv").settings["method"]["solver"]
        == "guarded-huber-tv-512"
    )
    assert dv.reconstruct(path, solver="guarded-ct").settings["method"]["problem"] == "pwls"


@pytest.mark.parametrize(
    ("solver", "beam", "step"), [("fbp", BEAM, 1), (None, 80, 1), (None, BEAM, 5)]
)
def test_neither_noise_nor_few_views_nor_fbp_raise_an_alarm(solver, beam, step, tmp_path):
    path = saved(tmp_path, counted(LINES, beam), HALF, flats(beam=beam))
    assert reconstructed(path, solver=solver, view_step=step, axis=AXIS)[1] == ""


@given(axis=st.floats(3, BINS - 4), source=st.sampled_from([np.inf, 200, -200]))
def test_on_a_full_turn_the_axis_is_found_up_to_either_edge(axis, source):
    sample = Sample(0.85 * max(axis, BINS - 1 - axis))
    lines = sample.integrals(np.sign(source) * FULL, axis, abs(source))
    noisy = lines.swapaxes(0, 1) + np.random.default_rng(0).normal(0, 0.008, (1, len(FULL), BINS))
    found = estimate_axis(noisy, np.deg2rad(FULL), np.isfinite(source), abs(source))
    assert found[:2] == (pytest.approx(axis, abs=0.2), 0)


@pytest.mark.parametrize(("axis", "solver", "most"), [(12.4, None, GOOD), (70.7, "fbp", 0.08)])
def test_a_half_acquisition_gives_the_whole_field(axis, solver, most, tmp_path):
    sample, degrees = Sample(60), np.arange(0, 360, 1.5)
    path = saved(tmp_path, counted(sample.integrals(degrees, axis)), degrees)
    result, said = reconstructed(path, solver=solver)
    assert result.images.shape[-1] > 130
    assert sample.error(result.images, within=64) < most
    assert said == ""


@pytest.mark.parametrize("in_counts", [True, False])
def test_without_flat_fields_the_end_that_sees_air_is_found(in_counts, tmp_path):
    lines = Sample(60).integrals(FULL, 12.4)
    np.save(tmp_path / "a.npy", counted(lines) - DARK if in_counts else lines)
    scan = dv.MeasuredScan(tmp_path / "a.npy", angles=FULL)
    assert relative_error(scan.sinograms()[0], lines[:, 0]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "solver"), [(46, None), (60, None), (60, "fbp")])
def test_a_truncated_scan_is_noticed_and_solved_on_a_wider_grid(radius, solver, tmp_path):
    sample = Sample(radius)
    path = saved(tmp_path, counted(sample.integrals(HALF)), HALF)
    result, said = reconstructed(path, solver=solver)
    assert result.images.shape == (BINS, BINS)
    assert "truncated" in said
    assert sample.error(result.images) < 0.1
    if radius == 60:
        assert sample.error(reconstructed(path, solver="fbp", padding=0)[0].images) > 0.2


@pytest.mark.parametrize(
    "beam",
    [0.95, 2.0, np.linspace(1, 0.7, len(HALF)), 1 + 0.06 * np.sin(np.arange(len(HALF)) ** 2)],
    ids=["dim", "bright", "fading", "flickering"],
)
def test_the_beam_is_scaled_on_air(beam, tmp_path):
    path = saved(tmp_path, counted(LINES, BEAM * np.reshape(beam, (-1, 1, 1))), HALF)
    errors = [
        relative_error(dv.MeasuredScan(path, air=air).sinograms()[0], LINES[:, 0])
        for air in (None, False)
    ]
    assert errors[0] < 0.015 < errors[1] / 2


@pytest.mark.parametrize("is_dated", [True, False])
def test_without_air_the_flat_fields_are_interpolated(is_dated, tmp_path):
    lines, fields = Sample(60).integrals(HALF), [flats(), flats(beam=0.7 * BEAM)]
    counts = counted(lines, BEAM * np.linspace(1, 0.7, len(HALF))[:, None, None])
    path = saved(tmp_path, counts, HALF, np.concatenate(fields))
    if is_dated:
        with h5py.File(path, "w") as file:
            frames = np.concatenate([fields[0], counts, fields[1]]) - DARK
            file["a/instrument/detector/data"], file["a/sample/rotation_angle"] = (
                frames,
                np.pad(HALF, 8),
            )
            file["a/instrument/detector/image_key"] = np.pad(0 * HALF, 8, constant_values=1)
    assert relative_error(dv.MeasuredScan(path).sinograms()[0], lines[:, 0]) < 0.015


@pytest.mark.parametrize("degrees", [HALF, FULL])
def test_the_axis_is_fitted_along_the_rows(degrees, tmp_path):
    lines = np.concatenate(
        [SAMPLE.integrals(degrees, axis) for axis in (42.5, 41.3, 40.1, 38.9)], 1
    )
    result, said = reconstructed(saved(tmp_path, counted(lines), degrees))
    assert result.settings["scan"]["tilt"] == pytest.approx(-1.2, abs=0.05)
    assert SAMPLE.error(result.images) < 0.055
    assert said == ""


def hidden_views(lines):
    lines[40:60] += 6


def a_passing_post(lines):
    for step in range(25):
        lines[50 + step, :, max(6 * step - 70, 0) : 6 * step] += 7


@pytest.mark.parametrize("flaw", [hidden_views, a_passing_post])
def test_blocked_readings_get_no_weight_and_are_counted(flaw, tmp_path):
    flaw(lines := LINES.copy())
    result, said = reconstructed(saved(tmp_path, counted(lines), HALF))
    lost = (lines > LINES + 5).mean()
    assert lost - 0.005 <= result.settings["check"]["starved"] < lost + 0.04
    assert "starved" in said
    assert SAMPLE.error(result.images) < 0.08


@pytest.mark.parametrize("degrees", [FULL, np.arange(0, 222, 2.0)])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_fan_may_turn_either_way(degrees, sense, tmp_path):
    path = saved(tmp_path, counted(SAMPLE.integrals(sense * degrees, source=130)), degrees)
    result, said = reconstructed(path, **FAN)
    assert SAMPLE.error(result.images) < 0.06
    assert ("clockwise" in said) == (sense < 0)


def test_counts_that_wrapped_round_are_read(tmp_path):
    counts, flat = counted(LINES, 50000).astype(np.int16), flats(beam=50000).astype(np.int16)
    scan = dv.MeasuredScan(saved(tmp_path, counts, HALF, flat))
    assert relative_error(scan.sinograms()[0], LINES[:, 0]) < 0.015


def moved():
    return np.concatenate([LINES[:70], SAMPLE.integrals(HALF, AXIS + 3)[70:]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "degrees", "options", "cause"),
    [
        (LINES, np.random.default_rng(0).permutation(HALF), {}, "seem to be out of order"),
        (LINES, 2 * HALF, {}, "wrong angles"),
        (SAMPLE.integrals(FULL), FULL, {"axis": AXIS - 2}, "wrong rotation axis"),
        (SAMPLE.integrals(-FULL, source=130), FULL, FAN | {"clockwise": False}, "the other way"),
        (SAMPLE.integrals(FULL, source=100), FULL, {}, "taken for a parallel one"),
        (moved(), HALF, {}, "moved"),
        (LINES + 0.6 * LINES * (HALF == 45)[:, None, None], HALF, {}, "view 30,"),
        (SAMPLE.integrals(FULL) + 0.6 * (np.arange(BINS) == 25), FULL, {}, "bin 25 "),
    ],
)
def test_where_the_data_do_not_fit_the_cause_is_named(lines, degrees, options, cause, tmp_path):
    result, said = reconstructed(saved(tmp_path, counted(lines), degrees), iterations=20, **options)
    assert result.settings["check"]["verdict"] == MISFITS
    assert cause in said
    assert said.partition("Likely causes")[2].count(";") <= 1


def test_the_axis_of_a_short_arc_is_called_uncertain(tmp_path):
    path = saved(tmp_path, counted(LINES[:25]), HALF[:25])
    assert "axis is uncertain" in " ".join(dv.MeasuredScan(path).doubts())
    assert dv.MeasuredScan(path, axis=AXIS).doubts() == []


def test_the_command_prints_stores_and_draws_the_check(tmp_path, run):
    lines = np.repeat(LINES, 3, 1)
    lines[30, 2, :40] += 0.5
    saved(tmp_path, counted(lines), HALF)
    with pytest.warns(UserWarning, match="does not fit"):
        said = run("reconstruct", "input=scan.h5", "output=a.npy").splitlines()
    check = json.loads((tmp_path / "a.npy.json").read_text())["check"]
    assert (check["rows_checked"], check["worst_row"], check["worst_view"]) == (3, 2, 30)
    assert f"  verdict             {MISFITS}" in said
    assert any(line.startswith("  masked or filled in 0.00%") for line in said)
    residual = np.array(Image.open(tmp_path / "a.npy.png"))[:, -BINS:]
    assert residual[:, :40].mean(1).argmax() == 30 * BINS // len(HALF)


def test_the_preview_is_scaled_on_the_object_and_not_on_a_bright_rim(tmp_path):
    path = saved(tmp_path, counted(Sample(60).integrals(HALF)), HALF)
    image = reconstructed(path, output=tmp_path / "a.npy", solver="fbp", padding=0)[0].images
    preview = np.array(Image.open(tmp_path / "a.npy.png"))[:, :BINS]
    assert image.max() > 2 * image[20:60, 20:60].max()
    assert preview[12:68, 20:60].max() > 190


CONE = {"bin_width": 0.6, "source_distance": 60.0, "detector_distance": 30.0}


def cone(bins=44, rows=16, sense=1, **changes):
    angles = sense * np.deg2rad(FULL[::2])
    return dv.ConeBeam((16, 40, 40), angles, rows, bins, pixel_size=0.4, **CONE, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("geometry", "beam", "word", "most"),
    [
        (cone(), 0.8, "", 0.1),
        (cone(bins=28, offsets=(0, 5.4)), 1, "", 0.1),
        (cone(bins=26), 1, "truncated", 0.15),
        (cone(rows=24, tilt=0.08), 1, "", 0.1),
        (cone(sense=-1), 1, "clockwise", 0.1),
        (cone(), np.where(np.arange(60) // 8 == 2, 1e-3, 1)[:, None, None], "starved", 0.1),
    ],
    ids=["dim", "offset", "truncated", "tilted", "clockwise", "hidden"],
)
def test_the_same_flaws_are_mended_in_a_cone_beam(geometry, beam, word, most, tmp_path):
    counts = counted(0.12 * exact_cone_scan(geometry, finer=2), BEAM * beam)
    result, said = reconstructed(
        saved(tmp_path, counts, FULL[::2]), beam="cone", tolerance=3e-3, **CONE
    )
    side = min(result.images.shape[-1], 40)
    ours, truth = (middle_of(x, side) for x in (result.images, 0.12 * ellipsoids(geometry)))
    assert side >= min(geometry.bins + 2 * geometry.offsets[1] / 0.6 - 1, 40)
    assert relative_error(ours, truth) < most
    assert word in said if word else said == ""
    assert abs(result.settings["scan"].get("tilt", 0)) == pytest.approx(geometry.tilt, abs=0.015)
    assert result.settings["check"]["verdict"] != MISFITS


def middle_of(volume, side):
    margin, at = (volume.shape[-1] - side) // 2, np.arange(side) - (side - 1) / 2
    first = len(volume) // 2 - 6
    square = np.asarray(volume)[first : first + 12, margin : margin + side, margin : margin + side]
    return square[:, np.hypot(at, at[:, None]) < side / 2 - 1]


def test_a_detector_that_is_turned_in_its_plane_is_turned_back(tmp_path):
    x = (
        torch.tensor(dv.ellipse_phantom(48, 1))
        * (1.5 + torch.sin(torch.arange(40) / 3))[:, None, None]
    )
    geometry = dv.ParallelBeam(48, np.deg2rad(FULL[::2]), 56)
    upright = 0.02 * dv.RayTransform(geometry)(x).transpose(0, 1).numpy()
    np.save(tmp_path / "a.npy", rotate(upright, 4, (1, 2), reshape=False, mode="nearest"))
    scan = dv.MeasuredScan(tmp_path / "a.npy", angles=FULL[::2])
    assert scan.survey.tilt == pytest.approx(np.tan(np.deg2rad(4)), abs=0.008)
    assert scan.axis == pytest.approx(27.5, abs=0.15)
    assert relative_error(scan.sinograms(4, 36), upright.swapaxes(0, 1)[4:36]) < 0.025


@needs_shared
@pytest.mark.parametrize("name", ["tooth.h5", "htc2022_ta_full.mat"])
def test_real_scans_raise_no_alarm(name):
    assert reconstructed(SHARED / "sinograms" / name, solver="fbp")[1] == ""


@needs_shared
def test_on_real_short_arcs_the_axis_is_right_or_called_uncertain():
    scan = dv.MeasuredScan(SHARED / "sinograms/htc2022_tb_full.mat")
    y = scan.sinograms().numpy()
    for views in (slice(first, first + 2 * arc) for arc in (30, 60, 90, 200) for first in (0, 100)):
        found = estimate_axis(y[:, views], scan.angles[views], True, scan.survey.focal)
        assert abs(found.bin - scan.axis) < 1 or found.error > 1
    assert found.error < 1
