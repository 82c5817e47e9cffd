"""One update: a subset's dual variable takes a step, then the prior's, and then the image."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deviopt.operators import FiniteDifferences
from deviopt.problems import Problem
from deviopt.runtime.samples import scaled, spread
from deviopt.solvers.gradient.quasi_newton import free_set
from deviopt.solvers.learned.subsets.scales import TINY, Block, has_a_dual, is_stiff, padded_length

REFRESH = 32  # epochs; z is then summed anew, against drift by rounding


@dataclass(frozen=True)
class Steps:
    """Whatever they are, only a minimiser is left unchanged by the updates."""

    sigma: Tensor
    """Per sample, the factor on each block's `base`."""
    spectra: tuple[Tensor, ...] | None
    """For each block, its views' filters along the detector. They broadcast against its data."""
    extrapolation: Tensor
    """Per sample, θ times the number of subsets."""
    sharpening_along_z: Tensor
    """Per sample, as a share of that in the plane."""
    maps: Tensor
    """(4, ..., H, W): the root of the image's step, sharpening, the prior's step and momentum.

    For a stiff prior, the third is the factor by which its curvature shortens the step.
    """

    def where(self, keep: Tensor, other: Steps) -> Steps:
        """These for the samples in `keep`, and the `other` for the rest."""

        def pick(ours: Tensor, theirs: Tensor) -> Tensor:
            return torch.where(spread(keep, ours), ours.to(theirs), theirs)

        return Steps(
            pick(self.sigma, other.sigma),
            tuple(map(pick, self.spectra or (), other.spectra or ())),
            pick(self.extrapolation, other.extrapolation),
            pick(self.sharpening_along_z, other.sharpening_along_z),
            torch.stack([*map(pick, self.maps, other.maps)]),
        )


@dataclass
class Variables:
    x: Tensor
    move: Tensor
    """The last update's."""
    duals: list[Tensor]
    """μ, for each block."""
    z: Tensor
    """Σ Aᵀμ."""
    p: Tensor | None
    """The prior's dual variable, if it has one."""
    pull: Tensor | None
    """Dᵀp."""

    @classmethod
    def at(cls, problem: Problem, x: Tensor, blocks: tuple[Block, ...]) -> Variables:
        def zeros(shape: tuple[int, ...]) -> Tensor:
            return x.new_zeros(problem.batch_shape + shape)

        duals = [zeros(block.term.operator.output_shape) for block in blocks]
        variables = cls(x, zeros(problem.shape), duals, zeros(problem.shape), None, None)
        for prior in filter(has_a_dual, problem.priors):
            variables.p, variables.pull = zeros(prior.operator.output_shape), zeros(problem.shape)
        return variables


def dual_move(block: Block, steps: Steps, index: int, dual: Tensor, x: Tensor) -> Tensor:
    """The move of μ to its prox, filtered along the detector in a way that keeps it symmetric."""
    term, sigma = block.term, scaled(steps.sigma, block.base)
    move = term.function.conjugate_prox(torch.addcmul(dual, sigma, term.operator(x)), sigma) - dual
    if steps.spectra is None:
        return move
    curvature, bins = block.curvature(), move.shape[-1]
    root = (sigma * (curvature / (sigma + curvature))).add_(TINY).sqrt()
    filtered = torch.fft.irfft(
        torch.fft.rfft(move / root, padded_length(bins)) * steps.spectra[index]
    )
    return root * filtered[..., :bins]


def prior_gradient(
    problem: Problem, v: Variables, steps: Steps
) -> tuple[Tensor | None, Tensor, Tensor]:
    """The gradient, or Dᵀ(2p⁺ − p) after a step of the prior's dual variable; and two maps.

    They are the first two, shortened for a stiff prior, whose curvature changes within an epoch.
    """
    root, sharpening, prior_step, _ = steps.maps
    for prior in problem.priors:
        if is_stiff(prior):
            gradient, secant = prior.function.gradient_and_secant(v.x)
            share = (prior_step * secant).add_(1).rsqrt()
            return gradient, root * share, sharpening * share.square()
        if v.p is None or v.pull is None:
            return prior.gradient(v.x), root, sharpening
        D, before = prior.operator, v.pull
        assert isinstance(D, FiniteDifferences)
        step = prior_step.to(v.x.dtype).unsqueeze(D.axis)
        v.p = prior.function.conjugate_prox(torch.addcmul(v.p, step, D(v.x)), step)
        v.pull = D.adjoint(v.p)
        return before.lerp(v.pull, 2), root, sharpening
    return None, root, sharpening


def update(problem: Problem, v: Variables, steps: Steps, index: int, block: Block) -> None:
    """It replaces the variables' tensors, and overwrites none."""
    of_the_prior, root, sharpening = prior_gradient(problem, v, steps)
    move = dual_move(block, steps, index, v.duals[index], v.x)
    change = block.term.operator.adjoint(move)
    v.duals[index], v.z = v.duals[index] + move, v.z + change
    gradient = torch.addcmul(v.z, spread(steps.extrapolation, change), change)
    if of_the_prior is not None:
        gradient = gradient + of_the_prior
    root = root * free_set(problem, v.x, gradient)
    u, D = root * gradient, FiniteDifferences(problem.shape)
    along_z = [scaled(steps.sharpening_along_z, sharpening)] * (len(D.spacing) == 3)
    sharpened = u + D.adjoint(torch.stack([*along_z, sharpening, sharpening], D.axis) * D(u))
    x = torch.addcmul(v.x, steps.maps[3], v.move).addcmul(root, sharpened, value=-1)
    x = x if problem.box is None else problem.box.prox(x, 1.0)
    v.x, v.move = x, x - v.x
