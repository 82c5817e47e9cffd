"""No run mixes its work with another's, replaces a user's file, or trusts a damaged one."""

import json
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import h5py
import numpy as np
import pytest
from helpers import ROOT, phantom_scan, small_problem, write_data_exchange

import deviopt as dv
from deviopt.tomography.measured.ledger import Ledger
from deviopt.training.checkpoints import SafeCheckpoints

_, ANGLES, INTEGRALS = phantom_scan(size=24, views=30, rows=6)
OPTIONS = {
    "angles": ANGLES,
    "axis": 11.5,
    "values": "line_integrals",
    "solver": "fbp",
    "batch_size": 2,
}
TRAIN = "train solver=deviation_gradient data=phantoms data.count=2 data.held_out=1 data.size=32 "
TRAIN += "scan.size=16 training.steps=1 validation.slices=0 test=false output=run"


@pytest.fixture
def reconstruct(tmp_path):
    np.save(tmp_path / "scan.npy", INTEGRALS)
    return partial(dv.reconstruct, tmp_path / "scan.npy", output=tmp_path / "a.npy", **OPTIONS)


@pytest.fixture
def meanwhile(monkeypatch):
    """Does something once, when the second batch has been stored."""

    def arrange(action):
        store, waiting = Ledger.store, [action]

        def store_and_act(self, batch):
            store(self, batch)
            if batch.start == 2 and waiting:
                waiting.pop()()

        monkeypatch.setattr(Ledger, "store", store_and_act)

    return arrange


@pytest.fixture
def interrupted(reconstruct, meanwhile, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    meanwhile(interrupt)
    with pytest.raises(KeyboardInterrupt):
        reconstruct()
    return tmp_path / "a.npy.partial"


def assert_is_fresh(reconstruct, **options):
    np.testing.assert_array_equal(reconstruct(**options).images, reconstruct(output=None).images)


def test_a_change_between_two_shards_is_noticed_in_a_row_that_no_survey_reads(
    reconstruct, tmp_path
):
    np.save(tmp_path / "scan.npy", tall := np.tile(INTEGRALS, (1, 6, 1)))
    reconstruct(shard=0, shards=2)
    np.save(tmp_path / "scan.npy", tall * np.float32([1, 0.9, *[1] * 34])[:, None])
    with pytest.raises(dv.InputError, match="another input"):
        reconstruct(shard=1, shards=2)
    assert_is_fresh(reconstruct, overwrite=True)


def test_a_change_in_any_row_is_noticed(interrupted, reconstruct, tmp_path):
    np.save(tmp_path / "scan.npy", INTEGRALS * np.float32([1, 1, 0.9, 1, 1, 1])[:, None])
    with pytest.raises(dv.InputError, match="another input"):
        reconstruct()
    assert_is_fresh(reconstruct, overwrite=True)


@pytest.mark.parametrize("name", ["identity.json", "image.npy", "image.json", "image-2.npz"])
@pytest.mark.parametrize("is_cut", [True, False])
def test_damaged_work_is_done_again(name, is_cut, interrupted, reconstruct):
    data = (interrupted / name).read_bytes()
    half = len(data) // 3
    (interrupted / name).write_bytes(data[:half] + (b"\xff" * 9 + data[half + 9 :]) * (not is_cut))
    assert_is_fresh(reconstruct, overwrite=True)


@pytest.mark.parametrize("filter_name", ["ramp", "hann"])
def test_a_second_run_on_one_output_is_refused(filter_name, reconstruct, meanwhile):
    def second():
        with pytest.raises(dv.InputError, match="Another run"):
            reconstruct(filter_name=filter_name, overwrite=True)

    meanwhile(second)
    assert_is_fresh(reconstruct)


@pytest.mark.parametrize("name", ["a.npy", "a.npy.json", "a.npy.png"])
def test_a_file_that_appears_meanwhile_stays(name, reconstruct, meanwhile, tmp_path):
    meanwhile(lambda: (tmp_path / name).write_text("mine"))
    for _ in range(2):
        with pytest.raises(dv.InputError, match="exists"):
            reconstruct()
    assert (tmp_path / name).read_text() == "mine"
    (tmp_path / name).unlink()
    assert_is_fresh(reconstruct)


def test_a_folder_that_is_not_ours_stays(reconstruct, tmp_path):
    (notes := tmp_path / "a.npy.partial/notes.txt").parent.mkdir()
    notes.write_text("mine")
    with pytest.raises(dv.InputError, match="no record"):
        reconstruct()
    assert_is_fresh(reconstruct, overwrite=True)
    assert [*notes.parent.iterdir()] == [notes]


def test_a_long_name_is_written_or_refused(reconstruct, tmp_path):
    assert_is_fresh(reconstruct, output=tmp_path / f"{'a' * 240}.npy")
    with pytest.raises(dv.InputError, match="too long"):
        reconstruct(output=tmp_path / f"{'a' * 250}.npy")


def test_the_settings_are_strict_json(reconstruct, tmp_path, monkeypatch):
    endless = {"verdict": "", "warnings": [], "misfit": np.inf}
    monkeypatch.setattr("deviopt.tomography.measured.pipeline.check_of", lambda *_, **__: endless)
    reconstruct()
    assert json.loads((tmp_path / "a.npy.json").read_text())["check"]["misfit"] is None


@pytest.mark.parametrize("is_stored", [True, False])
def test_an_image_of_zeros_is_an_error(is_stored, reconstruct, tmp_path):
    np.save(tmp_path / "scan.npy", 0 * INTEGRALS)
    with pytest.raises(dv.InputError, match="zero everywhere"):
        reconstruct(**{} if is_stored else {"output": None})
    assert not [*tmp_path.glob("a.npy*")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"padding": 10_000, "memory": 8}, "GB of memory"),
        ({"padding": 20_000}, "padding must be at most"),
        ({"rings": 1_000_000_001}, "rings must be at most"),
    ],
)
def test_settings_that_would_exhaust_the_memory_are_refused(options, message, reconstruct):
    with pytest.raises(dv.InputError, match=message):
        reconstruct(**options)


