"""The methods with a proof that can take over."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.samples import like, spread
from deviopt.solvers.base import Solver
from deviopt.solvers.gradient.accelerated import FISTA
from deviopt.solvers.learned.guarded.quasi_newton import GuardedQuasiNewton
from deviopt.solvers.learned.storage import load_solver
from deviopt.solvers.learned.subsets.epochs import Epochs, SubsetsState
from deviopt.solvers.learned.subsets.fused import epoch
from deviopt.solvers.learned.subsets.scales import TINY, Scales, has_a_detector, has_a_dual
from deviopt.solvers.learned.subsets.split import Split
from deviopt.solvers.learned.subsets.update import REFRESH, Maps, Steps, Variables
from deviopt.solvers.primal_dual.pdhg import PDHG
from deviopt.solvers.stochastic.projection import ScaledGradientProjection
from deviopt.solvers.traits import is_volume

_SHARE = 0.49  # of SPDHG's bound on the steps, for the data and for the prior each


def suits_quasi_newton(problem: Problem) -> bool:
    """On volumes it takes too much memory, and its unrolled gradient needs the loop's care."""
    is_ruled_out = is_volume(problem) or torch.is_grad_enabled()
    return not (is_ruled_out or GuardedQuasiNewton.needs(problem))


def successor_for(problem: Problem, subsets: int | None, is_trained: bool) -> Solver[Any]:
    if suits_quasi_newton(problem):
        with torch.random.fork_rng(devices=[]):
            is_learned = is_trained and problem.is_tomography
            solver = load_solver("guarded-ct") if is_learned else GuardedQuasiNewton()
        return solver.to(problem.y.device)
    if all(map(has_a_dual, problem.priors)):
        return SafeEpochs(subsets) if has_a_detector(problem) else PDHG()
    return ScaledGradientProjection() if problem.is_emission else FISTA()


@dataclass(frozen=True)
class SafeEpochs(Epochs):
    """With short steps, and subsets drawn at random, the same updates are those of SPDHG."""

    subsets: int | None

    def init(self, problem: Problem, x0: Tensor) -> SubsetsState:
        scales = Scales.of(problem, x0, Split.of(problem, self.subsets))
        variables = Variables.at(problem, scales.blocks(problem))
        return SubsetsState(x0, scales, variables, _safe_steps(problem, scales, x0), 0)

    def step_in_place(self, problem: Problem, state: SubsetsState) -> SubsetsState:
        assert state.variables is not None
        assert state.steps is not None
        blocks, n = state.scales.blocks(problem), state.epoch + 1
        count = len(blocks)
        turns = [(i, blocks[i]) for i in np.random.default_rng(n).integers(len(blocks), size=count)]
        summed = None if n % REFRESH else blocks
        x, v = epoch(problem, state.x, state.variables, state.steps, turns, summed)
        return SubsetsState(x, state.scales, v, state.steps, n)


def _safe_steps(problem: Problem, scales: Scales, x: Tensor) -> Steps:
    ones, ndim, x = problem.ones(), problem.data.ndim, x.real
    gains = [
        block.base.flatten(-ndim).amax(-1) * like(block.term.operator.differentiable_norm(), x) ** 2
        for block in scales.blocks(problem)
    ]
    step = spread(_SHARE / (len(gains) * torch.stack(gains).amax(0) + TINY), x)
    size = sum(prior.operator.norm() ** 2 for prior in problem.priors) or 1.0
    inside = torch.ones_like(x) * (1 if problem.support is None else like(problem.support, x))
    maps = Maps(*(one * inside for one in (step.sqrt(), 0, _SHARE / (size * step), 0)))
    return Steps(ones, spread(ones, problem.y), None, len(gains) * ones, 0 * ones, ones, maps)
