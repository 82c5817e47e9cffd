"""Choose a prior's weight from the data alone. `docs/methods.md` gives the reasons."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, NotConvergedWarning, require_positive
from deviopt.functions import LeastSquares
from deviopt.operators.base import Subset
from deviopt.operators.probing import noise
from deviopt.problems import Problem, Term
from deviopt.solvers.choice import chosen_for
from deviopt.solvers.loop import solve
from deviopt.solvers.starts import named_start

P = TypeVar("P", bound=Problem)

_EVERY = 10  # views, of which one is held out
_STEP = 3.0  # between the weights that are tried
_MOST_STEPS = 12
_ACCURACY, _ITERATIONS = 2e-3, 300
# For CT, fitted to validation scans.
_OF_THE_NOISE = 0.4
_FOR_THE_IMAGE = 2.0  # the weight that gives the best image, over the one that predicts best
_LOWEST = 0.2  # of the weight by the noise. With few views, prediction favours any small weight


@torch.no_grad()
def choose_weight(pose: Callable[[float], Problem], first: float = 1.0) -> float:
    """The weight whose minimiser should be closest to the truth, for any function that poses it.

    It holds out every tenth view, and asks which weight predicts those best. For CT it also judges
    the noise, and then takes three or four rough solves. For other problems it may take more.
    A batch gets one weight. Any weight will do as the `first`, if the prior is proportional to it.
    """
    problem = pose(require_positive("first", first))
    if not problem.priors or not problem.data.function.can_split or problem.operator.views < 4:
        raise InputError(
            "To choose a weight, the problem needs a prior, and least squares or counts in at "
            "least four views."
        )
    start = problem.adopted(named_start(problem, problem.starts[0]))
    guess = first * _by_the_noise(problem, start)
    if problem.is_tomography and isinstance(problem.data.function, LeastSquares):
        middle = guess / _FOR_THE_IMAGE
        best, _ = _least(_held_out_error(pose, problem, start, middle), reach=2)
        return _rounded(guess * math.sqrt(max(_STEP**best, _LOWEST)))
    best, is_inside = _least(_held_out_error(pose, problem, start, guess), _MOST_STEPS)
    if not is_inside:
        warnings.warn(
            "The held-out data favour ever larger or smaller weights, so the one that was chosen "
            "is arbitrary. This prior may not suit them.",
            stacklevel=2,
        )
    return _rounded(guess * _STEP**best)


def with_auto_weight(pose: Callable[..., P]) -> Callable[..., P]:
    """Let a function that poses a problem take weight="auto". The problem keeps what was chosen."""

    @wraps(pose)
    def posed(*arguments: Any, **keywords: Any) -> P:
        given = inspect.signature(pose).bind(*arguments, **keywords).arguments
        if not isinstance(weight := given.get("weight"), str):
            return pose(**given)
        require_auto(weight)
        chosen = choose_weight(lambda weight: pose(**given | {"weight": weight}))
        problem = pose(**given | {"weight": chosen})
        problem.chosen_weight = chosen
        return problem

    return posed


def require_auto(weight: str) -> None:
    if weight != "auto":
        raise InputError(f"weight must be a number or 'auto', but is {weight!r}.")


def _by_the_noise(problem: Problem, start: Tensor) -> float:
    """The factor with which the prior just holds out against the noise in the data's gradient."""
    y, function = problem.y, problem.data.function
    precision = 1 / y.clamp(min=1) if problem.is_emission else function.curvature(y)
    roughness = (y.diff(2).abs() * precision[..., 1:-1].sqrt())[precision[..., 1:-1] > 0]
    level = roughness.median() / (0.6745 * math.sqrt(6)) if roughness.numel() else y.abs().mean()
    pull = problem.operator.adjoint(level * precision.sqrt() * noise(y.shape, y))
    # A ripple of that shape, which lies where the object is and is as high.
    size = start.abs() if start.any() else problem.intensity.mean() * torch.ones_like(start.real)
    typical = size.square().sum() / size.sum()
    share = (size / typical).clamp(max=1)
    ripple = share * pull * (typical / ((share * pull).norm() / share.norm()))
    base = torch.zeros_like(ripple) + typical
    rippled = (base + ripple).abs() if problem.is_emission else base + ripple
    cost = sum(term(rippled) - term(base) for term in problem.priors)
    factor = float(_OF_THE_NOISE * problem.dot(pull, ripple).sum() / torch.as_tensor(cost).sum())
    return factor if 0 < factor < math.inf else 1.0


def _held_out_error(
    pose: Callable[[float], Problem], problem: Problem, start: Tensor, unit: float
) -> Callable[[int], float]:
    """Of the weight that is so many steps from `unit`."""
    A, function = problem.operator, problem.data.function
    views = np.arange(A.views)
    is_held = views % _EVERY == min(_EVERY, A.views) // 2
    parts = (Subset.of(A, some) for some in (views[~is_held], views[is_held]))
    kept, held = (Term(function.restricted(part.select), part.operator) for part in parts)

    def error(steps: int) -> float:
        trial = pose(unit * _STEP**steps * (1 - is_held.mean())).with_data(kept)
        solver = chosen_for(trial).solver
        with warnings.catch_warnings(action="ignore", category=NotConvergedWarning):
            x = solve(trial, solver, _ITERATIONS, x0=start, accuracy=_ACCURACY, history=False).x
        misfits = held.function.summands(held.operator(x)).double()
        # Sizes and not squares, since a few rays along edges fit no grid of pixels.
        return float((misfits.sqrt() if isinstance(function, LeastSquares) else misfits).sum())

    return error


def _least(error: Callable[[int], float], reach: int) -> tuple[float, bool]:
    """Walk downhill from 0, and end on a parabola. Also whether the least is within reach."""
    known = {steps: error(steps) for steps in (0, 1, -1)}
    while True:
        best = min(known, key=known.__getitem__)
        if abs(best) == reach:
            return best, False
        if not (missing := {best - 1, best + 1} - known.keys()):
            break
        known |= {steps: error(steps) for steps in missing}
    below, at, above = (known[best + change] for change in (-1, 0, 1))
    return best + (below - above) / (2 * (below - 2 * at + above) or 1), True


def _rounded(weight: float) -> float:
    return float(f"{weight:.3g}")
