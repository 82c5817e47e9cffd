"""The runs in progress that `LogRate` trains on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from deviopt.problems import Problem
from deviopt.solvers import Result, Solver, solve
from deviopt.training.losses import LogRate


@dataclass(frozen=True)
class Episode:
    """A problem, a function that gives its F*, and the run on it so far."""

    problem: Problem
    optimum: Callable[[], Tensor]
    result: Result | None = None


class RunPool:
    """Checkpoints hold no runs. Instead, each epoch begins with a new pool, and so resumes exactly.

    Its first runs get head starts of random lengths, so that all stages occur at once.
    """

    def __init__(self, loss: LogRate, solver: Solver[Any]) -> None:
        self.loss, self.solver = loss, solver
        self._slots: dict[int, Episode | None] = {}
        self._taken = 0

    def take(self, random: np.random.Generator, new: Callable[[], Episode], stride: int) -> Episode:
        """A run to go on with for `stride` iterations."""
        self._taken = int(random.integers(self.loss.runs))
        if self._taken not in self._slots:
            episode = new()
            head_start = stride * random.integers(self.loss.longest // stride // 2 + 1)
            self.put_back(episode, solve(episode.problem, self.solver, int(head_start)))
            return (self._slots[self._taken] or episode) if head_start else episode
        return self._slots[self._taken] or new()

    def put_back(self, episode: Episode, result: Result) -> None:
        """Keep the run that was taken last, unless it is over."""
        assert result.run is not None
        is_over = (
            result.run.iterations >= self.loss.longest or not result.objective[-1].isfinite().all()
        )
        is_over = is_over or self.loss.has_converged(result.objective, episode.optimum())
        self._slots[self._taken] = (
            None if is_over else replace(episode, result=result.run.detached())
        )
