"""The steps: a formula gives them, and three small networks correct it within fixed limits."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_

from deviopt.networks.perceptron import Perceptron
from deviopt.operators.grid import spacing_of
from deviopt.problems import Problem
from deviopt.runtime.precision import users_precision
from deviopt.runtime.samples import scaled, spread
from deviopt.solvers.learned.subsets import features
from deviopt.solvers.learned.subsets.scales import (
    TINY,
    Scales,
    has_a_dual,
    is_stiff,
    refined,
    step_profile,
)
from deviopt.solvers.learned.subsets.update import Steps
from deviopt.solvers.traits import is_volume

_SLAB, _GPU_SLAB = 1 << 17, 1 << 21  # pixels that the image network takes at a time
_MAPS = 4
_UNSEEN = 0.02  # of the mean coverage
_WHERE_UNSEEN = 2.0, 0.0, 1.0, 1.0  # the factors; only the prior acts there, so none is learned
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

    def in_gear(self, gear: Any) -> Formula:
        """A gear up about doubles the image's step, and shortens the dual one by more."""
        factor: Any = torch.where(gear > 0, 0.5**gear, 0.65**gear)  # more blows up large volumes
        return self._replace(balance=self.balance * 0.22**gear, step=self.step * factor)


FORMULAS = {  # by gradient descent on training problems
    "image": Formula(2.0, 1.4, 1.0, 0.26, 1.0, 0.3, 0.35, 0.048, 0.24),
    "volume": Formula(2.5, 1.4, 1.2, 0.38, 1.0, 0.3, 0.2, 0.042, 0.21),
    "counts": Formula(2.6, 0.38, 1.9, 0.41, 1.7, 1.5, 0.38, 0.04, 0.16),
    "counts, with a dual prior": Formula(1.5, 0.52, 1.8, 0.29, 1.2, 0.3, 0.23, 0.04, 0.4),
}


def formula_for(problem: Problem) -> Formula:
    if problem.is_emission:
        is_dual = any(map(has_a_dual, problem.priors))
        return FORMULAS["counts, with a dual prior" if is_dual else "counts"]
    return FORMULAS["volume" if is_volume(problem) else "image"]


def is_ct_volume(problem: Problem) -> bool:
    return is_volume(problem) and not problem.is_emission


