"""What a solver has to know of a problem's sizes. One subset tells it all, for any geometry."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deviopt.functions import L1, GroupL1, Huber, KullbackLeibler
from deviopt.operators import FiniteDifferences, GaussianBlur, Identity
from deviopt.operators.probing import noise
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import Scalar, like, ratio, sample_mean, scaled, spread, squares
from deviopt.solvers.learned.subsets.dealing import Dealing

TINY = 1e-30
_COARSE = 4  # pixels; the maps of coverage and precision are smooth
_FAR_MORE = 3.0  # a drift in a scan with few views lies everywhere, and so must not count
_OFFSET = 3.0  # standard deviations of the noise's mean
_SMOOTHING = 3.0  # pixels, over which activity is averaged


@dataclass(frozen=True)
class Block:
    """One subset's data term. Its dual step is a multiple of `base`."""

    term: Term
    base: Tensor

    def curvature(self) -> Scalar:
        """Of each reading's summand, near the solution."""
        function = self.term.function
        return self.base if function.lipschitz is None else function.stiffness_like(self.base)


@dataclass(frozen=True)
class Scales:
    """All tensors have the batch's shape, unless they say otherwise."""

    dealing: Dealing
    blocks: tuple[Block, ...]
    """In the order in which they are taken."""
    intensity: Tensor
    """The value of the flat image that fits the data."""
    gain: Tensor
    """Of a subset's projection and backprojection, at frequencies where views do not overlap."""
    overlap: Tensor
    """(..., frequencies) along the detector: the gain at each, over `gain`."""
    obliquity: Tensor
    """(views,) in the blocks' order: the log of each one's gain at the highest frequencies."""
    density: Tensor
    """The number of views, over the width of the image in bins."""
    spread: Tensor
    """The log of the readings' mean curvature over their geometric mean."""
    coarse: Tensor
    """(2, ..., H/4, W/4): how often rays meet each pixel and how precise they are, near 1."""

    @classmethod
    def of(cls, problem: Problem, x: Tensor, dealing: Dealing) -> Scales:
        terms, ndim = dealing.terms(problem), problem.data.ndim
        A, y = terms[0].operator, terms[0].function.data()
        assert y is not None
        y = like(y, x)
        lengths = A(x.new_ones(problem.shape)).abs()
        shares = lengths / lengths.mean().clamp(min=TINY)

        def mean(values: Tensor) -> Tensor:
            return (shares * values).flatten(-ndim).mean(-1)

        intensity = ratio(mean(y.abs()), mean(lengths))
        intensity = torch.where(intensity > 0, intensity, 1)
        curvature = _curvature(terms[0], y) * torch.ones_like(y)
        top = mean(curvature).clamp(min=TINY)
        typical = mean((curvature + 1e-3 * spread(top, y)).log()).exp()
        blocks = tuple(
            Block(term, _curvature(term, y) if problem.is_emission else spread(typical, y))
            for term in terms
        )
        coverage = _pooled(A.adjoint(torch.ones_like(lengths)).abs()).clamp(min=TINY)
        precision = _pooled(A.adjoint(scaled(1 / typical, curvature)).abs()) / coverage
        coarse = torch.stack([(coverage / coverage.mean()).expand_as(precision), precision])
        gain, overlap = _gains(problem, blocks[0], step_profile(problem, x, coarse[0], intensity))
        width = ratio(lengths.sum(-1).square().sum(), lengths.square().sum()).clamp(min=1)
        density = problem.operator.views / width * problem.ones()
        return cls(
            dealing,
            blocks,
            intensity,
            gain,
            overlap,
            _obliquity(problem, dealing),
            density,
            (top / typical).log(),
            coarse,
        )

    def is_well_measured(self, move: Tensor) -> Tensor:
        """Whether it lies mostly where the rays weigh far more than is typical."""
        weight = (self.coarse.prod(0).clamp(min=1e-3) / _FAR_MORE).log()
        terms = move[..., ::_COARSE, ::_COARSE].square() * weight
        return terms.flatten(self.gain.ndim).sum(-1) > 0


