"""Images out: a stack is written slice by slice, so that it never has to fit in memory."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import Values, kind_of
from deviopt.io.images.nifti import Affine
from deviopt.operators.base import Shape
from deviopt.operators.grid import Triple
from deviopt.storage.files import atomic_write

_CLASSIC_TIFF = 2**32 - 2**25  # bytes
PixelSize = float | Triple | None
"""In mm. A volume has three sides (Z, H, W), and a stack of separate rows only one."""
Writer = Callable[[Path, Iterable[Values], Shape, PixelSize, str], None]


def write_images(
    path: Path,
    slices: Iterable[Values],
    shape: Shape,
    pixel_size: PixelSize,
    units: str,
    *,
    affine: Affine | None = None,
    overwrite: bool = True,
) -> None:
    """Write float32 slices atomically, in the format of the name's ending.

    Only NIfTI holds the `affine`.
    """
    write = partial(_nifti, affine=affine) if kind_of(path) == "NIfTI" else writer_for(path)
    with atomic_write(path, overwrite=overwrite) as draft:
        write(draft, slices, shape, pixel_size, units)


def writer_for(path: Path) -> Writer:
    if (kind := kind_of(path)) not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {path}. End it in .tif, .nii, .nii.gz, .npy or .h5."
        )
    return _WRITERS[kind]


def _numpy(path: Path, slices: Iterable[Values], shape: Shape, *_: object) -> None:
    header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(image.tobytes() for image in slices)


def _tiff(
    path: Path, slices: Iterable[Values], shape: Shape, pixel_size: PixelSize, _: str
) -> None:
    import tifffile

    layout: dict[str, Any] = {"bigtiff": 4 * math.prod(shape) > _CLASSIC_TIFF}
    if isinstance(pixel_size, tuple):  # of the common kinds, only ImageJ's holds a thickness
        thickness, height, width = pixel_size
        layout = {
            "imagej": True,
            "truncate": layout["bigtiff"],
            "resolution": (1 / width, 1 / height),
        }
        layout["metadata"] = {"axes": "ZYX", "spacing": thickness, "unit": "mm"}
    elif pixel_size:
        layout |= {"resolution": (10 / pixel_size,) * 2, "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(
        path,
        (image.tobytes() for image in slices),
        shape=shape,
        dtype=np.float32,
        photometric="minisblack",
        rowsperstrip=shape[-2],
        **layout,
    )


def _nifti(
    path: Path,
    slices: Iterable[Values],
    shape: Shape,
    pixel_size: PixelSize,
    _: str,
    affine: Affine | None = None,
) -> None:
    from nibabel import Nifti1Header
    from nibabel.openers import Opener

    header, size = Nifti1Header(), pixel_size or 1.0
    thickness, height, width = size if isinstance(size, tuple) else (size,) * 3
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape[::-1])  # NIfTI's first axis is the fastest
    header.set_qform(np.diag([width, -height, thickness, 1]), code="scanner")
    if affine is not None:
        header.set_qform(affine, code="scanner")
        header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm" if pixel_size or affine is not None else "unknown")
    with Opener(str(path), "wb") as file:
        header.write_to(file)
        for image in slices:
            file.write(image.tobytes())


def _hdf5(
    path: Path, slices: Iterable[Values], shape: Shape, pixel_size: PixelSize, units: str
) -> None:
    import h5py

    # Through a Python file, because HDF5's own driver may crash on a full disk.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        data = file.create_dataset("data", shape, np.float32)
        data.attrs["units"] = units
        if pixel_size:
            name = "voxel_size_mm" if isinstance(pixel_size, tuple) else "pixel_size_mm"
            data.attrs[name] = pixel_size
        for index, image in enumerate(slices):
            data[index if len(shape) == 3 else ...] = image


_WRITERS: dict[str | None, Writer] = {
    "NumPy": _numpy,
    "TIFF": _tiff,
    "NIfTI": _nifti,
    "HDF5": _hdf5,
}
