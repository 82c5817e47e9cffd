"""Reduce each solver's runs to one row of a table."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deviopt.evaluation.pass_mark import first_pass
from deviopt.evaluation.results import Run

MILESTONES = (5, 10, 20, 50, 100, 1000)


@dataclass(frozen=True)
class Summary:
    """Means over the cases, beside the worst case. Keys of the gaps are iterations."""

    solver: str
    cases: int
    diverged: int
    mean_gap: dict[int, float]
    worst_gap: dict[int, float]
    reached: int
    """How many cases got to the target gap. The others count with all that they spent."""
    mean_calls: float
    worst_calls: float
    mean_seconds: float
    worst_seconds: float
    largest_rise: float
    """Of F from one iteration to the next, relative to F*."""
    rejections: float | None
    """Per run, before the target gap."""
    psnr: float | None
    ssim: float | None
    epochs_to_pass: float | None
    """Half the calls up to PETRIC's pass mark; None unless every case met it."""


@dataclass(frozen=True)
class Cost:
    """What each case spent to reach a gap. One that ended short counts with all that it spent."""

    ends: list[int]
    """The iterations at which they arrived, or −1."""
    calls: NDArray[np.float64]
    seconds: NDArray[np.float64]

    @property
    def reached(self) -> int:
        return sum(end >= 0 for end in self.ends)

    @property
    def is_whole(self) -> bool:
        return self.reached == len(self.ends)


def cost_to(gap: float, runs: list[Run]) -> Cost:
    """`gap` is relative to F*."""
    hits = [np.flatnonzero(run.gaps <= gap * run.scale) for run in runs]
    ends = [int(hit[0]) if len(hit) else -1 for hit in hits]
    spent = [(r.operator_calls[end], r.seconds[end]) for r, end in zip(runs, ends, strict=True)]
    return Cost(ends, *np.array(spent, dtype=float).T)


def summarise(runs: list[Run], target_gap: float) -> Summary:
    """One solver's row. `target_gap` is relative to F*."""
    gaps = padded([run.gaps for run in runs])
    last = gaps.shape[1] - 1
    milestones = sorted({n for n in MILESTONES if n <= last} | {last})
    cost = cost_to(target_gap, runs)
    with np.errstate(invalid="ignore", divide="ignore"):
        rises = [np.nanmax(np.diff(run.gaps), initial=0) / np.abs(run.optimum) for run in runs]
    passes = [first_pass(run.measures) if run.measures else None for run in runs]
    epochs = [n and run.operator_calls[n] / 2 for run, n in zip(runs, passes, strict=True)]
    return Summary(
        solver=runs[0].solver,
        cases=len(runs),
        diverged=sum(run.diverged for run in runs),
        mean_gap={n: float(gaps[:, n].mean()) for n in milestones},
        worst_gap={n: float(gaps[:, n].max()) for n in milestones},
        reached=cost.reached,
        mean_calls=float(cost.calls.mean()),
        worst_calls=float(cost.calls.max()),
        mean_seconds=float(cost.seconds.mean()),
        worst_seconds=float(cost.seconds.max()),
        largest_rise=float(np.max(rises)),
        rejections=_mean(
            [
                None if run.rejections is None else sum(end < 0 or n <= end for n in run.rejections)
                for run, end in zip(runs, cost.ends, strict=True)
            ]
        ),
        psnr=_mean([run.psnr for run in runs]),
        ssim=_mean([run.ssim for run in runs]),
        epochs_to_pass=None if None in epochs else _mean(epochs),
    )


def optimum_accuracy(runs: list[Run]) -> float:
    """The largest error of F*: the reference's own estimate, or how far a solver got below it."""
    return max(max(run.accuracy, -np.nanmin(run.gaps, initial=0)) for run in runs)


def relative_gaps(runs: list[Run]) -> NDArray[np.float64]:
    """(cases, iterations + 1)."""
    return padded([run.gaps / run.scale for run in runs])


def relative_accuracy(runs: Iterable[Run]) -> float:
    """`optimum_accuracy`, relative to F*."""
    return float(max(optimum_accuracy([run]) / run.scale for run in runs))


def resolution(accuracy: float) -> float:
    """The least gap to show: ten times the error of F*, rounded up to one digit."""
    if not 0 < accuracy < math.inf:
        return accuracy
    unit = 10.0 ** math.floor(math.log10(10 * accuracy))
    return float(f"{math.ceil(10 * accuracy / unit - 1e-9) * unit:.1g}")


def padded(curves: list[NDArray[np.float64]] | list[list[float]]) -> NDArray[np.float64]:
    """Stack curves. One that stopped early keeps its last value."""
    length = max(map(len, curves))
    return np.stack([np.pad(np.asarray(c, float), (0, length - len(c)), "edge") for c in curves])


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def figure(value: float | None, floor: float = -math.inf) -> str:
    """A number to three digits, or a bound where it is below what can be resolved."""
    if value is None:
        return "–"
    if not math.isfinite(value):
        return "not finite"
    if value < floor:
        return f"< {floor:.1g}"
    return f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"
