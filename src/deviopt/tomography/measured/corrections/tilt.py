"""Find how the rotation axis leans, by trying tilts until every row has the same axis."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import theilslopes

from deviopt.tomography.measured.corrections.estimates import Axis

_LEAST_DRIFT = 0.5  # bins, from the first row to the last
_SLIGHT_MISMATCH = 3e-3  # as much as sampling alone may leave
_FIRST_GUESS, _SECANT_STEPS = 0.05, 3
AxesAt = Callable[[float, float], Mapping[float, Axis]]
"""From an axis and a tilt to the axes of rows so straightened, by their place from the middle."""


class _Trial(NamedTuple):
    tilt: float
    axis: float
    slope: float
    """What is left of the tilt, as the rows' axes show it."""
    drift: float
    scatter: float
    mismatch: float


def fitted_tilt(axes_at: AxesAt, given: float | None) -> tuple[float, float] | None:
    """The axis in the middle row, and the bins that it moves in each row. None if it is upright.

    A leaning row cuts through several slices. So its axis can move by any multiple of the true
    tilt, even backwards, and only the tilt that leaves no slope is the right one.
    """
    if (upright := _tried(axes_at, 0.0, 0.0)) is None:
        return None
    if given is not None:
        return (_tried(axes_at, upright.axis, given) or upright).axis, given
    if upright.drift <= _LEAST_DRIFT:
        return None
    found = [_by_secants(axes_at, upright), _tried(axes_at, upright.axis, upright.slope)]
    straight = [
        trial
        for trial in found
        if trial is not None
        and max(4 * trial.drift, 6 * trial.scatter) < upright.drift
        and trial.mismatch < 1.5 * upright.mismatch + _SLIGHT_MISMATCH
    ]
    best = min(straight, key=lambda trial: trial.mismatch, default=None)
    return best and (best.axis, best.tilt)


def _by_secants(axes_at: AxesAt, last: _Trial) -> _Trial | None:
    tilt = math.copysign(min(abs(last.slope), _FIRST_GUESS), last.slope)
    for step in range(_SECANT_STEPS + 1):
        trial = _tried(axes_at, last.axis, tilt)
        if trial is None or trial.slope == last.slope or (step and trial.drift < _LEAST_DRIFT / 10):
            break
        last, tilt = trial, tilt - trial.slope * (tilt - last.tilt) / (trial.slope - last.slope)
    return trial


def _tried(axes_at: AxesAt, axis: float, tilt: float) -> _Trial | None:
    axes = axes_at(axis, tilt)
    sure = {row: found for row, found in axes.items() if found.error < _LEAST_DRIFT}
    if len(sure) < min(3, max(len(axes), 2)):
        return None
    rows, (bins, _, mismatches) = np.array([*sure]), np.array([*sure.values()]).T
    slope, middle = theilslopes(bins, rows, method="joint")[:2]
    scatter = np.sort(abs(bins - middle - slope * rows))[(3 * len(rows)) // 4]
    drift = abs(slope) * np.ptp(rows) / (2 if len(rows) == 2 else 1)  # two have no scatter to show
    return _Trial(tilt, *map(float, (middle, slope, drift, scatter, np.median(mismatches))))
