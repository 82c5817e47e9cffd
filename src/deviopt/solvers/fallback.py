"""A fast solver, and a safe one for the samples on which it fails or stalls."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from deviopt.errors import require_count
from deviopt.problems import Problem
from deviopt.runtime.graphs import usually
from deviopt.runtime.samples import norm, thinned
from deviopt.solvers.base import Solver, State
from deviopt.solvers.groups import Group, Groups
from deviopt.solvers.starts import feasible

SETTLING = 4
"""The iterations after a change of pace in which the path says nothing of the error."""
_PERIOD = 4  # iterations between looks for a failure, since each makes a GPU wait
_LOOKS = 2.5  # within the patience
_ROUNDING = 10  # times eps·‖x‖ for each iteration; a move as short as that need not fall


@dataclass(frozen=True)
class Watched(State):
    """The fast solver's state, with a few entries of x and their move at the last look."""

    own: Any
    period: int
    mark: Tensor
    span: Tensor
    is_held: Tensor
    age: int = 0

    counters = ("age",)


@dataclass(frozen=True)
class TakenOver(State):
    """The safe solver's state."""

    own: Any
    solver: Solver[Any]
    blank: dict[str, Tensor]
    """For the fast solver's diagnostics."""
    unsettled: int
    """The iterations left in which its first steps could pass for the end of the other's path."""


@dataclass(frozen=True)
class FallbackState(State):
    groups: Groups

    def objective(self, problem: Problem) -> Tensor:
        return self.groups.objective(problem, lambda own, state: state.own.objective(own))

    def objective_at(self, problem: Problem, x: Tensor) -> Tensor:
        if (whole := self.groups.whole) is None:
            return problem.objective(x)
        value: Tensor = whole.state.own.objective_at(problem, x)
        return value

    def residual(self, problem: Problem) -> Tensor | None:
        whole = self.groups.whole
        return None if whole is None else whole.state.own.residual(problem)


