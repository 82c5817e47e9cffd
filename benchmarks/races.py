"""Run solvers to a goal, with all of their set-up, and show what they spent."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import deviopt as dv
from deviopt.evaluation.set_up import as_new

_compiled: set[tuple] = set()


class Course(NamedTuple):
    problem: dv.Problem
    miss: Callable[[dv.State], float]
    """How far off an iterate is. It has arrived at 1."""
    is_known: bool = False
    """Whether the solvers have met its operator before, and so pay for no set-up."""

    @classmethod
    def to_gap(cls, problem: dv.Problem, optimum: float, gap: float) -> "Course":
        allowed = gap * abs(optimum)
        return cls(problem, lambda state: (float(state.objective(problem)) - optimum) / allowed)


class Outcome(NamedTuple):
    calls: float
    seconds: float
    miss: float

    @property
    def arrived(self) -> bool:
        return self.miss <= 1


def raced(
    course: Course,
    solver: dv.Solver,
    most: int,
    start: str | None = None,
    patience: float = math.inf,
) -> Outcome:
    """It gives up after `most` iterations or `patience` seconds. Judging it is not timed."""
    kind = type(solver), start, course.problem.y.shape
    if course.is_known or kind not in _compiled:
        dv.solve(course.problem, solver, 2, x0=start)
        _compiled.add(kind)
    misses, deadline = [], time.perf_counter() + patience

    def has_ended(_: int, state: dv.State) -> bool:
        misses.append(course.miss(state))
        return not 1 < misses[-1] < math.inf or time.perf_counter() > deadline

    problem = course.problem if course.is_known else as_new(course.problem)
    run = dv.solve(problem, solver, most, x0=start, history=False, callback=has_ended)
    miss = misses[-1] if misses[-1] < 1e30 else 1e30  # JSON has no NaN
    return Outcome(float(run.operator_calls[-1]), float(run.seconds[-1]), miss)


def by_solver(rounds: Iterable[Mapping[str, list[float]]]) -> dict[str, list[Outcome]]:
    """From what was stored for each course."""
    rounds = list(rounds)
    return {name: [Outcome(*one[name]) for one in rounds] for name in rounds[0]}


def mean(outcomes: list[Outcome], what: str) -> float:
    return statistics.mean(getattr(outcome, what) for outcome in outcomes)


def all_arrived(outcomes: list[Outcome]) -> bool:
    return all(outcome.arrived for outcome in outcomes)


def shown(outcomes: list[Outcome], what: str) -> str:
    """The mean and the worst. "Over" marks a solver that did not always arrive."""
    typical, worst = mean(outcomes, what), max(getattr(outcome, what) for outcome in outcomes)
    digits = 0 if what == "calls" else 1 + (typical < 0.95) + (typical < 0.05)
    spread = f" ({worst:.{digits}f})" * (len(outcomes) > 1)
    return f"{'over ' * (not all_arrived(outcomes))}{typical:.{digits}f}{spread}"


def gain(theirs: list[Outcome], ours: list[Outcome], what: str) -> str:
    """The ratio of the means, and the least on any one course."""
    if not (all_arrived(theirs) or all_arrived(ours)):
        return "unknown"
    bound = "over " * (not all_arrived(theirs)) + "under " * (not all_arrived(ours))
    least = min(getattr(a, what) / getattr(b, what) for a, b in zip(theirs, ours, strict=True))
    spread = f" ({least:.2f})" * (len(ours) > 1)
    return f"{bound}{mean(theirs, what) / mean(ours, what):.2f}×{spread}"
