"""How a scan's line integrals follow thickness: less an offset, or bent by a beam that hardens."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from deviopt.errors import InputError
from deviopt.io.arrays import Values
from deviopt.tomography.measured.corrections import starvation
from deviopt.tomography.measured.corrections.cupping import Evening, evened
from deviopt.tomography.measured.corrections.detector import Readings
from deviopt.tomography.projectors import Geometry
from deviopt.tomography.projectors.redundancy import view_shares

_EXPLAINS = 0.6  # of the unevenness, at most, is left by a term that is believed
_CUPPED = 0.15
_FEWEST_VIEWS = 40


@dataclass
class Response:
    """Judged from one `row`. `is_whole` says that the detector sees all of the object."""

    geometry: Geometry
    row: Readings
    hardening: Any
    is_whole: bool

    def applied(self, readings: Readings) -> Readings:
        y, weights = readings.integrals, readings.weights
        if self.offset:
            y = y + np.float32(self.offset) * (lacking := readings.lacks_its_flat)
            # A clipped reading next to the object may hold anything up to the offset.
            is_rim = maximum_filter1d(lacking, 3) & ~np.asarray(lacking)
            weights = np.where(is_rim, starvation.WEIGHT * weights, weights)
        terms = (np.float32(a) * y.clip(0) ** n for n, a in enumerate(self.coefficients, 2))
        return replace(readings, integrals=sum(terms, y), weights=weights)

    @cached_property
    def offset(self) -> float:
        """The log of how far the open beam lies above flat fields that are clipped."""
        if not np.any(where := self.row.lacks_its_flat):
            return 0.0
        found = self._evened(self.row.integrals[0], [np.asarray(where, np.float32)[0]])
        return float(f"{max(found.amounts[0], 0):.3g}") if found and found.left < 0.9 else 0.0

    @cached_property
    def coefficients(self) -> list[float]:
        """Of y², y³ and so on."""
        if self.hardening is not True:
            return [*map(float, self.hardening or ())]
        if (found := self._bend) is None:
            raise InputError(
                "hardening=true needs a whole scan of a solid object that is mostly of one "
                "material. Give the coefficients instead, as in hardening=[0.1]."
            )
        return [float(f"{amount:.4g}") for amount in found.amounts]

    @cached_property
    def cupping(self) -> float:
        """The share by which the longest rays seem to read too little, if that is left as it is."""
        found = None if self.hardening else self._bend
        if found is None or found.left > _EXPLAINS:
            return 0.0
        gain = max(found.amounts[0] * np.percentile(self.row.integrals, 98), 0)
        return float(f"{gain / (1 + gain):.2g}")

    def doubts(self) -> list[str]:
        note = (
            "The image is cupped: its main material is darker in the middle, as if the longest "
            f"rays read {self.cupping:.0%} too little. Beam hardening and scatter do that. "
            "hardening=true corrects it, and hardening=false turns this note off."
        )
        return [note] * (self.hardening is None and self.cupping > _CUPPED)

    @cached_property
    def _bend(self) -> Evening | None:
        y = self.row.integrals[0] + np.float32(self.offset) * np.any(self.row.lacks_its_flat, 0)
        return self._evened(y, [y.clip(0) ** 2])

    def _evened(self, y: Values, terms: list[Values]) -> Evening | None:
        angles = self.geometry.angles
        is_complete = view_shares(angles, np.pi)[0].sum() > 0.95 * np.pi
        can_tell = self.is_whole and is_complete and len(angles) >= _FEWEST_VIEWS
        return evened(self.geometry, y, terms) if can_tell else None
