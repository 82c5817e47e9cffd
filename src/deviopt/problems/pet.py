"""The PET problem."""

import warnings

import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.functions import KullbackLeibler, NonNegativity
from deviopt.operators import LinearOperator
from deviopt.problems.problem import Problem, Regulariser
from deviopt.problems.term import Term


def pet_problem(
    A: LinearOperator,
    counts: Tensor,
    background: Tensor | float = 0.0,
    prior: Regulariser | None = None,
    pixel_size: float = 2.5,
) -> Problem:
    """Σ (Ax + b − counts·log(Ax + b)) + prior(x) over x ≥ 0, with b the randoms and scatter.

    `pixel_size`, in mm, only tells SVRG how many pixels to smooth its preconditioner over.
    """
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
        return pet_problem(
            A, torch.where(expected == 0, 0, problem.y), background, prior, pixel_size
        )
    problem.pixel_size = require_positive("pixel_size", pixel_size)
    return problem
