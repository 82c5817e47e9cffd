"""`deviopt.reconstruct`."""

import hashlib
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from deviopt import __version__
from deviopt.data.arrays import open_array
from deviopt.data.measured import MeasuredScan
from deviopt.data.pictures import auto_window, png_bytes
from deviopt.data.writers import write_images, writer_for
from deviopt.errors import InputError, require_count
from deviopt.files import PathLike, atomic_write, refuse_existing
from deviopt.operators import fbp
from deviopt.reconstruction.model import PROBLEMS, ScanModel
from deviopt.reconstruction.staging import Staging, require_room, staging_folder
from deviopt.solvers import LearnedSolver, Solver, load_solver, solve

FORMAT, VERSION = "deviopt reconstruction", 1
DEFAULT_SOLVERS = {"huber_tv": "guarded-huber-tv-512", "wavelet": "guarded-wavelet-512"}


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` used and made. `path` is None while other shards are still at work."""

    settings: dict[str, Any]
    path: Path | None = None
    in_memory: Tensor | None = None

    @property
    def images(self) -> Tensor:
        """(H, W) for one row, else (rows, H, W). This reads the whole output file."""
        if self.in_memory is not None:
            return self.in_memory
        if self.path is None:
            raise InputError("The images are not complete: other shards have yet to finish.")
        return torch.from_numpy(open_array(self.path)[:]).squeeze(0)


def reconstruct(
    input: PathLike,
    output: PathLike | None = None,
    *,
    solver: Solver[Any] | PathLike | None = None,
    problem: str | None = None,
    weight: float | None = None,
    strength: float = 1.0,
    iterations: int = 200,
    tolerance: float = 1e-3,
    filter_name: str = "ramp",
    batch_size: int = 2,
    device: torch.device | str = "cpu",
    overwrite: bool = False,
    shard: int = 0,
    shards: int = 1,
    progress: bool = False,
    announce: Callable[[dict[str, Any]], None] | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a measured scan, in attenuation per mm, or per pixel if its size is unknown.

    Args:
        output: A TIFF, NIfTI, NumPy or HDF5 file, beside which a preview and the settings are
            written. An interrupted run resumes. Without it the images stay in memory.
        solver: A solver, a shipped name, a trained file, or "fbp". By default a guarded one.
        problem: "huber_tv", "wavelet" or "tikhonov". By default the first that the solver fits.
        weight: The regulariser's weight for ‖A‖ = 1. By default `strength` times an estimate.
        shard: This job's part of the stack, out of `shards`. The last to finish writes the output.
        announce: Called with the settings before the work starts.
        options: Those of `deviopt.data.measured.ScanOptions`.
    """
    require_count("batch_size", batch_size)
    if require_count("shard", shard, least=0) >= require_count("shards", shards):
        raise InputError(f"shard must be below shards, but they are {shard} and {shards}.")
    if output is None and shards > 1:
        raise InputError("Shards need an output file to meet in.")
    path = None if output is None else Path(output).expanduser()
    if path is not None:
        _check_output(path, Path(input).expanduser(), overwrite)
    scan = MeasuredScan(input, **options)
    shape = (len(scan), scan.bins, scan.bins)[len(scan) == 1 :]
    if path is not None:
        require_room(path, 4 * math.prod(shape))

    if solver == "fbp":
        method: dict[str, Any] = {"solver": "fbp", "filter": filter_name}
    else:
        solver, model, method = _choose(scan, solver, problem, weight, strength)
        method |= {"iterations": iterations, "tolerance": tolerance}
    units = "1/mm" if scan.pixel_size else "1/pixel"
    settings = {"format": FORMAT, "version": VERSION, "deviopt": __version__}
    settings |= {
        "scan": scan.describe(),
        "method": method,
        "image": {"shape": shape, "units": units},
    }
    if announce is not None:
        announce(settings)

    def reconstruct_batch(start: int) -> Tensor:
        sinograms = scan.sinograms(start, start + batch_size).to(device)
        if not isinstance(solver, Solver):
            return fbp(scan.geometry, sinograms, filter_name).cpu()
        result = solve(model(sinograms), solver, iterations, tolerance=tolerance, history=False)
        if not result.x.isfinite().all():
            raise InputError(f"{type(solver).__name__} diverged. Choose a solver with a guarantee.")
        if not result.stopped.all():
            warnings.warn(f"Stopped at iterations={iterations}, before tolerance.", stacklevel=1)
        return result.x.cpu()

    starts = range(0, len(scan), batch_size)
    if path is None:
        batches = tqdm(starts, "Reconstructing", unit="batch", disable=not progress)
        return Reconstruction(
            settings, in_memory=torch.cat([*map(reconstruct_batch, batches)]).view(shape)
        )

    staging = Staging(
        path, {**settings, "source": _fingerprint(scan), "batch": batch_size}, overwrite
    )
    mine = starts[shard::shards]
    left = [start for start in mine if not staging.has(start)]
    done = len(mine) - len(left)
    for start in tqdm(
        left, "Reconstructing", len(mine), initial=done, unit="batch", disable=not progress
    ):
        staging.store(start, reconstruct_batch(start).numpy())
    with staging.lock():
        if not all(map(staging.has, starts)):
            return Reconstruction(settings)
        _publish(path, staging, starts, shape, settings)
        staging.remove()
    return Reconstruction(settings, path)


def companions(output: Path) -> tuple[Path, Path]:
    """The preview and the settings that go with an output."""
    return output.with_name(f"{output.name}.png"), output.with_name(f"{output.name}.json")


def _check_output(output: Path, source: Path, overwrite: bool) -> None:
    writer_for(output)
    if output.resolve() == source.resolve() or output.is_dir():
        raise InputError(f"{output} is the input or a folder. Choose another output.")
    if not overwrite:  # an interrupted run may have got as far as the companions
        refuse_existing(output, *(() if staging_folder(output).exists() else companions(output)))


def _choose(
    scan: MeasuredScan,
    solver: Solver[Any] | PathLike | None,
    problem: str | None,
    weight: float | None,
    strength: float,
) -> tuple[Solver[Any], ScanModel, dict[str, Any]]:
    """The solver, the problem that goes with it, and a description of both."""
    if solver is None:
        solver = DEFAULT_SOLVERS.get(problem or "", DEFAULT_SOLVERS["huber_tv"])
    name = type(solver).__name__ if isinstance(solver, Solver) else str(solver)
    solver = solver if isinstance(solver, Solver) else load_solver(solver)
    candidates = [problem] if problem else list(PROBLEMS)
    described: dict[str, Any] = {"solver": name}
    if isinstance(solver, LearnedSolver):
        trained_for = str(solver.trained_for.get("problem"))
        candidates.sort(key=lambda candidate: f"{candidate}_problem" not in trained_for)
        weights = (value.cpu().numpy().tobytes() for value in solver.state_dict().values())
        described |= {"settings": solver.settings, "weights": _digest(*weights)}
    else:
        described["settings"] = {key: repr(value) for key, value in vars(solver).items()}
    blank = torch.zeros(scan.geometry.sinogram_shape)
    for candidate in candidates:
        model = ScanModel(scan, candidate, weight, strength)
        if not solver.needs(model(blank)):
            break
    solver.check(model(blank))
    return solver, model, {**described, "problem": candidate, **model.settings}


def _fingerprint(scan: MeasuredScan) -> str:
    """Tells this scan from another that has the same description."""
    rows = (scan.sinograms(row, row + 1).numpy().tobytes() for row in (0, len(scan) - 1))
    return _digest(scan.angles.tobytes(), *rows)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _publish(
    output: Path, staging: Staging, starts: range, shape: tuple[int, ...], settings: dict[str, Any]
) -> None:
    preview, record = companions(output)
    middle = torch.from_numpy(next(staging.slices(starts[len(starts) // 2 :])))
    # Both drafts are complete before the output is touched, and replace nothing if that fails.
    with atomic_write(preview) as picture, atomic_write(record) as text:
        picture.write_bytes(png_bytes(middle, auto_window(middle)))
        text.write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
        write_images(output, staging.slices(starts), shape, settings["scan"]["pixel_size_mm"])
