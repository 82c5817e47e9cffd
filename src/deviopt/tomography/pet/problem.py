"""The PET problem."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.functions import KullbackLeibler, NonNegativity
from deviopt.operators import GaussianBlur, LinearOperator, VolumeShape, Weighted
from deviopt.operators.sums import column_sums, without_rounding
from deviopt.problems import Term, TotalVariation
from deviopt.problems.problem import Measures, Problem, Regulariser, with_weight
from deviopt.runtime.samples import Scalar
from deviopt.solvers.weights import with_auto_weight
from deviopt.tomography.pet.measures import PetricMeasures
from deviopt.tomography.projectors import Geometry, RayTransform, ring_detector

USUAL_PIXEL_SIZE = Problem.pixel_size  # mm


class EmissionProblem(Problem, can_replay=True):
    """What `pet_problem` returns. Its `pixel_size` is in mm."""

    def measures(self, minimiser: Tensor) -> Measures | None:
        return PetricMeasures(minimiser) if len(self.shape) >= 2 and not self.batch_shape else None


def emission_operator(
    transform: RayTransform,
    factors: Tensor | None = None,
    fwhm: float = 0.0,
    *,
    ring_radius: float | None = None,
) -> LinearOperator:
    """Attenuation factors × ray transform × blur, for images in emitted counts per pixel.

    Without attenuation each count is detected once: Aᵀ1 ≈ 1. In a volume that holds where the
    scanner is most sensitive. `fwhm` is in the geometry's unit. For `ring_radius`, which is too,
    see `ring_detector`.
    """
    geometry, shape = transform.geometry, transform.input_shape
    if isinstance(geometry, Geometry):
        width = geometry.pixel_size
        rays = transform if ring_radius is None else ring_detector(transform.geometry, ring_radius)
        A = rays * (geometry.bin_width / (len(geometry.angles) * width**2))
    else:
        width = geometry.image_shape.voxel_size[2]
        A = transform / float(column_sums(transform, torch.empty(0)).max().clamp(min=1e-30))
    if fwhm:
        A = A @ GaussianBlur(shape, fwhm / width)
    return A if factors is None else Weighted(factors, A)


@with_auto_weight
def pet_problem(
    A: LinearOperator,
    counts: Tensor,
    background: Tensor | float = 0.0,
    prior: Regulariser | None = None,
    *,
    weight: Scalar | None = None,
    guide: Tensor | None = None,
    pixel_size: float | None = None,
) -> EmissionProblem:
    """Σ (Ax + b − counts·log(Ax + b)) + prior(x) over x ≥ 0, with b the randoms and scatter.

    Args:
        weight: In place of the prior's own. With "auto", `choose_weight` finds it from the data.
        guide: An MR or CT image on the same grid, for a `TotalVariation` prior.
        pixel_size: In mm. It only tells SVRG how many pixels to smooth its preconditioner over.
            By default it is the width of a `VolumeShape`'s voxels, or else 2.5.
    """
    if weight is not None and prior is not None:
        prior = with_weight(prior, weight)
    if guide is not None:
        if not isinstance(prior, TotalVariation):
            raise InputError("A guide needs a TotalVariation prior. Choose problem=pet_tv.")
        prior = replace(prior, guide=guide)
    likelihood = KullbackLeibler(counts, background)
    priors = [] if prior is None else [prior]
    problem = EmissionProblem(Term(likelihood, A), *priors, NonNegativity())
    expected = without_rounding(A(problem.y.new_ones(A.input_shape))) + likelihood.background
    if (expected < 0).any():
        raise InputError("PET needs an operator with no negative entry. Check its factors.")
    if stray := int(((expected == 0) & (problem.y > 0)).sum()):
        warnings.warn(
            f"{stray} bins hold counts, but have neither a background nor a pixel in view. No "
            "image can explain them, so they are left out.",
            stacklevel=2,
        )
        counts = torch.where(expected == 0, 0, problem.y)
        return pet_problem(A, counts, background, prior, pixel_size=pixel_size)
    if pixel_size is None:
        shape = A.input_shape
        pixel_size = shape.voxel_size[2] if isinstance(shape, VolumeShape) else USUAL_PIXEL_SIZE
    problem.pixel_size = require_positive("pixel_size", pixel_size)
    return problem
