"""Images out. A file is laid out first, and its slices are then written in place, in any order."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import Values, kind_of
from deviopt.io.images.nifti import Affine
from deviopt.operators.base import Shape
from deviopt.operators.grid import Triple

_CLASSIC_TIFF = 2**32 - 2**25  # bytes


class Layout(NamedTuple):
    """Of float32 images (slices, H, W), or of one (H, W)."""

    shape: Shape
    pixel_size: float | Triple | None = None
    """In mm. A volume has three sides (Z, H, W), and a stack of separate rows only one."""
    units: str = ""
    affine: Affine | None = None
    """Only NIfTI holds it."""

    @property
    def stack(self) -> Shape:
        return (1, *self.shape)[-3:]

    @property
    def sides(self) -> Triple:
        size = self.pixel_size or 1.0
        return size if isinstance(size, tuple) else (size,) * 3


class Slices(Protocol):
    def read(self, span: range) -> Values: ...

    def write(self, start: int, images: Values) -> None: ...


@dataclass(frozen=True)
class RawSlices:
    """They lie in one piece, from `offset` on."""

    path: Path
    offset: int
    shape: Shape

    def read(self, span: range) -> Values:
        """Mapped, so that only what is looked at is read."""
        shape = len(span), *self.shape[1:]
        return np.memmap(self.path, np.float32, "c", self._place(span.start), shape)

    def write(self, start: int, images: Values) -> None:
        with self.path.open("r+b") as file:
            file.seek(self._place(start))
            file.write(images.data)
            file.flush()
            os.fsync(file.fileno())

    def _place(self, index: int) -> int:
        return self.offset + 4 * index * math.prod(self.shape[1:])


def blank_for(path: Path) -> Callable[[Path, Layout], int]:
    """What writes all but the values in this format, and returns where those begin."""
    if (kind := kind_of(path)) not in _BLANKS:
        raise InputError(
            f"Cannot tell the format of {path}. End it in .tif, .nii, .nii.gz, .npy, .h5 or .zarr."
        )
    return _BLANKS[kind]


def _numpy(path: Path, layout: Layout) -> int:
    return np.lib.format.open_memmap(path, "w+", np.float32, tuple(layout.shape)).offset


def _tiff(path: Path, layout: Layout) -> int:
    import tifffile

    shape, size = layout.shape, layout.pixel_size
    tags: dict[str, Any] = {"bigtiff": 4 * math.prod(shape) > _CLASSIC_TIFF}
    if isinstance(size, tuple):  # of the common kinds, only ImageJ's holds a thickness
        thickness, height, width = size
        tags = {"imagej": True, "truncate": tags["bigtiff"], "resolution": (1 / width, 1 / height)}
        tags["metadata"] = {"axes": "ZYX", "spacing": thickness, "unit": "mm"}
    elif size:
        tags |= {"resolution": (10 / size,) * 2, "resolutionunit": "CENTIMETER"}
    tags |= {"photometric": "minisblack", "rowsperstrip": shape[-2]}
    place = tifffile.imwrite(path, shape=shape, dtype=np.float32, returnoffset=True, **tags)
    assert place is not None
    return place[0]


def _nifti(path: Path, layout: Layout) -> int:
    from nibabel import Nifti1Header

    header, (thickness, height, width) = Nifti1Header(), layout.sides
    header.set_data_dtype(np.float32)
    header.set_data_shape(layout.shape[::-1])  # NIfTI's first axis is the fastest
    header.set_qform(np.diag([width, -height, thickness, 1]), code="scanner")
    if layout.affine is not None:
        header.set_qform(layout.affine, code="scanner")
        header.set_sform(layout.affine, code="scanner")
    header.set_xyzt_units("mm" if layout.pixel_size or layout.affine is not None else "unknown")
    with path.open("wb") as file:
        header.write_to(file)
        file.truncate((offset := file.tell()) + 4 * math.prod(layout.shape))
    return offset


def _hdf5(path: Path, layout: Layout) -> int:
    import h5py

    at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    # Through a Python file, because HDF5's own driver may crash on a full disk.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        data = file.create_dataset(
            "data", layout.shape, np.float32, dcpl=at_once, fill_time="never"
        )
        data.attrs["units"] = layout.units
        if size := layout.pixel_size:
            data.attrs["voxel_size_mm" if isinstance(size, tuple) else "pixel_size_mm"] = size
        return int(data.id.get_offset())


_BLANKS: dict[str | None, Callable[[Path, Layout], int]] = {
    "NumPy": _numpy,
    "TIFF": _tiff,
    "NIfTI": _nifti,
    "HDF5": _hdf5,
}
