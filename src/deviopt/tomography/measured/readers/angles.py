"""Angle lists, as people save them."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from deviopt.errors import InputError
from deviopt.io.arrays import MAX_FRAMES, Floats
from deviopt.io.tables import Table, read_cells, unit_in
from deviopt.storage.files import reading

_ANGLE_COLUMN = re.compile(r"angle|theta|θ|phi|omega|rot|tilt|deg|rad|winkel|°", re.I)
_INDEX_COLUMN = re.compile(r"\W*(index|idx|i|n|no|nr|number|frame|view|image|projection)\W*", re.I)
_GOLDEN_STEPS = np.pi * (np.sqrt(5) - 1) * np.array([0.5, 1, (np.sqrt(5) - 1) / 2])


def listed_angles(path: Path, units: str | None) -> tuple[Floats, str | None]:
    """The numbers in a text or `.npy` file, and their units if those are given or named there."""
    if path.suffix.lower() == ".npy":
        with reading(path, "NumPy"):
            return as_numbers(np.load(path, mmap_mode="r"), str(path)), units
    table = read_cells(path, "angles", may_be_a_list=True)
    values = table.numbers(column := _angle_column(table), "angle")
    hints = " ".join({*map(unit_in, table.cells(column))}), table.names[column], table.header
    return values, units or next(filter(None, map(_units_in, hints)), None)


def to_radians(values: ArrayLike, units: str | None, source: str) -> Floats:
    """Convert from "degrees" or "radians". Without units, the range must leave no doubt."""
    angles = as_numbers(values, source)
    if units is not None and _units_in(units) is None:
        raise InputError(f"angle_units must be degrees or radians, not {units!r}.")
    if units is None:
        span, step = np.ptp(angles), np.abs(np.diff(angles[:2]))
        is_golden = np.isclose(step[:, None], _GOLDEN_STEPS, atol=1e-3).any()
        if not (0.5 <= span <= 2.1 * np.pi or (span >= 30 and not is_golden)):
            raise InputError(
                f"The angles in {source} span {span:.4g}, which could be degrees or radians. "
                "Set angle_units=degrees or angle_units=radians."
            )
        units = "degrees" if span >= 30 else "radians"
    return np.deg2rad(angles) if _units_in(units) == "degrees" else angles


def as_numbers(values: ArrayLike, source: str) -> Floats:
    if isinstance(values, np.ndarray) and values.size > MAX_FRAMES:
        raise InputError(f"{source} has more angles than the size limit of {MAX_FRAMES:,}.")
    try:
        angles = np.atleast_1d(np.array(values, dtype=np.float64).squeeze())
    except (TypeError, ValueError) as error:
        raise InputError(f"The angles in {source} are not a list of numbers.") from error
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise InputError(f"The angles in {source} must be one list of finite numbers.")
    return angles


def _units_in(text: str) -> str | None:
    is_degrees = re.search(r"(?<![a-z])(deg(rees?)?|grad)(?![a-z])|°", text, re.I)
    is_radians = re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", text, re.I)
    return None if bool(is_degrees) == bool(is_radians) else "degrees" if is_degrees else "radians"


def _angle_column(table: Table) -> int:
    width = len(table.names)
    named = [column for column, name in enumerate(table.names) if _ANGLE_COLUMN.search(name)]
    numeric = [column for column in range(width) if not table.is_text(column)]
    if len(named) == 1:
        return named[0]
    if width == 1 and _INDEX_COLUMN.fullmatch(table.names[0]):
        raise InputError(f"{table.path} has only the column {table.names[0]!r}. Add the angles.")
    if len(numeric) == 1 or width == 1:
        return [*numeric, 0][0]
    indices = ([str(i + first) for i in range(len(table.rows))] for first in (0, 1))
    if len(numeric) == 2 and table.cells(numeric[0]) in indices:
        return numeric[1]
    raise InputError(
        f"{table.path} has {width} columns, and its header does not say which holds the angles. "
        "Name that one 'angle', or remove the others."
    )
