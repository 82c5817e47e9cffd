"""The guard watches how each epoch moves the image, which costs no projection."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from deviopt.runtime.samples import dot, norm, ratio

MOST_FAILURES = 8
_BLOW_UP, _GROWTH, _PROGRESS = 10.0, 2.5, 0.5  # of a move, over the last that was progress
_PATIENCE = 16  # epochs without progress, or half of the run if that is longer
_SLOW, _TURNING = 0.8, 0.4  # a move over the one before it, and the cosine between them
_STRAIGHT, _DRIFTS = 0.9, 2  # the cosine between slow moves, and how many make a drift
_BENDS = 2  # slow moves that are not straight, which in a high gear are taken for ringing
_WARINESS = 3  # each retreat from a gear adds this many times as many moves to a drift
SETTLING = 4  # epochs after a change of pace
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
    bends: Tensor
    """How many moves have hardly fallen and not gone straight on, since the pace settled."""
    gear: Tensor
    """A drift moves it up or down. A failure takes it back towards zero, and ringing does too."""
    top_gear: int
    """The most that it may be, either way."""
    retreats: Tensor
    """How often it has been taken back."""
    age: Tensor
    """The epochs since the last change."""
    has_changed: Tensor
    """Whether it has failed or changed gear."""

    @classmethod
    def begun(cls, ones: Tensor, top_gear: int = 0) -> Watch:
        zeros, no = 0 * ones, ones < 0
        counts = zeros[..., None], math.inf * ones, zeros, zeros, zeros
        return cls(*counts, no, no, zeros, zeros, zeros, top_gear, zeros, zeros, no)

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
        is_slow = (now > _SLOW * before) & (before > 0)
        swings = (self.swings + 1) * (is_slow & (cosine < _TURNING))
        unit = torch.finfo(move.dtype).eps * size
        is_rounding, usual = length <= _ROUNDING * unit, self.least.maximum(_ROUNDING * unit)
        has_blown_up = ~(length <= torch.minimum(_BLOW_UP * usual, 3 * size))
        is_stuck = (length > _GROWTH * usual) | (self.idle > max(_PATIENCE, epoch / 2))
        has_failed = has_blown_up | ((is_stuck | (swings >= 2 + epoch // 16)) & ~is_rounding)
        drifts = (self.drifts + 1) * (is_slow & (cosine > _STRAIGHT) & ~is_rounding)
        bends = self.bends + (is_slow & (cosine <= _STRAIGHT) & (self.age >= SETTLING))
        is_in_range = (self.gear + shift).abs() <= self.top_gear
        enough = _DRIFTS * (1 + self.gear.abs()) * (1 + _WARINESS * self.retreats)
        shifts = (drifts >= enough) & is_in_range & ~has_failed
        falls = (has_failed & (self.gear != 0)) | ((bends >= _BENDS) & (self.gear > 0))
        has_changed = has_failed | shifts | falls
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
            bends=bends * ~has_changed,
            gear=self.gear + shift * shifts - self.gear.sign() * falls,
            top_gear=self.top_gear,
            retreats=self.retreats + falls,
            age=(self.age + 1) * ~has_changed,
            has_changed=has_changed,
        )
