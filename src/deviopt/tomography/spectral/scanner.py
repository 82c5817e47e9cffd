"""Simulated spectral CT, from CT images split into bone and soft tissue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems import Problem
from deviopt.storage.files import PathLike
from deviopt.tomography.projectors import RayTransform
from deviopt.tomography.simulation.scans import ScanFamily, Simulation
from deviopt.tomography.simulation.simulator import (
    ProblemMaker,
    Simulator,
    half_turn,
    poisson,
    require_size,
)
from deviopt.tomography.simulation.splits import Splits, phantom_splits
from deviopt.tomography.spectral.likelihoods import SpectralModel
from deviopt.tomography.spectral.problem import spectral_problem, variations
from deviopt.tomography.spectral.xray_tables import spectral_model

_SOFT, _DENSEST_SOFT, _BONE = 1.04, 1.1, 2.6  # 1 + HU/1000


@dataclass(frozen=True)
class SpectralScanner(Simulator):
    """Counts in energy windows. The maps are bone, then soft tissue; 1 is the material itself.

    Args:
        field_of_view: The image's width in mm.
        photons: Per ray in the open beam, over all windows.
        noisy: If false, the counts are their means.
        tv_factors: Each map's TV bound as a multiple of the truth's. None leaves the bounds out.

    `spectral_model` explains the rest.
    """

    views: int = 128
    field_of_view: float = 200.0
    photons: float = 1e6
    noisy: bool = True
    tv_factors: Sequence[float] | None = (1.0, 1.0)
    materials: PathLike | Sequence[str] = ("bone", "brain")
    spectra: PathLike | None = None
    voltage: float = 120.0
    filtration: float = 4.0
    thresholds: Sequence[float] = (20.0, 65.0)

    def __post_init__(self) -> None:
        require_size(self.size)
        require_count("scan.views", self.views)
        require_positive("scan.field_of_view", self.field_of_view)
        if self.tv_factors is not None and len(self.tv_factors) != 2:
            raise InputError("scan.tv_factors must be [bone, soft tissue], or null.")

    @property
    def operator(self) -> RayTransform:
        return half_turn(self.size, self.views, self.field_of_view / self.size)

    @cached_property
    def model(self) -> SpectralModel:
        names = ("voltage", "filtration", "thresholds", "photons")
        model = spectral_model(self.materials, self.spectra, **{n: getattr(self, n) for n in names})
        if model.materials != 2:
            raise InputError("A CT image splits into two materials: name bone, then soft tissue.")
        return model

    def measure(self, images: Tensor, seed: int | None = None) -> Tensor:
        """Counts (..., windows, views, bins)."""
        means = self.model(self.operator(self.truth(images)))
        return poisson(means, seed) if self.noisy else means

    def pose(self, make_problem: ProblemMaker, images: Tensor, seed: int | None = None) -> Problem:
        bounds = None
        if self.tv_factors is not None:
            sizes = variations(self.truth(images)).view(-1, 2).amax(0).clamp(min=1e-6)
            bounds = (sizes * sizes.new_tensor(self.tv_factors)).tolist()
        return make_problem(self.operator, self.measure(images, seed), self.model, bounds)

    def truth(self, images: Tensor) -> Tensor:
        bone = (images - _DENSEST_SOFT).relu() / (_BONE - _DENSEST_SOFT)
        soft = images.clamp(max=_DENSEST_SOFT) / _SOFT * (1 - bone).relu()
        return torch.stack([bone, soft], dim=-3)

    def noisier(self, factor: float) -> Self:
        return replace(self, photons=self.photons / factor**2)


class SpectralFamily(ScanFamily):
    """`problem(A, counts, model, tv_bounds)` for heads. `scan` sets up a `SpectralScanner`."""

    def __init__(
        self, problem: ProblemMaker = spectral_problem, splits: Splits | None = None, **scan: Any
    ) -> None:
        scanner = SpectralScanner(**scan)
        splits = splits or phantom_splits(size=scanner.size, kind="head")
        super().__init__(Simulation(scanner, problem), splits)
