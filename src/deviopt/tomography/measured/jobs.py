"""The ways to make an output's slices: row by row, or as one volume."""

import math
import sys
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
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
from deviopt.tomography.measured.ledger import Batch, in_parts
from deviopt.tomography.measured.model import Posed, ScanModel
from deviopt.tomography.measured.staging import Staging
from deviopt.tomography.measured.transmission import TransmissionModel
from deviopt.tomography.projectors import ConeBeam
from deviopt.tomography.projectors.volume.regions import split, within

CHECKPOINT_SECONDS = 30.0


@dataclass
class Job(ABC):
    """Makes any slices of the output, in batches of its own choosing."""

    model: ScanModel
    method: dict[str, Any]
    device: torch.device
    progress: bool
    allowed: float
    """The GB that it may use."""

    shares_views: ClassVar[bool] = False
    """Whether several processes work on each batch together."""

    @property
    def gigabytes(self) -> float | None:
        return None

    @property
    def spare_bytes(self) -> int:
        """That it needs on disk, beside the output."""
        return 0

    def fingerprint(self) -> dict[str, Any]:
        """What else a run must have in common with one whose work it goes on with."""
        return {}

    def share(self, shard: int, shards: int) -> range:
        count = (1, *self.model.shape)[-3]
        return range(shard * count // shards, (shard + 1) * count // shards)

    @abstractmethod
    def batches(self, spans: Sequence[range], staging: Staging | None) -> Iterator[Batch]: ...

    def _source(self, rows: range) -> tuple[int, int, int]:
        return rows.start, rows.stop, self.model.scan.checksum(rows)

    @staticmethod
    def _require_finite(images: Tensor, solver: Solver[Any]) -> None:
        if not images.isfinite().all():
            raise InputError(f"{type(solver).__name__} diverged. Choose a solver with a guarantee.")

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
        self._require_finite(images, solver)
        if stops["accuracy"] is None and not all(run.stopped.all() for run in runs):
            with tqdm.external_write_mode(sys.stderr):
                warnings.warn(f"Stopped at iterations={limit}, before tolerance.", stacklevel=1)
        iterations = done + max(run.iterations for run in runs)
        error = max(float(run.error.max()) for run in runs)
        del runs  # their states would weigh on the check
        fit = posed.fit(images)
        return images, fit and replace(fit, iterations=iterations, error=error)


@dataclass
class RowByRow(Job):
    """Without a solver it is FBP."""

    solver: Solver[Any] | None
    batch_size: int

    def share(self, shard: int, shards: int) -> range:
        """The materials of a spectral scan are found together."""
        if len(self.model) > 1:
            return super().share(shard, shards)
        return range(0) if shard else super().share(0, 1)

    def batches(self, spans: Sequence[range], staging: Staging | None) -> Iterator[Batch]:
        spans = [part for span in spans for part in split(span[: len(self.model)], self.batch_size)]
        made = tqdm(
            self._made(spans), "Reconstructing", len(spans), unit="batch", disable=not self.progress
        )
        for span, (images, fit) in zip(spans, made, strict=True):
            rows, columns = self._field(images.shape[-1])
            source = self._source(self.model.rows_of(span))
            yield Batch(span.start, images[:, rows, columns].cpu(), fit, source)

    def _made(self, spans: Sequence[range]) -> Iterator[tuple[Tensor, Fit | None]]:
        if self.solver is None:
            model = cast(TransmissionModel, self.model)
            yield from model.each_fbp(spans, self.method["filter"], self.device)
            return
        plane = self.model.transform.input_shape
        for posed in self.model.each_posed(spans, self.device):
            yield self._solved(posed, self.solver, plane, region=self._field(plane[-1]))

    def _field(self, side: int) -> tuple[slice, slice]:
        """What is written of an image that has been padded."""
        size = self.model.shape[-1]
        return (field := slice(margin := (side - size) // 2, margin + size)), field


@dataclass
class OnAVolume(Job):
    model: ConeModel
    solver: Solver[Any]

    def _needed(self, geometry: ConeBeam) -> float:
        """The GB for this part of the scan."""
        model, iterations = self.model, self.method["iterations"]
        needed = footprint.gigabytes_for_solver(
            geometry, model.name, self.solver, iterations, self.device.type == "cpu"
        )
        if model.surroundings is None:
            return needed
        slices, rows, columns = model.surroundings
        ends = slices[:OUTSIDE_SLAB], slices[-OUTSIDE_SLAB:]
        slabs = (model.part((end, rows, columns)).geometry for end in ends)
        return max(needed, footprint.gigabytes_beside_data(geometry, slabs))


@dataclass
class WholeVolume(OnAVolume):
    """It keeps its latest volume on disk, and after a kill starts afresh from that."""

    distributed: bool

    shares_views = True

    @property
    def gigabytes(self) -> float:
        return self._needed(self.model.geometry)

    def batches(self, spans: Sequence[range], staging: Staging | None) -> Iterator[Batch]:
        model, rows = self.model, range(len(self.model.scan))
        if not self._agreed(bool(spans)):
            return
        with large_blocks_returned():
            posed = model.posed(0, 1, self.device, self.distributed)
        source = self._source(rows)
        done, x0 = self._agreed(staging and staging.latest_iterate(source[2])) or (0, None)
        saved_at = time.monotonic()

        def keep(n: int, state: Any) -> None:
            nonlocal saved_at
            if staging is not None and time.monotonic() - saved_at >= CHECKPOINT_SECONDS:
                staging.store_iterate(done + n, state.x.cpu().numpy(), source[2])
                saved_at = time.monotonic()

        wanted = within(model.cone.wanted, model.solved)
        more: dict[str, Any] = {"callback": keep, "progress": self.progress}
        if x0 is not None:
            more["x0"] = torch.from_numpy(x0).to(self.device)
        with large_blocks_returned():
            plane, region = model.geometry.image_shape[1:], model.well_seen(self.device)
            x, fit = self._solved(posed, self.solver, plane, done, region=region, **more)
        support = posed.problems[0].support
        x = (x if support is None else x.mul_(support))[wanted]
        fit = fit and replace(fit, judged=extent_of(region[wanted], model.shape))
        for part in in_parts(spans, model.shape):
            yield Batch(
                part.start, x[part.start : part.stop].cpu(), None if part.start else fit, source
            )

    def _agreed(self, value: Any) -> Any:
        """Only the first process has the files."""
        values = [value]
        if self.distributed:
            torch.distributed.broadcast_object_list(values)
        return values[0]


def extent_of(planes: Iterable[Tensor], shape: Shape) -> tuple[int, ...]:
    """A region's percentage, the ends of its widest slices, and those of all of its slices."""
    counts = torch.stack([plane.sum() for plane in planes]).cpu()
    full, some = (is_so.nonzero()[[0, -1], 0] for is_so in (counts == counts.max(), counts > 0))
    return round(100 * float(counts.sum()) / math.prod(shape)), *full.tolist(), *some.tolist()
