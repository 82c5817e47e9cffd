"""The survey of a few rows. Each step sees them as the steps before it correct them.

Each finding gives way to the user's own setting.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from deviopt.errors import InputError
from deviopt.io.arrays import Floats, Values
from deviopt.runtime.devices import set_up_device
from deviopt.tomography.measured.corrections import alignment, starvation
from deviopt.tomography.measured.corrections.edges import Edges, Padding, slant_of_the_beam
from deviopt.tomography.measured.corrections.estimates import Axis, estimate_axis, noise_level
from deviopt.tomography.measured.corrections.fields import look_like_counts
from deviopt.tomography.measured.corrections.frames import ALL, Frames
from deviopt.tomography.measured.corrections.outliers import ceiling_of, shaded_ends
from deviopt.tomography.measured.corrections.readings import Readings, sifted, streamed, uncorrected
from deviopt.tomography.measured.corrections.response import with_response
from deviopt.tomography.measured.corrections.shifts import given_shifts, jitter_in
from deviopt.tomography.measured.corrections.sinograms import are_usable, fill_gaps, places_of
from deviopt.tomography.measured.corrections.straightening import Straightening
from deviopt.tomography.measured.corrections.survey import Survey
from deviopt.tomography.measured.corrections.tilt import fitted_tilt
from deviopt.tomography.measured.plane import plane_of
from deviopt.tomography.projectors.redundancy import is_full_turn

UNSURE = 1.0  # bins, of the axis
_RING_WIDTH = 11
_FAR_FROM_ZERO = 0.05  # of the contrast; air is left so far off in line integrals
_WIDE_OFFSET = 0.1  # of the detector; beyond it, a full turn may be meant to widen the field
_WIDEST_FAN = math.radians(50)
_VIEWS_FOR_A_TILT = 240  # at least; a row that leans is read from many that are stored


def as_given(frames: Frames, angles: Floats) -> Survey:
    """What the settings alone say."""
    options: Any = frames.options
    axis, focal = (frames.bins - 1) / 2 if options.axis is None else options.axis, math.inf
    if options.source_distance is not None:
        focal = (options.source_distance + options.detector_distance) / options.bin_width
    rings = _RING_WIDTH if options.rings is True else int(options.rings)
    return Survey(angles, Axis(axis), focal, bool(options.clockwise), rings=rings)


def surveyed(frames: Frames, angles: Floats) -> Survey:
    survey, overview = _with_counting(frames, _with_values(frames, as_given(frames, angles)))
    survey, edges = _with_beam(frames, survey, overview)
    survey = _with_sample(frames, _with_shifts(frames, survey, edges))
    survey = _with_field(frames, _with_sense(frames, _with_axis(frames, survey)), edges)
    plane, options = plane_of(frames.options, survey, frames.bins, Padding()), frames.options
    row = _row(frames, survey, frames.typical_row)
    return with_response(survey, plane, row, options.hardening, not options.rise)


def overview_rows(frames: Frames) -> list[int]:
    rows = frames.spread_rows(5)
    return rows + [frames.typical_row] * {*rows}.isdisjoint(frames.occupied_rows)


def _with_values(frames: Frames, survey: Survey) -> Survey:
    """Whether they are counts, and if so whether those are shaded or clipped."""
    typical, kind = frames.stored(range(row := frames.typical_row, row + 1)), frames.options.values
    if kind == "line_integrals":
        return survey
    before, after = shaded = (0, 0) if frames.flat else shaded_ends(typical)
    if (
        kind
        or frames.flat
        or frames.dark
        or look_like_counts(typical[..., before : -after or None])
    ):
        return replace(survey, is_counts=True, shaded=shaded, ceiling=ceiling_of(typical))
    return survey


def _with_counting(frames: Frames, survey: Survey) -> tuple[Survey, Values]:
    """How many photons there are. With an overview: a few rows, whose gaps are filled in."""
    blocks = (frames.row(row).to(set_up_device()) for row in overview_rows(frames))
    integrals, signals = zip(*(uncorrected(block, survey) for block in blocks), strict=True)
    y = torch.cat(integrals)
    if survey.is_counts:
        signal, middle = torch.cat(signals), frames.rows[len(frames.rows) // 2]
        arrays = y.numpy(force=True), signal.numpy(force=True)
        gain, beam = starvation.counts_per_photon(*arrays), starvation.open_signal(*arrays)
        dark_noise = frames.dark.scatter(middle) if frames.dark else 0
        starved = starvation.Starvation.judged(arrays[0], gain, beam, dark_noise)
        is_starved, is_usable = starved(y, signal), ~y.isnan()
        is_usable = is_usable if is_starved is None else is_usable & ~is_starved
        usable = arrays[1][is_usable.numpy(force=True)]
        usual, photons = float(np.median(usable)) if usable.size else 1.0, beam / (gain + 1e-30)
        survey = replace(survey, starvation=starved, photons=photons, usual_signal=usual)
        sifted(y, signal, survey)
    y = y[usable_rows] if (usable_rows := are_usable(y)).any() else y
    return survey, fill_gaps(y, places_of(y.isnan())).numpy(force=True)


def _with_beam(frames: Frames, survey: Survey, overview: Values) -> tuple[Survey, Edges]:
    """How the beam differs from the flat field, by the air beside the object."""
    air, edges = frames.options.air, Edges(overview)
    slant = slant_of_the_beam(edges) if (survey.is_counts if air is None else air) else None
    edges = edges if slant is None else Edges(overview - slant)
    beam = level = edges.air_level
    if level is None and air:
        raise InputError("air=true needs air at an end of the detector, and there is none.")
    if level is not None and not air:
        is_far = abs(np.median(level)) > _FAR_FROM_ZERO * edges.contrast
        is_meant = survey.is_counts or (is_far and edges.is_air.mean() > 0.25)
        beam = level if air is None and is_meant and edges.is_beam_off(level) else None
    left = float(np.median(abs(level))) if beam is None and level is not None else 0.0
    survey = replace(survey, slant=slant, beam=beam, air_reading=left, has_air=level is not None)
    return replace(survey, flattened=edges.above_air.mean(0)), edges


def _with_shifts(frames: Frames, survey: Survey, edges: Edges) -> Survey:
    given, count = frames.options.shifts, frames.frames.shape[0]
    if not isinstance(given, bool | None):
        return replace(survey, shifts=given_shifts(given, count, frames.bins)[frames.views])
    if given is False or frames.options.rise or edges.is_air.mean() < 0.9:
        return survey
    return replace(survey, shifts=jitter_in(survey.flattened, survey.angles, survey.is_fan))


def _with_sample(frames: Frames, survey: Survey) -> Survey:
    """A few rows for the estimates, since the middle one alone may be empty."""
    for rows in (frames.rows, frames.occupied_rows):
        chosen = {rows[int(share * len(rows))] for share in (0.25, 0.5, 0.75)}
        if chosen <= {*frames.occupied_rows}:
            break
    y = np.concatenate([_sinogram(frames, survey, row) for row in sorted(chosen)])
    signal, usual = float(np.sqrt(np.square(y, dtype=np.float64).mean())), float(np.median(y))
    return replace(survey, sample=y, noise=noise_level(y), signal=signal, usual_reading=usual)


def _with_axis(frames: Frames, survey: Survey) -> Survey:
    options, axis, tilt = frames.options, survey.axis, frames.options.tilt
    if options.axis is None:
        may_lean = tilt != 0 and len(frames.rows) > 1 and not options.rise
        if may_lean and (line := _leaning_axis(frames, survey)):
            axis, tilt = Axis(round(line[0], 2)), tilt or float(f"{line[1]:.4g}")
        else:
            axis = _upright_axis(frames, survey)
    straightening = _straightening(
        frames, axis.bin, tilt or 0.0, survey.focal if options.curved else None
    )
    return replace(survey, axis=axis, straightening=straightening)


def _upright_axis(frames: Frames, survey: Survey) -> Axis:
    found = estimate_axis(survey.sample, survey.angles, survey.is_fan, survey.focal)
    stated = frames.stated_axis
    if found.error > UNSURE and stated is not None and 0 < stated < frames.bins - 1:
        found = Axis(stated, 0.0 if abs(stated - found.bin) < found.error else found.error)
    return Axis(round(found.bin, 2), found.error)


def _leaning_axis(frames: Frames, survey: Survey) -> tuple[float, float] | None:
    step = len(survey.angles) // _VIEWS_FOR_A_TILT
    views, middle = (
        slice(None, None, step) if step > 1 else ALL,
        (frames.rows[0] + frames.rows[-1]) / 2,
    )

    def is_usable(row: int) -> bool:
        return bool(are_usable(uncorrected(frames.row(row).to(set_up_device()), survey)[0]))

    @cache
    def sinograms(leaning: Straightening | None) -> list[Values]:
        spans, trial = [range(row, row + 1) for row in rows], replace(survey, straightening=leaning)
        found = streamed(frames, trial, spans, set_up_device(), views)
        return [readings.integrals.numpy(force=True) for readings in found]

    def axes_at(axis: float, tilt: float) -> dict[float, Axis]:
        pairs = zip(rows, sinograms(_straightening(frames, axis, tilt)), contrasts, strict=True)
        return {
            row - middle: estimate_axis(y, survey.angles[views], survey.is_fan, survey.focal)
            for row, y, contrast in pairs
            if contrast >= max(contrasts) / 5
        }

    rows = [*filter(is_usable, frames.spread_rows(9, frames.occupied_rows))]
    contrasts = [y.mean(1).std() for y in sinograms(None)]
    return fitted_tilt(axes_at, frames.options.tilt)


def _straightening(
    frames: Frames, axis: float, tilt: float, radius: float | None = None
) -> Straightening | None:
    """`radius` is a curved detector's, in bins."""
    options, width = frames.options, frames.options.bin_width or 1.0
    aspect = width / (options.row_height or width)
    leaning = Straightening((frames.height, frames.bins), frames.rows, axis, tilt, aspect)
    if radius is None:
        return leaning if tilt else None
    if (angle := max(axis, frames.bins - 1 - axis) / radius) > _WIDEST_FAN:
        raise InputError(
            f"The curved detector would reach {math.degrees(angle):.0f}° from the axis. "
            "Check bin_width and the distances."
        )
    level = frames.middle_row if options.beam == "cone" else None
    return replace(leaning, curvature=1 / radius, stretch=math.tan(angle) / angle, level=level)


