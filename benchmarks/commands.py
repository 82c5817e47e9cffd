"""What a user waits for: the demo, the help, and stacks of slices."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from store import Rows, Store
from timing import in_new_process, peak_megabytes, seconds, spread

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
            return in_new_process("commands", f"measure({str(path)!r})")

    yield "rows", "seconds", "peak memory"
    for rows, (duration, peak) in store("stack", (16, 160), of_height).items():
        yield rows, f"{duration:.1f}", f"{peak:.0f} MB"


def commands(store: Store) -> Rows:
    """The demo starts with empty caches, as after an install, and the help with full ones."""

    def durations(arguments: str) -> list[float]:
        command = [Path(sys.executable).with_name("deviopt"), *arguments.split()]
        with tempfile.TemporaryDirectory() as folder:
            caches = dict.fromkeys(
                ("NUMBA_CACHE_DIR", "PYTHONPYCACHEPREFIX", "MPLCONFIGDIR"), folder
            )
            env = os.environ | caches | {"PYTHONDONTWRITEBYTECODE": ""}
            run = partial(
                subprocess.run, command, cwd=folder, env=env, check=True, capture_output=True
            )
            return seconds(run, 1, warm_up=False) if arguments == "demo" else seconds(run, 5)

    yield "command", "time"
    for arguments, found in store(
        "commands", ("demo", "--help", "train --help"), durations
    ).items():
        yield f"`deviopt {arguments}`", spread(found) if found[1:] else f"{found[0]:.0f} s"


TABLES = stack, commands
