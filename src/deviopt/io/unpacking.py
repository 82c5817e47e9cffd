"""A compressed stack is unpacked once, since a row of it takes as long to read as all of it."""

import tempfile
import weakref
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray

_FEW_ROWS = 4
_AT_ONCE = 1 << 22  # values, unless a block holds more


def unpacked(array: LazyArray, rows: range) -> LazyArray:
    """The same array, indexed as [frames, rows]. These rows come from a temporary file."""
    if array.block[1] <= _FEW_ROWS:
        return array
    return replace(array, read=_Unpacked(array, rows).read, block=(1, 1))


class _Unpacked:
    def __init__(self, array: LazyArray, rows: range) -> None:
        self.array, self.rows = array, rows
        self.dtype = array.dtype if array.dtype.itemsize < 4 else np.dtype(np.float32)

    def read(self, index: tuple[Any, slice]) -> Any:
        (count, height, width), rows = self.array.shape, self.rows
        wanted = range(height)[index[1]]
        if wanted.start < rows.start or wanted.stop > rows.stop:
            return self.array.compact(index)
        values = np.memmap(self._file, self.dtype, "r", shape=(count, len(rows), width))
        return values[index[0], wanted.start - rows.start : wanted.stop - rows.start : wanted.step]

    @cached_property
    def _file(self) -> IO[bytes]:
        (count, height, width), rows = self.array.shape, slice(self.rows.start, self.rows.stop)
        step = (together := self.array.block[0]) * max(_AT_ONCE // (together * height * width), 1)
        try:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
            for first in range(0, count, step):
                frames = self.array.compact(np.s_[first : first + step, rows])
                file.write(np.ascontiguousarray(frames, self.dtype).data)
            file.flush()
        except OSError as error:
            raise InputError(
                f"There is no room to unpack {self.array.path} in {Path(tempfile.gettempdir())}: "
                f"{error.strerror}. Set TMPDIR to a larger disk, or choose fewer rows."
            ) from error
        return file
