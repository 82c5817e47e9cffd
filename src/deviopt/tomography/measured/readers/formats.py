"""The file formats of measured scans, each read into one description."""

import os
from collections.abc import Mapping
from pathlib import Path

from deviopt.errors import InputError
from deviopt.io.arrays import kind_of, open_array
from deviopt.tomography.measured.readers.folders import read_folder
from deviopt.tomography.measured.readers.hdf5_layouts import read_hdf5_scan
from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners import read_scanners_folder
from deviopt.tomography.measured.readers.scanners.helsinki import read_matlab


def read_raw_scan(
    path: Path, datasets: Mapping[str, str] | None = None, has_angles: bool = False
) -> RawScan:
    """Open a scan by its name's ending. A folder holds one projection in each file.

    `datasets` are the settings that give paths within an HDF5 file. If the user `has_angles`, a
    folder's own description is left unread.
    """
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{path} does not exist. Check the path.")
    if datasets and kind_of(path) != "HDF5":
        raise InputError(f"{', '.join(datasets)} is for an HDF5 file, not {path}. Leave it out.")
    if not (has_angles and path.is_dir()) and (scan := read_scanners_folder(path)):
        return scan
    if path.is_dir():
        return read_folder(path)
    if path.suffix.lower() == ".mat":
        return read_matlab(path)
    if kind_of(path) == "HDF5":
        return read_hdf5_scan(path, datasets or {})
    if kind_of(path) in ("TIFF", "NumPy", "PNG"):
        return RawScan(str(kind_of(path)), open_array(path))
    raise InputError(
        f"{path} is not a scan. Give a scanner's folder, Data Exchange or NXtomo HDF5, a Helsinki "
        ".mat file, or a TIFF or NumPy sinogram."
    )
