"""Finished batches of a stack, kept beside the output until all are there."""

import json
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import Timeout

from deviopt.errors import InputError
from deviopt.io.arrays import Values
from deviopt.storage.files import atomic_write, reading, write_text, writing
from deviopt.storage.locks import in_use, is_locked, locked
from deviopt.tomography.measured.fit import Fit

_ITERATE, _IDENTITY = "iterate.npz", "identity.json"
_WORK = re.compile(r"\d+\.(npy|npz|crc)|iterate\.npz")
_BOOKKEEPING = re.compile(r"(lock|shard-\d+-of-\d+)(\.lease)?|\.[0-9a-f]{8}\..+")  # and drafts


class Staging:
    """The folder `<output>.partial`. It lets a run resume, and several jobs share a stack.

    `identity` says which reconstruction the batches belong to. They are never mixed with those
    of another. Files of other names than ours are never deleted.
    """

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.output, self.folder = output, staging_folder(output)
        text = json.dumps(identity, sort_keys=True)
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        if not (overwrite or (self.folder / _IDENTITY).exists()):
            self._require_unused()
        with self.lock():
            if identity_in(output) != json.loads(text):
                if any(is_locked(share.with_suffix("")) for share in self.folder.glob("shard-*")):
                    raise in_use(output)
                if not overwrite and (self.folder / _IDENTITY).exists():
                    raise InputError(
                        f"{self.folder} holds unfinished work with another input, other settings "
                        "or another release, or is damaged. Repeat those to resume it, or set "
                        "overwrite=true."
                    )
                self._delete(_WORK)
            write_text(self.folder / _IDENTITY, text)

    def lock(self) -> AbstractContextManager[None]:
        return locked(self.folder / "lock")

    @contextmanager
    def claimed(self, identity: dict[str, Any], shard: int, shards: int) -> Iterator[None]:
        """While this lasts, no other job may do the same share, or begin other work here."""
        with ExitStack() as claim:
            with self.lock():
                if identity_in(self.output) != json.loads(json.dumps(identity)):
                    raise in_use(self.output)
                try:
                    share = self.folder / f"shard-{shard}-of-{shards}"
                    claim.enter_context(locked(share, waits=False))
                except Timeout:
                    raise in_use(self.output) from None
            yield

    def has(self, start: int) -> bool:
        return self._path(start).exists()

    def drop_damaged(self, starts: Iterable[int]) -> None:
        """So that they are made again."""
        for start in filter(self.has, starts):
            try:
                self._batch(start), [*self.fits([start])]
            except InputError:
                for ending in (".npy", ".npz"):
                    self._path(start).with_suffix(ending).unlink(missing_ok=True)

    def store(self, start: int, images: Values) -> None:
        write_text(self._path(start).with_suffix(".crc"), _checksum(images))
        with atomic_write(self._path(start)) as draft:
            np.save(draft, images)

    def slices(self, starts: range) -> Iterator[Values]:
        for start in starts:
            yield from self._batch(start)

    def store_fit(self, start: int, fit: Fit) -> None:
        with atomic_write(self._path(start).with_suffix(".npz")) as draft:
            np.savez(draft, **vars(fit))

    def fits(self, starts: Iterable[int]) -> Iterator[Fit]:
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
        """None if there is none, or if it is damaged."""
        path = self.folder / _ITERATE
        with suppress(InputError), reading(path, "an unfinished volume"), np.load(path) as stored:
            return int(stored["iterations"]), stored["x"]
        return None

    def remove(self) -> None:
        with suppress(OSError):
            self._delete(_WORK)
            (self.folder / _IDENTITY).unlink(missing_ok=True)
            self._delete(_BOOKKEEPING)
            self.folder.rmdir()

    def _require_unused(self) -> None:
        names = {path.name for path in self.folder.iterdir()}
        if _IDENTITY not in names and not all(map(_BOOKKEEPING.fullmatch, names)):
            raise InputError(
                f"{self.folder} holds files, but no record of a reconstruction. Move it, choose "
                "another output, or set overwrite=true."
            )

    def _delete(self, names: re.Pattern[str]) -> None:
        for path in self.folder.iterdir():
            if names.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def _batch(self, start: int) -> Values:
        with reading(path := self._path(start), "a finished batch"):
            images: Values = np.load(path)
            record = path.with_suffix(".crc")
            if record.read_text(encoding="utf-8") != _checksum(images):
                raise ValueError("it fails its checksum; repeat the command to make it again")
        return images

    def _path(self, start: int) -> Path:
        return self.folder / f"{start}.npy"


def staging_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


def identity_in(output: Path) -> Any:
    """Of the work that waits beside an output. None if there is none, or if that is damaged."""
    with suppress(OSError, ValueError):
        return json.loads((staging_folder(output) / _IDENTITY).read_bytes())
    return None


def _checksum(images: Values) -> str:
    return f"{zlib.crc32(images.tobytes()):08x}"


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
