"""The report's pictures: iterates, and their differences from the minimiser."""

import base64
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from deviopt.evaluation.results import Results
from deviopt.io.images.pictures import auto_window, picture, png_bytes
from deviopt.problems.family import Window

PICTURED = (3, 10, 30)  # and the last
DIFFERENCE_SHARE = 0.05  # of the window; the same for all, so that any two pictures compare


class Tile(NamedTuple):
    """An iterate as a PNG in base64, and its entry in `Results.differences` if it has one."""

    n: int
    png: str
    difference: dict[str, Any] | None


class Gallery(NamedTuple):
    """`rows` has a tile, or None, for each of the `solvers`. `others` are no iterates."""

    others: dict[str, str]
    solvers: list[str]
    rows: dict[str, list[Tile | None]]


def caption(label: str, n: int) -> str:
    """An iterate's key in `Results.pictures`."""
    return f"{label}, n = {n}"


def encoded(
    iterates: Mapping[str, Tensor],
    truth: Tensor | None,
    minimiser: Tensor,
    shape: Sequence[int],
    window: Window | None,
) -> tuple[dict[str, str], dict[str, dict[str, Any]]]:
    """A group's pictures and differences, of the first sample."""
    images = {"truth": truth, "minimiser": minimiser, **iterates}
    shown = {name: x.reshape(-1, *shape)[0] for name, x in images.items() if x is not None}
    window, best = window or auto_window(next(iter(shown.values()))), shown["minimiser"]
    reach, differences = DIFFERENCE_SHARE * (window[1] - window[0]), {}
    for name in iterates:
        error = shown[name] - best
        distance = error.norm() / best.norm()
        differences[name] = {
            "distance": float(distance) if distance.isfinite() else None,
            "png": _png(error.abs() if error.is_complex() else error, (-reach, reach)),
        }
    return {name: _png(x, window) for name, x in shown.items()}, differences


def gallery(results: Results, group: str) -> Gallery:
    """A row for each n, and a column for each solver. Runs that ended early share the last row."""
    others, columns = {}, dict[str, list[Tile]]()
    for name, png in results.pictures.get(group, {}).items():
        if match := re.fullmatch(r"(.*), n = (\d+)", name, re.S):
            difference = results.differences.get(group, {}).get(name)
            columns.setdefault(match[1], []).append(Tile(int(match[2]), png, difference))
        else:
            others[name] = png
    ordered = [sorted(tiles, key=lambda tile: tile.n) for tiles in columns.values()]
    rows: dict[str, list[Tile | None]] = {
        f"n = {n}": [next((tile for tile in tiles if tile.n == n), None) for tiles in ordered]
        for n in sorted({tile.n for tiles in ordered for tile in tiles[:-1]})
    }
    if ends := {tiles[-1].n for tiles in ordered}:
        rows[f"n = {min(ends)}" if len(ends) == 1 else "the end"] = [t[-1] for t in ordered]
    return Gallery(others, list(columns), rows)


def _png(x: Tensor, window: Window) -> str:
    return base64.b64encode(png_bytes(picture(x, window), (0, 1))).decode()
