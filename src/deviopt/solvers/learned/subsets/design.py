"""The steps: a formula gives them, and three small networks correct it within fixed limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_

from deviopt.networks.perceptron import Perceptron
from deviopt.operators.grid import spacing_of
from deviopt.problems import Problem
from deviopt.runtime.declarations import Declaring
from deviopt.runtime.graphs import may_hold
from deviopt.runtime.precision import users_precision
from deviopt.runtime.samples import like, placed, scaled, spread
from deviopt.solvers.learned.subsets import features
from deviopt.solvers.learned.subsets.filters import levels_of, slants_of
from deviopt.solvers.learned.subsets.scales import (
    BANDS,
    TINY,
    Scales,
    has_a_detector,
    has_a_dual,
    is_ct_volume,
    is_stiff,
    refined,
    row_bands,
    step_profile,
)
from deviopt.solvers.learned.subsets.update import Maps, Steps
from deviopt.solvers.traits import is_volume

_SLAB, _GPU_SLAB = 1 << 17, 1 << 21  # pixels that the image network takes at a time
_MAPS = 4
_UNSEEN = 0.02  # of the mean coverage
_WHERE_UNSEEN = torch.tensor([2.0, 0.0, 1.0, 1.0])  # the factors, since only the prior acts there
_ENDS = torch.tensor([1.6, 1.0, 0.25])  # the logs of the factors on the step at the outer `BANDS`
ONSET = 2, 8  # the epochs between which they grow to that; the first need every row's full move
_DUAL_SHARE = 0.7  # of such a log; few views see those voxels, so the rows need not make up for all
_PRIOR_MARGIN = 1.15  # for the data's pull, and for neighbours whose steps differ
_MOST_MOMENTUM = 0.4  # from a half on, smooth waves grow where the prior alone acts


class Formula(NamedTuple):
    """The constants. Each is positive, and the networks give each a factor."""

    balance: float
    """The dual step, over a typical reading's curvature. The image's step falls as it rises."""
    step: float
    """The image's, times the dual step and the gain of a subset."""
    relaxation: float
    """The height of the filter along the detector."""
    extrapolation: float
    prior_share: float
    """How far the curvature of a prior that has no dual variable shortens the step."""
    sharpening_along_z: float
    sharpening: float
    prior_step: float
    """Of its dual variable, times the image's."""
    momentum: float
    """As odds."""


FORMULAS = {  # by gradient descent on training problems
    "image": Formula(2.0, 1.4, 1.0, 0.26, 1.0, 0.3, 0.35, 0.048, 0.24),
    "volume": Formula(2.5, 1.4, 1.2, 0.38, 1.0, 0.3, 0.2, 0.042, 0.21),
    "counts": Formula(2.6, 0.38, 1.9, 0.41, 1.7, 1.5, 0.38, 0.04, 0.16),
    "counts, with a dual prior": Formula(1.5, 0.52, 1.8, 0.29, 1.2, 0.3, 0.23, 0.04, 0.4),
    "one block": Formula(1.5, 1.0, 1.0, 1.3, 1.0, 0.3, 0.04, 0.05, 0.1),
}


def formula_for(problem: Problem) -> Formula:
    if not has_a_detector(problem):
        return FORMULAS["one block"]
    if problem.is_emission:
        is_dual = any(map(has_a_dual, problem.priors))
        return FORMULAS["counts, with a dual prior" if is_dual else "counts"]
    return FORMULAS["volume" if is_volume(problem) else "image"]


