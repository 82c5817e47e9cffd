"""Whether each of the paper's findings holds in the study, beyond the scatter of its runs."""

from typing import NamedTuple

import numpy as np
from store import Rows, Store
from study import Gaps, least_gap, outcomes

USUAL, FIXED = "α = 0.999", "α = 0.999, always 10 iterations"


class Gap(NamedTuple):
    """A row of the study, at an iteration."""

    label: str
    n: int

    def __str__(self) -> str:
        return f"{self.label} at n = {self.n:,}"


FINDINGS = {  # what the paper finds, and the two gaps of which the first should be the larger
    "learning beats acceleration early on": (Gap("accelerated", 10), Gap(USUAL, 10)),
    "it does so even with a small α": (Gap("accelerated", 10), Gap("α = 0.5", 10)),
    "a bounded solver goes on converging": (Gap(USUAL, 100), Gap(USUAL, 1000)),
    "an unbounded one does not": (Gap("unbounded", 1000), Gap("unbounded", 100)),
    "a larger α is better early on": (Gap("α = 0.5", 10), Gap(USUAL, 10)),
    "that goes on above 0.9": (Gap("α = 0.9", 10), Gap(USUAL, 10)),
    "that goes on above 0.99": (Gap("α = 0.99", 10), Gap(USUAL, 10)),
    "a fixed unroll length leaves a bump": (Gap(FIXED, 12), Gap(FIXED, 10)),
    "a random one is better afterwards": (Gap(FIXED, 20), Gap(USUAL, 20)),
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
    mean = np.exp(np.log(found).mean())
    if found.min() > 1 and mean > scatter:
        return "holds"
    return "does not hold" if found.max() < 1 and mean < 1 / scatter else "hidden by the spread"


def finding_rows(store: Store, kind: str) -> Rows:
    results = outcomes(store, kind)
    yield "the paper finds that", "this gap", "over this gap", "ratio", "verdict"
    for finding, (larger, smaller) in FINDINGS.items():
        found = ratios(results, larger, smaller)
        # A single training could be a lucky one.
        has_one_seed = smaller.label != larger.label != "accelerated"
        has_one_seed &= len(results[larger.label].zero) == 1
        scatter = scatter_of_seeds(results, larger.n) if has_one_seed else 1.0
        mean, low, high = np.exp(np.log(found).mean()), found.min(), found.max()
        spread = f"{mean:.3g} ({low:.3g} to {high:.3g})"
        yield finding, larger, smaller, spread, verdict(found, scatter)


def findings_huber_tv(store: Store) -> Rows:
    return finding_rows(store, "huber_tv")


def findings_wavelet(store: Store) -> Rows:
    return finding_rows(store, "wavelet")


TABLES = findings_huber_tv, findings_wavelet
