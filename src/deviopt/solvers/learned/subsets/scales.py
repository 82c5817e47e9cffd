"""What a solver has to know of a problem's sizes. One subset tells it all, for any geometry."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deviopt.functions import L1, GroupL1, Huber, KullbackLeibler
from deviopt.operators import FiniteDifferences, GaussianBlur, Identity, LinearOperator
from deviopt.operators.base import plane_of
from deviopt.operators.metric import AlongDetector
from deviopt.operators.probing import long_noise
from deviopt.operators.sums import row_sums
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import (
    Scalar,
    dot,
    like,
    norm,
    ratio,
    reciprocal,
    sample_mean,
    scaled,
    spread,
    squares,
)
from deviopt.solvers.learned.subsets.filters import (
    LEVELS,
    filtered,
    grid_of,
    levels_of,
    transformed,
)
from deviopt.solvers.learned.subsets.split import Split
from deviopt.solvers.traits import is_volume

TINY = 1e-30
BANDS = 0.0, 0.1, 0.25, 0.5
"""The rows at which a volume's dual step is set: their distances from the detector's nearer edge,
over that of its middle. Further in, it stays as at the last."""
_COARSE = 4  # pixels; the maps of coverage and precision are smooth
_POWER_STEPS = 3
_OFFSET = 3.0  # standard deviations of the noise's mean
_SMOOTHING = 3.0  # pixels, over which activity is averaged


@dataclass(frozen=True)
class Block:
    """One subset's data term. Its dual step is a multiple of `base`, filtered on the `grid`."""

    term: Term
    base: Tensor
    grid: tuple[int, ...]

    def curvature(self) -> Scalar:
        """Of each reading's summand, near the solution."""
        function = self.term.function
        is_counts = isinstance(function, KullbackLeibler)
        return self.base if is_counts else 2 * like(function.weight, self.base)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Scales:
    """All tensors start with the batch's axes, and have no others unless they say so."""

    split: Split
    bases: tuple[Tensor, ...]
    """Of the blocks, in the order in which they are taken."""
    intensity: Tensor
    """The value of the flat image that fits the data."""
    gain: Tensor
    """Of a block's A·Aᵀ, with the filter or at frequencies where views do not overlap."""
    overlap: Tensor
    """(..., frequencies) along the detector, or (..., levels): the gain at each, over `gain`."""
    density: Tensor
    """The number of views over the image's width in bins, or the share of gains that are high."""
    spread: Tensor
    """The log of the readings' mean curvature over their geometric mean."""
    coverage: Tensor
    """(..., H/4, W/4): how often readings meet each pixel, near 1."""
    precision: Tensor
    """Likewise, how precise they are."""
    bands: tuple[Tensor, ...]
    """Likewise for a CT volume, the share of its readings from each of the inner `BANDS`."""

    @classmethod
    def of(cls, problem: Problem, x: Tensor, split: Split) -> Scales:
        terms, ndim, x = split.terms(problem), problem.data.ndim, x.real
        A, y = terms[0].operator, terms[0].function.data()
        assert y is not None
        lengths, has_rays = row_sums(A, x).abs(), has_a_detector(problem)
        shares = lengths / lengths.mean().clamp(min=TINY) if has_rays else 1

        def mean(values: Tensor) -> Tensor:
            return (shares * values).flatten(-ndim).mean(-1)

        sizes = (mean(y.abs()), mean(lengths)) if has_rays else (norm(y, ndim), norm(lengths, ndim))
        intensity = torch.where((intensity := ratio(*sizes)) > 0, intensity, 1)
        curvature = _curvature(terms[0], y) * torch.ones_like(y.real)
        top = mean(curvature).clamp(min=TINY)
        typical = mean((curvature + 1e-3 * spread(top, y)).log()).exp()
        bases = [_curvature(t, y) if problem.is_emission else spread(typical, y) for t in terms]
        coverage = _seen(problem, A, torch.ones_like(lengths)).clamp(min=TINY)
        precision = _seen(problem, A, scaled(1 / typical, curvature)) / coverage
        bands = [
            _seen(problem, A, one * torch.ones_like(lengths)) for one in row_bands(problem)[1:]
        ]
        bands = [(one / (coverage + 1e-3 * coverage.mean())).expand_as(precision) for one in bands]
        coverage = (coverage / coverage.mean()).expand_as(precision)
        block = Block(terms[0], bases[0], grid_of(problem))
        measure = _gains_of_rays if has_rays else _gain_with_the_filter
        gain, overlap, density = measure(
            problem, block, step_profile(problem, x, coverage, intensity)
        )
        return cls(
            split,
            tuple(bases),
            intensity,
            gain,
            overlap,
            density * problem.ones(),
            (top / typical).log(),
            coverage,
            precision,
            tuple(bands),
        )

    def blocks(self, problem: Problem) -> list[Block]:
        pairs, grid = zip(self.split.terms(problem), self.bases, strict=True), grid_of(problem)
        return [Block(term, base, grid) for term, base in pairs]


def has_a_detector(problem: Problem) -> bool:
    return isinstance(problem.operator.metric(), AlongDetector)


def is_ct_volume(problem: Problem) -> bool:
    return is_volume(problem) and not problem.is_emission


