"""What all simulated scanners share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count
from deviopt.io.images.slices import Slice
from deviopt.operators import LinearOperator
from deviopt.problems import Problem
from deviopt.problems.family import Window
from deviopt.runtime.devices import CPU
from deviopt.runtime.limits import gigabytes_allowed
from deviopt.tomography.projectors import ParallelBeam, RayTransform

ProblemMaker = Callable[..., Problem]
_LEAST_COPIES = 20  # of the image, with the data


@dataclass(frozen=True)
class Simulator(ABC):
    """A way to turn images into noisy problems, for training and evaluation."""

    size: int = 128
    views: int | None = None

    layers: ClassVar[tuple[int, ...]] = ()
    """The axes of one slice that come before its rows and columns."""

    @property
    @abstractmethod
    def operator(self) -> LinearOperator:
        """The ray transform that its problems are built on."""

    @abstractmethod
    def pose(self, make_problem: ProblemMaker, images: Tensor, seed: int | None = None) -> Problem:
        """Scan the images, and hand what was measured to `make_problem`."""

    @abstractmethod
    def truth(self, images: Tensor) -> Tensor:
        """What a perfect reconstruction would be."""

    @abstractmethod
    def noisier(self, factor: float) -> Self:
        """The same scan with `factor` times the relative noise."""

    def window(self, hounsfield: Sequence[float]) -> Window | None:
        """A display window in the truth's values. With None the image decides."""
        return 1 + hounsfield[0] / 1000, 1 + hounsfield[1] / 1000

    def image_of(self, item: Slice) -> Tensor:
        """A slice at this size, if it is of the right kind."""
        return self._of_its_kind(item.image(self.size))

    def _of_its_kind(self, image: Tensor) -> Tensor:
        if image.shape[:-2] != self.layers:
            choices = "pet_phantoms or pet_volume" if self.layers else "phantoms, head or folder"
            raise InputError(f"{type(self).__name__} cannot scan these images. Set data={choices}.")
        return image


def poisson(means: Tensor, seed: int | None) -> Tensor:
    """Counts with these means. Without a seed they are fresh."""
    return torch.poisson(means.cpu(), generator_of(seed)).to(means)


@lru_cache(maxsize=8)
def half_turn(size: int, views: int, pixel_size: float) -> RayTransform:
    """Parallel views over 180°, with bins that are a pixel wide and cover the diagonal."""
    angles = (np.arange(views) + 0.5) * np.pi / views
    return RayTransform(ParallelBeam(size, angles, pixel_size=pixel_size))


def generator_of(seed: int | None) -> torch.Generator | None:
    """Without a seed, PyTorch's global one serves."""
    return None if seed is None else torch.Generator().manual_seed(seed)


def require_size(size: int, slices: int = 1) -> None:
    needed = _LEAST_COPIES * 4 * require_count("scan.size", size, least=2) ** 2 * slices / 1e9
    if needed > (allowed := gigabytes_allowed(None, CPU)):
        raise InputError(
            f"scan.size={size} needs over {needed:,.0f} GB of memory, and there are "
            f"{allowed:.0f} GB. Choose a smaller size."
        )
