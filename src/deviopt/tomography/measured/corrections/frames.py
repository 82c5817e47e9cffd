"""A scan's views and fields as they are stored, and which of their rows show the object."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray, Values
from deviopt.io.unpacking import unpacked
from deviopt.runtime.overlap import read_ahead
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
_FEWEST_ROWS, _READ_AT_ONCE = 16, 1 << 22  # and readings; each read opens every file of a folder
_SPREAD = 128  # views, at least
_KEPT_ROWS = 16
ALL = slice(None)


class Block(NamedTuple):
    """Some rows as they are stored: the `values` (rows, views, bins), and their fields."""

    values: Tensor
    spread: Tensor
    """Views from all of the scan, which stand in for a flat field. Usually they are the values."""
    flat: Tensor | None
    dark: Tensor | None
    times: Tensor | None
    """Of the views, counted in series of flat fields."""

    def part(self, rows: slice) -> "Block":
        return self._with(lambda one: one[rows], self.times)

    def to(self, device: torch.device) -> "Block":
        """It is widened only there, since that halves what is copied."""
        times = None if self.times is None else self.times.to(device)
        return self._with(lambda one: one.to(device).float(), times)

    def _with(self, change: Callable[[Tensor], Tensor], times: Tensor | None) -> "Block":
        values, (flat, dark) = (
            change(self.values),
            (f if f is None else change(f) for f in self[2:4]),
        )
        spread = values if self.spread is self.values else change(self.spread)
        return Block(values, spread, flat, dark, times)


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
        self.stated_axis, (_, self.height, self.bins) = raw.stated_axis, frames.shape
        self._checksums: dict[int, int] = {}
        self.row = lru_cache(_KEPT_ROWS)(lambda row: self._block(ALL, range(row, row + 1)))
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
        return np.array(self._read(ALL, rows).values.numpy(), np.float32)

    def blocks(self, pieces: Sequence[range], views: slice = ALL) -> Iterator[Block]:
        """One for each piece. Neighbours are read together, and ahead of their use."""
        groups: list[list[range]] = []
        most = rows_in_a_block(len(self.views), self.bins)
        for piece in pieces:
            follows = groups and groups[-1][-1].stop == piece.start
            if follows and piece.stop - groups[-1][0].start <= most:
                groups[-1].append(piece)
            else:
                groups.append([piece])
        spans = (range(group[0].start, group[-1].stop) for group in groups)
        for block, group in zip(read_ahead(partial(self._read, views), spans), groups, strict=True):
            first = group[0].start
            yield from (block.part(slice(p.start - first, p.stop - first)) for p in group)

    @property
    def middle_row(self) -> float:
        """The one that is level with a cone's source."""
        given = self.options.middle_row
        return (self.height - 1) / 2 if given is None else given

    def checksum(self, rows: Sequence[int]) -> int:
        """Of these rows and their fields. It reads only those that have not been read yet."""
        for _ in self.blocks([range(row, row + 1) for row in rows if row not in self._checksums]):
            pass
        return _checksum(self._checksums[row] for row in rows)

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

    def _read(self, views: slice, rows: range) -> Block:
        return self.row(rows[0]) if len(rows) == 1 and views == ALL else self._block(views, rows)

    def _block(self, views: slice, rows: range) -> Block:
        values = spread = self._values(views, rows)
        flat, dark = (
            None if field is None else field.medians(rows) for field in (self.flat, self.dark)
        )
        if self.white_level:
            flat = np.full((len(rows), 1, 1), self.white_level, np.float32)
        if flat is None and (views.start or views.stop):
            spread = self._values(slice(None, None, max(len(self.views) // _SPREAD, 1)), rows)
        if views == ALL:
            parts = [part for part in (values, flat, dark) if part is not None]
            for index, row in enumerate(rows):
                self._checksums[row] = _checksum(zlib.crc32(part[index].data) for part in parts)
        others = flat, dark, self.flat and self.flat.times(self.views[views])
        tensors: Any = (one if one is None else torch.from_numpy(one) for one in others)
        first = torch.from_numpy(values)
        return Block(first, first if spread is values else torch.from_numpy(spread), *tensors)

    def _values(self, views: slice, rows: range) -> NDArray[Any]:
        chosen = range(self.frames.shape[0])[:: self.options.view_step][views]
        index = slice(chosen.start, chosen.stop, chosen.step), slice(rows.start, rows.stop)
        return np.ascontiguousarray(self.frames.compact(index).swapaxes(0, 1))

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


def rows_in_a_block(views: int, bins: int) -> int:
    return max(_FEWEST_ROWS, _READ_AT_ONCE // (views * bins))


def _checksum(checksums: Iterable[int]) -> int:
    return zlib.crc32(np.array([*checksums], "<u4").data)
