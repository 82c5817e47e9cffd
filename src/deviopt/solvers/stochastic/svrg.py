"""Preconditioned stochastic gradient methods for PET: SVRG and BSREM."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import require_count
from deviopt.problems import Problem
from deviopt.runtime.samples import scaled, spread, total
from deviopt.solvers.base import Preset, Settings, Solver, State, subset_count
from deviopt.solvers.stochastic.em import (
    needs_emission,
    priors_of,
    require_positive_start,
    sensitivity,
)
from deviopt.solvers.stochastic.parts import (
    DecayingSteps,
    EmissionPreconditioner,
    Estimator,
    FiniteSum,
    PiecewiseSteps,
    Sampler,
    Shuffled,
    SnapshotEstimator,
    StepRule,
    SubsetEstimator,
)

_FRESH = EmissionPreconditioner(epochs=1000, fwhm=0)
_BLOW_UP = 10  # the counts that x would give, over those that were measured


@dataclass(frozen=True)
class StochasticState(State):
    pieces: FiniteSum
    preconditioner: Tensor
    damping: Tensor
    """Halved whenever the estimator goes back, or an iteration is undone."""
    memory: Any = None
    update: int = 0
    is_undone: Tensor | bool = False


@dataclass(frozen=True)
class SVRG(Solver[StochasticState], is_consistent=True):
    """x ← max(x − α·P·estimate, 0), as Ehrhardt, Kereta and Schramm ran it at PETRIC 2024.

    It takes Poisson data with differentiable priors, and starts from a short OSEM. The default
    steps are empirical. A sample whose F rises between snapshots goes back and halves them.

    Args:
        subsets: By default the divisor of the number of views that is nearest 25.
        updates: How many make an iteration. By default an epoch's, one for each subset.

    `deviopt.solvers.stochastic` has the choices for the other four parts.
    """

    estimator: Estimator = field(default_factory=SnapshotEstimator)
    sampler: Sampler = field(default_factory=Shuffled)
    step_rule: StepRule = field(default_factory=PiecewiseSteps)
    preconditioner: EmissionPreconditioner = field(default_factory=EmissionPreconditioner)
    subsets: int | None = None
    updates: int | None = None
    seed: int = 0
    presets: ClassVar[tuple[Preset, ...]] = (
        Preset(
            "svrg_long_steps",
            100,
            priors_of,
            step_rule=PiecewiseSteps([2.0], []),
            preconditioner=_FRESH,
        ).because(
            "It is made for PET with a differentiable prior, even a weak one.", takes_over=True
        ),
        Preset("svrg", 210).because("It suits PET with a strong, differentiable prior."),
    )

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        require_count("updates", 1 if self.updates is None else self.updates)

    @staticmethod
    def needs(problem: Problem) -> str | None:
        rough = [term for term in priors_of(problem) if not term.function.has_gradient]
        missing = f"differentiable priors, but {rough[0]} is not" if rough else None
        return needs_emission(problem) or missing

    def has_new_steps(self, state: StochasticState) -> Tensor | bool:
        ends = self.step_rule.ends if isinstance(self.step_rule, PiecewiseSteps) else ()
        return state.update < 2 * max(ends, default=0) or state.is_undone

    def default_start(self, problem: Problem) -> str:
        return "osem"

    def init(self, problem: Problem, x0: Tensor) -> StochasticState:
        require_positive_start(problem, x0)
        subsets = problem.data.split(subset_count(problem, self.subsets))
        pieces = FiniteSum(subsets, priors_of(problem), sensitivity(problem, problem.data))
        return StochasticState(x0, pieces, torch.zeros_like(x0), x0.new_ones(problem.batch_shape))

    def step(self, problem: Problem, state: StochasticState) -> StochasticState:
        x, pieces, P, damping = state.x, state.pieces, state.preconditioner, state.damping
        memory, end = state.memory, state.update + (self.updates or len(pieces))
        for update in range(state.update, end):
            epoch, place = divmod(update, len(pieces))
            m = int(self.sampler(np.random.default_rng([self.seed, epoch]), len(pieces))[place])
            estimate = self.estimator(pieces, x, update, m, memory)
            x, memory, went_back = estimate.x, estimate.memory, estimate.went_back
            if self.preconditioner.is_due(epoch, place):
                P = self.preconditioner(problem, pieces, x)
            if went_back is not None:
                damping = torch.where(went_back, damping / 2, damping)
                P = torch.where(spread(went_back, x), self.preconditioner(problem, pieces, x), P)
            x = (x - scaled(damping * self.step_rule(update, epoch), P * estimate.direction)).relu()
        # Without a background, a line that nearly empties can throw x out before the next snapshot.
        counts, before = (problem.dot(pieces.sensitivity, one) for one in (x, state.x))
        is_wild = ~(counts <= _BLOW_UP * before.maximum(total(problem.y, problem.data.ndim)))
        x, damping = torch.where(spread(is_wild, x), state.x, x), damping / (1 + is_wild)
        return StochasticState(x, pieces, P, damping, memory, end, is_wild)

    def variants(self, problem: Problem) -> list[Settings]:
        rules = (PiecewiseSteps([size], []) for size in (1.0, 1.5, 2.0))
        return [{"step_rule": rule, "preconditioner": _FRESH} for rule in rules]


@dataclass(frozen=True)
class BSREM(SVRG, is_consistent=True):
    """Subset gradients scaled by x/Aᵀ1, with decaying steps (Ahn and Fessler 2003).

    The baseline for PET with a prior. SVRG gets as close in far fewer epochs.
    """

    estimator: Estimator = field(default_factory=SubsetEstimator)
    step_rule: StepRule = field(default_factory=DecayingSteps)
    preconditioner: EmissionPreconditioner = field(
        default_factory=lambda: EmissionPreconditioner(prior_share=0, fwhm=0, epochs=None)
    )
    presets = (Preset("bsrem"),)


# Constant steps and a fresh preconditioner reach the limit sooner than the defaults.
CONVERGING_SVRG = SVRG(step_rule=PiecewiseSteps([1.5], []), preconditioner=_FRESH, seed=1)
