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
_STRAIGHT, _DRIFTS = 0.9, 2  # the cosine between slow moves, and how many make a drift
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
    drifts: Tensor
    """How many moves in a row have gone straight on and hardly fallen."""
    gear: Tensor
    """A drift moves it up or down. A failure takes it back towards zero, and `top_gear` too."""
    top_gear: Tensor
    """The most that it may be, either way."""
    has_changed: Tensor
    """Whether it has failed or changed gear."""

    @classmethod
    def begun(cls, ones: Tensor, top_gear: int = 0) -> Watch:
        zeros, no = 0 * ones, ones < 0
        counts = zeros[..., None], math.inf * ones, zeros, zeros, zeros
        return cls(*counts, no, no, zeros, zeros, top_gear * ones, no)

    @property
    def damping(self) -> Tensor:
        """The factor on the steps."""
        return _DAMPING**self.failures

    def after(self, move: Tensor, size: Tensor, epoch: int, shift: Tensor | int = 1) -> Watch:
        """`move` is (..., pixels), and `size` the norm that the image may be expected to have.

        If the move is a drift, it changes the gear by `shift`, which is 1 or −1.
        """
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
        drifts = (self.drifts + 1) * ((now > _SLOW * before) & (cosine > _STRAIGHT) & ~is_rounding)
        is_in_range = (self.gear + shift).abs() <= self.top_gear
        shifts = (drifts >= _DRIFTS * (1 + self.gear.abs())) & is_in_range & ~has_failed
        falls, has_changed = has_failed & (self.gear != 0), has_failed | shifts
        gear = self.gear + shift * shifts - self.gear.sign() * falls
        is_new = has_changed | (length <= _AT_REST * unit) | (length < _PROGRESS * self.least)
        return Watch(
            last=some * ~has_changed[..., None],
            # New steps give the next move a jolt, which is no new failure.
            least=torch.where(has_changed, math.inf, torch.where(is_new, length, self.least)),
            idle=(self.idle + 1) * ~is_new,
            swings=swings * ~has_changed,
            failures=self.failures + has_failed,
            has_failed=has_failed,
            has_blown_up=has_blown_up,
            drifts=drifts * ~has_changed,
            gear=gear,
            top_gear=torch.where(falls, gear.abs(), self.top_gear),
            has_changed=has_changed,
        )
