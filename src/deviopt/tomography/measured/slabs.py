"""The parts of a volume that does not fit: one on a coarse grid, and one for each slab."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from deviopt.functions import Box as Bounds, LeastSquares
from deviopt.problems import Problem, Term
from deviopt.problems.coarse import can_coarsen, coarse_prior
from deviopt.problems.ridge import load_prior
from deviopt.runtime.samples import like, ratio
from deviopt.tomography.ct.weighted import within_sight
from deviopt.tomography.measured.cone import ConeModel, Part, projected
from deviopt.tomography.measured.model import Posed
from deviopt.tomography.projectors import ConeBeam, RayTransform
from deviopt.tomography.projectors.coarse import coarse_scan, merged
from deviopt.tomography.projectors.volume.regions import (
    overlap,
    slices_seen,
    split,
    widened,
    with_box,
)

Reader = Callable[[range], Tensor]
"""From some slices of the volume that is solved, on the scan's grid, to their present values."""
_COARSE_ROWS = 4  # that are made at a time


@dataclass(frozen=True)
class CoarseGrid:
    """`merges` says for each halving how many views, rows and bins become one."""

    geometry: ConeBeam
    merges: tuple[tuple[int, ...], ...] = ()

    def halved(self) -> "CoarseGrid | None":
        found = coarse_scan(self.geometry)
        return found and CoarseGrid(found[0], (*self.merges, found[1]))

    def problem(self, model: ConeModel, device: torch.device) -> Problem:
        """The fine readings are never in memory together."""
        y, weights = torch.empty(2, *self.geometry.sinogram_shape, device=device)
        step, rows = _COARSE_ROWS << len(self.merges), model.rows[: y.shape[1] << len(self.merges)]
        stream = model.cone.projections(split(rows, step), device, model.whole.views)
        places = zip(*(one.split(_COARSE_ROWS, 1) for one in (y, weights)), stream, strict=True)
        for means, sums, (fine, given, _) in places:
            sums.copy_(self._merged(w := like(torch.as_tensor(given), fine).expand_as(fine)))
            means.copy_(ratio(self._merged(w * fine), sums))
        detector, grid = copy(self.geometry), model.cone.geometry
        detector.image_shape, detector.centre = grid.image_shape, grid.centre
        model.take_away_surroundings(detector, y)
        like_it = model.trial_problem()
        if not can_coarsen(like_it):  # it is only a start
            like_it = model.posing("huber_tv").trial_problem()
        A, priors = RayTransform(self.geometry), like_it.priors
        for _ in self.merges:
            priors = [coarse_prior(prior, A.input_shape) for prior in priors]
        bounds = [] if like_it.box is None else [like_it.box]
        return within_sight(Problem(Term(LeastSquares(y, weights), A), *priors, *bounds), A)

    def _merged(self, values: Tensor) -> Tensor:
        return reduce(lambda fine, counts: merged(counts, fine), self.merges, values)


def refined(read: Reader, depth: int, span: range, shape: tuple[int, ...]) -> Tensor:
    """Some slices of a volume of this `shape`, from a coarse one that is so deep."""
    places = ((torch.tensor(span) + 0.5) * depth / shape[0] - 0.5).clamp(0, depth - 1)
    first, below = int(places[0]), places.long()
    coarse = read(range(first, min(int(places[-1]) + 2, depth)))
    below, above, share = (
        a.to(coarse.device) for a in (below, (below + 1).clamp(max=depth - 1), places % 1)
    )
    planes = torch.lerp(coarse[below - first], coarse[above - first], share[:, None, None])
    return interpolate(planes[:, None], shape[1:], mode="bilinear")[:, 0]


def reach_of_the_prior(model: ConeModel) -> int:
    source = model.settings.get("prior")
    return 1 if source is None else load_prior(source).shape[-1] - 1


@dataclass(frozen=True)
class Slab:
    """Only the `core` is kept. The `free` slices are solved for, and the rest of `slices` held."""

    core: range
    free: range
    slices: range
    part: Part

    @classmethod
    def around(cls, model: ConeModel, core: range, margin: int, reach: int) -> "Slab":
        """The prior joins slices that are up to `reach` apart."""
        whole, rows, columns = model.solved
        free = overlap(widened(core, margin), whole)
        slices = overlap(widened(free, reach), whole)
        part = model.part((free, rows, columns))
        geometry = with_box(part.detector, (slices, rows, columns))
        return cls(core, free, slices, part._replace(geometry=geometry))

    def posed(self, model: ConeModel, read: Reader, device: torch.device) -> tuple[Posed, Tensor]:
        """With its start. It is the whole problem, with all other slices as they are read."""
        data, (whole, rows, columns) = model.data_of(self.part, device), model.solved
        seen = overlap(slices_seen(self.part.detector, model.geometry.image_radius), whole)
        for span in (range(seen.start, self.slices.start), range(self.slices.stop, seen.stop)):
            for outside in projected(
                self.part.detector, (span, rows, columns), lambda box: read(box[0])
            ):
                data.integrals.sub_(outside)
        posed = model.posed_for(self.slices, RayTransform(self.part.geometry), self.part, data)
        problem, x0 = posed.problems[0], read(self.slices)
        lower, upper, free = x0.clone(), x0.clone(), self.place_of(self.free)
        lower[free], upper[free] = -torch.inf if problem.box is None else 0, torch.inf
        return posed._replace(problems=[problem.with_bounds(Bounds(lower, upper))]), x0

    def place_of(self, span: range) -> slice:
        return slice(span.start - self.slices.start, span.stop - self.slices.start)
