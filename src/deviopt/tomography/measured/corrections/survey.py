"""What a few rows show about a whole scan. Each finding gives way to the user's own setting."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections import alignment
from deviopt.tomography.measured.corrections.detector import Detector, Readings
from deviopt.tomography.measured.corrections.edges import Padding
from deviopt.tomography.measured.corrections.estimates import Axis, estimate_axis
from deviopt.tomography.measured.corrections.shifts import given_shifts, jitter_in, shifted
from deviopt.tomography.measured.corrections.tilt import fitted_tilt, straightened
from deviopt.tomography.projectors.redundancy import is_full_turn

_WIDE_OFFSET = 0.1  # of the detector; beyond it, a full turn may be meant to widen the field
_WIDEST_FAN = math.radians(50)
_DARKEST = 50  # a larger line integral is not of a beam
_UNSURE = 1.0  # bins
_STEEPEST_TURN = 0.2  # bins per row; no detector leans more, so such rows were only shifted


class Survey:
    """`angles` are as the user gave them."""

    def __init__(self, detector: Detector, angles: Floats) -> None:
        self.detector, self.angles, self.options = detector, angles, detector.options
        self.rows, self.bins = detector.rows, detector.frames.shape[2]
        self._rows_read: dict[int, Values] = {}
        options: Any = self.options
        self.is_fan, self.focal = options.source_distance is not None, math.inf
        if self.is_fan:
            self.focal = (options.source_distance + options.detector_distance) / options.bin_width

    @cached_property
    def sample(self) -> Values:
        """A few rows for the estimates, since the middle one alone may be empty."""
        for rows in (self.rows, self.detector.occupied_rows):
            chosen = {rows[int(share * len(rows))] for share in (0.25, 0.5, 0.75)}
            if chosen <= {*self.detector.occupied_rows}:
                break
        return np.concatenate([self._row(row) for row in sorted(chosen)])

    @cached_property
    def shifts(self) -> Floats | None:
        """Of each view along the detector, as they are undone."""
        given, detector = self.options.shifts, self.detector
        if not isinstance(given, bool | None):
            return given_shifts(given, detector.frames.shape[0], self.bins)[detector.views]
        if given is False or self.options.rise or detector.edges.is_air.mean() < 0.9:
            return None
        return jitter_in(self.flattened, self.angles, self.is_fan)

    @property
    def flattened(self) -> Values:
        """One sinogram of several rows, in which air reads 0."""
        return np.asarray(self._above_air.mean(0))

    @property
    def axis(self) -> Axis:
        """In the middle of the rows."""
        return self._axis_and_tilt[0]

    @property
    def tilt(self) -> float:
        return self._axis_and_tilt[1]

    @cached_property
    def is_clockwise(self) -> bool:
        if self.options.clockwise is not None or not self.is_fan or self.options.rise:
            return bool(self.options.clockwise)
        return alignment.turns_the_other_way(
            self._upright_sample, self.angles, self.focal, self.axis.bin
        )

    @cached_property
    def fills_a_wider_field(self) -> bool:
        """Whether the detector is offset, and the object reaches beyond half its width."""
        if not self._is_offset:
            return False
        is_far = abs(np.arange(self.bins) - self.axis.bin) > self.bins / 2
        shadow = np.percentile(self._above_air, 90, axis=1)[:, is_far]
        return bool(np.percentile(shadow, 95, axis=1).max() > self.detector.edges.least_object)

    @cached_property
    def padding(self) -> Padding:
        is_cut = self.detector.edges.cut_off(self._air_level) | bool(self.options.padding)
        if self._is_offset:  # the other half of the turn sees what the nearer edge misses
            is_cut[int(self.axis.bin > self.bins / 2)] = False
        if self.options.padding == 0 or not is_cut.any():
            return Padding()
        rows = self._above_air[is_cut.any(0)]
        return Padding.fitted(rows, self.axis.bin, np.asarray(is_cut.any(1)), self.options.padding)

    @property
    def air_reading(self) -> float:
        """How far from 0 air reads, after any correction."""
        is_corrected = self.detector.beam_correction is not None
        return 0.0 if is_corrected else float(np.median(np.abs(self._air_level)))

    def upright(self, rows: range) -> Readings:
        """The readings of some rows, as if the axis had no tilt."""
        return self._straightened(rows, self.axis.bin, self.tilt, self.options.curved)

    @cached_property
    def stretch(self) -> float:
        """By this much a flat detector's bins are wider, if it is to see what a curved one does."""
        if not self.options.curved:
            return 1.0
        angle = max(self.axis.bin, self.bins - 1 - self.axis.bin) / self.focal
        if angle > _WIDEST_FAN:
            raise InputError(
                f"The curved detector would reach {math.degrees(angle):.0f}° from the axis. "
                "Check bin_width and the distances."
            )
        return math.tan(angle) / angle

    def corrections(self) -> dict[str, Any]:
        detector, padding = self.detector, self.padding
        found = {
            "signed_counts": detector.is_wrapped and "read as unsigned",
            "flat_series": detector.flat and detector.flat.count > 1 and detector.flat.count,
            **self._of_the_air(),
            "beam_slant": detector.slant is not None and round(float(np.ptp(detector.slant)), 3),
            "shaded_bins": any(detector.shaded) and [*detector.shaded],
            "clipped_at": detector.ceiling,
            "largest_shift": self.shifts is not None and round(float(abs(self.shifts).max()), 2),
            "curved": self.options.curved,
            "tilt": self.tilt,
            "clockwise": self.is_clockwise,
            "padding": padding and [padding.before, padding.after],
        }
        return {name: value for name, value in found.items() if value}

    def doubts(self) -> list[str]:
        detector, found = self.detector, []
        if alignment.are_out_of_order(self.sample, self.angles):
            found.append(
                "The views seem to be out of order: those at neighbouring angles are not alike. "
                "Files are read by their names, so list the angles in that order."
            )
        if self.axis.error > _UNSURE:
            amount = (
                f"by {self.axis.error:.2g} bins" if math.isfinite(self.axis.error) else "by far"
            )
            found.append(
                f"The rotation axis is uncertain: bin {self.axis.bin:g} may be off {amount}, as no "
                "opposite views confirm it. Give axis= if you know it."
            )
        if self.padding and self.options.padding is None:
            found.append(
                "The scan is truncated: the object is wider than the detector. It is reconstructed "
                "on a wider grid, but all values may be off by a tenth or more. If the detector's "
                "ends do see air, check the flat fields, or set padding=0."
            )
        if detector.ceiling:
            found.append(
                f"{detector.clipped_share:.0%} of the values are clipped at {detector.ceiling:g}. "
                "If the open beam is too, its level is guessed so that the main material comes out "
                "even, and all values may be off. A shorter exposure avoids that."
            )
        has_a_beam = detector.flat or detector.white_level or detector.edges.is_air.any()
        if detector.is_counts and not has_a_beam:
            found.append(
                "There are no flat fields, and no air at the detector's ends to stand in for them. "
                "If the scan is truncated, the image is wrong. Give flat=."
            )
        if self.is_clockwise and self.options.clockwise is None:
            found.append(
                "The table turned the other way (clockwise), so the angles are negated. If instead "
                "the bins run backwards, the image is mirrored. clockwise=true turns this note off."
            )
        return found

    def _of_the_air(self) -> dict[str, Any]:
        if (level := self.detector.beam_correction) is None:
            return {}
        if self.detector.is_counts or (self.options.air and abs(level).max() < _DARKEST):
            return {"beam_by_the_air": np.exp([-level.max(), -level.min()]).round(3).tolist()}
        return {"air_level": float(f"{np.median(level):.4g}")}

    @cached_property
    def _axis_and_tilt(self) -> tuple[Axis, float]:
        axis, tilt = self.options.axis, self.options.tilt
        if axis is not None:
            return Axis(axis), tilt or 0.0
        may_lean = tilt != 0 and len(self.rows) > 1 and not self.options.rise
        if may_lean and (line := fitted_tilt(self._axes_at, tilt)):
            return Axis(round(line[0], 2)), tilt or float(f"{line[1]:.4g}")
        found, stated = self._estimate(self.sample), self.detector.stated_axis
        if found.error > _UNSURE and stated is not None and 0 < stated < self.bins - 1:
            found = Axis(stated, 0.0 if abs(stated - found.bin) < found.error else found.error)
        return Axis(round(found.bin, 2), found.error), tilt or 0.0

    def _straightened(
        self, rows: range, axis: float, tilt: float, is_curved: bool | None = False
    ) -> Readings:
        """As a flat and upright detector would have read them."""
        if not (tilt or is_curved):
            return self._steady(rows)
        t, height = np.arange(self.bins) - axis, self.detector.frames.shape[1]
        wanted = places = np.array(rows)[:, None]
        if is_curved:
            fan = np.arctan(t * self.stretch / self.focal)
            t, level = fan * self.focal, self.options.middle_row
            if self.options.beam == "cone":  # its rows lie on a cylinder
                level = (height - 1) / 2 if level is None else level
                places = level + (wanted - level) * np.cos(fan)
        width = self.options.bin_width or 1.0
        rise = -tilt * (width / (self.options.row_height or width)) ** 2 * t
        if abs(tilt) > _STEEPEST_TURN or abs(rise).max() > height / 4:
            rise = np.zeros_like(t)  # a level ray would leave so low a detector
        places, margin = places + rise, 2 * bool((places + rise != wanted).any())
        first, last = math.floor(places.min()) - margin, math.ceil(places.max()) + margin
        read = range(min(max(first, 0), height - 1), max(min(last + 1, height), 1))
        bins = axis + t + tilt * (wanted - self._middle)
        return self._steady(read).resampled(
            lambda values, order: straightened(values, places - read.start, bins, order)
        )

    def _steady(self, rows: range) -> Readings:
        readings = self.detector.readings(rows)
        if (shifts := self.shifts) is None:
            return readings
        return readings.resampled(lambda values, order: shifted(values, shifts, order))

    def _axes_at(self, axis: float, tilt: float) -> dict[float, Axis]:
        rows = self._rows_with_an_object
        views = (self._straightened(range(row, row + 1), axis, tilt).integrals for row in rows)
        return {row - self._middle: self._estimate(y) for row, y in zip(rows, views, strict=True)}

    @cached_property
    def _rows_with_an_object(self) -> list[int]:
        spread = self.detector.spread_rows(9, self.detector.occupied_rows)
        rows = [*filter(self.detector.is_usable, spread)]
        contrasts = np.array([self._row(row).mean(1).std() for row in rows])
        return [row for row, c in zip(rows, contrasts, strict=True) if c >= contrasts.max() / 5]

    @property
    def _middle(self) -> float:
        return (self.rows[0] + self.rows[-1]) / 2

    @property
    def _is_offset(self) -> bool:
        off_centre = abs(self.axis.bin - (self.bins - 1) / 2)
        return off_centre > _WIDE_OFFSET * self.bins and is_full_turn(self.angles)

    @property
    def _air_level(self) -> Floats | float:
        level = self.detector.edges.air_level
        return 0.0 if level is None else level

    @property
    def _above_air(self) -> Values:
        return np.asarray(self.detector.overview - np.reshape(self._air_level, (-1, 1)))

    @property
    def _upright_sample(self) -> Values:
        row = range(self.detector.typical_row, self.detector.typical_row + 1)
        if not self.tilt:
            return self.sample
        return self._straightened(row, self.axis.bin, self.tilt).integrals

    def _row(self, row: int) -> Values:
        if row not in self._rows_read:
            self._rows_read[row] = self._steady(range(row, row + 1)).integrals
        return self._rows_read[row]

    def _estimate(self, sinograms: Values) -> Axis:
        return estimate_axis(sinograms, self.angles, self.is_fan, self.focal)
