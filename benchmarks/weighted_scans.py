"""The scans of the weighted CT benchmarks."""

import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import torch
from optima import cached, hounsfield, minimised

import deviopt as dv
from deviopt.evaluation.race import Case
from deviopt.io.images.volumes import read_volume
from deviopt.problems.family import held_out_seeds
from deviopt.tomography.ct.scanner import usual_prior
from deviopt.tomography.measured.scan import MeasuredScan

VARIANTS = {  # of the scanner at 256², and the factor on the prior's weight
    "as usual": ({}, 1),
    "60 views": ({"views": 60}, 1),
    "a 120° arc": ({"arc": 120}, 1),
    "5e3 photons": ({"photons": 5e3}, 1),
    "fan beam": ({"beam": "fan", "arc": 360}, 1),
    "a tenth of the weight": ({}, 0.1),
    "ten times the weight": ({}, 10),
    "q-GGMRF": ({}, 1),
    "metal": ({"metal": 2}, 1),
    "measured": ({}, 1),
}


@dataclass(frozen=True)
class Scan:
    factor: float
    geometry: dv.Geometry
    y: torch.Tensor
    counts: torch.Tensor
    prior: dv.Prior
    support: torch.Tensor | None = None

    def problem(self, dtype: torch.dtype = torch.float32) -> dv.Problem:
        A = self.factor * dv.RayTransform(self.geometry)
        data = self.y.to(dtype), self.counts.to(dtype)
        return dv.pwls_problem(A, *data, self.prior, support=self.support)

    def minimiser(self) -> torch.Tensor:
        """For a smooth prior, a solver of another kind than `subsets-ct` ends the run."""

        def converged() -> torch.Tensor:
            if dv.GuardedQuasiNewton.needs(self.problem()):
                return minimised(self.problem, dv.GuardedSubsets())
            with warnings.catch_warnings(action="ignore", category=dv.NotConvergedWarning):
                near = dv.solve(self.problem(), "subsets-ct", 100, accuracy=1e-4, history=False).x
            is_cone = isinstance(self.geometry, dv.ConeBeam)
            return minimised(self.problem, "guarded-ct-3d" if is_cone else "guarded-ct", near)

        return cached(
            converged, (self.prior, self.geometry, self.support is None), self.y, self.counts
        )

    def case(self) -> Case:
        """To within 1 HU of the minimiser."""
        target = self.minimiser().float()
        return Case(0, self.problem(), miss=lambda state: hounsfield(state.x, target))


def simulated(scanner: dv.WeightedScanner, prior: dv.Prior, folder: Path, index: int) -> Scan:
    factor, transform = scanner.operator.unscaled()
    data = scanner.measure(scanner.image_of(dv.open_images(folder)[index]), seed=index)
    return Scan(factor, transform.geometry, *data, prior)


def measured(folder: Path, size: int, prior: str) -> Iterator[Scan]:
    """Binned down, with the dose judged from the noise, and the object's bright part set to 1."""
    for path in [folder / "tooth.h5", *sorted(folder.glob("htc*_full.mat"))]:
        scan = MeasuredScan(path)
        geometry, binning = copy(scan.geometry), scan.bins // size
        geometry.image_shape, geometry.bins = (size, size), scan.bins // binning
        geometry.pixel_size *= scan.bins / size
        geometry.bin_width *= binning
        photons = binning / scan.noise**2
        for y in torch.nn.functional.avg_pool1d(scan.sinograms(), binning):
            factor = float(dv.fbp(geometry, y, "hann").quantile(0.95))
            # The usual rule, for a simulated scan whose data gradient has the same noise.
            alike = photons * (factor * geometry.pixel_size * size / 7) ** 2
            scanner = dv.WeightedScanner(size, len(geometry.angles), photons=alike)
            yield Scan(factor, geometry, y, photons * (-y).exp(), usual_prior(prior, scanner))


def variant(
    name: str, data: Path, split: str, size: int, index: int, exact_tv: bool = False
) -> Scan:
    """At other sizes the views keep their proportion."""
    prior = "tv" if exact_tv else "qggmrf" if name == "q-GGMRF" else "huber_tv"
    if name == "measured":
        return next(islice(measured(data / "sinograms", size, prior), index, None))
    changes, strength = VARIANTS[name]
    scanner = dv.WeightedScanner(size, **changes)
    if "views" in changes:
        scanner = replace(scanner, views=changes["views"] * size // 256)
    return simulated(scanner, usual_prior(prior, scanner, strength), data / "ct" / split, index)


def indices_of(name: str) -> dict[str, range]:
    """For a `Contest`. The measured scans have no validation set, so their first stands in."""
    if name == "measured":
        return {"validation": range(1), "tests": range(4)}
    return {"tests": range(0, 32, 4)}


def volume(data: Path, split: str, index: int) -> torch.Tensor:
    """A patient, and then phantoms. No third patient has one, so validation uses training's."""
    if index:
        return torch.tensor(dv.ellipsoid_phantom(256, held_out_seeds(split, 8)[index - 1]))
    name = "pet/STS_001_crop/CT.nii.gz" if split == "test" else "ct-volume/LIDC-IDRI-0001.nii.gz"
    return torch.tensor(1 + read_volume(data / name).values / 1000).relu()


def cone(data: Path, split: str, index: int, size: int, strength: float = 2.0) -> Scan:
    """The usual strength is the best in the table `cone-weight`."""
    scanner = dv.ConeScanner(size)
    (factor, A), prior = scanner.operator.unscaled(), usual_prior("huber_tv", scanner, strength)
    return Scan(factor, A.geometry, *scanner.measure(volume(data, split, index), index), prior)
