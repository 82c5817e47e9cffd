"""Make a figure of the docs from an evaluation's results.

python benchmarks/figures.py <results.json> <figure.png> gap | seconds | petric | <caption> ...

"gap", its last panel "seconds", and "petric" plot the first group. Anything else sets the
pictures whose captions start so side by side. The study is drawn from its stored measurements:

python benchmarks/figures.py study <figure.png> huber_tv wavelet
"""

import base64
import io
import math
import sys
import textwrap

import study
from matplotlib.figure import Figure
from PIL import Image
from store import Store

from deviopt.evaluation.plots import convergence_plot, petric_plot, png_of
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


def montage(results: Results, captions: tuple[str, ...]) -> Figure:
    pictures = {}
    for group, by_caption in results.pictures.items():
        changes = [part for part in group.split(", ")[1:] if not part.startswith("data=")]
        for caption, png in by_caption.items():
            if caption.startswith(captions):
                title = caption if caption == "truth" else ", ".join(changes) or caption
                pictures[title] = Image.open(io.BytesIO(base64.b64decode(png)))
    if len(pictures) > 6:
        pictures.pop("truth", None)
    width, height = next(iter(pictures.values())).size
    rows = math.ceil(len(pictures) / 3)
    figure = Figure(figsize=(10, rows * (3.2 * height / width + 0.45)), layout="constrained")
    for place, (title, picture) in enumerate(pictures.items(), 1):
        axis = figure.add_subplot(rows, 3, place)
        axis.imshow(picture, cmap="gray", vmin=0, vmax=255)
        axis.set_title(textwrap.fill(title, 50), fontsize=9)
        axis.axis("off")
    return figure


def plotted(results: Results, kind: str) -> Figure:
    group, solvers = next(iter(results.grouped().items()))
    plot = (petric_plot if kind == "petric" else convergence_plot)(
        solvers, results.twins.get(group)
    )
    if kind != "seconds":
        return plot.whole()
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


def drawn(source: str, kinds: list[str]) -> Figure:
    if source == "study":
        return study_curves(kinds)
    results, is_plot = Results.load(source), kinds[0] in ("gap", "seconds", "petric")
    return plotted(results, kinds[0]) if is_plot else montage(results, (*kinds,))


if __name__ == "__main__":
    source, output, *kinds = sys.argv[1:]
    Image.open(io.BytesIO(png_of(drawn(source, kinds)))).convert("RGB").quantize(128).save(output)
