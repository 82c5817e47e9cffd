"""A survey in words: what is corrected, and what stays in doubt."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from deviopt.tomography.measured.corrections import alignment
from deviopt.tomography.measured.corrections.deciding import UNSURE
from deviopt.tomography.measured.corrections.frames import Frames
from deviopt.tomography.measured.corrections.survey import Survey

_DARKEST = 50  # a larger line integral is not of a beam
_CUPPED = 0.15


def corrections_in(survey: Survey, frames: Frames) -> dict[str, Any]:
    padding, slant, shifts = survey.padding, survey.slant, survey.shifts
    found = {
        "signed_counts": frames.is_wrapped and "read as unsigned",
        "flat_series": frames.flat and frames.flat.count > 1 and frames.flat.count,
        **_of_the_air(survey, frames),
        "beam_slant": slant is not None and round(float(np.ptp(slant)), 3),
        "shaded_bins": any(survey.shaded) and [*survey.shaded],
        "clipped_at": survey.ceiling,
        "largest_shift": shifts is not None and round(float(abs(shifts).max()), 2),
        "curved": frames.options.curved,
        "tilt": survey.tilt,
        "clockwise": survey.is_clockwise,
        "padding": padding and [padding.before, padding.after],
        "hardening": [*survey.hardening],
    }
    return {name: value for name, value in found.items() if value}


def doubts_in(survey: Survey, frames: Frames) -> Iterator[str]:
    options, axis = frames.options, survey.axis
    if alignment.are_out_of_order(survey.sample, survey.angles):
        yield (
            "The views seem to be out of order: those at neighbouring angles are not alike. "
            "Files are read by their names, so list the angles in that order."
        )
    if axis.error > UNSURE:
        amount = f"by {axis.error:.2g} bins" if math.isfinite(axis.error) else "by far"
        yield (
            f"The rotation axis is uncertain: bin {axis.bin:g} may be off {amount}, as no "
            "opposite views confirm it. Give axis= if you know it."
        )
    if survey.padding and options.padding is None:
        yield (
            "The scan is truncated: the object is wider than the detector. It is reconstructed "
            "on a wider grid, but all values may be off by a tenth or more. If the detector's "
            "ends do see air, check the flat fields, or set padding=0."
        )
    if survey.ceiling:
        share = (frames.stored(range(row := frames.typical_row, row + 1)) == survey.ceiling).mean()
        yield (
            f"{share:.0%} of the values are clipped at {survey.ceiling:g}. "
            "If the open beam is too, its level is guessed so that the main material comes out "
            "even, and all values may be off. A shorter exposure avoids that."
        )
    if survey.is_counts and not (frames.flat or frames.white_level or survey.has_air):
        yield (
            "There are no flat fields, and no air at the detector's ends to stand in for them. "
            "If the scan is truncated, the image is wrong. Give flat=."
        )
    if survey.is_clockwise and options.clockwise is None:
        yield (
            "The table turned the other way (clockwise), so the angles are negated. If instead "
            "the bins run backwards, the image is mirrored. clockwise=true turns this note off."
        )
    # Line integrals have been processed already.
    if survey.is_counts and options.hardening is None and survey.cupping > _CUPPED:
        yield (
            "The image is cupped: its main material is darker in the middle, as if the longest "
            f"rays read {survey.cupping:.0%} too little. Beam hardening and scatter do that. "
            "hardening=true corrects it, and hardening=false turns this note off."
        )


def _of_the_air(survey: Survey, frames: Frames) -> dict[str, Any]:
    if (level := survey.beam) is None:
        return {}
    if survey.is_counts or (frames.options.air and abs(level).max() < _DARKEST):
        return {"beam_by_the_air": np.exp([-level.max(), -level.min()]).round(3).tolist()}
    return {"air_level": float(f"{np.median(level):.4g}")}
