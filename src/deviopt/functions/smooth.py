"""Functions with a Lipschitz gradient."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from deviopt.errors import (
    InputError,
    require_finite,
    require_number,
    require_positive,
    require_weight,
)
from deviopt.functions.base import Function, Step
from deviopt.functions.nonsmooth import clipped
from deviopt.functions.weighting import WeightedFunction
from deviopt.runtime.learnable import cached_unless_learnable
from deviopt.runtime.samples import Scalar, at_least, like, products, squares


class _Smooth(WeightedFunction):
    @abstractmethod
    def _top_curvature(self) -> Scalar: ...

    @cached_unless_learnable
    def lipschitz(self) -> Scalar:  # type: ignore[override]
        if not isinstance(top := self._top_curvature(), Tensor):
            return top
        return top.max() if top.requires_grad else float(top.max())

    @property
    def stiffness(self) -> Scalar:
        # With one weight it follows `lipschitz`, which a subclass may have set.
        return self._top_curvature() if getattr(self.weight, "ndim", 0) else self.lipschitz

    def stiffness_like(self, z: Tensor) -> Scalar:
        """Worked out where z is, so that weights go to a GPU once and not at every call."""
        placed = self
        if isinstance(self.weight, Tensor) and self.weight.device != z.device:
            placed = self.reweighted(like(self.weight, z))
        return like(placed.stiffness, z)


class LeastSquares(_Smooth, can_replay=True):
    """Σ weightᵢ·|zᵢ − targetᵢ|², with no factor ½. Without a target it is a squared norm.

    `weight` is a number, a tensor that broadcasts against z, or one for each sample of a batch.

    >>> LeastSquares(torch.tensor([1.0, 2.0]), weight=torch.tensor([3.0, 1.0]))(torch.zeros(2))
    tensor(7., dtype=torch.float64)
    """

    is_quadratic = True
    entrywise = "target", "weight"

    def __init__(self, target: Tensor | None = None, weight: Scalar = 1.0) -> None:
        self.target = None if target is None else torch.as_tensor(target)
        if self.target is not None:
            require_finite("The data", self.target)
        self.weight = require_weight("weight", weight)

    def _top_curvature(self) -> Scalar:
        return 2 * self.weight

    def summands(self, z: Tensor) -> Tensor:
        errors = squares(self._residual(z))
        is_plain = isinstance(self.weight, float) and self.weight == 1
        return errors if is_plain else like(self.weight, z) * errors

    def gradient(self, z: Tensor) -> Tensor:
        return self.stiffness_like(z) * self._residual(z)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return z - step * self.gradient(z) / (1 + step * self.stiffness_like(z))

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        shifted = z if self.target is None else z - step * self.target
        stiffness = self.stiffness_like(z)
        return shifted * (stiffness / (stiffness + step))

    def restricted(self, select: Callable[[Tensor], Tensor]) -> Function:
        return self.with_entries(select)

    def data(self) -> Tensor | None:
        return self.target

    def _residual(self, z: Tensor) -> Tensor:
        return z if self.target is None else z - self.target


class Huber(_Smooth, can_replay=True):
    """Σ weightᵢ·h(zᵢ), where h(s) is |s|²/(2·delta) for |s| < delta and |s| − delta/2 beyond."""

    def __init__(self, weight: Scalar = 1.0, delta: Scalar = 0.01) -> None:
        self.weight = require_weight("weight", weight)
        self.delta = require_number("delta", delta, or_zero=False)

    def _top_curvature(self) -> Scalar:
        return self.weight / self.delta

    def summands(self, z: Tensor) -> Tensor:
        inside = clipped(z, self.delta)
        return products(self.stiffness_like(z) * inside, torch.sub(z, inside, alpha=0.5))

    def gradient(self, z: Tensor) -> Tensor:
        return self.stiffness_like(z) * clipped(z, self.delta)

    def curvature(self, z: Tensor) -> Tensor:
        return like(self.weight, z) / at_least(z.abs(), self.delta)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        return z - step * self.gradient(z / (1 + step * self.stiffness_like(z)))

    def conjugate_prox(self, z: Tensor, step: Step) -> Tensor:
        return self.gradient(z / (self.stiffness_like(z) + step))


class GeneralisedGaussian(_Smooth, can_replay=True):
    """Σ weightᵢ·ρ(zᵢ), the q-GGMRF potential with q = 2 (Thibault, Sauer, Bouman and Hsieh 2007).

    ρ(s) = |s|ᵖ/(p·sigmaᵖ)·t/(1 + t) with t = |s/(threshold·sigma)|²⁻ᵖ. It is a parabola near zero,
    and grows as |s|ᵖ far from it.
    """

    def __init__(
        self, weight: Scalar = 1.0, sigma: Scalar = 1.0, p: float = 1.2, threshold: Scalar = 1.0
    ) -> None:
        self.weight = require_weight("weight", weight)
        self.sigma = require_number("sigma", sigma, or_zero=False)
        self.threshold = require_number("threshold", threshold, or_zero=False)
        self.p = require_positive("p", p)
        if not 1 <= self.p <= 2:
            raise InputError(f"p must be from 1 to 2 for a smooth, convex prior, but is {p}.")

    def _top_curvature(self) -> Scalar:
        return 2 * self.weight / (self.p * self.sigma**2 * self.threshold ** (2 - self.p))

    def summands(self, z: Tensor) -> Tensor:
        return self.stiffness_like(z) / 2 * squares(z) / (1 + self._t(z))

    def gradient(self, z: Tensor) -> Tensor:
        return self.curvature(z) * z

    def curvature(self, z: Tensor) -> Tensor:
        t = self._t(z)
        return self.stiffness_like(z) * (1 + self.p / 2 * t) / (1 + t).square()

    def _t(self, z: Tensor) -> Tensor:
        size = z.abs() / like(self.threshold * self.sigma, z)
        # Its slope at zero is infinite. PyTorch's power is slower.
        return (size.clamp(min=1e-20).log() * (2 - self.p)).exp()
