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


def cone_mbirtorch(store: Store) -> Rows:
    def measure(key: str) -> list:
        with tempfile.TemporaryDirectory() as folder:
            in_own_process(f"write_counts({folder!r}, 256, 360)")
            found = in_own_process(f"by_{key.split()[1]}({folder!r})", __name__)
            return [*found, error_in(folder)]

    yield "program", "iterations", "minutes", "GB at the peak", "error"
    for key, found in store("cone-converged", ["256 deviopt", "256 mbirtorch"], measure).items():
        count, has_converged, seconds, _, peak, error = found
        iterations = f"{count}{'' if has_converged else ', its limit'}"
        yield key.split()[1], iterations, f"{seconds / 60:.1f}", f"{peak:.1f}", f"{error:.1%}"


TABLES = (cone_mbirtorch,)
