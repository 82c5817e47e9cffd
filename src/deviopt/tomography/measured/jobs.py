"""The ways to make an output's slices: row by row, or as one volume."""

import sys
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import torch
from torch import Tensor
from tqdm.auto import tqdm

from deviopt.errors import InputError, NotConvergedWarning
from deviopt.operators.base import Shape
from deviopt.problems import Problem
from deviopt.runtime.memory import large_blocks_returned
from deviopt.solvers import Solver, solve
from deviopt.solvers.choice import against_stalls
from deviopt.tomography.measured import footprint
from deviopt.tomography.measured.cone import OUTSIDE_SLAB, ConeModel
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.measured.model import Posed, ScanModel
from deviopt.tomography.measured.staging import Staging
from deviopt.tomography.measured.transmission import TransmissionModel
from deviopt.tomography.projectors.volume.regions import Box, within

SLICES_PER_BATCH = 8  # of a volume
CHECKPOINT_SECONDS = 30.0
_SLAB_GIGABYTES = 3.0  # thicker slabs than fit in this gain little
Batches = Iterator[tuple[int, Tensor, Fit | None]]


@dataclass
class Job(ABC):
    """Makes the output in batches of `batch_size` slices, each known by its first.

    With a batch may come the check of some rows.
    """

    method: dict[str, Any]
    batch_size: int
    device: torch.device
    progress: bool
    allowed: float
    """The GB that it may use."""

    shares_views: ClassVar[bool] = False
    """Whether several processes work on each batch together."""

    @property
    def gigabytes(self) -> float | None:
        return None

    def share(self, starts: range, shard: int, shards: int) -> range:
        return starts[shard::shards]

    @abstractmethod
    def batches(self, starts: Sequence[int], staging: Staging | None) -> Batches: ...

    def _guarded(self, solver: Solver[Any], problem: Problem) -> Solver[Any]:
        """A solver that was chosen, and so has a start, gives way if it stalls."""
        return against_stalls(solver, problem, self.allowed) if "start" in self.method else solver

    def _solved(
        self, posed: Posed, solver: Solver[Any], plane: Shape, done: int = 0, **more: Any
    ) -> tuple[Tensor, Fit | None]:
        """The images, each of shape `plane`, and their check. That will say if they converged."""
        stops: dict[str, Any] = {key: self.method.get(key) for key in ("accuracy", "tolerance")}
        limit, more = self.method["iterations"], {"x0": self.method.get("start"), **more}
        with warnings.catch_warnings(action="ignore", category=NotConvergedWarning):
            runs = [
                solve(one, self._guarded(solver, one), limit - done, history=False, **stops, **more)
                for one in posed.problems
            ]
        images = torch.cat([run.x.reshape(-1, *plane) for run in runs])
        if not images.isfinite().all():
            raise InputError(f"{type(solver).__name__} diverged. Choose a solver with a guarantee.")
        if stops["accuracy"] is None and not all(run.stopped.all() for run in runs):
            with tqdm.external_write_mode(sys.stderr):
                warnings.warn(f"Stopped at iterations={limit}, before tolerance.", stacklevel=1)
        iterations = done + max(run.iterations for run in runs)
        error = max(float(run.error.max()) for run in runs)
        del runs  # their states would weigh on the check
        return images, (fit := posed.fit(images)) and replace(
            fit, iterations=iterations, error=error
        )


