"""Training problems. Each is fixed by a seed, so that a resumed run sees the same ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from deviopt.errors import InputError, require_count
from deviopt.families.simulator import ProblemMaker, Simulator
from deviopt.io.images.slices import Slice, resize
from deviopt.problems import Problem, TotalVariation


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
        for name, bounds in (("noise", self.noise), ("weight", self.weight)):
            if len(bounds) != 2 or not 0 < bounds[0] <= bounds[1]:
                raise InputError(f"vary.{name} must be [lowest, highest] above 0, not {bounds}.")

    def varied(self, images: Tensor, seed: int) -> Problem:
        """A training problem."""
        random = np.random.default_rng([seed, 1])
        noise, weight = (
            float(np.exp(random.uniform(*np.log(r)))) for r in (self.noise, self.weight)
        )
        views = max(round((self.scanner.views or 0) * random.choice(self.views)), 1)
        scanner = replace(self.scanner.noisier(noise), views=views)
        return scanner.pose(_reweighted(self.make_problem, weight), images, seed)

    def nominal(self, images: Tensor, seed: int) -> Problem:
        """A problem with the settings as they are given."""
        return self.scanner.pose(self.make_problem, images, seed)


def _reweighted(make: ProblemMaker, factor: float) -> ProblemMaker:
    given = make.keywords if isinstance(make, partial) else {}
    if factor == 1:
        return make
    if "weight" in given:
        return partial(make, weight=factor * given["weight"])
    if isinstance(prior := given.get("prior"), TotalVariation):
        return partial(make, prior=replace(prior, weight=factor * prior.weight))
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
        if not 0 < self.smallest_crop <= 1:
            raise InputError(f"smallest_crop must be in (0, 1], but is {self.smallest_crop}.")

    def __getitem__(self, index: int) -> dict[str, Any]:
        if self.pool is not None:
            lap, place = divmod(index, self.pool)
            index = int(np.random.default_rng([self.seed, lap, 2]).permutation(self.pool)[place])
        random = np.random.default_rng([self.seed, index])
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


class _Steps(Sampler[int]):
    """One process's next batch numbers. No two processes or steps share one.

    They follow the step count, since Lightning's count of epochs may slip when a run resumes.
    """

    def __init__(self, count: int, trainer: Trainer) -> None:
        self.count, self.trainer = count, trainer

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        first = self.trainer.global_step * self.trainer.accumulate_grad_batches
        for step in range(first, first + self.count):
            yield step * self.trainer.world_size + self.trainer.global_rank


class ScanDataModule(LightningDataModule):
    """Serves `batches` in epochs of `epoch_steps`, the interval of validation and checkpoints."""

    def __init__(self, batches: TrainingBatches, epoch_steps: int, workers: int = 0) -> None:
        super().__init__()
        self.batches, self.workers = batches, workers
        self.epoch_steps = require_count("epoch_steps", epoch_steps)

    def train_dataloader(self) -> DataLoader[dict[str, Any]]:
        assert self.trainer is not None
        steps = _Steps(self.epoch_steps, self.trainer)
        return DataLoader(self.batches, None, sampler=steps, num_workers=self.workers)
