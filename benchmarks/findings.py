"""Whether each of the paper's findings holds in the study, beyond the scatter of its runs."""

from typing import NamedTuple

import numpy as np
from scipy.stats import gmean
from store import Rows, Store
from study import Gaps, least_gap, outcomes, row_names

from deviopt.evaluation.summary import figure

USUAL, FIXED = "α = 0.999", "α = 0.999, always 10 iterations"


class Gap(NamedTuple):
    """A row of the study, at an iteration."""

    label: str
    n: int


FINDINGS = {  # what the paper finds, and pairs of gaps of which the first should be the larger
    "learning beats acceleration early on": [
        (Gap("accelerated", 10), Gap(label, 10)) for label in (USUAL, "α = 0.5")
    ],
    "a bounded solver goes on converging": [(Gap(USUAL, 100), Gap(USUAL, 1000))],
    "an unbounded one is left behind": [(Gap("unbounded", 1000), Gap(USUAL, 1000))],
    "a larger α is better early on": [
        (Gap(f"α = {alpha}", 10), Gap(USUAL, 10)) for alpha in (0.5, 0.9, 0.99)
    ],
    "a fixed unroll length leaves a bump": [
        (Gap(FIXED, 12), Gap(FIXED, 10)),
        (Gap(FIXED, 20), Gap(USUAL, 20)),
    ],
}


def ratios(results: dict[str, Gaps], larger: Gap, smaller: Gap) -> np.ndarray:
    """On each slice: within each training of one variant, or else for every pair of trainings."""
    floor = least_gap(results)
    above, below = (results[gap.label].at(gap.n).clip(floor, 1e30) for gap in (larger, smaller))
    return above / below if larger.label == smaller.label else above[:, None] / below


def scatter_of_seeds(results: dict[str, Gaps], n: int) -> float:
    """The factor between the best and the worst training of one variant."""
    means = np.log(results[USUAL].at(n).clip(least_gap(results))).mean(1)
    return float(np.exp(np.ptp(means)))


def verdict(found: np.ndarray, scatter: float = 1.0) -> str:
    """All ratios must agree, and their mean must lie beyond the `scatter`."""
    mean = gmean(found, axis=None)
    if found.min() > 1 and mean > scatter:
        return "holds"
    return "does not hold" if found.max() < 1 and mean < 1 / scatter else "hidden by the spread"


def judged(results: dict[str, Gaps], larger: Gap, smaller: Gap) -> tuple[str, str]:
    """The ratio with its range, and the verdict. A variant's only training may be a lucky one."""
    found = ratios(results, larger, smaller)
    is_lone = larger.label not in (smaller.label, "accelerated")
    is_lone &= len(results[larger.label].zero) == 1
    scatter = scatter_of_seeds(results, larger.n) if is_lone else 1.0
    mean, low, high = map(figure, (gmean(found, axis=None), found.min(), found.max()))
    return f"{mean} ({low} to {high})", verdict(found, scatter)


def finding_rows(store: Store, kind: str) -> Rows:
    results, names = outcomes(store, kind), row_names(kind)
    yield "the paper finds that", "the gap of", "over that of", "ratio", "verdict"
    for finding, pairs in FINDINGS.items():
        for place, pair in enumerate(pairs):
            gaps = (f"{names.get(label, label)}, n = {n}" for label, n in pair)
            yield "" if place else finding, *gaps, *judged(results, *pair)


def findings_huber_tv(store: Store) -> Rows:
    return finding_rows(store, "huber_tv")


def findings_wavelet(store: Store) -> Rows:
    return finding_rows(store, "wavelet")


TABLES = findings_huber_tv, findings_wavelet
