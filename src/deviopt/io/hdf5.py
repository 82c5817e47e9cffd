"""HDF5 files. Where data are missing, the library makes up zeros, so these functions look first."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from deviopt.errors import InputError
from deviopt.storage.files import note_input, reading

_MOST_GROUPS, _DEEPEST_SOURCE = 10_000, 8
_LARGEST_CHUNK = 1 << 30  # bytes; a chunk is unpacked whole
_MOST_SOURCES = 1 << 16
_UNLIMITED = 1 << 62  # stands for a selection without an end


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """For reading, with the compression filters that detectors use."""
    import h5py
    import hdf5plugin  # noqa: F401

    with h5py.File(path) as file:
        yield file


def item_in(group: Any, name: str) -> Any:
    """A group or dataset, or None. A link that leads nowhere is an error."""
    import h5py

    item = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None:
            return None
        parent, item = item, item.get(part)
        if item is None:
            if isinstance(link, h5py.SoftLink):
                item_in(parent, link.path)  # which may itself be a link to another file
            target = getattr(link, "filename", "the same file")
            raise InputError(
                f"{name} in {group.file.filename} is a link to {link.path} in {target}, which is "
                "missing or cannot be read. Copy all of the scan's files into one folder."
            )
        note_input(Path(item.file.filename))
    return item


def dataset_in(group: Any, name: str) -> Any:
    """A dataset that must be there."""
    if not is_dataset(found := item_in(group, name)):
        raise InputError(f"{group.file.filename} has no dataset {name!r}.{listed(group.file)}")
    return found


def is_dataset(item: Any) -> bool:
    return hasattr(item, "dtype") and hasattr(item, "shape")


def groups_in(root: Any) -> Iterator[tuple[str, Any]]:
    """Each group that can be reached, with its path, and the shallowest first."""
    import h5py

    waiting, seen = deque([("", root)]), {root.id}
    while waiting and len(seen) < _MOST_GROUPS:
        path, group = waiting.popleft()
        yield path, group
        for name in group:
            if isinstance(child := group.get(name), h5py.Group) and child.id not in seen:
                seen.add(child.id)
                waiting.append((f"{path}/{name}", child))


def require_no_broken_link(root: Any) -> None:
    """For when something was not found, which a missing file would explain."""
    for _, group in groups_in(root):
        for name in group:
            item_in(group, name)


def listed(root: Any) -> str:
    """A sentence that names a file's largest arrays."""
    arrays = [
        (math.prod(item.shape), f"{path}/{name} {item.shape}")
        for path, group in groups_in(root)
        for name in group
        if is_dataset(item := group.get(name)) and item.shape
    ]
    names = [text for _, text in sorted(arrays, reverse=True)[:5]]
    return f" Its largest arrays are {', '.join(names)}." if names else ""


def text_of(item: Any, *attributes: str) -> str:
    """The first of these attributes that it has, or an empty text."""
    for name in attributes:
        if len(values := np.ravel(item.attrs.get(name, []))):
            first = values[0]
            return first.decode(errors="replace") if isinstance(first, bytes) else str(first)
    return ""


def require_whole(dataset: Any, depth: int = 0) -> None:
    """Refuse a dataset of which a part was never written, or lies in a file that is not there."""
    where = f"{dataset.name} in {dataset.file.filename}"
    if dataset.is_virtual:
        _require_sources(dataset, where, depth)
    elif dataset.chunks:
        if math.prod(dataset.chunks) * dataset.dtype.itemsize > _LARGEST_CHUNK:
            raise InputError(f"The chunks of {where} are above the size limit of 1 GB.")
        needed = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < needed:
            raise InputError(
                f"Only {written} of the {needed} chunks of {where} were ever written. If the scan "
                "was cut short, save the frames that it has as a new dataset."
            )
    elif dataset.size and not dataset.external and not dataset.id.get_storage_size():
        raise InputError(f"No value of {where} was ever written. Export the file again.")


def _require_sources(dataset: Any, where: str, depth: int) -> None:
    if depth > _DEEPEST_SOURCE or dataset.id.get_create_plist().get_virtual_count() > _MOST_SOURCES:
        raise InputError(f"{where} is put together from itself, or from too many parts.")
    is_covered = np.zeros(len(dataset), bool)
    for part, file_name, name, selection in dataset.virtual_sources():
        if "%b" in file_name + name:  # a series of files, which HDF5 follows as far as it goes
            return
        with _source_file(dataset.file, file_name, where) as file:
            source = dataset_in(file, name)
            require_whole(source, depth + 1)
            is_endless = any(np.array(_slabs(part)[2:]).ravel() == _UNLIMITED)
            if not is_endless and not _holds(source, selection, part.get_select_npoints()):
                raise InputError(f"{where} needs more frames than {file_name} has. Copy it again.")
        start, stride, count, block = (int(values[0]) for values in _slabs(part))
        since = np.arange(len(dataset) - start)
        slab, place = np.divmod(since, max(stride, block))
        is_covered[start:] |= (slab < count) & (place < block)
    if not is_covered.all():
        raise InputError(
            f"{where} has no source for {(~is_covered).sum()} of its frames, from frame "
            f"{is_covered.argmin()} on. Write the virtual dataset again."
        )


def _slabs(space: Any) -> Any:
    """A selection's start, stride, count and block. An irregular one gives its bounds."""
    import h5py

    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        return np.minimum(np.array(space.get_regular_hyperslab(), np.uint64), _UNLIMITED)
    low, high = np.array(space.get_select_bounds())
    return low, np.ones_like(low), np.ones_like(low), high - low + 1


def _holds(source: Any, selection: Any, values: int) -> bool:
    import h5py

    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return bool(source.size >= values)
    ends = selection.get_select_bounds()[1]
    return all(end < size for end, size in zip(ends, source.shape, strict=False))


@contextmanager
def _source_file(parent: Any, name: str, where: str) -> Iterator[Any]:
    """Found where HDF5 looks for it."""
    if name == ".":
        yield parent
        return
    given, folder = Path(name), Path(parent.filename).parent
    short = Path(given.name) if given.is_absolute() else given
    places = [given] * given.is_absolute() + [folder / short, short]
    if (path := next((place for place in places if place.is_file()), None)) is None:
        raise InputError(
            f"{where} takes some of its frames from {name}, which is missing. Copy all of the "
            "scan's files into one folder."
        )
    with reading(path, "HDF5"), opened(path) as file:
        yield file
