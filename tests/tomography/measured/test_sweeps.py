"""Volumes that do not fit. Here a GB of `memory` holds one slice."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from cone_files import cone, written
from helpers import phantom_scan, relative_error, write_data_exchange

import deviopt as dv
from deviopt.problems.coarse import coarsened
from deviopt.runtime.devices import CPU
from deviopt.tomography.measured.choice import scan_model
from deviopt.tomography.measured.jobs import OnAVolume
from deviopt.tomography.measured.ledger import Ledger
from deviopt.tomography.measured.slabs import CoarseGrid, Slab, reach_of_the_prior, refined
from deviopt.tomography.measured.sweeps import BySweeps
from deviopt.tomography.projectors.volume.regions import within

TURNS = np.linspace(-1.5, 1.5, 145)
HELIX = cone(2 * np.pi * TURNS, 8, heights=3.99 * TURNS)
SMALL = {"memory": 20.5}


@pytest.fixture(autouse=True)
def _memory_in_slices(monkeypatch):
    monkeypatch.setattr(OnAVolume, "_needed", lambda _, geometry: geometry.image_shape[0])


def circle(folder):
    return written(folder)


def helix(folder):
    return written(folder, HELIX, rise=3.99)


def region(folder):
    return written(folder) | {"roi": [None, [12, 18], [10, 20]]}


def parallel(folder):
    _, angles, integrals = phantom_scan(size=24, views=40, rows=30)
    return {"input": write_data_exchange(folder / "a.h5", angles, integrals), "volume": True}


def model_of(scan, problem=None):
    return scan_model(problem=problem, **scan)


@pytest.mark.parametrize(
    ("make", "prior"), [(circle, None), (circle, "ridge"), (helix, "qggmrf"), (region, "tikhonov")]
)
def test_a_slabs_gradient_is_that_of_the_whole_problem(make, prior, tmp_path):
    model = model_of(make(tmp_path), prior)
    whole, slices = model.problem(0), model.solved[0]
    x = 0.1 * torch.rand(whole.shape, generator=torch.Generator().manual_seed(0))

    def read(span):
        return x[span.start - slices.start : span.stop - slices.start].clone()

    for core in (slices[:4], slices[12:17], slices[-5:]):
        slab = Slab.around(model, core, 2, reach_of_the_prior(model))
        posed, x0 = slab.posed(model, read, CPU)
        [part], free = posed.problems, slab.place_of(slab.free)
        expected = whole.gradient(whole.point(x))[slab.free.start - slices.start :]
        assert (
            relative_error(part.gradient(part.point(x0))[free], expected[: len(slab.free)]) < 1e-4
        )
        moved = (part.box.prox(x0 + 1, 1.0) != x0).flatten(1).any(1)
        assert moved.nonzero()[:, 0].tolist() == [*range(free.start, free.stop)]


def test_the_coarse_problem_is_made_without_the_fine_one(tmp_path):
    model = model_of(circle(tmp_path))
    ours = CoarseGrid(model.geometry).halved().halved().problem(model, CPU)
    expected = coarsened(coarsened(model.problem(0)))
    torch.testing.assert_close(ours.y, expected.y)
    torch.testing.assert_close(ours.data.function.weight, expected.data.function.weight)
    assert vars(ours.priors[0].function) == vars(expected.priors[0].function)


@pytest.mark.parametrize("span", [range(3), range(5, 12), range(19, 21)])
def test_a_slab_of_the_refined_volume(span):
    coarse, shape = torch.rand(6, 5, 4), (21, 17, 16)
    expected = torch.nn.functional.interpolate(coarse[None, None], shape, mode="trilinear")[0, 0]
    torch.testing.assert_close(refined(lambda part: coarse[part], 6, span, shape), expected[span])


@pytest.mark.parametrize(
    ("make", "prior"),
    [
        (circle, None),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(circle, "tv"), (helix, None), (region, None), (parallel, None)]
        ),
    ],
)
def test_the_sweeps_end_at_the_whole_volumes_solution(make, prior, tmp_path):
    scan = make(tmp_path)
    model = model_of(scan, prior)
    swept = dv.reconstruct(**scan, problem=prior, **SMALL)
    whole = dv.reconstruct(**scan, problem=prior, accuracy=1e-4, memory=100)
    assert swept.settings["method"]["slabs"] > 1
    assert "slabs" not in whole.settings["method"]
    seen = model.well_seen(CPU)[within(model.cone.wanted, model.solved)]
    assert relative_error(swept.images[seen], whole.images[seen]) < 3e-3
    for key in ("converged", "error_is_of", "rows_checked", "verdict"):
        assert swept.settings["check"][key] == whole.settings["check"][key]


def test_slab_after_slab_gets_there_too(tmp_path, monkeypatch):
    judged, run = BySweeps._judged, partial(dv.reconstruct, **circle(tmp_path), **SMALL)
    together = run().images
    monkeypatch.setattr(BySweeps, "_judged", lambda *a: judged(*a)._replace(goes_in_turn=True))
    assert 0 < relative_error(run().images[4:-4], together[4:-4]) < 3e-3


def test_too_few_iterations_are_not_called_converged(tmp_path):
    with pytest.warns(UserWarning, match="has not converged: 9 iterations"):
        dv.reconstruct(**circle(tmp_path), **SMALL, iterations=9)


@pytest.fixture
def brief(tmp_path):
    run = partial(dv.reconstruct, **circle(tmp_path), **SMALL, iterations=9)
    with pytest.warns(UserWarning, match="has not converged"):
        yield run


@pytest.mark.parametrize("damaged", [None, "sweep1.npy", "sweep1-0.json", "sweep2.npy"])
def test_a_kill_loses_only_the_slab_in_hand(damaged, brief, tmp_path, monkeypatch):
    store, stored, killed = Ledger.store, [], False

    def store_until_killed(ledger, batch):
        stored.append((ledger.name, batch.start))
        if [name for name, _ in stored][-2:] == ["sweep2"] * 2 and not killed:
            raise KeyboardInterrupt
        store(ledger, batch)

    expected = brief().images
    monkeypatch.setattr(Ledger, "store", store_until_killed)
    with pytest.raises(KeyboardInterrupt):
        brief(output=tmp_path / "a.npy")
    lost, stored[:], killed = stored[-1], [], True
    if damaged:
        with (tmp_path / "a.npy.partial" / damaged).open("r+b") as file:
            file.seek(5000 if damaged.endswith("npy") else 0)
            file.write(b"\xff" * 9)
    assert torch.equal(brief(output=tmp_path / "a.npy").images, expected)
    assert (stored[0] == lost) == (damaged is None)
    assert not (tmp_path / "a.npy.partial").exists()


def test_shards_give_the_same_volume_together_or_in_turn(brief, tmp_path):
    def shard(name, index):
        return brief(output=tmp_path / name, shard=index, shards=2).path

    with ThreadPoolExecutor(2) as pool:
        assert sum(map(bool, pool.map(partial(shard, "a.npy"), (0, 1)))) == 1
    assert [shard("b.npy", 1), shard("b.npy", 0)] == [None, tmp_path / "b.npy"]
    for name in ("a.npy", "b.npy"):
        np.testing.assert_array_equal(np.load(tmp_path / name), brief().images)


@pytest.mark.slow
def test_two_processes_of_which_one_is_killed_and_started_again(tmp_path):
    circle(tmp_path)

    def started(shard, output):
        command = [sys.executable, "-m", "deviopt", "reconstruct", "input=scan.npy", "shards=2"]
        command += ["geometry=geometry.yaml", f"output={output}", f"shard={shard}", "accuracy=1e-4"]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL)

    victim, other = started(0, "a.npy"), started(1, "a.npy")
    while not [*tmp_path.glob("a.npy.partial/sweep1-*.npz")]:
        assert victim.poll() is None
        time.sleep(0.01)
    victim.kill()
    assert [victim.wait(), started(0, "a.npy").wait(), other.wait()] == [-9, 0, 0]
    assert [started(shard, "b.npy").wait() for shard in (0, 1)] == [0, 0]
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))
