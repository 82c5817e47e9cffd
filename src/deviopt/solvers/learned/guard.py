"""The guard: take any proposal that gains a share of what the plain step promises."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from deviopt.errors import InputError, require_count, require_positive
from deviopt.problems import Point, Problem
from deviopt.samples import total
from deviopt.solvers.base import ProjectedState
from deviopt.solvers.learned.base import LearnedSolver

_PATIENCE = 10  # the fewest idle steps before resting


@dataclass(frozen=True)
class GuardedState(ProjectedState):
    value: Tensor
    """F(x)."""
    penalty: Tensor | float
    """g(x)."""
    rejected: Tensor
    record: Tensor
    """F when it last fell by more than rounding."""
    idle: Tensor
    """The number of steps since then."""
    iteration: int = 0
    memory: Any = None
    """Whatever the proposer returned last."""

    def objective(self, problem: Problem) -> Tensor:
        return self.value


class Proposer(nn.Module):
    """A proposer that wants the problem, or a memory. A plain module is simpler: see `Guarded`."""

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor | Point, Any]:
        """The proposal, and the memory for the next call, which is made even after a rejection.

        A `Point` saves the guard a projection, and its Ax is trusted.
        """
        raise NotImplementedError


class Guarded(LearnedSolver[GuardedState]):
    """Take the proposal u if F(u) ≤ F(x) − sigma·m(x), and the plain step v otherwise.

    m(x) is the decrease that v promises. So F never rises, and for convex F the gap is
    O(1/(sigma·n)) whatever is proposed. The diagnostic "rejected" records each decision.
    Once half of a run has gained nothing but rounding, x is left as it is, at no further cost.

    Args:
        proposer: A `Proposer`, or any module or function with u = proposer(x, ∇f(x)).
        sigma: The share of m(x) to demand; 0 < sigma ≤ 1.
        refresh: Project x afresh every so many iterations, against drift in the stored Ax.
    """

    def __init__(
        self,
        proposer: Proposer | Callable[[Tensor, Tensor], Tensor],
        sigma: float = 0.1,
        refresh: int = 50,
    ) -> None:
        super().__init__(sigma=sigma, refresh=refresh)
        if require_positive("sigma", sigma) > 1:
            raise InputError(f"sigma must be at most 1, but is {sigma}.")
        self.proposer, self.sigma, self.refresh = proposer, sigma, require_count("refresh", refresh)

    def init(self, problem: Problem, x0: Tensor) -> GuardedState:
        start, never = problem.start(x0), x0.new_zeros(problem.batch_shape, dtype=torch.long)
        value, penalty = _measure(problem, start)
        return GuardedState(x0, start.ax, value, penalty, never.bool(), value.detach(), never)

    def step(self, problem: Problem, state: GuardedState) -> GuardedState:
        resting = state.idle >= max(_PATIENCE, state.iteration / 2)
        iteration = state.iteration + 1
        if resting.all():
            return replace(state, rejected=~resting, idle=state.idle + 1, iteration=iteration)
        x, L = state.x, problem.lipschitz
        data_gradient = problem.data_gradient(state.point)
        gradient = data_gradient + problem.regulariser_gradient(x)

        plain, plain_penalty = _plain_step(problem, x, gradient)
        with torch.no_grad():
            move = plain - x
            least = L / 2 * problem.dot(move, move)  # m is at least this; rounding may say less
            slope = total(gradient * move, len(problem.shape))
            promised = torch.maximum(state.penalty - plain_penalty - slope - least, least)

        new, is_finite, memory = self._propose(problem, state, data_gradient, gradient)
        value, penalty = _measure(problem, new)
        # No allowance for rounding: with one, a proposer that stands still would stall for good.
        accepted = is_finite & (value < state.value - self.sigma * promised)
        if not accepted.all():
            new = new.where(accepted, problem.point(plain))
        if is_stale := iteration % self.refresh == 0:
            new = problem.point(new.x)
        if resting.any():
            new = state.point.where(resting, new)
        if is_stale or resting.any() or not accepted.all():
            value, penalty = _measure(problem, new)

        has_fallen = state.record - value > torch.finfo(x.dtype).eps * value.abs()
        record = torch.where(has_fallen, value.detach(), state.record)
        idle, rejected = (state.idle + 1) * ~has_fallen, ~accepted & ~resting
        return GuardedState(
            new.x, new.ax, value, penalty, rejected, record, idle, iteration, memory
        )

    def diagnose(self, problem: Problem, state: GuardedState) -> dict[str, Tensor]:
        return {"rejected": state.rejected}

    def _propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Point, Tensor, Any]:
        if isinstance(self.proposer, Proposer):
            proposal, memory = self.proposer.propose(problem, state, data_gradient, gradient)
        else:  # copies, since a module may work in place
            proposal, memory = self.proposer(state.x.clone(), gradient.clone()), None
        u = proposal.x if isinstance(proposal, Point) else proposal.to(state.x.dtype)
        if u.shape != state.x.shape:
            raise InputError(
                f"The proposer returned shape {tuple(u.shape)} for x of {tuple(state.x.shape)}."
            )
        # Tested on u itself, since F is blind to pixels that no ray and no regulariser sees.
        is_finite = problem.norm(u.detach()).isfinite()
        return proposal if isinstance(proposal, Point) else problem.point(u), is_finite, memory


def _plain_step(problem: Problem, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor | float]:
    """v and g(v), with one transform fewer than `prox` and `nonsmooth_value` would take."""
    forward = x - gradient / problem.lipschitz
    if not (problem.nonsmooth and problem.nonsmooth[0].operator.is_orthogonal):
        plain = problem.prox(forward, 1 / problem.lipschitz)
        return plain, problem.nonsmooth_value(plain.detach())
    g, W = problem.nonsmooth[0].function, problem.nonsmooth[0].operator
    coefficients = g.prox(W(forward), 1 / problem.lipschitz)
    return W.adjoint(coefficients), g(coefficients.detach(), len(W.output_shape))


def _measure(problem: Problem, point: Point) -> tuple[Tensor, Tensor | float]:
    penalty = problem.nonsmooth_value(point.x)
    return problem.smooth_value(point) + penalty, penalty