class StepDesign(nn.Module):
    """One network corrects the formula's constants, one the filter, and one each pixel's steps."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.constants = Perceptron(features.OF_A_SAMPLE, len(Formula._fields) + width, 48)
        self.filter = Perceptron(features.OF_A_FREQUENCY + features.OF_A_SAMPLE, 2)
        self.first = nn.Conv2d(features.OF_A_PIXEL, width, 3, padding=1)
        self.last = nn.Conv2d(width, _MAPS, 3, padding=1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(
        self,
        problem: Problem,
        scales: Scales,
        x: Tensor,
        epoch: int,
        formula: Formula,
        damping: Tensor,
        gear: Tensor,
        out: Tensor | None = None,
    ) -> Steps:
        """`damping` shortens each sample's steps. The maps are written to `out`, if it is given."""
        subsets = len(scales.blocks)
        profile = step_profile(problem, x, scales.coarse[0], scales.intensity)
        unit = scaled(1 / (subsets * scales.gain), profile)
        stiffness = features.prior_curvature(problem, scales, x, unit)
        summary = features.of_samples(problem, scales, stiffness, epoch)
        outputs, count = self.constants(summary), len(formula)
        factors = _limited(outputs[..., :count], 3).exp().unbind(-1)
        c: Any = Formula._make(map(torch.mul, factors, formula.in_gear(gear)))
        constants = _MapConstants(
            unit,
            damping * c.step / c.balance,
            c.prior_share / damping * (not all(map(has_a_dual, problem.priors))),
            c.sharpening,
            damping * c.prior_step,
            damping * c.momentum,
            c.sharpening_along_z,
            gear,
        )
        most = stiffness.flatten(-len(problem.shape)).amax(-1) + TINY
        pixels = features.Pixels(x, stiffness, most, scales.intensity, *scales.coarse)
        maps = self._maps(problem, pixels, constants, outputs[..., count:], out)
        spectra = self._spectra(
            problem, scales, summary, damping.clamp(max=1).sqrt() * c.relaxation
        )
        return Steps(c.balance, spectra, subsets * c.extrapolation, c.sharpening_along_z, maps)

    def _spectra(
        self, problem: Problem, scales: Scales, summary: Tensor, height: Tensor
    ) -> tuple[Tensor, ...]:
        """A ramp, up to where a subset's views stop overlapping."""
        overlap, obliquity = scales.overlap, scales.obliquity[:, None]
        shared = summary.unsqueeze(-2).expand(*overlap.shape, -1)
        outputs = _limited(
            self.filter(torch.cat([features.of_frequencies(overlap), shared], -1)), 2
        )
        level, slope = outputs.unsqueeze(-3).unbind(-1)
        ramp = ((2 * obliquity).exp() + overlap.unsqueeze(-2).square()).rsqrt()
        spectra = scaled(height, torch.addcmul(level, slope, obliquity).exp() * ramp)
        A, shape = problem.operator, [1] * (problem.data.ndim - 1)
        shape[A.view_axis] = A.views
        counts = [block.term.operator.views for block in scales.blocks]
        spectra = spectra.view(*problem.batch_shape, *shape, -1)
        return tuple(spectra.split(counts, A.view_axis - problem.data.ndim))

    def _maps(
        self,
        problem: Problem,
        pixels: features.Pixels,
        constants: _MapConstants,
        biases: Tensor,
        out: Tensor | None,
    ) -> Tensor:
        """By slabs of planes, so that the network never holds more than a few."""
        x, weight = pixels.x, self.last.weight
        plane = x.shape[-2:]
        size = max((_SLAB if x.is_cpu else _GPU_SLAB) // plane.numel(), 1)
        is_idle = not ((torch.is_grad_enabled() and weight.requires_grad) or weight.any())
        has_unseen = not problem.is_emission and bool(pixels.coverage.min() < _UNSEEN)
        may_oscillate = is_ct_volume(problem) and any(map(has_a_dual, problem.priors))

        def slabs(values: Tensor) -> tuple[Tensor, ...]:
            values = spread(values, x)
            own = values.shape[-2:]
            return values.expand(*x.shape[:-2], *own).reshape(-1, *own).split(size)

        def maps(seen: Any, given: Any, bias: Any) -> Tensor:
            seen, factors = features.Pixels(*seen), x.new_ones(_MAPS, 1, 1, 1)
            if not is_idle:
                factors = self._factors(
                    seen.features(problem.box is not None), torch.stack(bias, 1)
                )
            if has_unseen:
                fixed = x.new_tensor(_WHERE_UNSEEN).view(-1, 1, 1, 1)
                factors = torch.where(refined(seen.coverage, seen.x) < _UNSEEN, fixed, factors)
            given = _MapConstants(*given)
            found = given.maps(seen.stiffness, factors, any(map(is_stiff, problem.priors)))
            if may_oscillate:
                spacing = spacing_of(problem.shape)
                return stabilised(found, given.sharpening_along_z, spacing, given.gear)
            return found

        groups = pixels, constants, biases.unbind(-1)
        parts = map(maps, *(zip(*map(slabs, group), strict=True) for group in groups))
        if out is None:
            return torch.cat([*parts], 1).view(_MAPS, *x.shape)
        for place, part in zip(out.view(_MAPS, -1, *plane).split(size, 1), parts, strict=True):
            place.copy_(part)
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
    gear: Tensor

    def maps(self, stiffness: Tensor, factors: Tensor, has_a_stiff_prior: bool) -> Tensor:
        """As `Steps` holds them, with a factor on each."""
        step, sharpening = factors[0] * (self.step * self.unit), factors[1] * self.sharpening
        if has_a_stiff_prior:
            for_the_prior = factors[2] * self.prior_share * step
        else:
            data_share = 1 / (1 + self.prior_share * self.step * stiffness)
            step, sharpening = step * data_share, sharpening * data_share
            for_the_prior = factors[2] * self.prior_step / step
        odds = factors[3] * self.momentum
        maps = step.sqrt(), sharpening, for_the_prior, odds / (1 + odds)
        return torch.stack([one.expand_as(stiffness) for one in maps])


def stabilised(maps: Tensor, along_z: Tensor, spacing: tuple[float, ...], gear: Tensor) -> Tensor:
    """A volume's maps, held to where x and the prior's dual variable alone would not oscillate.

    Four epochs of training do not show an oscillation that grows slowly in a few voxels.
    """
    root, sharpening, prior_step, momentum = maps
    deep, down, across = (4 / side**2 for side in spacing)  # DᵀD on a chequerboard, by axis
    sharpened = 1 + sharpening * (along_z * deep + down + across)
    gain = prior_step * root.square() * (deep + down + across) * sharpened
    momentum = momentum.clamp(max=_MOST_MOMENTUM) * 0.5 ** gear.relu()  # high gears are less damped
    excess = (0.75 * gain / (1 + momentum)).clamp(min=1)
    return torch.stack([root, sharpening, prior_step / excess, momentum])


def _limited(values: Tensor, limit: float) -> Tensor:
    """limit·tanh(values/limit), by way of the sigmoid, which is several times as quick."""
    return (values * (2 / limit)).sigmoid_().sub(0.5).mul_(2 * limit)
