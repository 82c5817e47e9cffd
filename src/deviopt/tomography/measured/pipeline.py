"""`deviopt.reconstruct`."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from deviopt import __version__
from deviopt.errors import InputError, require_count
from deviopt.io.arrays import open_array
from deviopt.runtime.devices import set_up_on
from deviopt.solvers import Solver
from deviopt.storage.files import PathLike, inputs_noted, refuse_inputs
from deviopt.tomography.measured.choice import Choice, job_for, scan_model
from deviopt.tomography.measured.fit import Fit, combined
from deviopt.tomography.measured.jobs import Job
from deviopt.tomography.measured.model import ScanModel, digest, digest_of_all
from deviopt.tomography.measured.output import FORMAT, VERSION, check_output, companions, publish
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.measured.staging import Staging, identity_in, require_room
from deviopt.tomography.measured.verdict import check_of
from deviopt.tomography.projectors.shared import join_processes


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` used and made. `path` is None while other shards are still at work."""

    settings: dict[str, Any]
    path: Path | None = None
    in_memory: Tensor | None = None

    @property
    def images(self) -> Tensor:
        """(H, W) for one row, else (slices, H, W). This reads the whole output file."""
        if self.in_memory is not None:
            return self.in_memory
        if self.path is None:
            raise InputError("The images are not complete: other shards have yet to finish.")
        return torch.from_numpy(open_array(self.path)[:]).squeeze(0)


