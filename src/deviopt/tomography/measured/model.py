"""The problems that a measured scan poses."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from deviopt.devices import set_up_device
from deviopt.errors import require_positive
from deviopt.files import PathLike
from deviopt.problems import Problem
from deviopt.solvers import Solver
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.projectors import RayTransform

Device = torch.device | str


@dataclass(frozen=True)
class ModelOptions:
    """How to pose a scan's problem.

    Args:
        weight: The regulariser's. By default `strength` times an estimate.
        nonnegative: For "pwls" and a cone beam, whether to keep the image at zero or above.
        background: For PET, the mean randoms and scatter: a number, or a file like the counts'.
        attenuation: For PET, a file like the counts' of factors from 0 to 1.
        resolution: For PET, the FWHM of the scanner's blur, in the unit of `bin_width`.
        guide: For PET, an MR or CT volume. It is resampled if it and `grid` have an affine.
        grid: A NIfTI file of the image's shape, whose affine says where the image lies.
        spectra: For spectral CT, a table of the open beam; `materials` are names or a table.
            See `spectral_model`.
        fit: For spectral CT, as `tv_bounds` is. See `spectral_problem`.
    """

    weight: float | None = None
    strength: float = 1.0
    background: PathLike | float | None = None
    attenuation: PathLike | None = None
    resolution: float | None = None
    guide: PathLike | None = None
    grid: PathLike | None = None
    spectra: PathLike | None = None
    materials: PathLike | Sequence[str] | None = None
    tv_bounds: Sequence[float] | None = None
    fit: str | None = None
    nonnegative: bool = True

    def weight_or(self, estimate: float) -> float:
        """The given weight, or `strength` times the estimate, to four digits."""
        if self.weight is not None:
            return require_positive("weight", self.weight)
        return float(f"{require_positive('strength', self.strength) * estimate:.4g}")


class ScanModel(ABC):
    """One kind of problem for each slice of a scan."""

    problems: ClassVar[tuple[str, ...]]
    """The names that it answers to, the most usual first."""
    takes: ClassVar[tuple[str, ...]]
    """The `ModelOptions` that it reads."""
    reader: ClassVar[type[MeasuredScan]] = MeasuredScan

    iterations, tolerance = 200, 1e-3

    def __init__(self, scan: MeasuredScan, name: str, options: ModelOptions) -> None:
        self.scan, self.name, self.options = scan, name, options

    @cached_property
    def transform(self) -> RayTransform:
        """Of one slice."""
        return RayTransform(self.scan.padded_geometry)

    def __len__(self) -> int:
        return len(self.scan)

    def posing(self, name: str) -> Self:
        """The model of another of its problems, with the same files open."""
        other = copy(self)
        other.name = name
        vars(other).pop("settings", None)
        return other

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the output."""
        return (len(self), *self.scan.geometry.image_shape)[len(self) == 1 :]

    @property
    def units(self) -> str:
        """Of the output."""
        return "1/mm" if self.scan.pixel_size else "1/pixel"

    def describe(self) -> dict[str, Any]:
        """The scan and the output, as plain values."""
        return {"scan": self.scan.describe(), "image": {"shape": self.shape, "units": self.units}}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as plain values."""
        return {}

    @abstractmethod
    def problem(self, index: int, device: Device = "cpu") -> Problem:
        """One slice's problem."""

    def specimen(self) -> Problem:
        """A problem of the same kind, by which to tell whether a solver fits."""
        return self.problem(0, set_up_device())

    def problems_in(self, start: int, stop: int, device: Device) -> list[Problem]:
        """The problems of some slices, as one batch if they can share an operator."""
        return [self.problem(index, device) for index in range(len(self))[start:stop]]

    def fit(self, start: int, images: Tensor) -> Fit | None:
        """How well some slices, from `start` on and as they were solved, explain their readings."""
        return None

    @property
    def usual_problem(self) -> str:
        """The one to pose when the user names neither a problem nor a solver."""
        return self.name

    @abstractmethod
    def default_solver(self) -> Solver[Any] | str:
        """A solver, or the name of a shipped one."""


def digest(*parts: Tensor) -> str:
    """A short text that tells some values from others."""
    return digest_of_all(parts)


def digest_of_all(parts: Iterable[Tensor]) -> str:
    """`digest`, for more values than fit in memory together."""
    running = hashlib.sha256()
    for part in parts:
        running.update(part.detach().cpu().numpy().tobytes())
    return running.hexdigest()[:16]
