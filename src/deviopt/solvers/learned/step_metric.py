"""Steps T and Σ with T⁻¹ ≻ KᵀΣK, for K = (A, D), whatever their learned numbers are."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deviopt.operators import FiniteDifferences
from deviopt.problems import Problem, Term
from deviopt.samples import spread, unsqueezed
from deviopt.solvers.gradient.hessian_models import convolve, fourier_majorant, unweighted

_RHO = 0.98  # the share of the longest safe steps
# Before training. The first three multiply each function's own guess at σ.
_FOURIER_DATA_STEP, _DIAGONAL_DATA_STEP, _DIAGONAL_PRIOR_STEP = 1.25, 2.0, 0.5
_IMAGE_FLOOR = 0.1  # of a typical pixel, so that one that starts at zero can move
_DATA_FLOOR = 0.3  # of the mean projection, so that an empty ray's σ stays finite


class _Learned(NamedTuple):
    """The logarithms of factors on the constants above, and the logit of `locality`."""

    data_step: Tensor
    prior_step: Tensor
    image_floor: Tensor
    data_floor: Tensor
    locality: Tensor
    """How far the prior's σ follows each pixel of the start: from 0, not at all, to 1."""


NUMBERS = len(_Learned._fields)


@dataclass(frozen=True)
class Metric:
    """Σ for the two dual variables, and T⁻¹: per pixel, or per frequency if `is_fourier`."""

    sigmas: tuple[Tensor, Tensor]
    stiffness: Tensor
    is_fourier: bool

    def step(self, x: Tensor) -> Tensor:
        """T·x."""
        return self._times(1 / self.stiffness, x)

    def weigh(self, x: Tensor) -> Tensor:
        """T⁻¹·x."""
        return self._times(self.stiffness, x)

    def _times(self, factors: Tensor, x: Tensor) -> Tensor:
        return convolve(factors, x, x.shape[-2:]) if self.is_fourier else factors * x


def fourier_metric(problem: Problem, edges: Term, numbers: Tensor) -> Metric:
    """T⁻¹ is a convolution above σ₁AᵀA + σ₂DᵀD. It leaves no room for a constraint on x."""
    learned, size = _Learned(*numbers), unsqueezed(problem.intensity, len(problem.shape))
    data = _FOURIER_DATA_STEP * _dual_step(problem.data, size) * learned.data_step.exp()
    prior = _dual_step(edges, size) * learned.prior_step.exp()
    height, width = problem.shape[-2:]
    waves = torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width)
    laplacian = sum(4 * torch.sin(math.pi * wave) ** 2 for wave in waves)  # periodic, so ≽ DᵀD
    normal = fourier_majorant(unweighted(problem.data), like=size)
    stiffness = (data * normal + prior * torch.as_tensor(laplacian).to(size)) / _RHO
    sigmas = unsqueezed(data.reshape(problem.batch_shape), problem.data.ndim), prior.unsqueeze(-3)
    return Metric(sigmas, stiffness, is_fourier=True)


def diagonal_metric(problem: Problem, edges: Term, x0: Tensor, numbers: Tensor) -> Metric:
    """Steps that grow with the start, as MLEM's do. It costs one A and one Aᵀ.

    For any positive v, |K|ᵀ(Σ·|K|v)/v majorises KᵀΣK (Schur's test). A guide only shortens Dx.
    """
    A, sums = problem.operator, FiniteDifferences(problem.shape).absolute()
    assert sums is not None
    learned, level = _Learned(*numbers), unsqueezed(problem.intensity, len(problem.shape))
    v = (
        x0.abs() if x0.is_complex() else x0.relu()
    ) + _IMAGE_FLOOR * level * learned.image_floor.exp()
    projected = A(v)
    mean = spread(projected.flatten(-problem.data.ndim).mean(-1), projected)
    size = projected + _DATA_FLOOR * mean * learned.data_floor.exp()
    data = _DIAGONAL_DATA_STEP * _dual_step(problem.data, size) * learned.data_step.exp()
    local = level * (v / level) ** torch.sigmoid(learned.locality)
    prior = (_DIAGONAL_PRIOR_STEP * _dual_step(edges, local) * learned.prior_step.exp()).unsqueeze(
        -3
    )
    load = A.adjoint(data * projected) + sums.adjoint(prior * sums(v))
    return Metric((data, prior), load / (_RHO * v), is_fourier=False)


def _dual_step(term: Term, size: Tensor) -> Tensor:
    step = term.function.dual_step(size)
    return 1 / size if step is None or not (step > 0).all() else step
