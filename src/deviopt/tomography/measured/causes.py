"""Why an image does not fit its data. A cause is named only if the data support it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from deviopt.tomography.measured.corrections import alignment
from deviopt.tomography.measured.corrections.estimates import estimate_axis
from deviopt.tomography.measured.corrections.shifts import off_the_orbit
from deviopt.tomography.measured.fit import BIN_MISFIT, MISFIT, VIEW_MISFIT, Fit
from deviopt.tomography.measured.miniature import Miniature
from deviopt.tomography.measured.scan import MeasuredScan
from deviopt.tomography.projectors.redundancy import view_shares

_MOVED, _OFF_THE_AXIS = 0.3, 0.7  # bins
_UNEVEN_SUMS = 0.05
_NEGATIVE = 0.15  # of the image's norm
_FEWEST_ROWS = 12
_OTHER_WAY = "a table that turns the other way (set clockwise=)"
_UNKNOWN = "none that was tried explains it, so look at the residual in the preview"


def causes_of(fit: Fit, leniency: float, scan: MeasuredScan, method: dict[str, Any]) -> list[str]:
    """Flaws of single views or bins, and then the first kind of cause that there is evidence of."""
    local = [*_of_views_and_bins(fit, leniency, scan)]
    if local and fit.misfit <= leniency * MISFIT:
        return local
    found = [*_by_opposite_rays(scan)] if scan.is_transmission else []
    if not (found or scan.options.rise or method.get("problem") == "spectral"):
        small = Miniature(scan, fit.row)
        found = _by_trial(small) or [*_by_sums(scan)] or [*_of_the_method(small, fit, method)]
    return [*local, *found] or [_UNKNOWN]


def misplaced_source(scan: MeasuredScan) -> str | None:
    """It is always looked for, since a cone's other errors can hide it in the residual."""
    if scan.options.beam != "cone" or scan.options.rise or len(scan) < _FEWEST_ROWS:
        return None
    row = Miniature(scan, scan.rows.start).better("middle_row", 0.35 * scan.height)
    return None if row is None else _level_with(row)


def _level_with(row: float) -> str:
    return f"a source that is level with about row {row:.0f} (set middle_row=)"


def _of_views_and_bins(fit: Fit, leniency: float, scan: MeasuredScan) -> Iterator[str]:
    if scan.is_transmission and fit.starved and not scan.survey.is_obstructed:
        yield "opaque parts, whose shadows no image can explain"
    elif fit.view_misfit > max(leniency * VIEW_MISFIT, 3 * fit.misfit):
        yield (
            f"some views, above all view {fit.view * scan.options.view_step}, were blocked, blank "
            "or at another angle, or the sample moved"
        )
    if fit.bin_misfit > max(leniency * BIN_MISFIT, 4 * fit.misfit):
        yield f"bin {fit.bin} responds wrongly, which makes a ring (try rings=true)"


def _by_opposite_rays(scan: MeasuredScan) -> Iterator[str]:
    survey, options = scan.survey, scan.options
    if alignment.are_out_of_order(survey.sample, survey.angles):
        yield "views that are out of order"
        return
    if options.axis is not None:
        found = estimate_axis(survey.sample, survey.angles, survey.is_fan, survey.focal)
        if abs(found.bin - scan.axis) > max(_OFF_THE_AXIS, 2 * found.error):
            yield _other_axis(scan, found.bin)
    may_be_wrong = survey.is_fan and options.clockwise is not None
    if may_be_wrong and alignment.turns_the_other_way(
        survey.sample, scan.angles, survey.focal, scan.axis
    ):
        yield _OTHER_WAY


def _other_axis(scan: MeasuredScan, axis: float) -> str:
    return f"a wrong rotation axis: bin {scan.axis:g} was used, and the data suggest {axis:.1f}"


def _by_trial(small: Miniature) -> list[str]:
    """The one change to the geometry that explains the most."""
    scan, near = small.scan, small.pose.nearness
    steps = {"turn": 0.05, "axis": small.binning, "nearness": 0.6 * near or 0.5 / scan.bins}
    steps |= {"middle_row": 0.35 * scan.height} if len(small.rows) > 1 else {}
    tried = [(name, small.better(name, step)) for name, step in steps.items()]
    tried += [("turn", factor) for factor in (0.5, 2, math.pi / 180, 180 / math.pi)]
    tried += [("nearness", -near)]
    good = [(name, v) for name, v in tried if v is not None and small.explains(**{name: v})]
    if not good:
        return []
    name, value = min(good, key=lambda one: small.residual(**{one[0]: one[1]}))
    if name == "turn":
        return [f"wrong angles or angle units: {value:.3g} times those given fit better"]
    if name == "axis":
        return [_other_axis(scan, value)]
    if name == "middle_row":
        return [_level_with(value)]
    if not near:
        return ["a fan or cone beam that was taken for a parallel one"]
    if value < 0:
        return [_OTHER_WAY]
    return [f"wrong distances or bin_width: a fan {value / near:.1f} times as wide fits better"]


def _by_sums(scan: MeasuredScan) -> Iterator[str]:
    """All views of a whole object have nearly the same sum, and their centres lie on a sine."""
    survey = scan.survey
    if not scan.is_transmission:
        sums = scan.frames.stored(range(row := scan.frames.typical_row, row + 1))[0].sum(1)
        if sums.std() > _UNEVEN_SUMS * sums.mean():
            yield "attenuation or a background that is missing or wrong: the views' sums differ"
        return
    if survey.padding or survey.fills_a_wider_field:
        return
    sums = survey.flattened.sum(1)
    shifts = off_the_orbit(survey.flattened, scan.angles, survey.is_fan)
    if sums.std() > (_UNEVEN_SUMS + 0.2 * scan.bins / survey.focal) * abs(sums.mean()):
        yield "wrong flat fields, or very dense parts: the views' sums differ"
    elif shifts is not None and shifts.std() > _MOVED:
        yield f"a sample or a detector that moved, by about {np.ptp(shifts):.0f} bins (see shifts=)"


def _of_the_method(small: Miniature, fit: Fit, method: dict[str, Any]) -> Iterator[str]:
    scan, (residual, x) = small.scan, small.solved(small.pose)
    if method["solver"] == "fbp":
        is_short = view_shares(scan.angles, np.pi)[0].sum() < 0.95 * np.pi
        if is_short or len(scan.angles) < scan.bins / 2:
            yield "FBP needs many views, over at least half a turn (try a solver)"
        elif scan.options.beam == "cone" and residual < fit.misfit / 2:
            yield "too wide a cone for FDK, since a solver's image fits (try one)"
    elif method.get("nonnegative") and x.clamp(max=0).norm() > _NEGATIVE * x.norm():
        yield "an object with negative values (set nonnegative=false)"
    elif residual < fit.misfit / 2:
        is_unfinished = fit.iterations >= method["iterations"]
        yield "too few iterations" if is_unfinished else "too strong a prior: one without it fits"
