import json
import re
import subprocess
import sys
from functools import partial

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from cone_files import ANGLES, LENGTHS, TRUTH, VOXEL, cone, written
from helpers import (
    SHARED,
    as_counts,
    needs_shared,
    phantom_scan,
    relative_error,
    write_data_exchange,
)
from PIL import Image

import deviopt as dv
from deviopt.tomography.measured import cone as cone_model, jobs
from deviopt.tomography.measured.by_fdk import ByFDK
from deviopt.tomography.measured.staging import Staging


@pytest.fixture
def scan(tmp_path):
    return written(tmp_path)


def test_a_folder_of_counts_needs_only_its_geometry(scan, tmp_path, run):
    counts, flat, dark = as_counts(np.load(scan["input"]))
    (tmp_path / "views").mkdir()
    for name, frames in (("view", counts), ("flat", flat), ("dark", dark)):
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / "views" / f"{name}_{index}.tif", frame)
    said = run("reconstruct", "input=views", "geometry=geometry.yaml", "output=volume.npy")
    assert said.index("GB") < said.index("Image:")
    settings = json.loads((tmp_path / "volume.npy.json").read_text())
    assert settings["scan"]["axis"] == pytest.approx(17, abs=0.1)
    assert settings["method"]["solver"] == "subsets-ct-3d"
    plain = dv.reconstruct(tmp_path / "views", geometry=scan["geometry"], solver="fbp").images
    assert relative_error(np.load(tmp_path / "volume.npy"), TRUTH) < min(
        0.1, relative_error(plain, TRUTH)
    )


@pytest.mark.parametrize("problem", ["qggmrf", "tv", "tikhonov"])
def test_each_prior_has_a_default_that_works(scan, problem):
    assert (
        relative_error(dv.reconstruct(**scan, problem=problem, tolerance=3e-3).images, TRUTH) < 0.15
    )


def test_negative_values_are_one_setting_away(scan):
    least = [
        dv.reconstruct(**scan, nonnegative=flag, tolerance=0.01).images.min()
        for flag in (True, False)
    ]
    assert least[0] == 0 > least[1]


@pytest.mark.slow
def test_every_format_holds_the_volume_and_its_voxel_size(scan, tmp_path):
    expected = dv.reconstruct(**scan, solver="fbp").images.numpy()
    for name in ("a.tif", "a.nii.gz", "a.h5"):
        np.testing.assert_array_equal(
            dv.reconstruct(**scan, output=tmp_path / name, solver="fbp").images, expected
        )
    with tifffile.TiffFile(tmp_path / "a.tif") as file, h5py.File(tmp_path / "a.h5") as other:
        sides = file.imagej_metadata["spacing"], *(1 / np.array(file.pages[0].resolution))
        zooms = nibabel.load(tmp_path / "a.nii.gz").header.get_zooms()[::-1]
        np.testing.assert_allclose(
            [sides, zooms, other["data"].attrs["voxel_size_mm"]], [VOXEL] * 3, 1e-5
        )
    preview = np.array(Image.open(tmp_path / "a.h5.png"))
    assert preview.shape == (32, 4 * 32 + 12)
    for panel, plane in (
        (preview[:, :32], expected[12]),
        (preview[14:16, 72:104].mean(0), expected[11:13, :, 16].mean(0)),
    ):
        assert np.corrcoef(panel.ravel(), plane.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(
    ("geometry", "settings", "slices"),
    [
        (cone(rows=28, offsets=(1.5, 0)), {"middle_row": 11.5}, slice(24)),
        (cone(bins=22, offsets=(0, 3.0)), {"axis": 5.5}, slice(None)),
        (cone(ANGLES[:30]), {"axis": 15.5}, slice(None)),
    ],
    ids=["a raised detector", "an offset detector", "a short scan"],
)
def test_other_layouts_of_a_circle_give_the_same_volume(tmp_path, geometry, settings, slices):
    found = dv.reconstruct(**written(tmp_path, geometry, **settings), tolerance=3e-3).images
    assert relative_error(found[slices], TRUTH) < 0.11


def test_a_helix_gives_the_length_that_its_source_travels(tmp_path):
    turns = np.linspace(-1.5, 1.5, 145)
    scan = written(tmp_path, cone(2 * np.pi * turns, 8, heights=3.99 * turns), rise=3.99)
    result = dv.reconstruct(**scan, tolerance=3e-3)
    assert result.settings["scan"]["axis"] == pytest.approx(15.5, abs=0.2)
    assert relative_error(result.images, TRUTH) < 0.11


def test_an_object_that_is_taller_than_the_rows_is_right_up_to_the_last_slice(scan):
    found = dv.reconstruct(**scan, rows=[12, 19], tolerance=3e-3).images
    assert max(map(relative_error, found, TRUTH[12:19])) < 0.15


def test_binning_gives_the_coarser_volume(scan):
    result = dv.reconstruct(**scan, binning=2, solver="fbp")
    assert result.settings["image"]["voxel_size_mm"] == pytest.approx(2 * np.array(VOXEL))
    coarse = TRUTH.reshape(12, 2, 16, 2, 16, 2).mean((1, 3, 5))
    assert relative_error(result.images[:, 2:-2, 2:-2], coarse[:, 2:-2, 2:-2]) < 0.13


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "error"), [("fbp", 1e-4), (None, 0.03)])
def test_a_region_of_interest_is_that_part_of_the_whole(scan, solver, error):
    whole = dv.reconstruct(**scan, solver=solver).images
    part = dv.reconstruct(**scan, solver=solver, roi=[[13, 17], [9, 14], [18, 24]])
    assert part.settings["image"]["first_voxel"] == (13, 9, 18)
    assert part.settings["check"]["warnings"] == []
    assert relative_error(part.images, whole[13:17, 9:14, 18:24]) < error


