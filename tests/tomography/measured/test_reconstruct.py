import errno
import json
import shutil
import tracemalloc
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import SHARED, needs_shared, phantom_scan, relative_error, write_data_exchange
from skimage.filters import threshold_otsu

import deviopt as dv
from deviopt.io.images import writers
from deviopt.tomography.measured.choice import scan_model
from deviopt.tomography.measured.ledger import Ledger

IMAGES, ANGLES, INTEGRALS = phantom_scan(rows=5, offset=1.5)


@pytest.fixture
def scan(tmp_path):
    return write_data_exchange(tmp_path / "scan.h5", ANGLES, INTEGRALS)


def test_the_default_needs_no_option_and_beats_fbp(scan):
    ours, plain = dv.reconstruct(scan), dv.reconstruct(scan, solver="fbp")
    assert ours.settings["scan"]["axis"] == pytest.approx(22, abs=0.2)
    assert ours.settings["method"]["solver"] == "subsets-ct"
    assert relative_error(ours.images, IMAGES) < min(0.1, relative_error(plain.images, IMAGES))


@pytest.mark.parametrize("solver", ["fbp", None])
def test_a_pixel_size_gives_attenuation_per_mm(scan, solver):
    per_pixel, per_mm = (
        dv.reconstruct(scan, solver=solver, rows=2, bin_width=w).images for w in (None, 0.25)
    )
    assert per_mm.shape == (48, 48)
    assert relative_error(per_mm, 4 * per_pixel) < 0.01


@pytest.mark.parametrize("rows", [None, 1])
@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.npy", np.load),
        ("a.tif", tifffile.imread),
        ("a.nii.gz", lambda path: nibabel.load(path).get_fdata().T),
        ("a.h5", lambda path: h5py.File(path)["data"][()]),
    ],
)
def test_every_format_holds_the_images(scan, name, read, rows):
    options, output = {"solver": "fbp", "bin_width": 0.5, "rows": rows}, scan.with_name(name)
    result = dv.reconstruct(scan, output, **options)
    np.testing.assert_array_equal(read(output), dv.reconstruct(scan, **options).images)
    np.testing.assert_array_equal(read(output), result.images)
    assert {path.name for path in scan.parent.iterdir()} == {
        "scan.h5",
        name,
        f"{name}.png",
        f"{name}.json",
    }
    assert json.loads(Path(f"{output}.json").read_text())["image"]["units"] == "1/mm"


def test_an_interrupted_stack_resumes_where_it_stopped(scan, monkeypatch):
    output, store, stored = scan.with_name("a.npy"), Ledger.store, []

    def store_until_interrupted(self, batch):
        stored.append(batch.start)
        if stored == [0, 2]:
            raise KeyboardInterrupt
        store(self, batch)

    monkeypatch.setattr(Ledger, "store", store_until_interrupted)
    with pytest.raises(KeyboardInterrupt):
        dv.reconstruct(scan, output, batch_size=2)
    assert not output.exists()
    with pytest.raises(dv.InputError, match="other settings"):
        dv.reconstruct(scan, output, strength=2)
    dv.reconstruct(scan, output, batch_size=2)
    assert stored == [0, 2, 2, 4]
    np.testing.assert_array_equal(np.load(output), dv.reconstruct(scan, batch_size=2).images)


def test_a_stack_ten_times_as_tall_allocates_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr("deviopt.tomography.measured.corrections.frames._READ_AT_ONCE", 1)
    peaks = []
    for rows in (60, 60, 600):
        path = write_data_exchange(
            tmp_path / "scan.h5", ANGLES, np.tile(INTEGRALS, (1, rows // 5, 1))
        )
        tracemalloc.start()
        dv.reconstruct(path, tmp_path / "a.tif", solver="fbp", overwrite=True, batch_size=20)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_existing_output_survives_a_rerun_and_a_full_disk(scan, monkeypatch):
    output = scan.with_name("a.npy")
    dv.reconstruct(scan, output, solver="fbp")
    before = {path: path.read_bytes() for path in scan.parent.iterdir()}
    with pytest.raises(dv.InputError, match="overwrite=true"):
        dv.reconstruct(scan, output)
    with pytest.raises(dv.InputError, match="is the input"):
        dv.reconstruct(scan, scan, overwrite=True)

    def fill_the_disk(path, *_):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setitem(writers._BLANKS, "NumPy", fill_the_disk)
    with pytest.raises(dv.InputError, match="No space left"):
        dv.reconstruct(scan, output, solver="fbp", filter_name="hann", overwrite=True)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(dv.InputError, match="too full"):
        dv.reconstruct(scan, output, overwrite=True)
    assert {path: path.read_bytes() for path in scan.parent.iterdir() if path.is_file()} == before


@cache
def helsinki(name, **options):
    return (
        dv.reconstruct(SHARED / f"sinograms/htc2022_{name}_full.mat", **options)
        .images[24:-24, 24:-24]
        .numpy()
    )


@needs_shared
def test_the_tooths_axis():
    assert dv.MeasuredScan(SHARED / "sinograms/tooth.h5").axis == pytest.approx(296, abs=0.5)


@needs_shared
@pytest.mark.parametrize("name", ["ta", "tb"])
@pytest.mark.slow
def test_helsinki_scans_match_their_segmentations_and_survive_few_views(name):
    theirs = scipy.io.loadmat(SHARED / f"sinograms/htc2022_{name}_full_recon_fbp_seg.mat")
    full = helsinki(name)
    ours = full > threshold_otsu(full)
    # On two binary images, Pearson's correlation is Matthews's.
    assert np.corrcoef(ours.ravel(), theirs["reconFullFbpSeg"].ravel())[0, 1] >= 0.98
    default, plain = (helsinki(name, view_step=12, solver=solver) for solver in (None, "fbp"))
    assert relative_error(default, full) < relative_error(plain, full)


def test_the_verdict_says_whether_the_solver_converged(tmp_path):
    _, angles, integrals = phantom_scan(size=32, views=30, arc=np.pi / 3)
    np.save(
        tmp_path / "scan.npy", integrals + np.random.default_rng(0).normal(0, 2e-3, integrals.shape)
    )
    scan = {"angles": np.rad2deg(angles).tolist(), "axis": 15.5, "values": "line_integrals"}
    run = partial(dv.reconstruct, tmp_path / "scan.npy", **scan)
    with pytest.warns(UserWarning, match="has not converged: 8 iterations"):
        run(tmp_path / "early.npy", iterations=8)
    early = json.loads((tmp_path / "early.npy.json").read_text())["check"]
    assert (early["iterations"], early["converged"]) == (8, False)
    assert early["verdict"] != "the image fits the data"

    result, problem = run(), scan_model(tmp_path / "scan.npy", **scan).problem(0)
    exact = dv.Problem(
        dv.Term(dv.LeastSquares(problem.y.double()), problem.operator), *problem.smooth
    )
    best = dv.solve(exact, dv.LBFGS(), 1500, history=False).x
    assert result.settings["check"]["converged"]
    assert result.settings["check"]["estimated_error"] <= 1e-3
    assert relative_error(result.images, best) < 3e-3
