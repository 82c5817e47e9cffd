"""Flaws of grey values and of detectors, each of which would give a wrong image in silence."""

import nibabel
import numpy as np
import pytest
import torch
from flawed_scans import (
    AXIS,
    BEAM,
    BINS,
    DARK,
    FULL,
    HALF,
    Sample,
    counted,
    flats,
    reconstructed,
    saved,
)
from helpers import relative_error
from scipy.ndimage import map_coordinates
from volumes import ellipsoids, exact_cone_scan

import deviopt as dv
from deviopt.tomography.measured.verdict import MISFITS

SAMPLE = Sample()
LINES = SAMPLE.integrals(HALF)
GOOD = 0.045  # the clean scan's error is about 0.035


def array(folder, values, degrees=HALF):
    np.save(folder / "scan.npy", values)
    return {"path": folder / "scan.npy", "angles": degrees}


@pytest.mark.parametrize("solver", [None, "fbp"])
@pytest.mark.parametrize(
    "insert", [(0.3, 0.45, 0.09, 0.09), (0.02, 0, 0.08, 0.08), (0.2, 0.5, 0.2, 0.04)]
)
def test_opaque_metal_stays_in_the_image(insert, solver, tmp_path):
    lines = LINES + Sample(ellipses=[(*insert, 2000)]).integrals(HALF)
    result, said = reconstructed(saved(tmp_path, counted(lines), HALF), solver=solver, axis=AXIS)
    assert "denser than it looks" in said
    at = (np.arange(BINS) - (BINS - 1) / 2) / SAMPLE.radius
    inside = np.hypot((at - insert[0]) / insert[2], (-at[:, None] - insert[1]) / insert[3]) < 1
    assert result.images[inside].mean() > 20 * 0.7 / SAMPLE.radius
    assert result.settings["check"]["starved"] >= (lines > LINES + 9).mean() - 0.005


@pytest.mark.parametrize("has_flats", [True, False])
def test_an_open_beam_that_is_clipped_is_noticed_and_estimated(has_flats, tmp_path):
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-LINES)).clip(max=4095)
    np.save(tmp_path / "flat.npy", np.full((3, 1, BINS), 4095))
    flat = tmp_path / "flat.npy" if has_flats else None
    result, said = reconstructed(**array(tmp_path, counts), flat=flat)
    assert "clipped at 4095" in said
    assert SAMPLE.error(result.images) < 0.07


def test_beam_hardening_is_named_and_corrected(tmp_path):
    bent = (np.sqrt(1 + 4 * 0.3 * LINES) - 1) / (2 * 0.3)  # so y + 0.3·y² is the truth
    path = saved(tmp_path, counted(bent), HALF)
    assert "cupped" in reconstructed(path)[1]
    for hardening in ([0.3], True):
        result, said = reconstructed(path, hardening=hardening)
        assert result.settings["scan"]["hardening"] == pytest.approx([0.3], abs=0.05)
        assert (SAMPLE.error(result.images) < 0.06, said) == (True, "")


@pytest.mark.parametrize("level", [400, -32000])
def test_air_far_from_zero_is_taken_away(level, tmp_path):
    signal = np.random.default_rng(0).poisson(2000 * LINES + 300) + level
    result, _ = reconstructed(**array(tmp_path, signal.astype(np.int16)))
    assert SAMPLE.error(result.images / 2000) < 0.06


@pytest.mark.parametrize("widths", [(3, 3), (0, 2), (5, 1)])
def test_a_collimators_shade_is_no_object(widths, tmp_path):
    beam = BEAM * np.pad(np.ones(BINS - sum(widths)), widths, constant_values=0.04)
    result, said = reconstructed(**array(tmp_path, counted(LINES, beam) - DARK))
    assert result.settings["scan"]["shaded_bins"] == [*widths]
    assert SAMPLE.error(result.images) < GOOD
    assert "truncated" not in said