def row_bands(problem: Problem) -> Tensor:
    """(bands, rows, 1), with the sum 1 in each row. Only a CT volume has any."""
    A = problem.operator
    has_rows = A.view_axis < len(A.output_shape) - 2 and has_a_detector(problem)
    return like(_bands(A.output_shape[-2] if has_rows and is_ct_volume(problem) else 0), problem.y)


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
@torch.inference_mode(False)
def _bands(rows: int) -> Tensor:
    inwards = 1 - torch.linspace(-1, 1, rows).abs()
    ramps = [((inwards - a) / (b - a)).clamp(0, 1) for a, b in pairwise(BANDS)]
    bands = -torch.stack([torch.ones(rows), *ramps, torch.zeros(rows)]).diff(dim=0)
    return bands[: len(BANDS) * (rows > 0), :, None]


def _seen(problem: Problem, A: LinearOperator, weights: Tensor) -> Tensor:
    """A coarse map of how much the readings weigh at each pixel."""
    if has_a_detector(problem) or problem.is_emission:
        return _pooled(A.adjoint(weights.to(problem.y.dtype)).abs())
    probe = like(long_noise(A.output_shape, weights.device), weights) * weights.sqrt()
    coarse = _pooled(squares(A.adjoint(probe.to(problem.y.dtype))))
    return GaussianBlur(coarse.shape[-2:], _COARSE)(coarse)


def _pooled(x: Tensor) -> Tensor:
    planes = avg_pool2d(x.reshape(1, -1, *x.shape[-2:]), _COARSE, ceil_mode=True)
    return planes.view(*x.shape[:-2], *planes.shape[-2:])


def _curvature(term: Term, y: Tensor) -> Tensor:
    """For counts it is one over their mean, which their neighbours along the detector suggest."""
    if not isinstance(function := term.function, KullbackLeibler):
        return 2 * like(function.weight, y) * y.real.new_ones(())  # type: ignore[attr-defined]
    rows = like(function.counts, y).reshape(-1, 1, *plane_of(term.operator.output_shape))
    if min(rows.shape[-2:]) > 2:
        rows = avg_pool2d(rows, (3, 5), 1, (1, 2), count_include_pad=False)
    counts = rows.view(function.counts.shape)
    return 1 / (counts.maximum(function.background) + 0.05 * sample_mean(counts, term.ndim) + 1e-3)


def _probe(problem: Problem, profile: Tensor) -> Tensor:
    probe = long_noise(problem.shape, profile.device).to(profile)
    # The lowest frequencies would otherwise hang on the draw's mean, which may be near zero.
    probe = probe + (_OFFSET / math.sqrt(probe.numel()) - probe.mean())
    return (probe * profile.sqrt()).to(problem.dtype)


def _gains_of_rays(problem: Problem, block: Block, profile: Tensor) -> tuple[Tensor, ...]:
    """Rayleigh quotients of K·Kᵀ at the projection of noise, for K = √base·A·√profile."""
    A, root, ndim = block.term.operator, block.base.sqrt(), problem.data.ndim
    first = root * A(_probe(problem, profile))
    second = root * A(profile * A.adjoint(root * first))
    before, after = (transformed(y.real, block.grid) for y in (first, second))
    gain, overlap = _quotients(before, after, ndim)
    if len(row_bands(problem)):  # a cone's views overlap most in what is level along the axis
        overlap = _quotients(before.sum(-2), after.sum(-2), ndim - 1)[1]
    lengths = row_sums(A, profile).abs()
    width = ratio(lengths.sum(-1).square().sum(), lengths.square().sum()).clamp(min=1)
    return gain, overlap, problem.operator.views / width


def _quotients(before: Tensor, after: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """The gain at high frequencies, and the most at or above each frequency over that."""
    products = squares(before), (before.conj() * after).real
    power, response = (values.flatten(-ndim, -2).sum(-2) for values in products)
    ramp = torch.arange(power.shape[-1], device=power.device)
    gain = ratio((ramp * response).sum(-1), (ramp * power).sum(-1))
    gain = torch.where(gain > 0, gain, 1)
    each = ratio(response, power + 1e-4 * power.mean(-1, keepdim=True)).relu()
    return gain, each.flip(-1).cummax(-1).values.flip(-1) / gain[..., None]


def _gain_with_the_filter(problem: Problem, block: Block, profile: Tensor) -> tuple[Tensor, ...]:
    """Nearly the largest of √f·K, by a few power steps. The filter f evens out the metric's."""
    A, root, levels = block.term.operator, block.base.sqrt(), like(LEVELS, profile)
    gains, x = levels[levels_of(problem)], _probe(problem, profile)
    spectrum = (1 + gains.square()).rsqrt()
    for _ in range(_POWER_STEPS):
        y = root * A(x)
        back = A.adjoint(root * (evened := filtered(y, spectrum, block.grid)))
        gain = ratio(problem.dot(back, x := profile * back), dot(evened, y, problem.data.ndim))
        x = scaled(reciprocal(problem.norm(x)), x)
    overlap = levels.expand(*problem.batch_shape, -1)
    return torch.where(gain > 0, gain, 1), overlap, (spectrum * gains).mean()
