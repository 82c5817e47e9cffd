"""The problems that a measured scan poses."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from deviopt.errors import require_positive
from deviopt.io.images.nifti import Affine
from deviopt.problems import Problem
from deviopt.problems.ridge import load_prior
from deviopt.runtime.devices import set_up_device
from deviopt.solvers.stopping import ACCURACY
from deviopt.solvers.weights import choose_weight, require_auto
from deviopt.storage.files import PathLike
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.projectors import RayTransform

Device = torch.device | str


@dataclass(frozen=True)
class ModelOptions:
    """How to pose a scan's problem.

    Args:
        weight: The regulariser's. By default `strength` times an estimate from the noise, or with
            "auto" times what `choose_weight` finds for the middle slice.
        prior_file: For "ridge", a trained prior in place of ridge-ct.
        nonnegative: For "pwls" and a cone beam, whether to keep the image at zero or above.
        background: For PET, the mean randoms and scatter: a number, or a file like the counts'.
        attenuation: For PET, a file like the counts' of factors from 0 to 1.
        resolution: For PET, the FWHM of the scanner's blur, in the unit of `bin_width`.
        guide: For PET, an MR or CT volume. It is resampled if it and `grid` have an affine.
        grid: A NIfTI file of the image's shape, whose affine says where the image lies.
        spectra: For spectral CT, a table of the open beam; `materials` are names or a table.
            See `spectral_model`.
        fit: For spectral CT, as `tv_bounds` is. See `spectral_problem`.
        ring_radius: For PET in mm, if the lines are those between crystals, and not evened out.
        gaps: For PET, whether to leave out lines that count nothing beside others that count
            much. By default they are, with a warning.
    """

    weight: float | str | None = None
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
    ring_radius: float | None = None
    gaps: bool | None = None
    prior_file: PathLike | None = None

    def weight_or(self, estimate: float) -> float:
        """The given weight, or `strength` times the estimate, to four digits."""
        if not isinstance(self.weight, str | None):
            return require_positive("weight", self.weight)
        return float(f"{require_positive('strength', self.strength) * estimate:.4g}")


class Scales(NamedTuple):
    weight: float
    """The unit in which recipes give a weight."""
    delta: float = 0.0
    """The difference below which a volume's prior should be a parabola; for a slice, the most."""


@dataclass(frozen=True)
class Recipe:
    """How one kind of problem is posed, weighted and stopped: a row of `RECIPES`.

    Args:
        model: Reads the scan.
        pose: Makes the problem, or for PET the prior, from what the model hands it.
        weight: Estimates the prior's. `constants` gives its other settings, from the weight chosen.
        is_weighted: Whether readings count by their precision, and x has a bound.
        solver: By default the first that `recommend` gives.
        iterations: The most to take, unless the `accuracy` or the `tolerance` is met.
    """

    model: type["ScanModel"]
    pose: Callable[..., Any]
    weight: Callable[[Scales], float] | None = None
    constants: Callable[[float, Scales], dict[str, float]] = lambda *_: {}
    is_weighted: bool = False
    has_fbp: bool = True
    solver: str | None = None
    iterations: int = 3000
    accuracy: float | None = ACCURACY
    tolerance: float | None = None


class Posed(NamedTuple):
    """The problems of some slices, and the check of their images against the readings."""

    problems: list[Problem]
    fit: Callable[[Tensor], Fit | None]


@dataclass(eq=False)
class ScanModel(ABC):
    """One kind of problem for each slice of a scan. Its `Recipe` says how it is posed."""

    takes: ClassVar[tuple[str, ...]]
    """The `ModelOptions` that it reads."""
    reader: ClassVar[type[MeasuredScan]] = MeasuredScan

    scan: MeasuredScan
    recipes: Mapping[str, Recipe]
    name: str
    options: ModelOptions

    def __post_init__(self) -> None:  # noqa: B027
        """Open what else it reads."""

    @property
    def recipe(self) -> Recipe:
        return self.recipes[self.name]

    @property
    def problems(self) -> tuple[str, ...]:
        """The names that it answers to, the most usual first."""
        return tuple(name for name, one in self.recipes.items() if isinstance(self, one.model))

    @cached_property
    def transform(self) -> RayTransform:
        return RayTransform(self.scan.padded_geometry)

    def __len__(self) -> int:
        return len(self.scan)

    def posing(self, name: str) -> Self:
        """The model of another of its problems, with the same files open."""
        other = copy(self)
        other.name = name
        for known in ("settings", "_first_problem"):
            vars(other).pop(known, None)
        return other

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.scan.geometry.image_shape)[len(self) == 1 :]

    @property
    def units(self) -> str:
        return "1/mm" if self.scan.pixel_size else "1/pixel"

    def doubts(self) -> list[str]:
        """Reasons why an image could be wrong even if it fits the data."""
        return self.scan.doubts()

    @property
    def affine(self) -> Affine | None:
        """Where the output lies in a patient, if that is known."""
        return None

    def describe(self) -> dict[str, Any]:
        return {"scan": self.scan.describe(), "image": {"shape": self.shape, "units": self.units}}

    @cached_property
    def settings(self) -> dict[str, Any]:
        return self._constants()

    def _constants(self) -> dict[str, Any]:
        if (estimate := self.recipe.weight) is None:
            return {}
        estimated = estimate(scales := self._scales()) or 1.0  # any weight suits a blank scan
        if isinstance(self.options.weight, str):
            require_auto(self.options.weight)
            estimated = choose_weight(self._middle_problem, estimated)
        weight = self.options.weight_or(estimated)
        bound = {"nonnegative": self.options.nonnegative} if self.recipe.is_weighted else {}
        return {"weight": weight, **self.recipe.constants(weight, scales), **self._prior(), **bound}

    def _prior(self) -> dict[str, str]:
        """A learned one's source, and what tells its filters from others when a run resumes."""
        if self.name != "ridge":
            return {}
        source = str(self.options.prior_file or "ridge-ct")
        return {"prior": source, "filters": digest(*load_prior(source).state_dict().values())}

    def _middle_problem(self, weight: float) -> Problem:
        model = self.posing(self.name)
        model.options = replace(self.options, weight=weight)
        return model.problem(len(self) // 2, set_up_device())

    def _scales(self) -> Scales:
        return Scales(1.0)

    @abstractmethod
    def posed(self, start: int, stop: int, device: Device) -> Posed:
        """Some slices, as one batch if they can share an operator."""

    def each_posed(self, spans: Sequence[range], device: Device) -> Iterator[Posed]:
        return (self.posed(span.start, span.stop, device) for span in spans)

    def rows_of(self, span: range) -> range:
        """Those of the scan's chosen rows that some of its problems are made from."""
        return span if len(self) > 1 else range(len(self.scan))

    def problem(self, index: int, device: Device = "cpu") -> Problem:
        return self.posed(index, index + 1, device).problems[0]

    def trial_problem(self) -> Problem:
        """A problem of the same kind, by which to tell whether a solver fits."""
        return self._first_problem

    @cached_property
    def _first_problem(self) -> Problem:
        return self.problem(0, set_up_device())

    @property
    def usual_problem(self) -> str:
        """The one to pose when the user names neither a problem nor a solver."""
        return self.name


def digest(*parts: Tensor) -> str:
    return digest_of_all(parts)


def digest_of_all(parts: Iterable[Tensor]) -> str:
    """`digest`, for more values than fit in memory together."""
    running = hashlib.sha256()
    for part in parts:
        running.update(part.detach().cpu().numpy().tobytes())
    return running.hexdigest()[:16]
