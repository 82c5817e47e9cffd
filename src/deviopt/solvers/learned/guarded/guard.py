"""The guard: take any proposal that gains a share of what the plain step promises."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from deviopt.devices import users_precision
from deviopt.errors import InputError, NoGuaranteeWarning, require_count, require_positive
from deviopt.graphs import usually
from deviopt.problems import Point, Problem
from deviopt.samples import dot, finite, like, products, ratio, total, unsqueezed
from deviopt.solvers.base import ProjectedState, needs_bounds
from deviopt.solvers.learned.base import LearnedSolver
from deviopt.solvers.learned.guarded.acceleration import EstimateFunction

_PATIENCE = 10  # the fewest idle steps before resting
EARLY = 2
"""So many steps at the start bound L anew."""
_RISE = (
    "Even the guard's plain step raises F, so x is left where it is, short of the minimum. An "
    "adjoint, a norm bound or a function's gradient or Lipschitz constant is wrong, or a prox is "
    "too inexact. Run check_operator on each operator of your own."
)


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

    shortfall: Tensor | None = None
    """In a differentiable run, how far a rejected proposal's F was from being accepted."""

    estimate: EstimateFunction | None = None
    caught_up: Tensor | None = None

    least_lipschitz: Tensor | None = None
    """A lower bound on L."""
    may_rest: bool = False
    """Whether a sample can have been idle for long enough. If not, nobody need ask a GPU."""

    counters = ("iteration",)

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
        super().__init__(sigma=sigma, refresh=refresh)
        if require_positive("theta", theta) > 1:
            raise InputError(f"theta must be at most 1, but is {theta}.")
        if accelerated:
            self.settings.update(accelerated=True, theta=theta)
        self.accelerated, self.theta = accelerated, theta
        if not (isinstance(proposer, Proposer) or callable(proposer)) or isinstance(proposer, type):
            raise InputError(f"The proposer must be a module or a function, but is {proposer!r}.")
        self.given_parts["proposer"] = proposer
        if require_positive("sigma", sigma) > 1:
            raise InputError(f"sigma must be at most 1, but is {sigma}.")
        self.proposer, self.sigma, self.refresh = proposer, sigma, require_count("refresh", refresh)

    def init(self, problem: Problem, x0: Tensor) -> GuardedState:
        start, never = problem.start(x0), x0.new_zeros(problem.batch_shape, dtype=torch.long)
        value, penalty = _measure(problem, start)
        state = GuardedState(x0, start.ax, value, penalty, never.bool(), value.detach(), never)
        if not self.accelerated:
            return state
        return replace(state, estimate=EstimateFunction.at(problem, x0), caught_up=never.bool())

    def step(self, problem: Problem, state: GuardedState) -> GuardedState:
        resting = state.idle >= max(_PATIENCE, state.iteration / 2)
        iteration = state.iteration + 1
        at_rest = int(resting.sum()) if state.may_rest else 0
        if at_rest == resting.numel():
            idle = state.idle + 1
            return replace(
                state,
                rejected=~resting,
                idle=idle,
                iteration=iteration,
                shortfall=None,
                caught_up=None if state.estimate is None else ~resting,
            )
        x = state.x
        data_gradient = problem.data_gradient(state.point)
        gradient = data_gradient + problem.regulariser_gradient(x)

        new, is_finite, memory = self._propose(problem, state, data_gradient, gradient)
        value, penalty = _measure(problem, new)
        # No allowance for rounding: with one, a proposer that stands still would stall for good.
        least = _least_lipschitz(problem, state) if iteration <= EARLY else state.least_lipschitz
        bar = state.value.detach().sub(
            _most_promised(problem, x, gradient, least), alpha=self.sigma
        )
        accepted, shortfall = is_finite & (value < bar), None
        # A GPU has to stop for each question, so the usual step asks only this one.
        is_usual = usually(accepted & (state.idle < _PATIENCE - 1))
        if is_refused := not (is_usual or accepted.all()):
            plain, promised = _promise(problem, state, gradient)
            bar = state.value.detach() - self.sigma * promised
            accepted = accepted | is_finite & (value < bar)
            is_refused = not accepted.all()
        if is_refused:
            if new.x.requires_grad:
                shortfall = _shortfall(problem, new, value, bar) * (~accepted & ~resting)
            new = new.where(accepted, problem.point(plain))
        if is_stale := iteration % self.refresh == 0:
            new = problem.point(new.x)
        if at_rest:
            new = state.point.where(resting, new)
        if is_stale or at_rest or is_refused:
            value, penalty = _measure(problem, new)
            if (has_risen := ~accepted & _is_beyond_rounding(problem, value, state.record)).any():
                warnings.warn(_RISE, NoGuaranteeWarning, stacklevel=1)
                new = state.point.where(has_risen, new)
                value, penalty = _measure(problem, new)

        estimate, is_behind = state.estimate, None
        if estimate is not None:
            estimate = estimate.credited(problem, state.point, gradient, value)
            if (is_behind := estimate.is_behind(problem, iteration, self.theta) & ~resting).any():
                estimate, nesterovs = estimate.caught_up(problem, new.x, is_behind)
                new = nesterovs.where(is_behind & (problem.value(nesterovs) < value), new)
                value, penalty = _measure(problem, new)

        has_fallen = value.add(value.abs(), alpha=torch.finfo(x.dtype).eps) < state.record
        record = torch.where(has_fallen, value.detach(), state.record)
        idle, rejected = (state.idle + 1).masked_fill_(has_fallen, 0), ~(accepted | resting)
        return GuardedState(
            new.x,
            new.ax,
            value,
            penalty,
            rejected,
            record,
            idle,
            iteration,
            memory,
            shortfall,
            estimate,
            is_behind,
            least,
            not is_usual,
        )

    def diagnose(self, problem: Problem, state: GuardedState) -> dict[str, Tensor]:
        extra = {} if state.caught_up is None else {"caught_up": state.caught_up}
        return {"rejected": state.rejected, **extra}

    def _propose(
        self, problem: Problem, state: GuardedState, data_gradient: Tensor, gradient: Tensor
    ) -> tuple[Point, Tensor, Any]:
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
        return proposal if isinstance(proposal, Point) else problem.point(u), is_finite, memory


