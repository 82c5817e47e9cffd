"""What the benchmarks share."""

import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

import deviopt as dv


def seconds(work: Callable[[], object], repeats: int, warm_up: bool = True) -> list[float]:
    """The duration of each repeat."""
    durations = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        work()
        durations.append(time.perf_counter() - start)
    return durations[warm_up:]


def in_turns(works: dict[str, Callable[[], object]], repeats: int) -> dict[str, list[float]]:
    """After a warm-up. They take turns, so that they share the machine's changes of speed."""
    rounds = [[seconds(work, 1, False)[0] for work in works.values()] for _ in range(repeats + 1)]
    return dict(zip(works, map(list, zip(*rounds[1:], strict=True)), strict=True))


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def spread(durations: list[float]) -> str:
    """The median, with the lowest and highest."""
    return (
        f"{statistics.median(durations):.3g} s (from {min(durations):.3g} to {max(durations):.3g})"
    )


def ratio(theirs: list[float], ours: list[float]) -> str:
    """Of the medians, with the least and most favourable pairing."""
    typical = statistics.median(theirs) / statistics.median(ours)
    least, most = min(theirs) / max(ours), max(theirs) / min(ours)
    return f"**{typical:.3g}×** (from {least:.3g} to {most:.3g})"


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux counts it in KiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def in_new_process(module: str, call: str) -> Any:
    """The value of a call in a fresh interpreter, with an allocator and a peak of its own."""
    code = f"import json, {module}; print(json.dumps({module}.{call}))"
    # Through a shell that stays alive, since a direct child would inherit this process's peak.
    command = ["sh", "-c", '"$@"; exit $?', "-", sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE, text=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def geometries() -> dict[str, dv.Geometry]:
    """The three benchmark scans: 512², 1000 views, 1000 bins."""
    even = (np.arange(1000) + 0.5) * 2 * np.pi / 1000
    return {
        "parallel, the paper's angles": dv.ParallelBeam(512, even, 1000, 0.72),
        "parallel, random angles": dv.ParallelBeam(
            512, np.random.default_rng(0).uniform(0, 2 * np.pi, 1000), 1000, 0.72
        ),
        "fan, even angles": dv.FanBeam(
            512, even, 1000, 1.44, source_distance=1024, detector_distance=1024
        ),
    }


def cone_scan(size: int, views: int, **changes) -> dv.ConeBeam:
    """The detector has half as many rows and bins again as the volume, and sees all of it."""
    shape = {"rows": size * 3 // 2, "bins": size * 3 // 2, "bin_width": 1.5}
    distances = {"source_distance": 400 * size / 128, "detector_distance": 200 * size / 128}
    return dv.ConeBeam(size, np.arange(views) * 2 * np.pi / views, **shape | distances | changes)
