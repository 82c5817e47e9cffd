"""The simplest learned proposer, which suits any unknown."""

import torch
from torch import Tensor, nn

from deviopt.errors import require_count
from deviopt.problems import Problem
from deviopt.runtime.samples import like, scaled
from deviopt.solvers.learned.base import TABLE_GAIN
from deviopt.solvers.learned.guarded.guard import Proposer
from deviopt.solvers.learned.guarded.state import GuardedState


class MomentumProposer(Proposer):
    """u = prox(x − step·∇f(x)/L + momentum·(x − x_old)), with both numbers learned per iteration.

    It is a learned schedule, like that of Sambharya and Stellato (2024), but under the guard.
    Untrained, the step is 1 and the momentum is k/(k + 3), k iterations after the last rejection.
    Iterations beyond the first `learned` keep those values.
    """

    def __init__(self, learned: int = 20) -> None:
        super().__init__()
        self.changes = nn.Parameter(torch.zeros(require_count("learned", learned), 2))

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        x, n = state.x, state.iteration
        before, streak = state.memory or (x, 0 * problem.ones())
        streak = torch.where(state.rejected, 1, streak)
        row = self.changes[n] if n < len(self.changes) else torch.zeros_like(self.changes[0])
        log_step, boost = TABLE_GAIN * like(row, x)
        step, momentum = log_step.exp() / problem.lipschitz, streak / (streak + 3) + boost
        u = problem.prox(x - step * gradient + scaled(momentum, x - before), step)
        return u, (x, streak + 1)
