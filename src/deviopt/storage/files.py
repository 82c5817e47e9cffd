"""Writes that leave either the whole new file or the old one, and reads that fail in one line."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from deviopt.errors import InputError

PathLike = str | os.PathLike[str]
_inputs: ContextVar[set[Path]] = ContextVar("inputs")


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
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        with writing(path):
            if path.exists():
                raise InputError(f"{path} exists. Choose another output, or set overwrite=true.")


@contextmanager
def inputs_noted() -> Iterator[None]:
    """Note each file that is read meanwhile, for `refuse_inputs`."""
    token = _inputs.set(_inputs.get(set()))
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    _inputs.get(set()).add(path)


def refuse_inputs(*paths: Path) -> None:
    """Not even `overwrite` replaces a file that this run reads, under whatever name."""
    for path in filter(os.path.exists, paths):
        inputs = filter(os.path.exists, [*_inputs.get(())])
        if any(
            path.samefile(read) or (path.is_dir() and path.resolve() in read.resolve().parents)
            for read in inputs
        ):
            raise InputError(f"{path} is an input of this run. Choose another output.")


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
    note_input(path)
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
