"""Array files, opened without reading their values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.io import hdf5, tiff
from deviopt.storage.files import reading

Values = NDArray[np.float32]
Floats = NDArray[np.float64]

MAX_SIDE = 1 << 16
MAX_FRAME = 1 << 28
MAX_FRAMES = 1 << 20
MAX_VALUES = 1 << 40
_BEST_DEFLATION = 1032
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")
_KINDS = {
    ".npy": "NumPy",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".nii": "NIfTI",
    ".nii.gz": "NIfTI",
    ".png": "PNG",
    **dict.fromkeys(HDF5_SUFFIXES, "HDF5"),
}


@dataclass(frozen=True)
class LazyArray:
    """A stack of frames (count, height, width) on disk. Indexing reads only what it selects."""

    path: Path
    shape: tuple[int, int, int]
    read: Callable[[Any], NDArray[Any]]
    dtype: np.dtype[Any] = np.dtype(np.float32)  # noqa: RUF009
    """As stored."""
    block: tuple[int, int] = 1, 1
    """The frames and rows that have to be unpacked to read any one value of them."""

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        return self.compact(index).astype(np.float32, copy=False)

    def compact(self, index: Any) -> NDArray[Any]:
        """A copy in float32, or in the stored type if that is smaller."""
        with reading(self.path, kind_of(self.path) or "an array"):
            values = np.asarray(self.read(index))
            small = values.dtype.newbyteorder("=")
            return np.array(values, small if small.itemsize < 4 else np.float32)


def kind_of(path: Path) -> str | None:
    """The array format that a file's name announces, if any."""
    return next((kind for end, kind in _KINDS.items() if path.name.lower().endswith(end)), None)


def open_array(path: Path, dataset: str = "data") -> LazyArray:
    """Open a 2-D or 3-D array. `dataset` names the one to take from an HDF5 file."""
    kind = kind_of(path)
    if kind is None:
        raise InputError(f"{path} is not an array file ({', '.join(_KINDS)}).")
    header, read = _READERS[kind]
    with reading(path, kind):
        shape, dtype = header(path, dataset)
    require_sane_size(path, shape)
    if len(shape) not in (2, 3) or 0 in shape or dtype.kind not in "biuf":
        raise InputError(f"{path} holds {dtype} {shape}, not a 2-D or 3-D array of real numbers.")
    count = shape[0] if len(shape) == 3 else 1
    block = _block(path, kind, dataset) or (1, shape[-2])
    return LazyArray(
        path, (count, shape[-2], shape[-1]), partial(read, path, dataset), dtype, block
    )


def require_sane_size(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse a header that declares more than any real scan, before memory is set aside for it."""
    frame = shape[-2:]
    too_wide = max(frame, default=0) > MAX_SIDE or math.prod(frame) > MAX_FRAME
    if too_wide or math.prod(shape[:-2]) > MAX_FRAMES or math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{path} declares the shape {shape}, above the size limit of {MAX_SIDE:,} a side, "
            "2^28 values a frame, 2^20 frames and 2^40 in all. Its header is probably damaged."
        )


_Header = tuple[tuple[int, ...], np.dtype[Any]]


def _block(path: Path, kind: str, dataset: str) -> tuple[int, int] | None:
    """None means a whole frame."""
    if kind == "HDF5":
        with hdf5.opened(path) as file:
            found = file[dataset]
            if found.id.get_create_plist().get_nfilters():
                return (1, *found.chunks)[-3], found.chunks[-2]
            return None if found.is_virtual else (1, 1)
    return None if kind == "PNG" or (kind == "TIFF" and not tiff.layout_of(path).offset) else (1, 1)


def _as_stack(values: Any, index: Any) -> Any:
    return values[index] if len(values.shape) == 3 else np.asarray(values)[None][index]


def _numpy_header(path: Path, _: str) -> _Header:
    layout = np.lib.format
    with path.open("rb") as file:
        is_first = layout.read_magic(file) == (1, 0)
        read_header = layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
        shape, _order, dtype = read_header(file)
    require_sane_size(path, shape)
    np.load(path, mmap_mode="r")  # fails on a truncated file
    return shape, dtype


def _read_numpy(path: Path, _: str, index: Any) -> Any:
    return _as_stack(np.load(path, mmap_mode="r"), index)  # mapped afresh, so that pages are freed


def _hdf5_header(path: Path, dataset: str) -> _Header:
    with hdf5.opened(path) as file:
        found = hdf5.dataset_in(file, dataset)
        require_sane_size(path, found.shape or ())
        hdf5.require_whole(found)
        return found.shape or (), found.dtype


def _read_hdf5(path: Path, dataset: str, index: Any) -> Any:
    with hdf5.opened(path) as file:
        return _as_stack(file[dataset], index)


def _tiff_header(path: Path, _: str) -> _Header:
    layout = tiff.layout_of(path)
    return layout.shape, layout.dtype


@lru_cache(maxsize=2)
def _nifti(path: Path, _modified: int) -> Any:
    import nibabel

    # Left open, because a compressed file is slow to seek in from its start.
    return nibabel.load(path, mmap=False, keep_file_open=path.suffix == ".gz")


def _nifti_header(path: Path, _: str) -> _Header:
    image = _nifti(path, path.stat().st_mtime_ns)
    shape = image.shape[:3] if math.prod(image.shape[3:]) == 1 else image.shape
    shape, dtype = tuple(map(int, shape[::-1])), image.get_data_dtype()
    require_sane_size(path, shape)
    room = path.stat().st_size * (_BEST_DEFLATION if path.suffix.lower() == ".gz" else 1)
    if math.prod(shape) * dtype.itemsize > room:
        raise ValueError(f"it is too small for its shape {shape}")
    return shape, dtype


def _read_nifti(path: Path, _: str, index: Any) -> Any:
    values = _nifti(path, path.stat().st_mtime_ns).dataobj
    values = values.reshape((*values.shape[:2], math.prod(values.shape[2:])))
    index = index if isinstance(index, tuple) else (index,)
    return values[(*index, slice(None), slice(None))[2::-1]].T


def _png_header(path: Path, _: str) -> _Header:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as image:
        return image.size[::-1], np.dtype(np.uint16)


def _read_png(path: Path, _: str, index: Any) -> Any:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as image:
        return _as_stack(np.asarray(image.convert("F")), index)


_READERS = {
    "NumPy": (_numpy_header, _read_numpy),
    "HDF5": (_hdf5_header, _read_hdf5),
    "TIFF": (_tiff_header, lambda path, _, index: tiff.read(path, index)),
    "NIfTI": (_nifti_header, _read_nifti),
    "PNG": (_png_header, _read_png),
}
