"""No GPU is needed: the kernel runs in Triton's interpreter, and is compiled without running."""

import os

import pytest
from helpers import python

triton = pytest.importorskip("triton")

COMPARE = """
import numpy as np, torch, deviopt as dv
from deviopt.operators.ray3d.gpu import TritonVolumeProjector
angles, voxels = [0, np.pi / 4, 2.9, 4.4], {"pixel_size": (1.3, 0.8, 1.0)}
distances = {"source_distance": 12, "detector_distance": 5}
for geometry in [
    dv.ConeBeam((5, 7, 6), angles, 6, 9, heights=angles, **distances, **voxels),
    dv.laminography((5, 7, 6), angles, 6, 7, elevation=1.1, **voxels),
    dv.Rays((5, 7, 6), *np.random.default_rng(0).uniform(-4, 4, (2, 300, 1, 1, 3)), **voxels),
]:
    A, gpu = dv.RayTransform(geometry), TritonVolumeProjector(geometry.lines(), torch.device("cpu"))
    for dtype, error in ((torch.float32, 1e-4), (torch.float64, 1e-6)):
        x, y = (torch.randn(2, *shape, dtype=dtype) for shape in (A.input_shape, A.output_shape))
        torch.testing.assert_close(gpu.project(x), A(x), atol=error, rtol=0)
        torch.testing.assert_close(gpu.backproject(y), A.adjoint(y), atol=error, rtol=0)
    print(abs(float((gpu.project(x) * y).sum() - (x * gpu.backproject(y)).sum())))
"""


@pytest.mark.slow
def test_the_interpreter_agrees_with_the_cpu_kernels():
    mismatches = python(COMPARE, env={**os.environ, "TRITON_INTERPRET": "1"}).split()
    assert [float(mismatch) < 1e-12 for mismatch in mismatches] == [True] * 3


@pytest.mark.parametrize(("architecture", "real"), [(80, "fp32"), (90, "fp64")])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_kernel_compiles_for_cuda(backwards, architecture, real, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from deviopt.operators.ray3d.triton_kernels import trace

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    sizes = dict.fromkeys(["DEPTH", "HEIGHT", "WIDTH", "STEPS", "ROWS", "BINS", "BLOCK"], 256)
    sizes["BACKWARDS"] = backwards
    signature = dict.fromkeys(["volumes", "data"], f"*{real}")
    signature |= dict.fromkeys(["bins", "rows", "numbers"], "*fp64") | {"ray_count": "i32"}
    source = ASTSource(trace, signature | dict.fromkeys(sizes, "constexpr"), sizes)
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert f"sm_{architecture}" in compiled.asm["ptx"]
