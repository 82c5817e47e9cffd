"""The relative difference prior (Nuyts, Bequé, Dupont and Mortelmans 2002)."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from deviopt.errors import InputError, require_finite, require_number
from deviopt.functions.base import Function
from deviopt.samples import Scalar

_ALL, _HEAD, _TAIL = slice(None), slice(-1), slice(1, None)
_PAIRS = [  # each pair of the 8 neighbours once: one pixel, the other, and their distance
    ((..., _ALL, _HEAD), (..., _ALL, _TAIL), 1.0),
    ((..., _HEAD, _ALL), (..., _TAIL, _ALL), 1.0),
    ((..., _HEAD, _HEAD), (..., _TAIL, _TAIL), math.sqrt(2)),
    ((..., _HEAD, _TAIL), (..., _TAIL, _HEAD), math.sqrt(2)),
]


class RelativeDifference(Function):
    """(beta/2)·Σⱼ Σₖ wⱼₖ κⱼκₖ (xⱼ − xₖ)²/(xⱼ + xₖ + gamma·|xⱼ − xₖ| + epsilon), for x ≥ 0.

    k runs over j's 8 neighbours, and w is the inverse of their distance. The curvature grows as
    1/x near zero, so it is for preconditioned methods such as SVRG, not for a fixed step.
    """

    is_separable = takes_complex = False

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

    def summands(self, z: Tensor) -> Tensor:
        shares = torch.zeros_like(z)
        for j, _, weight, difference, q in self._pairs(z):
            shares[j] += weight * difference**2 / q
        return shares

    def gradient(self, z: Tensor) -> Tensor:
        gradient = torch.zeros_like(z)
        for j, k, weight, difference, q in self._pairs(z):
            relative = difference / q
            weighted = weight * relative
            odd, even = weighted * (2 - self.gamma * relative.abs()), weighted * relative
            gradient[j] += odd - even
            gradient[k] -= odd + even
        return gradient

    def hessian_diagonal(self, z: Tensor) -> Tensor:
        diagonal = torch.zeros_like(z)
        for j, k, weight, _, q in self._pairs(z):
            diagonal[j] += 2 * weight * ((2 * z[k] + self.epsilon) / q) ** 2 / q
            diagonal[k] += 2 * weight * ((2 * z[j] + self.epsilon) / q) ** 2 / q
        return diagonal

    def _pairs(self, z: Tensor) -> Iterator[tuple[Any, Any, Tensor | float, Tensor, Tensor]]:
        if z.ndim < 2 or (self.kappa is not None and self.kappa.shape[-2:] != z.shape[-2:]):
            raise InputError(
                f"The prior needs 2-D images, and kappa of their shape, but got {tuple(z.shape)}."
            )
        for j, k, distance in _PAIRS:
            weight: Tensor | float = self.beta / distance
            if self.kappa is not None:
                weight = weight * (self.kappa[j] * self.kappa[k]).to(z)
            difference = z[j] - z[k]
            q = z[j] + z[k] + self.gamma * difference.abs() + self.epsilon
            yield j, k, weight, difference, q