def has_a_dual(prior: Term) -> bool:
    """Whether it is a penalty on each pixel's differences, which a dual variable handles best."""
    function, D = prior.function, prior.operator
    if not isinstance(D, FiniteDifferences) or D.absolute() is D:
        return False
    is_isotropic = isinstance(function, GroupL1) and function.axes == (D.axis,)
    return is_isotropic or isinstance(function, Huber | L1)


def is_stiff(prior: Term) -> bool:
    """Whether it has a gradient, but no bound on its curvature."""
    is_direct = isinstance(prior.operator, Identity)
    return is_direct and prior.function.has_gradient and not prior.is_smooth


def step_profile(problem: Problem, x: Tensor, coverage: Tensor, intensity: Tensor) -> Tensor:
    """How the image's steps vary before learning: for counts as MLEM's do, and else not at all."""
    ndim = len(problem.shape)
    if not problem.is_emission:
        return spread(problem.ones(), x)
    activity = activity_of(problem, x, intensity)
    return activity / sample_mean(activity, ndim) / (refined(coverage, x) + 0.05)


def activity_of(problem: Problem, x: Tensor, intensity: Tensor) -> Tensor:
    """A smoothed image with a floor, so that a pixel at zero can still rise."""
    return GaussianBlur(problem.shape, _SMOOTHING)(x.relu()) + 0.02 * spread(intensity, x)


def refined(coarse: Tensor, x: Tensor) -> Tensor:
    planes = interpolate(coarse.reshape(1, -1, *coarse.shape[-2:]), x.shape[-2:], mode="bilinear")
    return planes.view(*coarse.shape[:-2], *x.shape[-2:])


@cache
def padded_length(bins: int) -> int:
    """Of a detector's row, for its filter."""
    return 2 * int(next_fast_len((5 * bins + 7) // 8, real=True))


def _obliquity(problem: Problem, dealing: Dealing) -> Tensor:
    """A slanted ray takes longer steps, and blurs less between its neighbours."""
    lengths = problem.operator.unscaled()[1].step_lengths()[dealing.views(problem)]
    return like(torch.from_numpy(3 * np.log(lengths / 1.15)), problem.y)


def _pooled(x: Tensor) -> Tensor:
    planes = avg_pool2d(x.reshape(1, -1, *x.shape[-2:]), _COARSE, ceil_mode=True)
    return planes.view(*x.shape[:-2], *planes.shape[-2:])


def _curvature(term: Term, y: Tensor) -> Tensor:
    """For counts it is one over their mean, which their neighbours along the detector suggest."""
    if not isinstance(function := term.function, KullbackLeibler):
        return torch.as_tensor(function.stiffness_like(y), dtype=y.dtype, device=y.device)
    rows = like(function.counts, y).reshape(-1, 1, *function.counts.shape[-2:])
    if min(rows.shape[-2:]) > 2:
        rows = avg_pool2d(rows, (3, 5), 1, (1, 2), count_include_pad=False)
    counts = rows.view(function.counts.shape)
    return 1 / (counts.maximum(function.background) + 0.05 * sample_mean(counts, term.ndim) + 1e-3)


def _gains(problem: Problem, block: Block, profile: Tensor) -> tuple[Tensor, Tensor]:
    """Rayleigh quotients of K·Kᵀ at the projection of noise, for K = √base·A·√profile."""
    A, root, ndim = block.term.operator, block.base.sqrt(), problem.data.ndim
    probe = noise(problem.shape, torch.empty(0, dtype=torch.float32)).to(profile)
    # The lowest frequencies would otherwise hang on the draw's mean, which may be near zero.
    probe += _OFFSET / math.sqrt(probe.numel()) - probe.mean()
    first = root * A(probe * profile.sqrt())
    second = root * A(profile * A.adjoint(root * first))
    before, after = (torch.fft.rfft(y, padded_length(y.shape[-1])) for y in (first, second))
    products = squares(before), (before.conj() * after).real
    power, response = (values.flatten(-ndim, -2).sum(-2) for values in products)
    ramp = torch.arange(power.shape[-1], device=power.device)
    gain = ratio((ramp * response).sum(-1), (ramp * power).sum(-1))
    gain = torch.where(gain > 0, gain, 1)
    each = ratio(response, power + 1e-4 * power.mean(-1, keepdim=True)).relu()
    return gain, each.flip(-1).cummax(-1).values.flip(-1) / gain[..., None]
