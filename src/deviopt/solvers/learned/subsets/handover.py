"""The methods with a proof that can take over."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.samples import like, spread
from deviopt.solvers.base import Solver, State
from deviopt.solvers.gradient.accelerated import FISTA
from deviopt.solvers.learned.guarded.quasi_newton import GuardedQuasiNewton
from deviopt.solvers.learned.storage import load_solver
from deviopt.solvers.learned.subsets.dealing import Dealing
from deviopt.solvers.learned.subsets.fused import epoch
from deviopt.solvers.learned.subsets.scales import TINY, Scales, has_a_dual
from deviopt.solvers.learned.subsets.update import REFRESH, Steps, Variables
from deviopt.solvers.stochastic.projection import ScaledGradientProjection
from deviopt.solvers.traits import is_volume

_SHARE = 0.49  # of SPDHG's bound on the steps, for the data and for the prior each


def suits_quasi_newton(problem: Problem) -> bool:
    """On volumes it takes too much memory, and its unrolled gradient needs the loop's care."""
    is_ruled_out = is_volume(problem) or torch.is_grad_enabled()
    return not (is_ruled_out or GuardedQuasiNewton.needs(problem))


def successor_for(problem: Problem, scales: Scales, is_trained: bool) -> Solver[Any]:
    if suits_quasi_newton(problem):
        with torch.random.fork_rng(devices=[]):
            solver = load_solver("guarded-ct") if is_trained else GuardedQuasiNewton()
        return solver.to(problem.y.device)
    if all(map(has_a_dual, problem.priors)):
        return SafeSubsets(scales)
    return ScaledGradientProjection() if problem.is_emission else FISTA()


@dataclass(frozen=True)
class SafeState(State):
    dealing: Dealing
    variables: Variables
    steps: Steps
    epoch: int = 0

    def objective_at(self, problem: Problem, x: Tensor) -> Tensor:
        return self.dealing.objective(problem, x)


@dataclass(frozen=True)
class SafeSubsets(Solver[SafeState]):
    """With short steps, and subsets drawn at random, the same updates are those of SPDHG."""

    scales: Scales
    is_listed = False

    def init(self, problem: Problem, x0: Tensor) -> SafeState:
        variables = Variables.at(problem, x0, self.scales.blocks)
        return SafeState(x0, self.scales.dealing, variables, _safe_steps(problem, self.scales, x0))

    def step(self, problem: Problem, state: SafeState) -> SafeState:
        """It may overwrite the state, which `GuardedSubsets.step` has copied."""
        blocks, n = self.scales.blocks, state.epoch + 1
        order = np.random.default_rng(n).integers(len(blocks), size=len(blocks))
        v = epoch(problem, state.variables, state.steps, blocks, order, n % REFRESH == 0)
        return replace(state, x=v.x, variables=v, epoch=n)


def _safe_steps(problem: Problem, scales: Scales, x: Tensor) -> Steps:
    ones, ndim = problem.ones(), problem.data.ndim
    gains = [
        block.base.flatten(-ndim).amax(-1) * like(block.term.operator.differentiable_norm(), x) ** 2
        for block in scales.blocks
    ]
    step = spread(_SHARE / (len(gains) * torch.stack(gains).amax(0) + TINY), x)
    size = sum(prior.operator.norm() ** 2 for prior in problem.priors) or 1.0
    maps = torch.stack([step.sqrt(), 0 * step, _SHARE / (size * step), 0 * step])
    return Steps(ones, None, len(gains) * ones, 0 * ones, maps.expand(-1, *x.shape).contiguous())
