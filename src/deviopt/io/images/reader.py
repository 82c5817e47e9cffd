"""Images in: one reader for every supported file and for folders of them."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.errors import InputError, require_one_of
from deviopt.io.arrays import LazyArray, Values, kind_of, open_array
from deviopt.io.images.nifti import as_dicom_has_it
from deviopt.io.images.slices import Slice, pseudonym
from deviopt.storage.files import PathLike

UNITS: dict[str, Callable[[Values], NDArray[np.floating]]] = {  # each to 1 + HU/1000
    "hu": lambda values: 1 + values / 1000,
    "hu+1024": lambda values: 1 + (values - 1024) / 1000,
    "relative": lambda values: values,
    # LoDoPaB-CT stores μ/81.35858 in 1/m, with μ = 20 for water and 0.02 for air.
    "lodopab": lambda values: 1 + (values * 81.35858 - 20) / 19.98,
}
_LODOPAB_SINOGRAM = (1000, 513)


def read_images(
    path: PathLike, *, size: int | None = None, units: str | None = None, series: int | None = None
) -> Tensor:
    """Read a file or folder as (slices, H, W) with values max(1 + HU/1000, 0).

    `size` area-resizes. See `open_images`, which is lazy, for the rest.
    """
    images = [item.image(size) for item in open_images(path, units=units, series=series)]
    if len(shapes := sorted({tuple(image.shape) for image in images})) > 1:
        raise InputError(f"{path} has images of shapes {shapes}. Pass size=, or choose a series=.")
    return torch.stack(images)


def open_images(
    path: PathLike, *, units: str | None = None, series: int | None = None
) -> list[Slice]:
    """List the slices in a file, or in a folder and all its subfolders, without reading them.

    Args:
        units: What the values of formats other than DICOM mean: "hu", "hu+1024", "relative"
            (water is 1) or "lodopab". By default "lodopab" for HDF5 and "hu" for the rest.
        series: Keep only the DICOM series with this number.
    """
    from deviopt.io.images.dicom import dicom_slices, is_dicom  # pydicom is slow to import

    path = Path(path).expanduser()
    require_one_of("units", "hu" if units is None else units, UNITS)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    files = list_files(path) if path.is_dir() else [path]
    if dicoms := [file for file in files if not kind_of(file) and is_dicom(file)]:
        return dicom_slices(dicoms, series)  # other files beside DICOM are previews or masks
    arrays = [open_array(file) for file in files if kind_of(file)]
    images = [array for array in arrays if not _is_lodopab_sinogram(array)]
    if not images:
        what = "is empty" if not files else "holds no image"
        raise InputError(f"{path} {what}. Give DICOM, NIfTI, TIFF, NumPy, PNG or LoDoPaB HDF5.")
    return [item for array in images for item in _array_slices(array, units, path)]


def list_files(folder: Path) -> list[Path]:
    """The visible files in a folder and below it, with numbers in names in numeric order."""
    files = []
    for entry in sorted(folder.iterdir(), key=_natural_order):
        is_loop = entry.is_symlink() and folder.resolve().is_relative_to(entry.resolve())
        if not (entry.name.startswith(".") or is_loop):
            files.extend(list_files(entry) if entry.is_dir() else [entry] * entry.is_file())
    return files


def _natural_order(path: Path) -> list[int | str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path.name))]


def _is_lodopab_sinogram(array: LazyArray) -> bool:
    return kind_of(array.path) == "HDF5" and array.shape[1:] == _LODOPAB_SINOGRAM


def _array_slices(array: LazyArray, units: str | None, root: Path) -> list[Slice]:
    units = units or ("lodopab" if kind_of(array.path) == "HDF5" else "hu")
    array = as_dicom_has_it(array) if kind_of(array.path) == "NIfTI" else array
    # A volume is a patient, and so is a subfolder of single images.
    is_grouped = array.shape[0] == 1 and array.path.parent not in (root, root.parent)
    patient = pseudonym(str((array.path.parent if is_grouped else array.path).resolve()))
    read = partial(_read_frame, array, units)
    return [Slice(patient, str(array.path), partial(read, i)) for i in range(array.shape[0])]


def _read_frame(array: LazyArray, units: str, index: int) -> Values:
    values = array[index]
    if doubt := _contradiction(float(values.min()), float(values.max()), units):
        warnings.warn(
            f"The images are read as units={units!r}, but {doubt}. "
            f"Set units to one of {', '.join(UNITS)}.",
            stacklevel=1,
        )
    return UNITS[units](values).astype(np.float32, copy=False)


def _contradiction(low: float, high: float, units: str) -> str | None:
    if low == high:
        return None
    if units.startswith("hu") and high - low < 50:
        return "their values span less than 50"
    if units == "hu" and low >= 0:
        return "none of their values is negative, although air is −1000 HU"
    if units == "hu+1024" and -1100 < low < -500:
        return "their values go down to about −1000, as plain HU do"
    if units in ("relative", "lodopab") and (high > 40 or low < -5):
        return "their values are far outside the range from air to metal"
    return None
