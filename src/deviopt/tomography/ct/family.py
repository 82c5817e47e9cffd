"""The two presets of `RandomScans`: slices of a data set, and volumes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from deviopt.errors import InputError
from deviopt.io.images.slices import Slice
from deviopt.io.images.volumes import read_volume
from deviopt.operators import LinearOperator
from deviopt.problems import Problem
from deviopt.problems.family import FIRST_SEED, Batch, Example, SeededFamily
from deviopt.storage.files import PathLike
from deviopt.tomography.ct.random_scans import RandomScans
from deviopt.tomography.ct.scanner import FINER
from deviopt.tomography.simulation.draws import pick
from deviopt.tomography.simulation.phantoms import ellipsoid_phantom
from deviopt.tomography.simulation.scans import ImageFamily, TrainingBatches
from deviopt.tomography.simulation.simulator import ProblemMaker
from deviopt.tomography.simulation.splits import Splits, phantom_splits

_WINDOW = 0.8, 1.4  # −200 to 400 HU


@dataclass(frozen=True)
class WeightedCTFamily(RandomScans, ImageFamily):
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
    batch_size: int = field(default=1, kw_only=True)

    draws = "sizes view_shares arcs beams priors photons strengths metal unweighted samples"

    def batches(self, seed: int = 0, pool: int | None = None) -> Dataset[Batch]:
        slices, size = self.splits.named("train"), FINER * max(self.sizes)
        return TrainingBatches(slices, size, self.batch_size, seed, pool, self.smallest_crop)

    def training_example(self, batch: Batch) -> Example:
        return self._scanned(batch["images"].squeeze(0), batch["seed"])

    def _example(self, item: Slice, seed: int, device: torch.device) -> Example:
        return self._scanned(item.image().to(device), seed)

    def _scanned(self, image: Tensor, seed: int) -> Example:
        scanner, make = self.drawn(np.random.default_rng([seed, 1]))
        return Example(scanner.pose(make, image, seed), scanner.truth(image), _WINDOW)


@dataclass(frozen=True)
class ConeBeamFamily(RandomScans, SeededFamily):
    """`pwls_problem`s on volumes, in which scan, dose, size and prior all vary.

    Training draws on phantoms and on crops of the `volumes`. The held-out problems are of phantoms.

    Args:
        volumes: Files or DICOM folders of CT volumes, in HU.
        shapes: Of (slices, size). This and the next six list their choices.
        phantoms: The share of phantoms, if there are volumes.
        long: The share of circular scans whose object is longer than the detector, or nearly so.
        level: The share whose readings all have one weight, as line integrals in a file do.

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
    long: float = field(default=0.0, kw_only=True)
    level: float = field(default=0.0, kw_only=True)

    draws = "shapes view_shares thicknesses distances turns photons strengths arcs samples priors"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.volumes, str):
            raise InputError(f"volumes must be a list of paths, such as [{self.volumes}].")

    @cached_property
    def _patients(self) -> list[Tensor]:
        return [torch.tensor(1 + read_volume(path).values / 1000).relu() for path in self.volumes]

    def example(self, seed: int, device: torch.device) -> Example:
        scanner, make = self.drawn(random := np.random.default_rng([seed, 1]))
        slices, size = scanner.slices or 0, scanner.size
        if self.volumes and seed >= FIRST_SEED["train"] and random.random() >= self.phantoms:
            volume = self._cropped(pick(random, self._patients), slices / size, random).to(device)
        else:
            shape = [FINER * n for n in (slices, size, size)]
            volume = torch.tensor(ellipsoid_phantom(shape, seed), device=device)
        if not scanner.turns and (random := np.random.default_rng([seed, 2])).random() < self.long:
            scanner = replace(scanner, is_long=True, sees_corners=False)
            volume = _as_a_long_object(volume, random)
        if np.random.default_rng([seed, 3]).random() < self.level:
            make = partial(_with_one_weight, make)
        return Example(scanner.pose(make, volume, seed), scanner.truth(volume), _WINDOW)

    def _cropped(self, volume: Tensor, tallness: float, random: np.random.Generator) -> Tensor:
        side = max(round(min(volume.shape[1:]) * random.uniform(self.smallest_crop, 1)), 1)
        depth = min(max(round(side * tallness * random.uniform(0.5, 1)), 1), len(volume))
        for axis, length in enumerate((depth, side, side)):
            first = int(random.integers(volume.shape[axis] - length + 1))
            volume = volume.narrow(axis, first, length)
        return volume.rot90(int(random.integers(4)), (1, 2)).flip([0] * int(random.integers(2)))


def _as_a_long_object(volume: Tensor, random: np.random.Generator) -> Tensor:
    """Some are dense rods, most stay in the field of view, and some end where few views see."""
    if random.random() < 0.2:
        volume = 1 + 0.3 * (volume - 1)
    if random.random() < 0.85:
        down, across = (torch.linspace(-1, 1, n, device=volume.device) for n in volume.shape[1:])
        volume = volume * (torch.hypot(down[:, None], across) < random.uniform(0.85, 0.98))
    ends = (round(len(volume) * random.uniform(0, 0.2)) * (random.random() < 0.4) for _ in "zz")
    return pad(volume, (0, 0, 0, 0, *ends))


def _with_one_weight(make: ProblemMaker, A: LinearOperator, y: Tensor, counts: Tensor) -> Problem:
    return make(A, y, 1 / float((1 / counts.clamp(min=1)).mean()))
