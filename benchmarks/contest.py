"""The package's tuning and race, with every choice and outcome stored."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from races import by_solver, gain, shown
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.race import Case, Outcome
from deviopt.evaluation.results import labelled
from deviopt.evaluation.tuning import Candidate, Trial, Tuning

OURS, TWIN, RIVAL = "trained", "twin", "classical"


def entrant(name: str, **settings: Any) -> Candidate:
    """`name` is that of a class or of shipped weights."""
    return Candidate(name, settings)


def label(who: Candidate) -> str:
    settings = ", ".join(f"{key}={value}" for key, value in who.settings.items())
    solver = f"`{who.name}({settings})`" if who.name[0].isupper() or settings else f"`{who.name}`"
    return labelled(solver, who.start).replace("`, from", "` from") if who.start else solver


@dataclass(frozen=True)
class Contest:
    file: str
    name: str
    case: Callable[[str, int], Case]
    """From the split, "val" or "test", and an index."""
    roles: dict[str, Sequence[Candidate] | Callable[[dv.Problem], Iterable[Candidate]]]
    """Each one's candidates, ours first. Those that a function gives have their floats tuned."""
    most: int
    starts: Sequence[str | None] = ("fbp", "zero")
    validation: Sequence[int] = (8, 24)
    tests: Sequence[int] = range(32)
    load: Callable[..., dv.Solver] = dv.load_solver
    """Makes each entrant that is not a class, from its name and settings."""

    def trials(self, store: Store) -> dict[str, list[tuple[Candidate, list[Outcome]]]]:
        """For each role, its candidates on the validation problems, with the best first."""
        roles = {f"{self.name}: {role}": role for role in self.roles}
        stored = store(self.file, roles, lambda key: self._trials(roles[key]))
        return {
            roles[key]: [(Candidate(*who), [Outcome(*o) for o in how]) for who, how in ranking]
            for key, ranking in stored.items()
        }

    def chosen(self, store: Store) -> dict[str, Candidate]:
        return {role: ranking[0][0] for role, ranking in self.trials(store).items()}

    def labels(self, store: Store) -> dict[str, str]:
        return {role: label(who) for role, who in self.chosen(store).items()}

    def round(self, chosen: dict[str, Candidate], index: int) -> dict[str, Outcome]:
        """They take turns on each problem, so that they share the machine's changes of speed."""
        case = self.case("test", index)
        return {role: self._tuning([]).outcome(who, case) for role, who in chosen.items()}

    def outcomes(self, store: Store) -> dict[str, list[Outcome]]:
        chosen, tests = self.chosen(store), {f"{self.name} {i:02}": i for i in self.tests}
        return by_solver(store(self.file, tests, lambda k: self.round(chosen, tests[k])).values())

    def _tuning(self, cases: list[Case]) -> Tuning:
        def make(who: Candidate) -> dv.Solver:
            kind = getattr(dv, who.name) if who.name[0].isupper() else partial(self.load, who.name)
            return kind(**who.settings)

        return Tuning(cases, make, self.most, self.starts)

    def _trials(self, role: str) -> list[Trial]:
        tuning, candidates = (
            self._tuning([self.case("val", i) for i in self.validation]),
            self.roles[role],
        )
        if callable(candidates):
            candidates = map(tuning.searched, candidates(tuning.cases[0].problem))
        return tuning.ranked(candidates)


def race_rows(labels: dict[str, object], outcomes: dict[str, list[Outcome]]) -> Rows:
    """One race in full. The gains are those of its first row."""
    gains = "calls over the first row's", "seconds over the first row's"
    yield "role", "solver", "operator calls", "seconds", *gains
    ours = next(iter(outcomes.values()))
    for role, theirs in outcomes.items():
        spent = shown(theirs, "calls"), shown(theirs, "seconds")
        gains = ("" if theirs is ours else gain(theirs, ours, w) for w in ("calls", "seconds"))
        yield role, labels[role], *spent, *gains


def contest_rows(store: Store, contest: Contest) -> Rows:
    return race_rows(contest.labels(store), contest.outcomes(store))


def summary_rows(store: Store, heading: str, contests: Iterable[Contest]) -> Rows:
    """A row for each race of the three usual roles."""
    headings = "our operator calls", "the twin's calls", "the rival's calls", "our seconds"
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


def trial_rows(store: Store, contests: Iterable[Contest]) -> Rows:
    """Every candidate on the validation problems."""
    yield "race", "role", "solver", "operator calls", "seconds"
    for contest in contests:
        for role, ranking in contest.trials(store).items():
            for who, outcomes in ranking:
                yield (
                    contest.name,
                    role,
                    label(who),
                    shown(outcomes, "calls"),
                    shown(outcomes, "seconds"),
                )
