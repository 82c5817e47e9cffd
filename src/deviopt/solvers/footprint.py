"""How much memory a solver needs, and how much there is."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import psutil
import torch

from deviopt.errors import require_positive
from deviopt.functions import GeneralisedGaussian, GroupL1
from deviopt.operators import FilterBank
from deviopt.problems import Problem
from deviopt.solvers.base import Solver
from deviopt.solvers.learned.guarded.quasi_newton import GuardedQuasiNewton
from deviopt.solvers.learned.subsets.solver import GuardedSubsets
from deviopt.solvers.stochastic.ordered import OSLALM

PROGRAM = 0.6  # GB, with its compiled kernels
_USABLE = 0.9  # of a machine's memory
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# Copies of x and of the data at the peak, by the benchmark cone-footprints. L-BFGS's pairs and the
# prior come on top.
_COPIES: dict[type, tuple[float, float]] = {
    OSLALM: (12, 5),
    GuardedQuasiNewton: (100, 7),
    GuardedSubsets: (11.5, 3.7),
}
_USUAL_COPIES = 25, 14
_COPIES_FOR_TV, _COPIES_FOR_QGGMRF = 10, 100  # where no kernel spares the differences
_COPIES_FOR_A_FILTER = 3  # its response, and two results of the function
_COPIES_FOR_A_DUAL = 4  # which every other prior of the subsets solver has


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
    images, readings = _COPIES.get(type(solver), _USUAL_COPIES)
    for kind in priors:
        if isinstance(solver, GuardedSubsets):
            images -= _COPIES_FOR_A_DUAL * (kind is GeneralisedGaussian)
        else:
            images += _COPIES_FOR_TV * (kind is GroupL1)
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


def gigabytes_allowed(given: float | None, device: torch.device) -> float:
    """By default a share of the whole, not of what is free, so that a run resumes as it began."""
    if given is not None:
        return require_positive("memory", given)
    if device.type == "cuda":
        return _USABLE * torch.cuda.mem_get_info(device)[1] / 1e9
    limits = (path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.exists())
    total: int = min([psutil.virtual_memory().total, *(int(n) for n in limits if n.isdigit())])
    return _USABLE * total / 1e9 / int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
