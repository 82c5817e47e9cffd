"""`deviopt.reconstruct`."""

import math
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from deviopt import __version__
from deviopt.errors import InputError, require_count
from deviopt.io.images.writers import Layout
from deviopt.runtime.devices import set_up_on, usual_device
from deviopt.runtime.overlap import written_behind
from deviopt.solvers import Solver
from deviopt.storage.files import PathLike, inputs_noted, refuse_inputs
from deviopt.tomography.measured.choice import Choice, job_for, scan_model
from deviopt.tomography.measured.corrections.deciding import overview_rows
from deviopt.tomography.measured.fit import Fit, combined
from deviopt.tomography.measured.jobs import Job
from deviopt.tomography.measured.ledger import Record
from deviopt.tomography.measured.model import ScanModel, digest
from deviopt.tomography.measured.output import (
    FORMAT,
    VERSION,
    check_output,
    companions,
    draft_of,
    images_in,
    publish,
)
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.measured.staging import Staging, identity_in, require_room
from deviopt.tomography.measured.verdict import check_of
from deviopt.tomography.projectors.shared import join_processes

_Checker = Callable[[Fit | None], dict[str, Any]]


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
        shape = self.settings["image"]["shape"]
        return torch.from_numpy(images_in(self.path, (1, *shape)[-3])).view(shape)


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
    batch_size: int | None = None,
    device: torch.device | str | None = None,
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
        output: A TIFF, NIfTI, NumPy, HDF5 or OME-Zarr file, beside which a preview and the
            settings are written. An interrupted run resumes. Without it the images stay in memory.
        solver: A solver, its name, a trained file, or "fbp". By default `recommend`'s first.
        problem: "huber_tv", "wavelet", "tikhonov", "tv", "log_tv", or the weighted "pwls", which
            is the default for raw counts. A solver that is named gets the first that it fits. Also
            "pet", "pet_tv", "pet_likelihood" or "spectral". With `beam="cone"`, "huber_tv",
            "qggmrf", "tv" or "tikhonov". "ridge" is weighted and has a learned prior, for any beam.
        iterations: The most to take. Each problem has its default.
        accuracy: Stop at this estimated ‖x − x*‖/‖x*‖: by default 1e-3, unless `tolerance` is
            given. `solve` explains both.
        batch_size: The rows of a stack that are solved together. By default they fill the device.
        device: By default a CUDA GPU if there is one; under `torchrun`, each process's own.
        shard: This job's part of the stack, out of `shards`. The last to finish writes the output.
        announce: Called with the settings before the work starts.
        memory: The GB that it may use. By default nine tenths of the device's. A volume that
            needs more is solved in slabs.
        distributed: Share the work between the processes that `torchrun` started.
        options: Those of `ScanOptions` and `ModelOptions`, such as `angles` and `weight`.
    """
    if batch_size is not None:
        require_count("batch_size", batch_size)
    if require_count("shard", shard, least=0) >= require_count("shards", shards):
        raise InputError(f"shard must be below shards, but they are {shard} and {shards}.")
    if output is None and (shards > 1 or distributed):
        raise InputError("Shards and processes need an output file to meet in.")
    path = None if output is None else Path(output).expanduser()
    if path is not None:
        check_output(path, Path(input).expanduser(), overwrite)
    if distributed and shards > 1:
        raise InputError("Under torchrun each process takes its own share. Leave shards out.")
    choice = Choice(
        solver, problem, iterations, tolerance, filter_name, memory, accuracy, batch_size
    )
    with set_up_on(device := _device_for(device, distributed)):
        model = scan_model(input, problem, **options)
        _point_to_cone_beam(model)
        if path is not None:
            refuse_inputs(path, *companions(path))
        job = job_for(model, choice, device, progress, distributed, shards)
        if path is not None:
            copies = 1 + (path.suffix.lower() == ".gz")
            require_room(path, 4 * copies * math.prod(model.shape) + job.spare_bytes)
        described = model.describe()
        settings = {"format": FORMAT, "version": VERSION, "deviopt": __version__}
        settings |= {"scan": described["scan"], "method": job.method, "image": described["image"]}
        if distributed:
            shard, shards = _share_of_this_process(job)
        if announce is not None:
            announce(settings | ({"memory": job.gigabytes} if job.gigabytes else {}))
        _warn(doubts := model.doubts())
        checked = partial(_checked, job, settings, doubts)
        if path is None:
            return _in_memory(job, checked)
        if distributed and job.shares_views and torch.distributed.get_rank():
            list(job.batches([], None))
            return Reconstruction(settings)
        refuse_inputs(path, *companions(path))  # with those that only the method has read
        return _on_disk(job, path, settings, checked, overwrite, shard, shards)


def _in_memory(job: Job, checked: _Checker) -> Reconstruction:
    images, fits = torch.empty(Layout(job.model.shape).stack), []
    for batch in job.batches([job.share(0, 1)], None):
        images[batch.start :][: len(batch.images)] = batch.images
        fits.append(batch.fit)
    if _is_blank(job, images):
        raise _all_zero(job.model)
    return Reconstruction(checked(combined(fits)), in_memory=images.view(job.model.shape))


def _on_disk(
    job: Job,
    path: Path,
    settings: dict[str, Any],
    checked: _Checker,
    overwrite: bool,
    shard: int,
    shards: int,
) -> Reconstruction:
    """Store this job's share. If that completes the output, check it and put it in its place."""
    model, mine, everything = job.model, job.share(shard, shards), job.share(0, 1)
    size = settings["image"].get("voxel_size_mm") or settings["scan"]["pixel_size_mm"]
    draft = draft_of(path, Layout(model.shape, size, model.units, model.affine))
    identity = settings | _fingerprints(model.scan) | job.fingerprint()
    staging = Staging(path, identity, overwrite)

    def is_current(record: Record) -> bool:
        start, stop, checksum = record.source
        if has_changed := model.scan.checksum(range(start, stop)) != checksum:
            staging.require_leave_to_discard()
        return not has_changed

    with staging.claimed(identity, shard, shards), ExitStack() as held:
        with staging.lock():
            draft.lay_out()
        draft.verify(mine, is_current)
        with written_behind(draft.store) as store:
            for batch in job.batches(draft.missing(mine), staging):
                store(batch)
        try:
            held.enter_context(staging.lock())
        except FileNotFoundError:  # another job has just written the output, and tidied up
            return Reconstruction(settings)
        if draft.missing(everything):
            if identity_in(path) is None:  # likewise, but the lock has made it again
                staging.remove()
            return Reconstruction(settings)
        if not draft.verify(everything, is_current):
            raise InputError(
                f"Some slices in {staging.folder} were damaged, or of another input. Repeat the "
                "command without shards to make them again."
            )
        if _is_blank(job, draft.slices()):
            staging.remove()
            raise _all_zero(model)
        settings = checked(fit := combined(record.fit for record in draft.records()))
        publish(path, draft, settings, fit, overwrite)
        staging.remove()
    return Reconstruction(settings, path)


def _checked(
    job: Job, settings: dict[str, Any], doubts: list[str], fit: Fit | None
) -> dict[str, Any]:
    stops_early = job.model.recipe.accuracy is None
    check = check_of(fit, job.model.scan, job.method, doubts, stops_early=stops_early)
    _warn(check["warnings"][len(doubts) :])
    return settings | {"check": check}


def _is_blank(job: Job, images: Iterable[Any]) -> bool:
    return job.method.get("iterations") != 0 and not any(image.any() for image in images)


def _device_for(given: torch.device | str | None, distributed: bool) -> torch.device:
    device = usual_device() if given is None else torch.device(given)
    if distributed and device == torch.device("cuda"):
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", torch.cuda.current_device())))
    return device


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


def _share_of_this_process(job: Job) -> tuple[int, int]:
    """A solver on a volume that fits shares its views instead of its slices."""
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


def _fingerprints(scan: MeasuredScan) -> dict[str, Any]:
    """What the survey rests on. Each batch has the checksum of its own rows."""
    given = [] if isinstance(scan.options.shifts, bool | None) else [scan.survey.shifts]
    rows = scan.frames.checksum(overview_rows(scan.frames))
    return {"source": digest(*map(torch.tensor, (scan.angles, *given))), "rows": rows}
