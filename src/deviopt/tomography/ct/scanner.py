"""Simulated CT with counted photons, measured on a finer grid than the one that is solved on."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d, avg_pool2d, interpolate, pad

from deviopt.errors import (
    InputError,
    require_count,
    require_one_of,
    require_positive,
    require_share,
)
from deviopt.io.images.slices import Slice, resize
from deviopt.operators import LinearOperator
from deviopt.problems import QGGMRF, HuberTV, Prior, Problem, TotalVariation
from deviopt.tomography.ct.weighted import within_sight
from deviopt.tomography.projectors import ConeBeam, FanBeam, Geometry, ParallelBeam, RayTransform
from deviopt.tomography.simulation.simulator import ProblemMaker, Simulator, poisson, require_size

VIEWS_PER_PIXEL = 720 / 512
FINER = 2
_METAL, _IMPLANT_RADIUS = 40.0, 0.015  # in units of water, and as a share of the image's width
_WEIGHT_PER_NOISE = 0.14  # the least error on validation slices at 512²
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
        beam: "parallel", "fan" with source and detector two image widths from the axis, or "cone".
        photons: For each ray, with nothing in its way.
        metal: How many small implants to put into the body.
        attenuation: Of water across the image. The default is 35 cm at 0.2 per cm.
        fill: Below 1, the slice is shrunk to this share of the width, with air around it.
        air: What a ray through air reads. It is not 0 if the beam has drifted from its flats.
        sees_corners: If not, the detector is only as wide as the image, as it usually is.
        slices: For a cone, by default as many as `size`. Each is `thickness` pixel widths thick.
        distance: From a cone's source to the axis, in widths of the volume.
        turns: If not 0, a cone's scan is a helix of so many turns, with a pitch of 1. `views` is
            then the number in each turn.
        is_long: Whether a circle's detector is so short that its rays only just reach the volume's
            ends. The problem then leaves out the voxels that none meets.
    """

    arc: float = 180.0
    beam: str = "parallel"
    photons: float = 1e5
    metal: int = 0
    attenuation: float = 7.0
    fill: float = 1.0
    air: float = 0.0
    sees_corners: bool = True
    _: KW_ONLY
    slices: int | None = None
    thickness: float = 1.0
    distance: float = 3.0
    turns: int = 0
    is_long: bool = False

    def __post_init__(self) -> None:
        require_count("scan.size", self.size, least=2)
        usual = {"views": usual_views(self.size)} | ({"slices": self.size} if self.is_cone else {})
        for name, count in usual.items():
            given = count if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, require_count(f"scan.{name}", given))
        require_size(self.size, self.slices or 1)
        require_count("scan.metal", self.metal, least=0)
        for name in ("arc", "photons", "attenuation", "thickness", "distance"):
            require_positive(f"scan.{name}", getattr(self, name))
        require_share("scan.fill", self.fill)
        if require_count("scan.turns", self.turns, least=0) == 1:
            raise InputError("A helix needs at least 2 turns.")
        if not self.is_cone:
            require_one_of("scan.beam", self.beam, ("parallel", "fan"))
            if self.slices or self.turns:
                raise InputError("scan.slices and scan.turns are for beam='cone'.")

    @property
    def is_cone(self) -> bool:
        return self.beam == "cone"

    @property
    def operator(self) -> LinearOperator:
        return self._operator(1)

    @property
    def gradient_noise(self) -> float:
        """The scale of the noise in the data term's gradient."""
        return self.attenuation / self.size * math.sqrt(self.photons * (self.views or 0))

    def geometry(self, finer: int = 1) -> Geometry | ConeBeam:
        """`finer` divides both the pixels and the bins."""
        size, views, bins = self.size, self.views or 0, None if self.sees_corners else self.size
        if not self.is_cone:
            angles = (np.arange(views) + 0.5) * np.deg2rad(self.arc) / views
            fan = partial(FanBeam, source_distance=2.0 * size, detector_distance=2.0 * size)
            kind: Any = fan if self.beam == "fan" else ParallelBeam
            whole = kind(size, angles, bins)
            parts = whole.bins * finer, whole.bin_width / finer
            return kind(size * finer, angles, *parts, pixel_size=1 / finer)
        slices, source = self.slices or 0, self.distance * size
        turned = (np.arange(views * max(self.turns, 1)) + 0.5) / views
        angles, heights, rows = turned * np.deg2rad(self.arc), None, bins and slices
        if self.is_long:
            rows = max(math.floor(slices / (1 + 0.5 / self.distance)) - 1, 2)
        if self.turns:  # it starts and ends half a turn beyond the volume
            rows, angles = math.ceil(slices / (self.turns - 1)), 2 * np.pi * turned
            heights = (turned - self.turns / 2) * (slices * self.thickness) / (self.turns - 1)
        kind = partial(
            ConeBeam, source_distance=source, detector_distance=source / 2, heights=heights
        )
        shape, voxel = np.array([slices, size, size]), np.array([self.thickness, 1, 1])
        whole = kind(
            shape.tolist(), angles, rows, bins, 1.5, 1.5 * self.thickness, pixel_size=voxel.tolist()
        )
        detector = finer * whole.rows, finer * whole.bins, 1.5 / finer, whole.row_height / finer
        return kind((finer * shape).tolist(), angles, *detector, pixel_size=[*voxel / finer])

    def image_of(self, item: Slice) -> Tensor:
        """The slice on the finer grid."""
        return self.on_the_finer_grid(self._of_its_kind(item.image()))

    def on_the_finer_grid(self, images: Tensor) -> Tensor:
        side, wanted = max(images.shape[-2:]), FINER * self.size
        if side >= wanted:
            return resize(images, wanted)
        planes = resize(images, side).reshape(-1, 1, side, side)
        return interpolate(planes, wanted, mode="bilinear").view(*images.shape[:-2], wanted, wanted)

    def measure(self, images: Tensor, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Line integrals and the counts that they come from. A ray with none counts as one.

        For a cone, a volume of any shape is stretched to fit.
        """
        shares = self._operator(FINER)(self._scanned(images)).neg().exp_()
        shares = (
            avg_pool2d(shares, FINER)
            if self.is_cone
            else shares.unflatten(-1, (-1, FINER)).mean(-1)
        )
        counts = poisson(self.photons * math.exp(-self.air) * shares, seed)
        return (self.photons / counts.clamp(min=1)).log(), counts

    def pose(self, make_problem: ProblemMaker, images: Tensor, seed: int | None = None) -> Problem:
        problem = make_problem(A := self.operator, *self.measure(images, seed))
        return (
            within_sight(problem, cast(RayTransform, A.unscaled()[1])) if self.is_long else problem
        )

    def truth(self, images: Tensor) -> Tensor:
        if self.is_cone:
            shape = self.slices, self.size, self.size
            return adaptive_avg_pool3d(self._scanned(images)[None], shape)[0]
        return resize(self._scanned(images), self.size)

    def noisier(self, factor: float) -> Self:
        return replace(self, photons=self.photons / factor**2)

    def _operator(self, finer: int) -> LinearOperator:
        # A volume's tables are too large to keep.
        scan = WeightedScanner(
            self.size, self.views, self.arc, self.beam, sees_corners=self.sees_corners
        )
        transform = RayTransform(self.geometry(finer)) if self.is_cone else _transform(scan, finer)
        return self.attenuation / self.size * transform

    def _scanned(self, images: Tensor) -> Tensor:
        whole = FINER * self.size
        margin = min(round((1 - self.fill) * whole / 2), (whole - 1) // 2)
        side = whole - 2 * margin
        if self.is_cone:
            shape = FINER * (self.slices or 0), side, side
            slices, rows, columns = map(min, shape, images.shape)
            averaged = adaptive_avg_pool3d(images[None, None], (slices, rows, columns))
            images = interpolate(averaged, shape, mode="trilinear")[0, 0]
        else:
            images = self.on_the_finer_grid(images)
        axis = torch.linspace(-0.5, 0.5, images.shape[-1], device=images.device)
        for turn in np.arange(self.metal) * 2 * np.pi / max(self.metal, 1) + 0.3:
            distance = torch.hypot(axis[:, None] - 0.15 * np.sin(turn), axis - 0.15 * np.cos(turn))
            images = torch.where(distance <= _IMPLANT_RADIUS, _METAL, images)
        return pad(images if self.is_cone else resize(images, side), (margin,) * 4)


class ConeScanner(WeightedScanner):
    """`WeightedScanner` with a cone beam, over a whole turn."""

    def __init__(
        self,
        size: int = 128,
        slices: int | None = None,
        views: int | None = None,
        arc: float = 360.0,
        photons: float = 1e5,
        thickness: float = 1.0,
        distance: float = 3.0,
        turns: int = 0,
        attenuation: float = 7.0,
        fill: float = 1.0,
        air: float = 0.0,
        sees_corners: bool = True,
        *,
        beam: str = "cone",
        metal: int = 0,
        is_long: bool = False,
    ) -> None:
        shared = size, views, arc, beam, photons, metal, attenuation, fill, air, sees_corners
        super().__init__(
            *shared,
            slices=slices,
            thickness=thickness,
            distance=distance,
            turns=turns,
            is_long=is_long,
        )


@lru_cache(maxsize=64)
def _transform(scanner: WeightedScanner, finer: int) -> RayTransform:
    return RayTransform(scanner.geometry(finer))


def usual_views(size: int, share: float = 1.0) -> int:
    """A share of the number of views that suits an image of this size."""
    return max(round(share * VIEWS_PER_PIXEL * size), 1)


def usual_prior(name: str, scanner: WeightedScanner, strength: float = 1.0) -> Prior:
    """A prior whose weight follows the noise in the data term's gradient, times `strength`."""
    require_one_of("The prior", name, PRIORS)
    weight = strength * _WEIGHT_PER_NOISE * scanner.gradient_noise
    if name == "qggmrf":
        return QGGMRF(weight * _QGGMRF_PER_HUBER)
    return HuberTV(weight) if name == "huber_tv" else TotalVariation(weight)