@dataclass
class RowByRow(Job):
    """Without a solver it is FBP."""

    model: ScanModel
    solver: Solver[Any] | None

    def batches(self, starts: Sequence[int], staging: Staging | None) -> Batches:
        for start in tqdm(starts, "Reconstructing", unit="batch", disable=not self.progress):
            images, fit = self._batch(start, start + self.batch_size)
            rows, columns = self._field(images.shape[-1])
            yield start, images[:, rows, columns].cpu().contiguous(), fit

    def _batch(self, start: int, stop: int) -> tuple[Tensor, Fit | None]:
        if self.solver is None:
            model = cast(TransmissionModel, self.model)
            return model.checked_fbp(start, stop, self.method["filter"], self.device)
        posed, plane = self.model.posed(start, stop, self.device), self.model.transform.input_shape
        return self._solved(posed, self.solver, plane, region=self._field(plane[-1]))

    def _field(self, side: int) -> tuple[slice, slice]:
        """What is written of an image that has been padded."""
        size = self.model.shape[-1]
        return (field := slice(margin := (side - size) // 2, margin + size)), field


@dataclass
class SlabBySlab(Job):
    """FDK, in slabs that fit in `allowed` GB. Each reads only the rows that see it."""

    model: ConeModel

    def __post_init__(self) -> None:
        self.per_slab, most = 1, -(-self.model.shape[0] // self.batch_size)
        footprint.require_fit(self.gigabytes, self.allowed, "The thinnest slab", " or view_step=")
        room = min(self.allowed, max(_SLAB_GIGABYTES, 2 * self.gigabytes))
        while self.per_slab < most and self._needed(2 * self.per_slab) <= room:
            self.per_slab *= 2

    @property
    def gigabytes(self) -> float:
        return self._needed(self.per_slab)

    def share(self, starts: range, shard: int, shards: int) -> range:
        return starts[shard * len(starts) // shards : (shard + 1) * len(starts) // shards]

    def batches(self, starts: Sequence[int], staging: Staging | None) -> Batches:
        left, depth = list(starts), self.per_slab * self.batch_size
        with tqdm(desc="FDK", total=len(left), unit="batch", disable=not self.progress) as bar:
            while left:
                now = [start for start in left if start < left[0] + depth]
                box = self._slab(now[0], now[-1] + self.batch_size)
                with large_blocks_returned():
                    slab = self.model.fdk(box, self.method["filter"], self.device).cpu()
                for start in now:
                    fit = (
                        None if start else self.model.fit_of_fdk(self.method["filter"], self.device)
                    )
                    yield start, slab[start - now[0] :][: self.batch_size].clone(), fit
                del slab, left[: len(now)]
                bar.update(len(now))

    def _slab(self, start: int, stop: int) -> Box:
        slices, rows, columns = self.model.cone.wanted
        return slices[start:stop], rows, columns

    def _needed(self, batches: int) -> float:
        depth, total = batches * self.batch_size, self.model.shape[0]
        boxes = (self._slab(start, start + depth) for start in (0, max(total - depth, 0)))
        return max(footprint.gigabytes_for_fdk(self.model.part(box)[0]) for box in boxes)


@dataclass
class WholeVolume(Job):
    """A solver. It keeps its latest volume on disk, and after a kill starts afresh from that."""

    model: ConeModel
    solver: Solver[Any]
    distributed: bool

    shares_views = True

    @property
    def gigabytes(self) -> float:
        model, iterations = self.model, self.method["iterations"]
        needed = footprint.gigabytes_for_solver(
            model.geometry, model.name, self.solver, iterations, self.device.type == "cpu"
        )
        if model.surroundings is None:
            return needed
        slices, rows, columns = model.surroundings
        ends = slices[:OUTSIDE_SLAB], slices[-OUTSIDE_SLAB:]
        slabs = (model.part((end, rows, columns))[0] for end in ends)
        return max(needed, footprint.gigabytes_beside_data(model.geometry, slabs))

    def share(self, starts: range, shard: int, shards: int) -> range:
        if shards > 1:
            raise InputError(
                "A solver needs the whole volume, so shards= is for solver=fbp. To share the views "
                "between machines, start the command with torchrun."
            )
        return starts

    def batches(self, starts: Sequence[int], staging: Staging | None) -> Batches:
        latest: list[Any] = [staging and staging.latest_iterate(), bool(starts)]
        if self.distributed:  # only the first process has the files
            torch.distributed.broadcast_object_list(latest)
        if not latest[1]:
            return
        (done, x0), saved_at = latest[0] or (0, None), time.monotonic()

        def keep(n: int, state: Any) -> None:
            nonlocal saved_at
            if staging is not None and time.monotonic() - saved_at >= CHECKPOINT_SECONDS:
                staging.store_iterate(done + n, state.x.cpu().numpy())
                saved_at = time.monotonic()

        wanted = within(self.model.cone.wanted, self.model.solved)
        more: dict[str, Any] = {"callback": keep, "progress": self.progress}
        if x0 is not None:
            more["x0"] = torch.from_numpy(x0).to(self.device)
        with large_blocks_returned():
            posed = self.model.posed(0, 1, self.device, self.distributed)
            problem, plane = posed.problems[0], self.model.geometry.image_shape[1:]
            region = self.model.well_seen(problem)
            x, fit = self._solved(posed, self.solver, plane, done, region=region, **more)
        x = (x if problem.support is None else x.mul_(problem.support))[wanted].cpu()
        fit = fit and replace(fit, judged=_extent(region[wanted]))
        for start in starts:
            yield start, x[start : start + self.batch_size].contiguous(), None if start else fit


def _extent(region: Tensor) -> tuple[int, ...]:
    """Its percentage, the ends of its widest slices, and those of all of its slices."""
    counts = torch.stack([plane.sum() for plane in region]).cpu()
    full, some = (is_so.nonzero()[[0, -1], 0] for is_so in (counts == counts.max(), counts > 0))
    return round(100 * float(counts.sum()) / region.numel()), *full.tolist(), *some.tolist()
