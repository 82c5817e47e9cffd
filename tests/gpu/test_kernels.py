"""No GPU is needed: the kernels run in Triton's interpreter, and are compiled without running."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT

import deviopt as dv
from deviopt.runtime import gpu
from deviopt.solvers.learned.subsets.scales import Block
from deviopt.tomography.projectors.backends import Projectors

pytest.importorskip("triton")
pytestmark = pytest.mark.cpu_only
CPU, ANGLES = torch.device("cpu"), np.arange(4.0)
SOURCE = {"source_distance": 200, "detector_distance": 50}


def passes(*arguments, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
    return done.stdout


def pair(geometry, count, dtype=torch.float32):
    from deviopt.tomography.projectors.planar.gpu import TritonProjector
    from deviopt.tomography.projectors.volume.gpu import gpu_projector

    kind = TritonProjector if isinstance(geometry, dv.Geometry) else gpu_projector
    projector = kind(dv.RayTransform(geometry)._projectors.scan, CPU)
    projector.backproject(projector.project(torch.ones(count, *geometry.image_shape, dtype=dtype)))


@pytest.fixture
def compiling(tmp_path, monkeypatch):
    from machine_code import compiled_in_place_of_launches

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    return compiled_in_place_of_launches


@pytest.mark.slow
def test_the_interpreter_agrees_with_the_cpu():
    assert " passed" in passes("-m", "pytest", "tests/gpu/interpreted.py", TRITON_INTERPRET="1")


@pytest.mark.slow
def test_the_gpu_check_passes_its_rehearsal(tmp_path):
    passes("benchmarks/gpu.py", "--rehearse", "--output", tmp_path)
    for name, count in (("gpu-checks", 10), ("gpu-times", 11)):
        entries = json.loads((tmp_path / f"{name}.json").read_text())["entries"]
        assert [entry["on"][:11] for entry in entries.values()] == ["a pretended"] * count


@pytest.mark.slow
def test_the_gpu_check_goes_on_after_a_part_has_crashed(tmp_path):
    arguments = (
        "--rehearse",
        "--data",
        tmp_path,
        "--output",
        tmp_path,
        "--only",
        "solving",
        "sharing",
    )
    with pytest.raises(AssertionError, match="1 of 2 parts passed"):
        passes("benchmarks/gpu.py", *arguments)
    assert "It ended with status 1" in (tmp_path / "gpu-times.json").read_text()


@pytest.mark.slow
def test_the_usual_tests_run_on_another_device():
    chosen = (
        "tests/solvers/test_loop.py",
        "tests/tomography/projectors/test_torch_radon.py",
        "-k",
        "radon or recomputation",
    )
    assert " passed" in passes("-m", "pytest", "--device", "pretend", *chosen)


@pytest.mark.parametrize("fan", [False, True])
def test_a_batch_of_8_takes_few_instructions_and_no_barrier(fan, compiling, tmp_path, monkeypatch):
    from machine_code import loops

    monkeypatch.setattr("deviopt.tomography.projectors.planar.gpu._LEAST_TO_INTERLEAVE", 0)
    with compiling(90) as programs:
        pair(dv.FanBeam(16, ANGLES, **SOURCE) if fan else dv.ParallelBeam(16, ANGLES), 8)
    found = {name: loops(program, tmp_path) for (name, *_), program in programs.items()}
    # A sample is a ray in one row, or a pixel in one view. One image reads 2 or 3 values for it.
    for name in ("project", "backproject"):
        assert len(found[name]) >= 2
        for loop in found[name]:
            values = 4 * sum("LDG.E.128" in line for line in loop)
            assert len(loop) / (values / (3 if values % 3 == 0 else 2)) <= 20
            assert not any("BAR" in line for line in loop)


def test_other_sizes_compile_nothing_new(compiling):
    with compiling(90) as programs:
        for size, views, width, count in ((16, 32, 1, 1), (17, 1, 0.72, 2), (48, 7, 0.5, 8)):
            pair(dv.ParallelBeam(size, np.arange(views), bin_width=width), count)
    assert len(programs) == 4


@pytest.mark.slow
@pytest.mark.parametrize(("architecture", "dtype"), [(80, torch.float32), (90, torch.float64)])
def test_every_kernel_compiles_for_cuda(architecture, dtype, compiling):
    from deviopt.operators import triton_stencils
    from deviopt.solvers.learned.subsets import triton_dual_kernels, triton_kernels as subsets
    from deviopt.tomography.projectors.volume import triton_fdk

    x = torch.ones(1, 4, 4, dtype=dtype)
    block = Block(dv.Term(dv.LeastSquares(x), dv.Identity(4)), x[:, :1, :1], (6,))
    steps = SimpleNamespace(sigma=x[:, 0, 0], relaxation=block.base, spectra=[x])
    with compiling(architecture) as programs:
        pair(dv.FanBeam(8, ANGLES, **SOURCE), 1, dtype)
        for tilt in (0, 0.1):
            pair(dv.ConeBeam(4, ANGLES, tilt=tilt, **SOURCE), 1, dtype)
        triton_stencils.run("diffuse", x, x, x)
        triton_stencils.run("huber_sums", x, x > 0, 1, torch.ones(1).double())
        for name in ("huber_gradient", "add_huber_diagonal_down"):
            triton_stencils.run(name, x, x > 0, 1, 1, x)
        triton_fdk.run(x[None], x[None], np.ones((3, 1)), ANGLES, ANGLES, 1, [1] * 5, 2)
        volume, maps = x[None], x[None].bfloat16()
        subsets.ascend(volume, maps, x, 1.0, 1.0, 1.0, 1.0, 0.0, True)
        subsets.scale(x, x, x, x, volume, maps, x, x, x, 1.0, 1.0, 1.0)
        subsets.descend(volume, x, x, maps, maps, maps, x, x, x, 1.0, 1.0, 1.0)
        triton_dual_kernels.move_dual(block, steps, 0, x.clone(), x)
    assert len(programs) == 20
    assert all(f"sm_{architecture}" in program.asm["ptx"] for program in programs.values())


@pytest.mark.parametrize(
    "error", [RuntimeError("Failed to find C compiler."), ImportError("triton")]
)
def test_a_gpu_on_which_triton_fails_falls_back_with_the_cause(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(torch, "zeros", lambda *_, **__: None)
    monkeypatch.setattr(gpu, "launch", fail)
    scan = dv.RayTransform(geometry := dv.ParallelBeam(4, ANGLES))._projectors.scan
    monkeypatch.setattr(gpu, "has_kernels", gpu.has_kernels.__wrapped__)
    with pytest.warns(UserWarning, match=f"{error}|copied to the CPU") as caught:
        projector = Projectors(scan).on(torch.device("cuda"))
    assert str(error) in str(caught[0].message)
    x = torch.rand(1, 4, 4)
    assert torch.equal(projector.project(x), dv.RayTransform(geometry)(x))