def test_a_beam_that_slid_does_not_hide_a_faint_object(tmp_path):
    beam = 2 * BEAM * np.linspace(0.7, 0.68, BINS)
    path = saved(tmp_path, counted(LINES / 12, beam), HALF, flats(beam=2 * BEAM))
    result, said = reconstructed(path)
    assert (SAMPLE.error(12 * result.images) < 0.15, said) == (True, "")


@pytest.mark.parametrize("has_flats", [True, False])
def test_empty_rows_decide_nothing(has_flats, tmp_path):
    counts = counted(np.pad(np.repeat(LINES, 3, 1), ((0, 0), (3, 34), (0, 0))))
    given = {"path": saved(tmp_path, counts, HALF)} if has_flats else array(tmp_path, counts)
    scan = dv.MeasuredScan(**given)
    assert (scan.is_counts, scan.axis) == (True, pytest.approx(AXIS, abs=0.15))


@pytest.mark.parametrize("strike", [2500, 50000])
def test_zingers_are_removed(strike, tmp_path):
    is_struck = np.random.default_rng(1).random(LINES.shape) < 0.004
    counts = counted(LINES, 8000) + is_struck * strike
    result, _ = reconstructed(saved(tmp_path, counts, HALF, flats(beam=8000)))
    assert SAMPLE.error(result.images) < GOOD


@pytest.mark.parametrize("is_given", [True, False])
def test_each_views_shift_is_undone(is_given, tmp_path):
    shifts = np.random.default_rng(0).uniform(-2, 2, len(HALF))
    lines = [SAMPLE.integrals([angle], AXIS + by) for angle, by in zip(HALF, shifts, strict=True)]
    np.savetxt(tmp_path / "shifts.txt", shifts)
    path = saved(tmp_path, counted(np.concatenate(lines)), HALF)
    result, _ = reconstructed(path, shifts=tmp_path / "shifts.txt" if is_given else None)
    assert SAMPLE.error(result.images) < (GOOD if is_given else 0.08)
    assert SAMPLE.error(reconstructed(path, shifts=False, iterations=9)[0].images) > 0.1
    with pytest.raises(dv.InputError, match="each of 120 views"):
        dv.reconstruct(path, shifts=shifts[1:])


def test_a_larger_strength_always_smooths_more(tmp_path):
    path = saved(tmp_path, counted(LINES), HALF)
    images = (reconstructed(path, strength=s, iterations=60)[0].images for s in (100, 300, 900))
    first, second, third = (x.diff().abs().sum() for x in images)
    assert third < 0.9 * second < 0.81 * first


def at_places(lines, places):
    """Of a detector, in its own bins."""
    return np.array([[np.interp(places, np.arange(BINS), view[0])] for view in lines])


ARC = np.arange(BINS) - AXIS
CURVED = at_places(SAMPLE.integrals(FULL, source=70), AXIS + 70 * np.tan(ARC / 70))
RING = at_places(LINES, AXIS + 45 * np.sin(ARC / 45))


@pytest.mark.parametrize("solver", [None, "fbp"])
def test_a_curved_detector(solver, tmp_path):
    fan = {"bin_width": 2.0, "source_distance": 70.0, "detector_distance": 70.0, "solver": solver}
    errors = [
        SAMPLE.error(reconstructed(**array(tmp_path, CURVED, FULL), **fan, curved=c)[0].images)
        for c in (True, False)
    ]
    assert errors[0] < 0.09 < errors[1] / 2


def cone(rows=24, bins=40, **changes):
    lengths = {"source_distance": 20.0, "detector_distance": 10.0, "pixel_size": 0.4}
    return dv.ConeBeam((24, 40, 40), np.deg2rad(FULL[::2]), rows, bins, 0.6, **lengths | changes)


def on_a_cylinder():
    flat, fan = exact_cone_scan(cone(40, 60), finer=2), (np.arange(40) - 19.5) / 50
    places = 19.5 + (np.arange(24)[:, None] - 11.5) / np.cos(fan), 29.5 + 50 * np.tan(fan)
    return np.array([map_coordinates(view, np.broadcast_arrays(*places)) for view in flat])


