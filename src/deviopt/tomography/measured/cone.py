"""The one problem that a measured cone-beam scan poses."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.devices import set_up_device
from deviopt.runtime.samples import like
from deviopt.tomography.measured.corrections.cone import ConeScan, Projections
from deviopt.tomography.measured.corrections.frames import ALL
from deviopt.tomography.measured.fit import Fit, Yardstick, within_radius
from deviopt.tomography.measured.model import Device, Posed, Scales, ScanModel
from deviopt.tomography.projectors import ConeBeam, RayTransform
from deviopt.tomography.projectors.volume.fdk import fdk, voxel_positions
from deviopt.tomography.projectors.volume.regions import (
    Box,
    overlap,
    rows_that_see,
    slices_seen,
    split,
    views_that_see,
    widened,
    with_box,
    with_rows,
    within,
)
from deviopt.tomography.projectors.volume.visibility import Visibility

OUTSIDE_SLAB = 32  # slices
_MARGIN = 8  # voxels around a region of interest, since errors gather at its border
_WEIGHT_PER_NOISE = 0.5  # the noise is that of the data term's gradient
_GRID_ERROR = 0.5  # of the attenuation across one voxel; so far do voxels misplace an edge
_CURVATURE = 5.0  # Huber's, over the data term's


Maker = Callable[[Box], Tensor]


class Part(NamedTuple):
    """The scan of some voxels, with only the rows and the views that see them."""

    geometry: ConeBeam
    rows: range
    views: slice
    detector: ConeBeam
    """Those rows and views on the scan's own grid, so that any box can be put before them."""


