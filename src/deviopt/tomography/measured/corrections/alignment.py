"""Whether the angles belong to the views: in their sense, and in their order."""

import math

import numpy as np

from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections.opposites import OppositeRays

_WIDEST_STEP = math.radians(12)  # beyond it, neighbouring views need not look alike
_MOST_VIEWS = 2000


def turns_the_other_way(sinograms: Values, angles: Floats, focal: float, axis: float) -> bool:
    """Whether a fan's opposite rays clearly agree better with the angles negated."""
    sinogram = sinograms.mean(0, dtype=np.float64)
    given, negated = (OppositeRays(sinogram, angles, f) for f in (focal, -focal))
    if (other := negated.best_axis(axis, 2)[0]) >= 0.6 * given.mismatch(axis):
        return False
    return math.isfinite(ours := given.best_axis(axis, 2)[0]) and other < 0.6 * ours and ours > 1e-4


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


def units_by_the_views(sinogram: Values, numbers: Floats) -> str | None:
    """The unit in which views that are next to each other on the circle are clearly more alike."""
    views = np.nan_to_num(sinogram, posinf=0, neginf=0).astype(np.float64)
    orders = (np.argsort(numbers % turn, kind="stable") for turn in (360, 2 * np.pi))
    degrees, radians = (np.square(np.diff(views[order], axis=0)).mean() for order in orders)
    if len(numbers) < 16 or max(degrees, radians) <= 3 * min(degrees, radians):
        return None
    return "degrees" if degrees < radians else "radians"
