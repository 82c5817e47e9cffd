"""Ordered subsets with separable surrogates, the usual solvers of weighted CT."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deviopt.errors import InputError, require_positive
from deviopt.operators.sums import has_no_negative_entry, row_sums
from deviopt.operators.views import bit_reversed
from deviopt.problems import Problem, Term
from deviopt.runtime.samples import like, ratio, reciprocal, widest
from deviopt.solvers.base import Preset, Settings, Solver, State, needs_bounds
from deviopt.solvers.traits import is_ct

_VIEWS_PER_SUBSET = 60  # by default; with half as many, OS-LALM was eight times as slow


@dataclass(frozen=True)
class OrderedState(State):
    subsets: tuple[Term, ...]
    """In the order in which they are taken."""

    diagonal: Tensor
    """Aᵀ(curvature·A1), which lies above the data term's Hessian."""

    updates: int

    counters = ("updates",)

    def data_gradient(self, x: Tensor, update: int) -> Tensor:
        return len(self.subsets) * self.subsets[update % len(self.subsets)].gradient(x)


@dataclass(frozen=True)
class MomentumState(OrderedState):
    ahead: Tensor
    prior_diagonal: Tensor
    t: float


@dataclass(frozen=True)
class LALMState(OrderedState):
    g: Tensor
    h: Tensor
    coming: Tensor
    """The numbers of the next epoch's updates. As a tensor, they let a GPU replay an epoch."""


def needs_surrogates(problem: Problem) -> str | None:
    """What keeps a diagonal from bounding the Hessian, and subsets from splitting the data."""
    if missing := needs_bounds(problem):
        return missing
    if not (has_no_negative_entry(problem.operator) and problem.data.function.can_split):
        return "least squares of an operator with no negative entry"
    return None


@dataclass(frozen=True)
class OSMomentum(Solver[MomentumState]):
    """Nesterov's momentum across ordered subsets (Kim, Ramani and Fessler 2015).

    An iteration is an epoch. With one subset it converges. With more it is that many times as fast
    at first, but the subsets' errors build up: it stalls, and with too many it diverges. By
    default each subset has about 60 views.
    """

    subsets: int | None = None

    needs = staticmethod(needs_surrogates)
    minimises = False
    presets = (Preset("os_momentum"),)

    def init(self, problem: Problem, x0: Tensor) -> MomentumState:
        x0 = problem.prox(x0, 1.0)
        prior = _prior_diagonal(problem, torch.zeros_like(x0))
        return MomentumState(x0, *_split(problem, self.subsets), 0, x0, prior, 1.0)

    def step(self, problem: Problem, state: MomentumState) -> MomentumState:
        x, ahead, t, end = state.x, state.ahead, state.t, state.updates + len(state.subsets)
        steps = reciprocal(state.diagonal + state.prior_diagonal)
        for update in range(state.updates, end):
            gradient = state.data_gradient(ahead, update) + problem.regulariser_gradient(ahead)
            x, before = problem.prox(torch.addcmul(ahead, steps, gradient, value=-1), 1.0), x
            t, t_before = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
            ahead = x.lerp(before, (1 - t_before) / t)
        return replace(state, x=x, ahead=ahead, t=t, updates=end)

    def variants(self, problem: Problem) -> list[Settings]:
        each = 180, 120, 90, 60, 40, 30, 20, 15  # views in a subset
        counts = {max(round(problem.operator.views / views), 1) for views in each}
        return [{"subsets": count} for count in sorted(counts)]


@dataclass(frozen=True)
class OSLALM(Solver[LALMState], can_replay=True):
    """The relaxed linearised augmented Lagrangian method on subsets (Nien and Fessler 2016).

    An iteration is an epoch. It is the fastest of the classical methods for weighted CT, but like
    `OSMomentum` it ends up circling near the minimiser unless there is only one subset.

    Args:
        subsets: By default one for every 60 views.
        relaxation: Their α, from 1 up to but not including 2.
        least_penalty: Their ρ falls from 1 to this. A higher one is slower, but steadier.
    """

    subsets: int | None = None
    relaxation: float = 1.999
    least_penalty: float = 0.001

    needs = staticmethod(needs_surrogates)
    minimises = False
    copies = 12, 5
    variants = OSMomentum.variants
    presets = (
        Preset("os_lalm", 70, is_ct).because(
            "It is quick on CT in little memory, and ends near the minimiser with no guarantee."
        ),
    )

    def __post_init__(self) -> None:
        require_positive("least_penalty", self.least_penalty)
        if not 1 <= require_positive("relaxation", self.relaxation) < 2:
            raise InputError(f"relaxation must be at least 1 and below 2, not {self.relaxation}.")

    def init(self, problem: Problem, x0: Tensor) -> LALMState:
        x0, (subsets, diagonal) = problem.prox(x0, 1.0), _split(problem, self.subsets)
        g = len(subsets) * subsets[-1].gradient(x0)
        coming = torch.arange(len(subsets), dtype=widest(g.device), device=g.device)
        return LALMState(x0, subsets, diagonal, 0, g, g, coming)

    def step(self, problem: Problem, state: LALMState) -> LALMState:
        rhos = self._penalties(state.coming)
        shares = self.relaxation * rhos / (rhos + 1)
        for rho, share in zip(like(rhos, state.x), like(shares, state.x), strict=True):
            state = self._updated(problem, state, rho, share)
        return replace(state, coming=state.coming + len(state.subsets))

    def phase(self, state: LALMState) -> Hashable:
        return ()

    def _updated(self, problem: Problem, state: LALMState, rho: Tensor, share: Tensor) -> LALMState:
        """Its own frame, so that no update's volumes outlive it."""
        x = problem.prox(state.x - self._descent(problem, state, rho), 1.0)
        zeta = state.data_gradient(x, state.updates)
        # This h is D·x less theirs, whose rounding would swamp the gradient in float32.
        h = torch.addcmul(state.h, state.diagonal, x - state.x).lerp(zeta, self.relaxation)
        g = state.g.lerp(zeta, share)
        return replace(state, x=x, g=g, h=h, updates=state.updates + 1)

    @staticmethod
    def _descent(problem: Problem, state: LALMState, rho: Tensor) -> Tensor:
        D = state.diagonal
        steps = ratio(D.new_ones(()), _prior_diagonal(problem, state.x).addcmul(D, rho))
        return (problem.regulariser_gradient(state.x) + state.g.lerp(state.h, rho)) * steps

    def _penalties(self, updates: Tensor) -> Tensor:
        share = math.pi / (self.relaxation * (updates + 1))
        falling = (share * (1 - (share / 2) ** 2).sqrt()).clamp(min=self.least_penalty)
        return torch.where(updates > 0, falling, 1)


def _split(problem: Problem, count: int | None) -> tuple[tuple[Term, ...], Tensor]:
    """The subsets, each far in angle from the last; and the diagonal, for one Aᵀ."""
    A = problem.operator
    count = max(round(A.views / _VIEWS_PER_SUBSET), 1) if count is None else count
    terms = problem.data.split(count)
    diagonal = A.adjoint(like(problem.data.function.stiffness, problem.y) * row_sums(A, problem.y))
    return tuple(terms[index] for index in bit_reversed(count)), diagonal


def _prior_diagonal(problem: Problem, x: Tensor) -> Tensor:
    return sum((term.surrogate_diagonal(x) for term in problem.smooth), torch.zeros_like(x.real))