class ConeModel(ScanModel):
    """Weighted least squares on a volume. The problem's name chooses the prior.

    Rays cross more than the slices that are wanted, so the volume that is `solved` is taller.
    Around a region of interest, FDK stands in for the rest of the object.
    """

    takes = "weight", "strength", "nonnegative", "prior_file"

    def __post_init__(self) -> None:
        self.cone = cone = ConeScan(self.scan)
        _, height, width = cone.geometry.image_shape
        whole = slices_seen(cone.geometry, cone.radius), range(height), range(width)
        slices, rows, columns = (
            all_of if span == field else overlap(widened(span, _MARGIN), all_of)
            for span, field, all_of in zip(cone.wanted, cone.field, whole, strict=True)
        )
        self.solved: Box = slices, rows, columns
        self.whole = self.part(self.solved)
        self.geometry, self.rows = self.whole.geometry, self.whole.rows
        self.visibility = cache(partial(Visibility.of, self.geometry))
        self.surroundings: Box | None = None
        if self.solved != whole:
            seen = slices_seen(self.whole.detector, cone.radius)
            self.surroundings = seen, *whole[1:]

    def __len__(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.cone.wanted))

    def describe(self) -> dict[str, Any]:
        spans = zip(self.cone.wanted, self.cone.field, strict=True)
        first = tuple(span.start - field.start for span, field in spans)
        voxel = self.scan.pixel_size and self.geometry.image_shape.voxel_size
        placed = {"voxel_size_mm": voxel, "first_voxel": first}
        image = super().describe()["image"] | placed
        return {"scan": self.scan.describe() | self.cone.describe(), "image": image}

    def part(self, box: Box) -> Part:
        scan = with_box(self.cone.geometry, box)
        rows, views = rows_that_see(scan), views_that_see(scan)
        detector = with_rows(self.cone.geometry.subset(views), rows)
        return Part(with_box(detector, box), rows, views, detector)

    def rows_of(self, span: range) -> range:
        """Those that see these slices of the output."""
        rows, n = self.part(self.slab_of(span)).rows, self.cone.binning
        return range(n * rows.start, n * rows.stop)

    def slab_of(self, span: range) -> Box:
        """These slices of the output."""
        slices, rows, columns = self.cone.wanted
        return slices[span.start : span.stop], rows, columns

    def each_fdk(self, boxes: Sequence[Box], filter_name: str, device: Device) -> Iterator[Tensor]:
        for views, alike in groupby(map(self.part, boxes), lambda part: part.views):
            geometries, spans, *_ = zip(*alike, strict=True)
            stream = self.cone.projections(spans, torch.device(device), views, with_weights=False)
            for geometry in geometries:
                yield fdk(geometry, next(stream).integrals.__getitem__, filter_name)

    def fdk(self, box: Box, filter_name: str = "ramp", device: Device = "cpu") -> Tensor:
        return next(self.each_fdk([box], filter_name, device))

    def problem(self, index: int, device: Device = "cpu", distributed: bool = False) -> Problem:
        return self.posed(0, 1, device, distributed).problems[0]

    def posed(self, start: int, stop: int, device: Device, distributed: bool = False) -> Posed:
        A = RayTransform(self.geometry, distributed=distributed)
        return self.posed_for(self.solved[0], A, self.whole, self.data_of(self.whole, device))

    def data_of(self, part: Part, device: Device) -> Projections:
        [data] = self.cone.projections([part.rows], torch.device(device), part.views)
        self.take_away_surroundings(part.detector, data.integrals)
        return data

    def take_away_surroundings(self, detector: ConeBeam, y: Tensor) -> None:
        """Subtract what lies in the field of view, but outside the volume that is solved."""

        def make(slab: Box) -> Tensor:
            x = self.fdk(slab, "ramp", y.device)
            x[within(self.solved, slab)] = 0
            return x.mul_(self.in_view(x, self.cone.geometry))

        if self.surroundings is not None:
            slices, rows, columns = self.surroundings
            seen = overlap(slices, slices_seen(detector, self.cone.radius))
            for outside in projected(detector, (seen, rows, columns), make):
                y -= outside

    def posed_for(self, slices: range, A: RayTransform, part: Part, data: Projections) -> Posed:
        """Without the voxels that no ray meets, which the prior would be slow to fill."""
        problem = self.recipe.pose(A, data.integrals, data.weights, **self.settings)
        if not (support := self.in_sight(slices, problem.y.device)).all():
            problem = problem.within(support)
        data = data._replace(integrals=problem.y)  # so that they are not held twice
        return Posed([problem], lambda x: self.fit_of(part.rows, data, A(x), part.views))

    def in_sight(self, slices: range, device: torch.device) -> Tensor:
        first = slices.start - self.solved[0].start
        return self.visibility(device).to_some.mask(len(slices), first)

    def well_seen(self, device: torch.device, slices: range | None = None) -> Tensor:
        """The wanted voxels that all views see, or all of a turn's on a helix.

        The prior alone fixes much of the rest, and does so slowly. If there are none, all count.
        """
        slices, first = slices or self.solved[0], self.solved[0].start
        box = slices, *self.solved[1:]
        wanted = torch.zeros([*map(len, box)], dtype=torch.bool, device=device)
        wanted[within(self.cone.wanted, box)] = True
        in_view = self.in_view(torch.empty(0, device=device), self.geometry)
        if self.geometry.is_helix:
            return wanted & in_view if (wanted.any(0) & in_view).any() else wanted
        to_all, own = self.visibility(device).to_all, self.cone.wanted[0]
        lowest = to_all.bottom.clamp(min=own.start - first).ceil()
        has_any = in_view & (lowest <= to_all.top.clamp(max=own[-1] - first))
        if not has_any[within(self.cone.wanted, box)[1:]].any():
            return wanted
        return wanted & in_view & to_all.mask(len(slices), slices.start - first)

    def trial_problem(self) -> Problem:
        A = RayTransform(self._voxels_at_the_axis(2).subset(slice(2)))
        return self.recipe.pose(A, torch.zeros(A.output_shape), 1.0, **self.settings)

    def fit_of(self, rows: range, data: Projections, expected: Tensor, views: slice = ALL) -> Fit:
        scan, n = self.scan, self.cone.binning
        measured = slice(self.cone.first_bin, self.cone.first_bin + scan.bins // n)
        y, expected, weights = (
            like(a, expected).expand_as(expected)[..., measured].transpose(0, 1)
            for a in (data.integrals, expected, torch.as_tensor(data.weights))
        )
        numbers = [scan.rows.start + n * row for row in rows]
        fit = Yardstick.of(scan.survey, n).fit(numbers, y, expected, weights, data.starved)
        return replace(fit, rows=n * fit.rows, bin=n * fit.bin, view=fit.view + (views.start or 0))

    def in_view(self, like: Tensor, part: ConeBeam) -> Tensor:
        _, down, across = voxel_positions(part)
        outermost = self.scan.radius_in_pixels * self.scan.geometry.pixel_size
        return within_radius(down, across, min(self.cone.radius, outermost), like)

    def _weights(self, y: Tensor) -> Tensor | float:
        """In proportion to the counts. Line integrals may have any unit, so they count alike."""
        return (self.scan.survey.usual_reading - y).exp_() if self.scan.is_counts else 1.0

    def _voxels_at_the_axis(self, count: int) -> ConeBeam:
        middles = (size // 2 for size in self.cone.geometry.image_shape)
        slices, rows, columns = (range(middle, middle + count) for middle in middles)
        geometry = with_box(self.cone.geometry, (slices, rows, columns))
        geometry = with_rows(geometry, rows_that_see(geometry))
        geometry.bins = min(geometry.bins, 16)
        geometry.offsets = geometry.offsets[0], 0.0
        return geometry

    def _scales(self) -> Scales:
        """From a binned reading's noise at weight 1, and the data term's curvature in a voxel."""
        A = RayTransform(self._voxels_at_the_axis(1))
        readings = torch.from_numpy(self.scan.through_the_axis)
        squares = float(A(torch.ones(A.input_shape, device=set_up_device())).square().sum())
        per_voxel = float(readings.flatten().quantile(0.9)) / self.cone.geometry.image_shape[2]
        noise = max(self.scan.noise / self.cone.binning, _GRID_ERROR * per_voxel)
        curvature = 2 * float(torch.as_tensor(self._weights(readings)).mean()) * squares
        weight = _WEIGHT_PER_NOISE * (noise or 1.0) * math.sqrt(2 * curvature)
        return Scales(weight, float(f"{weight / (_CURVATURE * curvature):.4g}"))


def projected(detector: ConeBeam, box: Box, make: Maker) -> Iterator[Tensor]:
    """The projections of a box, whose voxels are made a few slices at a time."""
    slices, rows, columns = box
    for span in split(slices, OUTSIDE_SLAB):
        slab = span, rows, columns
        yield RayTransform(with_box(detector, slab))(make(slab))