@inputs_noted()
def reconstruct(
    input: PathLike,
    output: PathLike | None = None,
    *,
    solver: Solver[Any] | PathLike | None = None,
    problem: str | None = None,
    iterations: int | None = None,
    accuracy: float | None = None,
    tolerance: float | None = None,
    filter_name: str = "ramp",
    batch_size: int = 2,
    device: torch.device | str = "cpu",
    overwrite: bool = False,
    shard: int = 0,
    shards: int = 1,
    progress: bool = False,
    announce: Callable[[dict[str, Any]], None] | None = None,
    memory: float | None = None,
    distributed: bool = False,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a measured scan. CT gives attenuation per mm, or per pixel of unknown size.

    The result's `settings["check"]` says whether the solver converged, and whether the image fits
    the data. If not, it also warns.

    Args:
        output: A TIFF, NIfTI, NumPy or HDF5 file, beside which a preview and the settings are
            written. An interrupted run resumes. Without it the images stay in memory.
        solver: A solver, its name, a trained file, or "fbp". By default `recommend`'s first.
        problem: "huber_tv", "wavelet", "tikhonov", "tv", "log_tv", or the weighted "pwls", which
            is the default for raw counts. A solver that is named gets the first that it fits. Also
            "pet", "pet_tv", "pet_likelihood" or "spectral". With `beam="cone"`, "huber_tv",
            "qggmrf", "tv" or "tikhonov". "ridge" is weighted and has a learned prior, for any beam.
        iterations: The most to take. Each problem has its default.
        accuracy: Stop at this estimated ‖x − x*‖/‖x*‖: by default 1e-3, unless `tolerance` is
            given. `solve` explains both.
        shard: This job's part of the stack, out of `shards`. The last to finish writes the output.
        announce: Called with the settings before the work starts.
        memory: The GB that it may use. By default nine tenths of the machine's.
        distributed: Share the work between the processes that `torchrun` started.
        options: Those of `ScanOptions` and `ModelOptions`, such as `angles` and `weight`.
    """
    require_count("batch_size", batch_size)
    if require_count("shard", shard, least=0) >= require_count("shards", shards):
        raise InputError(f"shard must be below shards, but they are {shard} and {shards}.")
    if output is None and (shards > 1 or distributed):
        raise InputError("Shards and processes need an output file to meet in.")
    path = None if output is None else Path(output).expanduser()
    if path is not None:
        check_output(path, Path(input).expanduser(), overwrite)
    model = scan_model(input, problem, **options)
    _point_to_cone_beam(model)
    shape, device = model.shape, torch.device(device)
    if path is not None:
        refuse_inputs(path, *companions(path))
        require_room(path, 4 * math.prod(shape))
    choice = Choice(solver, problem, iterations, tolerance, filter_name, memory, accuracy)
    with set_up_on(device):
        job = job_for(model, choice, batch_size, device, progress, distributed)
    described = model.describe()
    settings = {"format": FORMAT, "version": VERSION, "deviopt": __version__}
    settings |= {"scan": described["scan"], "method": job.method, "image": described["image"]}
    if distributed:
        shard, shards = _share_of_this_process(job, shards)
    starts = range(0, shape[0] if len(shape) == 3 else 1, job.batch_size)
    mine = job.share(starts, shard, shards)
    if announce is not None:
        announce(settings | ({"memory": job.gigabytes} if job.gigabytes else {}))
    doubts = model.doubts()
    _warn(doubts)

    def checked(fit: Fit | None) -> dict[str, Any]:
        check = check_of(
            fit, model.scan, job.method, doubts, stops_early=model.recipe.accuracy is None
        )
        _warn(check["warnings"][len(doubts) :])
        return settings | {"check": check}

    may_be_zero = job.method.get("iterations") == 0
    if path is None:
        _, images, fits = zip(*job.batches(starts, None), strict=True)
        if not (may_be_zero or any(batch.any() for batch in images)):
            raise _all_zero(model)
        return Reconstruction(checked(combined(fits)), in_memory=torch.cat(images).view(shape))
    if distributed and job.shares_views and torch.distributed.get_rank():
        list(job.batches([], None))
        return Reconstruction(settings)
    identity = {**settings, **_fingerprints(model.scan), "batch": job.batch_size}
    refuse_inputs(path, *companions(path))  # with those that only the method has read
    staging = Staging(path, identity, overwrite)
    with staging.claimed(identity, shard, shards):
        staging.drop_damaged(mine)
        for start, batch, fit in job.batches([s for s in mine if not staging.has(s)], staging):
            if fit is not None:
                staging.store_fit(start, fit)
            staging.store(start, batch.numpy())
        with ExitStack() as held:
            try:
                held.enter_context(staging.lock())
            except FileNotFoundError:  # another job has just written the output, and tidied up
                return Reconstruction(settings)
            if not all(map(staging.has, starts)):
                if identity_in(path) is None:  # likewise, but the lock has made it again
                    staging.remove()
                return Reconstruction(settings)
            if not (may_be_zero or any(image.any() for image in staging.slices(starts))):
                staging.remove()
                raise _all_zero(model)
            settings = checked(fit := combined(staging.fits(starts)))
            publish(path, staging, starts, settings, fit, model.affine, overwrite)
            staging.remove()
    return Reconstruction(settings, path)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def _point_to_cone_beam(model: ScanModel) -> None:
    options = model.scan.options
    is_unsaid = options.beam is None and options.source_distance is not None
    if is_unsaid and model.scan.height > 1 and model.recipe.has_fbp:
        warnings.warn(
            "Each row is taken for a fan of its own. If one source lit all the rows, set "
            "beam=cone. Setting beam=fan turns this note off.",
            stacklevel=3,
        )


def _share_of_this_process(job: Job, shards: int) -> tuple[int, int]:
    """A solver on a volume shares its views instead of its slices."""
    if shards > 1:
        raise InputError("Under torchrun each process takes its own share. Leave shards out.")
    join_processes()
    torch.distributed.barrier()  # so that none finds the others' output in its way
    if job.shares_views:
        return 0, 1
    return torch.distributed.get_rank(), torch.distributed.get_world_size()


def _all_zero(model: ScanModel) -> InputError:
    return InputError(
        f"The image of {model.scan.path} is zero everywhere. The scan is blank, its values are of "
        "the other kind (set values=), or the prior's weight is far too large."
    )


def _fingerprints(scan: MeasuredScan) -> dict[str, str]:
    """They tell this scan from another that has the same description."""
    ends = (scan.sinograms(row, row + 1) for row in (0, len(scan) - 1))
    shifts = [] if not scan.is_transmission or scan.survey.shifts is None else [scan.survey.shifts]
    stored = map(torch.from_numpy, chain(scan.detector.contents(), shifts))
    return {"source": digest(torch.tensor(scan.angles), *ends), "contents": digest_of_all(stored)}
