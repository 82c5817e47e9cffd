"""One small LSTM for every entry of x (Andrychowicz and colleagues 2016)."""

from typing import Any

import torch
from torch import Tensor, nn

from deviopt.errors import require_count
from deviopt.problems import Problem
from deviopt.runtime.devices import follow
from deviopt.runtime.samples import spread
from deviopt.solvers.learned.base import unit_free
from deviopt.solvers.learned.guarded.guard import Proposer
from deviopt.solvers.learned.guarded.state import GuardedState


class LSTMProposer(Proposer):
    """The LSTM gives each entry a step and a momentum, as in Liu, Chen, Wang, Yin and Cai (2023).

    It sees that entry of the plain move and of the last move, and whether x is zero there.
    Untrained, it proposes what an untrained `MomentumProposer` does.
    """

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.cell = nn.LSTMCell(3, require_count("width", width))
        self.last = nn.Linear(width, 2)
        for values in self.last.parameters():
            nn.init.zeros_(values)

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Any]:
        x, step = state.x, 1 / problem.lipschitz
        before, streak, hidden = state.memory or (x, 0 * problem.ones(), None)
        streak, forward = torch.where(state.rejected, 1, streak), x - step * gradient
        plain, last = problem.prox(forward, step) - x, x - before
        seen = [*(unit_free(problem, move).real for move in (plain, last)), (x == 0).to(x.real)]
        follow(self, x)
        hidden = self.cell(torch.stack(seen, -1).view(-1, 3).to(self.last.weight.dtype), hidden)
        log_step, boost = self.last(hidden[0]).to(x.real.dtype).view(*x.shape, 2).unbind(-1)
        momentum = spread(streak / (streak + 3), x) + boost
        u = problem.prox(forward + log_step.expm1() * plain + momentum * last, step)
        return u, (x, streak + 1, hidden)
