"""The convergence figure."""

import io

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from deviopt.evaluation.results import Run
from deviopt.evaluation.summary import optimum_accuracy, padded

_COLOURS = [colormaps["tab10"](i) for i in range(10)]
_FROM_FBP = ", from FBP"


def convergence_figure(solvers: dict[str, list[Run]]) -> Figure:
    """The mean gap against iterations, operator calls and seconds, on log-log axes."""
    every_run = [run for runs in solvers.values() for run in runs]
    floor = max(optimum_accuracy(every_run), 1e-300)
    starts = np.array([run.gaps[0] for run in every_run])
    ceiling = max(starts[np.isfinite(starts)].max(initial=0), 10 * floor)
    figure = Figure(figsize=(12, 4 + 0.22 * np.ceil(len(solvers) / 4)), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    families = list(dict.fromkeys(name.removesuffix(_FROM_FBP) for name in solvers))
    handles, labels = [], []
    for name, runs in solvers.items():
        gap = padded([run.gaps for run in runs]).mean(0).clip(floor, 100 * ceiling)
        # Runs that stop early stop spending too, so the longest run gives the costs.
        longest = [run for run in runs if len(run.gaps) == len(gap)]
        calls = np.mean([run.operator_calls for run in longest], axis=0)
        seconds = np.mean([run.seconds for run in longest], axis=0)
        family = families.index(name.removesuffix(_FROM_FBP))
        style = "--" if name.endswith(_FROM_FBP) else ("-", "-.", ":")[family // 10 % 3]
        for axis, cost in zip(axes, (np.arange(len(gap)), calls, seconds), strict=True):
            [line] = axis.plot(cost[1:], gap[1:], style, color=_COLOURS[family % 10])
        handles.append(line)
        labels.append(f"{name} (diverged)" if any(run.diverged for run in runs) else name)

    for horizon in {run.horizon for run in every_run if run.horizon}:
        marker = axes[0].axvline(horizon, color="0.3", linestyle=":", linewidth=1)
        handles.append(marker)
        labels.append(f"training horizon, n = {horizon}")
    for axis, label in zip(axes, ("iterations", "operator calls", "seconds"), strict=True):
        shade = axis.axhspan(floor / 4, floor, color="0.88", zorder=0)
        axis.set(xscale="log", yscale="log", xlabel=label, ylim=(floor / 4, 3 * ceiling))
        axis.grid(alpha=0.25)
    axes[0].set_ylabel("mean gap F − F*")
    handles.append(shade)
    labels.append("within the accuracy of F*")
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def convergence_png(solvers: dict[str, list[Run]]) -> bytes:
    """`convergence_figure` as a PNG."""
    buffer = io.BytesIO()
    convergence_figure(solvers).savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
