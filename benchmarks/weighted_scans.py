"""The scans of the weighted CT benchmarks, their minimisers, and the race to within 1 HU."""

import math
import statistics
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from timing import forget_geometries, mean_and_worst

import deviopt as dv
from deviopt.families.base import evenly_chosen
from deviopt.families.weighted import usual_prior
from deviopt.files import atomic_write
from deviopt.preprocessing.measured import MeasuredScan
from deviopt.reconstruction.model import digest

CACHE = Path(__file__).parents[1] / "build/minimisers"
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


class Outcome(NamedTuple):
    calls: float
    seconds: float
    distance: float


def hounsfield(x: torch.Tensor, other: torch.Tensor) -> float:
    return 1000 * float((x - other).square().mean().sqrt())


def simulated(
    scanner: dv.WeightedScanner, prior: dv.Prior, folder: Path, count: int
) -> Iterator[Scan]:
    slices, (factor, transform) = dv.open_images(folder), scanner.operator.unscaled()
    for index in evenly_chosen(len(slices), count):
        data = scanner.measure(scanner.image_of(slices[index]), seed=index)
        yield Scan(factor, transform.geometry, *data, prior)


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
    name: str, data: Path, split: str, size: int, count: int, exact_tv: bool = False
) -> Iterator[Scan]:
    """One row of the table of other scans. At other sizes the views keep their proportion."""
    prior = "tv" if exact_tv else "qggmrf" if name == "q-GGMRF" else "huber_tv"
    if name == "measured":
        return measured(data / "sinograms", size, prior)
    changes, strength = VARIANTS[name]
    scanner = dv.WeightedScanner(size, **changes)
    if "views" in changes:
        scanner = replace(scanner, views=changes["views"] * size // 256)
    return simulated(scanner, usual_prior(prior, scanner, strength), data / "ct" / split, count)


def cached(scan: Scan, compute) -> torch.Tensor:
    """Minimisers take longer than the races, so they are kept in build/."""
    text = torch.tensor(list(repr((scan.prior, scan.geometry, scan.support is None)).encode()))
    path = CACHE / f"{digest(scan.y, scan.counts, text)}.pt"
    if not path.exists():
        result = compute(scan)
        with atomic_write(path, overwrite=True) as draft:
            torch.save(result, draft)
    return torch.load(path)


def minimiser(scan: Scan) -> torch.Tensor:
    return cached(scan, _minimised)


def _minimised(scan: Scan) -> torch.Tensor:
    """In float32, then in float64 until a quarter more iterations move x by less than 0.02 HU."""
    x, done, is_volume = None, 0, isinstance(scan.geometry, dv.ConeBeam)
    solver = dv.load_solver("guarded-ct-3d" if is_volume else "guarded-ct")
    for dtype, enough in ((torch.float32, 0.3), (torch.float64, 0.02)):
        problem, moved = scan.problem(dtype), math.inf
        result = dv.solve(problem, solver, 0, x0=x, history=False)
        while moved > enough:
            x, more = result.x, max(8, done // 4)
            result = dv.solve(problem, solver, more, resume=result, history=False)
            moved, done = hounsfield(result.x, x), done + more
        x = result.x
    return x


def raced(scan: Scan, solver: dv.Solver, most: int) -> Outcome:
    """From FBP to 1 HU. Nothing is known about the geometry beforehand."""
    target = minimiser(scan).float()
    forget_geometries()
    result = dv.solve(
        scan.problem(),
        solver,
        most,
        history=False,
        callback=lambda _, s: hounsfield(s.x, target) <= 1,
    )
    return Outcome(
        float(result.operator_calls[-1]), float(result.seconds[-1]), hounsfield(result.x, target)
    )


def race(scans: list[Scan], solvers: dict[str, dv.Solver], most: int) -> dict[str, list[Outcome]]:
    """The solvers take turns on each scan, so that they share the machine's changes of speed."""
    for solver in solvers.values():  # compiles the kernels
        dv.solve(scans[0].problem(), solver, 2)
    rounds = [[raced(scan, solver, most) for solver in solvers.values()] for scan in scans]
    return dict(zip(solvers, map(list, zip(*rounds, strict=True)), strict=True))


def mean(outcomes: list[Outcome], what: str) -> float:
    return statistics.mean(getattr(outcome, what) for outcome in outcomes)


def shown(outcomes: list[Outcome], what: str) -> str:
    values = [getattr(outcome, what) for outcome in outcomes]
    fell_short = any(outcome.distance > 1 for outcome in outcomes)
    return mean_and_worst(values, 0 if what == "calls" else 1, not fell_short)


def gain(theirs: list[Outcome], ours: list[Outcome], what: str) -> str:
    """The ratio of the means, and the least on any one scan."""
    least = min(getattr(a, what) / getattr(b, what) for a, b in zip(theirs, ours, strict=True))
    return f"{mean(theirs, what) / mean(ours, what):.2f}× ({least:.2f})"