class HandingOver(Solver[FallbackState]):
    """Runs `fast` on each sample until it fails, stalls or has had its `most` iterations.

    From then on the `successor` has that sample, and nothing but x is handed on.
    """

    most: int | None

    @property
    @abstractmethod
    def fast(self) -> Solver[Any]: ...

    @abstractmethod
    def successor(self, problem: Problem) -> Solver[Any]: ...

    @abstractmethod
    def patience_in(self, problem: Problem) -> int | None:
        """The most iterations that the moves of `fast` may take to halve."""

    def default_start(self, problem: Problem) -> str:
        return self.fast.default_start(problem)

    def init(self, problem: Problem, x0: Tensor) -> FallbackState:
        own, patience = self.fast.init(problem, x0), self.patience_in(problem)
        period = _PERIOD if patience is None else math.ceil(patience / _LOOKS)
        unknown = math.inf * problem.ones()
        state = Watched(own.x, own, period, _marked(problem, own.x), unknown, unknown < 0)
        return FallbackState(own.x, Groups.of(problem, state))

    def step(self, problem: Problem, state: FallbackState) -> FallbackState:
        return self._advanced(problem, state, is_in_place=False)

    def step_in_place(self, problem: Problem, state: FallbackState) -> FallbackState:
        return self._advanced(problem, state, is_in_place=True)

    def phase(self, state: FallbackState) -> Hashable | None:
        whole = state.groups.whole
        if whole is None or not isinstance(watched := whole.state, Watched):
            return None
        own, age = self.fast.phase(watched.own), watched.age
        looks = age > 0 and age % watched.period == 0
        is_over = self.most is not None and age >= self.most
        return None if own is None or is_over else (own, looks, looks and age > watched.period)

    def has_new_steps(self, state: FallbackState) -> Tensor:
        def of(group: Group) -> Tensor | bool:
            is_unsettled = isinstance(group.state, TakenOver) and group.state.unsettled > 0
            return is_unsettled or self._solver(group.state).has_new_steps(group.state.own)

        return state.groups.flags(of)

    def has_failed(self, state: FallbackState) -> Tensor:
        return state.groups.flags(
            lambda g: isinstance(g.state, TakenOver) and g.state.solver.has_failed(g.state.own)
        )

    def holding(
        self, problem: Problem, state: FallbackState, samples: frozenset[int]
    ) -> FallbackState:
        groups = replace(state.groups, bits=sum(1 << row for row in samples))
        return replace(state, groups=self._trimmed(problem, groups))

    def diagnose(self, problem: Problem, state: FallbackState) -> dict[str, Tensor]:
        def of(group: Group) -> dict[str, Tensor]:
            own = group.problem_in(problem)
            yes = own.ones() > 0
            if isinstance(group.state, Watched):
                return {"handed_over": ~yes} | self.fast.diagnose(own, group.state.own)
            blank = {name: value * yes for name, value in group.state.blank.items()}
            return blank | {"handed_over": yes}

        found = {id(group): of(group) for group in state.groups.all}

        def gathered(name: str) -> Tensor:
            return state.groups.gathered(lambda group: found[id(group)][name])

        return {name: gathered(name) for name in next(iter(found.values()))}

    def _solver(self, state: Watched | TakenOver) -> Solver[Any]:
        return self.fast if isinstance(state, Watched) else state.solver

    def _advanced(self, problem: Problem, state: FallbackState, is_in_place: bool) -> FallbackState:
        def advanced(own: Problem, state: Watched | TakenOver) -> Watched | TakenOver:
            solver = self._solver(state)
            new = (solver.step_in_place if is_in_place else solver.step)(own, state.own)
            if isinstance(state, Watched):
                return replace(state, x=new.x, own=new, age=state.age + 1)
            return replace(state, x=new.x, own=new, unsettled=max(state.unsettled - 1, 0))

        groups = state.groups
        for group in groups.busy:
            if isinstance(group.state, Watched):
                groups = self._reviewed(problem, groups, group)
        if len(groups.all) > len(state.groups.all):
            groups = self._trimmed(problem, groups)
        groups = groups.advanced(problem, advanced)
        return FallbackState(groups.gathered(lambda group: group.state.x), groups)

    def _reviewed(self, problem: Problem, groups: Groups, group: Group) -> Groups:
        """With the samples that have to leave this group in one of their own."""
        own, state = group.problem_in(problem), group.state
        most, patience = self.most, self.patience_in(own)
        is_over = most is not None and state.age >= most
        if not (is_over or (state.age > 0 and state.age % state.period == 0)):
            return groups
        with torch.no_grad():
            mark = _marked(own, state.x)
            span, size = norm(mark - state.mark, 1), norm(mark, 1)
            is_moving = span > _ROUNDING * state.period * torch.finfo(mark.dtype).eps * size
            is_slow = is_moving & (span > 0.5 ** (1 / _LOOKS) * state.span) & (patience is not None)
            leaves = is_slow | ~size.isfinite() | self.fast.has_failed(state.own) | is_over
        # The first span also holds the way from the start.
        span = span if state.age > state.period else math.inf * own.ones()
        looked_at = replace(group, state=replace(state, mark=mark, span=span))
        groups, leaves = groups.replaced(group, looked_at), leaves & ~state.is_held
        if usually(~leaves) or not (leaving := group.among(leaves)):
            return groups

        def taken_over(its: Problem, pick: Callable[[Tensor], Tensor]) -> TakenOver:
            solver, names = self.successor(its), self.fast.diagnose(own, state.own)
            new = solver.init(its, feasible(its, pick(state.x)))
            blank = {name: value.new_zeros(()) for name, value in names.items()}
            # One that takes over for speed is quick, while a safe one may crawl.
            wait = SETTLING if patience is not None else max(SETTLING, state.age // 2)
            return TakenOver(new.x, new, solver, blank, wait)

        return groups.parted(problem, looked_at, leaving, taken_over)

    def _trimmed(self, problem: Problem, groups: Groups) -> Groups:
        def selected(state: Any, pick: Callable[[Tensor], Tensor]) -> Any:
            if (own := self._solver(state).selected(state.own, pick)) is None:
                return None
            if isinstance(state, Watched):
                span = pick(state.span)
                state = replace(state, mark=pick(state.mark), span=span, is_held=span < 0)
            return replace(state, x=own.x, own=own)

        def holding(own: Problem, state: Any, rows: frozenset[int]) -> Any:
            state = replace(state, own=self._solver(state).holding(own, state.own, rows))
            if isinstance(state, Watched):
                flags = state.is_held.new_tensor([i in rows for i in range(state.is_held.numel())])
                return replace(state, is_held=flags.view_as(state.is_held))
            return state

        return groups.trimmed(problem, selected, holding)


class Fallback(nn.Module, HandingOver, can_replay=True):
    """`fast`, with `safe` for each sample that it gives up on or that is no longer finite.

    With `most`, it converges if `safe` does, whatever `fast` is. The diagnostic "handed_over" says
    which samples `safe` has.

    Args:
        most: Hand every sample over after so many iterations.
        patience: Hand a sample over if its moves take more iterations than this to halve.
    """

    is_listed = False

    def __init__(
        self,
        fast: Solver[Any],
        safe: Solver[Any],
        *,
        most: int | None = None,
        patience: int | None = None,
    ) -> None:
        super().__init__()
        self.first, self.safe = fast, safe
        self.most = None if most is None else require_count("most", most, least=0)
        self._patience = None if patience is None else require_count("patience", patience)
        self.is_consistent = fast.is_consistent and safe.is_consistent
        self.minimises = safe.minimises and (fast.minimises or most is not None)
        self.divides_by_its_steps = fast.divides_by_its_steps or safe.divides_by_its_steps
        self.shares_recordings = fast.shares_recordings

    @property
    def fast(self) -> Solver[Any]:
        return self.first

    def successor(self, problem: Problem) -> Solver[Any]:
        return self.safe

    def patience_in(self, problem: Problem) -> int | None:
        return self._patience

    def needs(self, problem: Problem) -> str | None:  # type: ignore[override]
        return self.first.needs(problem) or self.safe.needs(problem)


def _marked(problem: Problem, x: Tensor) -> Tensor:
    return thinned(x.detach(), len(problem.shape)).clone()
