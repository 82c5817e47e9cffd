"""Counts that are no measurement: struck, clipped or shaded. Arrays are (rows, views, bins)."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter
from torch import Tensor
from torch.nn.functional import pad

from deviopt.io.arrays import Values
from deviopt.tomography.measured.corrections.sinograms import places_of

_LEAST_SPIKE, _SIGMAS = 0.1, 6  # in a line integral
_BLACK = 50.0  # what a gap counts as
_MANY_CLIPPED = 0.002
_LIT, _SHADED, _LEVEL = 0.9, 0.6, 0.04  # of the brightest bins
_MANY_COUNTS = 12  # a line with this mean is empty in one scan of 160,000


def zingers(integrals: Tensor, photons: float) -> Tensor:
    """The places of readings that a stray photon struck. The open beam has so many `photons`.

    Each is far brighter than seven of the eight nearest in its view and in its bin.
    """

    def margin(level: Tensor) -> Tensor:
        return (level / 2).exp_().mul_(_SIGMAS / math.sqrt(photons)).add_(_LEAST_SPIKE)

    y, (_, views, bins) = integrals.nan_to_num(_BLACK), integrals.shape
    beside = pad(y, (1, 1), "reflect")
    # The margin grows with the level, so only these few can pass the whole test.
    places = places_of(margin(y).add_(y) < torch.maximum(beside[..., 2:], beside[..., :-2]))
    steps, view, bin = (
        places.new_tensor([[-2], [-1], [1], [2]]),
        places // bins % views,
        places % bins,
    )
    moves = _mirrored(bin + steps, bins) - bin, bins * (_mirrored(view + steps, views) - view)
    level = y.view(-1)[places + torch.cat(moves)].kthvalue(2, 0).values
    return places[y.view(-1)[places] < level - margin(level)]


def _mirrored(indices: Tensor, count: int) -> Tensor:
    return (count - 1 - (count - 1 - indices.abs()).abs()).clamp(min=0)


def ceiling_of(counts: Values) -> float | None:
    """The most that the detector can hold, if many readings are at it."""
    top = float(np.nanmax(counts, initial=0))
    is_full = top >= 255 and top % 1 == 0 and top + 1 >= 0.999 * 2 ** int(top).bit_length()
    is_a_heap = (counts == top).sum() > 4 * ((counts < top) & (counts >= top - 2)).sum()
    return top if is_full and is_a_heap and (counts == top).mean() > _MANY_CLIPPED else None


def shaded_ends(counts: Values) -> tuple[int, int]:
    """How many bins a collimator covers at each end. They are steadily dark, next to level air."""
    low, usual, high = np.percentile(np.nan_to_num(counts), [10, 50, 90], axis=1).max(1)
    top, widths = np.percentile(usual, 98), []
    for order in (slice(None), slice(None, None, -1)):
        profile, swing = usual[order], (high - low)[order]
        first = int(np.argmax(profile > _LIT * top))
        air = profile[first + 1 : first + 4]
        is_a_step = 0 < first <= len(profile) // 5 and profile[0] < _SHADED * top
        is_steady = is_a_step and swing[:first].max() < 2 * swing[first + 1] + _LEVEL * top
        is_air = is_steady and air.min() > _LIT * top and np.ptp(air) < _LEVEL * top
        widths.append(first + int(profile[first] < (1 - _LEVEL / 2) * air.mean()) if is_air else 0)
    return widths[0], widths[1]


def gaps_in(counts: Values) -> NDArray[np.bool_]:
    """(views, bins): PET lines that count nothing, although those on both sides count much."""
    is_empty = counts == 0
    found, reach = np.zeros_like(is_empty), max(counts.shape[1] // 24, 3)
    for axis in (0, 1):
        before, after = (_nearest_count(counts, axis, way, reach) for way in (1, -1))
        found |= is_empty & (np.minimum(before, after) > 0)
    around = uniform_filter(counts, 5) / uniform_filter(1.0 - found, 5).clip(0.04)
    found &= around >= _MANY_COUNTS / 2
    # An empty stripe between two sources is no gap, and is rare beside a ring's many gaps.
    is_a_pattern = (found & (around >= _MANY_COUNTS)).sum() > 0.01 * (~is_empty).sum()
    return np.asarray(found & is_a_pattern)


def _nearest_count(counts: Values, axis: int, way: int, reach: int) -> Values:
    nearest = np.zeros_like(counts)
    for step in range(1, reach + 1):
        places = (np.arange(counts.shape[axis]) + way * step).clip(0, counts.shape[axis] - 1)
        nearest = np.where(nearest > 0, nearest, counts.take(places, axis))
    return nearest
