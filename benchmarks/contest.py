"""A fair race: each role's settings and start are chosen on validation, and then tested."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from races import Course, Outcome, all_arrived, by_solver, gain, mean, raced, shown
from store import Rows, Store

import deviopt as dv

OURS, TWIN, RIVAL = "trained", "twin", "classical"
STARTS = {"fbp": "FBP", "osem": "OSEM"}
PATIENCE = 3  # a candidate is dropped when it has taken this many times the best one's seconds
FACTOR, MOST_MOVES = 3, 6  # of the search over step sizes


class Entrant(NamedTuple):
    """A solver as plain data, so that the choice of one can be stored."""

    name: str
    settings: dict[str, Any]
    start: str | None = None

    def __str__(self) -> str:
        settings = ", ".join(f"{key}={value}" for key, value in self.settings.items())
        solver = f"`{self.name}({settings})`" if self.is_class or settings else f"`{self.name}`"
        return f"{solver} from {STARTS.get(self.start, self.start)}" if self.start else solver

    @property
    def is_class(self) -> bool:
        return self.name[0].isupper()

    def neighbours(self) -> Iterator["Entrant"]:
        """With one of the settings that are floats, or one entry of a list, scaled up or down."""
        for factor in (FACTOR, 1 / FACTOR):
            for key, value in self.settings.items():
                changes = []
                if isinstance(value, float):
                    changes = [rounded(factor * value)]
                elif isinstance(value, list):
                    changes = [
                        [*value[:i], rounded(factor * item), *value[i + 1 :]]
                        for i, item in enumerate(value)
                    ]
                yield from (self._replace(settings=self.settings | {key: c}) for c in changes)


def entrant(name: str, **settings: Any) -> Entrant:
    """`name` is that of a class or of shipped weights."""
    return Entrant(name, settings)


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


@dataclass(frozen=True)
class Contest:
    file: str
    name: str
    course: Callable[[str, int], Course]
    """From the split, "val" or "test", and an index."""
    roles: dict[str, Sequence[Entrant] | Callable[[dv.Problem], Iterable[Entrant]]]
    """Each one's candidates, ours first. Those that a function gives have their floats tuned."""
    most: int
    starts: Sequence[str | None] = ("fbp", "zero")
    validation: Sequence[int] = (8, 24)
    tests: Sequence[int] = range(32)
    load: Callable[..., dv.Solver] = dv.load_solver
    """Makes each entrant that is not a class, from its name and settings."""
    has_slow_start: bool = False
    """Calls then misjudge the starts, so every candidate tries each, and seconds decide."""

    def heats(self, store: Store) -> dict[str, list[tuple[Entrant, list[Outcome]]]]:
        """For each role, its candidates on the validation problems, with the best first."""
        roles = {f"{self.name}: {role}": role for role in self.roles}
        stored = store(self.file, roles, lambda key: self._heat(roles[key]))
        return {
            roles[key]: [(Entrant(*who), [Outcome(*o) for o in how]) for who, how in heat]
            for key, heat in stored.items()
        }

    def chosen(self, store: Store) -> dict[str, Entrant]:
        return {role: heat[0][0] for role, heat in self.heats(store).items()}

    def round(self, chosen: dict[str, Entrant], index: int) -> dict[str, Outcome]:
        """They take turns on each problem, so that they share the machine's changes of speed."""
        course = self.course("test", index)
        return {role: self._raced(course, who) for role, who in chosen.items()}

    def outcomes(self, store: Store) -> dict[str, list[Outcome]]:
        chosen, tests = self.chosen(store), {f"{self.name} {i:02}": i for i in self.tests}
        return by_solver(store(self.file, tests, lambda k: self.round(chosen, tests[k])).values())

    def _raced(self, course: Course, who: Entrant, patience: float = math.inf) -> Outcome:
        make = getattr(dv, who.name) if who.is_class else partial(self.load, who.name)
        return raced(course, make(**who.settings), self.most, who.start, patience)

    def _heat(self, role: str) -> list[tuple[Entrant, list[Outcome]]]:
        """Calls, free of noise, decide steps and quick starts, which leave a call's cost alone."""
        courses, candidates = [self.course("val", i) for i in self.validation], self.roles[role]
        if callable(candidates):
            candidates = [self._tuned(courses[0], who) for who in candidates(courses[0].problem)]
        heat: list[tuple[Entrant, list[Outcome]]] = []

        def entered(who: Entrant) -> tuple[Entrant, list[Outcome]]:
            bests = heat[0][1] if heat else [None] * len(courses)
            pairs = zip(courses, bests, strict=True)
            return who, [self._raced(course, who, _patience(best)) for course, best in pairs]

        for_all = self.starts if self.has_slow_start else self.starts[:1]
        for_winner = self.starts[len(for_all) :]
        for who, start in product(candidates, for_all):
            heat.append(entered(who._replace(start=start)))
            heat.sort(key=lambda entry: _rank(entry[1], "seconds"))
        starts = [heat[0], *(entered(heat[0][0]._replace(start=s)) for s in for_winner)]
        return [*sorted(starts, key=lambda entry: _rank(entry[1], "calls")), *heat[1:]]

    def _tuned(self, course: Course, who: Entrant) -> Entrant:
        who = who._replace(start=self.starts[0])
        if not any(who.neighbours()):
            return who
        outcome, seen = self._raced(course, who), [who]
        for _ in range(MOST_MOVES):
            for other in [one for one in who.neighbours() if one not in seen]:
                seen.append(other)
                theirs = self._raced(course, other, _patience(outcome))
                if _rank([theirs], "calls") < _rank([outcome], "calls"):
                    who, outcome = other, theirs
                    break
            else:
                break
        return who


