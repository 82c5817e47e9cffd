"""Where a NIfTI file's voxels lie."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.io.arrays import LazyArray
from deviopt.storage.files import reading

Affine = NDArray[np.float64]
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by the codes for metres and microns; none given means mm
_SPACE_BITS = 0b111


def affine_of(path: Path) -> Affine | None:
    """From (column, row, slice, 1) to mm, if the header says."""
    return _affine_in(_header(path))


def _affine_in(header: Any) -> Affine | None:
    if not (header["sform_code"] or header["qform_code"]):
        return None
    affine = np.array(header.get_best_affine(), float)
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) & _SPACE_BITS, 1.0)
    return affine if abs(np.linalg.det(affine)) > 0 else None


def as_dicom_has_it(array: LazyArray) -> LazyArray:
    """Slices from the feet up, each with the patient's front at the top and right on the left.

    It can only be indexed by one slice. A file that states no real orientation stays as stored.
    """
    from nibabel.orientations import io_orientation

    affine = _affine_in(header := _header(array.path))
    if affine is None or _is_a_placeholder(affine, header):
        return array
    # For each stored axis, the world's axis that it follows: z, y or x in turn are 0, 1 and 2.
    follows, signs = io_orientation(np.diag([-1, -1, 1, 1]) @ affine)[::-1].T
    order = np.argsort(2 - follows)
    if array.shape[0] == 1:  # a single image is not cut up
        order = np.array([0, *order[order != 0]])
    count, height, width = (array.shape[axis] for axis in order)
    up, down, across = (int(sign) for sign in signs[order])

    def read(index: int) -> NDArray[Any]:
        plane = array[(*[slice(None)] * order[0], range(count)[::up][index])]
        return (plane if order[1] < order[2] else plane.T)[::down, ::across].copy()

    return LazyArray(array.path, (count, height, width), read, array.dtype)


def _is_a_placeholder(affine: Affine, header: Any) -> bool:
    """The identity, or what `deviopt reconstruct` writes, which knows nothing of a patient."""
    is_ours = not header["sform_code"] and (np.sign(affine) == np.diag([1, -1, 1, 1])).all()
    return bool(is_ours or (header.get_best_affine() == np.eye(4)).all())


def _header(path: Path) -> Any:
    import nibabel

    with reading(path, "NIfTI"):
        return nibabel.load(path).header
