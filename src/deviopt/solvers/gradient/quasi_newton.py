"""The quasi-Newton step within bounds, for any initial matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deviopt.operators.autograd import Map
from deviopt.problems import Point, Problem
from deviopt.samples import dot, finite, like, ratio, reciprocal, scaled, spread
from deviopt.solvers.gradient.subspace import subspace_step

Pair = tuple[Tensor, Tensor, Tensor]
"""A step s, the change y of the gradient over it, and 1/⟨s, y⟩."""

_KEPT_SLOPE = 0.5  # the share of its descent that a step must keep when it is clipped
_HALVINGS = 12
_FLAT_ENOUGH = 0.1  # of the first slope
_SEARCHES, _LONGEST = 4, 4.0


def remembered(
    problem: Problem, pairs: Sequence[Pair], s: Tensor, y: Tensor, most: int
) -> tuple[Pair, ...]:
    """The last `most` pairs, with a new one."""
    curvature = problem.dot(s, y)
    return (*pairs, (s, y, reciprocal(curvature)))[-most:]


def inverse_hessian(
    problem: Problem, pairs: Sequence[Pair], initial: Map, q: Tensor, divisor: Tensor | None = None
) -> Tensor:
    """The two-loop recursion (Nocedal 1980). `initial` is divided by `divisor`.

    By default that is ⟨y, initial(y)⟩/⟨s, y⟩, which fits it to the last pair.
    """
    alphas = []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * problem.dot(s, q))
        q = torch.addcmul(q, spread(-alphas[-1], y), y)
    q = initial(q)
    if pairs and divisor is None:
        _, y, rho = pairs[-1]
        divisor = rho * problem.dot(y, initial(y))
    if divisor is not None:
        q = q / spread(torch.where(divisor > 0, divisor, 1), q)
    for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
        q = torch.addcmul(q, spread(alpha - rho * problem.dot(y, q), s), s)
    return finite(q)  # rounding can overflow the recursion once the steps have all but vanished


def free_set(problem: Problem, x: Tensor, gradient: Tensor) -> Tensor:
    """1 where x may move, and 0 where the gradient presses it against a bound."""
    if (box := problem.box) is None:
        return torch.ones_like(x.real)
    is_held = (x <= like(box.lower, x)) & (gradient > 0)
    if isinstance(box.upper, Tensor) or box.upper < torch.inf:
        is_held = is_held | (x >= like(box.upper, x)) & (gradient < 0)
    return (~is_held).to(x.dtype)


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


def majorised_step(problem: Problem, point: Point, step: Point, searches: int) -> Point:
    """A part of `step` that cannot raise f, for no call of A."""
    found = subspace_step(problem, point, [step], searches)
    return step * ratio(problem.dot(found.x, step.x), problem.dot(step.x, step.x)).clamp(0, 1)


def secant_step(problem: Problem, point: Point, gradient: Tensor, move: Tensor) -> Point:
    """A step along `move` to where f is nearly flat, for one call of A. Most often it is whole."""
    direction, data = problem.point(move), problem.data

    def slope(t: Tensor) -> Tensor:
        pairs = (point.x, move), (point.ax, direction.ax)
        x, ax = (torch.addcmul(z, spread(t, d), d) for z, d in pairs)
        fit = dot(data.function.gradient(ax), direction.ax, data.ndim)
        return sum((problem.dot(term.gradient(x), move) for term in problem.smooth), fit)

    first, longest = problem.dot(gradient, move), _LONGEST if problem.box is None else 1.0
    t, low, low_slope = torch.ones_like(first), torch.zeros_like(first), first
    high, high_slope, is_done = low, first, ~(first < 0)
    for search in range(_SEARCHES):
        now = slope(t)
        is_done = is_done | (now.abs() <= -_FLAT_ENOUGH * first) | (now < 0) & (t >= longest)
        if is_done.all():
            return direction * t if search else direction
        is_past = now > 0
        high, high_slope = t.where(is_past, high), now.where(is_past, high_slope)
        low, low_slope = low.where(is_past, t), low_slope.where(is_past, now)
        # Until the minimum is bracketed, `high` is still the start, and this extrapolates.
        guess = low + ratio(low_slope.abs(), (high_slope - low_slope).abs()) * (high - low).abs()
        t = t.where(is_done, guess.clamp(max=longest))
    return direction * t
