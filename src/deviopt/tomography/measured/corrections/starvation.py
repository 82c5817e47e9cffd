"""Readings that too few photons reached to be measured."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_propagation, maximum_filter1d

from deviopt.io.arrays import Values

Mask = NDArray[np.bool_]
WEIGHT = 0.01  # of a usual reading's: enough to keep metal, and too little to make streaks
_FEW, _SOME = 8, 100  # photons
_DARK = math.log(100)  # a line integral below this is never starved, however faint the beam
_HIDDEN = math.log(10)
_OPAQUE = 14.0
_ADDED = 0.25  # of a view's sum


@dataclass(frozen=True)
class Starvation:
    """A reading is starved if it is dark and has few photons.

    Behind a part of the object, such as metal, its line integral is at least the `bound`. Behind
    something that the usual view lacks, such as a post of the rig, it says nothing. Even some
    photons are then too few, and a whole view may be hidden.
    """

    few: float
    """In the detector's counts, as `some` is."""
    some: float
    usual_peak: float
    is_hidden: Mask
    """For each view, as `is_obstructed` is."""
    is_obstructed: Mask | bool = True
    bound: float = _OPAQUE

    @classmethod
    def judged(cls, integrals: Values, signal: Values, dark_noise: float) -> "Starvation":
        """From a few rows."""
        gain = counts_per_photon(integrals, signal)
        darkest = np.nan_to_num(integrals, nan=1e30)
        brightest = np.percentile(darkest, 5, axis=-1, method="lower").min(0)
        is_hidden = brightest > np.percentile(brightest, 25, method="lower") + _HIDDEN
        peak = float(np.percentile(np.nan_to_num(integrals).max((0, 2)), 25))
        few, beam = max(_FEW * gain, 4 * dark_noise), open_signal(integrals, signal)
        bound = float(np.clip(math.log(beam / (few + 1e-30) + 1), _DARK, _OPAQUE))
        is_obstructed = _adds_to_the_object(np.fmin(integrals, bound), bound) | is_hidden
        return cls(few, _SOME * gain, peak, is_hidden, is_obstructed, bound)

    def __call__(self, integrals: Values, signal: Values) -> Mask:
        is_starved = (integrals > _DARK) & (signal < self.few)
        is_shadowed = (integrals > self.usual_peak + _HIDDEN) & (signal < self.some)
        is_starved |= is_shadowed & np.reshape(self.is_obstructed, (-1, 1))
        is_starved |= (is_black := signal <= 0) & ~is_black.all(-2, keepdims=True)
        if is_starved.any():  # metal on the axis blackens some bins in every view
            is_starved = binary_propagation(is_starved, _ALONG_BINS, is_starved | is_black)
        # The rim of a shadow is partly covered, which no line integral describes.
        pairs = is_starved[..., 1:] & is_starved[..., :-1]
        is_starved[..., :-2] |= pairs[..., 1:]
        is_starved[..., 2:] |= pairs[..., :-1]
        return np.asarray(is_starved | self.is_hidden[:, None])

    def within_the_object(self, is_starved: Mask) -> Mask:
        """A shadow of the object goes on in the next view. A reading that was dropped does not."""
        is_clear = (is_starved.mean(-1) < 0.9) & ~np.asarray(self.is_obstructed)
        if not (found := is_starved & is_clear[..., None]).any():
            return found
        near = maximum_filter1d(found, 2 * (found.shape[-1] // 8) + 1, -1)
        return np.asarray(found & (np.roll(near, 1, -2) | np.roll(near, -1, -2)))


_ALONG_BINS = np.ones((1, 1, 3), bool)


def counts_per_photon(integrals: Values, signal: Values) -> float:
    """The noise shows it."""
    noise = np.diff(integrals, 4, axis=-1) * np.sqrt(signal[..., 2:-2].clip(0) / 70)
    noise = abs(noise[np.isfinite(noise) & (noise != 0)])
    return (1.4826 * float(np.median(noise))) ** 2 if noise.size else 0.0


def open_signal(integrals: Values, signal: Values) -> float:
    """The counts that a line integral of 0 has."""
    is_known = np.isfinite(integrals) & (signal > 0)
    beams = signal[is_known] * np.exp(integrals[is_known].clip(max=_OPAQUE))
    return float(np.median(beams)) if beams.size else 1.0


def _adds_to_the_object(integrals: Values, bound: float) -> Mask:
    """An object's views all have the same sum, so a larger one in every row holds something else.

    That fails for an opaque part, which is in nearly every view, and never at the detector's ends.
    """
    sums, is_dark = integrals.sum(-1), np.asarray((integrals >= bound).any(0))
    usual = np.percentile(sums, 40, axis=-1, keepdims=True)
    is_larger = (sums - usual).min(0) > _ADDED * usual.max()
    is_dark &= ~is_dark.all(0)
    has_metal = is_dark.any(-1).mean() > 0.9
    return np.asarray(is_larger & (is_dark[:, 0] | is_dark[:, -1] | (not has_metal)))
