"""No GPU is needed: the kernels run in Triton's interpreter, and are compiled without running."""

import os

import pytest
from helpers import python

triton = pytest.importorskip("triton")

COMPARE = """
import numpy as np, torch, deviopt as dv
from deviopt.operators.ray.gpu import TritonProjector
angles = [0, np.pi / 4, 1.0, 2.9, 4.4]
for geometry in [
    dv.ParallelBeam((9, 14), angles, 25, 0.3, pixel_size=0.5, detector_offset=0.4),
    dv.FanBeam((13, 10), angles, 31, 1.1, source_distance=14, detector_distance=9),
]:
    A = dv.RayTransform(geometry)
    gpu = TritonProjector(A._projectors.scan, torch.device("cpu"))
    for dtype, error in ((torch.float32, 1e-5), (torch.float64, 1e-8)):
        x, y = (torch.randn(2, *shape, dtype=dtype) for shape in (A.input_shape, A.output_shape))
        torch.testing.assert_close(gpu.project(x), A(x), atol=error, rtol=0)
        torch.testing.assert_close(gpu.backproject(y), A.adjoint(y), atol=error, rtol=0)
    print(abs(float((gpu.project(x) * y).sum() - (x * gpu.backproject(y)).sum())))
"""


@pytest.mark.slow
def test_the_interpreter_agrees_with_the_cpu_kernels():
    mismatches = python(COMPARE, env={**os.environ, "TRITON_INTERPRET": "1"}).split()
    assert [float(mismatch) < 1e-12 for mismatch in mismatches] == [True, True]


@pytest.mark.parametrize(("architecture", "real"), [(80, "fp32"), (90, "fp32"), (90, "fp64")])
@pytest.mark.parametrize("name", ["project", "backproject"])
def test_the_kernels_compile_for_cuda(name, architecture, real, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from deviopt.operators.ray import triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(triton_kernels, name)
    sizes = {"HEIGHT": 512, "WIDTH": 512, "STEPS": 512, "VIEWS": 1000, "BINS": 1000}
    sizes |= {"CANDIDATES": 3, "BLOCK": 256}
    types = dict.fromkeys(["images", "sinograms", "lengths"], f"*{real}")
    types |= {"starts": "*i64", "slopes": "*i64", "transposed": "*i8", "directions": "*fp32"}
    types |= {"ray_count": "i32", **dict.fromkeys(sizes, "constexpr")}
    signature = {argument: types.get(argument, "fp32") for argument in kernel.arg_names}
    source = ASTSource(kernel, signature, {k: v for k, v in sizes.items() if k in signature})
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert f"sm_{architecture}" in compiled.asm["ptx"]
