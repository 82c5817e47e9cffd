"""The relative difference prior (Nuyts, Bequé, Dupont and Mortelmans 2002)."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Self

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_number
from deviopt.functions.base import Function
from deviopt.functions.pairs import BOTH, PAIRS, over_pairs, pair_table
from deviopt.operators.grid import VolumeShape, neighbours
from deviopt.runtime.samples import Scalar


class RelativeDifference(Function, can_replay=True):
    """(beta/2)·Σⱼ Σₖ wⱼₖ κⱼκₖ (xⱼ − xₖ)²/(xⱼ + xₖ + gamma·|xⱼ − xₖ| + epsilon), for x ≥ 0.

    k runs over j's 8 neighbours, or 26 in a problem on a `VolumeShape`. w is the inverse of their
    distance, in pixel widths. The curvature grows as 1/x near zero, so it is for preconditioned
    methods such as SVRG, not for a fixed step.
    """

    is_separable = takes_complex = False
    spacing: tuple[float, ...] = (1.0, 1.0)

    def __init__(
        self,
        beta: Scalar = 1.0,
        gamma: Scalar = 2.0,
        epsilon: Scalar = 1e-3,
        kappa: Tensor | None = None,
    ) -> None:
        self.beta = require_number("beta", beta)
        self.gamma = require_number("gamma", gamma)
        self.epsilon = require_number("epsilon", epsilon) or 1e-30
        if kappa is not None:
            require_finite("kappa", kappa)
            if (kappa < 0).any():
                raise InputError("kappa has negative entries, which make the prior non-convex.")
        self.kappa = kappa

    def in_volume(self, shape: VolumeShape) -> Self:
        twin = copy(self)
        twin.spacing = shape.spacing
        return twin

    def summands(self, z: Tensor) -> Tensor:
        if self._fuses(z):
            return self._fused(z, order=0)
        shares = torch.zeros_like(z)
        for j, _, weight, difference, q in self._pairs(z):
            shares[j] += weight * difference**2 / q
        return shares

    def gradient(self, z: Tensor) -> Tensor:
        if self._fuses(z):
            return self._fused(z, order=1)
        gradient = torch.zeros_like(z)
        for j, k, weight, difference, q in self._pairs(z):
            relative = difference / q
            weighted = weight * relative
            odd, even = weighted * (2 - self.gamma * relative.abs()), weighted * relative
            gradient[j] += odd - even
            gradient[k] -= odd + even
        return gradient

    def hessian_diagonal(self, z: Tensor) -> Tensor:
        if self._fuses(z):
            return self._fused(z, order=2)
        diagonal = torch.zeros_like(z)
        for j, k, weight, _, q in self._pairs(z):
            diagonal[j] += 2 * weight * ((2 * z[k] + self.epsilon) / q) ** 2 / q
            diagonal[k] += 2 * weight * ((2 * z[j] + self.epsilon) / q) ** 2 / q
        return diagonal

    def gradient_and_secant(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The secant is the Hessian's diagonal where z is flat, but does not vanish at a spike."""
        if self._fuses(z):
            gradient, diagonal = self._fused(z, order=BOTH)
            return gradient, diagonal
        diagonal = torch.zeros_like(z)
        for j, k, weight, _, q in self._pairs(z):
            diagonal[j] += (share := 2 * weight / q)
            diagonal[k] += share
        return self.gradient(z), diagonal

    def _fuses(self, z: Tensor) -> bool:
        has_numbers_alone = not any(isinstance(value, Tensor) for value in vars(self).values())
        return has_numbers_alone and z.ndim >= len(self.spacing) and PAIRS.suit(z)

    def _fused(self, z: Tensor, order: int) -> Tensor:
        weights, numbers = self.beta / pair_table(self.spacing)[1], (self.gamma, self.epsilon)
        return over_pairs("relative_differences", z, self.spacing, weights, order, *numbers)

    def _pairs(self, z: Tensor) -> Iterator[tuple[Any, Any, Tensor | float, Tensor, Tensor]]:
        ndim = len(self.spacing)
        if z.ndim < ndim or (
            self.kappa is not None and self.kappa.shape[-ndim:] != z.shape[-ndim:]
        ):
            raise InputError(
                f"The prior needs {ndim}-D images, and kappa of their shape, but got "
                f"{tuple(z.shape)}."
            )
        for offset, distance in neighbours(self.spacing):
            j, k = _stepping(offset, 1), _stepping(offset, -1)
            weight: Tensor | float = self.beta / distance
            if self.kappa is not None:
                weight = weight * (self.kappa[j] * self.kappa[k]).to(z)
            difference = z[j] - z[k]
            q = z[j] + z[k] + self.gamma * difference.abs() + self.epsilon
            yield j, k, weight, difference, q


def _stepping(offset: tuple[int, ...], sign: int) -> Any:
    """The index of all pixels from which this step stays within the image."""
    slices = {0: slice(None), 1: slice(-1), -1: slice(1, None)}
    return ..., *(slices[sign * step] for step in offset)
