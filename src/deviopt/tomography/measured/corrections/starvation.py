"""Readings that too few photons reached to say anything."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deviopt.io.arrays import Values

_FEW, _SOME = 8, 100  # photons
_DARK = math.log(100)  # a line integral below this is never starved, however faint the beam
_HIDDEN = math.log(10)


@dataclass(frozen=True)
class Starvation:
    """A reading is starved if it is dark and has few photons.

    Behind something that the usual view lacks, such as a post of the rig, even some photons are too
    few, and a whole view may be hidden.
    """

    few: float
    """In the detector's counts, as `some` is."""
    some: float
    usual_peak: float
    is_hidden: NDArray[np.bool_]
    """For each view."""

    @classmethod
    def judged(cls, integrals: Values, signal: Values, dark_noise: float) -> "Starvation":
        """From a few rows. The noise shows how many counts a photon makes."""
        noise = np.diff(integrals, 4, axis=-1) * np.sqrt(signal[..., 2:-2].clip(0) / 70)
        noise = abs(noise[np.isfinite(noise) & (noise != 0)])
        gain = (1.4826 * float(np.median(noise))) ** 2 if noise.size else 0.0
        darkest = np.nan_to_num(integrals, nan=1e30)
        brightest = np.percentile(darkest, 5, axis=-1, method="lower").min(0)
        is_hidden = brightest > np.percentile(brightest, 25, method="lower") + _HIDDEN
        peak = float(np.percentile(np.nan_to_num(integrals).max((0, 2)), 25))
        return cls(max(_FEW * gain, 4 * dark_noise), _SOME * gain, peak, is_hidden)

    def __call__(self, integrals: Values, signal: Values) -> NDArray[np.bool_]:
        is_starved = (integrals > _DARK) & (signal < self.few)
        is_shadowed = (integrals > self.usual_peak + _HIDDEN) & (signal < self.some)
        is_starved |= is_shadowed | (signal <= 0) & (signal > 0).any(-2, keepdims=True)
        # The rim of a shadow is partly covered, which no line integral describes.
        pairs = is_starved[..., 1:] & is_starved[..., :-1]
        is_starved[..., :-2] |= pairs[..., 1:]
        is_starved[..., 2:] |= pairs[..., :-1]
        return np.asarray(is_starved | self.is_hidden[:, None])
