"""The report's figures. A plot's panels stand side by side on paper, and apart on a page."""

import io
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from deviopt.evaluation.pass_mark import LIMITS, PSNR
from deviopt.evaluation.results import Run, unlabelled
from deviopt.evaluation.summary import padded, relative_gaps
from deviopt.evaluation.tables import Runs, least_gap

Twins = Mapping[str, str | None]
_COLOURS = [to_hex(colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]
_DASHES = ((), (5, 2)), ((1, 2), (5, 2, 1, 2))  # by whether it is a twin, and a second start
_HORIZON: dict[str, Any] = {"marker": "o", "markerfacecolor": "white", "markersize": 6}


class Key(NamedTuple):
    """An entry of a legend. A width of 0 stands for the horizon's ring."""

    label: str
    colour: str
    dashes: tuple[int, ...] = ()
    width: float = 1.5

    @property
    def style(self) -> dict[str, Any]:
        line = {"linestyle": (0, self.dashes) if self.dashes else "-", "linewidth": self.width}
        return {"color": self.colour, **(line if self.width else {"linestyle": "", **_HORIZON})}


class Plot(NamedTuple):
    """What draws each panel, by its description, and the legend that they share."""

    panels: dict[str, Callable[[Axes], None]]
    legend: list[Key]

    def draw(self, figure: Figure | SubFigure) -> None:
        axes = figure.subplots(1, len(self.panels), squeeze=False)[0]
        for axis, draw in zip(axes, self.panels.values(), strict=True):
            draw(axis)
        for axis in axes[1:]:
            axis.set_ylabel("")
        handles = [Line2D([], [], **key.style) for key in self.legend]
        labels = [key.label for key in self.legend]
        columns = min(len(axes) + 1, 4)
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)

    def whole(self) -> Figure:
        height = 3.8 + 0.22 * np.ceil(len(self.legend) / 4)
        self.draw(figure := Figure(figsize=(12, height), layout="constrained"))
        return figure

    def apart(self) -> Iterator[tuple[str, Figure]]:
        for description, draw in self.panels.items():
            figure = Figure(figsize=(4.2, 3.7))
            draw(figure.add_axes((0.17, 0.13, 0.8, 0.79)))
            yield description, figure


def convergence_plot(solvers: Runs, twins: Twins | None = None) -> Plot:
    """The relative gap against iterations, operator calls and seconds, on log-log axes."""
    floor, keys = max(least_gap(solvers), 1e-16), _keys(solvers, twins or {})
    gaps = [relative_gaps(runs) for runs in solvers.values()]
    early = np.concatenate([gap[np.isfinite(gap)][:2] for gap in chain(*gaps)])
    ceiling = max(min(early.max(initial=0), 1e3 * np.median([*early, 0])), 10 * floor)

    def draw(kind: int, name: str, axis: Axes) -> None:
        for key, runs, gap in zip(keys, solvers.values(), gaps, strict=True):
            cost, gap = _costs(runs)[kind], gap.clip(floor / 2, 100 * ceiling)
            mean, horizon = gap.mean(0), runs[0].horizon or len(cost)
            axis.plot(cost[1:], mean[1:], **key.style)
            if len(runs) > 1:
                band = cost[1:], gap.min(0)[1:], gap.max(0)[1:]
                axis.fill_between(*band, color=key.colour, alpha=0.13, linewidth=0)
            if horizon < len(cost):
                axis.plot(cost[horizon], mean[horizon], color=key.colour, zorder=3, **_HORIZON)
        axis.axhspan(floor / 4, floor, color="0.88", zorder=2.5)
        axis.set(xscale="log", yscale="log", ylim=(floor / 4, 3 * ceiling))
        axis.set(xlabel=name, ylabel="relative gap (F − F*)/F*")
        _finish(axis)

    names = enumerate(("iterations", "operator calls", "seconds"))
    has_horizon = any(0 < (r.horizon or 0) < len(r.objective) for r in chain(*solvers.values()))
    legend = [*keys, *[Key("training horizon", "#4d4d4d", width=0)] * has_horizon]
    return Plot(
        {f"The gap against {name}": partial(draw, kind, name) for kind, name in names},
        [*legend, Key("too small for F* to resolve", "#e0e0e0", width=7)],
    )


def petric_plot(solvers: Runs, twins: Twins | None = None) -> Plot:
    """The means of PETRIC's measures and of the PSNR against epochs of one A and one Aᵀ."""
    keys, mark = _keys(solvers, twins or {}), Key("PETRIC's pass mark", "#4d4d4d", (1, 3), 1)

    def draw(name: str, axis: Axes) -> None:
        for key, runs in zip(keys, solvers.values(), strict=True):
            curve = padded([run.measures.get(name, [np.nan]) for run in runs]).mean(0)
            axis.plot(_costs(runs)[1][-len(curve) :] / 2, curve, **key.style)
        title = name if name in LIMITS else "PSNR to the converged, dB"
        axis.set(xscale="log", xlabel="epochs", title=title)
        axis.set_xlim(left=1)
        if limit := LIMITS.get(name):
            axis.axhline(limit, **mark.style)
            axis.set(yscale="log", ylim=(limit / 100, 200 * limit))
        _finish(axis)

    panels = {f"{name} against epochs": partial(draw, name) for name in (*LIMITS, PSNR)}
    return Plot({**panels}, [*keys, mark])


def convergence_figure(solvers: Runs) -> Figure:
    return convergence_plot(solvers).whole()


def png_of(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def _keys(solvers: Runs, twins: Twins) -> list[Key]:
    """A twin that serves one solver is dotted, in its colour. A second start is dashed."""
    names = [unlabelled(label)[0] for label in solvers]
    served = {t: name for name, t in twins.items() if t and [*twins.values()].count(t) == 1}
    families, keys = list(dict.fromkeys(served.get(name, name) for name in names)), []
    for place, (name, (label, runs)) in enumerate(zip(names, solvers.items(), strict=True)):
        colour = _COLOURS[families.index(served.get(name, name)) % len(_COLOURS)]
        fate = " (diverged)" * any(run.diverged for run in runs)
        keys.append(Key(label + fate, colour, _DASHES[name in served][name in names[:place]]))
    return keys


def _costs(runs: list[Run]) -> Any:
    """Iterations, and mean calls and seconds. Runs that end stop spending: the longest count."""
    length = max(len(run.objective) for run in runs)
    longest = [run for run in runs if len(run.objective) == length]
    return np.arange(length), *np.mean([(r.operator_calls, r.seconds) for r in longest], axis=0)


def _finish(axis: Axes) -> None:
    axis.grid(alpha=0.25)
    axis.xaxis.set_minor_formatter(NullFormatter())
