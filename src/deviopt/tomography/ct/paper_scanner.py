"""The paper's simulated scan, with Gaussian noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import require_count, require_one_of, require_positive
from deviopt.operators import LinearOperator
from deviopt.problems import Problem
from deviopt.problems.family import Window
from deviopt.runtime.devices import set_up_on
from deviopt.tomography.ct.problems import huber_tv_problem
from deviopt.tomography.projectors import FanBeam, Geometry, ParallelBeam, RayTransform
from deviopt.tomography.simulation.scans import ScanFamily, Simulation
from deviopt.tomography.simulation.simulator import (
    ProblemMaker,
    Simulator,
    generator_of,
    require_size,
)
from deviopt.tomography.simulation.splits import Splits, phantom_splits

_DETECTOR_SPAN = 1.40625  # in image widths: the paper's 1000 bins of 0.72 pixels


@dataclass(frozen=True)
class Scanner(Simulator):
    """The scan of Banert, Rudzusika, Öktem and Adler at any size, with A scaled to norm 1.

    Args:
        views: By default 2·size, and the paper's 1000 at size 512. The same goes for `bins`.
        arc: The range of the views, in degrees.
        beam: "parallel", or "fan" with source and detector two image widths from the axis.
        noise: The Gaussian noise's standard deviation, as a share of mean|Ax|.
        gain: A factor on the images, and so on the data.

    >>> scanner = Scanner(size=16)
    >>> scanner.measure(torch.ones(16, 16), seed=0).shape
    torch.Size([32, 32])
    """

    bins: int | None = None
    arc: float = 360.0
    beam: str = "parallel"
    noise: float = 0.05
    gain: float = 1.0

    def __post_init__(self) -> None:
        require_size(self.size)
        for name in ("views", "bins"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, 1000 if self.size == 512 else 2 * self.size)
            require_count(f"scan.{name}", getattr(self, name))
        require_positive("scan.arc", self.arc)
        require_positive("scan.noise", self.noise, or_zero=True)
        require_positive("scan.gain", self.gain)
        require_one_of("scan.beam", self.beam, ("parallel", "fan"))

    @property
    def operator(self) -> LinearOperator:
        """A, with norm 1."""
        return _operator(self.size, self.views, self.bins, self.arc, self.beam)

    def measure(self, images: Tensor, seed: int | None = None) -> Tensor:
        """Noisy data. Without a seed the noise is fresh."""
        with set_up_on(images.device):
            clean = self.operator(self.gain * images)
        noise = torch.randn(clean.shape, generator=generator_of(seed)).to(clean)
        return clean + self.noise * clean.abs().mean((-2, -1), keepdim=True) * noise

    def pose(self, make_problem: ProblemMaker, images: Tensor, seed: int | None = None) -> Problem:
        y = self.measure(images, seed)
        return make_problem(self.operator, y)

    def truth(self, images: Tensor) -> Tensor:
        return self.gain * images

    def noisier(self, factor: float) -> Self:
        return replace(self, noise=factor * self.noise)

    def window(self, hounsfield: Sequence[float]) -> Window:
        low, high = (self.gain * (1 + value / 1000) for value in hounsfield)
        return low, high


@lru_cache(maxsize=8)
def _operator(size: int, views: int, bins: int, arc: float, beam: str) -> LinearOperator:
    angles = (np.arange(views) + 0.5) * np.deg2rad(arc) / views
    width, far = _DETECTOR_SPAN * size / bins, 2.0 * size
    geometry: Geometry = ParallelBeam(size, angles, bins, width)
    if beam == "fan":
        geometry = FanBeam(
            size, angles, bins, 2 * width, source_distance=far, detector_distance=far
        )
    return RayTransform(geometry).normalized()


class CTFamily(ScanFamily):
    """`problem(A, y)` for noisy CT scans. `scan` holds the settings of a `Scanner`.

    >>> CTFamily(size=16)(seed=0).shape
    (16, 16)
    """

    def __init__(
        self, problem: ProblemMaker = huber_tv_problem, splits: Splits | None = None, **scan: Any
    ) -> None:
        scanner = Scanner(**scan)
        super().__init__(Simulation(scanner, problem), splits or phantom_splits(size=scanner.size))
