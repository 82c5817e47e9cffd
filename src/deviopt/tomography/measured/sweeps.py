"""A solver on a volume that does not fit: on a coarse grid, and then in sweeps over its slabs.

This is Schwarz's method, whose fixed point is the minimiser. The slabs of a sweep are independent,
so any job may take any of them, and the volume does not depend on which did.
"""

import math
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from deviopt.errors import NotConvergedWarning
from deviopt.runtime.memory import large_blocks_returned
from deviopt.solvers import solve
from deviopt.solvers.starts import best_start
from deviopt.solvers.stopping import ACCURACY
from deviopt.tomography.measured import footprint
from deviopt.tomography.measured.fit import Fit, combined
from deviopt.tomography.measured.jobs import OnAVolume, extent_of
from deviopt.tomography.measured.ledger import Batch, Ledger, in_parts
from deviopt.tomography.measured.slabs import CoarseGrid, Reader, Slab, reach_of_the_prior, refined
from deviopt.tomography.measured.staging import Staging
from deviopt.tomography.measured.sweep_files import SweepFiles, Verdict
from deviopt.tomography.projectors.volume.regions import overlap, within

_THINNEST, _MARGIN, _LEAST_MARGIN = 4, 0.1, 3  # slices in a core; a share of those; slices
_COARSE_ITERATIONS, _FIRST_ITERATIONS = 24, 6
_OF_A_SLAB = 0.7  # of the accuracy
_OF_A_CHANGE = 0.3  # at most, so that a slab's own error does not hide how the changes fall
_ROUGHEST = 0.1  # accuracy, for a slab that is nearly empty
_LEFT_OVER = 0.1  # GB of tables and freed pieces, from the slabs before
_IF_NOT_FALLING = 10  # sweeps' changes are then taken to be left
_LEAST_LEFT = 0.2  # of the last sweep's change; the first sweeps gain more than later ones


