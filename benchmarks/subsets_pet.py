"""subsets-pet against its twin and the classical solvers, to PETRIC's pass mark.

The twin and the rivals are favoured, since each gets its best settings on the very problem.
"""

import statistics

import pet_3d
import petric
from store import Rows, Store

import deviopt as dv
from deviopt.evaluation.pass_mark import HOLD
from deviopt.evaluation.race import Outcome
from deviopt.tomography.pet.measures import PetricMeasures

_FACTORS = {}, {"step": 1.5}, {"momentum": 2.0}, {"balance": 2.0}
TWINS = [{"subsets": count, **factors} for count in (None, 16) for factors in _FACTORS]
TWINS += {"subsets": 10}, {"subsets": 25}
REPEATS = 3  # of each role's best, in turns


def raced(problem: dv.Problem, measures: PetricMeasures) -> list[Outcome]:
    """Ours, the twin and the rival. One with epochs for iterations has to hold the mark for two."""
    rivals = [(solver, HOLD) for solver in petric.SVRGS]
    if dv.SVRG.needs(problem):
        rivals = [(dv.SPDHG(subsets=count, diagonal=True), 2) for count in (14, 7, 28)]
    roles = (
        [(dv.load_solver("subsets-pet"), 2)],
        [(dv.GuardedSubsets(**s), 2) for s in TWINS],
        rivals[::-1],
    )

    def best(candidates: list[tuple]) -> tuple:
        most, chosen = petric.MOST, candidates[0]
        for one in candidates if candidates[1:] else ():
            outcome = petric.to_the_mark(problem, measures, *one, most + 2)
            if outcome.arrived and outcome.calls / 2 < most:
                most, chosen = outcome.calls / 2, one
        return chosen

    chosen = [*map(best, roles)]
    turns = [
        [petric.to_the_mark(problem, measures, *one, petric.MOST) for one in chosen]
        for _ in range(REPEATS)
    ]
    return [sorted(runs)[REPEATS // 2] for runs in zip(*turns, strict=True)]


def rows(results: dict[str, list], heading: str) -> Rows:
    gains = [
        f"{who} {what} over ours"
        for who in ("the twin's", "the rival's")
        for what in ("epochs", "seconds")
    ]
    yield heading, "our epochs", "our seconds", *gains
    ratios = []
    for key, stored in results.items():
        ours, *others = outcomes = [Outcome(*one) for one in stored]
        ratios.append([theirs[what] / ours[what] for theirs in others for what in (0, 1)])
        short = "" if all(one.arrived for one in outcomes) else " (not all arrived)"
        yield (
            key + short,
            f"{ours.calls / 2:.1f}",
            f"{ours.seconds:.2f}",
            *(f"{r:.2f}×" for r in ratios[-1]),
        )
    means = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    yield "geometric mean", "", "", *(f"{mean:.2f}×" for mean in means)


def subsets_pet(store: Store) -> Rows:
    found = store("subsets-pet", petric.CASES, lambda key: raced(*petric.posed(store.data, key)))
    return rows({key.replace(" ", ", "): value for key, value in found.items()}, "β and counts")


def subsets_pet_3d(store: Store) -> Rows:
    def measure(key: str) -> list[Outcome]:
        return raced(*pet_3d.posed(store.data, *pet_3d.CASES[key]))

    return rows(store("subsets-pet-3d", pet_3d.CASES, measure), "rival, prior and weight")


TABLES = subsets_pet, subsets_pet_3d