def _patience(best: Outcome | None) -> float:
    return PATIENCE * best.seconds + 0.5 if best and best.arrived else math.inf


def _rank(outcomes: list[Outcome], what: str) -> tuple[bool, float]:
    return not all_arrived(outcomes), mean(outcomes, what if all_arrived(outcomes) else "miss")


def race_rows(labels: dict[str, object], outcomes: dict[str, list[Outcome]]) -> Rows:
    """One race in full. The gains are those of its first row."""
    gains = "calls over ours", "seconds over ours"
    yield "role", "solver", "operator calls", "seconds", *gains
    ours = next(iter(outcomes.values()))
    for role, theirs in outcomes.items():
        spent = shown(theirs, "calls"), shown(theirs, "seconds")
        gains = ("" if theirs is ours else gain(theirs, ours, w) for w in ("calls", "seconds"))
        yield role, labels[role], *spent, *gains


def contest_rows(store: Store, contest: Contest) -> Rows:
    return race_rows(contest.chosen(store), contest.outcomes(store))


def summary_rows(store: Store, heading: str, contests: Iterable[Contest]) -> Rows:
    """A row for each race of the three usual roles."""
    headings = "our calls", "the twin's", "the rival's", "our seconds"
    gains = "the twin's seconds over ours", "the rival's seconds over ours"
    yield heading, *headings, *gains, "the rival"
    for contest in contests:
        ours, *others = contest.outcomes(store).values()
        calls = (shown(outcomes, "calls") for outcomes in (ours, *others))
        gains = (gain(theirs, ours, "seconds") for theirs in others)
        yield (
            contest.name,
            *calls,
            shown(ours, "seconds"),
            *gains,
            contest.chosen(store)[RIVAL].name,
        )


def heat_rows(store: Store, contests: Iterable[Contest]) -> Rows:
    """Every candidate on the validation problems."""
    yield "race", "role", "solver", "operator calls", "seconds"
    for contest in contests:
        for role, heat in contest.heats(store).items():
            for who, outcomes in heat:
                yield contest.name, role, who, shown(outcomes, "calls"), shown(outcomes, "seconds")
