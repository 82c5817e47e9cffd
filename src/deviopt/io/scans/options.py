"""How to read a measured scan: what the user says, a geometry file, and the scan's own file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import yaml
from numpy.typing import ArrayLike

from deviopt.errors import InputError, require_count, require_positive
from deviopt.files import PathLike, reading
from deviopt.io.scans.formats import RawScan
from deviopt.io.tables import read_text

LENGTHS = ("bin_width", "source_distance", "detector_distance")
_CONE_NUMBERS = ("row_height", "middle_row", "rise")
_GEOMETRY_KEYS = ("angles", "angle_units", "axis", *LENGTHS, "beam", *_CONE_NUMBERS)


@dataclass(frozen=True)
class ScanOptions:
    """How to read a scan. What is None comes from `geometry`, the scan's file or its values.

    Args:
        angles: A file, or the numbers.
        angle_units: "degrees" or "radians".
        geometry: A YAML or JSON file with any of the settings that describe the scanner.
        axis: The bin, counted from 0, that the rotation axis projects onto.
        bin_width: In mm, at the detector. A fan beam has both distances too, in mm from the axis.
        values: "counts" or "line_integrals".
        flat: A file or folder of flat fields; `dark` likewise.
        layout: For an array, "projections" (views, rows, bins) or "sinograms" (rows, views, bins).
        rings: The width in bins of the ring filter; True means 11.
        view_step: Keep every n-th view.
        rows: One detector row, or [first, after the last].
        beam: "cone" reconstructs all rows together, as a volume. With "parallel" or "fan", and by
            default, each row is a scan of its own. The settings that follow are for a cone.
        row_height: In mm, at the detector. By default `bin_width`.
        middle_row: The row that is level with the source. By default the detector's middle.
        rise: For a helix, the mm by which the source rises as the angle grows by a turn.
        binning: Merge so many rows, and so many bins. Other settings count them unbinned.
        roi: For slices, rows and columns of the volume, [first, after the last] or None for all.
    """

    angles: PathLike | ArrayLike | None = None
    angle_units: str | None = None
    geometry: PathLike | None = None
    axis: float | None = None
    bin_width: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    values: str | None = None
    flat: PathLike | None = None
    dark: PathLike | None = None
    layout: str | None = None
    rings: int = 0
    view_step: int = 1
    rows: int | tuple[int, int] | list[int] | None = None
    beam: str | None = None
    row_height: float | None = None
    middle_row: float | None = None
    rise: float | None = None
    binning: int = 1
    roi: Sequence[Sequence[int] | None] | None = None


def completed(given: ScanOptions, raw: RawScan) -> ScanOptions:
    """Fill in the options from the geometry file and then the scan's own, and check them."""
    options = given
    for source in (_read_geometry(given.geometry), raw.settings):
        missing = {key: value for key, value in source.items() if getattr(options, key) is None}
        if "angles" in source and "angles" not in missing:
            missing.pop("angle_units", None)  # they describe a list that is not used
        options = replace(options, **missing)
    for name, choices in (
        ("values", ("counts", "line_integrals")),
        ("layout", ("projections", "sinograms")),
        ("beam", ("parallel", "fan", "cone")),
    ):
        if getattr(options, name) not in (None, *choices):
            raise InputError(
                f"{name} must be {' or '.join(choices)}, not {getattr(options, name)!r}."
            )
    require_count("view_step", options.view_step)
    if not isinstance(options.rings, bool):
        require_count("rings", options.rings, least=0)
    numbers: dict[str, Any] = {
        name: require_positive(name, value, or_zero=name in ("axis", "detector_distance"))
        for name in ("axis", *LENGTHS, "row_height")
        if (value := getattr(options, name)) is not None
    }
    _check_beam(options)
    if numbers.get("axis", 0) > max(raw.frames.shape[1:]):
        raise InputError(f"axis={options.axis} is off the detector. Give a bin, counted from 0.")
    return replace(options, **numbers)


def _check_beam(options: ScanOptions) -> None:
    lengths = [getattr(options, name) is not None for name in LENGTHS]
    if options.beam == "parallel" and any(lengths[1:]):
        raise InputError("A parallel beam has no distances. Leave them out, or set beam=fan.")
    if (options.beam in ("fan", "cone") or any(lengths[1:])) and not all(lengths):
        raise InputError(
            f"A {options.beam or 'fan'} beam needs all of {', '.join(LENGTHS)}, in mm."
        )
    require_count("binning", options.binning)
    for name in (*_CONE_NUMBERS, "binning", "roi"):
        value = getattr(options, name)
        if value != getattr(ScanOptions, name) and options.beam != "cone":
            raise InputError(f"{name}= is for a cone beam. Set beam=cone, or leave it out.")
        is_number = isinstance(value, Real) and math.isfinite(value)
        if name in _CONE_NUMBERS and not (value is None or is_number):
            raise InputError(f"{name} must be a finite number, not {value!r}.")


def _read_geometry(file: PathLike | None) -> dict[str, Any]:
    if file is None:
        return {}
    path = Path(file).expanduser()
    with reading(path, "YAML or JSON"):
        text = read_text(path).expandtabs(2)
        contents = {str(key): value for key, value in yaml.safe_load(text).items()}
        if unknown := sorted(contents.keys() - set(_GEOMETRY_KEYS)):
            raise InputError(f"{path} has unknown keys {unknown}. Use {', '.join(_GEOMETRY_KEYS)}.")
        for key in contents.keys() & {"axis", *LENGTHS, *_CONE_NUMBERS}:
            if isinstance(contents[key], str):  # YAML takes 1e-3 and 0,2 for text
                contents[key] = float(contents[key].replace(",", "."))
    if isinstance(contents.get("angles"), str):
        contents["angles"] = path.parent / contents["angles"]
    return contents
