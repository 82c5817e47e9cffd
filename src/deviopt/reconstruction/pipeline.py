"""`deviopt.reconstruct`."""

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
from deviopt.errors import InputError, require_count
from deviopt.files import PathLike, atomic_write, refuse_existing
from deviopt.io.arrays import open_array
from deviopt.io.images.pictures import auto_window, png_bytes
from deviopt.io.images.writers import write_images, writer_for
from deviopt.operators import fbp
from deviopt.preprocessing.measured import MeasuredScan
from deviopt.problems import Problem
from deviopt.reconstruction.choice import scan_model, solver_for
from deviopt.reconstruction.model import digest
from deviopt.reconstruction.staging import Staging, require_room, staging_folder
from deviopt.reconstruction.transmission import TransmissionModel
from deviopt.solvers import Solver, solve

FORMAT, VERSION = "deviopt reconstruction", 1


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
    iterations: int | None = None,
    tolerance: float | None = None,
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
    """Reconstruct a measured scan. CT gives attenuation per mm, or per pixel of unknown size.

    Args:
        output: A TIFF, NIfTI, NumPy or HDF5 file, beside which a preview and the settings are
            written. An interrupted run resumes. Without it the images stay in memory.
        solver: A solver, a shipped name, a trained file, or "fbp". For CT, by default guarded.
        problem: "huber_tv", "wavelet", "tikhonov", "tv" or "log_tv"; by default the first that
            the solver fits. For counts "pet", "pet_tv", "pet_likelihood" or "spectral".
        iterations: The most to take, unless `tolerance` is met. Each problem has its defaults.
        shard: This job's part of the stack, out of `shards`. The last to finish writes the output.
        announce: Called with the settings before the work starts.
        options: Those of `ScanOptions` and `ModelOptions`, such as `angles` and `weight`.
    """
    require_count("batch_size", batch_size)
    if require_count("shard", shard, least=0) >= require_count("shards", shards):
        raise InputError(f"shard must be below shards, but they are {shard} and {shards}.")
    if output is None and shards > 1:
        raise InputError("Shards need an output file to meet in.")
    path = None if output is None else Path(output).expanduser()
    if path is not None:
        _check_output(path, Path(input).expanduser(), overwrite)
    model = scan_model(input, problem, **options)
    scan, shape = model.scan, model.shape
    if path is not None:
        require_room(path, 4 * math.prod(shape))
    if solver == "fbp":
        if not isinstance(model, TransmissionModel):
            raise InputError(f"FBP is for line integrals, not problem={problem}. Leave solver out.")
        method: dict[str, Any] = {"solver": "fbp", "filter": filter_name}
    else:
        solver, model, method = solver_for(model, solver, may_switch=problem in (None, "pet"))
        method["iterations"] = model.iterations if iterations is None else iterations
        method["tolerance"] = model.tolerance if tolerance is None else tolerance
    settings = {"format": FORMAT, "version": VERSION, "deviopt": __version__}
    settings |= {
        "scan": scan.describe(),
        "method": method,
        "image": {"shape": shape, "units": model.units},
    }
    if announce is not None:
        announce(settings)

    def reconstruct_batch(start: int) -> Tensor:
        if not isinstance(solver, Solver):
            sinograms = scan.sinograms(start, start + batch_size).to(device)
            return fbp(scan.geometry, sinograms, filter_name).cpu()
        posed = model.problems_in(start, start + batch_size, device)
        return torch.cat([_solved(one, solver, method).view(-1, *shape[-2:]) for one in posed])

    starts = range(0, len(model), batch_size)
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


def _solved(problem: Problem, solver: Solver[Any], method: dict[str, Any]) -> Tensor:
    limit = method["iterations"]
    result = solve(problem, solver, limit, tolerance=method["tolerance"], history=False)
    if not result.x.isfinite().all():
        raise InputError(f"{type(solver).__name__} diverged. Choose a solver with a guarantee.")
    if not result.stopped.all():
        warnings.warn(f"Stopped at iterations={limit}, before tolerance.", stacklevel=1)
    return result.x.cpu().contiguous()


def _check_output(output: Path, source: Path, overwrite: bool) -> None:
    writer_for(output)
    if output.resolve() == source.resolve() or output.is_dir():
        raise InputError(f"{output} is the input or a folder. Choose another output.")
    if not overwrite:  # an interrupted run may have got as far as the companions
        refuse_existing(output, *(() if staging_folder(output).exists() else companions(output)))


def _fingerprint(scan: MeasuredScan) -> str:
    """Tells this scan from another that has the same description."""
    rows = (scan.sinograms(row, row + 1) for row in (0, len(scan) - 1))
    return digest(torch.tensor(scan.angles), *rows)


def _publish(
    output: Path, staging: Staging, starts: range, shape: tuple[int, ...], settings: dict[str, Any]
) -> None:
    (preview, record), units = companions(output), settings["image"]["units"]
    middle = torch.from_numpy(next(staging.slices(starts[len(starts) // 2 :])))
    # Both drafts are complete before the output is touched, and replace nothing if that fails.
    with atomic_write(preview) as picture, atomic_write(record) as text:
        picture.write_bytes(png_bytes(middle, auto_window(middle)))
        text.write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
        write_images(
            output, staging.slices(starts), shape, settings["scan"]["pixel_size_mm"], units
        )
