"""Simulated PET. A slice has three layers: activity, density (water is 1) and a guide."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

from torch import Tensor

from deviopt.errors import InputError, require_count, require_positive
from deviopt.operators import GaussianBlur, LinearOperator
from deviopt.problems import Problem, TotalVariation
from deviopt.tomography.pet.problem import emission_operator, pet_problem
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

_WATER = 0.0096  # per mm at 511 keV
_BONE_SLOPE = 0.55  # above water, attenuation at 511 keV rises more slowly than CT numbers do
_SCATTER_WIDTH = 80.0  # mm


@dataclass(frozen=True)
class PetScanner(Simulator):
    """Attenuation, blur, randoms, scatter and Poisson counts, for one slice at a time.

    Args:
        field_of_view: The image's width in mm; `resolution` is the blur's FWHM in mm.
        counts: The expected number of true coincidences.
        randoms: A flat background, as a share of `counts`; `scatter` is a broad blur of the trues.
        guided: Hand the slice's guide to the problem.
    """

    views: int = 200
    field_of_view: float = 256.0
    resolution: float = 4.0
    counts: float = 1e6
    randoms: float = 0.2
    scatter: float = 0.3
    guided: bool = False

    layers: ClassVar[tuple[int, ...]] = (3,)

    def __post_init__(self) -> None:
        require_size(self.size)
        require_count("scan.views", self.views)
        for name in ("field_of_view", "counts", "resolution", "randoms", "scatter"):
            is_optional = name not in ("field_of_view", "counts")
            require_positive(f"scan.{name}", getattr(self, name), or_zero=is_optional)

    @property
    def operator(self) -> RayTransform:
        return half_turn(self.size, self.views, self.field_of_view / self.size)

    def attenuation(self, images: Tensor) -> Tensor:
        """The share of each line's photon pairs that get through."""
        if images.shape[:-2].numel() != 3:
            raise InputError("Each PET slice has its own operator. Set batches.batch_size=1.")
        density = images[..., 1, :, :].reshape(images.shape[-2:])
        return (-self.operator(attenuation_of(density))).exp()

    def system(self, images: Tensor) -> LinearOperator:
        """A for this slice."""
        return emission_operator(self.operator, self.attenuation(images), self.resolution)

    def measure(self, images: Tensor, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """The counts, and the mean of their background."""
        return self._measured(self.system(images), images, seed)

    def pose(self, make_problem: ProblemMaker, images: Tensor, seed: int | None = None) -> Problem:
        options = {"guide": images[..., 2, :, :].reshape(images.shape[-2:])} if self.guided else {}
        A, pixel_size = self.system(images), self.operator.geometry.pixel_size
        return make_problem(A, *self._measured(A, images, seed), pixel_size=pixel_size, **options)

    def truth(self, images: Tensor) -> Tensor:
        return self._emitted(self.system(images), images)

    def noisier(self, factor: float) -> Self:
        return replace(self, counts=self.counts / factor**2)

    def window(self, hounsfield: Sequence[float]) -> None:
        return None

    def _measured(
        self, A: LinearOperator, images: Tensor, seed: int | None
    ) -> tuple[Tensor, Tensor]:
        trues = A(self._emitted(A, images))
        width = _SCATTER_WIDTH / self.operator.geometry.bin_width
        spread = GaussianBlur((1, trues.shape[-1]), width)(trues.unsqueeze(-2)).squeeze(-2)
        shares = self.scatter * spread / spread.sum() + self.randoms / trues.numel()
        return poisson(trues + self.counts * shares, seed), self.counts * shares

    def _emitted(self, A: LinearOperator, images: Tensor) -> Tensor:
        activity = images[..., 0, :, :]
        if not activity.any():
            raise InputError("A slice holds no activity, so it gives no counts. Leave it out.")
        return activity * (self.counts / A(activity).sum())


def attenuation_of(density: Tensor) -> Tensor:
    """Per mm at 511 keV, from a CT image in which water is 1."""
    return _WATER * (density - (1 - _BONE_SLOPE) * (density - 1).relu())


_PET_WITH_TV = partial(pet_problem, prior=TotalVariation(0.003))


class PETFamily(ScanFamily):
    """`problem(A, counts, background)`, by default with TV. `scan` sets up a `PetScanner`."""

    def __init__(
        self, problem: ProblemMaker = _PET_WITH_TV, splits: Splits | None = None, **scan: Any
    ) -> None:
        scanner = PetScanner(**scan)
        splits = splits or phantom_splits(size=scanner.size, kind="emission")
        super().__init__(Simulation(scanner, problem), splits)
