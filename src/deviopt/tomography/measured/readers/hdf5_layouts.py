"""Scans in HDF5: Data Exchange, NXtomo, and any layout whose paths the user gives."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.files import reading
from deviopt.io import hdf5
from deviopt.io.arrays import open_array, require_sane_size
from deviopt.tomography.measured.readers.raw import RawScan, selected, swapped

DATASETS = ("dataset", "flat_dataset", "dark_dataset", "angles_dataset")
_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys
_KEYS = "instrument/detector/image_key"
_METRE = "m(et(er|re)s?)?"
_MILLIMETRES = {
    _METRE: 1e3,
    f"(d|deci){_METRE}": 100.0,
    f"(c|centi){_METRE}": 10.0,
    f"(m|milli){_METRE}": 1.0,
    f"(u|µ|μ|mu|micro){_METRE}|microns?": 1e-3,
    f"(n|nano){_METRE}": 1e-6,
    "(a|å)ngstr(o|ö|oe)ms?|å": 1e-7,
    "in(ch(es)?)?": 25.4,
}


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
            scan.settings |= _angles(path, hdf5.dataset_in(file, given))
            scan.notes.pop("angles", None)
        return scan


def _known_layout(path: Path, file: Any, chosen: str | None) -> RawScan:
    if chosen and (item := hdf5.item_in(file, chosen)) is not None and not hdf5.is_dataset(item):
        if hdf5.item_in(item, _KEYS) is not None:
            return _nxtomo(path, file, chosen)
        return _data_exchange(path, file, chosen)
    if chosen:
        return RawScan("HDF5", open_array(path, chosen))
    if hdf5.item_in(file, "exchange/data") is not None:
        return _data_exchange(path, file, "exchange")
    entries = [name for name, group in hdf5.groups_in(file) if _has_keys(group)]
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
    return _nxtomo(path, file, entries[0])


def _has_keys(group: Any) -> bool:
    return hdf5.is_dataset(group.get(_KEYS))


def _data_exchange(path: Path, file: Any, group: str) -> RawScan:
    frames = open_array(path, f"{group}/data")
    flat, dark = (
        None if hdf5.item_in(file, name) is None else open_array(path, name)
        for name in (f"{group}/data_white", f"{group}/data_dark")
    )
    if re.match(r"y\W+theta", hdf5.text_of(file[f"{group}/data"], "axes")):
        frames, flat, dark = swapped(frames), flat and swapped(flat), dark and swapped(dark)
    scan = RawScan("Data Exchange", frames, flat, dark)
    if (theta := hdf5.item_in(file, f"{group}/theta")) is not None:
        scan.settings |= _angles(path, theta)
    elif frames.shape[0] > 1:  # as the format lays down, and its reference reader does
        scan.settings |= {"angles": np.linspace(0, 180, frames.shape[0]), "angle_units": "degrees"}
        scan.notes["angles"] = (
            f"{path} has no theta, so its views are taken to run evenly from 0° to 180°, with both "
            "ends. If they do not, give angles=."
        )
    names = "actual_pixel_size_x", "x_actual_pixel_size"
    _add_pixel_size(scan, [file.get(f"measurement/instrument/detector/{name}") for name in names])
    return scan


def _nxtomo(path: Path, file: Any, entry: str) -> RawScan:
    detector = f"{entry}/instrument/detector"
    frames = open_array(path, f"{detector}/data")
    angles = hdf5.item_in(file, f"{entry}/sample/rotation_angle")
    settings = {} if angles is None else _angles(path, angles)
    # The control key sets apart the views that were taken again to check the alignment.
    keys = _list(path, file.get(f"{detector}/image_key_control", file[f"{detector}/image_key"]))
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
    _add_pixel_size(scan, [file.get(f"{at}/x_pixel_size") for at in (f"{entry}/sample", detector)])
    return scan


def _list(path: Path, dataset: Any) -> Any:
    require_sane_size(path, (dataset.size, 1, 1))
    hdf5.require_whole(dataset)
    return np.ravel(dataset[()])


def _angles(path: Path, dataset: Any) -> dict[str, Any]:
    return {"angles": _list(path, dataset), "angle_units": _unit(dataset) or None}


def _unit(dataset: Any) -> str:
    return hdf5.text_of(dataset, "units", "unit").strip()


def _add_pixel_size(scan: RawScan, candidates: list[Any]) -> None:
    for dataset in candidates:
        if not hdf5.is_dataset(dataset) or dataset.size != 1:
            continue
        size, unit = float(np.ravel(dataset[()])[0]), _unit(dataset)
        spelt = re.sub(r"[\s._-]", "", unit.lower())
        scale = next((mm for form, mm in _MILLIMETRES.items() if re.fullmatch(form, spelt)), None)
        if size > 0 and scale:
            scan.settings["bin_width"] = size * scale
            scan.notes.pop("bin_width", None)
            return
        if size > 0 and not spelt.startswith("pix"):
            scan.notes["bin_width"] = (
                f"The pixel size in {scan.frames.path} is {size:g}, but "
                f"{f'{unit!r} is no known unit' if unit else 'it has no unit'}. So the image is in "
                "attenuation per pixel. Give bin_width= in mm."
            )
