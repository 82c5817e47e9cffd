"""The memory that volumes need. Each measurement has a process of its own."""

import os
import tempfile
from pathlib import Path

import numpy as np
import torch
from store import Rows, Store
from timing import cone_scan, in_new_process, peak_megabytes

import deviopt as dv

PHOTONS = 3e4
SOLVERS = {
    "fbp": lambda: ("fbp", None),
    "subsets-ct-3d": lambda: ("subsets-ct-3d", None),
    "subsets-ct-3d, TV": lambda: ("subsets-ct-3d", "tv"),
    "subsets-ct-3d, q-GGMRF": lambda: ("subsets-ct-3d", "qggmrf"),
    "guarded-ct-3d": lambda: ("guarded-ct-3d", None),
    "GuardedQuasiNewton": lambda: (dv.GuardedQuasiNewton(), None),
    "OSLALM": lambda: (dv.OSLALM(), None),
    "LBFGSB": lambda: (dv.LBFGSB(scaling=1), None),
    "FISTA": lambda: (dv.FISTA(), None),
    "PDHG, TV": lambda: (dv.PDHG(), "tv"),
    "OSLALM, q-GGMRF": lambda: (dv.OSLALM(), "qggmrf"),
    "the default": lambda: (None, None),
}


def phantom(size: int, seed: int = 0) -> torch.Tensor:
    x = torch.tensor(dv.ellipsoid_phantom(size // 4, seed))[None, None] * 3 / size
    return torch.nn.functional.interpolate(x, scale_factor=4)[0, 0]


def write_counts(folder: str, size: int, views: int, x: torch.Tensor | None = None) -> None:
    """By default of the phantom. It is projected where it lies, a few views at a time."""
    geometry, x = cone_scan(size, views, rows=size, bins=size), phantom(size) if x is None else x
    geometry.image_shape = dv.VolumeShape(x.shape)
    counts = np.lib.format.open_memmap(
        f"{folder}/scan.npy", "w+", np.uint16, geometry.sinogram_shape
    )
    generator = torch.Generator(x.device if x.is_cuda else "cpu").manual_seed(0)
    for part in np.array_split(np.arange(views), -(-views // 64)):
        means = PHOTONS / dv.RayTransform(geometry.subset(part))(x).exp()
        counts[part] = torch.poisson(means.to(generator.device), generator).cpu()


def reconstructed(folder: str, name: str, **options: float) -> list:
    """The solver, the announced GB, the GB at the peak, and the verdict."""
    dv.reuse_memory()
    (views, size, _), said = np.load(f"{folder}/scan.npy", mmap_mode="r").shape, {}
    geometry, (solver, problem) = cone_scan(size, views), SOLVERS[name]()
    result = dv.reconstruct(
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
        overwrite=True,
        announce=said.update,
        **options,
    )
    peak = peak_megabytes() / 1e3
    return [said["method"]["solver"], said["memory"], peak, result.settings["check"]]


def in_own_process(call: str, module: str = "cone_memory") -> list:
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # as the command does
    return in_new_process(module, call)


def cone_footprints(store: Store) -> Rows:
    """On one scan the volume outweighs the data, and on the other the reverse."""
    scans = (160, 32, 22), (64, 4000, 3)  # the size, the views and the iterations
    cases = [(*scan, name) for scan in scans for name in list(SOLVERS)[:-1]]
    with tempfile.TemporaryDirectory() as scratch:

        def measure(case: tuple) -> list:
            size, views, iterations, name = case
            if not (folder := Path(scratch, f"{size}-{views}")).exists():
                folder.mkdir()
                in_own_process(f"write_counts({str(folder)!r}, {size}, {views})")
            call = f"reconstructed({str(folder)!r}, {name!r}, {iterations=}, tolerance=0)"
            return in_own_process(call)[:3]

        measured = store("cone-footprints", cases, measure)
    yield "GB at the peak, and as announced", *(f"{n}³, {views} views" for n, views, _ in scans)
    for name in list(SOLVERS)[:-1]:
        yield name, *("{2:.2f} ({1:.2f})".format(*measured[*scan, name]) for scan in scans)


TABLES = (cone_footprints,)
