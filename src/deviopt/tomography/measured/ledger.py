"""A volume on disk that is filled in by several jobs, or over several runs."""

import gzip
import json
import math
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from deviopt.errors import InputError
from deviopt.io.arrays import Values
from deviopt.io.images.ome_zarr import ZarrSlices, is_zarr
from deviopt.io.images.writers import Layout, RawSlices, Slices, blank_for
from deviopt.operators.base import Shape
from deviopt.storage.files import atomic_write, reading, refuse_existing, write_text, writing
from deviopt.tomography.measured.fit import Fit
from deviopt.tomography.projectors.volume.regions import overlap, split

_AT_ONCE = 1 << 23  # voxels


class Batch(NamedTuple):
    """Some slices from `start` on, and perhaps the check of some rows."""

    start: int
    images: Tensor
    fit: Fit | None = None
    source: tuple[int, int, int] = 0, 0, 0
    """The first of the rows that they are made from, the one after the last, and their checksum."""
    figures: tuple[float, ...] = ()


class Record(NamedTuple):
    """What is kept of a batch beside its slices."""

    span: range
    checksum: int
    fit: Fit | None
    source: tuple[int, ...]
    figures: tuple[float, ...]


@dataclass
class Ledger:
    """The file `<name><ending>`, and a record `<name>-<first slice>.npz` of each finished batch."""

    folder: Path
    name: str
    layout: Layout
    ending: str = ".npy"
    _sound: set[range] = field(default_factory=set, init=False)

    @property
    def path(self) -> Path:
        return self.folder / f"{self.name}{self.ending}"

    def lay_out(self) -> None:
        """Unless it is there, and whole. No other job may do so at the same time."""
        with suppress(OSError, ValueError, KeyError):
            if self.path.exists() and self._placing()["bytes"] == self._size():
                return
        self.discard()
        with writing(self.path):
            if is_zarr(self.path):
                ZarrSlices(self.path).lay_out(self.layout)
                offset = 0
            else:
                with atomic_write(self.path) as draft:
                    offset = blank_for(self.path)(draft, self.layout)
        write_text(self._note, json.dumps({"offset": offset, "bytes": self._size()}))

    def store(self, batch: Batch) -> None:
        images = np.ascontiguousarray(batch.images.numpy(), np.float32)
        with writing(self.path):
            self._slices().write(batch.start, images)
        span = range(batch.start, batch.start + len(images))
        own: dict[str, Any] = {
            "stop": span.stop,
            "checksum": zlib.crc32(images.data),
            "source": batch.source,
        }
        with atomic_write(self._record(span.start)) as draft:
            np.savez(draft, figures=batch.figures, **own, **(vars(batch.fit) if batch.fit else {}))
        self._sound.add(span)

    def read(self, span: range) -> Values:
        with reading(self.path, "finished slices"):
            return self._slices().read(span)

    def slices(self) -> Iterator[Values]:
        for part in in_parts([range(self.layout.stack[0])], self.layout.shape):
            yield from np.asarray(self.read(part))

    def has(self, start: int) -> bool:
        return self._record(start).exists()

    def records(self) -> list[Record]:
        """In the order of their slices. Those that cannot be read are dropped."""
        found = []
        for path in self.folder.glob(f"{self.name}-*.npz"):
            try:
                with reading(path, "a record"), np.load(path) as stored:
                    found.append(_record_of(int(path.stem.rpartition("-")[2]), {**stored}))
            except InputError:
                path.unlink(missing_ok=True)
        return sorted(found, key=lambda record: record.span.start)

    def missing(self, among: range) -> list[range]:
        done = {index for record in self.records() for index in record.span}
        runs = ([*run] for is_done, run in groupby(among, done.__contains__) if not is_done)
        return [range(run[0], run[-1] + 1) for run in runs]

    def verify(self, among: range, is_current: Callable[[Record], bool] = lambda _: True) -> bool:
        """Drop what others stored of these slices, if it is damaged or out of date."""
        is_sound = True
        for record in self.records():
            if (span := record.span) in self._sound or not overlap(span, among):
                continue
            if is_current(record) and self._is_intact(record):
                self._sound.add(span)
            else:
                self._record(span.start).unlink(missing_ok=True)
                is_sound = False
        return is_sound

    def publish(self, output: Path, overwrite: bool) -> None:
        """Make it the output. Only a compressed one has to be written again."""
        if output.suffix.lower() == ".gz":
            with (
                atomic_write(output, overwrite=overwrite) as draft,
                self.path.open("rb") as plain,
                gzip.open(draft, "wb", compresslevel=1) as packed,
            ):
                shutil.copyfileobj(plain, packed)
            return
        with writing(output):
            if is_zarr(output):
                ZarrSlices(self.path).complete(self.layout)
            if not overwrite:
                refuse_existing(output)
            if output.is_dir():  # it goes with the rest of the folder
                remove(aside := self.folder / f"replaced{self.ending}")
                output.rename(aside)
            self.path.replace(output)

    def discard(self) -> None:
        for path in (*self.folder.glob(f"{self.name}-*.npz"), self._note, self.path):
            remove(path)
        self._sound.clear()

    def _is_intact(self, record: Record) -> bool:
        with suppress(InputError):
            return zlib.crc32(self.read(record.span).data) == record.checksum
        return False

    def _slices(self) -> Slices:
        if is_zarr(self.path):
            return ZarrSlices(self.path)
        return RawSlices(self.path, self._placing()["offset"], self.layout.stack)

    def _placing(self) -> Any:
        return json.loads(self._note.read_bytes())

    def _size(self) -> int:
        return 0 if is_zarr(self.path) else self.path.stat().st_size

    @property
    def _note(self) -> Path:
        return self.folder / f"{self.name}.json"

    def _record(self, start: int) -> Path:
        return self.folder / f"{self.name}-{start}.npz"


def in_parts(spans: Iterable[range], shape: Shape) -> list[range]:
    """Of a volume, so that one can be written while the next is made."""
    length = max(_AT_ONCE // math.prod(shape[-2:]), 1)
    return [part for span in spans for part in split(span, length)]


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _record_of(start: int, stored: dict[str, Any]) -> Record:
    stop, checksum, source, figures = (
        stored.pop(name).tolist() for name in ("stop", "checksum", "source", "figures")
    )
    fit = Fit(**{name: a if a.ndim else a.item() for name, a in stored.items()}) if stored else None
    return Record(range(start, stop), checksum, fit, tuple(source), tuple(figures))
