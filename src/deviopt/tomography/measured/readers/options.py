"""How to read a measured scan: what the user says, a geometry file, and the scan's own file."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from deviopt.errors import InputError, require_count, require_one_of, require_positive
from deviopt.storage.files import PathLike
from deviopt.tomography.measured.readers.geometry_file import read_geometry
from deviopt.tomography.measured.readers.hdf5_layouts import DATASETS
from deviopt.tomography.measured.readers.raw import RawScan

LENGTHS = ("bin_width", "source_distance", "detector_distance")
_CONE_NUMBERS = ("row_height", "middle_row", "rise")
_NUMBERS = ("axis", "tilt", *LENGTHS, *_CONE_NUMBERS)
_FLAGS = ("clockwise", "horizontal_axis", "curved")
_MOST_BINS = 1 << 14
_GEOMETRY_KEYS = ("angles", "angle_units", "beam", *_FLAGS, *_NUMBERS, *DATASETS)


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
        tilt: The bins by which the axis moves from one row to the next. `axis` then holds in the
            middle of `rows`. By default both are fitted, and with an `axis` the tilt is 0.
        clockwise: Whether the angles count the other way than `FanBeam`'s do.
        air: Whether to scale each view so that the air beside the object reads as the open beam.
            By default this is done for counts, where they are off.
        padding: The bins to add at each side of the detector, for an object that is wider. By
            default as many as it seems to need.
        dataset: In an HDF5 file, the path of the views, or of the group that holds one scan.
            `flat_dataset`, `dark_dataset` and `angles_dataset` give those of the rest.
        horizontal_axis: Whether the frames lie on their side. By default the views show it.
        shifts: For each view, the bins by which the axis lies beyond its usual place: a file, or
            the numbers. By default jitter is measured, and false leaves it.
        curved: Whether the bins lie on an arc about the source. `bin_width` is along that arc.
        hardening: Corrects a line integral y to y + a·y² + b·y³ + …, given as [a, b, …]. With
            true they are fitted, for an object that is mostly of one material.
        volume: For a parallel beam, whether to reconstruct all rows together, with a prior that
            joins them. `row_height`, `binning` and `roi` then hold as for a cone.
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
    tilt: float | None = None
    clockwise: bool | None = None
    air: bool | None = None
    padding: int | None = None
    dataset: str | None = None
    flat_dataset: str | None = None
    dark_dataset: str | None = None
    angles_dataset: str | None = None
    horizontal_axis: bool | None = None
    shifts: PathLike | ArrayLike | bool | None = None
    curved: bool | None = None
    hardening: Sequence[float] | bool | None = None
    volume: bool | None = None

    @property
    def is_volume(self) -> bool:
        return self.beam == "cone" or bool(self.volume)

    @property
    def datasets(self) -> dict[str, str]:
        return {name: str(path) for name in DATASETS if (path := getattr(self, name)) is not None}


def with_geometry_file(given: ScanOptions) -> ScanOptions:
    if given.geometry is None:
        return given
    return _filled(given, read_geometry(given.geometry, _GEOMETRY_KEYS, _NUMBERS))


def completed(given: ScanOptions, raw: RawScan) -> ScanOptions:
    """Fill in the options from the geometry file and then the scan's own, and check them."""
    options = with_geometry_file(given)
    for name, note in raw.notes.items():
        if getattr(options, name) is None:
            warnings.warn(note, stacklevel=1)
    is_one_row = raw.frames.shape[1] == 1 and raw.settings.get("beam") == "cone"
    options = _filled(options, {"beam": "fan"} if is_one_row else {})
    unused = _CONE_NUMBERS if options.beam not in (None, "cone") else ()
    options = _filled(options, {k: v for k, v in raw.settings.items() if k not in unused})
    for name, choices in (
        ("values", ("counts", "line_integrals")),
        ("layout", ("projections", "sinograms")),
        ("beam", ("parallel", "fan", "cone")),
    ):
        if (value := getattr(options, name)) is not None:
            require_one_of(name, value, choices)
    for name in (*_FLAGS, "air", "volume"):
        if not isinstance(getattr(options, name), bool | None):
            raise InputError(f"{name} must be true or false, not {getattr(options, name)!r}.")
    for name in ("tilt", *_CONE_NUMBERS):
        value = getattr(options, name)
        if not (value is None or (isinstance(value, Real) and math.isfinite(value))):
            raise InputError(f"{name} must be a finite number, not {value!r}.")
    if options.padding is not None:
        require_count("padding", options.padding, least=0)
    require_count("view_step", options.view_step)
    if not isinstance(options.rings, bool):
        require_count("rings", options.rings, least=0)
    for name, most in (("padding", _MOST_BINS), ("rings", max(raw.frames.shape))):
        if (getattr(options, name) or 0) > most:
            raise InputError(f"{name} must be at most {most:,} bins, not {getattr(options, name)}.")
    terms: Any = options.hardening
    are_numbers = isinstance(terms, list | tuple) and all(isinstance(a, Real) for a in terms)
    if not (isinstance(terms, bool | None) or (are_numbers and all(map(math.isfinite, terms)))):
        raise InputError(f"hardening must be true, false or a list of numbers, not {terms!r}.")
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
    if options.curved and not all(lengths):
        raise InputError(f"A curved detector needs all of {', '.join(LENGTHS)}, in mm.")
    if options.volume is not None and any(lengths[1:]):
        raise InputError(
            "volume= is for a parallel beam. With distances, set beam=cone or beam=fan."
        )
    require_count("binning", options.binning)
    for name in (*_CONE_NUMBERS, "binning", "roi"):
        value = getattr(options, name)
        is_read = options.beam == "cone" if name in ("middle_row", "rise") else options.is_volume
        if value != getattr(ScanOptions, name) and not is_read:
            raise InputError(f"{name}= is for a cone beam. Set beam=cone, or leave it out.")


def _filled(options: ScanOptions, source: dict[str, Any]) -> ScanOptions:
    missing = {key: value for key, value in source.items() if getattr(options, key) is None}
    if "angles" in source and "angles" not in missing:
        missing.pop("angle_units", None)  # they describe a list that is not used
    return replace(options, **missing)
