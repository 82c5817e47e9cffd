"""A first look at results, in a terminal or a notebook. matplotlib is imported only to plot."""

from __future__ import annotations

import base64
import io
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from deviopt.evaluation.export import as_text
from deviopt.evaluation.results import Results
from deviopt.evaluation.summary import Summary, figure, optimum_accuracy, resolution, summarise
from deviopt.evaluation.tables import Cell, Table, gains_table, milestones_of, tuning_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def gap_table(results: Results, target_gap: float = 1e-5) -> str:
    """Each solver's mean gap F − F* at a few iterations, and its seconds to a relative gap.

    What each trained solver gains follows, with the range over the problems.
    """
    made, results = [], results.relabelled()
    for group, solvers in results.grouped().items():
        floor = resolution(optimum_accuracy([run for runs in solvers.values() for run in runs]))
        summaries = [summarise(runs, target_gap) for runs in solvers.values()]
        milestones = milestones_of(summaries)
        rows = [
            [
                Cell(row.solver, "diverged" * bool(row.diverged)),
                *(Cell(figure(_gap_at(row, n), floor)) for n in milestones),
                Cell("> " * (row.reached < row.cases) + figure(row.mean_seconds)),
            ]
            for row in summaries
        ]
        headings = ["", *(f"n = {n}" for n in milestones), f"s to {target_gap:g}"]
        gains = gains_table(results, group, target_gap)
        made += [
            Table(f"{group}: mean gap F − F*", "", headings, rows),
            tuning_table(results, group),
            replace(gains, title=f"{gains.title}: their cost over its own"),
        ]
    return "\n\n".join(as_text(table) for table in made if table.rows)


def _gap_at(row: Summary, n: int) -> float:
    """A run that stopped early keeps its last gap."""
    return row.mean_gap.get(n, row.mean_gap[max(row.mean_gap)])


def plot_results(results: Results, group: str | None = None) -> Figure:
    """One group's gaps, above its first problem's truth, minimiser and tenth iterates."""
    from matplotlib.figure import Figure

    from deviopt.evaluation.plots import convergence_plot

    groups = (results := results.relabelled()).grouped()
    group = next(iter(groups)) if group is None else group
    pictures = {
        caption: np.array(Image.open(io.BytesIO(base64.b64decode(png))))
        for caption, png in results.pictures.get(group, {}).items()
        if caption in ("truth", "minimiser") or caption.endswith(", n = 10")
    }
    plot = convergence_plot(groups[group], results.twins.get(group))
    whole = Figure(figsize=(12, 6.4 if pictures else 4.4), layout="constrained")
    if not pictures:
        plot.draw(whole)
        return whole
    above, below = whole.subfigures(2, height_ratios=(2.2, 1), squeeze=False)[:, 0]
    plot.draw(above)
    axes = below.subplots(1, len(pictures), squeeze=False)[0]
    for axis, (caption, picture) in zip(axes, pictures.items(), strict=True):
        axis.imshow(picture, cmap="gray", vmin=0, vmax=255)
        axis.set_title(caption.replace(", ", ",\n"), fontsize=8, parse_math=False)
        axis.set(xticks=[], yticks=[])
    return whole
