"""The folder beside an output in which its work waits until all is done."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import Timeout

from deviopt.errors import InputError
from deviopt.io.arrays import Values
from deviopt.storage.files import atomic_write, reading, write_text, writing
from deviopt.storage.locks import in_use, is_locked, locked
from deviopt.tomography.measured.ledger import remove

_ITERATE, _IDENTITY = "iterate.npz", "identity.json"
IMAGE = "image"
_WORK = re.compile(
    rf"({IMAGE}|replaced|sweep\d+)(-\d+)?\.(np[yz]|json|tif|nii|h5|zarr)"
    r"|(iterate|\d+)\.(np[yz]|crc)"
)
_BOOKKEEPING = re.compile(
    r"(lock|shard-\d+-of-\d+|slab-\d+-\d+)(\.lease)?|\.[0-9a-f]{8}\..+"
)  # and drafts


class Staging:
    """The folder `<output>.partial`. It lets a run resume, and several jobs share a stack.

    `identity` says which reconstruction the batches belong to. They are never mixed with those
    of another. Files of other names than ours are never deleted.
    """

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.output, self.folder, self.overwrite = output, staging_folder(output), overwrite
        text = json.dumps(identity, sort_keys=True)
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        if not (overwrite or (self.folder / _IDENTITY).exists()):
            self._require_unused()
        with self.lock():
            if identity_in(output) != json.loads(text):
                if any(is_locked(share.with_suffix("")) for share in self.folder.glob("shard-*")):
                    raise in_use(output)
                if (self.folder / _IDENTITY).exists():
                    self.require_leave_to_discard()
                self._delete(_WORK)
            write_text(self.folder / _IDENTITY, text)

    def require_leave_to_discard(self) -> None:
        if not self.overwrite:
            raise InputError(
                f"{self.folder} holds unfinished work with another input, other settings or "
                "another release, or is damaged. Repeat those to resume it, or set overwrite=true."
            )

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

    def store_iterate(self, iterations: int, x: Values, source: int) -> None:
        """Keep a solver's unfinished volume in place of the last, with its scan's checksum."""
        with atomic_write(self.folder / _ITERATE) as draft:
            np.savez(draft, iterations=iterations, x=x, source=source)

    def latest_iterate(self, source: int) -> tuple[int, Values] | None:
        """None if there is none of this scan, or if it is damaged."""
        path, own = self.folder / _ITERATE, source
        with suppress(InputError), reading(path, "an unfinished volume"), np.load(path) as stored:
            if (own := stored["source"]) == source:
                return int(stored["iterations"]), stored["x"]
        if own != source:
            self.require_leave_to_discard()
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
                remove(path)


def staging_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


def identity_in(output: Path) -> Any:
    """Of the work that waits beside an output. None if there is none, or if that is damaged."""
    with suppress(OSError, ValueError):
        return json.loads((staging_folder(output) / _IDENTITY).read_bytes())
    return None


def require_room(output: Path, size: int) -> None:
    """Fail before the work if the disk cannot hold so many bytes, with those it has of them."""
    staged = 0
    with suppress(FileNotFoundError):  # other jobs are at work there
        for path in staging_folder(output).rglob("*"):
            staged += 512 * getattr(path.stat(), "st_blocks", 0)
    existing = next(folder for folder in output.resolve().parents if folder.exists())
    needed, free = size - staged, shutil.disk_usage(existing).free
    if free < needed:
        raise InputError(
            f"The disk at {existing} is too full: {output.name} needs {needed / 1e6:.1f} MB while "
            f"it is written, and {free / 1e6:.1f} MB are free. Make room, or choose another output."
        )
