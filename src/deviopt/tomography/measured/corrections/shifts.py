"""Views that are shifted along the detector, each by its own amount."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from deviopt.errors import InputError
from deviopt.io.arrays import Floats, Values
from deviopt.io.tables import read_cells
from deviopt.storage.files import reading
from deviopt.tomography.measured.corrections.resampling import Resampler, interpolated

_LEAST_JITTER = 0.15  # bins
_FEWEST_VIEWS = 24


def given_shifts(source: Any, views: int, bins: int) -> Floats:
    """From the last column of a text file, a .npy file or a list."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.suffix.lower() == ".npy":
            with reading(path, "NumPy"):
                source = np.load(path, mmap_mode="r")
        else:
            table = read_cells(path, "shifts", may_be_a_list=True)
            numbering = ([str(i + first) for i in range(views)] for first in (0, 1))
            if len(table.names) > 1 + (table.cells(0) in numbering):
                raise InputError(
                    f"{path} has several columns. Keep only the shifts along the bins."
                )
            source = table.numbers(len(table.names) - 1, "shift")
    values = np.asarray(source)
    if values.shape != (views,) or values.dtype.kind not in "iuf" or not (abs(values) < bins).all():
        raise InputError(f"shifts must be a number of bins below {bins} for each of {views} views.")
    return values.astype(np.float64)


def shifted(shifts: Floats, values: Tensor, resample: Resampler) -> Tensor:
    """Sinograms (rows, views, bins) with those shifts undone."""
    views, bins = (torch.arange(n, device=values.device).float() for n in values.shape[1:])
    places = views[:, None], bins + bins.new_tensor(shifts)[:, None]
    return resample(values.transpose(0, 1), *places).transpose(0, 1).contiguous()


def off_the_orbit(sinogram: Values, angles: Floats, is_fan: bool) -> Floats | None:
    """How far each view's centre of mass is from the sine that it should follow.

    Air must read 0. None if the views' sums differ, as they do for a truncated object.
    """
    sums = sinogram.sum(1, dtype=np.float64)
    if len(angles) < _FEWEST_VIEWS or sums.min() <= 0 or sums.std() > 0.1 * sums.mean():
        return None
    turns = angles[:, None] * np.arange(1, 2 + is_fan)
    waves = np.hstack([np.ones((len(angles), 1)), np.cos(turns), np.sin(turns)])
    centres = sinogram @ np.arange(sinogram.shape[1]) / sums
    return np.asarray(centres - waves @ np.linalg.lstsq(waves, centres, rcond=None)[0])


def jitter_in(sinogram: Values, angles: Floats, is_fan: bool) -> Floats | None:
    """Those distances, if undoing them makes most views far more like their neighbours."""
    shifts = off_the_orbit(sinogram, angles, is_fan)
    if shifts is None or np.median(abs(shifts)) < _LEAST_JITTER:
        return None
    smooth, order = gaussian_filter1d(sinogram, 1.5), np.argsort(angles)
    steady = shifted(shifts, torch.from_numpy(smooth)[None].float(), interpolated)[0].numpy()
    before, after = (
        np.median(np.square(np.diff(views[order], 2, axis=0)).sum(1)) for views in (smooth, steady)
    )
    return shifts if after < before / 3 else None
