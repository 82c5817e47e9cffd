"""Large volumes to convergence, beside mbirtorch, which needs `pip install mbirtorch`.

Each side solves its own default problem and stops by its own rule, in a process of its own.
"""

import tempfile
import time

import numpy as np
from cone_memory import PHOTONS, in_own_process, phantom, reconstructed
from cone_peers import mbirtorch_model
from store import Rows, Store
from timing import cone_scan, peak_megabytes

ALLOWED = 16.0  # GB


def by_deviopt(folder: str) -> list:
    """The iterations, whether it converged, the seconds, the announced GB and those at the peak."""
    began = time.perf_counter()
    _, announced, peak, check = reconstructed(folder, "the default", memory=ALLOWED)
    return [check["iterations"], check["converged"], time.perf_counter() - began, announced, peak]


def by_mbirtorch(folder: str) -> list:
    began, shares = time.perf_counter(), np.load(f"{folder}/scan.npy") / np.float32(PHOTONS)
    views, size, _ = shares.shape
    model, most = mbirtorch_model(cone_scan(size, views, rows=size, bins=size)), 15  # its default
    x, log = model.recon(-np.log(shares), shares, None, most, logfile_path=None, print_logs=False)
    np.save(f"{folder}/volume.npy", x.transpose(2, 0, 1))
    count = log["recon_params"]["num_iterations"]
    return [count, count < most, time.perf_counter() - began, None, peak_megabytes() / 1e3]


def error_in(folder: str) -> float:
    """Against the phantom, within the cylinder and the slices that every view sees."""
    x = np.load(f"{folder}/volume.npy")
    size = x.shape[-1]
    axis, middle = np.arange(size) - (size - 1) / 2, slice(size // 8, -size // 8)
    is_seen = np.hypot(axis[:, None], axis) < 0.48 * size
    ours, truth = x[middle, is_seen], phantom(size).numpy()[middle, is_seen]
    return float(np.linalg.norm(ours - truth) / np.linalg.norm(truth))


def measured(store: Store, size: int, views: int, program: str, is_timed: bool) -> list[str]:
    """The iterations, any minutes, the announced GB, those at the peak, and the error."""

    def measure(_: str) -> list:
        with tempfile.TemporaryDirectory() as folder:
            in_own_process(f"write_counts({folder!r}, {size}, {views})")
            count, is_done, seconds, *memory = in_own_process(f"by_{program}({folder!r})", __name__)
            return [count, is_done, seconds if is_timed else None, *memory, error_in(folder)]

    [found] = store("cone-converged", [f"{size} {program}"], measure).values()
    count, has_converged, seconds, announced, peak, error = found
    return [
        f"{count}{'' if has_converged else ', its limit'}",
        *([f"{seconds / 60:.1f}"] if is_timed else []),
        "–" if announced is None else f"{announced:.1f}",
        f"{peak:.1f}",
        f"{error:.1%}",
    ]


def cone_large(store: Store) -> Rows:
    """It has no rival to be timed against."""
    yield "scan", "iterations", "GB announced", "GB at the peak", "error"
    yield "512³, 720 views", *measured(store, 512, 720, "deviopt", is_timed=False)


def cone_mbirtorch(store: Store) -> Rows:
    yield "program", "iterations", "minutes", "GB announced", "GB at the peak", "error"
    for program in ("deviopt", "mbirtorch"):
        yield program, *measured(store, 256, 360, program, is_timed=True)


TABLES = cone_large, cone_mbirtorch
