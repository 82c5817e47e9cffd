"""The file formats of measured scans, each read into one description."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.files import reading
from deviopt.io.arrays import LazyArray, kind_of, open_array, require_sane_size
from deviopt.io.images.reader import list_files

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_MILLIMETRES |= {"meter": 1e3, "millimeter": 1.0, "micrometer": 1e-3, "micron": 1e-3}
_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys


@dataclass
class RawScan:
    """Frames (views, rows, bins) as stored, and the settings that their file carries."""

    kind: str
    frames: LazyArray
    flat: LazyArray | None = None
    dark: LazyArray | None = None
    settings: dict[str, Any] = field(default_factory=dict)


def read_raw_scan(path: Path) -> RawScan:
    """Open a scan by its name's ending. A folder holds one projection in each file."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir():
        return _folder(path)
    if path.suffix.lower() == ".mat":
        return _helsinki(path)
    if kind_of(path) == "HDF5":
        return _hdf5(path)
    if kind_of(path) in ("TIFF", "NumPy"):
        return RawScan(str(kind_of(path)), open_array(path))
    raise InputError(
        f"{path} is not a scan. Give Data Exchange or NXtomo HDF5, a Helsinki .mat file, "
        "or a TIFF or NumPy sinogram."
    )


def frames_in(path: Path) -> LazyArray:
    """The frames of one file, or of all files in a folder."""
    return _joined(path, list_files(path)) if path.is_dir() else open_array(path)


def _hdf5(path: Path) -> RawScan:
    import h5py

    with reading(path, "HDF5"), h5py.File(path) as file:
        if "exchange/data" in file:
            return _data_exchange(path, file)
        for entry in map(file.get, file):
            if isinstance(entry, h5py.Group) and "instrument/detector/image_key" in entry:
                return _nxtomo(path, entry)
    raise InputError(f"{path} is HDF5, but has neither exchange/data nor an NXtomo entry.")


def _data_exchange(path: Path, file: Any) -> RawScan:
    flat, dark = (
        open_array(path, name) if name in file else None
        for name in ("exchange/data_white", "exchange/data_dark")
    )
    frames = open_array(path, "exchange/data")
    if re.match(r"y\W+theta", _text(file["exchange/data"].attrs.get("axes", ""))):
        frames, flat, dark = swapped(frames), flat and swapped(flat), dark and swapped(dark)
    settings = _angles(path, file.get("exchange/theta"))
    for name in ("actual_pixel_size_x", "x_actual_pixel_size"):
        settings |= _pixel_size(file.get(f"measurement/instrument/detector/{name}"))
    return RawScan("Data Exchange", frames, flat, dark, settings)


def _nxtomo(path: Path, entry: Any) -> RawScan:
    detector = entry["instrument/detector"]
    frames = open_array(path, f"{detector.name}/data")
    settings = _angles(path, entry.get("sample/rotation_angle"))
    counts = {frames.shape[0], detector["image_key"].size, len(settings.get("angles", ()))} - {0}
    if len(counts) > 1:
        raise InputError(f"{path} has different numbers of frames, keys and angles: {counts}.")
    # The control key sets apart the views that were taken again to check the alignment.
    keys = detector.get("image_key_control", detector["image_key"])[()]
    views, flat, dark = (
        _selected(frames, np.flatnonzero(keys == key)) for key in (_PROJECTION, _FLAT, _DARK)
    )
    if views is None:
        raise InputError(f"{path} holds no projection: no frame has the image key 0.")
    if settings:
        settings["angles"] = settings["angles"][keys == _PROJECTION]
    settings |= _pixel_size(entry.get("sample/x_pixel_size", detector.get("x_pixel_size")))
    return RawScan("NXtomo", views, flat, dark, settings)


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
    flat, dark = (
        [file for file in files if re.search(pattern, str(file.relative_to(path)), re.I)]
        for pattern in ("flat|white", "dark")
    )
    views = [file for file in files if file not in flat + dark]
    flats, darks = (_joined(path, part) if part else None for part in (flat, dark))
    return RawScan("folder of projections", _joined(path, views), flats, darks)


def _joined(folder: Path, files: list[Path]) -> LazyArray:
    arrays = [open_array(file) for file in files if kind_of(file)]
    if len(shapes := {array.shape[1:] for array in arrays}) != 1:
        raise InputError(
            f"{folder} must hold TIFF or NumPy frames of one shape, but has {shapes or 'none'}."
        )

    def read(views: slice, rows: slice) -> NDArray[Any]:
        return np.concatenate([array[:, rows] for array in arrays])[views]

    return _derived(folder, (sum(array.shape[0] for array in arrays), *shapes.pop()), read)


def _selected(array: LazyArray, chosen: NDArray[np.intp]) -> LazyArray | None:
    if not len(chosen):
        return None
    shape = len(chosen), *array.shape[1:]
    return _derived(array.path, shape, lambda views, rows: array[chosen, rows][views])


def swapped(array: LazyArray) -> LazyArray:
    """The array with its first two axes exchanged."""
    rows, views, bins = array.shape
    return _derived(array.path, (views, rows, bins), lambda v, r: array[r, v].swapaxes(0, 1))


def _derived(
    path: Path, shape: tuple[int, int, int], read: Callable[[slice, slice], NDArray[Any]]
) -> LazyArray:
    """An array that is only ever indexed as [views, rows]."""
    return LazyArray(path, shape, lambda index: read(*index))


def _angles(path: Path, dataset: Any) -> dict[str, Any]:
    if dataset is None:
        return {}
    require_sane_size(path, (dataset.size, 1, 1) if dataset.size < 2**24 else dataset.shape)
    return {
        "angles": dataset[()].ravel(),
        "angle_units": _text(dataset.attrs.get("units", "")) or None,
    }


def _pixel_size(dataset: Any) -> dict[str, float]:
    if dataset is None or dataset.size != 1:
        return {}
    size = float(np.ravel(dataset[()])[0]) * _MILLIMETRES.get(
        _text(dataset.attrs.get("units", "")), 0
    )
    return {"bin_width": size} if size > 0 else {}


def _text(attribute: Any) -> str:
    value = np.ravel(attribute)[0]
    return value.decode() if isinstance(value, bytes) else str(value)
