"""Volumes that know where they lie, so that one can be read on another's grid."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from deviopt.errors import InputError
from deviopt.io.arrays import Values, kind_of, open_array
from deviopt.io.images.nifti import Affine, affine_of
from deviopt.io.images.reader import list_files
from deviopt.storage.files import PathLike, reading

_EDGE = 0.5  # a voxel reaches this far beyond its centre


@dataclass(frozen=True)
class Volume:
    """`values` is (slices, H, W). `affine` maps (column, row, slice, 1) to mm, as NIfTI's does."""

    path: Path
    values: Values
    affine: Affine | None

    def plane(
        self, grid: Affine, index: int, shape: tuple[int, ...], outside: float | None = None
    ) -> Values:
        """Slice `index` of another grid, read linearly. By default the border carries on."""
        if self.affine is None:
            raise InputError(
                f"{self.path} is on another grid, and has no affine that says where it lies. "
                "Give it as NIfTI or DICOM, or resample it to the image's grid."
            )
        rows, columns = np.indices(shape)
        voxels = np.stack([columns, rows, np.full(shape, index), np.ones(shape)], axis=-1)
        where = (voxels @ np.linalg.solve(self.affine, grid).T)[..., 2::-1]
        inside = ((where >= -_EDGE) & (where <= np.array(self.values.shape) - _EDGE)).all(-1)
        values = map_coordinates(self.values, np.moveaxis(where, -1, 0), order=1, mode="nearest")
        return np.where(inside, values, values if outside is None else outside).astype(np.float32)

    def plane_like(self, grid: Affine | None, index: int, shape: tuple[int, ...]) -> Values:
        """Slice `index` of a volume of `shape` on `grid`.

        With both affines it is resampled. Without them the shapes must agree, and it is taken as
        it stands.
        """
        if self.affine is not None and grid is not None:
            plane = self.plane(grid, index, shape[1:])
            if np.isnan(self.plane(grid, index, shape[1:], outside=np.nan)).all():
                warnings.warn(
                    f"{self.path} does not reach some slices of the image, so its border stands "
                    "in for them. Check that both affines are of the same patient and position.",
                    stacklevel=1,
                )
            return plane
        if self.values.shape == shape:
            return np.asarray(self.values[index])
        lacking, fix = (
            ("it has no affine", "Give it as NIfTI or DICOM")
            if self.affine is None
            else ("the image has no affine", "Set grid= to a NIfTI file on the image's grid")
        )
        raise InputError(
            f"{self.path} has the shape {self.values.shape} and the image {shape}, but {lacking} "
            f"that says where it lies. {fix}, or resample it to the image's grid."
        )


def read_volume(path: PathLike) -> Volume:
    """A NIfTI, TIFF, NumPy or HDF5 file, or one PET, CT or MR series in DICOM."""
    path = Path(str(path)).expanduser()
    if not kind_of(path):
        return _dicom_volume(path)
    values = np.nan_to_num(open_array(path)[:])
    return Volume(path, values, affine_of(path) if kind_of(path) == "NIfTI" else None)


def _dicom_volume(path: Path) -> Volume:
    from deviopt.io.images.dicom import dicom_frames, is_dicom

    files = [file for file in (list_files(path) if path.is_dir() else [path]) if is_dicom(file)]
    if not files:
        raise InputError(f"{path} holds no volume. Give NIfTI, an array file or a DICOM series.")
    frames = dicom_frames(files, ("PT", "CT", "MR"))
    if len({frame.series for frame in frames}) > 1:
        raise InputError(f"{path} holds several series. Give a folder with one.")
    with reading(path, "one series"):
        values = np.stack([frame.read().astype(np.float32) for frame in frames])
    values[np.isnan(values)] = np.nanmin(values)
    placements = [frame.placement for frame in frames if frame.placement is not None]
    if len(placements) < len(frames):
        return Volume(path, values, None)
    across, down, first = placements[0]
    steps = np.diff([placement[2] for placement in placements], axis=0)
    normal = np.cross(across, down)
    step = steps.mean(0) if len(steps) else normal * frames[0].thickness / np.linalg.norm(normal)
    if not step.any() or (np.linalg.norm(steps - step, axis=1) > 0.1 * np.linalg.norm(step)).any():
        raise InputError(f"The slices in {path} are unevenly spaced. Give a complete series.")
    affine = np.vstack([np.array([across, down, step, first]).T, [0, 0, 0, 1]])
    return Volume(path, values, np.diag([-1, -1, 1, 1]) @ affine)  # DICOM's x and y are reversed