def test_fdk_in_thin_slabs_is_the_whole_and_resumes_and_shards(scan, tmp_path, monkeypatch):
    whole, slabs, fdk = dv.reconstruct(**scan, solver="fbp").images, [], cone_model.fdk

    def noting(geometry, *arguments):
        slabs.append((round(geometry.centre[2] / VOXEL[0]) + 8, geometry.rows))
        if len(slabs) == 2:
            raise KeyboardInterrupt
        return fdk(geometry, *arguments)

    monkeypatch.setattr(cone_model, "fdk", noting)
    monkeypatch.setattr(ByFDK, "_checked_rows", lambda _: {})  # they need more slabs
    options = scan | {"output": tmp_path / "a.npy", "solver": "fbp", "memory": 0.6011}
    with pytest.raises(KeyboardInterrupt):
        dv.reconstruct(**options)
    assert dv.reconstruct(**options, shards=3, shard=2).path is None
    torch.testing.assert_close(dv.reconstruct(**options).images, whole)
    assert [start for start, _ in slabs] == [0, 8, 16, 8]
    assert max(rows for _, rows in slabs) < 16


def test_a_solver_goes_on_from_where_it_was_killed(scan, tmp_path, monkeypatch):
    store, stored = Staging.store_iterate, []

    def noting(staging, iterations, *rest):
        store(staging, iterations, *rest)
        stored.append(iterations)
        if iterations == 6:
            raise KeyboardInterrupt

    monkeypatch.setattr(jobs, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(Staging, "store_iterate", noting)
    with pytest.raises(KeyboardInterrupt):
        dv.reconstruct(**scan, output=tmp_path / "a.npy")
    with pytest.raises(dv.InputError, match="unfinished work"):
        dv.reconstruct(**scan, output=tmp_path / "a.npy", strength=2)
    resumed = dv.reconstruct(**scan, output=tmp_path / "a.npy").images
    assert stored == list(range(1, len(stored) + 1))
    assert relative_error(resumed, dv.reconstruct(**scan).images) < 0.015
    assert not (tmp_path / "a.npy.partial").exists()


def test_what_cannot_fit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    np.lib.format.open_memmap(tmp_path / "scan.npy", "w+", np.uint8, (48, 1024, 1024))
    monkeypatch.setattr("deviopt.tomography.measured.corrections.cone.ConeScan.projections", None)
    with pytest.raises(dv.InputError, match=r"needs about \d+\.\d+ GB .* binning=2"):
        dv.reconstruct(
            tmp_path / "scan.npy",
            angles=ANGLES,
            beam="cone",
            memory=0.7,
            **LENGTHS | {"bin_width": 0.02},
        )


def test_a_parallel_beam_may_have_a_prior_across_its_rows(tmp_path):
    [image], angles, integrals = phantom_scan(size=32, views=40)
    noisy = integrals + np.random.default_rng(0).normal(0, 0.03, (40, 10, 32))
    run = partial(dv.reconstruct, write_data_exchange(tmp_path / "a.h5", angles, noisy))
    joined, apart = run(volume=True), run()
    assert (joined.settings["scan"]["beam"], joined.settings["image"]["units"]) == (
        "parallel",
        "1/pixel",
    )
    truth = np.tile(image, (10, 1, 1))
    assert relative_error(joined.images, truth) < 0.9 * relative_error(apart.images, truth)
    write_data_exchange(tmp_path / "a.h5", angles, np.tile(integrals, (1, 10, 1)))
    by_fdk, by_fbp = (run(volume=flag, solver="fbp").images for flag in (True, None))
    assert relative_error(by_fdk, by_fbp) < 0.06


def test_without_beam_the_rows_are_fans_and_a_note_says_so(scan):
    options = {"angles": ANGLES, "solver": "fbp", **LENGTHS}
    with pytest.warns(UserWarning, match="set beam=cone"):
        unsaid = dv.reconstruct(scan["input"], **options).images
    assert torch.equal(unsaid, dv.reconstruct(scan["input"], beam="fan", **options).images)
    assert unsaid.shape == (24, 32, 32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam": "conical"}, "one of parallel, fan, cone"),
        ({"beam": ""}, "one of parallel, fan, cone"),
        ({"values": False}, "one of counts, line_integrals"),
        ({"layout": ""}, "one of projections, sinograms"),
        ({"beam": "parallel"}, "no distances"),
        ({"beam": "fan"}, "row_height= is for a cone"),
        ({"geometry": None, "angles": ANGLES, "beam": "cone"}, "cone beam needs all"),
        ({"volume": True}, "is for a parallel beam"),
        ({"rows": 3}, "set beam=fan"),
        ({"binning": 5}, "binning=5"),
        ({"middle_row": "high"}, "finite number"),
        ({"roi": [[0, 4], [0, 4]]}, "three pairs"),
        ({"roi": [[4, 4], None, None]}, "three pairs"),
        ({"roi": [[0, 25], None, None]}, r"beyond the volume, which is \(24, 32, 32\)"),
        ({"problem": "wavelet"}, "huber_tv, qggmrf, tv, ridge, tikhonov"),
        ({"solver": "guarded-huber-tv-512"}, "needs"),
        ({"weight": "auto", "memory": 0.1}, "weight=auto needs"),
    ],
)
def test_settings_that_do_not_fit_are_refused(scan, tmp_path, options, message):
    with pytest.raises(dv.InputError, match=message):
        dv.reconstruct(**scan | options, output=tmp_path / "a.npy")
    assert not list(tmp_path.glob("a.npy*"))


