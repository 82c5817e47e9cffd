"""Time and memory of a stack against one ten times as tall."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from store import Rows, Store
from timing import in_new_process, peak_megabytes, seconds

import deviopt as dv

SIZE, ANGLES = 128, np.arange(180) * np.pi / 180


def measure(path: str) -> tuple[float, float]:
    dv.reconstruct(path, angles=ANGLES, rows=[0, 16])  # compiles the kernels for a whole batch
    [duration] = seconds(lambda: dv.reconstruct(path, f"{path}.tif", angles=ANGLES), 1, False)
    return duration, peak_megabytes()


def stack(store: Store) -> Rows:
    def of_height(rows: int) -> list[float]:
        A = dv.RayTransform(dv.ParallelBeam(SIZE, ANGLES, SIZE))
        sinogram = A(torch.tensor(dv.ellipse_phantom(SIZE, 0)))[:, None]
        noise = torch.randn(len(ANGLES), rows, SIZE, generator=torch.manual_seed(0))
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "stack.npy", sinogram + noise)
            return in_new_process("stack", f"measure({str(path)!r})")

    yield "rows", "seconds", "peak memory"
    for rows, (duration, peak) in store("stack", (16, 160), of_height).items():
        yield rows, f"{duration:.1f}", f"{peak:.0f} MB"


TABLES = (stack,)