class StepDesign(nn.Module, Declaring, can_replay=True):
    """One network corrects the formula's constants, one the filter, and one each pixel's steps."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.constants = Perceptron(
            features.OF_A_SAMPLE, len(Formula._fields) + width + len(BANDS) - 1, 48
        )
        self.filter = Perceptron(features.OF_A_FREQUENCY + features.OF_A_SAMPLE, 2)
        self.first = nn.Conv2d(features.OF_A_PIXEL, width, 3, padding=1)
        self.last = nn.Conv2d(width, _MAPS, 3, padding=1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(
        self,
        problem: Problem,
        scales: Scales,
        x: Tensor,
        epochs: Tensor,
        formula: Formula,
        out: Maps | None = None,
    ) -> Steps:
        """After so many `epochs`, for each sample. The maps go to `out`, if it is given."""
        subsets = scales.split.number
        profile = step_profile(problem, x.real, scales.coverage, scales.intensity)
        unit = scaled(1 / (subsets * scales.gain), profile)
        stiffness = features.prior_curvature(problem, scales, x, unit)
        summary = features.of_samples(problem, scales, stiffness, epochs)
        counts = len(formula), self.first.out_channels, len(BANDS) - 1
        own, biases, by_band = self.constants(summary).split(counts, -1)
        c: Any = Formula._make(map(torch.mul, _limited(own, 3).exp().unbind(-1), formula))
        if is_ct_volume(problem):  # what few views leave open, the prior fills at the step's pace
            lightness = scales.density.clamp(max=1) ** (1 / 3)
            c = c._replace(balance=c.balance * lightness.square(), step=c.step * lightness)
        onset = ((epochs - ONSET[0]) / (ONSET[1] - ONSET[0])).clamp(0, 1).unsqueeze(-1)
        by_row, by_pixel = _by_rows(problem, scales, _limited(by_band, 2) + onset * like(_ENDS, x))
        constants = _MapConstants(
            unit,
            c.step / c.balance,
            c.prior_share * (not all(map(has_a_dual, problem.priors))),
            c.sharpening,
            c.prior_step,
            c.momentum,
            c.sharpening_along_z,
        )
        most = stiffness.flatten(-len(problem.shape)).amax(-1) + TINY
        pixels = features.Pixels(
            x, stiffness, most, scales.intensity, scales.coverage, scales.precision
        )
        return Steps(
            c.balance,
            by_row,
            self._spectra(problem, scales, summary, c.relaxation),
            subsets * c.extrapolation,
            c.sharpening_along_z,
            problem.ones(),
            self._maps(problem, pixels, constants, by_pixel, biases, out),
        )

    def _spectra(
        self, problem: Problem, scales: Scales, summary: Tensor, height: Tensor
    ) -> tuple[Tensor, ...]:
        """One over the gain, up to a limit. For rays that is a ramp, while views overlap."""
        overlap, slants = scales.overlap, slants_of(problem, scales.split)[:, None]
        shared = summary.unsqueeze(-2).expand(*overlap.shape, -1)
        outputs = _limited(
            self.filter(torch.cat([features.of_frequencies(overlap), shared], -1)), 2
        )
        level, slope = outputs.unsqueeze(-3).unbind(-1)
        ramp = ((2 * slants).exp() + overlap.unsqueeze(-2).square()).rsqrt()
        spectra = scaled(height, torch.addcmul(level, slope, slants).exp() * ramp)
        if not has_a_detector(problem):
            levels = levels_of(problem)
            return (spectra.index_select(-1, levels.flatten()).view(*height.shape, *levels.shape),)
        A, shape = problem.operator, [1] * (problem.data.ndim - 1)
        shape[A.view_axis] = A.views
        counts = [len(views) for views in scales.split.views(A)]
        spectra = spectra.view(*problem.batch_shape, *shape, -1)
        return tuple(spectra.split(counts, A.view_axis - problem.data.ndim))

    def _maps(
        self,
        problem: Problem,
        pixels: features.Pixels,
        constants: _MapConstants,
        dual_steps: Tensor,
        biases: Tensor,
        out: Maps | None,
    ) -> Maps:
        """By slabs of planes, so that the network never holds more than a few."""
        x, weight = pixels.stiffness, self.last.weight
        plane, support = x.shape[-2:], problem.support
        size = max((_SLAB if x.is_cpu else _GPU_SLAB) // plane.numel(), 1)
        is_used = (torch.is_grad_enabled() and weight.requires_grad) or may_hold(weight != 0)
        has_unseen = not problem.is_emission and may_hold(pixels.coverage < _UNSEEN)
        may_oscillate = is_ct_volume(problem) and any(map(has_a_dual, problem.priors))

        def slabs(values: Tensor) -> tuple[Tensor, ...]:
            values = spread(values, x)
            own = values.shape[-2:]
            return values.expand(*x.shape[:-2], *own).reshape(-1, *own).split(size)

        def maps(seen: Any, given: Any, bias: Any, more: Any) -> Maps:
            seen, given, (dual_step, *inside) = features.Pixels(*seen), _MapConstants(*given), more
            factors = x.new_ones(_MAPS, 1, 1, 1)
            if is_used:
                inputs = seen.features(problem.box is not None)
                factors = self._factors(inputs, torch.stack(bias, 1))
            if has_unseen:
                fixed = like(_WHERE_UNSEEN, x).view(-1, 1, 1, 1)
                factors = torch.where(refined(seen.coverage, seen.x) < _UNSEEN, fixed, factors)
            if dual_step.shape[-2:] != (1, 1):
                dual_step = refined(dual_step, seen.x)
            given = given._replace(step=given.step / dual_step)
            found = given.maps(seen.stiffness, factors, any(map(is_stiff, problem.priors)))
            if may_oscillate:
                found = stabilised(found, given.sharpening_along_z, spacing_of(problem.shape))
            return Maps(*(one * inside[0] for one in found)) if inside else found

        more = [dual_steps, *([] if support is None else [placed(support, x.device).expand_as(x)])]
        groups = pixels, constants, biases.unbind(-1), more
        parts = map(maps, *(zip(*map(slabs, group), strict=True) for group in groups))
        if out is None:
            return Maps(*(torch.cat(one).view(x.shape) for one in zip(*parts, strict=True)))
        for places, part in zip(zip(*map(slabs, out), strict=True), parts, strict=True):
            for place, values in zip(places, part, strict=True):
                place.copy_(values)
        return out

    def _factors(self, inputs: Tensor, bias: Tensor) -> Tensor:
        dtype = self.first.weight.dtype
        with users_precision():
            hidden = leaky_relu_(self.first(inputs.to(dtype)).add_(bias.to(dtype)), 0.2)
            output = self.last(hidden).to(inputs.dtype).transpose(0, 1).contiguous()
        return _limited(output, 2.5).exp()


class _MapConstants(NamedTuple):
    unit: Tensor
    step: Tensor
    prior_share: Tensor
    sharpening: Tensor
    prior_step: Tensor
    momentum: Tensor
    sharpening_along_z: Tensor

    def maps(self, stiffness: Tensor, factors: Tensor, has_a_stiff_prior: bool) -> Maps:
        """With a factor on each."""
        step, sharpening = factors[0] * (self.step * self.unit), factors[1] * self.sharpening
        if has_a_stiff_prior:
            for_the_prior = factors[2] * self.prior_share * step
        else:
            data_share = 1 / (1 + self.prior_share * self.step * stiffness)
            step, sharpening = step * data_share, sharpening * data_share
            for_the_prior = factors[2] * self.prior_step / step
        odds = factors[3] * self.momentum
        maps = step.sqrt(), sharpening, for_the_prior, odds / (1 + odds)
        return Maps(*(one.expand_as(stiffness) for one in maps))


def _by_rows(problem: Problem, scales: Scales, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on each row's dual move, and what each pixel's step is to be divided by.

    Near the ends of a volume the prior fixes much of x, at a pace that its step sets. For that to
    be longer and still stable, the rows that cross there have to move less.
    """
    if not scales.bands:
        return spread(problem.ones(), problem.y), problem.ones()

    def blend(factors: Tensor, shares: Sequence[Tensor], over: Tensor) -> Tensor:
        outermost, *others = *factors.unbind(-1), problem.ones()
        pairs = zip(others, shares, strict=True)
        return sum((spread(f - outermost, over) * s for f, s in pairs), spread(outermost, over))

    by_row = blend((-_DUAL_SHARE * logs).exp(), row_bands(problem)[1:].unbind(), problem.y)
    return by_row, blend((-logs).exp(), scales.bands, scales.coverage)


def stabilised(maps: Maps, along_z: Tensor, spacing: tuple[float, ...]) -> Maps:
    """A volume's maps, held to where x and the prior's dual variable alone would not oscillate.

    Four epochs of training do not show an oscillation that grows slowly in a few voxels.
    """
    root, sharpening, prior_step, momentum = maps
    deep, down, across = (4 / side**2 for side in spacing)  # DᵀD on a chequerboard, by axis
    sharpened = 1 + sharpening * (along_z * deep + down + across)
    gain = prior_step * root.square() * (deep + down + across) * sharpened
    momentum = momentum.clamp(max=_MOST_MOMENTUM)
    excess = (_PRIOR_MARGIN * 0.75 * gain / (1 + momentum)).clamp(min=1)
    return Maps(root, sharpening, prior_step / excess, momentum)


def _limited(values: Tensor, limit: float) -> Tensor:
    """limit·tanh(values/limit), by way of the sigmoid, which is several times as quick."""
    return (values * (2 / limit)).sigmoid_().sub(0.5).mul_(2 * limit)
