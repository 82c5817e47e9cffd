"""Steps T and Σ with T⁻¹ ≻ KᵀΣK, for K = (A, D), whatever their learned numbers are."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deviopt.operators import FiniteDifferences
from deviopt.operators.spectra import cycles
from deviopt.operators.sums import row_sums
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import sample_mean, scaled, spread, unsqueezed
from deviopt.solvers.gradient.certainty import data_weights
from deviopt.solvers.gradient.hessian_models import convolve, fourier_majorant, unweighted

_RHO = 0.98  # the share of the longest safe steps
# Before training. The first three multiply each function's own guess at σ.
_FOURIER_DATA_STEP, _DIAGONAL_DATA_STEP, _DIAGONAL_PRIOR_STEP = 1.25, 2.0, 0.5
_WEIGHTED_DATA_STEP, _WEIGHTED_PRIOR_STEP, _WEIGHT_POWER = 0.1, 0.5, 0.6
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
    prior_load: Tensor
    """The part of T⁻¹ that is owed to the second σ."""

    def step(self, x: Tensor) -> Tensor:
        """T·x."""
        return self._times(1 / self.stiffness, x)

    def weigh(self, x: Tensor) -> Tensor:
        """T⁻¹·x."""
        return self._times(self.stiffness, x)

    def rescaled(self, data: Tensor, prior: Tensor) -> "Metric":
        """With each σ times a factor for each sample, and T to match."""
        prior_load = scaled(prior, self.prior_load)
        stiffness = scaled(data, self.stiffness - self.prior_load) + prior_load
        sigmas = scaled(data, self.sigmas[0]), scaled(prior, self.sigmas[1])
        return Metric(sigmas, stiffness, self.is_fourier, prior_load)

    def _times(self, factors: Tensor, x: Tensor) -> Tensor:
        return convolve(factors, x, x.shape[-2:]) if self.is_fourier else factors * x


def fourier_metric(problem: Problem, edges: Term, numbers: Tensor) -> Metric:
    """T⁻¹ is a convolution above σ₁AᵀA + σ₂DᵀD. It leaves no room for a constraint on x."""
    learned, size = _Learned(*numbers), unsqueezed(problem.intensity, len(problem.shape))
    data = _FOURIER_DATA_STEP * dual_step(problem.data, size) * learned.data_step.exp()
    prior = dual_step(edges, size) * learned.prior_step.exp()
    waves = cycles(problem.shape[-2:], size.device)
    laplacian = sum(4 * torch.sin(math.pi * wave) ** 2 for wave in waves)  # periodic, so ≽ DᵀD
    normal = fourier_majorant(unweighted(problem.data.operator), like=size)
    load = prior * torch.as_tensor(laplacian).to(size)
    sigmas = unsqueezed(data.reshape(problem.batch_shape), problem.data.ndim), prior.unsqueeze(-3)
    return Metric(sigmas, (data * normal + load) / _RHO, True, load / _RHO)


def diagonal_metric(problem: Problem, edges: Term, x0: Tensor, numbers: Tensor) -> Metric:
    """Steps that grow with the start, as MLEM's do. It costs one A and one Aᵀ."""
    learned, level = _Learned(*numbers), unsqueezed(problem.intensity, len(problem.shape))
    start = x0.abs() if x0.is_complex() else x0.relu()
    v = start + _IMAGE_FLOOR * level * learned.image_floor.exp()
    projected = problem.operator(v)
    mean = sample_mean(projected, problem.data.ndim)
    size = projected + _DATA_FLOOR * mean * learned.data_floor.exp()
    data = _DIAGONAL_DATA_STEP * dual_step(problem.data, size) * learned.data_step.exp()
    local = level * (v / level) ** torch.sigmoid(learned.locality)
    prior = _DIAGONAL_PRIOR_STEP * dual_step(edges, local) * learned.prior_step.exp()
    return _by_schur(problem, (data, prior.unsqueeze(-3)), v, projected)


def weighted_metric(problem: Problem, edges: Term, numbers: Tensor) -> Metric:
    """Steps that follow the data's weights. It costs one Aᵀ.

    `numbers` shift, for each sample, the powers of a ray's weight and of its length in its σ.
    """
    ones, ndim = problem.zeros().real + 1, problem.data.ndim
    lengths = row_sums(problem.operator, problem.y) * torch.ones_like(problem.y.real)
    log_weights, log_lengths = (_floored(v, ndim).log() for v in (data_weights(problem), lengths))
    typical = sample_mean(log_weights * lengths, ndim) / sample_mean(lengths, ndim)
    follows, shortens = (spread(power, lengths) for power in numbers.unbind(-1))
    heavier, longer = log_weights - typical, log_lengths - sample_mean(log_lengths, ndim)
    exponent = (_WEIGHT_POWER + follows) * heavier - shortens * longer
    data = _WEIGHTED_DATA_STEP * (typical + exponent).exp()
    level = unsqueezed(problem.intensity, len(problem.shape))
    prior = _WEIGHTED_PRIOR_STEP * dual_step(edges, level).unsqueeze(-3)
    return _by_schur(problem, (data, prior), ones, lengths)


def _floored(values: Tensor, ndim: int) -> Tensor:
    return values + 1e-5 * sample_mean(values, ndim) + 1e-30


def _by_schur(problem: Problem, sigmas: tuple[Tensor, Tensor], v: Tensor, av: Tensor) -> Metric:
    """For any positive v, |K|ᵀ(Σ·|K|v)/v majorises KᵀΣK (Schur's test). A guide shortens Dx."""
    sums = FiniteDifferences(problem.shape).absolute()
    assert sums is not None
    load = sums.adjoint(sigmas[1] * sums(v))
    whole = problem.operator.adjoint(sigmas[0] * av) + load
    return Metric(sigmas, whole / (_RHO * v), False, load / (_RHO * v))


def dual_step(term: Term, size: Tensor) -> Tensor:
    """The function's own guess at σ, if it has one."""
    step = term.function.dual_step(size)
    return 1 / size if step is None or not (step > 0).all() else step
