"""Scans in HDF5: Data Exchange, NXtomo, and any layout whose paths the user gives."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io import hdf5
from deviopt.io.arrays import LazyArray, open_array
from deviopt.storage.files import reading
from deviopt.tomography.measured.readers.hdf5_values import (
    add_pixel_size,
    angles_in,
    number_or_none,
)
from deviopt.tomography.measured.readers.nxtomo import detector_in, read_nxtomo
from deviopt.tomography.measured.readers.raw import RawScan, swapped

DATASETS = ("dataset", "flat_dataset", "dark_dataset", "angles_dataset")
_DARK_VALUES = "process/acquisition/dark_fields", "measurement/instrument/detector"


def read_hdf5_scan(path: Path, datasets: Mapping[str, str]) -> RawScan:
    """`datasets` has any of `DATASETS`. They take the place of what the layout would give."""
    with reading(path, "HDF5"), hdf5.opened(path) as file:
        scan = _known_layout(path, file, datasets.get("dataset"))
        for name in ("flat", "dark"):
            if given := datasets.get(f"{name}_dataset"):
                setattr(scan, name, open_array(path, given))
        if datasets.get("flat_dataset"):
            scan.views_before_flats = None
        if given := datasets.get("angles_dataset"):
            scan.settings |= angles_in(path, hdf5.dataset_in(file, given))
            scan.notes.pop("angles", None)
        return scan


def _known_layout(path: Path, file: Any, chosen: str | None) -> RawScan:
    if chosen and (item := hdf5.item_in(file, chosen)) is not None and not hdf5.is_dataset(item):
        if detector_in(item):
            return read_nxtomo(path, file, chosen)
        return _data_exchange(path, file, chosen)
    if chosen:
        return RawScan("HDF5", open_array(path, chosen))
    if hdf5.item_in(file, "exchange/data") is not None:
        return _data_exchange(path, file, "exchange")
    entries = [name for name, group in hdf5.groups_in(file) if detector_in(group)]
    if not entries:
        hdf5.require_no_broken_link(file)
        raise InputError(
            f"{path} is HDF5, but has neither exchange/data nor an NXtomo entry. Say where its "
            f"arrays are, with {'=, '.join(DATASETS)}=.{hdf5.listed(file)}"
        )
    if len(entries) > 1:
        warnings.warn(
            f"{path} holds {len(entries)} scans, and {entries[0]} is read. Choose with dataset=, "
            f"as in dataset={entries[1]}.",
            stacklevel=1,
        )
    return read_nxtomo(path, file, entries[0])


def _data_exchange(path: Path, file: Any, group: str) -> RawScan:
    frames = open_array(path, f"{group}/data")
    flat, dark = (
        None if hdf5.item_in(file, name) is None else open_array(path, name)
        for name in (f"{group}/data_white", f"{group}/data_dark")
    )
    if re.match(r"y\W+theta", hdf5.text_of(file[f"{group}/data"], "axes")):
        frames, flat, dark = swapped(frames), flat and swapped(flat), dark and swapped(dark)
    level = next(
        filter(None, (number_or_none(file.get(f"{at}/dark_field_value")) for at in _DARK_VALUES)), 0
    )
    if level > 0 and (dark is None or not dark[:1, :].any()):
        values = np.broadcast_to(level, shape := (1, *frames.shape[1:]))
        dark = LazyArray(path, shape, values.__getitem__)
    scan = RawScan("Data Exchange", frames, flat, dark)
    if (theta := hdf5.item_in(file, f"{group}/theta")) is not None:
        scan.settings |= angles_in(path, theta)
    elif frames.shape[0] > 1:  # as the format lays down, and its reference reader does
        scan.settings |= {"angles": np.linspace(0, 180, frames.shape[0]), "angle_units": "degrees"}
        scan.notes["angles"] = (
            f"{path} has no theta, so its views are taken to run evenly from 0° to 180°, with both "
            "ends. If they do not, give angles=."
        )
    names = "actual_pixel_size_x", "x_actual_pixel_size"
    add_pixel_size(scan, [file.get(f"measurement/instrument/detector/{name}") for name in names])
    return scan
