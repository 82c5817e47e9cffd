"""Time and memory of a stack against one ten times as tall: python benchmarks/stack.py"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from timing import in_new_process, peak_megabytes, row, seconds, table

import deviopt as dv

SIZE, ANGLES = 128, np.arange(180) * np.pi / 180


def measure(path: str) -> tuple[float, float]:
    dv.reconstruct(path, angles=ANGLES, rows=[0, 2])
    [duration] = seconds(lambda: dv.reconstruct(path, f"{path}.tif", angles=ANGLES), 1, False)
    return duration, peak_megabytes()


if __name__ == "__main__":
    A = dv.RayTransform(dv.ParallelBeam(SIZE, ANGLES, SIZE))
    sinogram = A(torch.tensor(dv.ellipse_phantom(SIZE, 0)))[:, None]
    table("rows", "seconds", "peak memory")
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (16, 160):
            path = Path(folder) / f"{rows}.npy"
            np.save(path, sinogram + torch.randn(len(ANGLES), rows, SIZE))
            outcomes.append(in_new_process("stack", f"measure({str(path)!r})"))
            row(rows, f"{outcomes[-1][0]:.1f}", f"{outcomes[-1][1]:.0f} MB")
    row("ratio", *(f"{tall / short:.2f}×" for short, tall in zip(*outcomes, strict=True)))
