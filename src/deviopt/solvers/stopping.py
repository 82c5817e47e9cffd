"""How far an iterate still is from the minimiser, judged from the path that led to it.

If errors fall as a power of n, each doubling of n moves x by the same share q of what the doubling
before it did. What is left to go is then the last such move times q/(1 − q). Under a linear rate
it is less. Shorter spans than a doubling are judged likewise, since they alone show a slow part
behind a quick start. This is an estimate and not a bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from deviopt.errors import InputError
from deviopt.operators.probing import long_noise
from deviopt.problems import Problem
from deviopt.runtime.samples import broadcasts_to
from deviopt.solvers.base import Solver, State, needs_prox

Region = tuple[slice, ...] | Tensor
"""A part of x, by slices of its last axes or by a mask."""
ACCURACY = 1e-3
"""What counts as converged unless `accuracy` is given."""
_SKETCH = 1 << 12  # numbers; distances between sketches are then right to about 1%
_AT_ONCE = 1 << 20  # entries of x, so that a sketch makes no copy of a volume
_PER_DOUBLING = 16  # estimates
_FIRST = 3  # iterations, before which nothing is known
_STEEPEST_FALL = 0.01  # from one estimate to the next, so that one lucky short step proves nothing
_SPANS = {2: 0.5, 2**0.5: 1, 2**0.25: 1, 2**0.125: 1}  # and their weights, chosen on validation
# A pace that does not fall is taken to last for this many steps, or this many spans if longer.
_HORIZON, _MOST_MOVES = 10_000, 100
_TINY = 1e-30
_CONDITION = 1e3  # assumed of a problem on which x has come to rest


@dataclass(frozen=True)
class Trail:
    """Sketches of some recent iterates. They take no more room for a volume than for a slice."""

    signs: Tensor
    marks: tuple[tuple[int, Tensor], ...]
    error: Tensor
    """Per sample, the estimated distance to the iterates' limit, over the norm of x."""
    latest: Tensor
    """What the last moves alone suggest."""
    is_at_rest: Tensor
    """Per sample, whether x has moved by no more than rounding for half of the run."""
    steps: int = 0

    @classmethod
    def begun(cls, problem: Problem, x: Tensor, region: Region | None = None) -> Trail:
        bits = long_noise([math.prod(problem.shape) * (1 + x.is_complex())], x.device) > 0
        signs, unknown = bits.to(torch.int8).mul_(2).sub_(1), math.inf * problem.ones()
        if region is not None:
            signs.view(*problem.shape, -1).mul_(mask_of(region, problem).unsqueeze(-1))
        return cls(
            signs, ((0, _sketch(x, signs, problem.batch_shape)),), unknown, unknown, unknown < 0
        )

    def extended(self, problem: Problem, state: State, is_held: Tensor) -> Trail:
        trail = replace(self, steps=self.steps + 1)
        interval = max(2 ** (trail.steps.bit_length() - 1) // _PER_DOUBLING, 1)
        return trail if trail.steps % interval else trail.marked(problem, state, is_held)

    def marked(self, problem: Problem, state: State, is_held: Tensor) -> Trail:
        """With an estimate for this very state. A sample that is held keeps its own."""
        n, (last, before) = self.steps, self.marks[-1]
        if n == last:
            return self
        now = _sketch(state.x, self.signs, problem.batch_shape)
        trail = replace(self, marks=(*(m for m in self.marks if m[0] >= n // 5), (n, now)))
        if n < _FIRST:
            return trail
        size, eps = now.norm(dim=-1), torch.finfo(now.dtype).eps
        lefts, falls = zip(*(trail._left(span) for span in _SPANS), strict=True)
        latest = reduce(torch.maximum, map(torch.mul, lefts, _SPANS.values())) / size.clamp(
            min=_TINY
        )
        error = latest.maximum(_STEEPEST_FALL * self.latest)
        error = torch.where(reduce(torch.logical_and, falls), error, error.maximum(self.error))
        since_halfway = (now - trail.marks[trail._place(n / 2)][1]).norm(dim=-1)
        is_at_rest = (since_halfway <= 10 * eps * size) & (n >= _PER_DOUBLING) & ~is_held
        if (residual := state.residual(problem)) is not None:  # x may wait for its dual variables
            error = error.maximum(residual.to(error))
            is_at_rest &= residual <= eps
        # A standstill tells nothing new, since it can happen far from the minimiser.
        is_stale = is_held | ((now - before).norm(dim=-1) <= eps * size)
        error = torch.where(is_stale, self.error, torch.where(error > 1, math.inf, error))
        return replace(trail, error=error, latest=latest, is_at_rest=is_at_rest)

    def distance(self, problem: Problem, x: Tensor, other: Tensor) -> Tensor:
        """Over the norm of the other, and in the part of x that is watched."""
        ours, theirs = (_sketch(one, self.signs, problem.batch_shape) for one in (x, other))
        return (ours - theirs).norm(dim=-1) / theirs.norm(dim=-1).clamp(min=_TINY)

    def _left(self, span: float) -> tuple[Tensor, Tensor]:
        """The way left, by the moves since n/span² and since n/span, and whether those fall."""
        n, now = self.marks[-1]
        second = min(self._place(n / span), len(self.marks) - 2)
        first = min(self._place(self.marks[second][0] ** 2 / n), second - 1)
        (_, start), (m, middle) = self.marks[first], self.marks[second]
        earlier, later = (middle - start).norm(dim=-1), (now - middle).norm(dim=-1)
        most = max(_HORIZON / (n - m), _MOST_MOVES)
        moves = torch.where(later < earlier, later / (earlier - later), most).clamp(max=most)
        return later * moves, later < earlier

    def _place(self, n: float) -> int:
        return min(range(len(self.marks)), key=lambda place: abs(self.marks[place][0] - n))


def error_at_rest(problem: Problem, solver: Solver[Any], x: Tensor) -> Tensor:
    """From a plain step, where there is one. Otherwise a network's standstill proves nothing."""
    if needs_prox(problem):
        is_blank = (problem.norm(x) == 0) & ~problem.y.flatten(-problem.data.ndim).any(-1)
        return torch.where(is_blank | (not isinstance(solver, nn.Module)), 0.0, math.inf)
    step = 1 / problem.lipschitz
    move = problem.prox(x - step * problem.gradient(problem.point(x)), step) - x
    return _CONDITION * problem.norm(move) / problem.norm(x).clamp(min=_TINY)


def mask_of(region: Region, problem: Problem) -> Tensor:
    if isinstance(region, Tensor) and region.dtype == torch.bool and region.any():
        if broadcasts_to(region, problem.shape):
            return region.to(problem.y.device)
        region = region.shape  # type: ignore[assignment]
    mask = torch.zeros(problem.shape, dtype=torch.bool, device=problem.y.device)
    are_slices = isinstance(region, tuple) and all(isinstance(part, slice) for part in region)
    index: Any = are_slices and (..., *region)
    if not (are_slices and len(region) <= mask.ndim and mask[index].numel()):
        raise InputError(
            f"region must be a mask or slices that leave a part of {tuple(problem.shape)}, such as "
            f"numpy.s_[8:-8, 8:-8], but it is {region!r:.200}."
        )
    mask[index] = True
    return mask


def _sketch(x: Tensor, signs: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Sums of entries with random signs, which keep distances (Charikar's count sketch)."""
    real = torch.view_as_real(x.detach().resolve_conj()) if x.is_complex() else x.detach()
    flat, whole = real.reshape(*batch, -1), len(signs) // _SKETCH * _SKETCH
    rest = flat[..., whole:] * signs[whole:]
    if not whole:
        return rest
    parts = map(torch.mul, flat[..., :whole].split(_AT_ONCE, -1), signs[:whole].split(_AT_ONCE))
    folded = reduce(torch.add, (part.unflatten(-1, (-1, _SKETCH)).sum(-2) for part in parts))
    return torch.cat([folded, rest], -1)
