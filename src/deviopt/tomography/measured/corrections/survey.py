"""What a few rows show about a whole scan. Each finding gives way to the user's own setting."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from deviopt.io.arrays import Floats, Values
from deviopt.tomography.measured.corrections import alignment
from deviopt.tomography.measured.corrections.detector import Detector, Readings
from deviopt.tomography.measured.corrections.edges import Padding
from deviopt.tomography.measured.corrections.estimates import Axis, estimate_axis
from deviopt.tomography.measured.corrections.tilt import fitted_tilt, straightened
from deviopt.tomography.projectors.redundancy import is_full_turn

_WIDE_OFFSET = 0.1  # of the detector; beyond it, a full turn may be meant to widen the field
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
        rows = sorted({self.rows[int(share * len(self.rows))] for share in (0.25, 0.5, 0.75)})
        return np.concatenate([self._row(row) for row in rows])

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
        return self._straightened(rows, self.axis.bin, self.tilt)

    def corrections(self) -> dict[str, Any]:
        """Those that are made, as plain values."""
        detector, padding, level = self.detector, self.padding, self.detector.beam_correction
        found = {
            "signed_counts": detector.is_wrapped and "read as unsigned",
            "flat_series": detector.flat and detector.flat.count > 1 and detector.flat.count,
            "beam_by_the_air": level is not None
            and np.exp([-level.max(), -level.min()]).round(3).tolist(),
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
        if detector.is_counts and not detector.flat and not detector.edges.is_air.any():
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

    @cached_property
    def _axis_and_tilt(self) -> tuple[Axis, float]:
        axis, tilt = self.options.axis, self.options.tilt
        if axis is not None:
            return Axis(axis), tilt or 0.0
        may_lean = tilt != 0 and len(self.rows) > 1 and not self.options.rise
        if may_lean and (line := fitted_tilt(self._axes_at, tilt)):
            return Axis(round(line[0], 2)), tilt or float(f"{line[1]:.4g}")
        found = self._estimate(self.sample)
        return Axis(round(found.bin, 2), found.error), tilt or 0.0

    def _straightened(self, rows: range, axis: float, tilt: float) -> Readings:
        if not tilt:
            return self.detector.readings(rows)
        t, middle = np.arange(self.bins) - axis, self._middle
        wanted, height = np.array(rows)[:, None], self.detector.frames.shape[1]
        width = self.options.bin_width or 1.0
        rise = -tilt * (width / (self.options.row_height or width)) ** 2 * t
        if abs(tilt) > _STEEPEST_TURN or abs(rise).max() > height / 4:
            rise = np.zeros_like(t)  # a level ray would leave so low a detector
        margin = math.ceil(abs(rise).max()) + 2 if rise.any() else 0
        read = range(max(rows.start - margin, 0), min(rows.stop + margin, height))
        places = wanted - read.start + rise, np.arange(self.bins) + tilt * (wanted - middle)
        leaning = self.detector.readings(read)
        starved = straightened(leaning.is_starved.view(np.uint8), *places, order=0)
        return Readings(
            straightened(leaning.integrals, *places, order=3),
            straightened(leaning.weights, *places, order=0),
            starved.astype(bool),
        )

    def _axes_at(self, axis: float, tilt: float) -> dict[float, Axis]:
        return {
            row - self._middle: self._estimate(
                self._straightened(range(row, row + 1), axis, tilt).integrals
            )
            for row in self._rows_with_an_object
        }

    @cached_property
    def _rows_with_an_object(self) -> list[int]:
        rows = [row for row in self.detector.spread_rows(9) if self.detector.is_usable(row)]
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
        middle = self.rows[len(self.rows) // 2]
        return self.upright(range(middle, middle + 1)).integrals if self.tilt else self.sample

    def _row(self, row: int) -> Values:
        if row not in self._rows_read:
            self._rows_read[row] = self.detector.readings(range(row, row + 1)).integrals
        return self._rows_read[row]

    def _estimate(self, sinograms: Values) -> Axis:
        return estimate_axis(sinograms, self.angles, self.is_fan, self.focal)
