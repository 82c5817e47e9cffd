"""Writes that leave either the whole new file or the old one, and reads that fail in one line."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from deviopt.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a hidden neighbour of `path` to write, which takes its place if the block succeeds."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    # The ending picks the format. The whole name might leave no room for more.
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name[-40:]}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
            if not overwrite:
                refuse_existing(path)
            draft.replace(path)
    finally:
        if os.path.isfile(draft):  # noqa: PTH113
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def refuse_existing(*paths: Path) -> None:
    """Protect results that are already there."""
    for path in paths:
        with writing(path):
            if path.exists():
                raise InputError(f"{path} exists. Choose another output, or set overwrite=true.")


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Keep other runs out of an output folder. The system frees it if this one is killed."""
    with writing(folder):
        new = [one for one in (folder, *folder.parents) if not one.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock((path := folder / ".lock").resolve(), 0, is_singleton=True)
        try:
            lock.acquire()
        except Timeout:
            raise in_use(folder) from None
    try:
        yield
    finally:
        with suppress(OSError):
            if lock.lock_counter == 1:
                path.unlink(missing_ok=True)
            for one in new:
                one.rmdir()  # if nothing came of the run
        lock.release()


def in_use(output: Path) -> InputError:
    return InputError(f"Another run is writing {output}. Wait for it, or choose another output.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk or a locked folder in one line."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else f"{_first_line(error)} (a full disk?)"
        raise InputError(
            f"Cannot write {path}: {cause}. Make room, or choose another output."
        ) from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report whatever a format's library raises on a bad file in one line."""
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {path} as {kind}: it is truncated, damaged or of another type "
            f"({_first_line(error)})."
        ) from error


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:160]


def as_file_name(label: str) -> str:
    """A label as one folder's name, on any system."""
    return re.sub(r"[^\w =,.()+-]+", "_", label)[:100].strip(". ") or "_"
