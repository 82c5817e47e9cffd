"""From a scan's stored frames to line integrals, with what is known of each reading's worth."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.io.arrays import Floats, LazyArray, Values
from deviopt.tomography.measured.corrections.edges import Edges
from deviopt.tomography.measured.corrections.fields import (
    Fields,
    look_like_counts,
    open_beam,
    unwrapped,
    wraps_round,
)
from deviopt.tomography.measured.corrections.sinograms import (
    fill_gaps,
    is_usable,
    line_integrals,
    remove_rings,
)
from deviopt.tomography.measured.corrections.starvation import Starvation
from deviopt.tomography.measured.readers.formats import frames_in
from deviopt.tomography.measured.readers.options import ScanOptions
from deviopt.tomography.measured.readers.raw import RawScan, swapped

_RING_WIDTH = 11


@dataclass(frozen=True)
class Readings:
    """Arrays (rows, views, bins). The `integrals` have no gaps.

    `weights` follow the counts, and are 1 for a usual reading. They are 0 for one that was filled
    in, because it is starved, dead or missing.
    """

    integrals: Values
    weights: Values
    is_starved: NDArray[np.bool_]


class Detector:
    """Reads `rows` of some frames (views, rows, bins). What it judges, it judges from a few."""

    def __init__(self, frames: LazyArray, raw: RawScan, options: ScanOptions, rows: range) -> None:
        self.frames, self.options, self.rows = frames, options, rows
        self.views, middle = np.arange(frames.shape[0])[:: options.view_step], rows[len(rows) // 2]
        self.flat, self.dark = self._field("flat", raw.flat), self._field("dark", raw.dark)
        if self.flat is not None and options.flat is None:
            self.flat = replace(self.flat, views_before=raw.views_before_flats)
        arrays = [frames, *([] if self.flat is None else [self.flat.frames])]
        self.is_wrapped = options.values != "line_integrals" and any(
            wraps_round(a, middle) for a in arrays
        )
        if self.is_wrapped:
            self.frames = unwrapped(frames)
            self.flat = self.flat and replace(self.flat, frames=unwrapped(self.flat.frames))
        self.flat = self.flat and self.flat.dated(frames.shape[0], middle)
        self.is_counts = self._holds_counts(middle)
        self._first_look = lru_cache(16)(lambda row: self._uncorrected(range(row, row + 1)))

    def stored(self, rows: range) -> Values:
        """The values (rows, views, bins) as they are."""
        return self.frames[:: self.options.view_step, rows.start : rows.stop].swapaxes(0, 1)

    def readings(self, rows: range) -> Readings:
        y, signal = self._first_look(rows[0]) if len(rows) == 1 else self._uncorrected(rows)
        is_starved = np.zeros(y.shape, bool) if signal is None else self._starvation(y, signal)
        y = np.where(is_starved, np.nan, y)
        weights = np.isfinite(y).astype(np.float32)
        if signal is not None:
            weights = np.where(weights, signal / self._usual_signal, 0)
        if self.beam_correction is not None:
            y -= self.beam_correction[:, None].astype(np.float32)
        y = fill_gaps(y)
        if rings := self.options.rings:
            y = remove_rings(y, _RING_WIDTH if rings is True else rings)
        return Readings(y, weights, is_starved)

    def is_usable(self, row: int) -> bool:
        return is_usable(self._first_look(row)[0])

    def spread_rows(self, count: int) -> list[int]:
        """So many, from the first to the last."""
        return sorted({self.rows[round(i)] for i in np.linspace(0, len(self.rows) - 1, count)})

    @cached_property
    def overview(self) -> Values:
        """Five rows, with their gaps filled in, but before the beam is corrected."""
        y, signal = self._probe
        if signal is not None:
            y = np.where(self._starvation(y, signal), np.nan, y)
        usable = [*map(is_usable, y)]
        return fill_gaps(y[usable] if any(usable) else y)

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.overview)

    @cached_property
    def beam_correction(self) -> Floats | None:
        """What is taken from each view, so that air reads 0."""
        if not (self.is_counts if self.options.air is None else self.options.air):
            return None
        level = self.edges.air_level
        if level is None and self.options.air:
            raise InputError("air=true needs air at an end of the detector, and there is none.")
        is_needed = level is not None and (self.options.air or self.edges.is_beam_off(level))
        return level if is_needed else None

    @cached_property
    def _probe(self) -> tuple[Values, Values | None]:
        integrals, signals = zip(*map(self._first_look, self.spread_rows(5)), strict=True)
        return np.concatenate(integrals), np.concatenate(signals) if self.is_counts else None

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
        flat = self.flat.at(chosen, self.views) if self.flat else open_beam(values)
        # A stray flash must not gain weight by its brightness.
        return line_integrals(values, flat, dark), np.minimum(values, 1.5 * flat) - dark

    def _field(self, name: str, stored: LazyArray | None) -> Fields | None:
        given, shape = getattr(self.options, name), self.frames.shape[1:]
        field = stored if given is None else frames_in(Path(given).expanduser())
        if field is not None and shape[0] == field.shape[0] == 1:  # lines for one sinogram
            field = swapped(field)
        if field is not None and field.shape[1:] != shape:
            raise InputError(f"The {name} fields are {field.shape[1:]}, but the views are {shape}.")
        return None if field is None else Fields(field)

    def _holds_counts(self, row: int) -> bool:
        if self.options.values is not None:
            return self.options.values == "counts"
        if self.flat or self.dark or self.is_wrapped:
            return True
        return look_like_counts(self.frames[:, row : row + 1].swapaxes(0, 1))
