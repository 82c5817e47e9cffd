"""The report's figures."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import NullFormatter

from deviopt.evaluation.petric import LIMITS, PSNR
from deviopt.evaluation.results import Run
from deviopt.evaluation.summary import optimum_accuracy, padded

Runs = dict[str, list[Run]]
_COLOURS = [colormaps["tab10"](i) for i in range(10)]
_FROM_FBP = ", from FBP"


def convergence_figure(solvers: Runs) -> Figure:
    """The mean gap against iterations, operator calls and seconds, on log-log axes."""
    draw_convergence(figure := _blank(solvers), solvers)
    return figure


def draw_convergence(figure: Figure | SubFigure, solvers: Runs) -> None:
    """Draw `convergence_figure` into a figure, or into a part of one."""
    every_run = [run for runs in solvers.values() for run in runs]
    floor = max(optimum_accuracy(every_run), 1e-300)
    starts = np.concatenate([run.gaps[np.isfinite(run.gaps)][:1] for run in every_run])
    ceiling = max(starts.max(initial=0), 10 * floor)
    axes = figure.subplots(1, 3, sharey=True)
    legend = []
    for label, runs, style in _styled(solvers):
        gap = padded([run.gaps for run in runs]).mean(0).clip(floor, 100 * ceiling)
        for axis, cost in zip(axes, (np.arange(len(gap)), *_costs(runs)), strict=True):
            [line] = axis.plot(cost[1:], gap[1:], **style)
        legend.append((line, label))
    for horizon in {run.horizon for run in every_run if run.horizon}:
        marker = axes[0].axvline(horizon, color="0.3", linestyle=":", linewidth=1)
        legend.append((marker, f"training horizon, n = {horizon}"))
    for axis, label in zip(axes, ("iterations", "operator calls", "seconds"), strict=True):
        shade = axis.axhspan(floor / 4, floor, color="0.88", zorder=0)
        axis.set(xscale="log", yscale="log", xlabel=label, ylim=(floor / 4, 3 * ceiling))
    axes[0].set_ylabel("mean gap F − F*")
    _finish(figure, [*legend, (shade, "within the accuracy of F*")])


def petric_figure(solvers: Runs) -> Figure:
    """The means of PETRIC's measures and of the PSNR against epochs of one A and one Aᵀ."""
    figure = _blank(solvers)
    axes = dict(zip((*LIMITS, PSNR), figure.subplots(1, 4), strict=True))
    legend = []
    for label, runs, style in _styled(solvers):
        for name, axis in axes.items():
            curve = padded([run.measures.get(name, [np.nan]) for run in runs]).mean(0)
            [line] = axis.plot(_costs(runs)[0][-len(curve) :] / 2, curve, **style)
        legend.append((line, label))
    for name, axis in axes.items():
        axis.set(xscale="log", xlabel="epochs", title=name)
        axis.set_xlim(left=1)
    for name, limit in LIMITS.items():
        mark = axes[name].axhline(limit, color="0.3", linestyle=":", linewidth=1)
        axes[name].set(yscale="log", ylim=(limit / 100, 200 * limit))
    axes[PSNR].set(title="PSNR to the converged, dB")
    _finish(figure, [*legend, (mark, "PETRIC's pass mark")])
    return figure


def png_of(figure: Figure) -> bytes:
    """A figure as a PNG."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _blank(solvers: Runs) -> Figure:
    return Figure(figsize=(12, 4 + 0.22 * np.ceil(len(solvers) / 4)), layout="constrained")


def _styled(solvers: Runs) -> Iterator[tuple[str, list[Run], dict[str, Any]]]:
    families = list(dict.fromkeys(name.removesuffix(_FROM_FBP) for name in solvers))
    for name, runs in solvers.items():
        family = families.index(name.removesuffix(_FROM_FBP))
        line = "--" if name.endswith(_FROM_FBP) else ("-", "-.", ":")[family // 10 % 3]
        label = f"{name} (diverged)" if any(run.diverged for run in runs) else name
        yield label, runs, {"linestyle": line, "color": _COLOURS[family % 10]}


def _costs(runs: list[Run]) -> Any:
    """Mean calls and seconds. Runs that stop early stop spending too, so the longest count."""
    length = max(len(run.objective) for run in runs)
    longest = [run for run in runs if len(run.objective) == length]
    return np.mean([(run.operator_calls, run.seconds) for run in longest], axis=0)


def _finish(figure: Figure | SubFigure, entries: Sequence[tuple[Any, str]]) -> None:
    for axis in figure.axes:
        axis.grid(alpha=0.25)
        axis.xaxis.set_minor_formatter(NullFormatter())
    handles, labels = zip(*entries, strict=True)
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
