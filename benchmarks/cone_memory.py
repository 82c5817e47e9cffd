"""The memory that volumes need: python benchmarks/cone_memory.py <task>

`pair` is the projector's, `solvers` sets what `reconstruct` announces beside what it takes, and
`large` reconstructs 512³ voxels from 720 views. Each measurement has a process of its own.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from cone_beam import SIZES, scan
from timing import in_new_process, peak_megabytes, row, table

import deviopt as dv

SOLVERS = {
    "fbp": lambda: ("fbp", None),
    "guarded-ct-3d": lambda: ("guarded-ct-3d", None),
    "GuardedQuasiNewton": lambda: (dv.GuardedQuasiNewton(), None),
    "OSLALM": lambda: (dv.OSLALM(), None),
    "LBFGSB": lambda: (dv.LBFGSB(scaling=1), None),
    "FISTA": lambda: (dv.FISTA(), None),
    "PDHG, TV": lambda: (None, "tv"),
    "OSLALM, q-GGMRF": lambda: (dv.OSLALM(), "qggmrf"),
    "the default": lambda: (None, None),
}


def growth_by_a_pair(size: int) -> tuple[float, float]:
    """In MB, with its input and both results; and the size of the volume plus the data."""
    small = dv.RayTransform(scan(8, 4))
    small.adjoint(small(torch.ones(small.input_shape)))
    before, A = peak_megabytes(), dv.RayTransform(scan(size, SIZES[size]))
    x = torch.rand(A.input_shape)
    A.adjoint(y := A(x))
    return peak_megabytes() - before, (x.nbytes + y.nbytes) / 1e6


def write_counts(folder: str, size: int, views: int) -> None:
    """Of a phantom, a few views at a time."""
    geometry = scan(size, views, rows=size, bins=size)
    x = torch.tensor(dv.ellipsoid_phantom(size // 4, 0))[None, None] * 3 / size
    x = torch.nn.functional.interpolate(x, scale_factor=4)[0, 0]
    counts = np.lib.format.open_memmap(
        f"{folder}/scan.npy", "w+", np.uint16, geometry.sinogram_shape
    )
    for part in np.array_split(np.arange(views), -(-views // 64)):
        counts[part] = torch.poisson(3e4 * (-dv.RayTransform(geometry.subset(part))(x)).exp())


def reconstructed(folder: str, name: str, iterations: int, memory: float | None) -> list:
    """The solver, the announced GB, the GB at the peak, and the seconds."""
    dv.reuse_memory()
    (views, size, _), said = np.load(f"{folder}/scan.npy", mmap_mode="r").shape, {}
    geometry, (solver, problem), start = scan(size, views), SOLVERS[name](), time.perf_counter()
    dv.reconstruct(
        f"{folder}/scan.npy",
        f"{folder}/volume.npy",
        angles=geometry.angles,
        **{
            key: getattr(geometry, key)
            for key in ("bin_width", "source_distance", "detector_distance")
        },
        beam="cone",
        layout="projections",
        values="counts",
        solver=solver,
        problem=problem,
        iterations=iterations,
        tolerance=0,
        memory=memory,
        overwrite=True,
        announce=said.update,
    )
    return [
        said["method"]["solver"],
        said["memory"],
        peak_megabytes() / 1e3,
        time.perf_counter() - start,
    ]


def measure(size: int, views: int, names: list[str], iterations: int, memory: float | None) -> None:
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:
        in_new_process("cone_memory", f"write_counts({folder!r}, {size}, {views})")
        for name in names:
            call = f"reconstructed({folder!r}, {name!r}, {iterations}, {memory})"
            solver, announced, peak, duration = in_new_process("cone_memory", call)
            row(
                f"{size}³, {views} views",
                name,
                solver,
                f"{announced:.2f}",
                f"{peak:.2f}",
                f"{duration:.0f}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["pair", "solvers", "large"])
    parser.add_argument("--names", nargs="+", default=list(SOLVERS)[:-1], choices=SOLVERS)
    parser.add_argument("--iterations", type=int, default=22)
    arguments = parser.parse_args()
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # as the command does
    if arguments.task == "pair":
        table("size", "MB for a pair", "MB of the volume plus the data", "ratio")
        for size in SIZES:
            used, held = in_new_process("cone_memory", f"growth_by_a_pair({size})")
            row(f"{size}³", f"{used:.0f}", f"{held:.0f}", f"{used / held:.2f}")
    else:
        table("scan", "asked for", "solver", "GB announced", "GB at the peak", "seconds")
        if arguments.task == "large":
            measure(512, 720, ["fbp", "the default"], 2, 12.0)
        else:
            measure(160, 32, arguments.names, arguments.iterations, None)
            measure(64, 4000, arguments.names, 3, None)
