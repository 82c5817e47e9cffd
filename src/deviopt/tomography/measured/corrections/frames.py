"""A scan's views and fields as they are stored, and which of their rows show the object."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray, Values
from deviopt.io.unpacking import unpacked
from deviopt.tomography.measured.corrections.fields import (
    Fields,
    unwrapped,
    wraps_round,
)
from deviopt.tomography.measured.readers.folders import frames_in
from deviopt.tomography.measured.readers.options import ScanOptions
from deviopt.tomography.measured.readers.orientation import some_views
from deviopt.tomography.measured.readers.raw import RawScan, swapped

_OCCUPIED = 0.2  # of the contrast of the strongest row
_ROWS_AT_ONCE = 8


class Frames:
    """Reads `rows` of some frames (views, rows, bins).

    `upright` is what has been done to the frames, and has to be done to the fields too.
    """

    def __init__(
        self,
        frames: LazyArray,
        raw: RawScan,
        options: ScanOptions,
        rows: range,
        upright: Callable[[LazyArray], LazyArray],
    ) -> None:
        self.frames, self.options, self.rows = unpacked(frames, rows), options, rows
        self.views = np.arange(frames.shape[0])[:: options.view_step]
        self.stated_axis = raw.stated_axis
        self.flat, self.dark = (self._field(name, raw, upright) for name in ("flat", "dark"))
        self.white_level = None if self.flat else raw.white_level
        if self.flat is not None and options.flat is None:
            self.flat = replace(self.flat, views_before=raw.views_before_flats)
        arrays = [self.frames, *([] if self.flat is None else [self.flat.frames])]
        self.is_wrapped = options.values != "line_integrals" and any(
            wraps_round(a, rows[len(rows) // 2]) for a in arrays
        )
        if self.is_wrapped:
            self.frames = unwrapped(self.frames)
            self.flat = self.flat and replace(self.flat, frames=unwrapped(self.flat.frames))
        self.flat = self.flat and self.flat.dated(frames.shape[0], rows[len(rows) // 2])

    def stored(self, rows: range) -> Values:
        """The values (rows, views, bins) as they are."""
        return self.frames[:: self.options.view_step, rows.start : rows.stop].swapaxes(0, 1)

    def contents(self) -> Iterator[NDArray[Any]]:
        """All that the `rows` are made from, a little at a time."""
        for first in self.rows[::_ROWS_AT_ONCE]:
            rows = slice(first, min(first + _ROWS_AT_ONCE, self.rows.stop))
            yield self.frames[:: self.options.view_step, rows]
            yield from (field.frames[:, rows] for field in (self.flat, self.dark) if field)
        yield np.array([self.white_level or 0.0])

    def spread_rows(self, count: int, among: Sequence[int] | None = None) -> list[int]:
        """So many, from the first to the last."""
        rows = among or self.rows
        return sorted({rows[round(i)] for i in np.linspace(0, len(rows) - 1, count)})

    @cached_property
    def occupied_rows(self) -> list[int]:
        """Those in which the object shows. A small sample leaves most rows empty."""
        rows, contrasts = slice(self.rows.start, self.rows.stop), []
        width = self.frames.shape[2] // 4 * 4
        flat = self.flat.frames[:1, rows] if self.flat else 0
        for view in some_views(self.frames)[::2]:
            frame = np.nan_to_num(self.frames[view : view + 1, rows] - flat, posinf=0, neginf=0)
            strips = np.median(frame[..., :width].reshape(len(self.rows), -1, 4), -1)
            contrasts.append(strips.std(-1))
        usual = np.median(contrasts, 0)
        return [
            row for row, c in zip(self.rows, usual, strict=True) if c >= _OCCUPIED * usual.max()
        ]

    @cached_property
    def typical_row(self) -> int:
        """The middle one, unless it is empty."""
        middle, rows = self.rows[len(self.rows) // 2], self.occupied_rows
        return middle if middle in rows else rows[len(rows) // 2]

    def _field(
        self, name: str, raw: RawScan, upright: Callable[[LazyArray], LazyArray]
    ) -> Fields | None:
        given, shape = getattr(self.options, name), self.frames.shape[1:]
        field = getattr(raw, name) if given is None else frames_in(Path(given).expanduser())
        if field is None:
            return None
        if shape[0] == field.shape[0] == 1:  # lines for one sinogram
            field = swapped(field)
        if (field := upright(field)).shape[1:] != shape:
            raise InputError(f"The {name} fields are {field.shape[1:]}, but the views are {shape}.")
        return Fields(unpacked(field, self.rows))
