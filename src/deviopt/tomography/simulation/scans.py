"""Families that scan images: what CT, PET and spectral CT share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from deviopt.errors import InputError, require_count, require_share
from deviopt.io.images.slices import Slice, resize
from deviopt.problems import Prior, Problem
from deviopt.problems.family import Batch, Example, ExampleMaker, Family, draw, evenly_chosen
from deviopt.tomography.simulation.draws import log_uniform, require_range
from deviopt.tomography.simulation.simulator import ProblemMaker, Simulator
from deviopt.tomography.simulation.splits import Splits


@dataclass(frozen=True)
class Simulation:
    """Turns images into a problem, with settings drawn from ranges of factors.

    `noise` and `weight` are (lowest, highest), drawn log-uniformly. `views` lists its choices.
    """

    scanner: Simulator
    make_problem: ProblemMaker
    noise: Sequence[float] = (1.0, 1.0)
    weight: Sequence[float] = (1.0, 1.0)
    views: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        require_range("vary.noise", self.noise)
        require_range("vary.weight", self.weight)

    def varied(self, images: Tensor, seed: int) -> Problem:
        random = np.random.default_rng([seed, 1])
        noise, weight = log_uniform(random, self.noise), log_uniform(random, self.weight)
        views = max(round((self.scanner.views or 0) * random.choice(self.views)), 1)
        scanner = replace(self.scanner.noisier(noise), views=views)
        return scanner.pose(_reweighted(self.make_problem, weight), images, seed)


def _reweighted(make: ProblemMaker, factor: float) -> ProblemMaker:
    given = make.keywords if isinstance(make, partial) else {}
    if factor == 1:
        return make
    if "weight" in given:
        return partial(make, weight=factor * given["weight"])
    if isinstance(prior := given.get("prior"), Prior) and hasattr(prior, "weight"):
        return partial(make, prior=prior.reweighted(factor * prior.weight))
    raise InputError("vary.weight needs a problem whose config sets `weight`.")


@dataclass(frozen=True)
class TrainingBatches(Dataset[dict[str, Any]]):
    """An endless sequence of image batches, each with the seed for its scan.

    With a `pool`, only that many different batches occur, so that each one's F* can be reused.
    `smallest_crop` < 1 zooms into a random square of at least that share of the side.
    """

    slices: Sequence[Slice]
    size: int
    batch_size: int = 1
    seed: int = 0
    pool: int | None = None
    smallest_crop: float = 1.0

    def __post_init__(self) -> None:
        require_count("batch_size", self.batch_size)
        require_count("pool", 1 if self.pool is None else self.pool)
        require_share("smallest_crop", self.smallest_crop)

    def __getitem__(self, index: int) -> dict[str, Any]:
        random = draw(self.seed, index, self.pool)
        chosen = random.integers(len(self.slices), size=self.batch_size)
        images = [self._crop(self.slices[i].image(), random) for i in chosen]
        return {"images": torch.stack(images), "seed": int(random.integers(2**31))}

    def _crop(self, image: Tensor, random: np.random.Generator) -> Tensor:
        if self.smallest_crop < 1:
            side = max(round(min(image.shape[-2:]) * random.uniform(self.smallest_crop, 1)), 1)
            top, left = (random.integers(length - side + 1) for length in image.shape[-2:])
            image = image[..., top : top + side, left : left + side]
            image = image.rot90(int(random.integers(4)), (-2, -1))
        return resize(image, self.size)


class ImageFamily(Family):
    splits: Splits

    def held_out(self, split: str, count: int | None = None, seed: int = 0) -> list[ExampleMaker]:
        slices = self.splits.named(split)
        chosen = evenly_chosen(len(slices), count)
        return [partial(self._example, slices[index], (seed << 20) + index) for index in chosen]

    @property
    def has_validation(self) -> bool:
        return bool(self.splits.val)

    @abstractmethod
    def _example(self, item: Slice, seed: int, device: torch.device) -> Example: ...


@dataclass(frozen=True)
class ScanFamily(ImageFamily):
    """Simulated scans of a data set's images. `window` is the range of HU that pictures show."""

    simulation: Simulation
    splits: Splits
    batch_size: int = 1
    smallest_crop: float = 1.0
    window: Sequence[float] = (-200, 400)

    @property
    def problem_names(self) -> list[str]:
        make = self.simulation.make_problem
        name = getattr(make.func if isinstance(make, partial) else make, "__name__", "")
        return [name.removesuffix("_problem")] * name.endswith("_problem")

    def batches(self, seed: int = 0, pool: int | None = None) -> TrainingBatches:
        slices, scanner = self.splits.named("train"), self.simulation.scanner
        scanner.image_of(slices[0])  # refuses images of another kind
        return TrainingBatches(
            slices, scanner.size, self.batch_size, seed, pool, self.smallest_crop
        )

    def training_problem(self, batch: Batch) -> Problem:
        return self.simulation.varied(batch["images"], batch["seed"])

    def training_example(self, batch: Batch) -> Example:
        return Example(self.training_problem(batch), self.simulation.scanner.truth(batch["images"]))

    def _example(self, item: Slice, seed: int, device: torch.device) -> Example:
        scanner = self.simulation.scanner
        images = scanner.image_of(item).to(device)
        problem = scanner.pose(self.simulation.make_problem, images, seed)
        return Example(problem, scanner.truth(images), scanner.window(self.window))
