"""The PET problem."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.functions import KullbackLeibler, NonNegativity
from deviopt.operators import LinearOperator
from deviopt.problems.priors import TotalVariation
from deviopt.problems.problem import Problem, Regulariser
from deviopt.problems.term import Term


def pet_problem(
    A: LinearOperator,
    counts: Tensor,
    background: Tensor | float = 0.0,
    prior: Regulariser | None = None,
    *,
    guide: Tensor | None = None,
    pixel_size: float = 2.5,
) -> Problem:
    """Σ (Ax + b − counts·log(Ax + b)) + prior(x) over x ≥ 0, with b the randoms and scatter.

    Args:
        guide: An MR or CT image on the same grid, for a `TotalVariation` prior.
        pixel_size: In mm. It only tells SVRG how many pixels to smooth its preconditioner over.
    """
    if guide is not None:
        if not isinstance(prior, TotalVariation):
            raise InputError("A guide needs a TotalVariation prior. Choose problem=pet_tv.")
        prior = replace(prior, guide=guide)
    likelihood = KullbackLeibler(counts, background)
    priors = [] if prior is None else [prior]
    problem = Problem(Term(likelihood, A), *priors, NonNegativity())
    expected = A(problem.y.new_ones(A.input_shape)) + likelihood.background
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
    problem.pixel_size = require_positive("pixel_size", pixel_size)
    return problem
