"""The quasi-Newton step within bounds, for any initial matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.operators.autograd import Map
from deviopt.problems import Point, Problem
from deviopt.samples import finite, like, ratio, scaled, spread
from deviopt.solvers.gradient.subspace import refine_step

Pair = tuple[Tensor, Tensor, Tensor]
"""A step s, the change y of the gradient over it, and 1/⟨s, y⟩."""

_KEPT_SLOPE = 0.5  # the share of its descent that a step must keep when it is clipped
_HALVINGS = 12


def remembered(
    problem: Problem, pairs: Sequence[Pair], s: Tensor, y: Tensor, most: int
) -> tuple[Pair, ...]:
    """The last `most` pairs, with a new one."""
    curvature = problem.dot(s, y)
    return (*pairs, (s, y, ratio(torch.ones_like(curvature), curvature)))[-most:]


def inverse_hessian(problem: Problem, pairs: Sequence[Pair], initial: Map, q: Tensor) -> Tensor:
    """The two-loop recursion (Nocedal 1980). `initial` is scaled to fit the last pair."""
    alphas = []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * problem.dot(s, q))
        q = torch.addcmul(q, spread(-alphas[-1], y), y)
    q = initial(q)
    if pairs:
        _, y, rho = pairs[-1]
        inverse_scale = rho * problem.dot(y, initial(y))
        q = q / spread(torch.where(inverse_scale > 0, inverse_scale, 1), q)
    for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
        q = torch.addcmul(q, spread(alpha - rho * problem.dot(y, q), s), s)
    return finite(q)  # rounding can overflow the recursion once the steps have all but vanished


def free_set(problem: Problem, x: Tensor, gradient: Tensor) -> Tensor:
    """1 where x may move, and 0 where the gradient presses it against a bound."""
    if (box := problem.box) is None:
        return torch.ones_like(x.real)
    is_held = (x <= like(box.lower, x)) & (gradient > 0)
    return (~(is_held | (x >= like(box.upper, x)) & (gradient < 0))).to(x.dtype)


def within_bounds(problem: Problem, x: Tensor, gradient: Tensor, move: Tensor) -> Tensor:
    """The move, clipped to the bounds. Where that spoils its descent, it is first shortened.

    A short enough move always descends, so the memory never has to be dropped.
    """
    if (box := problem.box) is None:
        return move
    slope = problem.dot(gradient, move)
    for _ in range(_HALVINGS):
        clipped = box.prox(x + move, 1.0) - x
        if not (is_spoilt := problem.dot(gradient, clipped) > _KEPT_SLOPE * slope).any():
            break
        share = torch.where(is_spoilt, 0.5, 1)
        move, slope = scaled(share, move), share * slope
    return clipped


def searched(problem: Problem, point: Point, value: Tensor, move: Tensor, searches: int) -> Point:
    """The best step along `move` that stays within the bounds, for one call of A."""
    direction = problem.point(move)
    step = refine_step(problem, point, value, [direction], searches)
    if problem.box is None:
        return step
    length = ratio(problem.dot(step.x, move), problem.dot(move, move))
    return direction * length.clamp(0, 1)
