"""Simulated cone-beam CT with counted photons, measured on a finer grid than is solved on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d, avg_pool2d, interpolate, pad
from torch.utils.data import Dataset

from deviopt.errors import InputError, require_count, require_positive
from deviopt.files import PathLike
from deviopt.io.images.volumes import read_volume
from deviopt.operators import LinearOperator
from deviopt.problems import Problem
from deviopt.problems.family import (
    FIRST_SEED,
    Batch,
    Example,
    ExampleMaker,
    Family,
    Seeds,
    held_out_seeds,
)
from deviopt.tomography.ct.scanner import (
    air_margin,
    laboratory_traits,
    usual_prior,
    usual_views,
)
from deviopt.tomography.ct.weighted import pwls_problem
from deviopt.tomography.projectors import ConeBeam, RayTransform
from deviopt.tomography.simulation.draws import (
    log_uniform,
    pick,
    require_choices,
    require_crop,
    require_range,
)
from deviopt.tomography.simulation.phantoms import ellipsoid_phantom
from deviopt.tomography.simulation.simulator import poisson

_FINER = 2
_WINDOW = 0.8, 1.4  # −200 to 400 HU


@dataclass(frozen=True)
class ConeScanner:
    """What `WeightedScanner` is for images. A is scaled so that water is 1.

    Args:
        slices: By default as many as `size`. Each is `thickness` pixel widths thick.
        views: In each turn, or over the `arc`. By default 180 at size 128, and in proportion.
        distance: From the source to the axis, in widths of the volume.
        turns: If not 0, the scan is a helix of so many turns, with a pitch of 1.
    """

    size: int = 128
    slices: int | None = None
    views: int | None = None
    arc: float = 360.0
    photons: float = 1e5
    thickness: float = 1.0
    distance: float = 3.0
    turns: int = 0
    attenuation: float = 7.0
    fill: float = 1.0
    air: float = 0.0
    sees_corners: bool = True

    def __post_init__(self) -> None:
        require_count("size", self.size, least=2)
        for name, usual in (("slices", self.size), ("views", usual_views(self.size))):
            given = getattr(self, name)
            object.__setattr__(self, name, usual if given is None else require_count(name, given))
        for name in ("arc", "photons", "thickness", "distance", "attenuation", "fill"):
            require_positive(name, getattr(self, name))
        if require_count("turns", self.turns, least=0) == 1 or self.fill > 1:
            raise InputError("A helix needs at least 2 turns, and fill must be at most 1.")

    @property
    def operator(self) -> LinearOperator:
        return self.attenuation / self.size * RayTransform(self.geometry())

    @property
    def gradient_noise(self) -> float:
        """As for `WeightedScanner`, since a row is as high as a slice is thick."""
        return self.attenuation / self.size * math.sqrt(self.photons * (self.views or 0))

    def geometry(self, finer: int = 1) -> ConeBeam:
        """`finer` divides the voxels and the detector's pixels."""
        slices, views = self.slices or 0, self.views or 0
        height, source = slices * self.thickness, self.distance * self.size
        turned = (np.arange(views * max(self.turns, 1)) + 0.5) / views
        rows, bins = (None, None) if self.sees_corners else (slices, self.size)
        angles, heights = turned * np.deg2rad(self.arc), None
        if self.turns:  # it starts and ends half a turn beyond the volume
            rows = math.ceil(slices / (self.turns - 1))
            angles = 2 * np.pi * turned
            heights = (turned - self.turns / 2) * height / (self.turns - 1)
        make = partial(
            ConeBeam, source_distance=source, detector_distance=source / 2, heights=heights
        )
        shape, voxel = np.array([slices, self.size, self.size]), np.array([self.thickness, 1, 1])
        whole = make(
            shape.tolist(), angles, rows, bins, 1.5, 1.5 * self.thickness, pixel_size=voxel.tolist()
        )
        counts = finer * whole.rows, finer * whole.bins
        sides = 1.5 / finer, whole.row_height / finer
        return make(
            (finer * shape).tolist(), angles, *counts, *sides, pixel_size=(voxel / finer).tolist()
        )

    def measure(self, volume: Tensor, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Line integrals and their counts. A volume of any shape is stretched to fit."""
        finer = self.attenuation / self.size * RayTransform(self.geometry(_FINER))
        shares = avg_pool2d(finer(self._scanned(volume)).neg_().exp_(), _FINER)
        counts = poisson(self.photons * math.exp(-self.air) * shares, seed)
        return (self.photons / counts.clamp(min=1)).log(), counts

    def truth(self, volume: Tensor) -> Tensor:
        """What a perfect reconstruction would be."""
        shape = self.slices, self.size, self.size
        return adaptive_avg_pool3d(self._scanned(volume)[None], shape)[0]

    def _scanned(self, volume: Tensor) -> Tensor:
        side, depth = _FINER * self.size, _FINER * (self.slices or 0)
        margin = air_margin(side, self.fill)
        shape = depth, side - 2 * margin, side - 2 * margin
        slices, rows, columns = map(min, shape, volume.shape)
        averaged = adaptive_avg_pool3d(volume[None, None], (slices, rows, columns))
        return pad(interpolate(averaged, shape, mode="trilinear")[0, 0], (margin,) * 4)


@dataclass(frozen=True)
class ConeBeamFamily(Family):
    """`pwls_problem`s on volumes, in which scan, dose, size and prior all vary.

    Training draws on phantoms and on crops of the `volumes`. The held-out problems are of phantoms.

    Args:
        volumes: Files or DICOM folders of CT volumes, in HU.
        shapes: Of (slices, size). This and the next six list their choices.
        phantoms: The share of phantoms, if there are volumes.

    `ConeScanner` and `WeightedCTFamily` explain the rest.
    """

    volumes: Sequence[PathLike] = ()
    shapes: Sequence[Sequence[int]] = ((32, 48), (24, 64), (12, 96))
    view_shares: Sequence[float] = (1, 1, 1, 2, 0.5)
    arcs: Sequence[float] = (360, 360, 360, 220)
    turns: Sequence[int] = (0, 0, 0, 0, 3)
    thicknesses: Sequence[float] = (1, 1, 1, 2)
    distances: Sequence[float] = (1.2, 1.2, 2, 3)
    priors: Sequence[str] = ("huber_tv",)
    photons: Sequence[float] = (3e3, 3e5)
    strengths: Sequence[float] = (0.2, 10)
    phantoms: float = 0.3
    samples: float = 0.3
    smallest_crop: float = 0.4

    def __post_init__(self) -> None:
        lists = "shapes", "view_shares", "arcs", "turns", "thicknesses", "distances", "priors"
        for name in lists:
            require_choices(name, getattr(self, name))
        if isinstance(self.volumes, str):
            raise InputError(f"volumes must be a list of paths, such as [{self.volumes}].")
        require_range("photons", self.photons)
        require_range("strengths", self.strengths)
        require_crop(self.smallest_crop)

    def batches(self, seed: int = 0, pool: int | None = None) -> Dataset[Batch]:
        return _PlacedSeeds(seed, pool)

    def training_problem(self, batch: Batch) -> Problem:
        return self._example(batch["seed"], batch["here"].device).problem

    def held_out(self, split: str, count: int | None = None, seed: int = 0) -> list[ExampleMaker]:
        return [partial(self._example, seed) for seed in held_out_seeds(split, count)]

    @cached_property
    def _patients(self) -> list[Tensor]:
        return [torch.tensor(1 + read_volume(path).values / 1000).relu() for path in self.volumes]

    def _example(self, seed: int, device: torch.device) -> Example:
        random = np.random.default_rng([seed, 1])
        slices, size = pick(random, self.shapes)
        views = usual_views(size, pick(random, self.view_shares))
        thickness, distance = pick(random, self.thicknesses), pick(random, self.distances)
        shape = thickness, distance, pick(random, self.turns)
        photons, strength = log_uniform(random, self.photons), log_uniform(random, self.strengths)
        scanner = ConeScanner(size, slices, views, pick(random, self.arcs), photons, *shape)
        if random.random() < self.samples:
            scanner = replace(scanner, **laboratory_traits(random))
        prior = usual_prior(pick(random, self.priors), scanner, strength)
        if self.volumes and seed >= FIRST_SEED["train"] and random.random() >= self.phantoms:
            volume = self._cropped(pick(random, self._patients), slices / size, random)
        else:
            volume = torch.tensor(
                ellipsoid_phantom([_FINER * n for n in (slices, size, size)], seed)
            )
        volume = volume.to(device)
        problem = pwls_problem(scanner.operator, *scanner.measure(volume, seed), prior)
        return Example(problem, scanner.truth(volume), _WINDOW)

    def _cropped(self, volume: Tensor, tallness: float, random: np.random.Generator) -> Tensor:
        side = max(round(min(volume.shape[1:]) * random.uniform(self.smallest_crop, 1)), 1)
        depth = min(max(round(side * tallness * random.uniform(0.5, 1)), 1), len(volume))
        for axis, length in enumerate((depth, side, side)):
            first = int(random.integers(volume.shape[axis] - length + 1))
            volume = volume.narrow(axis, first, length)
        return volume.rot90(int(random.integers(4)), (1, 2)).flip([0] * int(random.integers(2)))


class _PlacedSeeds(Seeds):
    """With a tensor, which Lightning moves to the device that the problem is to be posed on."""

    def __getitem__(self, index: int) -> Batch:
        return {**super().__getitem__(index), "here": torch.empty(0)}
