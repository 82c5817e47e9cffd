"""Check the Triton kernels against the CPU's, and time both: python benchmarks/gpu.py

This has never run on a real GPU.
"""

import sys
from importlib.util import find_spec

import torch
from timing import geometries, our_pair, ratio, seconds, spread

import deviopt as dv


def check_and_time(name: str, geometry: dv.Geometry) -> bool:
    A = dv.RayTransform(geometry)
    x, y = torch.rand(A.input_shape), torch.rand(A.output_shape)
    pairs = [(A(x.cuda()).cpu(), A(x)), (A.adjoint(y.cuda()).cpu(), A.adjoint(y))]
    error = max(float((gpu - cpu).norm() / cpu.norm()) for gpu, cpu in pairs)
    x64, y64 = x.double().cuda(), y.double().cuda()
    mismatch = abs(float((A(x64) * y64).sum() / (x64 * A.adjoint(y64)).sum()) - 1)
    x = x.cuda()
    repeats = torch.equal(A.adjoint(A(x)), A.adjoint(A(x)))
    gpu, cpu = seconds(lambda: (A.adjoint(A(x)), torch.cuda.synchronize()), 9), our_pair(geometry)
    print(f"{name}: error {error:.1e}, adjoint mismatch {mismatch:.1e}, repeatable: {repeats}")
    print(f"  a pair takes {spread(gpu)}, and the CPU's takes {ratio(cpu, gpu)} as long")
    return error < 1e-4 and mismatch < 1e-12 and repeats


if __name__ == "__main__":
    if not (torch.cuda.is_available() and find_spec("triton")):
        sys.exit("This needs a CUDA GPU, a CUDA build of PyTorch, and triton.")
    print(f"{torch.cuda.get_device_name()} against {torch.get_num_threads()} CPU threads")
    passed = [check_and_time(name, geometry) for name, geometry in geometries().items()]
    sys.exit(0 if all(passed) else "The GPU kernels disagree with the CPU's.")
