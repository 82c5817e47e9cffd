"""All that has been decided about a scan. `deciding` fills it in, and `readings` applies it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections.edges import Padding
from deviopt.tomography.measured.corrections.estimates import Axis
from deviopt.tomography.measured.corrections.starvation import Starvation
from deviopt.tomography.measured.corrections.straightening import Straightening


def _no_rows() -> Values:
    return np.empty(0, np.float32)


@dataclass(frozen=True, eq=False)
class Survey:
    """A correction that is left at its default does nothing."""

    angles: Floats = field(repr=False)
    """As the user gave them."""
    axis: Axis
    focal: float = math.inf
    """A fan's length in bins."""
    is_clockwise: bool = False

    is_counts: bool = False
    shaded: tuple[int, int] = 0, 0
    """The bins that a collimator covers at each end."""
    ceiling: float | None = None
    starvation: Starvation | None = None
    photons: float = math.inf
    """Of the open beam."""
    usual_signal: float = 1.0
    """The counts that have the weight 1."""
    slant: Values | None = field(default=None, repr=False)
    """What is taken from each bin, so that air reads the same at both ends."""
    beam: Floats | None = field(default=None, repr=False)
    """What is taken from each view, so that air reads 0."""
    rings: int = 0
    shifts: Floats | None = field(default=None, repr=False)
    """Of each view along the detector, as they are undone."""
    straightening: Straightening | None = None
    offset: float = 0.0
    """The log of how far the open beam lies above flat fields that are clipped."""
    hardening: tuple[float, ...] = ()
    """The coefficients of y², y³ and so on."""
    padding: Padding = field(default_factory=Padding)
    fills_a_wider_field: bool = False
    """Whether the detector is offset, and the object reaches beyond half its width."""

    sample: Values = field(default_factory=_no_rows, repr=False)
    """A few rows that show the object, before they are straightened."""
    flattened: Values = field(default_factory=_no_rows, repr=False)
    """One sinogram of several rows, in which air reads 0."""
    noise: float = 0.0
    """The line integrals' standard deviation, for a reading of weight 1."""
    signal: float = 0.0
    """Their root mean square."""
    usual_reading: float = 0.0
    """Their median, at which `noise` holds."""
    air_reading: float = 0.0
    """How far from 0 air reads, after any correction."""
    has_air: bool = False
    """Whether the detector's ends see any."""
    cupping: float = 0.0
    """The share by which the longest rays seem to read too little."""

    @property
    def is_fan(self) -> bool:
        return math.isfinite(self.focal)

    @property
    def turned_angles(self) -> Floats:
        """In the sense of a `Geometry`."""
        return -self.angles if self.is_clockwise else self.angles

    @property
    def tilt(self) -> float:
        return self.straightening.tilt if self.straightening else 0.0

    @property
    def stretch(self) -> float:
        """By this much a flat detector's bins are wider, if it is to see what a curved one does."""
        return self.straightening.stretch if self.straightening else 1.0

    @property
    def is_obstructed(self) -> bool:
        """Whether something that is no part of the object gets into some views."""
        return bool(self.starvation and np.any(self.starvation.is_obstructed))

    def rows_for(self, rows: range) -> range:
        """The stored ones that these are made from."""
        return self.straightening.rows_for(rows) if self.straightening else rows

    def of_views(self, views: slice) -> "Survey":
        by_view = {name: getattr(self, name) for name in ("angles", "beam", "shifts")}
        some = {name: values[views] for name, values in by_view.items() if values is not None}
        return replace(self, starvation=self.starvation and self.starvation.of_views(views), **some)
