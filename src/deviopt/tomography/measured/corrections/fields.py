"""The flat and dark fields that belong to each view."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray, Values

MAX_FIELDS = 10_000
_ENOUGH = 200  # frames of one series; more would not make their median much better
_JUMP = 0.01  # of the beam, between the flat fields before a scan and those after it
_LARGEST_INTEGRAL = 50
_BORDERS = 50  # an end of the detector is this many times narrower than all of it


@dataclass(frozen=True)
class Fields:
    """Frames of one kind. `views_before` says how many views were taken before each."""

    frames: LazyArray
    views_before: NDArray[np.intp] | None = None

    def __post_init__(self) -> None:
        if self.frames.shape[0] > MAX_FIELDS:
            raise InputError(
                f"{self.frames.path} declares {self.frames.shape[0]:,} flat or dark fields, above "
                f"the size limit of {MAX_FIELDS:,}. Its header is probably damaged."
            )

    def medians(self, rows: range) -> Values:
        """(rows, series, bins). A cosmic ray in one frame does not disturb them."""
        chosen = slice(rows.start, rows.stop)
        return np.stack([np.median(self.frames[part, chosen], 0) for part in self._series], 1)

    def times(self, views: NDArray[np.intp]) -> Values | None:
        """When these were taken, counted in series, if there are several."""
        if self.views_before is None or len(self._series) == 1:
            return None
        times = [self.views_before[part.start] - 0.5 for part in self._series]
        return np.interp(views, times, np.arange(len(times))).astype(np.float32)

    def scatter(self, row: int) -> float:
        """The standard deviation of a pixel from frame to frame."""
        return float(np.median(self.frames[self._series[0], row : row + 1].std(0)))

    def dated(self, views: int, row: int) -> "Fields":
        """Where a file does not say when they were taken, one jump in them is the scan itself."""
        if self.views_before is not None or not 4 <= self.frames.shape[0] <= 2 * _ENOUGH:
            return self
        levels = np.median(self.frames[:, row : row + 1], (1, 2))
        *others, largest = np.sort(steps := abs(np.diff(levels)))
        before = np.arange(len(levels)) <= steps.argmax()
        is_jump = largest > max(5 * others[-1], _JUMP * abs(levels.mean()))
        if not is_jump or min(before.sum(), (~before).sum()) < 2:
            return self
        return replace(self, views_before=np.where(before, 0, views))

    @property
    def count(self) -> int:
        return len(self._series)

    @cached_property
    def _series(self) -> list[slice]:
        times = np.zeros(self.frames.shape[0]) if self.views_before is None else self.views_before
        ends = [0, *(np.flatnonzero(np.diff(times)) + 1).tolist(), len(times)]
        return [slice(a, b, -(-(b - a) // _ENOUGH)) for a, b in pairwise(ends)]


def open_beam(counts: Tensor) -> Tensor:
    """The counts at the detector's ends, per row. An end that is much the darker is left out."""
    border = max(counts.shape[-1] // _BORDERS, 1)
    ends = torch.stack([counts[..., :border], counts[..., -border:]], 1).nan_to_num().flatten(2)
    darker, brighter = _median(ends).aminmax(dim=1)
    return torch.where(darker < 0.9 * brighter, brighter, _median(ends.flatten(1)))[:, None, None]


def _median(values: Tensor) -> Tensor:
    """On a CPU, NumPy's takes a fraction of the time."""
    return (
        torch.from_numpy(np.median(values.numpy(), -1))
        if values.is_cpu
        else values.quantile(0.5, -1)
    )


def look_like_counts(values: Values) -> bool:
    """An object darkens counts, and raises line integrals."""
    if not (finite := values[np.isfinite(values)]).size:
        return False
    low, high = np.sort(np.median(_ends(values), axis=(1, 2, 3)))
    if high - low > np.ptp(np.percentile(finite, [1, 99])) / 4:  # the object covers one end
        return bool(low > high / 10 or low > _LARGEST_INTEGRAL)
    return bool(np.median(_ends(values)) > finite.mean() > 0)


def wraps_round(array: LazyArray, row: int) -> bool:
    """Whether these are unsigned counts in a signed type, so that bright ones are negative."""
    if array.dtype.kind != "i" or array.dtype.itemsize > 2:
        return False
    values, quarter = array[:, row : row + 1], 2 ** (8 * array.dtype.itemsize - 2)
    return bool(values.min() < -quarter and values.max() > quarter) or bool(values.max() < 0)


def unwrapped(array: LazyArray) -> LazyArray:
    """The array as unsigned numbers."""
    if array.dtype.kind != "i":
        return array
    period = 2 ** (8 * array.dtype.itemsize)
    return replace(array, read=lambda index: array[index] % period)


def _ends(values: Values) -> Values:
    border = max(values.shape[-1] // _BORDERS, 1)
    return np.nan_to_num(np.stack([values[..., :border], values[..., -border:]]))
