"""Readings that too few photons reached to be measured."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.io.arrays import Values
from deviopt.tomography.measured.corrections.sinograms import places_of, runs_of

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
    bound: float
    is_hidden: Mask = field(repr=False)
    """For each view, as `is_obstructed` is."""
    is_obstructed: Mask = field(repr=False)

    @classmethod
    def judged(cls, integrals: Values, gain: float, beam: float, dark_noise: float) -> "Starvation":
        """From a few rows, the counts that a photon makes, and those of the open beam."""
        darkest = np.nan_to_num(integrals, nan=1e30)
        brightest = np.percentile(darkest, 5, axis=-1, method="lower").min(0)
        is_hidden = brightest > np.percentile(brightest, 25, method="lower") + _HIDDEN
        peak = float(np.percentile(np.nan_to_num(integrals).max((0, 2)), 25))
        few = max(_FEW * gain, 4 * dark_noise)
        bound = float(np.clip(math.log(beam / (few + 1e-30) + 1), _DARK, _OPAQUE))
        is_obstructed = _adds_to_the_object(np.fmin(integrals, bound), bound) | is_hidden
        return cls(few, _SOME * gain, peak, bound, is_hidden, is_obstructed)

    def of_views(self, views: slice) -> "Starvation":
        return replace(
            self, is_hidden=self.is_hidden[views], is_obstructed=self.is_obstructed[views]
        )

    def __call__(self, integrals: Tensor, signal: Tensor) -> Tensor | None:
        """Which readings are starved, if any can be."""
        if not (self.is_hidden.any() or (signal <= max(self.few, self.some)).any()):
            return None
        is_hidden, is_obstructed = (
            _by_view(v, signal) for v in (self.is_hidden, self.is_obstructed)
        )
        is_starved = (integrals > _DARK) & (signal < self.few)
        is_starved |= (integrals > self.usual_peak + _HIDDEN) & (signal < self.some) & is_obstructed
        is_starved |= (is_black := signal <= 0) & ~is_black.all(-2, keepdim=True)
        # Metal on the axis blackens some bins in every view.
        dark = places_of(is_starved | is_black)
        is_joined = _any_between(places_of(is_starved), *runs_of(dark, signal.shape[-1]))
        is_starved.view(-1)[dark] = is_joined
        # The rim of a shadow is partly covered, which no line integral describes.
        pairs = is_starved[..., 1:] & is_starved[..., :-1]
        is_starved[..., :-2] |= pairs[..., 1:]
        is_starved[..., 2:] |= pairs[..., :-1]
        return is_starved | is_hidden

    def within_the_object(self, is_starved: Tensor) -> Tensor:
        """Their places. A shadow of the object goes on in the next view, and a lost reading not."""
        _, views, bins = is_starved.shape
        is_clear = is_starved.float().mean(-1, keepdim=True) < 0.9
        places = places_of(is_starved & is_clear & ~_by_view(self.is_obstructed, is_starved))
        view, bin = places // bins % views, places % bins
        lines = places - bin + bins * ((view + places.new_tensor([[-1], [1]])) % views - view)
        ends = (lines + (bin + way * (bins // 8)).clamp(0, bins - 1) for way in (-1, 1))
        return places[_any_between(places, *ends).any(0)]


def _by_view(flags: Mask, like: Tensor) -> Tensor:
    return torch.tensor(flags[:, None], device=like.device)


def _any_between(places: Tensor, first: Tensor, last: Tensor) -> Tensor:
    return torch.searchsorted(places, first) < torch.searchsorted(places, last, right=True)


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