def test_a_curved_cone(tmp_path):
    lengths = {"bin_width": 0.6, "source_distance": 20.0, "detector_distance": 10.0}
    scan = array(tmp_path, on_a_cylinder(), FULL[::2])
    result, _ = reconstructed(**scan, **lengths, beam="cone", curved=True, tolerance=3e-3)
    assert relative_error(result.images, ellipsoids(cone())) < 0.11


def test_uneven_detectors_as_operators():
    x, shared = torch.tensor(SAMPLE.image(BINS)), {"detector_offset": (BINS - 1) / 2 - AXIS}
    fan = dv.FanBeam(
        BINS, np.deg2rad(FULL), BINS, source_distance=70, detector_distance=0, **shared
    )
    ring = dv.ring_detector(dv.ParallelBeam(BINS, np.deg2rad(HALF), BINS, **shared), 45)
    for A, exact in ((dv.curved_detector(fan), CURVED[:, 0]), (ring, RING[:, 0])):
        assert relative_error(A(x), exact) < 0.012
        assert SAMPLE.error(A.approximate_inverse()(torch.tensor(exact))) < 0.15
    volume = torch.tensor(ellipsoids(cone()))
    assert relative_error(dv.curved_detector(cone())(volume), on_a_cylinder()) < 0.03


def emission(tmp_path, means, **options):
    counts = np.random.default_rng(0).poisson(500 * means)
    result, said = reconstructed(**array(tmp_path, counts), problem="pet", axis=AXIS, **options)
    return SAMPLE.error(result.images / 500 / len(HALF)), said


@pytest.mark.slow
def test_lines_between_a_rings_crystals(tmp_path):
    assert emission(tmp_path, RING, bin_width=2, ring_radius=90)[0] < 0.1
    assert emission(tmp_path, RING, bin_width=2)[0] > 0.2


def test_gaps_between_crystals_get_no_weight(tmp_path):
    view, half = np.arange(len(HALF))[:, None, None], np.arange(BINS) // 2
    error, said = emission(tmp_path, LINES * ((view + half) % 9 > 0) * ((view - half) % 9 > 0))
    clean, nothing = emission(tmp_path, LINES)
    assert (error < 1.3 * clean, "gaps" in said, nothing) == (True, True, "")


def test_a_pet_image_lies_where_its_grid_does(tmp_path):
    affine = np.array([[-2, 0, 0, 70], [0, 2, 0, -60], [0, 0, 3, 10], [0, 0, 0, 1.0]])
    nibabel.Nifti1Image(np.zeros((BINS, BINS, 3), np.float32), affine).to_filename(
        grid := tmp_path / "grid.nii"
    )
    scan, output = array(tmp_path, np.repeat(np.rint(9 * LINES), 3, 1)), tmp_path / "a.nii.gz"
    reconstructed(**scan, output=output, problem="pet", grid=grid, rows=[1, 3], iterations=1)
    np.testing.assert_allclose(nibabel.load(output).affine @ [4, 5, 0, 1], affine @ [4, 5, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "fbp"])
def test_a_source_that_is_not_level_with_the_middle_is_found(solver, tmp_path):
    geometry = cone(source_distance=30.0, detector_distance=15.0, heights=np.full(60, -3.6))
    geometry.offsets = 5.4, 0.0
    lengths = {"bin_width": 0.6, "source_distance": 30.0, "detector_distance": 15.0}
    scan = array(tmp_path, exact_cone_scan(geometry, finer=2), FULL[::2])
    options = scan | lengths | {"beam": "cone", "solver": solver, "tolerance": 3e-3}
    result, said = reconstructed(**options)
    assert result.settings["check"]["verdict"] == MISFITS
    assert int(said.partition("about row ")[2].split()[0]) == pytest.approx(2.5, abs=2.5)
    assert "about row" not in reconstructed(**options, middle_row=2.5)[1]
