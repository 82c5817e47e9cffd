"""How a scan's line integrals follow thickness: less an offset, or bent by a beam that hardens."""

from dataclasses import replace
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import Values
from deviopt.tomography.measured.corrections.cupping import Evening, evened
from deviopt.tomography.measured.corrections.readings import Readings
from deviopt.tomography.measured.corrections.survey import Survey
from deviopt.tomography.projectors import Geometry
from deviopt.tomography.projectors.redundancy import view_shares

_EXPLAINS = 0.6  # of the unevenness, at most, is left by a term that is believed
_FEWEST_VIEWS = 40


def with_response(
    survey: Survey, geometry: Geometry, row: Readings, hardening: Any, is_a_circle: bool
) -> Survey:
    """Judged from one row. `hardening` is the user's setting."""
    angles, y, offset = geometry.angles, row.integrals[0].numpy(force=True), 0.0
    can_tell = is_a_circle and not (survey.padding or row.is_starved.any())
    can_tell &= len(angles) >= _FEWEST_VIEWS and view_shares(angles, np.pi)[0].sum() > 0.95 * np.pi

    def evened_by(term: Values) -> Evening | None:
        return evened(geometry, y, [term]) if can_tell else None

    longest = np.percentile(y, 98)
    if row.lacks_its_flat is not None and row.lacks_its_flat.any():
        found = evened_by(lacking := row.lacks_its_flat[0].float().numpy(force=True))
        offset = float(f"{max(found.amounts[0], 0):.3g}") if found and found.left < 0.9 else 0.0
        y = y + offset * lacking
    if hardening and hardening is not True:
        return replace(survey, offset=offset, hardening=tuple(map(float, hardening)))
    bend = evened_by(y.clip(0) ** 2)
    if not hardening:
        gain = max(bend.amounts[0] * longest, 0) if bend and bend.left <= _EXPLAINS else 0.0
        return replace(survey, offset=offset, cupping=float(f"{gain / (1 + gain):.2g}"))
    if bend is None:
        raise InputError(
            "hardening=true needs a whole scan of a solid object that is mostly of one "
            "material. Give the coefficients instead, as in hardening=[0.1]."
        )
    return replace(survey, offset=offset, hardening=tuple(float(f"{a:.4g}") for a in bend.amounts))
