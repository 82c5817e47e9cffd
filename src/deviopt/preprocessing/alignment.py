"""How the scanner really stood: an axis that leans, a table that turns the other way, and views
that are not in the order of their angles."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.stats import theilslopes

from deviopt.io.arrays import Values
from deviopt.operators.ray.geometry import Floats
from deviopt.preprocessing.estimates import Axis
from deviopt.preprocessing.opposites import OppositeRays

_LEAST_DRIFT = 0.5  # bins, from the first row to the last
_WIDEST_STEP = math.radians(12)  # beyond it, neighbouring views need not look alike
_MOST_VIEWS = 2000


class Line(NamedTuple):
    """The axis in the middle row, the bins that it moves in each row, and whether that is clear."""

    axis: float
    tilt: float
    is_clear: bool


def line_through(axes: Mapping[float, Axis], tilt: float | None) -> Line | None:
    """By the rows' distances from the middle. None if too few are sure, or they show no tilt."""
    sure = {row: axis.bin for row, axis in axes.items() if axis.error < _LEAST_DRIFT}
    if len(sure) < min(3, max(len(axes), 2)):
        return None
    rows, bins = np.array([*sure.items()]).T
    if tilt is not None:
        return Line(float(np.median(bins - tilt * rows)), tilt, True)
    slope, start = theilslopes(bins, rows, method="joint")[:2]
    scatter = np.sort(abs(bins - start - slope * rows))[(3 * len(rows)) // 4]
    drift = abs(slope) * np.ptp(rows)
    if drift <= _LEAST_DRIFT * (2 if len(rows) == 2 else 1):
        return None
    return Line(float(start), float(slope), drift > 6 * scatter)


def straightened(values: Values, rows: Floats, bins: Floats, order: int) -> Values:
    """Sinograms (rows, views, bins), read at these places (new rows, bins) in every view."""
    places = np.broadcast_arrays(rows, bins)
    views = (
        map_coordinates(view, places, order=order, mode="nearest") for view in values.swapaxes(0, 1)
    )
    return np.stack(list(views), 1)


def turns_the_other_way(sinograms: Values, angles: Floats, focal: float, axis: float) -> bool:
    """Whether a fan's opposite rays clearly agree better with the angles negated."""
    sinogram = sinograms.mean(0, dtype=np.float64)
    ours, other = (OppositeRays(sinogram, angles, f).best_axis(axis, 2)[0] for f in (focal, -focal))
    return math.isfinite(ours) and other < 0.6 * ours and ours > 1e-4


def are_out_of_order(sinograms: Values, angles: Floats) -> bool:
    """Whether neighbours by angle differ as distant views do, though each has a near twin."""
    order = np.argsort(angles)[:: -(-len(angles) // _MOST_VIEWS)]
    if len(order) < 16 or np.median(np.diff(angles[order])) > _WIDEST_STEP:
        return False
    views = sinograms.mean(0, dtype=np.float64)[order]
    views = np.add.reduceat(views, np.arange(0, views.shape[1], max(views.shape[1] // 32, 2)), 1)
    views -= views.mean(0)
    sizes = np.square(views).sum(1)
    distances = sizes[:, None] + sizes - 2 * views @ views.T
    usual, adjacent = distances.mean(), np.diagonal(distances, 1).mean()
    np.fill_diagonal(distances, np.inf)
    return bool(adjacent > usual / 4 and adjacent > 6 * distances.min(1).mean() and usual > 0)
