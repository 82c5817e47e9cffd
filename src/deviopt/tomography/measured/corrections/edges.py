"""What lies at the detector's edges: air, which shows the beam's strength, or more of the object.

Sinograms are (rows, views, bins) line integrals without gaps.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, median_filter
from torch import Tensor

from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections.estimates import noise_level

_FLAT, _CUT = 0.01, 0.05  # of the contrast: the slope that air may have, and an edge that is cut
_NOTICEABLE = 0.005  # a smaller change of the beam is left alone
_SMOOTHING = 6  # views
_MOST_PADDING = 0.75  # of the detector, at each side


class Edges:
    """Each row has two strips, one at either end. Air is level there, and nothing is brighter."""

    def __init__(self, sinograms: Values) -> None:
        self.sinograms = sinograms
        self.width = width = max(sinograms.shape[-1] // 40, 2)
        self.outer, slope = _outer_band(sinograms, width)
        low, high = np.percentile(sinograms, [2, 98], axis=-1)
        self.contrast, brightest = float(np.median(high - low, -1).max()), low.min(0)
        self.noise = noise_level(sinograms) / math.sqrt(width)
        profiles = np.median(sinograms - brightest[:, None], 1)
        self.steady_noise = noise_level(profiles) / math.sqrt(width)

        allowed = _FLAT * self.contrast + 5 * self.steady_noise
        above_all = np.median(self.outer - brightest, -1) - 4 * self.noise * math.sqrt(width)
        has_air = (abs(np.median(slope, -1)) < allowed) & (above_all < 3 * allowed)
        # A wide object is nearly level too, so a strip that is dark must be level for longer.
        is_bright = np.median(self.outer, -1) < self.contrast / 4
        has_air &= is_bright | (abs(np.median(_outer_band(sinograms, 2 * width)[1], -1)) < allowed)
        allowed, height = 2 * allowed + 6 * self.noise, self.outer - self.outer.min((0, 1))
        self.is_air = has_air[..., None] & (abs(slope) < allowed) & (height < allowed)
        """(ends, rows, views)"""

    @cached_property
    def air_level(self) -> Floats | None:
        """The line integral that air has in each view, if there is any air."""
        if not (counts := self.is_air.sum((0, 1))).any():
            return None
        seen = np.flatnonzero(counts)
        measured = (self.outer * self.is_air).sum((0, 1))[seen] / counts[seen]
        level = np.interp(np.arange(len(counts)), seen, measured)
        trend = gaussian_filter1d(
            median_filter(level, 5, mode="nearest"), _SMOOTHING, mode="nearest"
        )
        # A beam may flicker, so what stands out of the noise is kept.
        rest, noise = level - trend, 1.25 * self.noise / math.sqrt(np.median(counts[seen]))
        return np.asarray(trend + rest * (1 - (2 * noise) ** 2 / (rest**2 + 1e-30)).clip(0))

    @cached_property
    def above_air(self) -> Values:
        level = self.air_level
        return (
            self.sinograms if level is None else self.sinograms - level[:, None].astype(np.float32)
        )

    def is_beam_off(self, level: Floats) -> bool:
        """Whether the level is further from 0 than noise would put it."""
        return bool(
            np.percentile(abs(level), 90) > _NOTICEABLE + 2 * self.steady_noise + self.noise
        )

    @property
    def least_object(self) -> float:
        """A line integral above the air's that is surely no air."""
        return _CUT * self.contrast + 4 * self.noise * math.sqrt(self.width)

    def cut_off(self) -> NDArray[np.bool_]:
        """(ends, rows): where the object goes on beyond the detector, in a tenth of the views."""
        heights = np.where(
            self.is_air, 0, self.outer - (0 if self.air_level is None else self.air_level)
        )
        return np.asarray(
            np.percentile(heights, 90, axis=-1) > _CUT * self.contrast + 4 * self.noise
        )


def slant_of_the_beam(edges: Edges) -> Values | None:
    """For each bin, a steady ramp without which both ends are air. A beam that slid makes one."""
    sinograms, bins = edges.sinograms, edges.sinograms.shape[-1]
    rise = float(np.median(edges.outer[1] - edges.outer[0]))
    if not _NOTICEABLE + edges.steady_noise < abs(rise) < edges.contrast / 2:
        return None
    ramp = (rise * (np.arange(bins) - (bins - 1) / 2) / (bins - edges.width)).astype(np.float32)
    level = Edges(sinograms - ramp)
    is_steady = np.std(level.outer[1] - level.outer[0]) < 3 * level.noise + abs(rise) / 10
    return ramp if is_steady and level.is_air.mean((1, 2)).min() > 0.8 else None


@dataclass(frozen=True)
class Padding:
    """Bins to add before and after, in which each view goes on as a uniform disc's shadow would.

    That shadow's square falls as `bend`·t², at t bins from the `axis`.
    """

    before: int = 0
    after: int = 0
    axis: float = 0.0
    bend: float = 0.0

    @classmethod
    def fitted(
        cls, sinograms: Values, axis: float, sides: NDArray[np.bool_], bins: int | None
    ) -> "Padding":
        """To rows that are cut off at these `sides`. By default it is as wide as they need."""
        t, profile = np.arange(sinograms.shape[-1]) - axis, sinograms.mean((0, 1)).clip(0)
        bend = -np.polynomial.polynomial.polyfit(t**2, profile**2, 1)[1]
        heights = np.percentile(_ends(sinograms), 98, axis=(1, 2)).clip(0) * sides
        reach, widest = abs(t[[0, -1]]), bins or math.ceil(_MOST_PADDING * len(t))
        bend = max(bend, *heights**2 / (widest * (widest + 2 * reach)), 1e-30)
        # The grid is a little wider than the guess, so that a solver can correct it.
        needed = 1.3 * (np.sqrt(reach**2 + heights**2 / bend) - reach) + 2
        widths = np.minimum(np.ceil(needed), widest) if bins is None else [bins] * 2
        before, after = widths * sides
        return cls(int(before), int(after), axis, float(bend))

    def __bool__(self) -> bool:
        return bool(self.before or self.after)

    def applied(self, sinograms: Tensor) -> Tensor:
        bins = sinograms.shape[-1]
        first, last = (end.clamp(min=0) ** 2 for end in (sinograms[..., :1], sinograms[..., -1:]))
        t = sinograms.new_tensor((np.arange(-self.before, bins + self.after) - self.axis) ** 2)
        before = first - self.bend * (t[: self.before] - t[self.before])
        after = last - self.bend * (t[self.before + bins :] - t[self.before + bins - 1])
        return torch.cat([before.relu_().sqrt_(), sinograms, after.relu_().sqrt_()], -1)


def _outer_band(sinograms: Values, width: int) -> tuple[Values, Values]:
    """(ends, rows, views): the median of the outermost bins, and the step to the next as many."""
    ends = np.stack([sinograms[..., : 2 * width], sinograms[..., ::-1][..., : 2 * width]])
    outer = np.median(ends[..., :width], -1)
    return outer, np.median(ends[..., width:], -1) - outer


def _ends(sinograms: Values) -> Values:
    return np.stack([sinograms[..., 0], sinograms[..., -1]])