def _with_sense(frames: Frames, survey: Survey) -> Survey:
    if frames.options.clockwise is not None or not survey.is_fan or frames.options.rise:
        return survey
    y, axis = survey.sample, survey.axis.bin
    if leaning := _straightening(frames, axis, survey.tilt):
        y = _sinogram(frames, replace(survey, straightening=leaning), frames.typical_row)
    is_clockwise = alignment.turns_the_other_way(y, survey.angles, survey.focal, axis)
    return replace(survey, is_clockwise=is_clockwise)


def _with_field(frames: Frames, survey: Survey, edges: Edges) -> Survey:
    """How far the object reaches beyond the detector."""
    given, axis, bins = frames.options.padding, survey.axis.bin, frames.bins
    is_cut = edges.cut_off() | bool(given)
    if abs(axis - (bins - 1) / 2) > _WIDE_OFFSET * bins and is_full_turn(survey.angles):
        is_cut[int(axis > bins / 2)] = (
            False  # the other half of the turn sees what this edge misses
        )
        shadow = np.percentile(edges.above_air, 90, axis=1)[
            :, abs(np.arange(bins) - axis) > bins / 2
        ]
        is_wide = bool(np.percentile(shadow, 95, axis=1).max() > edges.least_object)
        survey = replace(survey, fills_a_wider_field=is_wide)
    if given == 0 or not is_cut.any():
        return survey
    padding = Padding.fitted(edges.above_air[is_cut.any(0)], axis, np.asarray(is_cut.any(1)), given)
    return replace(survey, padding=padding)


def _row(frames: Frames, survey: Survey, row: int) -> Readings:
    return next(streamed(frames, survey, [range(row, row + 1)], set_up_device()))


def _sinogram(frames: Frames, survey: Survey, row: int) -> Values:
    return _row(frames, survey, row).integrals.numpy(force=True)
