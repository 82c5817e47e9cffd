"""Which of an array's axes are the views, the rows and the bins."""

from collections.abc import Callable
from functools import partial

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray, Values
from deviopt.tomography.measured.readers.raw import RawScan, flipped, swapped, transposed

FEWEST_BINS = 8
_BARE = "TIFF", "NumPy", "PNG"  # formats that do not name their axes
_SOME_VIEWS, _STRIPS = 12, 16
_CLEARLY = 2.5


def views_first(raw: RawScan, views: int, layout: str | None) -> LazyArray:
    """The frames as (views, ...)."""
    frames, (first, second, last) = raw.frames, raw.frames.shape
    if layout is None and raw.kind in _BARE and first == second == views:
        raise InputError(
            f"The first two axes of {frames.path} both match the {views} angles. "
            "Set layout=projections or layout=sinograms."
        )
    may_swap = first == 1 or raw.kind not in ("Data Exchange", "NXtomo")
    if layout == "sinograms" or (layout is None and may_swap and first != views == second):
        frames = swapped(frames)
    elif layout is None and raw.kind in _BARE and first != views == last:
        frames = swapped(transposed(frames))
    if frames.shape[0] != views:
        shape = raw.frames.shape[first == 1 :]
        raise InputError(
            f"There are {views} angles, but {frames.path} has the shape {shape}. Give one angle "
            "for each view, and store the views before the bins."
        )
    return frames


def some_views(frames: LazyArray) -> list[int]:
    """A few, spread over the scan."""
    count = frames.shape[0]
    return sorted({count * share // _SOME_VIEWS for share in range(_SOME_VIEWS)})


def lie_on_their_side(frames: LazyArray, are_counts: Callable[[Values], bool]) -> bool:
    """As the object turns, its shadow moves across the axis. Along the axis it hardly changes."""
    views, height, width = frames.shape
    if min(height, width) < FEWEST_BINS or views < _SOME_VIEWS // 2:
        return width < FEWEST_BINS <= height
    by_row, by_column, takes_log = [], [], None
    for view in some_views(frames):
        frame = np.nan_to_num(frames[view : view + 1, :][0], posinf=0, neginf=0)
        takes_log = are_counts(frame[None]) if takes_log is None else takes_log
        frame = np.log(frame.clip(0.01 * frame.max() + 1e-30)) if takes_log else frame
        by_row.append(frame.mean(1))
        by_column.append(frame.mean(0))
    (down, noise), (across, _) = (_change(np.array(sums)) for sums in (by_row, by_column))
    return down > _CLEARLY * max(across, noise)


def upright(raw: RawScan, is_on_its_side: bool) -> Callable[[LazyArray], LazyArray]:
    """What stands a scan's frames and fields up."""
    flip = partial(flipped, rows=raw.flips[0], bins=raw.flips[1])
    if not is_on_its_side:
        return flip
    return lambda array: flipped(transposed(flip(array)), False, raw.is_turned)


def _change(profiles: Values) -> tuple[float, float]:
    """From view to view, in wide strips and whatever the beam does; and what noise would give."""
    change = profiles - profiles.mean(1, keepdims=True)
    change -= np.median(change, 0)
    parts = np.array_split(change, min(_STRIPS, profiles.shape[1]), 1)
    strips = np.array([part.mean(1) for part in parts])
    noise = np.median(abs(np.diff(change, 2))) / 1.65 / np.sqrt(parts[-1].shape[1])
    return float(np.median(strips.std(0))), float(noise)
