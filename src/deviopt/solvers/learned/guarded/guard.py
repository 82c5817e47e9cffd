"""The guard: take any proposal that gains a share of what the plain step promises."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from deviopt.errors import InputError, NoGuaranteeWarning, require_count, require_share
from deviopt.problems import Point, Problem
from deviopt.runtime.declarations import Declaring
from deviopt.runtime.graphs import usually
from deviopt.runtime.precision import users_precision
from deviopt.runtime.samples import finite, like
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.guarded.acceleration import EstimateFunction
from deviopt.solvers.learned.guarded.promise import least_lipschitz, most_promised, plain_step
from deviopt.solvers.learned.guarded.state import PATIENCE, GuardedState, Iterate

_RISE = (
    "Even the guard's plain step raises F, so x is left where it is, short of the minimum. An "
    "adjoint, a norm bound or a function's gradient or Lipschitz constant is wrong, or a prox is "
    "too inexact. Run check_operator on each operator of your own."
)


class Proposer(nn.Module, Declaring):
    """A proposer that wants the problem, or a memory. A plain module is simpler: see `Guarded`.

    If it has a method `fit(solver, problems)`, `train` calls that before any gradient step.
    """

    def propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Tensor | Point, Any]:
        """The proposal, and the memory for the next call, which is made even after a rejection.

        A `Point` saves the guard a projection, and its Ax is trusted.
        """
        raise NotImplementedError


class Guarded(LearnedSolver[GuardedState], is_consistent=True):
    """Take the proposal u if F(u) ≤ F(x) − sigma·m(x), and the plain step v otherwise.

    m(x) is the decrease that v promises. So F never rises, and for convex F the gap is
    O(1/(sigma·n)) whatever is proposed. The diagnostic "rejected" records each decision.
    Once half of a run has gained nothing but rounding, x is left as it is, at no further cost.
    If even v raises F, the operator or a Lipschitz constant is wrong: x stays, with a warning.

    Args:
        proposer: A `Proposer`, or any module or function with u = proposer(x, ∇f(x)).
        sigma: The share of m(x) to demand; 0 < sigma ≤ 1.
        refresh: Project x afresh every so many iterations, against drift in the stored Ax.
        accelerated: Hold the gap below 2L‖x₀ − x*‖²/(theta·n²) too. Whenever the proposals fall
            behind that, a step of Nesterov's is added, as the diagnostic "caught_up" records.
        theta: 0 < theta ≤ 1. A lower one promises less, and adds fewer steps.
    """

    def __init__(
        self,
        proposer: Proposer | Callable[[Tensor, Tensor], Tensor],
        sigma: float = 0.1,
        refresh: int = 50,
        *,
        accelerated: bool = False,
        theta: float = 1.0,
    ) -> None:
        super().__init__()
        self.accelerated, self.theta = accelerated, require_share("theta", theta)
        if not (isinstance(proposer, Proposer) or callable(proposer)) or isinstance(proposer, type):
            raise InputError(f"The proposer must be a module or a function, but is {proposer!r}.")
        self.proposer, self.sigma = proposer, require_share("sigma", sigma)
        self.refresh = require_count("refresh", refresh)

    def init(self, problem: Problem, x0: Tensor) -> GuardedState:
        start, never = problem.start(x0), x0.new_zeros(problem.batch_shape, dtype=torch.long)
        _, value, penalty = Iterate.at(problem, start)
        state = GuardedState(x0, start.ax, value, penalty, never.bool(), value.detach(), never)
        if not self.accelerated:
            return state
        return replace(state, estimate=EstimateFunction.at(problem, x0), caught_up=never.bool())

    def step(self, problem: Problem, state: GuardedState) -> GuardedState:
        resting = state.resting
        at_rest = int(resting.sum()) if state.may_rest else 0
        if at_rest == resting.numel():
            return state.rested()
        data_gradient = problem.data_gradient(state.point)
        gradient = data_gradient + problem.regulariser_gradient(state.x)
        proposal, is_finite, memory = self._propose(problem, state, data_gradient, gradient)

        def bar(promised: Tensor | float) -> Tensor:
            # No allowance for rounding: with one, a proposer that stands still would stall.
            return state.value.detach().sub(promised, alpha=self.sigma)

        # A proposal that passes with a bound on m(x) passes with m(x), and most do.
        least = least_lipschitz(problem, state)
        most = most_promised(problem, state.x, gradient, least)
        accepted = is_finite & (proposal.value < bar(most))
        is_usual = usually(accepted & (state.idle < PATIENCE - 1))  # the one wait for a GPU
        new, shortfall = proposal, None
        if not (is_usual or accepted.all()):
            plain, promised = plain_step(problem, state, gradient)
            accepted = accepted | is_finite & (proposal.value < bar(promised))
            if not accepted.all():
                new = proposal.where(accepted, problem.point(plain), problem)
                shortfall = _shortfall(problem, proposal, bar(promised), ~accepted & ~resting)

        if (state.iteration + 1) % self.refresh == 0:
            new = Iterate.at(problem, problem.point(new.point.x))
        if at_rest:
            new = new.where(~resting, state.point, problem)
        if new is not proposal:
            new = _unless_risen(problem, state, new, ~accepted)
        estimate, caught_up = state.estimate, None
        if estimate is not None:
            new, estimate, caught_up = self._on_schedule(problem, state, estimate, gradient, new)
        return state.moved_to(
            new,
            rejected=~(accepted | resting),
            memory=memory,
            shortfall=shortfall,
            estimate=estimate,
            caught_up=caught_up,
            least_lipschitz=least,
            may_rest=not is_usual,
        )

    def diagnose(self, problem: Problem, state: GuardedState) -> dict[str, Tensor]:
        extra = {} if state.caught_up is None else {"caught_up": state.caught_up}
        return {"rejected": state.rejected, **extra}

    def _propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Iterate, Tensor, Any]:
        if isinstance(self.proposer, Proposer):
            proposal, memory = self.proposer.propose(problem, state, data_gradient, gradient)
        else:  # copies, since a module may work in place
            with users_precision():
                proposal, memory = _call(self.proposer, state.x.clone(), gradient.clone()), None
        u = proposal.x if isinstance(proposal, Point) else proposal.to(state.x.dtype)
        if u.shape != state.x.shape:
            raise InputError(
                f"The proposer returned shape {tuple(u.shape)} for x of {tuple(state.x.shape)}."
            )
        # Tested on u itself, since F is blind to pixels that no ray and no regulariser sees.
        is_finite = problem.dot(u.detach(), u.detach()) < torch.inf
        point = proposal if isinstance(proposal, Point) else problem.point(u)
        return Iterate.at(problem, point), is_finite, memory

    def _on_schedule(
        self,
        problem: Problem,
        state: GuardedState,
        estimate: EstimateFunction,
        gradient: Tensor,
        new: Iterate,
    ) -> tuple[Iterate, EstimateFunction, Tensor]:
        """With a step of Nesterov's for the samples that have fallen behind O(1/n²)."""
        estimate = estimate.credited(problem, state.point, gradient, new.value)
        is_behind = estimate.is_behind(problem, state.iteration + 1, self.theta) & ~state.resting
        if is_behind.any():
            estimate, nesterovs = estimate.caught_up(problem, new.point.x, is_behind)
            is_better = is_behind & (problem.value(nesterovs) < new.value)
            new = new.where(~is_better, nesterovs, problem)
        return new, estimate, is_behind


