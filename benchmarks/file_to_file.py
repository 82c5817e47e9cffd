"""What `reconstruct` adds to the arithmetic."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from cone_memory import PHOTONS, reconstructed, write_counts
from store import Rows, Store
from timing import cone_scan, in_turns, ratio

import deviopt as dv

CONES = {"FDK at 224³ from 315 views": (224, 315), "FDK at 224³ from 3,150 views": (224, 3150)}
STACKS = {"FBP of 32 rows at 512² from 720 views": 32, "FBP of 320 such rows": 320}


def _fdk(folder: str, size: int, views: int) -> dict:
    write_counts(folder, size, views)
    scan = cone_scan(size, views, rows=size, bins=size)
    alone = partial(dv.fbp, scan, torch.rand(scan.sinogram_shape))
    return in_turns(
        {"whole": partial(reconstructed, folder, "fbp"), "alone": alone}, 5 if views < 1000 else 1
    )


def stack_to_file(folder: str, size: int, views: int, rows: int, device: Any = "cpu") -> Callable:
    """Write a parallel beam's counts. Returns what reconstructs them by FBP."""
    A = dv.RayTransform(dv.ParallelBeam(size, angles := np.arange(views) * np.pi / views, size))
    y = A(torch.tensor(dv.ellipse_phantom(size, 0), device=device) * 3 / size).cpu()
    means = (PHOTONS / y.exp())[:, None].expand(-1, rows, -1)
    counts = torch.poisson(means, torch.Generator().manual_seed(0))
    np.save(scan := Path(folder, "scan.npy"), counts.numpy().astype(np.uint16))
    options = {"angles": angles, "solver": "fbp", "overwrite": True, "device": device}
    return partial(dv.reconstruct, scan, Path(folder, "image.tif"), **options)


def _fbp(folder: str, rows: int) -> dict:
    A = dv.RayTransform(dv.ParallelBeam(512, np.arange(720) * np.pi / 720, 512))
    parts = torch.rand(rows, 720, 512).split(8)
    works = {"whole": stack_to_file(folder, 512, 720, rows)}
    works["alone"] = lambda: [dv.fbp(A, part) for part in parts]
    return in_turns(works, 5 if rows < 100 else 1)


def file_to_file(store: Store) -> Rows:
    def measure(name: str) -> dict:
        with TemporaryDirectory() as folder:
            return _fdk(folder, *CONES[name]) if name in CONES else _fbp(folder, STACKS[name])

    yield "work", "from file to file, over the arithmetic alone"
    for name, found in store("file-to-file", [*CONES, *STACKS], measure).items():
        yield name, ratio(found["whole"], found["alone"])


TABLES = (file_to_file,)