def _call(proposer: Callable[[Tensor, Tensor], Tensor], x: Tensor, gradient: Tensor) -> Tensor:
    """A module is lent the precision of x, which its layers would otherwise refuse."""
    if not isinstance(proposer, nn.Module):
        return proposer(x, gradient)
    tensors = chain(proposer.named_parameters(), proposer.named_buffers())
    inexact = {name: t for name, t in tensors if t.is_floating_point() or t.is_complex()}
    lent = {name: cast for name, t in inexact.items() if (cast := like(t, x)) is not t}
    result: Tensor = (
        functional_call(proposer, lent, (x, gradient)) if lent else proposer(x, gradient)
    )
    return result


def _shortfall(problem: Problem, u: Point, value: Tensor, bar: Tensor) -> Tensor:
    """F(u) less the bar. Beyond a constraint, the distance to it stands in for infinity."""
    excess = value - bar
    if value.isinf().any():
        outside = u.x - problem.prox(u.x, 1 / problem.lipschitz).detach()
        distance = problem.dot(problem.lipschitz / 2 * outside, outside)
        excess = torch.where(
            value.isinf(), (problem.smooth_value(u) - bar).relu() + distance, excess
        )
    return finite(excess)


@torch.no_grad()
def _is_beyond_rounding(problem: Problem, value: Tensor, best: Tensor) -> Tensor:
    rise = (value - best).nan_to_num(torch.inf) - 1e-5 * best.abs()
    if not (rise > 0).any():
        return rise > 0
    # Where the data are fitted almost exactly, F is small, but its rounding is that of the data.
    unfitted = problem.data.function(torch.zeros_like(problem.y), problem.data.ndim)
    return rise > torch.finfo(problem.dtype).eps * unfitted.abs()


@torch.no_grad()
def _least_lipschitz(problem: Problem, state: GuardedState) -> Tensor | None:
    """A bound on L with ‖Ax‖/‖x‖ in place of ‖A‖, which can cost as much as half a run."""
    if needs_bounds(problem):
        return None
    gain = ratio(dot(state.ax, state.ax, problem.data.ndim), problem.dot(state.x, state.x))
    least = unsqueezed(like(problem.data.stiffness, gain) * gain, len(problem.shape))
    return least + sum(like(term.lipschitz, gain) for term in problem.smooth)


@torch.no_grad()
def _most_promised(
    problem: Problem, x: Tensor, gradient: Tensor, least: Tensor | None
) -> Tensor | float:
    """A bound on m(x), which falls as L grows. Only a proposal that fails this is held to m."""
    if least is None:
        return torch.inf
    if problem.box is None:
        return problem.dot(gradient, gradient / (2 * least))
    return problem.dot(gradient, x - problem.prox(torch.addcdiv(x, gradient, least, value=-1), 1.0))


def _promise(problem: Problem, state: GuardedState, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """v and m(x)."""
    plain, penalty = _plain_step(problem, state.x, gradient)
    with torch.no_grad():
        move = plain - state.x
        least = problem.dot(problem.lipschitz / 2 * move, move)  # rounding may say less than this
        slope = total(products(gradient, move), len(problem.shape))
        return plain, torch.maximum(state.penalty - penalty - slope - least, least)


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
