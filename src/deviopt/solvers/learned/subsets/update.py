"""One update: a subset's dual variable takes a step, then the prior's, and then the image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from deviopt.operators import FiniteDifferences
from deviopt.problems import Problem
from deviopt.runtime.samples import scaled, spread
from deviopt.solvers.gradient.quasi_newton import free_set
from deviopt.solvers.learned.subsets.filters import filtered
from deviopt.solvers.learned.subsets.scales import TINY, Block, has_a_dual, is_stiff

REFRESH = 32  # epochs; z is then summed anew, against drift by rounding


class Maps(NamedTuple):
    """Each has the shape of x, and is zero outside the prior's support."""

    root: Tensor
    """Of the image's step."""
    sharpening: Tensor
    prior_step: Tensor
    """For a stiff prior, the factor by which its curvature shortens the image's step."""
    momentum: Tensor


@dataclass(frozen=True)
class Steps:
    """Whatever they are, only a minimiser is left unchanged by the updates."""

    sigma: Tensor
    """Per sample, the factor on each block's `base`."""
    relaxation: Tensor
    """The share of its move that μ takes, for each sample and perhaps each row of the detector."""
    spectra: tuple[Tensor, ...] | None
    """For each block, its filter. It broadcasts against the block's transformed data."""
    extrapolation: Tensor
    """Per sample, θ times the number of subsets."""
    sharpening_along_z: Tensor
    """Per sample, as a share of that in the plane."""
    pace: Tensor
    """Per sample, a factor on the image's step and on its momentum."""
    maps: Maps

    def damped(self, factor: Tensor) -> Steps:
        height = factor.clamp(max=1).sqrt()
        spectra = self.spectra and tuple(scaled(height, one) for one in self.spectra)
        return replace(self, spectra=spectra, pace=factor * self.pace)


@dataclass
class Variables:
    """All but x."""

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
    def at(cls, problem: Problem, blocks: Sequence[Block]) -> Variables:
        y, batch = problem.y, problem.batch_shape
        duals = [y.new_zeros(batch + block.term.operator.output_shape) for block in blocks]
        variables = cls(problem.zeros(), duals, problem.zeros(), None, None)
        for prior in filter(has_a_dual, problem.priors):
            variables.p = variables.z.new_zeros(batch + prior.operator.output_shape)
            variables.pull = problem.zeros()
        return variables


def dual_move(block: Block, steps: Steps, index: int, dual: Tensor, x: Tensor) -> Tensor:
    """The move of μ to its prox, filtered in a way that keeps it symmetric."""
    term, sigma = block.term, spread(steps.sigma, block.base) * block.base
    move = term.function.conjugate_prox(torch.addcmul(dual, sigma, term.operator(x)), sigma) - dual
    if steps.spectra is None:
        return move
    if not block.grid:
        return move * (steps.relaxation * steps.spectra[index])
    curvature = block.curvature()
    root = (sigma * (curvature / (sigma + curvature))).add_(TINY).sqrt()
    return root * filtered(move * (steps.relaxation / root), steps.spectra[index], block.grid)


def prior_gradient(
    problem: Problem, x: Tensor, v: Variables, steps: Steps
) -> tuple[Tensor | None, Tensor, Tensor]:
    """The gradient, or Dᵀ(2p⁺ − p) after a step of the prior's dual variable; and two maps.

    They are the first two, shortened for a stiff prior, whose curvature changes within an epoch.
    """
    root, sharpening, prior_step, _ = steps.maps
    for prior in problem.priors:
        if is_stiff(prior):
            gradient, secant = prior.function.gradient_and_secant(x)
            share = (prior_step * secant).add_(1).rsqrt()
            return gradient, root * share, sharpening * share.square()
        if v.p is None or v.pull is None:
            return prior.gradient(x), root, sharpening
        D, before = prior.operator, v.pull
        assert isinstance(D, FiniteDifferences)
        step = prior_step.to(x.real.dtype).unsqueeze(D.axis)
        v.p = prior.function.conjugate_prox(torch.addcmul(v.p, step, D(x)), step)
        v.pull = D.adjoint(v.p)
        return before.lerp(v.pull, 2), root, sharpening
    return None, root, sharpening


def update(
    problem: Problem, v: Variables, steps: Steps, x: Tensor, index: int, block: Block
) -> Tensor:
    """The next x. It replaces the variables' tensors, and overwrites none."""
    of_the_prior, root, sharpening = prior_gradient(problem, x, v, steps)
    move = dual_move(block, steps, index, v.duals[index], x)
    change = block.term.operator.adjoint(move)
    v.duals[index], v.z = v.duals[index] + move, v.z + change
    gradient = torch.addcmul(v.z, spread(steps.extrapolation, change), change)
    if of_the_prior is not None:
        gradient = gradient + of_the_prior
    u, D = root * gradient, FiniteDifferences(problem.shape)
    u = u if problem.box is None else u * free_set(problem, x, gradient)
    along_z = [scaled(steps.sharpening_along_z, sharpening)] * (len(D.spacing) == 3)
    sharpened = u + D.adjoint(torch.stack([*along_z, sharpening, sharpening], D.axis) * D(u))
    step = (steps.maps.momentum * v.move).addcmul(root * (u != 0), sharpened, value=-1)
    new = torch.addcmul(x, spread(steps.pace, x), step)
    new = new if problem.box is None else problem.box.prox(new, 1.0)
    v.move = new - x
    return new
