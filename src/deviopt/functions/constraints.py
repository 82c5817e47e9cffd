"""Constraints: zero where they hold, and infinite elsewhere."""

import math
from copy import copy

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_positive
from deviopt.functions.base import Function, Step
from deviopt.runtime.samples import Scalar, at_least, like, norm, ratio, spread


class Box(Function, can_replay=True, is_prox_tested=True):
    """lower ≤ zᵢ ≤ upper. Each bound is a number, or a tensor that broadcasts against z."""

    takes_complex = False
    is_a_constraint = True
    entrywise = "lower", "upper"

    def __init__(self, lower: Scalar = -math.inf, upper: Scalar = math.inf) -> None:
        if not torch.as_tensor(lower <= upper).all():
            raise InputError(f"A box needs lower ≤ upper, but they are {lower} and {upper}.")
        self.lower, self.upper = lower, upper

    @property
    def has_upper_bound(self) -> bool:
        return isinstance(self.upper, Tensor) or self.upper < math.inf

    def summands(self, z: Tensor) -> Tensor:
        is_outside = z < like(self.lower, z)
        if self.has_upper_bound:
            is_outside = is_outside | (z > like(self.upper, z))
        return torch.zeros_like(z).masked_fill(is_outside, torch.inf)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        if isinstance(self.lower, Tensor) or isinstance(self.upper, Tensor):
            return -at_least(-at_least(z, self.lower), -self.upper)
        return z.clamp(self.lower, self.upper)


class NonNegativity(Box, can_replay=True, is_prox_tested=True):
    """z ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class _Ball(Function):
    """A bound on each sample's distance from `centre`, with one radius or one per sample.

    A primal-dual solver meets it only in the limit, so it counts as met up to `slack`·radius.
    """

    is_separable = False
    is_a_constraint = True

    def __init__(
        self, radius: Tensor | float, centre: Tensor | None = None, slack: float = 1e-4
    ) -> None:
        self.radius = torch.as_tensor(radius, dtype=getattr(radius, "dtype", torch.float64))
        if not ((self.radius >= 0) & self.radius.isfinite()).all():
            raise InputError(f"A ball's radius must be finite and at least 0, but is {radius}.")
        if centre is not None:
            require_finite("The data", centre)
        self.centre, self.slack = centre, require_positive("slack", slack, or_zero=True)
        self.ndim: int | None = None

    def acting_on(self, ndim: int) -> Function:
        bound = copy(self)
        bound.ndim = ndim
        return bound

    def summands(self, z: Tensor) -> Tensor:
        is_outside = self._length(self._offsets(z)) > like(self.radius, z) * (1 + self.slack)
        return spread(torch.where(is_outside, torch.inf, 0).to(z.real), z)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        inside = self._project(self._offsets(z), like(self.radius, z)).view(z.shape)
        return inside if self.centre is None else inside + self.centre

    def data(self) -> Tensor | None:
        return self.centre

    def _offsets(self, z: Tensor) -> Tensor:
        return (z if self.centre is None else z - self.centre).flatten(-(self.ndim or z.ndim))

    def _length(self, flat: Tensor) -> Tensor:
        raise NotImplementedError

    def _project(self, flat: Tensor, radius: Tensor) -> Tensor:
        raise NotImplementedError


class L2Ball(_Ball, can_replay=True, is_prox_tested=True):
    """‖z − centre‖₂ ≤ radius, for each sample. Up to `slack`·radius more counts as inside."""

    def _length(self, flat: Tensor) -> Tensor:
        return norm(flat, 1)

    def _project(self, flat: Tensor, radius: Tensor) -> Tensor:
        return flat * ratio(radius, self._length(flat)).clamp(max=1)[..., None]


class L1Ball(_Ball, can_replay=True, is_prox_tested=True):
    """‖z − centre‖₁ ≤ radius, for each sample. Up to `slack`·radius more counts as inside.

    >>> L1Ball(2.0).prox(torch.tensor([3.0, -2.0, 0.5]), step=1.0)
    tensor([ 1.5000, -0.5000,  0.0000])
    """

    def _length(self, flat: Tensor) -> Tensor:
        return flat.abs().sum(-1)

    def _project(self, flat: Tensor, radius: Tensor) -> Tensor:
        # Newton's method for the threshold, which ends exactly (Michelot 1986).
        sizes, threshold = flat.abs(), flat.real.new_zeros(*flat.shape[:-1], 1)
        while True:
            above = (sizes - threshold).relu()
            excess = above.sum(-1, keepdim=True) - radius[..., None]
            raised = threshold + ratio(excess.relu(), above.sign().sum(-1, keepdim=True))
            if not (raised > threshold).any():
                return flat.sgn() * above
            threshold = raised
