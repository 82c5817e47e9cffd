"""Choose a solver's settings and its start on validation problems."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from deviopt.evaluation.race import Case, Outcome, run_to_goal
from deviopt.solvers import Solver

PATIENCE = 3  # a candidate is dropped when it has taken this many times the best one's seconds
FACTOR, MOST_MOVES = 3, 6  # of the search over step sizes


class Candidate(NamedTuple):
    """A solver as plain data, so that the choice of one can be stored."""

    name: str
    settings: dict[str, Any]
    start: str | None = None

    def neighbours(self) -> Iterator["Candidate"]:
        """With one of the settings that are floats, or one entry of a list, scaled up or down."""
        for factor, (key, value) in product((FACTOR, 1 / FACTOR), self.settings.items()):
            changes: list[Any] = []
            if isinstance(value, float):
                changes = [rounded(factor * value)]
            elif isinstance(value, list):
                changes = [
                    [*value[:i], rounded(factor * v), *value[i + 1 :]] for i, v in enumerate(value)
                ]
            yield from (self._replace(settings=self.settings | {key: c}) for c in changes)


Trial = tuple[Candidate, list[Outcome]]


@dataclass(frozen=True)
class Tuning:
    """Races candidates to the goals of some `cases`, in at most so many `iterations`."""

    cases: Sequence[Case]
    make: Callable[[Candidate], Solver[Any]]
    iterations: int
    starts: Sequence[str | None]
    set_up: bool = True

    def ranked(self, candidates: Iterable[Candidate]) -> list[Trial]:
        """The quickest in seconds first. It also tries the other starts, where calls decide."""
        trials: list[Trial] = []

        def tried(who: Candidate) -> Trial:
            bests = trials[0][1] if trials else [None] * len(self.cases)
            return who, [*map(partial(self.outcome, who), self.cases, bests)]

        for who in candidates:
            trials.append(tried(who._replace(start=self.starts[0])))
            trials.sort(key=lambda trial: _rank(trial[1], "seconds"))
        starts = [trials[0], *(tried(trials[0][0]._replace(start=s)) for s in self.starts[1:])]
        return [*sorted(starts, key=lambda trial: _rank(trial[1], "calls")), *trials[1:]]

    def searched(self, who: Candidate) -> Candidate:
        """With its floats tuned on the first case. Calls decide, since they are free of noise."""
        who = who._replace(start=self.starts[0])
        if not any(who.neighbours()):
            return who
        best, seen = self.outcome(who, self.cases[0]), [who]
        for _ in range(MOST_MOVES):
            for other in [one for one in who.neighbours() if one not in seen]:
                seen.append(other)
                theirs = self.outcome(other, self.cases[0], best)
                if _rank([theirs], "calls") < _rank([best], "calls"):
                    who, best = other, theirs
                    break
            else:
                break
        return who

    def outcome(self, who: Candidate, case: Case, best: Outcome | None = None) -> Outcome:
        """It gives up when it is far behind the `best` so far."""
        patience = PATIENCE * best.seconds + 0.5 if best and best.arrived else math.inf
        return run_to_goal(
            case, self.make(who), self.iterations, who.start, patience=patience, set_up=self.set_up
        )


def rounded(value: float) -> float:
    """To two digits."""
    return float(f"{value:.2g}")


def _rank(outcomes: list[Outcome], what: str) -> tuple[bool, float]:
    all_arrived = all(outcome.arrived for outcome in outcomes)
    return not all_arrived, sum(getattr(o, what if all_arrived else "miss") for o in outcomes)
