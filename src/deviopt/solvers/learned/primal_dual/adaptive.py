"""The primal-dual solver with deviations, with steps that are learned for a whole family."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from deviopt.errors import require_positive
from deviopt.networks import CoarseNet
from deviopt.networks.perceptron import Perceptron
from deviopt.operators.autograd import on_parts
from deviopt.problems import Problem
from deviopt.runtime.samples import ratio, reciprocal, sample_mean, scaled, spread, unsqueezed
from deviopt.solvers.base import Preset, Settings, needs_bounds
from deviopt.solvers.gradient.certainty import data_weights
from deviopt.solvers.learned.base import rms, unit_free
from deviopt.solvers.learned.deviations.primal_dual import (
    DeviationPrimalDual,
    DeviationPrimalDualState,
    edge_terms,
    is_fourier,
)
from deviopt.solvers.learned.primal_dual.step_metric import (
    NUMBERS,
    Metric,
    dual_step,
    fourier_metric,
    weighted_metric,
)
from deviopt.solvers.learned.recipe import TrainingRecipe
from deviopt.solvers.primal_dual.splitting import Pair
from deviopt.solvers.traits import is_ct, is_well_sampled

_TRAITS, _FEATURES = 4, 10
_LARGEST_OUTPUT = 4.0
_TUNED = {"learned": 1, "data_step": 0.33, "prior_step": 0.33}


@dataclass(frozen=True)
class AdaptiveState(DeviationPrimalDualState):
    first_metric: Metric | None = None
    traits: Tensor | None = None
    inertias: Tensor | None = None


class AdaptivePrimalDual(DeviationPrimalDual, is_consistent=True):
    """`DeviationPrimalDual` for a smooth data term whose weights, dose and views may be anything.

    A small network reads numbers without units off the problem, and chooses the steps and the
    inertias of each of the first `learned` iterations. The steps are then fixed, so it converges
    whatever the networks return.

    Args:
        data_step: A factor on the data's σ before training; `prior_step` likewise.
        network: Maps 10 channels to 4. By default a `CoarseNet`.
    """

    spare_weights = ("powers",)
    presets = (
        Preset(
            "adaptive_primal_dual_tuned", 160, is_ct, is_well_sampled, needs_bounds, **_TUNED
        ).because("It is PDHG with steps that are tuned for well-sampled CT with exact TV."),
    )

    def __init__(
        self,
        zeta: float = 0.99,
        learned: int = 50,
        precision: str = "float32",
        network: nn.Module | None = None,
        *,
        data_step: float = 1.0,
        prior_step: float = 1.0,
    ) -> None:
        super().__init__(zeta, learned, precision, network or CoarseNet(_FEATURES, outputs=4))
        del self.steps, self.inertias  # the schedule takes their place
        factors = {"data_step": data_step, "prior_step": prior_step}
        self.factors = tuple(map(require_positive, factors, factors.values()))
        self.schedule = Perceptron(_TRAITS + 4, outputs=8)
        self.powers = nn.Parameter(torch.zeros(2))

    @staticmethod
    def needs(problem: Problem) -> str | None:
        if not problem.data.is_smooth:
            return f"a smooth data term, but {problem.data} is not smooth"
        return DeviationPrimalDual.needs(problem)

    def init(self, problem: Problem, x0: Tensor) -> AdaptiveState:
        state = super().init(problem, x0)
        traits = _traits(problem, state.metric, x0)
        return AdaptiveState(**vars(state), first_metric=state.metric, traits=traits)

    def step(self, problem: Problem, state: Any) -> DeviationPrimalDualState:
        if (n := state.iteration) <= self.learned:
            clock = [math.log1p(n) - 2, 2 / (1 + n), n == 0, is_fourier(problem)]
            times = torch.stack([torch.full_like(state.traits[..., 0], t) for t in clock], -1)
            outputs = self.schedule(torch.cat([state.traits, times], -1)).movedim(-1, 0)
            outputs = outputs.nan_to_num(0).clamp(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)
            metric = state.first_metric.rescaled(*map(torch.mul, outputs[:2].exp(), self.factors))
            state = replace(state, metric=metric, inertias=outputs[2:].unflatten(0, (2, 3)) / 2)
        return super().step(problem, state)

    def _metric(self, problem: Problem, x0: Tensor) -> Metric:
        [edges] = edge_terms(problem)
        if is_fourier(problem):
            return fourier_metric(problem, edges, x0.real.new_zeros(NUMBERS))
        return weighted_metric(problem, edges, self.powers.to(x0.real).nan_to_num(0).tanh())

    def _inertias(self, state: Any) -> Tensor:
        return state.inertias

    def _features(
        self, problem: Problem, state: DeviationPrimalDualState, step: Pair
    ) -> list[Tensor]:
        [edges], size = edge_terms(problem), rms(problem, step.x)
        level = unsqueezed(problem.intensity, len(problem.shape))
        strength = (dual_step(edges, level) * level / 10).unsqueeze(-3)  # for TV, about its weight
        push = state.metric.sigmas[1] * edges.operator(state.x)
        duals = state.p.duals[1], 5 * step.duals[1], push
        images = [scaled(reciprocal(size), state.u.x)]
        images += [direction for dual in duals for direction in (dual / strength).unbind(-3)]
        inside = ratio(state.x.abs(), state.x.abs() + spread(size, state.x))
        pace = (spread(size, state.x) / level + 1e-6).log() / 3 + 2
        squashed = (on_parts(torch.asinh, image) for image in images)
        return [unit_free(problem, step.x), *squashed, inside, pace.expand_as(inside)]

    def recipe(self, problem: Problem) -> TrainingRecipe:
        return TrainingRecipe("LogGap", {"first": 8}, (10, 20), 15, "adam", 4e-3, recompute=False)

    def variants(self, problem: Problem) -> list[Settings]:
        return [{"learned": n, "data_step": 1.0, "prior_step": 1.0} for n in (1, 50)]


def _traits(problem: Problem, metric: Metric, x0: Tensor) -> Tensor:
    """The prior's share of T⁻¹, readings per pixel, the weights' spread and the start's size."""
    ndim, data_ndim = len(problem.shape), problem.data.ndim
    share = sample_mean(metric.prior_load / metric.stiffness, ndim).clamp(1e-5, 1 - 1e-5)
    readings = math.prod(problem.operator.output_shape) / math.prod(problem.shape)
    weights = data_weights(problem)
    shares = ratio(weights, sample_mean(weights, data_ndim).expand_as(weights))
    traits = (
        share.logit() / 2,
        math.log(readings) * problem.ones(),
        -sample_mean((shares + 1e-4).log(), data_ndim),
        (rms(problem, x0) / problem.intensity).tanh(),
    )
    return torch.stack([trait.reshape(problem.batch_shape) for trait in traits], -1)
