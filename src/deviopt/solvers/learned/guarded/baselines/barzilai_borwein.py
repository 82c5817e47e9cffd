"""The step of Barzilai and Borwein (1988)."""

import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.samples import ratio, spread
from deviopt.solvers.learned.guarded.guard import Proposer
from deviopt.solvers.learned.guarded.state import GuardedState


class BarzilaiBorweinProposer(Proposer):
    """u = prox(x − t·∇f(x)), where t fits the last move s to the change y of the gradient.

    t is ⟨s, y⟩/⟨y, y⟩, or with `long` it is ⟨s, s⟩/⟨s, y⟩. It learns nothing. Without a guard the
    method lets F rise now and then, so here some of its steps are rejected.
    """

    def __init__(self, long: bool = False) -> None:
        super().__init__()
        self.long = long

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        x, dot = state.x, problem.dot
        before, old_gradient = state.memory or (x, gradient)
        s, y = x - before, gradient - old_gradient
        t = spread(ratio(dot(s, s), dot(s, y)) if self.long else ratio(dot(s, y), dot(y, y)), x)
        step = torch.where(t > 0, t, 1 / problem.lipschitz)
        return problem.prox(x - step * gradient, step), (x, gradient)
