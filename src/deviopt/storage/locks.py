"""Locks between jobs, which one that is killed does not leave behind."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from deviopt.errors import InputError
from deviopt.storage.files import writing

LEASE = 30.0  # seconds
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_held_folders = ContextVar("held_folders", default=frozenset[Path]())


@contextmanager
def locked(path: Path, *, waits: bool = True) -> Iterator[None]:
    """Unless it `waits`, it raises `Timeout` if another job has the lock.

    Some clusters' file systems have no `flock`. There the holder keeps renewing a lease, which
    others take over once they have seen it lapse.
    """
    lock: BaseFileLock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(-1 if waits else 0)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        lock = SoftFileLease(f"{path}.lease", lease_duration=LEASE)
        lock.acquire(-1 if waits else 1.5 * LEASE)
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    with suppress(Timeout), locked(path, waits=False):
        return False
    return True


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Keep other runs out of an output folder. It is removed again if nothing came of this one."""
    if folder.resolve() in _held_folders.get():
        yield
        return
    with ExitStack() as stack:
        with writing(folder):
            new = [one for one in (folder, *folder.parents) if not one.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_if_empty, new)
            try:
                stack.enter_context(locked(path := folder / ".lock", waits=False))
            except Timeout:
                raise in_use(folder) from None
        stack.callback(
            _held_folders.reset, _held_folders.set(_held_folders.get() | {folder.resolve()})
        )
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def in_use(output: Path) -> InputError:
    return InputError(f"Another run is writing {output}. Wait for it, or choose another output.")


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
