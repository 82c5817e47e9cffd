"""Angles, sizes and other small values in an HDF5 file. One that makes no sense is passed over."""

from pathlib import Path
from typing import Any

import numpy as np

from deviopt.io import hdf5
from deviopt.io.arrays import require_sane_size
from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.units import millimetres_in


def list_in(path: Path, dataset: Any) -> Any:
    require_sane_size(path, (dataset.size, 1, 1))
    hdf5.require_whole(dataset)
    return np.ravel(dataset[()])


def angles_in(path: Path, dataset: Any) -> dict[str, Any]:
    return {"angles": list_in(path, dataset), "angle_units": unit_of(dataset) or None}


def unit_of(dataset: Any) -> str:
    return hdf5.text_of(dataset, "units", "unit").strip()


def number_or_none(dataset: Any) -> float | None:
    if hdf5.is_dataset(dataset) and dataset.size == 1 and dataset.dtype.kind in "biuf":
        return float(np.ravel(dataset[()])[0])
    return None


def add_pixel_size(scan: RawScan, candidates: list[Any]) -> None:
    for dataset in candidates:
        if not (size := number_or_none(dataset) or 0) > 0:
            continue
        if scale := millimetres_in(unit := unit_of(dataset)):
            scan.settings["bin_width"] = size * scale
            scan.notes.pop("bin_width", None)
            return
        if not unit.lower().startswith("pix"):
            scan.notes["bin_width"] = (
                f"The pixel size in {scan.frames.path} is {size:g}, but "
                f"{f'{unit!r} is no known unit' if unit else 'it has no unit'}. So the image is in "
                "attenuation per pixel. Give bin_width= in mm."
            )
