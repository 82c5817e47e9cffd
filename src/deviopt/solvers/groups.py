"""A batch in groups of samples, each with a state of its own. Samples count in the flat batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from deviopt.problems import Problem
from deviopt.runtime.devices import is_launch_bound

Pick = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Group:
    state: Any
    rows: tuple[int, ...]
    """The samples that its state has."""
    owned: frozenset[int]
    """Those that count. It has others only where a problem or a state cannot be taken apart."""
    problem: Problem | None = None
    """Of its rows. None stands for the whole one."""
    value: Tensor | None = field(default=None, compare=False)
    """F, which is kept while the group stands still."""

    def problem_in(self, whole: Problem) -> Problem:
        return whole if self.problem is None else self.problem.with_operator(whole.operator)

    def among(self, flags: Tensor) -> frozenset[int]:
        """Its own samples with a flag."""
        pairs = zip(self.rows, flags.flatten().tolist(), strict=True)
        return self.owned & {row for row, flag in pairs if flag}

    def part(self, whole: Problem, samples: Collection[int]) -> tuple[Group, Pick]:
        """A group for some of its samples, which still lacks its state; and how to take theirs."""
        part, own = replace(self, owned=frozenset(samples), value=None), self.problem_in(whole)
        places = torch.tensor([i for i, row in enumerate(self.rows) if row in samples])
        if len(places) == len(self.rows) or (problem := own.selected(places)) is None:
            return part, lambda values: values
        ndim, places = len(own.batch_shape), places.to(own.y.device)
        part = replace(part, rows=tuple(sorted(samples)), problem=problem)
        return part, lambda values: values.flatten(0, ndim - 1).index_select(0, places)


@dataclass(frozen=True)
class Groups:
    all: tuple[Group, ...]
    batch: tuple[int, ...]
    bits: int = 0
    """One for each sample that need not move. As a counter, it is no part of a recorded step."""

    counters = ("bits",)

    @property
    def held(self) -> set[int]:
        return {row for row in range(self.bits.bit_length()) if self.bits >> row & 1}

    @classmethod
    def of(cls, problem: Problem, state: Any) -> Groups:
        rows = range(math.prod(problem.batch_shape))
        return cls((Group(state, tuple(rows), frozenset(rows)),), problem.batch_shape)

    @property
    def whole(self) -> Group | None:
        """The one group, unless the batch has been taken apart."""
        return self.all[0] if len(self.all) == 1 and self.all[0].problem is None else None

    @property
    def busy(self) -> list[Group]:
        return [group for group in self.all if group.owned - self.held or self.whole]

    def replaced(self, old: Group, *new: Group) -> Groups:
        groups = (one for group in self.all for one in (new if group is old else [group]))
        return replace(self, all=tuple(group for group in groups if group.owned or not group.rows))

    def advanced(self, problem: Problem, step: Callable[[Problem, Any], Any]) -> Groups:
        groups = self
        for group in self.busy:
            state = step(group.problem_in(problem), group.state)
            groups = groups.replaced(group, replace(group, state=state, value=None))
        return groups

    def parted(
        self,
        problem: Problem,
        group: Group,
        samples: frozenset[int],
        begin: Callable[[Problem, Pick], Any],
    ) -> Groups:
        """With these samples of a group in a new one, whose state is made by `begin`."""
        new, pick = group.part(problem, samples)
        new = replace(new, state=begin(new.problem_in(problem), pick))
        return self.replaced(group, replace(group, owned=group.owned - samples), new)

    def trimmed(
        self,
        problem: Problem,
        selected: Callable[[Any, Pick], Any],
        holding: Callable[[Problem, Any, frozenset[int]], Any],
    ) -> Groups:
        """So that no work goes to samples that are held or have left.

        A state that cannot be `selected` from is told what it may be `holding`. On a GPU, small
        samples cost no more than their launches, and so stay together.
        """
        groups = self
        for group in self.busy:
            moving, parts = group.owned - self.held, []
            if 0 < len(moving) < len(group.rows) and not is_launch_bound(group.state.x):
                for samples in filter(None, (moving, group.owned & self.held)):
                    part, pick = group.part(problem, samples)
                    state = selected(group.state, pick) if part.rows != group.rows else None
                    parts.append(replace(part, state=state))
            if not parts or any(part.state is None for part in parts):
                idle = frozenset(i for i, row in enumerate(group.rows) if row not in moving)
                parts = [
                    replace(group, state=holding(group.problem_in(problem), group.state, idle))
                ]
            groups = groups.replaced(group, *parts)
        return groups

    def gathered(self, of: Callable[[Group], Tensor]) -> Tensor:
        """For the whole batch, from each group's values for its own."""
        if self.whole:
            return of(self.whole)
        found: dict[int, Tensor] = {}
        for group in self.all:
            values = of(group).flatten(0, len(self.batch) - 1 if group.problem is None else 0)
            found |= {r: v for r, v in zip(group.rows, values, strict=True) if r in group.owned}
        return torch.stack([found[row] for row in sorted(found)]).unflatten(0, self.batch)

    def flags(self, of: Callable[[Group], Tensor | bool]) -> Tensor:
        def each(group: Group) -> Tensor:
            batch = self.batch if group.problem is None else (len(group.rows),)
            return group.state.x.new_zeros(batch, dtype=torch.bool) | of(group)

        return self.gathered(each)

    def objective(self, problem: Problem, of: Callable[[Problem, Any], Tensor]) -> Tensor:
        def each(group: Group) -> Tensor:
            value = (
                of(group.problem_in(problem), group.state) if group.value is None else group.value
            )
            if not (self.whole or group.owned - self.held):
                object.__setattr__(group, "value", value)
            return value

        return self.gathered(each)
