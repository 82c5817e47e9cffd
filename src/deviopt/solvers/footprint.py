"""How much memory a solver needs. The benchmark cone-footprints checks the figures."""

import math
from collections.abc import Iterable
from typing import Any

import torch

from deviopt.functions import GeneralisedGaussian
from deviopt.operators import FilterBank
from deviopt.problems import Problem
from deviopt.solvers.base import Solver

PROGRAM = 0.6  # GB, with its compiled kernels
_COPIES_FOR_QGGMRF = 100  # where no kernel spares the differences
_COPIES_FOR_A_FILTER = 3  # its response, and two results of the function


def bytes_needed(
    solver: Solver[Any],
    priors: Iterable[type],
    image: float,
    data: float,
    iterations: float = math.inf,
    has_kernels: bool = True,
) -> float:
    """`image` and `data` are the bytes of one copy. For a solver of your own this is a guess.

    q-GGMRF `has_kernels` only in float32 on the CPU.
    """
    images, readings = solver.copies
    for kind in priors:
        images += solver.copies_for.get(kind, 0)
        images += _COPIES_FOR_QGGMRF * (kind is GeneralisedGaussian and not has_kernels)
    pairs = getattr(getattr(solver, "proposer", solver), "memory", 0)
    images += 2 * min(pairs, iterations) if isinstance(pairs, int) else 0
    return images * image + readings * data


def gigabytes_needed(solver: Solver[Any], problem: Problem) -> float:
    """At the peak of a run, with the program itself."""
    image = math.prod(problem.batch_shape + problem.shape) * problem.dtype.itemsize
    priors = (type(term.function) for term in problem.regularisers)
    has_kernels = problem.y.is_cpu and problem.dtype == torch.float32
    needed = bytes_needed(solver, priors, image, problem.y.nbytes, has_kernels=has_kernels)
    banks = (term.operator for term in problem.priors if isinstance(term.operator, FilterBank))
    needed += _COPIES_FOR_A_FILTER * image * sum(len(bank.filters) for bank in banks)
    return PROGRAM + needed / 1e9
