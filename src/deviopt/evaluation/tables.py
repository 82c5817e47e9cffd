"""The report's tables, before they are set as HTML, LaTeX or plain text."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deviopt.evaluation.results import Results, Run, unlabelled
from deviopt.evaluation.summary import (
    MILESTONES,
    Cost,
    Summary,
    cost_to,
    figure,
    relative_accuracy,
    relative_gaps,
    resolution,
)

Runs = dict[str, list[Run]]
_MEASURES = {
    "largest_rise": "largest rise",
    "rejections": "rejected",
    "psnr": "PSNR, dB",
    "ssim": "SSIM",
    "epochs_to_pass": "epochs to pass",
}


class Cell(NamedTuple):
    """A figure, and its spread over the problems or another remark."""

    text: str
    remark: str = ""


@dataclass(frozen=True)
class Table:
    """The first cell of a row names it."""

    title: str
    explanation: str
    headings: list[str]
    rows: list[list[Cell]]


def short(gap: float, floor: float = -math.inf) -> str:
    """Two digits, or a bound where the gap is below `floor`."""
    if not math.isfinite(gap):
        return figure(gap)
    if gap < floor:
        return f"< {short(floor)}"
    digits, _, power = f"{gap:.1e}".partition("e")
    return f"{gap:.2g}" if 0.01 <= gap < 99 else f"{digits.removesuffix('.0')}e{int(power)}"


def least_gap(solvers: Runs) -> float:
    """The smallest relative gap that the accuracy of F* can bear."""
    return resolution(relative_accuracy(chain(*solvers.values())))


def accuracies(solvers: Runs, target_gap: float) -> list[float]:
    """The target and three decades before it, as far as F* resolves them."""
    gaps, least = [float(f"{target_gap * 10**k:.6g}") for k in (3, 2, 1, 0)], least_gap(solvers)
    return [gap for gap in gaps if least <= gap and (gap < 1 or gap == gaps[-1])]


def common_gap(solvers: Runs, target_gap: float) -> float:
    """The smallest of the `accuracies` that any solver reached on every problem."""
    gaps = accuracies(solvers, target_gap) or [least_gap(solvers)]
    within_reach = (g for g in gaps if any(cost_to(g, runs).is_whole for runs in solvers.values()))
    return min(within_reach, default=gaps[0])


def milestones_of(summaries: Iterable[Summary]) -> list[int]:
    """The usual ones, and the last iteration that any solver took."""
    reached = {n for row in summaries for n in row.mean_gap}
    return sorted(reached & {*MILESTONES} | {max(reached)})


def gains_table(results: Results, group: str, target_gap: float) -> Table:
    """Each trained solver beside its twin and the best classical rival, from their best starts."""
    solvers, roles = results.grouped()[group], results.roles.get(group, {})
    classical, rows = [name for name, role in roles.items() if role == "classical"], []
    gaps, gap = accuracies(solvers, target_gap), common_gap(solvers, target_gap)
    for name in (name for name, role in roles.items() if role == "trained" and gaps):
        twin = results.twins.get(group, {}).get(name)
        own = _costs(solvers, [name], gap)
        reached = any(cost.is_whole for cost in own.values())
        twins = _costs(solvers, [twin] if twin else [], gap)
        rivals = _costs(solvers, classical, gap)
        cells = (
            _gain(own, theirs, what, is_named=theirs is rivals)
            for theirs in (twins, rivals)
            for what in ("calls", "seconds")
        )
        rows.append([Cell(name), Cell(short(gap), "" if reached else "not reached"), *cells])
    return Table(
        "What training gains",
        "Each entry divides the other solver's mean cost by the trained one's, so above 1 training "
        "pays. All rows have one gap: the smallest that any solver reached on every problem. The "
        "rival is the classical solver that does best in that column.",
        ["trained solver", "gap", "twin, calls", "twin, seconds", "rival, calls", "rival, seconds"],
        rows,
    )


def tuning_table(results: Results, group: str) -> Table:
    """What `tune` chose. Without it there are no rows."""
    chosen = results.settings.get(group, {}).get("tuned", {})
    cells = ((name, one["start"], one["settings"] or "none") for name, one in chosen.items())
    return Table(
        "What tuning chose",
        "These settings and starts were the quickest on validation problems.",
        ["solver", "start", "changed settings"],
        [[*map(Cell, row)] for row in cells],
    )


def cost_table(solvers: Runs, target_gap: float, what: str, with_set_up: bool) -> Table:
    """`what` is "calls" or "seconds"."""
    gaps, rows = accuracies(solvers, target_gap), []
    for name, runs in solvers.items() if gaps else ():
        costs = [cost_to(gap, runs) for gap in gaps]
        cells = (_spread(getattr(cost, what), is_bound=not cost.is_whole) for cost in costs)
        rows.append([Cell(name), *cells])
    counted = "A call is one product with A or with its adjoint."
    if what == "seconds":
        counted = f"They {'include' if with_set_up else 'leave out'} the operator's set-up."
    return Table(
        f"{'Seconds' if what == 'seconds' else 'Operator calls'} to each relative gap",
        f"{counted} A run that ended short counts with all that it spent, after the sign >.",
        ["solver", *map(short, gaps)],
        rows,
    )


def gaps_table(solvers: Runs, summaries: list[Summary]) -> Table:
    milestones, least = milestones_of(summaries), least_gap(solvers)
    rows = []
    for runs, row in zip(solvers.values(), summaries, strict=True):
        gaps = relative_gaps(runs)
        cells = (_spread(gaps[:, : n + 1][:, -1], least) for n in milestones)
        fate = f"diverged on {row.diverged} of {row.cases}" if row.diverged else ""
        rows.append([Cell(row.solver, fate), *cells])
    return Table(
        "The relative gap after n iterations",
        "A run that stopped early keeps its last gap.",
        ["solver", *(f"n = {n}" for n in milestones)],
        rows,
    )


def measures_table(summaries: list[Summary], has_pass_mark: bool) -> Table:
    values = {m: np.array([getattr(row, m) for row in summaries], float) for m in _MEASURES}
    known = [name for name, column in values.items() if not np.isnan(column).all()]
    known += ["epochs_to_pass"] * (has_pass_mark and "epochs_to_pass" not in known)
    notes = {
        "largest_rise": "The rise is that of F in one step, relative to F*.",
        "rejections": "Rejected proposals are counted up to the target gap.",
        "psnr": "The image's quality is that of the last iterate against the truth.",
        "epochs_to_pass": "A dash for the epochs means that a solver did not always pass.",
    }
    return Table(
        "Other measures",
        " ".join(notes[name] for name in known if name in notes),
        ["solver", *(_MEASURES[name] for name in known)],
        [[Cell(row.solver), *(Cell(figure(getattr(row, m))) for m in known)] for row in summaries],
    )


def cost_rows(results: Results, target_gap: float) -> Iterator[list[object]]:
    """The figures of the cost tables, for a spreadsheet."""
    kinds = [f"{of}_{what}" for what in ("calls", "seconds") for of in ("mean", "best", "worst")]
    yield ["group", "solver", "relative_gap", "cases", "reached", *kinds]
    for group, solvers in results.grouped().items():
        for gap in accuracies(solvers, target_gap):
            for name, runs in solvers.items():
                cost = cost_to(gap, runs)
                spent = (f(v) for v in (cost.calls, cost.seconds) for f in (np.mean, min, max))
                yield [group, name, gap, len(runs), cost.reached, *map(float, spent)]


def _costs(solvers: Runs, names: Iterable[str], gap: float) -> dict[str, Cost]:
    """Of those solvers, from every start."""
    return {
        label: cost_to(gap, sorted(runs, key=lambda run: run.case))
        for label, runs in solvers.items()
        if label in names or unlabelled(label)[0] in names
    }


def _gain(own: dict[str, Cost], others: dict[str, Cost], what: str, is_named: bool) -> Cell:
    def cheapest(costs: dict[str, Cost]) -> str:
        return min(costs, key=lambda k: (not costs[k].is_whole, getattr(costs[k], what).mean()))

    if not others:
        return Cell("–")
    label, mine = cheapest(others), own[cheapest(own)]
    rival = others[label]
    ours, theirs = getattr(mine, what), getattr(rival, what)
    if len(ours) != len(theirs) or not ours.all() or not (mine.is_whole or rival.is_whole):
        return Cell("–")
    ratios, bound = theirs / ours, "> " * (not rival.is_whole) + "< " * (not mine.is_whole)
    remarks = [f"{ratios.min():.2f} to {ratios.max():.2f}"] * (len(ours) > 1)
    remarks += [label if rival.is_whole else "none arrived"] * is_named
    return Cell(f"{bound}{theirs.mean() / ours.mean():.2f}×", ", ".join(remarks))


def _spread(
    values: NDArray[np.float64], floor: float | None = None, is_bound: bool = False
) -> Cell:
    """The mean, and the range. Gaps come with a `floor`."""

    def shown(value: float) -> str:
        return figure(value) if floor is None else short(value, floor)

    low, high = shown(values.min()), shown(values.max())
    return Cell("> " * is_bound + shown(values.mean()), "" if low == high else f"{low} to {high}")
