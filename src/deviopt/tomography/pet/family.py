"""Simulated PET in rings of crystals, and a family in which scan, counts and prior all vary."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import require_one_of
from deviopt.functions import RelativeDifference
from deviopt.operators import GaussianBlur, LinearOperator, VolumeShape
from deviopt.problems import TotalVariation
from deviopt.problems.family import Example, SeededFamily
from deviopt.tomography.pet.problem import emission_operator, pet_problem
from deviopt.tomography.pet.scanner import PetScanner, attenuation_of
from deviopt.tomography.projectors import CylindricalPET, RayTransform
from deviopt.tomography.simulation.draws import log_uniform, pick, require_choices, require_range
from deviopt.tomography.simulation.phantoms import ellipsoid_phantom, emission_phantom
from deviopt.tomography.simulation.simulator import poisson

_PRIORS = "relative", "tv", "guided"


def ring_scan(
    activity: Tensor, density: Tensor, thickness: float, width: float, counts: float, seed: int
) -> tuple[LinearOperator, Tensor, float, Tensor]:
    """A, the counts, their flat background and the truth, for voxels of these sides in mm."""
    slices, _, size = activity.shape
    rings = CylindricalPET(
        activity.shape,
        radius=8 / 9 * size * width,
        crystals=2 * round(1.75 * size),
        rings=slices * 2 // 3,
        ring_spacing=1.5 * thickness,
        max_ring_difference=slices * 3 // 10,
        pixel_size=(thickness, width, width),
    )
    rays = RayTransform(rings)
    A = emission_operator(rays, (-rays(attenuation_of(density))).exp(), fwhm=5.0)
    truth = activity * (counts / A(activity).sum())
    background = 0.5 * counts / float(np.prod(A.output_shape))
    return A, poisson(A(truth) + background, seed), background, truth


@dataclass(frozen=True)
class RandomPETFamily(SeededFamily):
    """`pet_problem`s of phantoms, in which scan, counts and prior all vary.

    Args:
        shapes: The choices of (slices, size). More than one slice means rings of crystals.
        priors: The choices among "relative" differences, "tv" and "guided" TV.
        counts: For each pixel. This and `weights` are (lowest, highest), drawn log-uniformly.
    """

    shapes: Sequence[Sequence[int]] = ((1, 80), (1, 96), (1, 128), (12, 32))
    priors: Sequence[str] = ("relative", "relative", "relative", "relative", "tv", "guided")
    counts: Sequence[float] = (3.0, 1000.0)
    weights: Sequence[float] = (3e-4, 0.02)

    def __post_init__(self) -> None:
        require_choices("shapes", self.shapes)
        require_choices("priors", self.priors)
        require_range("counts", self.counts)
        require_range("weights", self.weights)
        for prior in self.priors:
            require_one_of("A prior", prior, _PRIORS)

    @property
    def problem_names(self) -> list[str]:
        return [*dict.fromkeys("pet" if name == "relative" else "pet_tv" for name in self.priors)]

    def example(self, seed: int, device: torch.device) -> Example:
        random = np.random.default_rng([seed, 1])
        (slices, size), name = pick(random, self.shapes), pick(random, self.priors)
        each, weight = log_uniform(random, self.counts), log_uniform(random, self.weights)
        prior = TotalVariation(weight, eta=0.1)
        relative = RelativeDifference(weight, epsilon=1e-3 * each)
        pose = partial(pet_problem, prior=relative if name == "relative" else prior)
        counts, width = each * slices * size**2, log_uniform(random, (1.7, 4.7))
        if slices == 1:
            views, blur = round(size * random.uniform(1.2, 2)), random.uniform(3, 6)
            scanner = PetScanner(size, views, size * width, blur, counts, guided=name == "guided")
            layers = torch.tensor(emission_phantom(size, seed), device=device)
            return Example(scanner.pose(pose, layers, seed), scanner.truth(layers))
        body = torch.tensor(ellipsoid_phantom((slices, size, size), seed), device=device)
        activity = GaussianBlur(VolumeShape(body.shape), random.uniform(0, 3))(body**4)
        sides = random.uniform(2, 5), random.uniform(3.5, 7)
        A, y, background, truth = ring_scan(activity, body, *sides, counts, seed)
        return Example(pose(A, y, background, guide=body if name == "guided" else None), truth)