def _call(proposer: Callable[[Tensor, Tensor], Tensor], x: Tensor, gradient: Tensor) -> Tensor:
    """A module is lent the precision of x, which its layers would otherwise refuse."""
    if not isinstance(proposer, nn.Module):
        return proposer(x, gradient)
    tensors = chain(proposer.named_parameters(), proposer.named_buffers())
    inexact = {name: t for name, t in tensors if t.is_floating_point() or t.is_complex()}
    lent = {name: cast for name, t in inexact.items() if (cast := like(t, x)) is not t}
    return functional_call(proposer, lent, (x, gradient)) if lent else proposer(x, gradient)


def _shortfall(problem: Problem, proposal: Iterate, bar: Tensor, refused: Tensor) -> Tensor | None:
    """F(u) less the bar. Beyond a constraint, the distance to it stands in for infinity."""
    u, value, _ = proposal
    if not u.x.requires_grad:
        return None
    excess = value - bar
    if value.isinf().any():
        outside = u.x - problem.prox(u.x, 1 / problem.lipschitz).detach()
        distance = problem.dot(problem.lipschitz / 2 * outside, outside)
        beyond = (problem.smooth_value(u) - bar).relu() + distance
        excess = torch.where(value.isinf(), beyond, excess)
    return finite(excess) * refused


def _unless_risen(problem: Problem, state: GuardedState, new: Iterate, refused: Tensor) -> Iterate:
    has_risen = refused & _is_beyond_rounding(problem, new.value, state.record)
    if not has_risen.any():
        return new
    warnings.warn(_RISE, NoGuaranteeWarning, stacklevel=1)
    return new.where(~has_risen, state.point, problem)


@torch.no_grad()
def _is_beyond_rounding(problem: Problem, value: Tensor, best: Tensor) -> Tensor:
    rise = (value - best).nan_to_num(torch.inf) - 1e-5 * best.abs()
    if not (rise > 0).any():
        return rise > 0
    # Where the data are fitted almost exactly, F is small, but its rounding is that of the data.
    unfitted = problem.data.function(torch.zeros_like(problem.y), problem.data.ndim)
    return rise > torch.finfo(problem.dtype).eps * unfitted.abs()
