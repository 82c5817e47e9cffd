"""A matrix that is positive definite whatever a network puts into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from deviopt.operators import FiniteDifferences
from deviopt.operators.autograd import on_parts
from deviopt.operators.fused import STENCILS, fused
from deviopt.runtime.samples import dot

Branches = tuple[Tensor, ...] | Tensor


def stacked(branches: Sequence[Tensor], ndim: int) -> Tensor:
    """Along an axis just before the `ndim` of space. That saves launches, but takes memory."""
    return torch.stack(torch.broadcast_tensors(*branches), -ndim - 1)


@dataclass(frozen=True)
class Preconditioner:
    """P = Sᵀ(BᵀB + inner)S + outer on images or volumes, with Bv = Σₖ symbolₖ·FFT(gateₖ·v).

    S takes a step of diffusion for each of the `conductances`, and so smooths up to the edges.
    One of the shape (..., 2, H, W) acts within each slice, and one of (..., 1, H, W) between them.
    Gates and symbols may come `stacked`, and are then all transformed at once.
    """

    gates: Branches
    symbols: Branches
    conductances: tuple[Tensor, ...]
    inner: Tensor
    outer: Tensor
    ndim: int = 2

    def __call__(self, v: Tensor) -> Tensor:
        return on_parts(self._times, v)

    def squares(self, v: Tensor) -> Tensor:
        """⟨v, Pv⟩ for each image, at half the cost of Pv."""
        if v.is_complex():
            return self.squares(v.real) + self.squares(v.imag)
        u = _diffused(v, self.conductances)
        spectrum = torch.view_as_real(self._analysed(u))
        # In a half spectrum, all columns stand for two, but the first and an even width's last.
        single = spectrum[..., :: (v.shape[-1] + 1) // 2, :]
        diagonal = dot(self.inner * u, u, self.ndim) + dot(self.outer * v, v, self.ndim)
        axes = self.ndim + 1
        return 2 * dot(spectrum, spectrum, axes) - dot(single, single, axes) + diagonal

    def _times(self, v: Tensor) -> Tensor:
        u = _diffused(v, self.conductances)
        spectrum = self._analysed(u)
        back = partial(torch.fft.irfftn, s=v.shape[-self.ndim :], norm="ortho")
        if isinstance(self.gates, Tensor):
            filtered = back(spectrum.unsqueeze(axis := -self.ndim - 1) * self.symbols)
            result = torch.addcmul((self.gates * filtered).sum(axis), self.inner, u)
        else:
            result = self.inner * u
            for gate, symbol in zip(self.gates, self.symbols, strict=True):
                result = torch.addcmul(result, gate, back(symbol * spectrum))
        return torch.addcmul(_diffused(result, self.conductances[::-1]), self.outer, v)

    def _analysed(self, u: Tensor) -> Tensor:
        there = partial(torch.fft.rfftn, s=u.shape[-self.ndim :], norm="ortho")
        if isinstance(self.gates, Tensor):
            together: Tensor = self.symbols * there(self.gates * u.unsqueeze(-self.ndim - 1))
            return together.sum(-self.ndim - 1)
        spectra = (there(gate * u) for gate in self.gates)
        total: Tensor = self.symbols[0] * next(spectra)
        for symbol, spectrum in zip(self.symbols[1:], spectra, strict=True):
            total = torch.addcmul(total, symbol, spectrum)
        return total


def _diffused(u: Tensor, conductances: tuple[Tensor, ...]) -> Tensor:
    for conductance in conductances:
        if conductance.shape[-3] == 1:
            u = _diffused_between_slices(u, conductance.squeeze(-3).expand_as(u))
        elif STENCILS.suit(u, conductance):
            u = fused("diffuse", u, conductance.expand(*u.shape[:-2], 2, *u.shape[-2:]))
        else:
            D = FiniteDifferences(u.shape[-2:])
            u = u - D.adjoint(conductance * D(u))
    return u


def _diffused_between_slices(u: Tensor, conductance: Tensor) -> Tensor:
    if STENCILS.suit(u, conductance):
        return fused("diffuse_down", u.flatten(-2), conductance.flatten(-2)).view_as(u)
    flow = pad(conductance[..., :-1, :, :] * u.diff(dim=-3), (0, 0, 0, 0, 1, 1))
    return u + flow.diff(dim=-3)
