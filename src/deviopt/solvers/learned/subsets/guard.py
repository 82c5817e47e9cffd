"""The guard watches how each epoch moves the image, which costs no projection."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from deviopt.samples import dot, norm, ratio

MOST_FAILURES = 8
_BLOW_UP, _GROWTH, _PROGRESS = 10.0, 2.5, 0.5  # of a move, over the last that was progress
_PATIENCE = 16  # epochs without progress, or four fifths of the run if that is longer
_SLOW, _TURNING = 0.8, 0.4  # a move over the one before it, and the cosine between them
_DAMPING = 0.8  # at each failure
_ROUNDING, _AT_REST = 100, 10  # times eps·‖x‖: a move that cannot fail, and one that need not fall
_SAMPLE = 1 << 17  # the most entries of a move that are kept


@dataclass(frozen=True)
class Watch:
    """Per sample. An epoch fails if it blows up, or if the moves grow, swing or cease to fall."""

    last: Tensor
    """(..., entries): some of the last move."""
    least: Tensor
    """The length of the move that last counted as progress."""
    idle: Tensor
    """The epochs since."""
    swings: Tensor
    """How many moves in a row have turned aside and hardly fallen."""
    failures: Tensor
    has_failed: Tensor
    has_blown_up: Tensor

    @classmethod
    def begun(cls, ones: Tensor) -> Watch:
        zeros = 0 * ones
        return cls(zeros[..., None], math.inf * ones, zeros, zeros, zeros, ones < 0, ones < 0)

    @property
    def damping(self) -> Tensor:
        """The factor on the steps."""
        return _DAMPING**self.failures

    def after(self, move: Tensor, size: Tensor, epoch: int) -> Watch:
        """`move` is (..., pixels), and `size` the norm that the image may be expected to have."""
        length = vector_norm(move, dim=-1)
        some = move[..., :: move.shape[-1] // _SAMPLE | 1].nan_to_num(0, 0, 0)
        now, before = norm(some, 1), norm(self.last, 1)
        cosine = ratio(dot(some, self.last, 1), now * before)
        swings = (self.swings + 1) * ((now > _SLOW * before) & (cosine < _TURNING) & (before > 0))
        unit = torch.finfo(move.dtype).eps * size
        is_rounding, usual = length <= _ROUNDING * unit, self.least.maximum(_ROUNDING * unit)
        has_blown_up = ~(length <= torch.minimum(_BLOW_UP * usual, 3 * size))
        is_stuck = (length > _GROWTH * usual) | (self.idle > max(_PATIENCE, 0.8 * epoch))
        has_failed = has_blown_up | ((is_stuck | (swings >= 2 + epoch // 16)) & ~is_rounding)
        is_new = has_failed | (length <= _AT_REST * unit) | (length < _PROGRESS * self.least)
        # New steps give the next move a jolt, which is no new failure.
        least = torch.where(has_failed, math.inf, torch.where(is_new, length, self.least))
        counts = (self.idle + 1) * ~is_new, swings * ~has_failed, self.failures + has_failed
        return Watch(some * ~has_failed[..., None], least, *counts, has_failed, has_blown_up)
