"""Rays that a scan measures from both sides. Only in the right geometry do the two agree."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, map_coordinates

from deviopt.io.arrays import Floats

_MOST_VIEWS, _MOST_RAYS = 120, 128  # that are compared, and in each of them
_FEWEST_PAIRS = 0.04  # of the views


class OppositeRays:
    """`focal` is a fan's length in bins. It is negative for a table that turns the other way."""

    def __init__(self, sinogram: Floats, angles: Floats, focal: float) -> None:
        order = np.argsort(angles % (2 * np.pi))
        order = np.append(order, order[0])
        self.angles, self.focal = angles[order] % (2 * np.pi), focal
        self.angles[-1] += 2 * np.pi
        self.sinogram = gaussian_filter1d(sinogram[order], 1.0, mode="nearest")
        gaps = np.diff(self.angles)
        self.is_scanned = gaps <= 2.5 * np.sort(gaps)[-min(2, len(gaps))]
        self.views = np.arange(len(angles))[:: -(-len(angles) // _MOST_VIEWS)]

    def opposite_views(self) -> tuple[Floats, Floats]:
        places, _ = self._places(self.angles[self.views] + np.pi)
        last, share = places.astype(int).clip(max=len(self.angles) - 2), places[:, None] % 1
        opposite = (1 - share) * self.sinogram[last] + share * self.sinogram[last + 1]
        return self.sinogram[self.views], opposite

    def mismatch(self, axis: float) -> float:
        """From 0 for agreement to about 1 for none. It is infinite if few rays repeat."""
        reach = min(axis, self.sinogram.shape[1] - 1 - axis)
        if reach < 1:
            return math.inf
        t = np.linspace(-reach, reach, min(math.ceil(2 * reach), _MOST_RAYS))
        turned = self.angles[self.views, None] + np.pi - 2 * np.arctan(t / self.focal)
        places, is_seen = self._places(turned)
        if is_seen.mean() < _FEWEST_PAIRS:
            return math.inf
        views, t = (part[is_seen] for part in np.broadcast_arrays(self.views[:, None], t))
        first = map_coordinates(self.sinogram, [views, axis + t], order=1, mode="nearest")
        second = map_coordinates(
            self.sinogram, [places[is_seen], axis - t], order=1, mode="nearest"
        )
        floor = 1e-8 * float(np.square(self.sinogram[self.views]).mean()) + 1e-30
        return float(
            (np.square(first - second).mean() + floor) / (2 * np.var([first, second]) + floor)
        )

    def best_axis(self, guess: float, reach: float) -> tuple[float, float]:
        """The least mismatch within `reach` bins of the guess, and its axis."""
        best = self.mismatch(guess), guess
        while reach > 0.03 and math.isfinite(best[0]):
            trials = best[1] + np.linspace(-reach, reach, 7)
            best = min((self.mismatch(axis), float(axis)) for axis in trials)
            reach /= 3
        return best

    def _places(self, angles: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Where among the views these angles lie, and whether the scan covers them."""
        angles = (angles - self.angles[0]) % (2 * np.pi) + self.angles[0]
        places = np.interp(angles, self.angles, np.arange(len(self.angles)))
        return places, self.is_scanned[places.astype(int).clip(max=len(self.is_scanned) - 1)]
