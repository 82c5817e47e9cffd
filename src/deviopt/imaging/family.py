"""Blur, super-resolution, counted photons and MRI, all drawn at random."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from deviopt.errors import require_one_of
from deviopt.functions import LeastSquares, NonNegativity
from deviopt.operators import Convolution, GaussianBlur, LinearOperator, MultiCoilFourier
from deviopt.operators.decimation import Decimation
from deviopt.problems import HuberTV, Prior, Problem, Term, TotalVariation
from deviopt.problems.family import FIRST_SEED, Example, SeededFamily
from deviopt.tomography.pet.problem import pet_problem
from deviopt.tomography.simulation.draws import log_uniform, pick, require_choices, require_range
from deviopt.tomography.simulation.phantoms import ellipse_phantom

KINDS = "blur", "super-resolution", "counts", "mri"
PHOTOGRAPHS = {  # that come with scikit-image
    "train": ("astronaut", "coffee", "brick", "rocket"),
    "val": ("coins",),
    "test": ("camera", "chelsea"),
}


@dataclass(frozen=True)
class ImagingFamily(SeededFamily):
    """Photographs and phantoms through an operator that is no scan, with a total variation.

    Each split has photographs of its own.

    Args:
        kinds: Among "blur", "super-resolution", "counts" (a blur with Poisson's noise) and "mri".
            This and the next two list their choices.
        priors: "tv" or "huber_tv".
        noise: Its least and largest share of the brightest value.
        strengths: Likewise, the prior's weight over one that suits that noise.
        phantoms: Their share.
    """

    kinds: Sequence[str] = KINDS
    sizes: Sequence[int] = (64, 80, 96)
    priors: Sequence[str] = ("tv", "tv", "tv", "huber_tv")
    noise: Sequence[float] = (0.004, 0.05)
    strengths: Sequence[float] = (0.3, 3)
    phantoms: float = 0.35

    def __post_init__(self) -> None:
        for name in ("kinds", "sizes", "priors"):
            require_choices(name, getattr(self, name))
        for name in ("noise", "strengths"):
            require_range(name, getattr(self, name))
        for kind in self.kinds:
            require_one_of("A kind", kind, KINDS)
        for prior in self.priors:
            require_one_of("A prior", prior, ("tv", "huber_tv"))

    def example(self, seed: int, device: torch.device) -> Example:
        random, generator = np.random.default_rng([seed, 1]), torch.Generator().manual_seed(seed)
        kind, size = pick(random, self.kinds), pick(random, self.sizes)
        prior = pick(random, self.priors)
        noise, strength = log_uniform(random, self.noise), log_uniform(random, self.strengths)
        x = self._image(seed, size, random)

        def penalty(weight: float, level: float = 1.0) -> Prior:
            weight *= strength
            return TotalVariation(weight) if prior == "tv" else HuberTV(weight, 0.005 * level)

        if kind == "counts":
            peak, A = 0.25 / noise**2, _blur(size, random)
            background = peak * log_uniform(random, (1e-3, 0.05))
            counts = torch.poisson(A(peak * x).relu() + background, generator).to(device)
            problem: Problem = pet_problem(A, counts, background, penalty(0.4 * noise, peak))
            return Example(problem, peak * x.to(device), (0, peak))
        if kind == "mri":
            A, x = _coils(size, random), x * _phase(size, random)
        elif kind == "blur":
            A = _blur(size, random)
        else:
            factor = pick(random, (2, 2, 3, 4))
            A = Decimation(size, factor) @ GaussianBlur(size, factor * random.uniform(0.8, 1.6))
        y = A(x)
        y = y + noise * torch.randn(y.shape, generator=generator, dtype=y.dtype) * (
            y != 0 if kind == "mri" else 1
        )
        bounds = [NonNegativity()] * (kind != "mri" and random.random() < 0.75)
        weight = noise * (0.6 if kind == "mri" else 0.2)
        problem = Problem(Term(LeastSquares(y.to(device)), A), penalty(weight), *bounds)
        return Example(problem, x.to(device), (0, 1))

    def _image(self, seed: int, size: int, random: Generator) -> Tensor:
        if random.random() < self.phantoms:
            x = torch.tensor(ellipse_phantom(2 * size, seed))
        else:
            split = max((first, name) for name, first in FIRST_SEED.items() if first <= seed)[1]
            x = _photograph(pick(random, PHOTOGRAPHS[split]))
            side = int(random.integers(min(size, *x.shape), min(3 * size, *x.shape) + 1))
            for axis in (0, 1):
                x = x.narrow(axis, int(random.integers(x.shape[axis] - side + 1)), side)
        x = interpolate(x[None, None], size, mode="area")[0, 0]
        return (x / x.max()).rot90(int(random.integers(4))).contiguous()


@cache
def _photograph(name: str) -> Tensor:
    from skimage import data

    image = torch.tensor(getattr(data, name)(), dtype=torch.float32)
    return image.mean(-1) if image.ndim == 3 else image


def _blur(size: int, random: Generator) -> LinearOperator:
    """A Gaussian, a lens out of focus, or a shake."""
    if (kind := random.integers(4)) < 2:
        return GaussianBlur(size, log_uniform(random, (2, 6)))
    if kind == 2:
        radius = torch.hypot(axis := torch.arange(-5.0, 6), axis[:, None])
        kernel = (random.uniform(1.5, 4.5) - radius).clamp(0, 1)
    else:
        turns = random.uniform(0, 2 * math.pi) + random.normal(0, 0.25, 40).cumsum()
        path = np.exp(1j * turns).cumsum() * random.uniform(0.12, 0.3)
        path -= path.mean()
        kernel = torch.tensor(
            np.histogram2d(path.real, path.imag, 15, [(-7.5, 7.5)] * 2)[0]
        ).float()
    return Convolution(size, kernel / kernel.sum(), pick(random, ("zeros", "circular")))


def _places(size: int) -> Tensor:
    return torch.complex(*torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij"))


def _phase(size: int, random: Generator) -> Tensor:
    place, (a, b, c) = _places(size), random.normal(size=3)
    return (1j * (a * place.real + b * place.imag + c * place.real * place.imag)).exp()


def _coils(size: int, random: Generator) -> MultiCoilFourier:
    """In a ring. Lines or points are sampled, more of them near the middle."""
    count, place = pick(random, (4, 6, 8)), _places(size)
    turns = 2 * math.pi * (torch.arange(count) + random.random()) / count
    offsets = place - random.uniform(1.1, 1.8) * (1j * turns).exp()[:, None, None]
    coils = offsets.sgn() / (0.3 + offsets.abs() ** 2)
    coils = coils / coils.abs().square().sum(0).sqrt()
    if random.random() < 0.4:  # maps that are estimated from the data end with the body
        coils = coils * (place.abs() < random.uniform(0.9, 1.1))
    distance = place.abs() if random.random() < 0.5 else place[0].imag.abs()
    chances = (1 + 4 * distance) ** -random.uniform(0, 2)
    chances *= (
        log_uniform(random, (0.1, 0.3) if distance.ndim == 2 else (0.2, 0.4)) / chances.mean()
    )
    mask = (torch.tensor(random.random(distance.shape)) < chances) | (distance < 0.1)
    return MultiCoilFourier(coils, mask)
