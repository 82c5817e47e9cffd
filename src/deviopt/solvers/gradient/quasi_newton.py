"""The quasi-Newton step within bounds, for any initial matrix."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from deviopt.operators.autograd import Map
from deviopt.problems import Point, Problem
from deviopt.runtime.devices import is_launch_bound
from deviopt.runtime.graphs import usually
from deviopt.runtime.samples import dot, finite, like, ratio, reciprocal, scaled, spread, unsqueezed
from deviopt.solvers.gradient.subspace import subspace_step

Pair = tuple[Tensor, Tensor, Tensor]
"""A step s, the change y of the gradient over it, and 1/⟨s, y⟩."""

_KEPT_SLOPE = 0.5  # the share of its descent that a step must keep when it is clipped
_SHARES = 0.5 ** torch.arange(12)  # of a move, as it is halved
_PIECES = range(512, 31, -1)  # the lengths into which a row may be cut
_FLAT_ENOUGH = 0.1  # of the first slope
_SEARCHES, _LONGEST = 4, 4.0


def remembered(
    problem: Problem, pairs: Sequence[Pair], s: Tensor, y: Tensor, most: int
) -> tuple[Pair, ...]:
    """The last `most` pairs, with a new one."""
    curvature = problem.dot(s, y)
    if not pairs and is_launch_bound(s) and not torch.is_grad_enabled():
        blank = torch.zeros_like(s)  # these change nothing, but keep the shapes for a replay
        pairs = [(blank, blank, torch.zeros_like(curvature))] * most
    return (*pairs, (s, y, reciprocal(curvature)))[-most:]


def inverse_hessian(
    problem: Problem, pairs: Sequence[Pair], initial: Map, q: Tensor, divisor: Tensor | None = None
) -> Tensor:
    """`two_loop`, with `initial` divided by `divisor`.

    By default that is ⟨y, initial(y)⟩/⟨s, y⟩, which fits it to the last pair.
    """
    if pairs and divisor is None:
        _, y, rho = pairs[-1]
        divisor = rho * problem.dot(y, initial(y))
    if divisor is None:
        return two_loop(problem, pairs, initial, q)
    return two_loop(problem, pairs, lambda v: initial(v) / spread(usable(divisor), v), q)


def usable(divisor: Tensor) -> Tensor:
    """1 in place of a divisor that is not positive."""
    return torch.where(divisor > 0, divisor, 1)


def two_loop(problem: Problem, pairs: Sequence[Pair], initial: Map, q: Tensor) -> Tensor:
    """The inverse Hessian of L-BFGS times q (Nocedal 1980)."""
    recursion = _all_pairs_at_once if pairs and is_launch_bound(q) else _pair_by_pair
    # Rounding can overflow the recursion once the steps have all but vanished.
    return finite(recursion(problem, pairs, initial, q))


def _pair_by_pair(problem: Problem, pairs: Sequence[Pair], initial: Map, q: Tensor) -> Tensor:
    alphas = []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * problem.dot(s, q))
        q = torch.addcmul(q, spread(-alphas[-1], y), y)
    q = initial(q)
    for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
        q = torch.addcmul(q, spread(alpha - rho * problem.dot(y, q), s), s)
    return q


def _all_pairs_at_once(problem: Problem, pairs: Sequence[Pair], initial: Map, q: Tensor) -> Tensor:
    """Each loop is a triangular system in the ρᵢ⟨sᵢ, yⱼ⟩, which takes few launches."""
    (steps, changes, rhos), count = zip(*pairs, strict=True), math.prod(problem.batch_shape)

    def rows(*images: Tensor) -> Tensor:
        v = torch.stack(images) if len(images) > 1 else images[0]
        v = torch.view_as_real(v) if v.is_complex() else v
        return v.reshape(len(images), count, -1).transpose(0, 1)

    def image(row: Tensor) -> Tensor:
        return torch.view_as_complex(row.view(*q.shape, 2)) if q.is_complex() else row.view(q.shape)

    (S, Y), rho = rows(*steps, *changes).chunk(2, 1), torch.stack(rhos, -1).view(count, 1, -1)
    solve = partial(torch.linalg.solve_triangular, left=False, unitriangular=True)
    gram, given = _row_products(S, Y), rows(q)
    alpha = solve(gram.mT * rho, rho * _row_products(given, S), upper=False)
    r = rows(initial(image(torch.baddbmm(given, alpha, Y, alpha=-1))))
    weights = solve(gram * rho, alpha.addcmul(rho, _row_products(r, Y), value=-1), upper=True)
    return image(torch.baddbmm(r, weights, S))


def _row_products(a: Tensor, b: Tensor) -> Tensor:
    """a·bᵀ for each sample. cuBLAS shares long rows out between its blocks only if there is one."""
    count, _, length = a.shape
    if count == 1 or not (piece := next((n for n in _PIECES if length % n == 0), 0)):
        return torch.bmm(a, b.mT)
    a, b = (v.transpose(0, 1).reshape(v.shape[1], -1, piece).transpose(0, 1) for v in (a, b))
    return torch.bmm(a, b.mT).unflatten(0, (count, -1)).sum(1)


def free_set(problem: Problem, x: Tensor, gradient: Tensor) -> Tensor:
    """1 where x may move, and 0 where the gradient presses it against a bound."""
    if (box := problem.box) is None:
        return torch.ones_like(x.real)
    is_free = (x > like(box.lower, x)) | (gradient <= 0)
    if box.has_upper_bound:
        is_free = is_free & ((x < like(box.upper, x)) | (gradient >= 0))
    return is_free.to(x.dtype)


def within_bounds(problem: Problem, x: Tensor, gradient: Tensor, move: Tensor) -> Tensor:
    """The move, clipped to the bounds. Where that spoils its descent, it is first shortened.

    A short enough move always descends, so the memory never has to be dropped.
    """
    if (box := problem.box) is None:
        return move
    slope = problem.dot(gradient, move)
    if is_launch_bound(x):  # all halvings side by side, so that none has to be waited for
        with torch.no_grad():
            shares = unsqueezed(like(_SHARES, x), slope.ndim)
            trials = box.prox(torch.addcmul(x, spread(shares, x[None]), move), 1.0) - x
            is_spoilt = problem.dot(gradient, trials).addcmul(shares, slope, value=-_KEPT_SLOPE) > 0
            share = torch.where(is_spoilt, shares[-1], shares).amax(0)
        return box.prox(torch.addcmul(x, spread(share, x), move), 1.0) - x
    for _ in _SHARES:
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

    def slope(here: Point) -> Tensor:
        fit = dot(data.function.gradient(here.ax), direction.ax, data.ndim)
        return sum((problem.dot(term.gradient(here.x), move) for term in problem.smooth), fit)

    first, longest = problem.dot(gradient, move), _LONGEST if problem.box is None else 1.0
    flat, now = -_FLAT_ENOUGH * first, slope(point + direction)
    if usually((now if longest == 1 else now.abs()) <= flat):
        return direction
    t, low, low_slope = torch.ones_like(first), torch.zeros_like(first), first
    high, high_slope, is_done = low, first, ~(first < 0)
    for search in range(_SEARCHES):
        now = slope(point + direction * t) if search else now
        is_done = is_done | (now.abs() <= flat) | (now < 0) & (t >= longest)
        if is_done.all():
            break
        is_past = now > 0
        high, high_slope = t.where(is_past, high), now.where(is_past, high_slope)
        low, low_slope = low.where(is_past, t), low_slope.where(is_past, now)
        # Until the minimum is bracketed, `high` is still the start, and this extrapolates.
        guess = low + ratio(low_slope.abs(), (high_slope - low_slope).abs()) * (high - low).abs()
        t = t.where(is_done, guess.clamp(max=longest))
    return direction * t
