"""The check of a reconstruction in plain words and figures."""

import math
from typing import Any

from deviopt.solvers.stopping import ACCURACY
from deviopt.tomography.measured.causes import causes_of, misplaced_source
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.measured.scan import MeasuredScan

FITS, DOUBTFUL = "the image fits the data", "the image fits the data, but heed the warnings"
MISFITS, UNCHECKED = "the image does not fit the data", "not checked"
UNFINISHED = "the image fits the data, but the solver has not converged"
_MANY_LOST, _MANY_STARVED = 0.02, 0.002  # of the readings
_FINE_GRID = 128  # bins; a coarser grid fits less well, in proportion
_FOR_A_TILT = 1.5  # resampling the views misplaces sharp edges a little
_FOR_A_CONE = 1.5  # its prior also smooths across the slices, which rounds off a small object
_FOR_FBP = 3  # it does not try to fit the data, and it also stands in around a region


def check_of(
    fit: Fit | None,
    scan: MeasuredScan,
    method: dict[str, Any],
    doubts: list[str],
    stops_early: bool = False,
) -> dict[str, Any]:
    """The verdict and its figures. Its warnings are the `doubts`, and then its own.

    With `stops_early`, the solver is not meant to converge.
    """
    if fit is None:
        return {"verdict": UNCHECKED, "warnings": doubts}
    lost, found = (fit.starved + fit.missing) / fit.readings, [*doubts]
    is_starved = fit.starved > _MANY_STARVED * fit.readings
    if lost > _MANY_LOST or is_starved:
        of_metal = " Any metal that stopped the beam is denser than it looks." if is_starved else ""
        found.append(
            f"{lost:.1%} of the readings are starved, hidden, dead or missing. They were masked or "
            f"filled in, so the image may have streaks along them.{of_metal}"
        )
    leniency = max(_FINE_GRID * scan.options.binning / scan.bins, 1)
    is_rough, is_cone = method["solver"] == "fbp" or scan.options.roi, scan.options.is_volume
    leniency *= _FOR_FBP if is_rough else _FOR_A_CONE if is_cone else 1
    leniency *= _FOR_A_TILT if scan.survey.tilt else 1
    run = {} if method["solver"] == "fbp" else _convergence(fit, method)
    is_unfinished = not (run.get("converged", True) or stops_early)
    if is_unfinished and method.get("accuracy"):  # a tolerance warns for itself, if it is not met
        found.append(_unfinished(fit, method))
    is_wrong = fit.excess > leniency
    causes = causes_of(fit, leniency, scan, method) if is_wrong else []
    if not is_wrong and (cause := misplaced_source(scan)):
        is_wrong, causes = True, [cause]
    if is_wrong:
        named = "; ".join(causes)
        found.append(f"The image does not fit the data, and may be wrong. Likely causes: {named}.")
    return {
        "verdict": MISFITS
        if is_wrong
        else UNFINISHED
        if is_unfinished
        else DOUBTFUL
        if found
        else FITS,
        **run,
        "rows_checked": fit.rows,
        "masked_or_filled": _rounded(lost),
        "starved": _rounded(fit.starved / fit.readings),
        "worst_row": fit.row,
        "residual_over_noise": _rounded(fit.residual_over_noise),
        "misfit": _rounded(fit.misfit),
        "worst_view": fit.view * scan.options.view_step,
        "view_misfit": _rounded(fit.view_misfit),
        "worst_bin": fit.bin,
        "bin_misfit": _rounded(fit.bin_misfit),
        **({"cupping": scan.survey.cupping} if scan.survey.cupping else {}),
        "warnings": found,
    }


def _convergence(fit: Fit, method: dict[str, Any]) -> dict[str, Any]:
    judged = {}
    if len(fit.judged):
        percent, *ends = map(int, fit.judged)
        judged["error_is_of"] = (
            f"the {percent}% of the voxels that all views see. Those fill the field of view in "
            "slices {} to {}, and narrow to nothing beyond slices {} and {}".format(*ends)
        )
    return {
        "iterations": fit.iterations,
        "estimated_error": _rounded(fit.error) if math.isfinite(fit.error) else None,
        **judged,
        "converged": fit.error <= (method.get("accuracy") or ACCURACY),
    }


def _unfinished(fit: Fit, method: dict[str, Any]) -> str:
    left = f"an estimated error of {fit.error:.2%}" if fit.error < 1 else "an unknown error"
    fix = "Raise iterations" if fit.iterations >= method["iterations"] else "Choose another solver"
    return (
        f"{method['solver']} has not converged: {fit.iterations} iterations leave {left}. {fix}. "
        "A stronger prior helps too, above all on few views or a short arc."
    )


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
