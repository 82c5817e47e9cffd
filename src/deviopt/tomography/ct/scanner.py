"""Simulated CT with counted photons, measured on a finer grid than the one that is solved on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad
from torch.utils.data import Dataset

from deviopt.errors import InputError, require_count, require_positive
from deviopt.functions import LeastSquares
from deviopt.io.images.slices import Slice, resize
from deviopt.operators import LinearOperator
from deviopt.problems import QGGMRF, HuberTV, Prior, Problem, Term, TotalVariation
from deviopt.problems.family import Batch, Example
from deviopt.tomography.ct.weighted import pwls_problem
from deviopt.tomography.projectors import FanBeam, ParallelBeam, RayTransform
from deviopt.tomography.simulation.draws import (
    log_uniform,
    pick,
    require_choices,
    require_crop,
    require_range,
)
from deviopt.tomography.simulation.scans import ImageFamily, TrainingBatches
from deviopt.tomography.simulation.simulator import ProblemMaker, Simulator, poisson, require_beam
from deviopt.tomography.simulation.splits import Splits, phantom_splits

VIEWS_PER_PIXEL = 720 / 512
_FINER = 2
_METAL, _IMPLANT_RADIUS = 40.0, 0.015  # in units of water, and as a share of the image's width
_WEIGHT_PER_NOISE = 0.14  # the least error at 512²: see docs/weighted-ct.md
_QGGMRF_PER_HUBER = 0.017  # about the same curvature at zero
PRIORS = ("huber_tv", "qggmrf", "tv")


@dataclass(frozen=True)
class WeightedScanner(Simulator):
    """Poisson counts of a scan with bins a pixel wide. A is scaled so that water is 1.

    The rays are traced through an image with twice the resolution, two to a bin. So the data do
    not fit the solver's own model exactly, just as real data do not.

    Args:
        views: By default 720 at size 512, and in proportion at other sizes.
        arc: The range of the views, in degrees.
        beam: "parallel", or "fan" with source and detector two image widths from the axis.
        photons: For each ray, with nothing in its way.
        metal: How many small implants to put into the body.
        attenuation: Of water across the image. The default is 35 cm at 0.2 per cm.
        fill: Below 1, the slice is shrunk to this share of the width, with air around it.
        air: What a ray through air reads. It is not 0 if the beam has drifted from its flats.
        sees_corners: If not, the detector is only as wide as the image, as it usually is.
    """

    arc: float = 180.0
    beam: str = "parallel"
    photons: float = 1e5
    metal: int = 0
    attenuation: float = 7.0
    fill: float = 1.0
    air: float = 0.0
    sees_corners: bool = True

    def __post_init__(self) -> None:
        require_count("scan.size", self.size, least=2)
        if self.views is None:
            object.__setattr__(self, "views", usual_views(self.size))
        require_count("scan.views", self.views or 0)
        require_count("scan.metal", self.metal, least=0)
        require_positive("scan.arc", self.arc)
        require_positive("scan.photons", self.photons)
        require_positive("scan.attenuation", self.attenuation)
        if not 0 < self.fill <= 1:
            raise InputError(f"scan.fill must be above 0 and at most 1, not {self.fill!r}.")
        require_beam(self.beam)

    @property
    def operator(self) -> LinearOperator:
        return self._operator(1)

    @property
    def gradient_noise(self) -> float:
        """The scale of the noise in the data term's gradient."""
        return self.attenuation / self.size * math.sqrt(self.photons * (self.views or 0))

    def image_of(self, item: Slice) -> Tensor:
        """The slice on the finer grid."""
        return self.on_the_finer_grid(self._of_its_kind(item.image()))

    def on_the_finer_grid(self, images: Tensor) -> Tensor:
        side, wanted = max(images.shape[-2:]), _FINER * self.size
        if side >= wanted:
            return resize(images, wanted)
        planes = resize(images, side).reshape(-1, 1, side, side)
        return interpolate(planes, wanted, mode="bilinear").view(*images.shape[:-2], wanted, wanted)

    def measure(self, images: Tensor, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Line integrals and the counts that they come from. A ray with none counts as one."""
        finer = self._operator(_FINER)
        shares = (-finer(self._scanned(images))).exp().unflatten(-1, (-1, _FINER)).mean(-1)
        counts = poisson(self.photons * math.exp(-self.air) * shares, seed)
        return (self.photons / counts.clamp(min=1)).log(), counts

    def pose(self, make_problem: ProblemMaker, images: Tensor, seed: int | None = None) -> Problem:
        return make_problem(self.operator, *self.measure(images, seed))

    def truth(self, images: Tensor) -> Tensor:
        return resize(self._scanned(images), self.size)

    def noisier(self, factor: float) -> Self:
        return replace(self, photons=self.photons / factor**2)

    def _operator(self, finer: int) -> LinearOperator:
        bins = None if self.sees_corners else self.size
        transform = _transform(self.size, self.views, self.arc, self.beam, bins, finer)
        return self.attenuation / self.size * transform

    def _scanned(self, images: Tensor) -> Tensor:
        images = self.on_the_finer_grid(images)
        axis = torch.linspace(-0.5, 0.5, images.shape[-1], device=images.device)
        for turn in np.arange(self.metal) * 2 * np.pi / max(self.metal, 1) + 0.3:
            distance = torch.hypot(axis[:, None] - 0.15 * np.sin(turn), axis - 0.15 * np.cos(turn))
            images = torch.where(distance <= _IMPLANT_RADIUS, _METAL, images)
        side = images.shape[-1]
        margin = air_margin(side, self.fill)
        return pad(resize(images, side - 2 * margin), (margin,) * 4)


@lru_cache(maxsize=64)
def _transform(
    size: int, views: int, arc: float, beam: str, bins: int | None, finer: int
) -> RayTransform:
    """`finer` divides both the pixels and the bins."""
    angles = (np.arange(views) + 0.5) * np.deg2rad(arc) / views
    kind: Any = ParallelBeam
    if beam == "fan":
        kind = partial(FanBeam, source_distance=2.0 * size, detector_distance=2.0 * size)
    whole = kind(size, angles, bins)
    parts = whole.bins * finer, whole.bin_width / finer
    return RayTransform(kind(size * finer, angles, *parts, pixel_size=1 / finer))


@dataclass(frozen=True)
class WeightedCTFamily(ImageFamily):
    """`pwls_problem`s whose scan, dose, size and prior all vary. Without `splits`, of phantoms.

    Args:
        sizes: This and the next four list their choices. Repeat one to have it drawn more often.
        view_shares: Of the usual number of views for the size.
        photons: This and `strengths` are (lowest, highest), and are drawn log-uniformly.
        strengths: Factors on `usual_prior`'s weight.
        metal: The share of the scans that hold implants.
        smallest_crop: Below 1, training zooms into random squares, as a larger image would look.
        unweighted: The share that are posed with one weight for all rays and no bounds, from zero.
        samples: The share that are like a laboratory's scans: the object is smaller and attenuates
            less, air does not read 0, and the detector may miss the corners.
        batch_size: The slices in a training problem. They share its scan and its prior, so on a
            GPU a batch takes little longer than one.
    """

    splits: Splits = field(default_factory=phantom_splits)
    sizes: Sequence[int] = (64, 96, 128)
    view_shares: Sequence[float] = (1, 1, 1, 0.5, 1 / 6)
    arcs: Sequence[float] = (180, 180, 180, 360, 120)
    beams: Sequence[str] = ("parallel", "parallel", "fan")
    priors: Sequence[str] = ("huber_tv", "huber_tv", "qggmrf")
    photons: Sequence[float] = (3e3, 3e5)
    strengths: Sequence[float] = (0.1, 10)
    metal: float = 0.1
    smallest_crop: float = 1.0
    unweighted: float = 0.0
    samples: float = 0.0
    batch_size: int = 1

    def __post_init__(self) -> None:
        for name in ("sizes", "view_shares", "arcs", "beams", "priors"):
            require_choices(name, getattr(self, name))
        require_range("photons", self.photons)
        require_range("strengths", self.strengths)
        require_crop(self.smallest_crop)
        require_count("batch_size", self.batch_size)

    def batches(self, seed: int = 0, pool: int | None = None) -> Dataset[Batch]:
        slices, size = self.splits.named("train"), _FINER * max(self.sizes)
        return TrainingBatches(slices, size, self.batch_size, seed, pool, self.smallest_crop)

    def training_problem(self, batch: Batch) -> Problem:
        return self._posed(batch["images"].squeeze(0), batch["seed"])[1]

    def _example(self, item: Slice, seed: int, device: torch.device) -> Example:
        scanner, problem = self._posed(image := item.image().to(device), seed)
        return Example(problem, scanner.truth(image), scanner.window((-200, 400)))

    def _posed(self, image: Tensor, seed: int) -> tuple[WeightedScanner, Problem]:
        random = np.random.default_rng([seed, 1])
        size, share = pick(random, self.sizes), pick(random, self.view_shares)
        arc, beam = pick(random, self.arcs), pick(random, self.beams)
        prior = pick(random, self.priors)
        photons, strength = log_uniform(random, self.photons), log_uniform(random, self.strengths)
        views = usual_views(size, share)
        implants = 2 * int(random.random() < self.metal)
        scanner = WeightedScanner(size, views, arc, beam, photons, implants)
        kind = _unweighted_problem if random.random() < self.unweighted else pwls_problem
        if random.random() < self.samples:
            scanner = replace(scanner, **laboratory_traits(random))
        make = partial(kind, prior=usual_prior(prior, scanner, strength))
        return scanner, scanner.pose(make, image, seed)


def usual_views(size: int, share: float = 1.0) -> int:
    """A share of the number of views that suits an image of this size."""
    return max(round(share * VIEWS_PER_PIXEL * size), 1)


def air_margin(side: int, fill: float) -> int:
    """The pixels at each side of an object that fills this share of the width."""
    return min(round((1 - fill) * side / 2), (side - 1) // 2)


def laboratory_traits(random: np.random.Generator) -> dict[str, Any]:
    """A scanner's settings for a small sample, with the usual flaws."""
    return {
        "attenuation": log_uniform(random, (1.5, 7.0)),
        "fill": random.uniform(0.4, 1.0),
        "air": random.uniform(-0.01, 0.03),
        "sees_corners": random.integers(3) == 0,
    }


def _unweighted_problem(A: LinearOperator, y: Tensor, counts: Tensor, prior: Prior) -> Problem:
    return Problem(Term(LeastSquares(y, 1 / float((1 / counts.clamp(min=1)).mean())), A), prior)


class _Dose(Protocol):
    @property
    def gradient_noise(self) -> float: ...


def usual_prior(name: str, scanner: _Dose, strength: float = 1.0) -> Prior:
    """A prior whose weight follows the noise in the data term's gradient, times `strength`."""
    if name not in PRIORS:
        raise InputError(f"The prior must be one of {', '.join(PRIORS)}, not {name!r}.")
    weight = strength * _WEIGHT_PER_NOISE * scanner.gradient_noise
    if name == "qggmrf":
        return QGGMRF(weight * _QGGMRF_PER_HUBER)
    return HuberTV(weight) if name == "huber_tv" else TotalVariation(weight)
