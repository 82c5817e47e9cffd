"""From a scan's stored frames to line integrals, with what is known of each reading's worth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.io.arrays import Floats, LazyArray, Values
from deviopt.tomography.measured.corrections import starvation
from deviopt.tomography.measured.corrections.edges import Edges, slant_of_the_beam
from deviopt.tomography.measured.corrections.fields import (
    look_like_counts,
    open_beam,
)
from deviopt.tomography.measured.corrections.frames import Frames
from deviopt.tomography.measured.corrections.outliers import ceiling_of, shaded_ends, zingers
from deviopt.tomography.measured.corrections.sinograms import (
    fill_gaps,
    is_usable,
    line_integrals,
    remove_rings,
)
from deviopt.tomography.measured.corrections.starvation import Starvation
from deviopt.tomography.measured.readers.options import ScanOptions
from deviopt.tomography.measured.readers.raw import RawScan

_RING_WIDTH = 11
_FAR_FROM_ZERO = 0.05  # of the contrast; air is left so far off in line integrals


@dataclass(frozen=True)
class Readings:
    """Arrays (rows, views, bins). The `integrals` have no gaps.

    `weights` follow the counts, and are 1 for a usual reading. They are 0 for one that was filled
    in, because it is hidden, dead or missing, and small for one that is only a lower bound.
    """

    integrals: Values
    weights: Values
    is_starved: NDArray[np.bool_]
    lacks_its_flat: NDArray[np.bool_] | bool = False
    """Where the flat field is clipped, and the reading is not."""

    def resampled(self, resample: Callable[[Any, int], Any]) -> "Readings":
        """By a function of an array and the order of its interpolation."""
        masks: Any = (
            resample(mask.view(np.uint8), 0).astype(bool) if isinstance(mask, np.ndarray) else mask
            for mask in (self.is_starved, self.lacks_its_flat)
        )
        return Readings(resample(self.integrals, 3), resample(self.weights, 0), *masks)


class Detector(Frames):
    """Turns the frames into readings. What it judges, it judges from a few rows."""

    def __init__(
        self,
        frames: LazyArray,
        raw: RawScan,
        options: ScanOptions,
        rows: range,
        upright: Callable[[LazyArray], LazyArray] = lambda array: array,
    ) -> None:
        super().__init__(frames, raw, options, rows, upright)
        typical = self.stored(range(self.typical_row, self.typical_row + 1))
        self.shaded = 0, 0
        if not self.flat and options.values != "line_integrals":
            self.shaded = shaded_ends(typical)
        self.is_counts = self._holds_counts(typical[..., self._lit])
        self.shaded = self.shaded if self.is_counts else (0, 0)
        self.ceiling = ceiling_of(typical) if self.is_counts else None
        self._first_look = lru_cache(16)(lambda row: self._uncorrected(range(row, row + 1)))

    def readings(self, rows: range) -> Readings:
        y, signal = self._first_look(rows[0]) if len(rows) == 1 else self._uncorrected(rows)
        y, is_starved = self._sifted(y, signal)
        weights = np.isfinite(y).astype(np.float32)
        if signal is not None:
            own = np.where(is_starved, starvation.WEIGHT, signal / self._usual_signal)
            weights = np.where(weights, own, 0).astype(np.float32)
        if self.beam_correction is not None:
            y -= self.beam_correction[:, None].astype(np.float32)
        y = fill_gaps(y if self.slant is None else y - self.slant)
        if rings := self.options.rings:
            y = remove_rings(y, _RING_WIDTH if rings is True else rings)
        return Readings(y, weights, is_starved, self._lacks_its_flat(rows))

    def is_usable(self, row: int) -> bool:
        return is_usable(self._first_look(row)[0])

    @cached_property
    def clipped_share(self) -> float:
        """Of the typical row's readings."""
        return float((self.stored(range(row := self.typical_row, row + 1)) == self.ceiling).mean())

    @property
    def is_obstructed(self) -> bool:
        """Whether something that is no part of the object gets into some views."""
        return self.is_counts and bool(np.any(self._starvation.is_obstructed))

    @cached_property
    def overview(self) -> Values:
        """A few rows, with their gaps filled in, but before the beam's strength is corrected."""
        return self._slanted_overview if self.slant is None else self._slanted_overview - self.slant

    @cached_property
    def slant(self) -> Values | None:
        """What is taken from each bin, so that air reads the same at both ends."""
        may_correct = self.is_counts if self.options.air is None else self.options.air
        return slant_of_the_beam(self._slanted_overview) if may_correct else None

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.overview)

    @cached_property
    def beam_correction(self) -> Floats | None:
        """What is taken from each view, so that air reads 0."""
        if self.options.air is False:
            return None
        level = self.edges.air_level
        if level is None and self.options.air:
            raise InputError("air=true needs air at an end of the detector, and there is none.")
        if level is None or self.options.air:
            return level
        is_far = abs(np.median(level)) > _FAR_FROM_ZERO * self.edges.contrast
        is_far = is_far and self.edges.is_air.mean() > 0.25
        return level if self.edges.is_beam_off(level) and (self.is_counts or is_far) else None

    @cached_property
    def _slanted_overview(self) -> Values:
        y = self._sifted(*self._probe)[0]
        usable = [*map(is_usable, y)]
        return fill_gaps(y[usable] if any(usable) else y)

    @cached_property
    def _probe(self) -> tuple[Values, Values | None]:
        rows = self.spread_rows(5)
        rows += [self.typical_row] * {*rows}.isdisjoint(self.occupied_rows)
        integrals, signals = zip(*map(self._first_look, rows), strict=True)
        return np.concatenate(integrals), np.concatenate(signals) if self.is_counts else None

    @cached_property
    def _photons(self) -> float:
        """Of the open beam."""
        y, signal = self._probe
        assert signal is not None
        return starvation.open_signal(y, signal) / (starvation.counts_per_photon(y, signal) + 1e-30)

    @property
    def _lit(self) -> slice:
        return slice(self.shaded[0], self.frames.shape[2] - self.shaded[1])

    def _sifted(self, y: Values, signal: Values | None) -> tuple[Values, NDArray[np.bool_]]:
        """With NaN for what says nothing, and a bound for what is too dark; and what is starved."""
        if signal is None:
            return y.copy(), np.zeros(y.shape, bool)
        is_starved = self._starvation(y, signal)
        is_a_bound = self._starvation.within_the_object(is_starved)
        known = np.where(is_starved | zingers(y, self._photons), np.nan, y)
        return np.where(is_a_bound, np.fmin(y, self._starvation.bound), known), is_starved

    def _lacks_its_flat(self, rows: range) -> NDArray[np.bool_] | bool:
        if self.ceiling is None:
            return False
        values = self.stored(rows)
        return np.asarray((self._beam(rows, values) >= self.ceiling) & (values < self.ceiling))

    def _beam(self, rows: range, values: Values) -> Values:
        if self.flat:
            return self.flat.at(slice(rows.start, rows.stop), self.views)
        if self.white_level:
            return np.full((len(rows), 1, 1), self.white_level, np.float32)
        return open_beam(values[..., self._lit])

    @cached_property
    def _starvation(self) -> Starvation:
        y, signal = self._probe
        assert signal is not None
        return Starvation.judged(
            y, signal, self.dark.scatter(self.rows[len(self.rows) // 2]) if self.dark else 0
        )

    @cached_property
    def _usual_signal(self) -> float:
        y, signal = self._probe
        assert signal is not None
        usable = signal[np.isfinite(y) & ~self._starvation(y, signal)]
        return float(np.median(usable)) if usable.size else 1.0

    def _uncorrected(self, rows: range) -> tuple[Values, Values | None]:
        """Line integrals with NaN in the gaps; and for counts, those that the beam made."""
        values, chosen = self.stored(rows), slice(rows.start, rows.stop)
        if not self.is_counts:
            return values, None
        dark = self.dark.at(chosen, self.views) if self.dark else np.zeros_like(values[:, :1])
        flat = self._beam(rows, values)
        y = line_integrals(values, flat, dark)
        # A stray flash must not gain weight by its brightness.
        signal, lit = np.minimum(values, 1.5 * flat) - dark, self._lit
        for end in (slice(lit.start), slice(lit.stop, None)):
            y[..., end], signal[..., end] = np.nan, np.nan
        return y, signal

    def _holds_counts(self, values: Values) -> bool:
        if self.options.values is not None:
            return self.options.values == "counts"
        return bool(self.flat or self.dark) or look_like_counts(values)
