"""The guard watches how each epoch moves the image, which costs no projection and no wait."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from deviopt.runtime.samples import dot, finite, norm, ratio, thinned

MOST_FAILURES = 8
_BLOW_UP, _GROWTH, _PROGRESS = 10.0, 2.5, 0.5  # of a move, over the last that was progress
_PATIENCE = 16  # epochs without progress, or half of the run if that is longer
_SLOW = 0.8  # a move over the one before it
_TURNING, _STRAIGHT = 0.4, 0.95  # the cosine between them
_CIRCLING = 4.0  # an update's move over its epoch's, which is seldom above 1
_HUGE = 0.1, 3.0  # of the image: a move that cannot be a blow-up, and one that always is
_DAMPING = 0.8  # at each failure
_ROUNDING, _AT_REST = 100, 10  # times eps·‖x‖: a move that cannot fail, and one that need not fall


def length_of(flat: Tensor) -> Tensor:
    """Along the last axis, with no copy. That of complex numbers would take far longer."""
    length: Tensor = vector_norm(
        torch.view_as_real(flat).flatten(-2) if flat.is_complex() else flat, dim=-1
    )
    return length


@dataclass(frozen=True)
class Watch:
    """Per sample. An epoch fails if it blows up, or if the moves grow, swing or go round."""

    last: Tensor
    """(..., entries): some of the last move."""
    least: Tensor
    """The length of the move that last counted as progress."""
    idle: Tensor
    """The epochs since."""
    swings: Tensor
    """How many moves in a row have turned aside and hardly fallen."""
    epochs: Tensor
    failures: Tensor
    since_failure: Tensor
    has_blown_up: Tensor

    @classmethod
    def begun(cls, x: Tensor, ones: Tensor) -> Watch:
        zeros, never = 0 * ones, math.inf * ones
        last = torch.zeros_like(thinned(x, x.ndim - ones.ndim))
        return cls(last, never, zeros, zeros, zeros, zeros, never, ones < 0)

    @property
    def damping(self) -> Tensor:
        """The factor on the steps."""
        return _DAMPING**self.failures

    def after(self, move: Tensor, update: Tensor, size: Tensor) -> Watch:
        """`move` is the epoch's, as (..., pixels), and `update` the length of its last update's.

        `size` is the norm that the image may be expected to have.
        """
        length, some, epochs = length_of(move), finite(thinned(move, 1)), self.epochs + 1
        now, before = norm(some, 1), norm(self.last, 1)
        cosine = ratio(dot(some, self.last, 1), now * before)
        swings = (self.swings + 1) * ((now > _SLOW * before) & (before > 0) & (cosine < _TURNING))
        unit = torch.finfo(move.dtype).eps * size
        usual = self.least.maximum(_ROUNDING * unit)
        has_blown_up = ~(length <= (_BLOW_UP * usual).clamp(*(share * size for share in _HUGE)))
        # A creep is no failure, since shorter steps would only slow it.
        goes_round = (self.idle > (epochs / 2).clamp(min=_PATIENCE)) & (cosine < _STRAIGHT)
        is_unsteady = (length > _GROWTH * usual) | (swings >= 2 + epochs // 16) | goes_round
        # Updates that cancel each other in every epoch would otherwise pass for convergence.
        circles = update > torch.maximum(_CIRCLING * length, _ROUNDING * unit)
        has_failed = has_blown_up | circles | (is_unsteady & (length > _ROUNDING * unit))
        is_new = has_failed | (length <= _AT_REST * unit) | (length < _PROGRESS * self.least)
        return Watch(
            last=some * ~has_failed[..., None],
            # New steps give the next move a jolt, which is no new failure.
            least=torch.where(has_failed, math.inf, torch.where(is_new, length, self.least)),
            idle=(self.idle + 1) * ~is_new,
            swings=swings * ~has_failed,
            epochs=epochs,
            failures=self.failures + has_failed,
            since_failure=torch.where(has_failed, 0, self.since_failure + 1),
            has_blown_up=has_blown_up,
        )
