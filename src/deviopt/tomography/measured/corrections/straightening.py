"""Where a detector that leans, or is curved, has what a flat and upright one would have read."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deviopt.io.arrays import Floats
from deviopt.tomography.measured.corrections.resampling import REACH
from deviopt.tomography.projectors.volume.regions import overlap

_STEEPEST_TURN = 0.2  # bins per row; no detector leans more, so such rows were only shifted


@dataclass(frozen=True)
class Straightening:
    """For the chosen `rows` of frames of this `shape`. The `axis` holds in their middle."""

    shape: tuple[int, int]
    rows: range
    axis: float
    tilt: float
    aspect: float
    """A bin's width over a row's height."""
    curvature: float = 0.0
    """The angle between two bins, if they lie on an arc."""
    stretch: float = 1.0
    level: float | None = None
    """The source's row, if the rows lie on a cylinder."""

    def places(self, rows: range) -> tuple[Floats, Floats]:
        """The stored row and bin for each reading (rows, bins)."""
        height, width = self.shape
        wanted, t = np.array(rows, float)[:, None], np.arange(width) - self.axis
        down = wanted
        if self.curvature:
            fan = np.arctan(t * self.stretch * self.curvature)
            t = fan / self.curvature
            down = down if self.level is None else self.level + (down - self.level) * np.cos(fan)
        rise = -self.tilt * self.aspect**2 * t
        if abs(self.tilt) > _STEEPEST_TURN or abs(rise).max() > height / 4:
            rise = np.zeros_like(t)  # a level ray would leave so low a detector
        middle = (self.rows[0] + self.rows[-1]) / 2
        return down + rise, self.axis + t + self.tilt * (wanted - middle)

    def rows_for(self, rows: range) -> range:
        """The stored ones that these are made from."""
        return overlap(self._around(rows, REACH), self._readable)

    @cached_property
    def _readable(self) -> range:
        """Rows that were not chosen may be dead, so few of them are read."""
        return self._around(self.rows, 2)

    def _around(self, rows: range, margin: int) -> range:
        ends, height = rows[:: max(len(rows) - 1, 1)], self.shape[0]
        if ((down := self.places(ends)[0]) == np.array(ends)[:, None]).all():
            return rows
        first, last = math.floor(down.min()) - margin, math.ceil(down.max()) + margin
        return range(min(max(first, 0), height - 1), max(min(last + 1, height), 1))
