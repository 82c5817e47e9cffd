"""TIFF files as stacks of frames."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError


@dataclass(frozen=True)
class Layout:
    """Where the frames are: in one piece from `offset` on, or else in `pages`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pages: tuple[int, ...]
    offset: int | None
    white: int | None = None
    """The largest value, if the file's tag says that values grow with darkness."""


def layout_of(path: Path) -> Layout:
    """Thumbnails are left out, and the axes of a hyperstack become one."""
    status = path.stat()
    return _layout(path, status.st_size, status.st_mtime_ns, status.st_ino)


def read(path: Path, index: Any) -> Any:
    """A part of the stack (frames, height, width), in which white is the largest value."""
    values = _stored(path, layout := layout_of(path), index)
    return values if layout.white is None else layout.white - values


def _stored(path: Path, layout: Layout, index: Any) -> Any:
    import tifffile

    if layout.offset is not None:
        return np.memmap(path, layout.dtype, "r", layout.offset, layout.shape)[index]
    frames, *within = index if isinstance(index, tuple) else (index,)
    with tifffile.TiffFile(path) as file:
        if len(layout.pages) == 1:
            return file.pages[layout.pages[0]].asarray().reshape(layout.shape)[index]
        pages = np.array(layout.pages)[frames]
        parts = [file.pages[int(page)].asarray()[*within].copy() for page in pages.flat]
        return np.stack(parts) if pages.ndim else parts[0]


@lru_cache(maxsize=4096)
def _layout(path: Path, size: int, *_version: int) -> Layout:
    import tifffile

    with _logged_errors_raised(), tifffile.TiffFile(path) as file:
        pages = _without_thumbnails(path, [page.aspage() for page in file.pages])
        first, last = pages[0], pages[-1]
        if first.axes.endswith("S"):
            raise InputError(f"{path} is a colour image. Save it in grey values.")
        shape = len(pages) * math.prod(first.shape[:-2]), *first.shape[-2:]
        series, offset = file.series[0], None
        if len(pages) == len(file.pages) and len(file.series) == 1:
            _require_one_channel(path, series)
            if series.dataoffset is not None:  # above 4 GB, ImageJ describes only the first frame
                shape, offset = (series.size // math.prod(shape[1:]), *shape[1:]), series.dataoffset
        dtype = np.dtype(first.dtype).newbyteorder(file.byteorder)
        end = last.dataoffsets[-1] + last.databytecounts[-1]
        if (end if offset is None else offset + math.prod(shape) * dtype.itemsize) > size:
            raise ValueError(f"its pixels end after the file does; it declares the shape {shape}")
        white = None
        if first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and dtype.kind in "ui":
            white = 2**first.bitspersample - 1 if dtype.kind == "u" else -1
        return Layout(shape, dtype, tuple(page.index for page in pages), offset, white)


def _without_thumbnails(path: Path, pages: list[Any]) -> list[Any]:
    """Those are marked as reduced, or else are few and at most half as wide and high."""
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
    largest = max(pages, key=lambda page: page.imagelength * page.imagewidth)
    frames = [page for page in pages if page.shape == largest.shape]
    others = [page for page in pages if page.shape != largest.shape]
    are_small = all(
        2 * page.imagelength <= largest.imagelength + 1
        and 2 * page.imagewidth <= largest.imagewidth + 1
        for page in others
    )
    if not are_small or len(others) > len(frames):
        sizes = Counter(page.shape for page in pages)
        raise InputError(f"{path} has pages of several sizes, {dict(sizes)}. Save each size apart.")
    return frames


def _require_one_channel(path: Path, series: Any) -> None:
    """Writers call any single axis a channel, so only one beside another counts."""
    axes = {name: n for name, n in zip(series.axes[:-2], series.shape, strict=False) if n > 1}
    if "C" in axes and len(axes) > 1:
        raise InputError(f"{path} is a hyperstack with {axes['C']} channels. Save one of them.")


@contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and would return the part before the break."""
    import tifffile

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "ImageJ series" in record.getMessage():
            raise ValueError(record.getMessage())
        return False

    tifffile.logger().addFilter(refuse)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(refuse)
