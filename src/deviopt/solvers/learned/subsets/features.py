"""What the networks see. Each feature is free of units, and of a size near 1."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deviopt.problems import HuberTV, Problem
from deviopt.runtime.samples import like, scaled, unsqueezed
from deviopt.solvers.learned.subsets.filters import grid_of, slants_of
from deviopt.solvers.learned.subsets.scales import (
    Scales,
    activity_of,
    has_a_dual,
    is_stiff,
    refined,
)
from deviopt.solvers.traits import is_volume

OF_A_SAMPLE, OF_A_FREQUENCY, OF_A_PIXEL = 20, 3, 6
_KNEE = 0.003  # of the intensity; exact TV counts as flat below it


class Pixels(NamedTuple):
    """What the image network's features are made from. Each broadcasts against x or its planes."""

    x: Tensor
    stiffness: Tensor
    """The prior's curvature, over the data's."""
    most_stiffness: Tensor
    intensity: Tensor
    coverage: Tensor
    precision: Tensor

    def features(self, is_bounded: bool) -> Tensor:
        """(planes, features, H, W), with the features innermost in memory."""
        level = self.x.abs() / self.intensity
        features = [
            (self.stiffness + 1e-3).log() / 3,
            2 * self.stiffness / self.most_stiffness - 1,
            (level + 0.03).log() / 2,
            1 / (1 + 300 * level) if is_bounded else 0 * level,
            *refined((torch.stack([self.coverage, self.precision]) + 0.02).log() / 2, self.x),
        ]
        return torch.stack(features, -1).permute(0, 3, 1, 2)


def of_frequencies(overlap: Tensor) -> Tensor:
    """(..., frequencies, features)."""
    place = torch.linspace(0, 1, overlap.shape[-1], dtype=overlap.dtype, device=overlap.device)
    place = place.expand_as(overlap)
    return torch.stack([place, (place + 0.003).log() / 3 + 1, (overlap + 0.05).log() / 2], -1)


def of_samples(problem: Problem, scales: Scales, stiffness: Tensor, epochs: Tensor) -> Tensor:
    """(..., features)."""
    priors, flat = problem.priors, stiffness.flatten(-len(problem.shape))
    measured = [
        (flat.mean(-1) + 1e-3).log() / 3,
        (flat.amax(-1) + 1e-3).log() / 3,
        scales.density.clamp(0.03, 6).log(),
        scales.spread / 2,
        2 * slants_of(problem, scales.split).mean().expand_as(scales.spread),
        (scales.overlap[..., 0] + 1).log() / 2 - 1,
        (scales.overlap[..., scales.overlap.shape[-1] // 2] + 0.05).log(),
    ]
    known = [
        math.log(min(scales.split.number, 30 if problem.is_emission else 16) / 10),  # as trained
        is_volume(problem),
        problem.operator.unscaled()[1].is_well_sampled,
        any(not prior.function.has_gradient for prior in priors),
        all(map(has_a_dual, priors)),
        problem.box is None,
    ]
    stage = epochs == 0, epochs == 1, epochs.clamp(max=32).log1p() / 2 - 1
    kind = problem.is_emission, problem.dtype.is_complex, len(grid_of(problem)) > 1
    # How much of the volume that rays meet lies within the detector's outer rows.
    outer = (scales.coverage * (1 - sum(scales.bands[1:]))).flatten(epochs.ndim).mean(-1)
    features: tuple[Any, ...] = *measured, *known, *stage, *kind, 4 * outer * bool(scales.bands)
    filled = (f if isinstance(f, Tensor) else torch.full_like(epochs, f) for f in features)
    return torch.stack([one.to(epochs.dtype) for one in filled], -1)


def prior_curvature(problem: Problem, scales: Scales, x: Tensor, unit: Tensor) -> Tensor:
    """At each pixel, over the data's. Exact TV counts as Huber's with a sharp knee."""
    for prior in problem.priors:
        if is_stiff(prior):
            smooth = x.lerp(activity_of(problem, x, scales.intensity), 0.3)
            return unit * prior.function.gradient_and_secant(smooth)[1]
        if not has_a_dual(prior):
            return unit * prior.surrogate_diagonal(x)
        function: Any = prior.function
        ones = unsqueezed(problem.ones(), prior.ndim)
        weight = (like(function.weight, x) * ones).flatten(-prior.ndim).mean(-1)
        knee = _KNEE * scales.intensity + like(getattr(function, "delta", 0.0), x)
        flatness = HuberTV(0.5, 1.0).on(problem.shape).surrogate_diagonal(scaled(1 / knee, x))
        factor = scaled(weight / knee, unit)
        return flatness * factor if torch.is_grad_enabled() else flatness.mul_(factor)
    return torch.zeros_like(x.real)
