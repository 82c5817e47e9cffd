"""The file formats of measured scans, each read into one description."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.files import reading
from deviopt.io.arrays import LazyArray, kind_of, open_array, require_sane_size
from deviopt.io.images.reader import list_files
from deviopt.tomography.measured.readers.hdf5_layouts import read_hdf5_scan
from deviopt.tomography.measured.readers.raw import RawScan as RawScan, derived, swapped as swapped

_WORDS = "flat", "white", "dark"
_ONLY_A_FIELD = re.compile(
    r"(?:^|[/\\])(flat|white|dark)(?:[ _-]?field)?s?[\d _-]*(?:[/\\]|\.\w+$)"
)


def read_raw_scan(path: Path, datasets: Mapping[str, str] | None = None) -> RawScan:
    """Open a scan by its name's ending. A folder holds one projection in each file.

    `datasets` are the settings that give paths within an HDF5 file.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if datasets and kind_of(path) != "HDF5":
        raise InputError(f"{', '.join(datasets)} is for an HDF5 file, not {path}. Leave it out.")
    if path.is_dir():
        return _folder(path)
    if path.suffix.lower() == ".mat":
        return _helsinki(path)
    if kind_of(path) == "HDF5":
        return read_hdf5_scan(path, datasets or {})
    if kind_of(path) in ("TIFF", "NumPy"):
        return RawScan(str(kind_of(path)), open_array(path))
    raise InputError(
        f"{path} is not a scan. Give Data Exchange or NXtomo HDF5, a Helsinki .mat file, "
        "or a TIFF or NumPy sinogram."
    )


def frames_in(path: Path) -> LazyArray:
    """The frames of one file, or of all files in a folder."""
    return _joined(path, list_files(path)) if path.is_dir() else open_array(path)


def _helsinki(path: Path) -> RawScan:
    from scipy.io import loadmat, whosmat

    with reading(path, "a MATLAB file"):
        variables = whosmat(path)
        for _, shape, _ in variables:
            require_sane_size(path, shape)
        name = next((name for name, *_ in variables if name.startswith("CtData")), None)
        if name is None:
            raise InputError(
                f"{path} is not a Helsinki scan: it has no CtDataFull or CtDataLimited."
            )
        scan = loadmat(path, variable_names=[name], simplify_cells=True)[name]
        values, given = scan["sinogram"][:, None, :], scan["parameters"]
        settings = {
            "angles": given["angles"],
            "angle_units": "degrees",
            "values": "line_integrals",
            "bin_width": given["pixelSizePost"],
            "source_distance": given["distanceSourceOrigin"],
            "detector_distance": given["distanceSourceDetector"] - given["distanceSourceOrigin"],
        }
    return RawScan("Helsinki", LazyArray(path, values.shape, values.__getitem__), settings=settings)


def _folder(path: Path) -> RawScan:
    files = [file for file in list_files(path) if kind_of(file) in ("TIFF", "NumPy")]
    roles = _roles([str(file.relative_to(path)).lower() for file in files])
    views, flat, dark = (
        [file for file, role in zip(files, roles, strict=True) if role == wanted]
        for wanted in (None, "flat", "dark")
    )
    if files and not views:
        raise InputError(f"All files in {path} are named as flat or dark fields. Add the views.")
    flats, darks = (_joined(path, part) if part else None for part in (flat, dark))
    return RawScan("folder of projections", _joined(path, views), flats, darks)


def _roles(names: list[str]) -> list[str | None]:
    """Whether each file is a flat field, a dark field, or a view (None).

    A sample may be called "flatworm" too. So a word marks a field only in a name that has it more
    often than the views' names do.
    """
    if not names:
        return []
    counts = np.array([[name.count(word) for word in _WORDS] for name in names])
    kinds, sizes = np.unique(counts, axis=0, return_counts=True)
    has_plain_views = not kinds[0].any() and 10 * sizes[0] > sizes.max()
    excess = counts > kinds[0 if has_plain_views else sizes.argmax()]
    roles = ["dark" if dark else "flat" if flat or white else None for flat, white, dark in excess]
    named = (_ONLY_A_FIELD.search(name) for name in names)
    return [
        role if match is None else "dark" if match[1] == "dark" else "flat"
        for role, match in zip(roles, named, strict=True)
    ]


def _joined(folder: Path, files: list[Path]) -> LazyArray:
    arrays = [open_array(file) for file in files if kind_of(file)]
    if len(shapes := {array.shape[1:] for array in arrays}) != 1:
        raise InputError(
            f"{folder} must hold TIFF or NumPy frames of one shape, but has {shapes or 'none'}."
        )

    def read(views: slice, rows: slice) -> NDArray[Any]:
        return np.concatenate([array[:, rows] for array in arrays])[views]

    shape = sum(array.shape[0] for array in arrays), *shapes.pop()
    require_sane_size(folder, shape)
    return derived(replace(arrays[0], path=folder), shape, read)
