"""The manual's plots: a race against seconds, or the study from its stored measurements.

python benchmarks/figures.py <results.json> <figure.png>
python benchmarks/figures.py study <figure.png>
"""

import io
import sys

import study
from matplotlib.figure import Figure
from PIL import Image
from store import Store

from deviopt.evaluation.plots import convergence_plot, png_of
from deviopt.evaluation.results import Results

STUDY_STYLES = {  # a colour in two letters, and a kind of line
    "twin": "C7:",
    "accelerated": "C7--",
    "best": "C5-.",
    "α = 0.5": "C0-",
    "α = 0.9": "C9-",
    "α = 0.99": "C2-",
    "α = 0.999": "C1-",
    "α = 0.999, always 10 iterations": "C4-",
    "unbounded": "C3-",
}
STUDY_NAMES = {
    "twin": "gradient descent, or ISTA",
    "accelerated": "Nesterov, or FISTA",
    "best": "the best classical rival",
    "huber_tv": "Huber-TV",
    "wavelet": "wavelets",
}


def race(results: Results) -> Figure:
    group, solvers = next(iter(results.grouped().items()))
    plot = convergence_plot(solvers, results.twins.get(group))
    figure = Figure(figsize=(6.4, 4.5), layout="constrained")
    plot._replace(panels=dict([plot.panels.popitem()])).draw(figure)
    return figure


def study_curves(kinds: list[str]) -> Figure:
    """The band of a row runs over its seeds and slices."""
    figure = Figure(figsize=(5.5 * len(kinds) + 2.6, 4.4), layout="constrained")
    for axis, kind in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
        results = study.outcomes(Store(may_measure=False), kind)
        floor = study.least_gap(results)
        for label, style in STUDY_STYLES.items():
            gaps = results[label].zero.reshape(-1, len(study.KEPT)).clip(floor / 2, 1e9)
            axis.plot(study.KEPT, gaps.mean(0), style, label=STUDY_NAMES.get(label, label))
            band = gaps.min(0), gaps.max(0)
            axis.fill_between(study.KEPT, *band, color=style[:2], alpha=0.15, linewidth=0)
        axis.axhspan(floor / 4, floor, color="0.88", zorder=2.5)
        axis.set(xscale="log", yscale="log", ylim=(floor / 4, 1e3), xlim=(1, study.KEPT[-1]))
        axis.set(xlabel="iterations", ylabel="relative gap", title=STUDY_NAMES[kind])
        axis.grid(alpha=0.25)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


if __name__ == "__main__":
    source, output = sys.argv[1:]
    drawn = (
        study_curves(["huber_tv", "wavelet"]) if source == "study" else race(Results.load(source))
    )
    Image.open(io.BytesIO(png_of(drawn))).convert("RGB").quantize(128).save(output)
