"""The state that PDHG and its relatives share."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from deviopt.problems import Problem
from deviopt.solvers.base import State
from deviopt.solvers.primal_dual.splitting import Pair
from deviopt.solvers.primal_dual.steps import Steps


@dataclass(frozen=True)
class DualState(State):
    duals: tuple[Tensor, ...]
    steps: Steps
    before: Pair
    last_balanced: Pair
    iteration: int

    @property
    def pair(self) -> Pair:
        return Pair(self.x, self.duals)

    def residual(self, problem: Problem) -> Tensor:
        return self.steps.residual(problem, self.before, self.pair)

    def advanced(self, problem: Problem, first: int) -> Self:
        """Counted on by one. Default steps are balanced at `first` and its next nine doublings."""
        state = replace(self, before=self.pair, iteration=self.iteration + 1)
        if not (self.steps.first_weights and self.iteration in (first << k for k in range(10))):
            return state
        steps = self.steps.balanced(problem, self.pair - self.last_balanced)
        return replace(state, steps=steps, last_balanced=self.pair)
