import copy
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import python

import deviopt as dv
from deviopt.tomography.projectors import backends, ops
from deviopt.tomography.projectors.planar.plan import plan_passes
from deviopt.tomography.projectors.planar.rays import Scan

A = dv.RayTransform(dv.ParallelBeam(12, np.arange(16) * np.pi / 8 + np.pi / 16, 18))
PROJECT = """
import numpy as np, torch, deviopt as dv
from deviopt.tomography.projectors.planar import kernels
A = dv.RayTransform(dv.ParallelBeam(70, (np.arange(40) + 0.5) * np.pi / 20, 100))
x = torch.rand(70, 70)
"""


def traced_rays(geometry):
    passes = plan_passes(Scan.decode(Scan.encode(geometry).numpy().tobytes()))
    return sum(len(p.rays) for p in passes)


def test_symmetries_cut_the_traced_rays_even_with_float32_angles():
    angles = (torch.arange(200) + 0.5) * (2 * np.pi / 200)
    assert traced_rays(dv.ParallelBeam(64, angles, 100)) <= 1.01 * 200 * 100 / 16
    assert traced_rays(dv.ParallelBeam(64, angles[::5], 100)) <= 1.01 * 40 * 100 / 8
    fan = dv.FanBeam(64, angles, 100, source_distance=99, detector_distance=9)
    assert traced_rays(fan) <= 1.01 * 200 * 100 / 8


@pytest.mark.cpu_only
def test_the_custom_operators_pass_opcheck():
    scan = Scan.encode(A.geometry)
    for op, shapes in (
        (ops.project, [(12, 12), (16, 18)]),
        (ops.backproject, [(16, 18), (12, 12)]),
    ):
        x = torch.rand(2, *shapes[0], requires_grad=True)
        assert set(torch.library.opcheck(op.default, (x, scan, shapes[1])).values()) == {"SUCCESS"}


def test_vmap_and_functional_gradients():
    x = torch.rand(12, 5, 12)
    torch.testing.assert_close(torch.vmap(A, in_dims=1)(x), A(x.transpose(0, 1)))
    gradients = torch.vmap(torch.func.grad(lambda x: A(x).square().sum()), in_dims=1)(x)
    torch.testing.assert_close(gradients, 2 * A.adjoint(A(x.transpose(0, 1))))


@pytest.mark.cpu_only
def test_compile_has_no_graph_break():
    scaled = A.normalized()

    def fit(x):
        return scaled.adjoint(scaled(x).sin()).square().sum()

    x = torch.rand(2, 12, 12, requires_grad=True)
    compiled = torch.compile(fit, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(x), x), torch.autograd.grad(fit(x), x))


def test_projections_stay_in_float32_under_autocast():
    x = torch.rand(12, 12).bfloat16()
    with torch.autocast("cpu"):
        y = A(x)
    assert y.dtype == torch.float32
    assert torch.equal(y, A(x.float()))


def test_copies_and_empty_batches():
    x = torch.rand(12, 12)
    assert torch.equal(pickle.loads(pickle.dumps(A))(x), copy.deepcopy(A)(x))
    assert A(torch.zeros(0, 12, 12)).shape == (0, 16, 18)


@pytest.mark.cpu_only
def test_a_device_without_kernels_warns_once_and_is_correct():
    backends._warn_once.cache_clear()
    with pytest.warns(UserWarning, match="no kernel for 'mps'") as caught:
        projectors = [backends.Projectors(A._projectors.scan).on(torch.device("mps")) for _ in "ab"]
    assert len(caught) == 1
    x = torch.rand(1, 12, 12)
    assert torch.equal(projectors[0].backproject(projectors[1].project(x)), A.adjoint(A(x)))


def test_the_thinner_bands_of_a_large_images_subset_change_no_bit():
    few = dv.RayTransform(dv.ParallelBeam(512, (torch.arange(12) + 0.5) * torch.pi / 12, 726))
    y, before, images = torch.rand(few.output_shape), torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        images.append(few.adjoint(y))
    torch.set_num_threads(before)
    assert torch.equal(*images)


@pytest.mark.slow
def test_threads_follow_torch_change_no_bit_and_survive_a_fork():
    script = """
import numba
results = []
for threads in (3, 2, 1):
    torch.set_num_threads(threads)
    results.append(A.adjoint(A(x)))
    assert torch.get_num_threads() == threads
    assert threads == 1 or numba.get_num_threads() == threads
assert all(torch.equal(results[0], result) for result in results)
torch.set_num_threads(2)
forked = {"num_workers": 1, "multiprocessing_context": "fork"}
loader = torch.utils.data.DataLoader([x], None, collate_fn=A, **forked)
print(torch.equal(next(iter(loader)), A(x)))
"""
    assert python(PROJECT + script, env={**os.environ, "NUMBA_NUM_THREADS": "4"}) == "True\n"


@pytest.mark.slow
def test_a_second_start_compiles_nothing():
    script = PROJECT + "A(x); stats = kernels.project.serial.stats\n"
    python(script)
    assert python(script + "print(len(stats.cache_hits), len(stats.cache_misses))") == "1 0\n"


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Permissions do not stop root, but a file in the place of each cache folder does.
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(dv.__file__).parent, tmp_path / "deviopt", ignore=ignored)
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(package / "__pycache__"))
    environment = {**os.environ, **blocked, "NUMBA_CACHE_DIR": "", "PYTHONPATH": str(tmp_path)}
    script = PROJECT + "print(bool(A(x).sum() > 0), kernels.project.serial.stats.cache_path)"
    assert python(script, env=environment) == "True None\n"
