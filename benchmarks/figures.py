"""Make a figure of the docs from an evaluation's results.

python benchmarks/figures.py <results.json> <figure.png> gap | seconds | petric | <caption> ...

"gap", its last panel "seconds", and "petric" plot the first group. Anything else sets the
pictures whose captions start so side by side.
"""

import base64
import io
import math
import sys
import textwrap

from matplotlib.figure import Figure
from PIL import Image

from deviopt.evaluation.plots import convergence_plot, petric_plot, png_of
from deviopt.evaluation.results import Results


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


if __name__ == "__main__":
    source, output, *kinds = sys.argv[1:]
    results, is_plot = Results.load(source), kinds[0] in ("gap", "seconds", "petric")
    figure = plotted(results, kinds[0]) if is_plot else montage(results, (*kinds,))
    Image.open(io.BytesIO(png_of(figure))).convert("RGB").quantize(128).save(output)
