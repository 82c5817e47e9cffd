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


def selected(array: LazyArray, chosen: NDArray[np.intp]) -> LazyArray | None:
    """Some of the frames, if there are any."""
    if not len(chosen):
        return None
    return derived(array, (len(chosen), *array.shape[1:]), lambda v, r: array[chosen[v], r])


def swapped(array: LazyArray) -> LazyArray:
    """The array with its first two axes exchanged."""
    rows, views, bins = array.shape
    return derived(array, (views, rows, bins), lambda v, r: array[r, v].swapaxes(0, 1))


def derived(
    source: LazyArray, shape: tuple[int, int, int], read: Callable[[slice, slice], NDArray[Any]]
) -> LazyArray:
    """An array that is only ever indexed as [views, rows], with two slices."""
    return replace(source, shape=shape, read=lambda index: read(*index))