def test_solvers_race_on_a_cone_beam_scan(scan, tmp_path, run):
    settings = "evaluation.iterations=3", "reference.iterations=10", "solvers=[lbfgsb,os_lalm]"
    run(
        "evaluate",
        "input=scan.npy",
        "geometry=geometry.yaml",
        "binning=2",
        "output=race",
        *settings,
    )
    assert '"beam": "cone"' in (tmp_path / "race/results.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fbp", "guarded-ct-3d"])
def test_under_torchrun_the_processes_write_one_volume(scan, tmp_path, solver):
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    command += ["--local-addr=127.0.0.1", "--nproc-per-node=2", "-m", "deviopt", "reconstruct"]
    command += ["input=scan.npy", "geometry=geometry.yaml", "output=a.npy", f"solver={solver}"]
    done = subprocess.run(
        command + ["tolerance=0.02"] * (solver != "fbp"),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert (done.returncode, done.stdout.count("Image:"), done.stdout.count("Method")) == (
        0,
        1,
        1,
    ), done.stderr
    alone = dv.reconstruct(**scan, solver=solver, tolerance=0.02).images
    assert relative_error(np.load(tmp_path / "a.npy"), alone) < 2e-3


@pytest.mark.slow
@needs_shared
def test_from_a_fifth_of_the_walnuts_views_the_default_beats_fdk():
    folder = SHARED / "sinograms/walnut"

    def volume(**options):
        walnut = {
            "geometry": folder / "geometry.yaml",
            "beam": "cone",
            "binning": 2,
            "rows": [112, 144],
        }
        return dv.reconstruct(folder / "projections.npy", **walnut, **options).images[
            :, 20:-20, 20:-20
        ]

    full = volume(solver="fbp")
    ours, plain = volume(view_step=5, tolerance=0.01), volume(view_step=5, solver="fbp")
    assert relative_error(ours, full) < 0.8 * relative_error(plain, full)


def test_the_check_names_the_voxels_that_its_error_is_of(scan):
    check = dv.reconstruct(**scan).settings["check"]
    percent, *ends = map(int, re.findall(r"\d+", check["error_is_of"]))
    assert 55 < percent < 79  # the field of view is π/4 of a slice
    assert ends[2] < ends[0] < 6 < 17 < ends[1] < ends[3]


def test_a_large_volume_starts_from_a_coarser_grid(scan, monkeypatch):
    usual = dv.reconstruct(**scan)
    monkeypatch.setattr("deviopt.solvers.starts._LARGE", 32)
    large = dv.reconstruct(**scan)
    assert [one.settings["method"]["start"] for one in (usual, large)] == ["fbp", "coarse"]
    assert relative_error(large.images[3:-3], usual.images[3:-3]) < 3e-3
