"""NXtomo, and NeXus files like it: one stack, whose image keys tell views from fields."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io import hdf5
from deviopt.io.arrays import open_array
from deviopt.tomography.measured.readers.hdf5_values import (
    add_pixel_size,
    angles_in,
    list_in,
    number_or_none,
    unit_of,
)
from deviopt.tomography.measured.readers.raw import RawScan, selected

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_ANGLE = re.compile(r"theta|angle|rot|omega", re.I)


def detector_in(entry: Any) -> str | None:
    """The path of the group that has the image keys."""
    if (instrument := entry.get("instrument")) is None or hdf5.is_dataset(instrument):
        return None
    names = sorted(instrument, key=lambda name: name != "detector")
    groups = (name for name in names if hasattr(instrument.get(name), "get"))
    found = (name for name in groups if hdf5.is_dataset(instrument[name].get("image_key")))
    return next((f"instrument/{name}" for name in found), None)


def read_nxtomo(path: Path, file: Any, entry: str) -> RawScan:
    detector = f"{entry}/{detector_in(file[entry or '/'])}"
    frames = open_array(path, f"{detector}/data")
    angles = hdf5.item_in(file, f"{entry}/sample/rotation_angle")
    angles = _only_angles(file[entry or "/"], frames.shape[0]) if angles is None else angles
    settings = {} if angles is None else angles_in(path, angles)
    # The control key sets apart the views that were taken again to check the alignment.
    keys = list_in(path, file.get(f"{detector}/image_key_control", file[f"{detector}/image_key"]))
    if len(counts := {frames.shape[0], len(keys), len(settings.get("angles", keys))}) > 1:
        raise InputError(f"{path} has different numbers of frames, keys and angles: {counts}.")
    views, flat, dark = (
        selected(frames, np.flatnonzero(keys == key)) for key in (_PROJECTION, _FLAT, _DARK)
    )
    if views is None:
        raise InputError(f"{path} holds no projection: no frame has the image key 0.")
    if settings:
        settings["angles"] = settings["angles"][keys == _PROJECTION]
    scan = RawScan("NXtomo", views, flat, dark, settings)
    scan.views_before_flats = np.cumsum(keys == _PROJECTION)[keys == _FLAT]
    scan.flips = _flips(file[entry or "/"], file[detector])
    add_pixel_size(scan, [file.get(f"{at}/x_pixel_size") for at in (f"{entry}/sample", detector)])
    return scan


def _only_angles(entry: Any, frames: int) -> Any:
    """The one list that is named like angles, and changes from frame to frame."""
    lists = {
        item.id: item
        for _, group in hdf5.groups_in(entry)
        for name in filter(_ANGLE.search, group)
        if hdf5.is_dataset(item := group.get(name)) and item.shape == (frames,)
        if item.dtype.kind in "iuf" and np.ptp(item[()]) > 0
    }
    return next(iter(lists.values())) if len(lists) == 1 else None


def _flips(entry: Any, detector: Any) -> tuple[bool, bool]:
    """Early files have two flags, and later ones half turns. Version 2 renamed the axes."""
    rows, bins = (bool(number_or_none(detector.get(f"{axis}_flipped"))) for axis in "yx")
    group: Any = detector.get("transformations") or {}
    version = hdf5.text_of(entry, "version")
    system = hdf5.text_of(entry, "NeXus_Coordinate_System")
    is_former = system == "ESRF" or (not system and version.startswith(("0", "1")))
    for turn in (group.get(name) for name in group):
        if (value := number_or_none(turn)) is None:
            continue
        half = np.pi if unit_of(turn).lower().startswith("rad") else 180
        is_a_rotation = hdf5.text_of(turn, "transformation_type") == "rotation"
        if is_a_rotation and np.isclose(abs(value), half, 1e-3):
            axis = int(np.argmax(np.abs(turn.attrs.get("vector", 0)))) - is_former
            rows, bins = rows or axis == 0, bins or axis == 1
    return rows, bins