def test_too_wide_a_scan_is_refused(tmp_path, refused):
    np.save(
        tmp_path / "wide.npy", np.sin(np.arange(16_000, dtype=np.float32) / 5093)[None].repeat(2, 0)
    )
    with pytest.raises(dv.InputError, match="16,000 × 16,000 need about"):
        dv.reconstruct(tmp_path / "wide.npy", angles=[0, 90], padding=0, memory=16)
    assert "GB of memory" in refused("evaluate", "scan.size=100000", "output=race")


def family(_):
    return small_problem("huber_tv")


def test_a_second_training_or_race_in_one_folder_is_refused(tmp_path):
    train = partial(dv.train, dv.DeviationGradient(), family, 1, output=tmp_path, progress=False)
    race = partial(dv.evaluate, {"a": "gd"}, family, 2, problems=1, output=tmp_path)
    errors = []

    def others():
        with ThreadPoolExecutor(1) as pool:
            errors.extend(pool.submit(run, overwrite=True).exception() for run in (train, race))

    train(test=False, validation_problems=0, on_start=others)
    assert ["Another run" in str(error) for error in errors] == [True, True]


@pytest.mark.parametrize("name", ["solver.pt", "summary.csv"])
def test_a_file_that_appears_during_training_stays(name, tmp_path):
    options = {"validation_problems": 0, "on_start": lambda: (tmp_path / name).write_text("mine")}
    with pytest.raises(dv.InputError, match="exists"):
        dv.train(dv.DeviationGradient(), family, 1, output=tmp_path, progress=False, **options)
    assert (tmp_path / name).read_text() == "mine"


def test_a_users_config_stays(tmp_path, run, refused):
    (config := tmp_path / "run/config.yaml").parent.mkdir()
    config.write_text("mine: 1")
    assert "config.yaml exists" in refused(*TRAIN.split())
    assert config.read_text() == "mine: 1"
    run(*TRAIN.split(), "overwrite=true")
    assert "training:" in config.read_text()


@pytest.mark.parametrize(
    ("source", "load"),
    [
        ("src/deviopt/weights/subsets-ct.pt", dv.load_solver),
        ("tests/released/2596e67/killed.ckpt", SafeCheckpoints().load_checkpoint),
    ],
)
def test_one_changed_weight_is_noticed(source, load, tmp_path):
    path = shutil.copy(ROOT / source, tmp_path / "a.pt")
    with zipfile.ZipFile(path) as archive:
        part = max(
            (name for name in archive.namelist() if "/data/" in name),
            key=lambda name: len(set(archive.read(name))),
        )
        weights = archive.read(part)
    path.write_bytes(path.read_bytes().replace(weights, bytes([weights[0] ^ 1]) + weights[1:]))
    with pytest.raises(dv.InputError, match="checksum"):
        load(path)


@pytest.mark.parametrize("key", ["angles", "shifts", "flat", "geometry", "input"])
def test_no_input_is_replaced_even_if_asked(key, tmp_path):
    (views := tmp_path / "views").mkdir()
    for index, view in enumerate(np.exp(-INTEGRALS)):
        np.save(views / f"{index}.npy", view)
    given = {name: tmp_path / f"{name}.npy" for name in ("angles", "shifts", "flat")}
    for name, values in {
        "angles": ANGLES,
        "shifts": 0 * ANGLES,
        "flat": np.ones((2, 6, 24)),
    }.items():
        np.save(given[name], values)
    given["geometry"] = tmp_path / "a.npy.json"
    given["geometry"].write_text('{"axis": 11.5}')
    output = {**given, "geometry": tmp_path / "a.npy", "input": views / "7.npy"}[key]
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(dv.InputError, match="is an input"):
        dv.reconstruct(views, output, solver="fbp", overwrite=True, **given)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_file_that_the_scan_links_to_is_not_replaced(tmp_path):
    frames = write_data_exchange(tmp_path / "frames.h5", ANGLES, INTEGRALS)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink("frames.h5", "exchange")
    with pytest.raises(dv.InputError, match="is an input"):
        dv.reconstruct(tmp_path / "scan.h5", frames, solver="fbp", overwrite=True)


def test_the_weights_that_a_training_starts_from_are_not_replaced(run, refused, tmp_path):
    run(*TRAIN.split())
    before = (tmp_path / "run/solver.pt").read_bytes()
    assert "is an input" in refused(
        *TRAIN.split(), "initial_weights=run/solver.pt", "overwrite=true"
    )
    assert (tmp_path / "run/solver.pt").read_bytes() == before
