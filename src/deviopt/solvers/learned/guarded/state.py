"""What the guard carries from step to step, and when a sample may rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deviopt.problems import Point, Problem
from deviopt.solvers.base import ProjectedState
from deviopt.solvers.learned.guarded.acceleration import EstimateFunction

PATIENCE = 10  # the fewest idle steps before resting


class Iterate(NamedTuple):
    """A point with its F and its g."""

    point: Point
    value: Tensor
    penalty: Tensor | float

    @classmethod
    def at(cls, problem: Problem, point: Point) -> Iterate:
        penalty = problem.nonsmooth_value(point.x)
        return cls(point, problem.smooth_value(point) + penalty, penalty)

    def where(self, keep: Tensor, other: Point, problem: Problem) -> Iterate:
        """F is found anew, since a value that is not finite would spoil the others' gradients."""
        return self.at(problem, self.point.where(keep, other))


@dataclass(frozen=True)
class GuardedState(ProjectedState):
    """What a `Proposer` sees. Numbers and flags have one entry for each sample.

    Beside the fields below it has the iterate `x`, its projection `ax`, and the two as a `point`.
    Read them, but change none in place.
    """

    value: Tensor
    """F(x)."""
    penalty: Tensor | float
    """g(x)."""
    rejected: Tensor
    """Whether the last proposal was turned down, so that x is the plain step."""
    record: Tensor
    """F when it last fell by more than rounding."""
    idle: Tensor
    """The number of steps since then."""
    iteration: int = 0
    """How many have been taken."""
    memory: Any = None
    """Whatever the proposer returned last, or None at the start."""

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

    @property
    def resting(self) -> Tensor:
        """The samples that have gained nothing but rounding for half of the run."""
        return self.idle >= max(PATIENCE, self.iteration / 2)

    def rested(self) -> GuardedState:
        """After a step in which every sample rests."""
        never = torch.zeros_like(self.rejected)
        return replace(
            self,
            rejected=never,
            idle=self.idle + 1,
            iteration=self.iteration + 1,
            shortfall=None,
            caught_up=None if self.estimate is None else never,
        )

    def moved_to(self, new: Iterate, **changes: Any) -> GuardedState:
        """After any other step."""
        eps = torch.finfo(self.x.dtype).eps
        has_fallen = new.value.add(new.value.abs(), alpha=eps) < self.record
        return replace(
            self,
            x=new.point.x,
            ax=new.point.ax,
            value=new.value,
            penalty=new.penalty,
            record=torch.where(has_fallen, new.value.detach(), self.record),
            idle=(self.idle + 1).masked_fill_(has_fallen, 0),
            iteration=self.iteration + 1,
            **changes,
        )
