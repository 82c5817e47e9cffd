"""A patient's PET, CT and guide, as slices to scan."""

from functools import partial

import numpy as np
from scipy.ndimage import binary_fill_holes

from deviopt.errors import InputError, require_positive
from deviopt.io.arrays import Values
from deviopt.io.images.slices import Slice, pseudonym
from deviopt.io.images.volumes import read_volume
from deviopt.storage.files import PathLike

_EMPTY = 1e-3  # of the most active slice


def emission_slices(
    activity: PathLike, ct: PathLike | None, guide: PathLike | None, size: int, field_of_view: float
) -> list[Slice]:
    """A PET volume's slices that hold activity, centred in a square of `field_of_view` mm.

    The CT, in HU, and the guide are resampled through their affines. Without a CT the body is
    water wherever there is activity. Without a guide the CT is the guide.
    """
    pet = read_volume(activity)
    if pet.affine is None:
        raise InputError(f"{pet.path} does not give its pixel size. Use NIfTI or DICOM.")
    density, anatomy = (read_volume(path) if path else None for path in (ct, guide))
    _, height, width = pet.values.shape
    zoom = require_positive("field_of_view", field_of_view) / size
    grid = pet.affine @ np.diag([*zoom / np.linalg.norm(pet.affine[:3, :2], axis=0), 1, 1])
    centre = pet.affine @ [(width - 1) / 2, (height - 1) / 2, 0, 1]
    grid[:, 3] = centre - grid[:, :2].sum(1) * (size - 1) / 2

    def read(index: int) -> Values:
        tracer = pet.plane(grid, index, (size, size), outside=0)
        if density:
            water = 1 + density.plane(grid, index, tracer.shape, outside=-1000) / 1000
        else:
            water = binary_fill_holes(tracer > 0.2 * tracer[tracer > 0].mean())
        shown = anatomy.plane(grid, index, tracer.shape) if anatomy else water.clip(0.8, 1.3)
        return np.stack([tracer, water, shown], dtype=np.float32)

    sums, patient = pet.values.sum((1, 2)), pseudonym(str(pet.path))
    active = np.flatnonzero(sums > _EMPTY * sums.max()).tolist()
    return [Slice(patient, str(pet.path), partial(read, index)) for index in active]
