"""Regularisers that take their shape from the problem that they are put in."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, is_dataclass, replace
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor

from deviopt.errors import InputError, require_number, require_shape
from deviopt.functions import L1, GeneralisedGaussian, GroupL1, Huber, LeastSquares
from deviopt.functions.base import Step
from deviopt.functions.pairs import PAIRS, over_pairs
from deviopt.operators import FiniteDifferences, GuidedDifferences, Identity, NeighbourDifferences
from deviopt.operators.base import Shape
from deviopt.operators.fused import STENCILS, fused
from deviopt.operators.grid import VolumeShape, spacing_of, spatial_ndim
from deviopt.problems.term import Term
from deviopt.runtime.learnable import held_tensors, is_learnable
from deviopt.runtime.samples import Scalar, placed, products, spread, total

_SLAB = 1 << 19  # voxels
_PROX_TOLERANCE = 1e-6  # the duality gap, relative to the penalty
_PROX_ITERATIONS, _CHECK_EVERY = 200, 10


class Prior(ABC):
    """A regulariser for images of any shape."""

    @abstractmethod
    def on(self, shape: Shape) -> Term:
        """The term for images of this shape."""

    def reweighted(self, weight: Scalar) -> Self:
        """The same prior with another weight."""
        if not (is_dataclass(self) and hasattr(self, "weight")):
            raise InputError(f"{type(self).__name__} has no weight. Give it a method reweighted.")
        prior: Any = self
        return replace(prior, weight=weight)


@dataclass(frozen=True)
class TotalVariation(Prior):
    """weight·Σ ‖(Dx)ⱼ‖ over the pixels j.

    Args:
        isotropic: The Euclidean norm of a pixel's differences; otherwise the sum of their sizes.
        coupled: Take the norm across channels too, so that they favour the same edges.
        guide: An MR or CT image on the same grid. Edges parallel to its own cost less.
        eta: Edges of the guide count from about this share of its strongest.
    """

    weight: Scalar = 0.001
    isotropic: bool = True
    coupled: bool = False
    guide: Tensor | None = None
    eta: float = 0.01

    def on(self, shape: Shape) -> Term:
        if self.coupled and len(shape) != spatial_ndim(shape) + 1:
            raise InputError(
                f"Coupled TV needs images (channels, H, W), not {shape}. Use Channels(A, count)."
            )
        guide = self.guide
        D = FiniteDifferences(shape) if guide is None else GuidedDifferences(shape, guide, self.eta)
        axes = [D.axis] * self.isotropic + [D.axis - 1] * self.coupled
        return _WithIterativeProx(GroupL1(self.weight, axes) if axes else L1(self.weight), D)


@dataclass(frozen=True)
class Tikhonov(Prior):
    """weight·‖Dx‖², or weight·‖x‖² without `differences`."""

    weight: Scalar = 0.075
    differences: bool = True

    def on(self, shape: Shape) -> Term:
        K = FiniteDifferences(shape) if self.differences else Identity(shape)
        return Term(LeastSquares(weight=self.weight), K)


@dataclass(frozen=True)
class HuberTV(Prior):
    """weight·Σ huber((Dx)ᵢ): total variation that is a parabola for differences below `delta`."""

    weight: Scalar = 16.0
    delta: Scalar = 0.01

    def on(self, shape: Shape) -> Term:
        return _HuberOfDifferences(Huber(self.weight, self.delta), FiniteDifferences(shape))


@dataclass(frozen=True)
class QGGMRF(Prior):
    """weight·Σ b·ρ(xⱼ − xₖ) over pairs of neighbours, with the ρ of `GeneralisedGaussian`.

    b is the inverse of their distance, scaled to sum to 1 around a pixel. svmbir halves the data
    term and joins opposite borders, so its prior is `weight=2, wrap=True`.
    """

    weight: Scalar = 1.0
    sigma: Scalar = 0.01
    p: float = 1.2
    q: float = 2.0
    threshold: Scalar = 1.0
    wrap: bool = False

    def on(self, shape: Shape) -> Term:
        if self.q != 2:
            raise InputError(f"Only q = 2 gives a gradient that solvers can step along: {self.q}.")
        D, weight = NeighbourDifferences(shape, self.wrap), require_number("weight", self.weight)
        b = 1 / torch.tensor(D.distances, dtype=torch.float64).view(-1, *[1] * (-D.axis - 1))
        weights = weight * (b / (2 * b.sum())).to(getattr(weight, "device", "cpu"))
        return _GaussianOfNeighbours(
            GeneralisedGaussian(weights, self.sigma, self.p, self.threshold), D
        )


class _HuberOfDifferences(Term, can_replay=True):
    """On large images, each of these takes one pass instead of ten."""

    function: Huber

    def __call__(self, x: Tensor) -> Tensor:
        if not self._fuses(x):
            return super().__call__(x)
        batch, delta = x.shape[: -len(self.operator.input_shape)], self.function.delta
        inside, sums = _inside(self, x), x.new_empty(x.shape[:-2], dtype=torch.float64)
        fused("huber_sums", x, inside, delta, out=sums)
        total = sums if sums.shape == batch else sums.view(*batch, -1).sum(-1)
        if thickness := self._thickness:
            slices = x.flatten(-2), inside.flatten(-2)
            sums = fused("huber_sums_down", *slices, delta * thickness, out=sums.sum(-1))
            total = total + sums.view(*batch, -1).sum(-1) / thickness**2
        return self.function.stiffness / 2 * total

    def gradient(self, x: Tensor) -> Tensor:
        if not self._fuses(x):
            return super().gradient(x)
        return self._fused("huber_gradient", x, self.function.stiffness, power=2)

    def surrogate_diagonal(self, x: Tensor) -> Tensor:
        if not self._fuses(x):
            return super().surrogate_diagonal(x)
        return self._fused("huber_diagonal", x, self.function.weight, power=1)

    def _fused(self, name: str, x: Tensor, factor: Scalar, power: int) -> Tensor:
        result = fused(name, x, inside := _inside(self, x), self.function.delta, factor)
        if thickness := self._thickness:
            numbers = self.function.delta * thickness, factor / thickness**power
            slices = x.flatten(-2), inside.flatten(-2)
            fused(f"add_{name}_down", *slices, *numbers, out=result.flatten(-2))
        return result

    @property
    def _thickness(self) -> float | None:
        shape = self.operator.input_shape
        return shape.spacing[0] if isinstance(shape, VolumeShape) else None

    def _fuses(self, x: Tensor) -> bool:
        shape, is_as_made = self.operator.input_shape, type(self.operator) is FiniteDifferences
        is_plain = type(self.function) is Huber and not [*held_tensors(self.function)]
        fits = isinstance(x, Tensor) and x.shape[-len(shape) :] == shape
        has_square_pixels = spacing_of(shape)[-2:] == (1, 1)
        return is_as_made and is_plain and fits and has_square_pixels and STENCILS.suit(x)


class _GaussianOfNeighbours(Term, can_replay=True):
    """Fused, it never holds the differences, of which a volume has 13 for each voxel."""

    function: GeneralisedGaussian

    def __call__(self, x: Tensor) -> Tensor:
        ndim = len(self.operator.input_shape)
        return total(self._fused(x, 0), ndim) if self._fuses(x) else super().__call__(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self._fused(x, 1) if self._fuses(x) else super().gradient(x)

    def surrogate_diagonal(self, x: Tensor) -> Tensor:
        return self._fused(x, 2) if self._fuses(x) else super().surrogate_diagonal(x)

    def _fused(self, x: Tensor, order: int) -> Tensor:
        rho, spacing = self.function, spacing_of(self.operator.input_shape)
        weights, knee = torch.as_tensor(rho.stiffness).flatten().tolist(), rho.threshold * rho.sigma
        numbers = knee, rho.p, _inside(self, x)
        return over_pairs("generalised_gaussian", x, spacing, weights, order, *numbers)

    def _fuses(self, x: Tensor) -> bool:
        D, shape = self.operator, self.operator.input_shape
        is_as_made = type(D) is NeighbourDifferences and not D.wrap and not is_learnable(self)
        fits = (
            isinstance(x, Tensor) and x.dtype == torch.float32 and x.shape[-len(shape) :] == shape
        )
        return is_as_made and type(self.function) is GeneralisedGaussian and fits and PAIRS.suit(x)


def _inside(term: Term, x: Tensor) -> Tensor:
    """The support, for a kernel. Without one, a single plane or row stands for all."""
    support = getattr(term.operator, "support", None)
    if support is not None:
        return placed(support, x.device)
    shape = term.operator.input_shape
    return _everywhere(shape[-2:] if isinstance(shape, VolumeShape) else (1, shape[-1]), x.device)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _everywhere(shape: Shape, device: torch.device) -> Tensor:
    return torch.ones(1, *shape, dtype=torch.bool, device=device)


class _WithIterativeProx(Term, can_replay=True):
    """A norm of Kx. Its prox is found by FISTA on the dual (Beck and Teboulle 2009).

    That is inexact, and costs up to 200 pairs of differences: PDHG is faster beside a fast A.
    """

    has_prox = True

    def __call__(self, x: Tensor) -> Tensor:
        """A large volume goes by slabs, since its differences would take several copies."""
        D, shape = self.operator, self.operator.input_shape
        is_plain = type(D) is FiniteDifferences and not any(
            t.ndim for t in held_tensors(self.function)
        )
        if not (is_plain and isinstance(shape, VolumeShape) and math.prod(shape) > _SLAB):
            return super().__call__(x)
        require_shape("x", x, shape)
        support = getattr(D, "support", None)
        depth, value = -(-_SLAB // math.prod(shape[-2:])), []
        for first in range(0, shape[-3], depth):
            slab = x[..., first : first + depth + 1, :, :]
            differences = FiniteDifferences(
                VolumeShape(slab.shape[-len(shape) :], shape.voxel_size)
            )
            differences.support = None if support is None else support[first : first + depth + 1]
            value.append(self.function(differences(slab)[..., :depth, :, :], self.ndim))
        return torch.stack(value).sum(0)

    def prox(self, x: Tensor, step: Step) -> Tensor:
        K, norm, size = self.operator, self.function, self.operator.norm() ** 2
        dual = ahead = torch.zeros_like(K(x))
        result, is_done = x, x.new_zeros(x.shape[: x.ndim - len(K.input_shape)], dtype=torch.bool)
        for n in range(1, _PROX_ITERATIONS + 1):
            ascent = K((x / step - K.adjoint(ahead)) / size)
            dual, before = norm.conjugate_prox(ahead + ascent, 1.0), dual
            ahead = torch.lerp(dual, before, (1 - n) / (n + 2))
            if n % _CHECK_EVERY == 0:
                u = x - step * K.adjoint(dual)
                result = torch.where(spread(is_done, x), result, u)
                penalty = norm(Ku := K(u.detach()), self.ndim)
                gap = penalty - total(products(dual, Ku), self.ndim)
                is_done = is_done | (gap <= _PROX_TOLERANCE * penalty)
                if is_done.all():
                    break
        return result
