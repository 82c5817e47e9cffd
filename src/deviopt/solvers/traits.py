"""Kinds of problem, by which a solver says what it suits."""

import torch

from deviopt.operators import FilterBank, VolumeShape
from deviopt.problems import Problem


def is_ct(problem: Problem) -> bool:
    return problem.is_tomography and problem.data.is_smooth


def is_well_sampled(problem: Problem) -> bool:
    return problem.operator.unscaled()[1].is_well_sampled


def is_unweighted(problem: Problem) -> bool:
    return torch.as_tensor(problem.data.function.stiffness).numel() == 1


def is_volume(problem: Problem) -> bool:
    return isinstance(problem.shape, VolumeShape)


def is_vector(problem: Problem) -> bool:
    return len(problem.shape) == 1


def has_a_filter_bank(problem: Problem) -> bool:
    """On an image."""
    has_one = any(isinstance(term.operator, FilterBank) for term in problem.priors)
    return has_one and not is_volume(problem)


def has_exact_prox(problem: Problem) -> bool:
    """Whether no prox needs an inner iteration, which would make FISTA slow."""
    return all(term.operator.is_orthogonal for term in problem.nonsmooth)


def has_diagonal_steps(problem: Problem) -> bool:
    return all(term.operator.absolute() is not None for term in problem.terms)


def pays_for_subsets(problem: Problem) -> bool:
    is_costly = problem.is_emission or (problem.is_tomography and is_volume(problem))
    return is_costly and problem.operator.views >= 24 and has_diagonal_steps(problem)
