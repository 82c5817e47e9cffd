"""Slices from DICOM files."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.pixels import pixel_array

from deviopt.errors import InputError
from deviopt.io.arrays import require_sane_size
from deviopt.io.images.slices import Slice, pseudonym
from deviopt.storage.files import reading

_THICKNESSES = "SliceThickness", "SpacingBetweenSlices"


@dataclass(frozen=True)
class Frame:
    """One image of a series. `read` gives its rescaled values, with NaN for padding."""

    series: tuple[str, int, str]
    """The patient's pseudonym, the series' number and its UID."""
    order: tuple[float, float]
    path: Path
    read: Callable[[], NDArray[np.float64]]
    placement: NDArray[np.float64] | None
    """In mm in the patient's frame: a step along a row, one down a column, and the first pixel."""
    thickness: float = 1.0


def is_dicom(path: Path) -> bool:
    """Whether a file's name or first bytes say DICOM. Old files have no preamble."""
    with reading(path, "DICOM"), path.open("rb") as file:
        head = file.read(132)
    is_bare = head[:2] in (b"\x02\x00", b"\x08\x00") and head[3:4] == b"\x00"
    return head[128:] == b"DICM" or is_bare or path.suffix.lower() in (".dcm", ".ima")


def dicom_slices(paths: Sequence[Path], series: int | None = None) -> list[Slice]:
    """The CT slices among some files. See `dicom_frames`."""
    frames = dicom_frames(paths, ("CT",), series)
    return [Slice(f.series[0], str(f.path), partial(_relative_to_water, f)) for f in frames]


def dicom_frames(
    paths: Sequence[Path], modalities: Sequence[str], series: int | None = None
) -> list[Frame]:
    """The images among some files: series by series, each ordered along its normal.

    Reports, scouts, screenshots and other modalities are passed over. `series` keeps one
    SeriesNumber.
    """
    wanted = " or ".join(modalities)
    frames: list[Frame] = []
    skipped: Counter[str] = Counter()
    units = set()
    for path in paths:
        # pydicom's warnings quote the values that they dislike, patients' names among them.
        with reading(path, "DICOM"), warnings.catch_warnings(action="ignore"):
            header = pydicom.dcmread(path, defer_size=1024, force=True)
            if reason := _reason_to_skip(path, header, modalities):
                skipped[reason] += 1
                continue
            unit = _ct_unit(header)
            if unit in ("HU", "US"):
                frames.extend(_frames(path, header))
            else:
                skipped[f"images whose RescaleType is {unit}, not HU"] += 1
            units.add(unit)
    if not frames:
        found = ", ".join(f"{reason} ({count})" for reason, count in skipped.items())
        raise InputError(f"{paths[0].parent} has DICOM files but no {wanted} slice: only {found}.")
    for unit in sorted(units - {"HU"}):
        fate = "They are read as HU; check that water is 0" if unit == "US" else "They are left out"
        warnings.warn(
            f"Images in {paths[0].parent} have the RescaleType {unit}, not HU. {fate}.",
            stacklevel=1,
        )
    numbers = sorted({frame.series[1] for frame in frames})
    if series is not None and series not in numbers:
        raise InputError(f"There is no {wanted} series {series}. Choose one of {numbers}.")
    frames.sort(key=lambda frame: (frame.series, frame.order))
    return [frame for frame in frames if series in (None, frame.series[1])]


def _relative_to_water(frame: Frame) -> NDArray[np.float32]:
    values = 1 + frame.read() / 1000
    return np.where(np.isnan(values), 0, values).astype(np.float32)


def _reason_to_skip(path: Path, header: Any, modalities: Sequence[str]) -> str | None:
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    if "PixelData" not in header:
        if kind is None or "CT Image Storage" in kind.name:
            raise InputError(f"{path} has no pixels: it is truncated, or not DICOM.")
        return "documents"
    if (modality := header.get("Modality") or "CT") not in modalities:
        return f"{modality} images"
    if "LOCALIZER" in (image_type := header.get("ImageType") or ()):
        return "scouts"
    is_capture = "Secondary Capture" in getattr(kind, "name", "")
    is_picture = is_capture and "RescaleIntercept" not in header
    if is_picture or header.get("SamplesPerPixel", 1) != 1 or "SCREEN SAVE" in image_type:
        return "screenshots"
    return None


