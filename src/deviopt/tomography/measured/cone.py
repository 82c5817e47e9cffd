"""The one problem that a measured cone-beam scan poses."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deviopt.functions import LeastSquares
from deviopt.problems import Problem
from deviopt.runtime.devices import set_up_device
from deviopt.tomography.ct.weighted import within_sight
from deviopt.tomography.measured.corrections.cone import ConeScan
from deviopt.tomography.measured.fit import Fit, Yardstick, combined, within_radius
from deviopt.tomography.measured.model import Device, Posed, Scales, ScanModel
from deviopt.tomography.projectors import ConeBeam, RayTransform
from deviopt.tomography.projectors.volume.fdk import fdk, voxel_positions
from deviopt.tomography.projectors.volume.regions import (
    Box,
    overlap,
    rows_that_see,
    slices_seen,
    with_box,
    with_rows,
    within,
)

OUTSIDE_SLAB = 32  # slices
_MARGIN = 8  # voxels around a region of interest, since errors gather at its border
_WEIGHT_PER_NOISE = 0.5  # the noise is that of the data term's gradient
_GRID_ERROR = 0.5  # of the attenuation across one voxel; so far do voxels misplace an edge
_CURVATURE = 5.0  # Huber's, over the data term's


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
            all_of if span == field else overlap(_widened(span), all_of)
            for span, field, all_of in zip(cone.wanted, cone.field, whole, strict=True)
        )
        self.solved: Box = slices, rows, columns
        self.geometry, self.rows = self.part(self.solved)
        self.surroundings: Box | None = None
        if self.solved != whole:
            seen = slices_seen(with_rows(cone.geometry, self.rows), cone.radius)
            self.surroundings = seen, *whole[1:]

    def __len__(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.cone.wanted))

    def describe(self) -> dict[str, Any]:
        spans = zip(self.cone.wanted, self.cone.field, strict=True)
        first = tuple(span.start - field.start for span, field in spans)
        placed = {"voxel_size_mm": self.geometry.image_shape.voxel_size, "first_voxel": first}
        image = super().describe()["image"] | placed
        return {"scan": self.scan.describe() | self.cone.describe(), "image": image}

    def part(self, box: Box) -> tuple[ConeBeam, range]:
        """The scan of some voxels, with only the rows that see them; and those rows."""
        geometry = with_box(self.cone.geometry, box)
        return with_rows(geometry, rows := rows_that_see(geometry)), rows

    def fdk(self, box: Box, filter_name: str = "ramp", device: Device = "cpu") -> Tensor:
        geometry, rows = self.part(box)
        y = self.cone.projections(rows)
        return fdk(geometry, lambda views: y[views].to(device), filter_name)

    def problem(self, index: int, device: Device = "cpu", distributed: bool = False) -> Problem:
        return self.posed(0, 1, device, distributed).problems[0]

    def posed(self, start: int, stop: int, device: Device, distributed: bool = False) -> Posed:
        y, weights, starved = self.cone.weighted_projections(self.rows)
        y, weights = y.to(device), weights.to(device) if isinstance(weights, Tensor) else weights
        if self.surroundings is not None:
            self._take_away(self.surroundings, y)
        A = RayTransform(self.geometry, distributed=distributed)
        problem = within_sight(self.recipe.pose(A, y, weights, **self.settings), A)
        return Posed([problem], partial(self.fit_of_a_solution, problem, starved=starved))

    def well_seen(self, problem: Problem) -> Tensor:
        """The wanted voxels that all views see, or all of a turn's on a helix.

        The prior alone fixes much of the rest, and does so slowly. If there are none, all count.
        """
        A: Any = problem.operator
        wanted = torch.zeros(problem.shape, dtype=torch.bool, device=problem.y.device)
        wanted[within(self.cone.wanted, self.solved)] = True
        seen = wanted & self._in_view(problem.y, self.geometry)
        if not self.geometry.is_helix:
            seen &= A.visibility(wanted.device).to_all.mask(len(wanted))
        return seen if seen.any() else wanted

    def fit_of_a_solution(self, problem: Problem, x: Tensor, starved: Tensor | None = None) -> Fit:
        """`starved` is that share of each row's readings."""
        data = problem.data.function
        assert isinstance(data, LeastSquares)
        return self._fit(self.rows, problem.y, problem.operator(x), data.weight, starved)

    def fit_of_fdk(self, filter_name: str, device: Device) -> Fit | None:
        """Of the row nearest to the source's plane, and of two others. A helix has none."""
        cone, occupied = self.cone, self.scan.detector.occupied_rows
        if cone.geometry.is_helix:
            return None
        numbers = cone.middle_row + 0.5, *(occupied[len(occupied) * k // 4] for k in (1, 3))
        binned = (int((number - self.scan.rows.start) // cone.binning) for number in numbers)
        rows = {min(max(row, 0), cone.geometry.rows - 1) for row in binned}
        return combined(self._fit_of_a_row(row, filter_name, device) for row in sorted(rows))

    def _fit_of_a_row(self, row: int, filter_name: str, device: Device) -> Fit:
        cone, rows = self.cone, range(row, row + 1)
        detector, side = with_rows(cone.geometry, rows), range(cone.geometry.image_shape[2])
        y, weights, starved = cone.weighted_projections(rows)
        expected = self._projected(
            detector, (slices_seen(detector, cone.radius), side, side), filter_name, device
        )
        return self._fit(
            rows, y, sum(expected, torch.zeros_like(y, device=device)), weights, starved
        )

    def _projected(
        self,
        detector: ConeBeam,
        box: Box,
        filter_name: str,
        device: Device,
        hole: Box | None = None,
    ) -> Iterator[Tensor]:
        """The projections of FDK's field of view in a box, slab by slab, and without the `hole`."""
        slices, rows, columns = box
        for first in slices[::OUTSIDE_SLAB]:
            slab = overlap(range(first, first + OUTSIDE_SLAB), slices), rows, columns
            x = self.fdk(slab, filter_name, device)
            x *= self._in_view(x, self.cone.geometry)
            if hole is not None:
                x[within(hole, slab)] = 0
            yield RayTransform(with_box(detector, slab))(x)

    def trial_problem(self) -> Problem:
        A = RayTransform(self._voxels_at_the_axis(2).subset(slice(2)))
        return self.recipe.pose(A, torch.zeros(A.output_shape), 1.0, **self.settings)

    def _fit(
        self,
        rows: range,
        y: Tensor,
        expected: Tensor,
        weights: Tensor | float,
        starved: Tensor | None,
    ) -> Fit:
        scan, n = self.scan, self.cone.binning
        measured = slice(self.cone.first_bin, self.cone.first_bin + scan.bins // n)
        y, expected, weights = (
            torch.as_tensor(a).expand_as(y)[..., measured].transpose(0, 1)
            for a in (y, expected, weights)
        )
        numbers = (scan.rows.start + n * row for row in rows)
        yardstick = Yardstick(scan.noise / n, scan.signal, scan.survey.air_reading)
        fit = yardstick.fit(numbers, y, expected, weights, starved)
        return replace(fit, rows=n * fit.rows, bin=n * fit.bin)

    def _in_view(self, like: Tensor, part: ConeBeam) -> Tensor:
        _, down, across = voxel_positions(part)
        outermost = self.scan.radius_in_pixels * self.scan.geometry.pixel_size
        return within_radius(down, across, min(self.cone.radius, outermost), like)

    def _weights(self, y: Tensor) -> Tensor | float:
        """In proportion to the counts. Line integrals may have any unit, so they count alike."""
        return (self.scan.usual_reading - y).exp_() if self.scan.is_counts else 1.0

    def _take_away(self, surroundings: Box, y: Tensor) -> None:
        """Subtract what lies in the field of view, but outside the volume that is solved."""
        detector = with_rows(self.cone.geometry, self.rows)
        for outside in self._projected(detector, surroundings, "ramp", y.device, self.solved):
            y -= outside

    def _voxels_at_the_axis(self, count: int) -> ConeBeam:
        middles = (size // 2 for size in self.cone.geometry.image_shape)
        slices, rows, columns = (range(middle, middle + count) for middle in middles)
        geometry = self.part((slices, rows, columns))[0]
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


def _widened(span: range) -> range:
    return range(span.start - _MARGIN, span.stop + _MARGIN)
