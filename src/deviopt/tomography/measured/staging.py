"""Finished batches of a stack, kept beside the output until all are there."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from deviopt.errors import InputError
from deviopt.files import atomic_write, reading, write_text, writing
from deviopt.io.arrays import Values
from deviopt.tomography.measured.fit import Fit

_ITERATE = "iterate.npz"


class Staging:
    """The folder `<output>.partial`. It lets a run resume, and several jobs share a stack.

    `identity` says which reconstruction the batches belong to. They are never mixed with those
    of another.
    """

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.folder = staging_folder(output)
        record, text = self.folder / "identity.json", json.dumps(identity, sort_keys=True)
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        with self.lock():
            if record.exists() and record.read_text(encoding="utf-8") != text:
                if not overwrite:
                    raise InputError(
                        f"{self.folder} holds unfinished work with another input or other "
                        "settings. Repeat those to resume it, or set overwrite=true."
                    )
                for batch in self.folder.glob("*.np[yz]"):
                    batch.unlink()
            write_text(record, text)

    def lock(self) -> FileLock:
        """Keeps other jobs out. The system releases it if this one is killed."""
        return FileLock(self.folder / "lock")

    def has(self, start: int) -> bool:
        return self._path(start).exists()

    def store(self, start: int, images: Values) -> None:
        with atomic_write(self._path(start)) as draft:
            np.save(draft, images)

    def slices(self, starts: range) -> Iterator[Values]:
        for start in starts:
            with reading(self._path(start), "a finished batch"):
                images = np.load(self._path(start))
            yield from images

    def store_fit(self, start: int, fit: Fit) -> None:
        with atomic_write(self._path(start).with_suffix(".npz")) as draft:
            np.savez(draft, **vars(fit))

    def fits(self, starts: range) -> Iterator[Fit]:
        """Of those batches that have one."""
        for start in starts:
            if (path := self._path(start).with_suffix(".npz")).exists():
                with reading(path, "a finished check"), np.load(path) as stored:
                    fit = Fit(**{name: a if a.ndim else a.item() for name, a in stored.items()})
                yield fit

    def store_iterate(self, iterations: int, x: Values) -> None:
        """Keep a solver's unfinished volume, in place of the last."""
        with atomic_write(self.folder / _ITERATE) as draft:
            np.savez(draft, iterations=iterations, x=x)

    def latest_iterate(self) -> tuple[int, Values] | None:
        if not (path := self.folder / _ITERATE).exists():
            return None
        with reading(path, "an unfinished volume"), np.load(path) as stored:
            return int(stored["iterations"]), stored["x"]

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, start: int) -> Path:
        return self.folder / f"{start}.npy"


def staging_folder(output: Path) -> Path:
    """Where the batches of an output wait."""
    return output.with_name(f"{output.name}.partial")


def require_room(output: Path, size: int) -> None:
    """Fail before the work if the disk cannot hold the batches and the output side by side."""
    staged = sum(batch.stat().st_size for batch in staging_folder(output).glob("*.npy"))
    existing = next(folder for folder in output.resolve().parents if folder.exists())
    needed, free = 2 * size - staged, shutil.disk_usage(existing).free
    if free < needed:
        raise InputError(
            f"The disk at {existing} is too full: {output.name} needs {needed / 1e6:.1f} MB while "
            f"it is written, and {free / 1e6:.1f} MB are free. Make room, or choose another output."
        )
