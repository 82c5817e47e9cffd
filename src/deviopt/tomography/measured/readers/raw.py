"""A scan as its file holds it, and views of its frames."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.io.arrays import LazyArray


@dataclass
class RawScan:
    """Frames (views, rows, bins) as stored, and the settings that their file carries."""

    kind: str
    frames: LazyArray
    flat: LazyArray | None = None
    dark: LazyArray | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    views_before_flats: NDArray[np.intp] | None = None
    """For each flat field, how many views were taken before it."""
    notes: dict[str, str] = field(default_factory=dict)
    """What to warn of, unless the user gives the setting that it is filed under."""
    white_level: float | None = None
    """The open beam's counts, if the scanner has already evened the views out."""
    stated_axis: float | None = None
    """The scanner's own, for when the data cannot show it."""
    flips: tuple[bool, bool] = False, False
    """Whether the rows, and the bins, run backwards."""
    is_turned: bool = False
    """Whether frames that lie on their side were turned there, and not transposed."""


def selected(array: LazyArray, chosen: NDArray[np.intp]) -> LazyArray | None:
    if not len(chosen):
        return None
    return derived(
        array, (len(chosen), *array.shape[1:]), lambda v, r: array.compact((chosen[v], r))
    )


def swapped(array: LazyArray) -> LazyArray:
    rows, views, bins = array.shape
    turned = derived(array, (views, rows, bins), lambda v, r: array.compact((r, v)).swapaxes(0, 1))
    return replace(turned, block=array.block[::-1])


def transposed(array: LazyArray) -> LazyArray:
    count, height, width = array.shape

    def read(views: slice, rows: slice) -> NDArray[Any]:
        return array.compact(np.s_[views, :]).swapaxes(1, 2)[:, rows]

    return replace(derived(array, (count, width, height), read), block=(array.block[0], width))


def flipped(array: LazyArray, rows: bool, bins: bool) -> LazyArray:
    """With each frame's rows, or its bins, in the opposite order."""
    height, down, across = array.shape[1], -1 if rows else 1, -1 if bins else 1

    def read(views: slice, wanted: slice) -> NDArray[Any]:
        start, stop, step = wanted.indices(height)
        stored = slice(height - stop, height - start) if rows else slice(start, stop)
        return array.compact((views, stored))[:, ::down, ::across][:, ::step]

    return derived(array, array.shape, read) if rows or bins else array


def derived(
    source: LazyArray, shape: tuple[int, int, int], read: Callable[[slice, slice], NDArray[Any]]
) -> LazyArray:
    """An array that is only ever indexed as [views, rows], with two slices."""
    return replace(source, shape=shape, read=lambda index: read(*index))