@dataclass
class BySweeps(OnAVolume):
    """There are at least so many slabs as `fewest`."""

    fewest: int = 1

    def __post_init__(self) -> None:
        self.slabs = [*self._planned()]
        self.coarse = CoarseGrid(self.model.geometry)
        while not self.coarse.merges or self._needed(self.coarse.geometry) > self.allowed:
            if (coarser := self.coarse.halved()) is None:
                break
            self.coarse = coarser
        footprint.require_fit(self.gigabytes, self.allowed, "The coarse grid", " or solver=fbp")
        self.method["slabs"] = len(self.slabs)

    @property
    def gigabytes(self) -> float:
        return max(self._needed(self.coarse.geometry), *map(self._needed_for, self.slabs))

    @property
    def spare_bytes(self) -> int:
        return 4 * 2 * math.prod(self.model.geometry.image_shape)

    def fingerprint(self) -> dict[str, Any]:
        """Each slab depends on every row."""
        plan = [len(self.coarse.merges), *(slab.free.start for slab in self.slabs)]
        return {"slabs": plan, "scan's checksum": self._source(range(len(self.model.scan)))}

    def batches(self, spans: Sequence[range], staging: Staging | None) -> Iterator[Batch]:
        if not spans:
            return
        model, (slices, rows, columns) = (
            self.model,
            within(self.model.cone.wanted, self.model.solved),
        )
        with ExitStack() as stack:
            folder = staging.folder if staging else Path(stack.enter_context(TemporaryDirectory()))
            files = SweepFiles(folder, self.coarse.geometry.image_shape, model.geometry.image_shape)
            number, verdict = files.resumed()
            while not verdict.is_last:
                with large_blocks_returned():
                    verdict = self._swept(files, number := number + 1, verdict)
            last = files.volume(number)
            for part in in_parts(spans, model.shape):
                x = last.read(range(slices.start + part.start, slices.start + part.stop))
                fit = None if part.start else self._fit_of(last, verdict)
                yield Batch(part.start, torch.tensor(x[:, rows, columns]), fit)

    def _swept(self, files: SweepFiles, number: int, before: Verdict) -> Verdict:
        slabs = {slab.core.start - self.model.solved[0].start: slab for slab in self.slabs}
        newer = files.volume(number) if before.goes_in_turn else None
        read, starts = self._reader(files.volume(number - 1), newer), [*slabs] if number else [0]

        def make(start: int) -> Batch:
            if not number:
                return self._coarse_batch()
            return self._batch(slabs[start], read, number, before)

        files.begin(number)
        title = f"Sweep {number}" if number else "Coarse grid"
        shown = tqdm(starts, title, unit="slab", disable=not self.progress)
        files.fill(number, shown, make, waits=before.goes_in_turn)
        files.fill(number, starts, make, waits=True)
        return files.concluded(number, lambda volume: self._judged(volume, number, before))

    def _fit_of(self, last: Ledger, verdict: Verdict) -> Fit | None:
        model, fit = self.model, combined(record.fit for record in last.records())
        parts = in_parts([model.cone.wanted[0]], model.shape)
        seen = (plane for part in parts for plane in model.well_seen(self.device, part))
        rows, judged = model.cone.binning * len(model.rows), extent_of(seen, model.shape)
        return fit and replace(
            fit, rows=rows, judged=judged, iterations=verdict.iterations, error=verdict.error
        )

    def _coarse_batch(self) -> Batch:
        problem = self.coarse.problem(self.model, self.device)
        most = min(_COARSE_ITERATIONS, self.method["iterations"])
        x = solve(problem, self.solver, most, x0=best_start(problem), history=False).x
        A: Any = problem.operator
        x = A.visibility(self.device).to_some.continued(x) if problem.support is not None else x
        return Batch(0, x.cpu())

    def _batch(self, slab: Slab, read: Reader, number: int, before: Verdict) -> Batch:
        """The first sweep is brief, since it is mainly to give each slab its neighbours."""
        posed, x0 = slab.posed(self.model, read, self.device)
        region, core = torch.zeros_like(x0, dtype=torch.bool), slab.place_of(slab.core)
        region[core] = self.model.well_seen(self.device, slab.core)
        [problem], most = posed.problems, self.method["iterations"] - before.iterations
        stops: dict[str, Any] = {}
        if number > 1 and region.any():
            stops = {"region": region, "accuracy": self._accuracy_for(x0 * region, before)}
        else:
            most = min(most, _FIRST_ITERATIONS * min(number, 2))
        solver = self._guarded(self.solver, problem)
        with warnings.catch_warnings(action="ignore", category=NotConvergedWarning):
            run = solve(problem, solver, most, x0=x0, history=False, **stops)
        x, error, iterations = run.x, min(float(run.error), 1), run.iterations
        del run  # its state would weigh on the check
        self._require_finite(x, self.solver)
        x = x if problem.support is None else x.mul_(problem.support)
        size, change = (float((one * region).norm()) for one in (x, x - x0))
        figures = size, change, error * size, iterations
        start = slab.core.start - self.model.solved[0].start
        return Batch(start, x[core].cpu(), posed.fit(x), figures=figures)

    def _accuracy_for(self, x: Tensor, before: Verdict) -> float:
        """A slab that holds little need not be known any better than the others."""
        wanted = self.method["accuracy"] or ACCURACY
        faintness = before.size / math.sqrt(len(self.slabs)) / (float(x.norm()) + 1e-30)
        accuracy = min(_OF_A_SLAB * wanted, _OF_A_CHANGE * before.change)
        return float(min(accuracy * max(faintness, 1), _ROUGHEST))

    def _judged(self, ledger: Ledger, number: int, before: Verdict) -> Verdict:
        if not number:
            return Verdict()
        figures = torch.tensor([record.figures for record in ledger.records()], dtype=torch.float64)
        size, change, left = figures[:, :3].norm(dim=0).tolist()
        change, left = change / (size + 1e-30), left / (size + 1e-30)
        rate = change / before.change if before.change else 0.0
        to_come = (
            change * max(rate / (1 - rate), _LEAST_LEFT) if rate < 1 else change * _IF_NOT_FALLING
        )
        error = math.hypot(left, to_come) if number > 1 else math.inf
        iterations = before.iterations + int(figures[:, 3].max())
        accuracy, tolerance = self.method["accuracy"], self.method["tolerance"]
        is_last = error <= (accuracy or -1) or change <= (tolerance or 0)
        is_last |= iterations >= self.method["iterations"] or (rate >= 1 and before.goes_in_turn)
        return Verdict(change, error, iterations, size, is_last, before.goes_in_turn or rate >= 1)

    def _reader(self, ledger: Ledger, newer: Ledger | None = None) -> Reader:
        """It prefers the slabs that the `newer` one has already."""
        shape, first = self.model.geometry.image_shape, self.model.solved[0].start

        def stored(source: Ledger, span: range) -> Tensor:
            return torch.tensor(source.read(span), device=self.device)

        def read(slices: range) -> Tensor:
            span = range(slices.start - first, slices.stop - first)
            if ledger.name == "sweep0":
                return refined(partial(stored, ledger), ledger.layout.shape[0], span, shape)
            x = stored(ledger, span)
            ready = newer.missing(range(shape[0]))[0].start if newer else 0
            if newer and (done := overlap(span, range(ready))):
                x[: len(done)] = stored(newer, done)
            return x

        return read

    def _planned(self) -> Iterator[Slab]:
        """Each is as thick as fits. Those at the ends are thinner, since more rows see them."""
        left, reach = self.model.solved[0], reach_of_the_prior(self.model)
        most = -(-len(left) // self.fewest)

        def slab_of(depth: int) -> Slab:
            return Slab.around(
                self.model, left[:depth], max(round(_MARGIN * depth), _LEAST_MARGIN), reach
            )

        def needed(depth: int) -> float:
            return self._needed_for(slab_of(depth))

        what = f"The thinnest slab for {self.method['solver']}"
        while left:
            depths = range(min(_THINNEST, len(left)), max(min(most, len(left)), _THINNEST) + 1)
            footprint.require_fit(needed(depths[0]), self.allowed, what, " or solver=fbp")
            depth = depths[bisect_right(depths, self.allowed, key=needed) - 1]
            yield slab_of(depth)
            left = left[depth:]

    def _needed_for(self, slab: Slab) -> float:
        """It also holds its start, and two bounds."""
        geometry = slab.part.geometry
        return _LEFT_OVER + self._needed(geometry) + 3 * 4 * math.prod(geometry.image_shape) / 1e9
