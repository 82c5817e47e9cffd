"""The parts of a stochastic gradient method: estimators, samplers, step rules, preconditioners."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError, require_count, require_positive
from deviopt.operators.views import Indices
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import ratio, sample_mean, spread
from deviopt.solvers.stochastic.em import smoothed

_FLOOR = 1e-2  # of the mean, added to x so that a pixel at zero can still rise


@dataclass(frozen=True)
class FiniteSum:
    """F = Σₘ Φₘ, where Φₘ is subset m's data term plus the priors divided by their number."""

    subsets: Sequence[Term]
    priors: Sequence[Term]
    sensitivity: Tensor

    def __len__(self) -> int:
        return len(self.subsets)

    def gradient(self, m: int, x: Tensor) -> Tensor:
        """∇Φₘ."""
        return self.subsets[m].gradient(x) + self._prior_share(x)

    def everything(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """F and every ∇Φₘ, for one A and one Aᵀ."""
        value, share, gradients = sum(prior(x) for prior in self.priors), self._prior_share(x), []
        for term in self.subsets:
            ax = term.operator(x)
            value = value + term.function(ax, term.ndim)
            gradients.append(term.operator.adjoint(term.function.gradient(ax)) + share)
        return torch.as_tensor(value), gradients

    def _prior_share(self, x: Tensor) -> Tensor | float:
        return sum(prior.gradient(x) for prior in self.priors) / len(self)


@dataclass(frozen=True)
class Estimate:
    """A direction near ∇F, and the estimator's memory.

    An estimator that sees F rise may send some samples back to an earlier `x`.
    """

    x: Tensor
    direction: Tensor
    memory: Any = None
    went_back: Tensor | None = None


Estimator = Callable[[FiniteSum, Tensor, int, int, Any], Estimate]
"""(objective, x, the update's number, its subset, the last memory) → estimate."""
Sampler = Callable[[np.random.Generator, int], Indices]
"""(generator, subsets) → one epoch's subsets in order."""
StepRule = Callable[[int, int], float]
"""(update, epoch) → α."""


@dataclass(frozen=True)
class _Snapshot:
    x: Tensor
    value: Tensor
    gradients: list[Tensor]
    total: Tensor


@dataclass(frozen=True)
class SnapshotEstimator:
    """SVRG's: M·(∇Φₘ(x) − gₘ) + Σg, with all g stored afresh every `period` epochs.

    A snapshot gives F at no cost. A sample whose F has risen goes back to its last snapshot.
    """

    period: int = 2

    def __call__(self, objective: FiniteSum, x: Tensor, update: int, m: int, last: Any) -> Estimate:
        if update % (require_count("period", self.period) * len(objective)):
            change = objective.gradient(m, x) - last.gradients[m]
            return Estimate(x, torch.add(last.total, change, alpha=len(objective)), last)
        value, gradients = objective.everything(x)
        new = _Snapshot(x, value, gradients, torch.stack(gradients).sum(0))
        if last is None:
            return Estimate(x, new.total, new)
        rose = ~(value <= last.value + torch.finfo(x.dtype).eps * last.value.abs())
        if not rose.any():
            return Estimate(x, new.total, new)

        def pick(old: Tensor, fresh: Tensor) -> Tensor:
            return torch.where(spread(rose, fresh), old, fresh)

        kept = [*map(pick, last.gradients, gradients)]
        new = _Snapshot(pick(last.x, x), pick(last.value, value), kept, pick(last.total, new.total))
        return Estimate(new.x, new.total, new, went_back=rose)


@dataclass(frozen=True)
class SubsetEstimator:
    """M·∇Φₘ(x). Its error does not vanish at the optimum, so the steps have to."""

    def __call__(self, objective: FiniteSum, x: Tensor, update: int, m: int, last: Any) -> Estimate:
        return Estimate(x, len(objective) * objective.gradient(m, x))


@dataclass(frozen=True)
class Shuffled:
    """Each subset once an epoch, in a new random order; or drawn `with_replacement`."""

    with_replacement: bool = False

    def __call__(self, generator: np.random.Generator, subsets: int) -> Indices:
        return generator.choice(subsets, subsets, replace=self.with_replacement)


@dataclass(frozen=True)
class PiecewiseSteps:
    """`sizes[i]` until update `ends[i]`, and the last size from there on."""

    sizes: Sequence[float] = (3.0, 2.0, 1.5, 1.0, 0.5)
    ends: Sequence[int] = (10, 100, 200, 300)

    def __post_init__(self) -> None:
        if len(self.sizes) != len(self.ends) + 1 or min(self.sizes) <= 0:
            raise InputError("The step rule needs positive sizes, one more than it has ends.")

    def __call__(self, update: int, epoch: int) -> float:
        return self.sizes[sum(update >= end for end in self.ends)]


@dataclass(frozen=True)
class DecayingSteps:
    """first/(1 + decay·epoch)."""

    first: float = 1.0
    decay: float = 0.1

    def __post_init__(self) -> None:
        require_positive("first", self.first)
        require_positive("decay", self.decay, or_zero=True)

    def __call__(self, update: int, epoch: int) -> float:
        return self.first / (1 + self.decay * epoch)


@dataclass(frozen=True)
class EmissionPreconditioner:
    """x/(Aᵀ1 + `prior_share`·H(x)·x), with H the priors' Hessian diagonal and x smoothed.

    It is computed at the start of each of the first `epochs` + 1 epochs, or with None before
    every update. `prior_share=0` gives MLEM's x/Aᵀ1. `fwhm` is in mm.
    """

    prior_share: float = 1.5
    fwhm: float = 5.0
    epochs: int | None = 3

    def is_due(self, epoch: int, place: int) -> bool:
        return self.epochs is None or (place == 0 and epoch <= self.epochs)

    def __call__(self, problem: Problem, objective: FiniteSum, x: Tensor) -> Tensor:
        curvature = objective.sensitivity
        x = smoothed(problem, x, self.fwhm) + _FLOOR * sample_mean(x, len(problem.shape))
        if self.prior_share:
            hessian = sum(prior.hessian_diagonal(x) for prior in objective.priors)
            curvature = curvature + self.prior_share * hessian * x
        return ratio(x, curvature)
