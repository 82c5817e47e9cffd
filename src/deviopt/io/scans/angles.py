"""Angle lists, as people save them."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from deviopt.errors import InputError
from deviopt.files import reading
from deviopt.io.tables import read_text
from deviopt.operators.ray.geometry import Floats

_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(°|deg\w*|rad\w*)?", re.I)
_ANGLE_COLUMN = re.compile(r"angle|theta|θ|phi|omega|rot|tilt|deg|rad|winkel|°", re.I)
_MISSING = re.compile(r"[+-]?(nan|inf\w*)|#?n/?a|null|none", re.I)
_GOLDEN_STEPS = np.pi * (np.sqrt(5) - 1) * np.array([0.5, 1, (np.sqrt(5) - 1) / 2])


def read_angles(path: Path, units: str | None = None) -> Floats:
    """The angles in a text or `.npy` file, in radians. See `to_radians` for `units`."""
    if path.suffix.lower() == ".npy":
        with reading(path, "NumPy"):
            return to_radians(np.load(path, mmap_mode="r"), units, str(path))
    header, values = _parse(read_text(path), path)
    return to_radians(values, units or _units_in(header), str(path))


def to_radians(values: ArrayLike, units: str | None, source: str) -> Floats:
    """Convert from "degrees" or "radians". Without units, the range must leave no doubt."""
    try:
        angles = np.atleast_1d(np.array(values, dtype=np.float64).squeeze())
    except (TypeError, ValueError) as error:
        raise InputError(f"The angles in {source} are not a list of numbers.") from error
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise InputError(f"The angles in {source} must be one list of finite numbers.")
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


def _units_in(text: str) -> str | None:
    is_degrees = re.search(r"(?<![a-z])(deg(rees?)?|grad)(?![a-z])|°", text, re.I)
    is_radians = re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", text, re.I)
    return None if bool(is_degrees) == bool(is_radians) else "degrees" if is_degrees else "radians"


def _parse(text: str, path: Path) -> tuple[str, list[float]]:
    """The words that may name the units, and the numbers."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")
    header: list[str] = []
    lines: dict[int, str] = {}
    for number, raw in enumerate(text.splitlines(), 1):
        line = raw.strip().strip("\x1a[]")
        cells = re.split(r"[\s,;|]+", line.replace('"', " ").strip(" \t,;"))
        if not any(cells):
            continue
        is_comment = line.startswith(("#", "%", "//")) and not _MISSING.fullmatch(line)
        is_words = not any(pattern.fullmatch(cells[0]) for pattern in (_NUMBER, _MISSING))
        has_label = is_words and len(cells) > 1 and _ANGLE_COLUMN.search("".join(header[-1:]))
        if not lines and (
            is_comment or (is_words and not (has_label and _NUMBER.fullmatch(cells[-1])))
        ):
            header.append(line)
        elif not is_comment:
            lines[number] = line.partition(" #")[0]
    if not lines:
        raise InputError(f"{path} holds no angles. Write one number on each line.")

    names = header[-1].lstrip("#%/ ") if header else ""
    separator = _separator(list(lines.values()), names, path)
    rows = {number: _split(line, separator) for number, line in lines.items()}
    column, hint = _angle_column(list(rows.values()), _split(names, separator), path)
    values = []
    for number, row in rows.items():
        for cell in [*row[column:], ""][:1] if column is not None else row:
            if not (match := _NUMBER.fullmatch(cell)):
                raise InputError(f"Line {number} of {path} has {cell[:20]!r}, which is no angle.")
            values.append(float(match[1].replace(",", ".")))
            hint = match[2] or hint
    return hint if _units_in(hint) else " ".join(header), values


def _separator(lines: list[str], names: str, path: Path) -> str:
    """What divides a line's cells. A comma may instead be a decimal mark."""
    body = "\n".join(lines)
    if found := next((mark for mark in ";\t|" if mark in body), None):
        return found
    if "," not in body:
        return " "
    if any(mark in body for mark in ('"', ".", ", ")) or all(line.endswith(",") for line in lines):
        return ","
    if all(cell.count(",") <= 1 for cell in body.split()):
        pairs = [line.split(",") for line in lines if re.fullmatch(r"\d+,\d+", line)]
        if len(pairs) < max(len(lines), 2) or any(re.match(r"0\d", pair[1]) for pair in pairs):
            return " "
        whole, rest = np.array(pairs, dtype=float).T
        if (np.diff(whole) != 1).any() or (rest == rest[0]).all():
            return " "
        if names.count(",") != 1:
            raise InputError(
                f"In {path}, a line such as {lines[1]!r} could be one angle with a decimal comma "
                "or an index and an angle. Use a decimal point, or the header 'index,angle'."
            )
    return ","


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"\s+(?=°|deg|rad|[(\[])", "", line)
    [cells] = csv.reader([line.rstrip(separator)], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _angle_column(rows: list[list[str]], names: list[str], path: Path) -> tuple[int | None, str]:
    """The column and its name, or None if every cell is an angle."""
    width = max(map(len, rows))
    if width == 1 or len(rows) == 1:
        return None, ""
    named = [i for i, name in enumerate(names) if _ANGLE_COLUMN.search(name)]
    if len(named) == 1 and len(names) == width:
        return named[0], names[named[0]]
    if width == 2 and [row[0] for row in rows] in (
        [str(i + first) for i in range(len(rows))] for first in (0, 1)
    ):
        return 1, ""
    raise InputError(
        f"{path} has {width} columns, and its header does not say which holds the angles. "
        "Name that one 'angle', or remove the others."
    )
