"""Show what runs to a goal spent."""

import statistics
from collections.abc import Iterable, Mapping

from deviopt.evaluation.race import Outcome


def by_solver(rounds: Iterable[Mapping[str, list[float]]]) -> dict[str, list[Outcome]]:
    """From what was stored for each case."""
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
    spread = f" (worst {worst:.{digits}f})" * (len(outcomes) > 1)
    return f"{'over ' * (not all_arrived(outcomes))}{typical:.{digits}f}{spread}"


def gain(theirs: list[Outcome], ours: list[Outcome], what: str) -> str:
    """The ratio of the means, and the least on any one case."""
    if not (all_arrived(theirs) or all_arrived(ours)):
        return "unknown"
    bound = "over " * (not all_arrived(theirs)) + "under " * (not all_arrived(ours))
    least = min(getattr(a, what) / getattr(b, what) for a, b in zip(theirs, ours, strict=True))
    spread = f" (least {least:.2f})" * (len(ours) > 1)
    return f"{bound}{mean(theirs, what) / mean(ours, what):.2f}×{spread}"