def _ct_unit(header: Any) -> str:
    """The standard lets a CT image leave out HU. US means unspecified, and is most often HU too."""
    if (header.get("Modality") or "CT") != "CT":
        return "HU"
    unit = str(_frame_value(header, 0, "PixelValueTransformationSequence", "RescaleType") or "HU")
    unit = unit.strip().upper()[:16]
    return "HU" if unit.startswith(("HOUNSFIELD", "HOUNDSFIELD")) else unit


def _frames(path: Path, header: Any) -> Iterator[Frame]:
    count = int(header.get("NumberOfFrames") or 1)
    require_sane_size(path, (count, header.Rows, header.Columns))
    if count > path.stat().st_size:
        raise InputError(f"{path} declares {count} frames, more than its size allows.")
    patient = pseudonym(str(header.get("PatientID") or path.resolve().parent))
    series = patient, int(header.get("SeriesNumber") or 0), str(header.get("SeriesInstanceUID"))
    for index in range(count):
        lookup = partial(_frame_value, header, index)
        position = lookup("PlanePositionSequence", "ImagePositionPatient")
        axes = lookup("PlaneOrientationSequence", "ImageOrientationPatient") or (1, 0, 0, 0, 1, 0)
        depth = np.dot(np.cross(axes[:3], axes[3:]), position) if position else 0.0
        slope = lookup("PixelValueTransformationSequence", "RescaleSlope")
        intercept = lookup("PixelValueTransformationSequence", "RescaleIntercept")
        rescale = float(slope or 1), float(intercept or 0)
        read = partial(_read_frame, path, index, *rescale, _padding(header))
        order = float(depth), float(header.get("InstanceNumber") or 0)
        placement, spacing = None, lookup("PixelMeasuresSequence", "PixelSpacing")
        if position and spacing:
            placement = np.array([axes[:3], axes[3:], position], float)
            placement[:2] *= np.array(spacing, float)[::-1, None]
        sides = (lookup("PixelMeasuresSequence", key) for key in _THICKNESSES)
        yield Frame(series, order, path, read, placement, abs(float(next(filter(None, sides), 1))))


def _frame_value(header: Any, index: int, group: str, keyword: str) -> Any:
    """A frame's own value, or else the one that all frames share."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    for item in (*own, *header.get("SharedFunctionalGroupsSequence", [])):
        if item.get(group) and keyword in item.get(group)[0]:
            return item.get(group)[0].get(keyword)
    return header.get(keyword)


def _padding(header: Any) -> list[int]:
    """The lowest and highest stored value that mean "outside the field of view", if any do."""
    if (value := header.get("PixelPaddingValue")) is None:
        return []
    ends = [value, header.get("PixelPaddingRangeLimit", value)]
    if header.get("PixelRepresentation") == 1:  # often written as unsigned all the same
        ends = [(end + 2**15) % 2**16 - 2**15 for end in ends]
    return sorted(ends)


def _read_frame(
    path: Path, index: int, slope: float, intercept: float, padding: list[int]
) -> NDArray[np.float64]:
    with reading(path, "DICOM"), warnings.catch_warnings(action="ignore"):
        dataset = pydicom.dcmread(path, defer_size=1024, force=True)
        syntax = dataset.file_meta.get("TransferSyntaxUID")
        if syntax is None:
            is_implicit, _ = dataset.original_encoding
            kinds = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
            dataset.file_meta.TransferSyntaxUID = kinds[bool(is_implicit)]
        # From a path pydicom reads one frame alone, but only out of a regular file.
        is_regular = dataset.preamble and syntax is not None and not syntax.is_deflated
        stored = pixel_array(path if is_regular else dataset, index=index)
    values = stored.astype(np.float64) * slope + intercept
    if padding:
        values[(padding[0] <= stored) & (stored <= padding[1])] = np.nan
    return values
