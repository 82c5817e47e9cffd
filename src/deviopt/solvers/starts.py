"""Starting images."""

from typing import Any

from torch import Tensor

from deviopt.errors import InputError, require_finite, require_real, require_shape
from deviopt.operators import fbp
from deviopt.problems import Problem
from deviopt.problems.pet import smoothed
from deviopt.samples import ratio, scaled, total
from deviopt.solvers.base import Solver
from deviopt.solvers.stochastic.em import UnregularisedOSEM

Start = Tensor | str | None

_OSEM_BLUR = 5.0  # mm
_OSEM_FLOOR = 1e-2  # of the flat image, since multiplicative steps never leave zero


def starting_image(problem: Problem, solver: Solver[Any], x0: Start) -> Tensor:
    """An image for each sample, from an image or from "zero", "fbp", "flat" or "osem"."""
    x0 = solver.default_start(problem) if x0 is None else x0
    zeros = problem.zeros()
    if isinstance(x0, str):
        if x0 == "zero":
            return zeros
        if x0 == "fbp":
            return fbp(problem.operator, problem.y, "hann")
        if x0 in ("flat", "osem"):
            return _flat(problem) if x0 == "flat" else _short_osem(problem)
        raise InputError(
            f"The start must be an image, 'zero', 'fbp', 'flat' or 'osem', not {x0!r}."
        )
    require_shape("x0", x0, problem.shape)
    require_finite("x0", x0)
    if not zeros.is_complex():
        require_real("In a real problem, x0", x0)
    try:
        return x0.to(zeros).expand_as(zeros).clone()
    except RuntimeError as error:
        raise InputError(
            f"x0 has shape {tuple(x0.shape)}, but the data call for {tuple(zeros.shape)}."
        ) from error


def _flat(problem: Problem) -> Tensor:
    """The constant image whose projections have the data's sum."""
    require_real("For x0='flat' or 'osem', the data", problem.y)
    ones = problem.zeros() + 1
    sums = (total(values, problem.data.ndim) for values in (problem.y, problem.operator(ones)))
    return scaled(ratio(*sums), ones)


def _short_osem(problem: Problem) -> Tensor:
    osem, flat = UnregularisedOSEM(), _flat(problem)
    osem.check(problem)
    image = osem.step(problem, osem.init(problem, flat)).x
    return smoothed(problem, image, _OSEM_BLUR).maximum(_OSEM_FLOOR * flat)
