"""FDK, slab by slab, with the check of a few rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from deviopt.runtime.memory import large_blocks_returned
from deviopt.tomography.measured import footprint
from deviopt.tomography.measured.cone import ConeModel, projected
from deviopt.tomography.measured.fit import Fit, combined
from deviopt.tomography.measured.jobs import Job
from deviopt.tomography.measured.ledger import Batch, in_parts
from deviopt.tomography.measured.staging import Staging
from deviopt.tomography.projectors.volume.regions import (
    Box,
    overlap,
    slices_seen,
    split,
    with_rows,
    within,
)

_FEWEST_SLICES = 8
_ON_A_CPU = 3.0  # GB; thicker slabs than fit in this gain little


@dataclass
class ByFDK(Job):
    """In slabs that fit in `allowed` GB. Each reads only the rows and views that see it."""

    model: ConeModel

    def __post_init__(self) -> None:
        self.depth = _FEWEST_SLICES
        thinnest = self.gigabytes
        footprint.require_fit(thinnest, self.allowed, "The thinnest slab", " or view_step=")
        room = _ON_A_CPU if self.device.type == "cpu" else self.allowed / 2
        room = min(self.allowed, max(room, 2 * thinnest))
        while self.depth < self.model.shape[0] and self._needed(2 * self.depth) <= room:
            self.depth *= 2

    @property
    def gigabytes(self) -> float:
        return self._needed(self.depth)

    def batches(self, spans: Sequence[range], staging: Staging | None) -> Iterator[Batch]:
        model, checked = self.model, self._checked_rows()
        spans = [part for span in spans for part in split(span, self.depth)]
        slabs = model.each_fdk([*map(model.slab_of, spans)], self.method["filter"], self.device)
        for span in tqdm(spans, "FDK", unit="slab", disable=not self.progress):
            with large_blocks_returned():
                slab = next(slabs)
            for part in in_parts([span], model.shape):
                rows = (row for row, level in checked.items() if level in part)
                fit = combined(self._fit_of(row, model.slab_of(span), slab) for row in rows)
                images = slab[part.start - span.start :][: len(part)].to("cpu", copy=True)
                yield Batch(part.start, images, fit, self._source(model.rows_of(part)))
            del slab

    def _checked_rows(self) -> dict[int, int]:
        """The row nearest to the source's plane, and two others. A helix has none.

        Each comes with the slice of the output that is level with it.
        """
        cone, scan = self.model.cone, self.model.scan
        occupied, wanted = scan.frames.occupied_rows, cone.wanted[0]
        numbers = cone.middle_row + 0.5, *(occupied[len(occupied) * k // 4] for k in (1, 3))
        binned = (int((number - scan.rows.start) // cone.binning) for number in numbers)
        rows = sorted({min(max(row, 0), cone.geometry.rows - 1) for row in binned})
        levels = (min(max(row - wanted.start, 0), len(wanted) - 1) for row in rows)
        return {} if cone.geometry.is_helix else dict(zip(rows, levels, strict=True))

    def _fit_of(self, row: int, box: Box, made: Tensor) -> Fit:
        """What the row's rays cross beyond the `box` that has been `made` is made now."""
        model, cone, rows = self.model, self.model.cone, range(row, row + 1)
        detector, side = with_rows(cone.geometry, rows), range(cone.geometry.image_shape[2])
        seen = slices_seen(detector, cone.radius)
        known = overlap(seen, box[0] if box[1:] == (side, side) else range(0)) or seen[:0]

        def make(slab: Box) -> Tensor:
            if slab[0].start in known:
                return made[within(slab, box)] * in_view
            return model.fdk(slab, self.method["filter"], self.device).mul_(in_view)

        [data], in_view = cone.projections([rows], self.device), model.in_view(made, cone.geometry)
        spans = range(seen.start, known.start), known, range(known.stop, seen.stop)
        parts = (y for span in spans for y in projected(detector, (span, side, side), make))
        return model.fit_of(rows, data, sum(parts, torch.zeros_like(data.integrals)))

    def _needed(self, depth: int) -> float:
        model, spare = self.model, max(self.model.shape[0] - depth, 0)
        starts = {spare * n // 8 for n in range(9)}
        parts = (model.part(model.slab_of(range(start, start + depth))) for start in starts)
        return max(footprint.gigabytes_for_fdk(part.geometry) for part in parts)
