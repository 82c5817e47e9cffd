"""Anderson's acceleration (1965), before the prox as Mai and Johansson (2020) place it."""

from typing import NamedTuple

import torch
from torch import Tensor

from deviopt.errors import require_count
from deviopt.problems import Problem
from deviopt.runtime.samples import scaled, spread, widened
from deviopt.solvers.learned.guarded.guard import Proposer
from deviopt.solvers.learned.guarded.state import GuardedState

_DAMPING = 1e-6  # of each residual's own square


class _Memory(NamedTuple):
    z: Tensor
    """What the proposal was the prox of."""
    forwards: tuple[Tensor, ...]
    residuals: tuple[Tensor, ...]


class AndersonProposer(Proposer):
    """u = prox(Σ aᵢ·gᵢ) over the last gradient steps gᵢ = xᵢ − ∇f(xᵢ)/L. It learns nothing.

    With xᵢ = prox(zᵢ), the aᵢ sum to 1 and make ‖Σ aᵢ·(gᵢ − zᵢ)‖ least.
    """

    def __init__(self, memory: int = 5) -> None:
        super().__init__()
        self.memory = require_count("memory", memory)

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor, _Memory]:
        x, step = state.x, 1 / problem.lipschitz
        forward, (z, forwards, residuals) = x - step * gradient, state.memory or (x, (), ())
        if forwards:  # after a rejection, x is the prox of the last gradient step
            z = torch.where(spread(state.rejected, x), forwards[-1], z)
        forwards = (*forwards[-self.memory :], forward)
        residuals = (*residuals[-self.memory :], forward - z)
        rows = widened(torch.stack([r.flatten(-len(problem.shape)) for r in residuals], -2))
        gram = (rows.conj() @ rows.mT).real
        gram = gram + torch.diag_embed(_DAMPING * gram.diagonal(0, -2, -1) + 1e-36)
        shares = torch.linalg.solve_ex(gram, torch.ones_like(gram[..., :1])).result[..., 0]
        shares = (shares / shares.sum(-1, keepdim=True)).to(x.real.dtype).unbind(-1)
        # As differences, since the shares can be large and would magnify the rounding of x.
        z = sum((scaled(a, g - forward) for a, g in zip(shares, forwards, strict=True)), forward)
        return problem.prox(z, step), _Memory(z, forwards, residuals)
