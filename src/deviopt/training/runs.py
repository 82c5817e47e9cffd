"""The runs in progress that `LogRate` trains on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.operators.sums import column_sums
from deviopt.problems import Problem
from deviopt.runtime.samples import widened
from deviopt.solvers import Result, Solver, solve
from deviopt.training.losses import LogRate


@dataclass(frozen=True)
class Episode:
    """A problem, a function that gives its F* or its minimiser, and the run on it so far."""

    problem: Problem
    optimum: Callable[[], Tensor]
    result: Result | None = None
    truth: Tensor | None = None

    def judged(self, result: Result, by_distance: bool) -> tuple[Tensor, Callable[[], Tensor]]:
        """F and F*. By distance, ‖x − x*‖² + ‖x*‖² at the start and the end stands in for F."""
        if not by_distance:
            return result.objective, self.optimum
        assert result.run is not None
        best, emphasis = self.optimum(), _emphasis(self.problem)

        def norm(x: Tensor) -> Tensor:
            return self.problem.norm(emphasis * x)

        size = widened(norm(best)).square()
        first = (self.result or solve(self.problem, result.run.solver, 0, history=False)).x
        return torch.stack(
            [size + norm(x - best).square() for x in (first, result.x)]
        ), lambda: size


class RunPool:
    """Checkpoints hold no runs. Instead, each epoch begins with a new pool, and so resumes exactly.

    Its first runs get head starts of random lengths, so that all stages occur at once.
    """

    def __init__(self, loss: LogRate, solver: Solver[Any]) -> None:
        self.loss, self.solver = loss, solver
        self._slots: dict[int, Episode | None] = {}
        self._taken, self.has_history = 0, not loss.of_distance

    def take(self, random: np.random.Generator, new: Callable[[], Episode], stride: int) -> Episode:
        self._taken = int(random.integers(self.loss.runs))
        if self._taken not in self._slots:
            episode = new()
            head_start = stride * random.integers(self.loss.longest // stride // 2 + 1)
            begun = solve(episode.problem, self.solver, int(head_start), history=self.has_history)
            self.put_back(episode, begun)
            return (self._slots[self._taken] or episode) if head_start else episode
        return self._slots[self._taken] or new()

    def put_back(self, episode: Episode, result: Result) -> None:
        """Keep the run that was taken last, unless it is over."""
        assert result.run is not None
        values, optimum = episode.judged(result, self.loss.of_distance)
        is_over = result.run.iterations >= self.loss.longest or not values[-1].isfinite().all()
        has_blown_up = self.loss.of_distance and bool((values[-1] > 2 * optimum()).any())
        is_over = is_over or has_blown_up or self.loss.has_converged(values, optimum())
        kept = None if is_over else replace(episode, result=result.run.detached())
        self._slots[self._taken] = kept


def _emphasis(problem: Problem) -> Tensor | float:
    """Near voxels that are left out, the minimiser is barely fixed, and so must count for less."""
    if problem.support is None:
        return 1.0
    seen = column_sums(problem.operator, problem.y)
    return (seen / seen.mean()).clamp(max=1)
