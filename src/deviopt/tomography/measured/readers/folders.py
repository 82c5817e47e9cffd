"""A folder with one view in each file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deviopt.errors import InputError
from deviopt.io.arrays import LazyArray, kind_of, open_array, require_sane_size
from deviopt.io.images.reader import list_files
from deviopt.tomography.measured.readers.raw import RawScan, derived

_WORDS = "flat", "white", "dark"
_ONLY_A_FIELD = re.compile(
    r"(?:^|[/\\])(flat|white|dark|io(?=\d)|di(?=\d))(?:[ _-]?field)?s?[\d _-]*(?:[/\\]|\.\w+$)"
)


def read_folder(path: Path) -> RawScan:
    """PNG files count only where they outnumber the others, since they are often previews."""
    found = list_files(path)
    arrays = [file for file in found if kind_of(file) in ("TIFF", "NumPy")]
    pictures = [file for file in found if kind_of(file) == "PNG"]
    files = pictures if len(pictures) > 2 * len(arrays) + 8 or not arrays else arrays
    roles = _roles([str(file.relative_to(path)).lower() for file in files])
    views, flat, dark = (
        [file for file, role in zip(files, roles, strict=True) if role == wanted]
        for wanted in (None, "flat", "dark")
    )
    if files and not views:
        raise InputError(f"All files in {path} are named as flat or dark fields. Add the views.")
    flats, darks = (joined(path, part) if part else None for part in (flat, dark))
    is_flexray = any(file.name.lower().startswith("io") for file in flat)
    return RawScan("folder of projections", joined(path, views), flats, darks, is_turned=is_flexray)


def frames_in(path: Path) -> LazyArray:
    return joined(path, list_files(path)) if path.is_dir() else open_array(path)


def joined(folder: Path, files: list[Path]) -> LazyArray:
    arrays = [open_array(file) for file in files if kind_of(file)]
    if len(shapes := {array.shape[1:] for array in arrays}) != 1:
        raise InputError(
            f"{folder} must hold TIFF, PNG or NumPy frames of one shape, but has "
            f"{shapes or 'none'}."
        )
    places = [(array, index) for array in arrays for index in range(array.shape[0])]

    def read(views: Any, rows: slice) -> NDArray[Any]:
        chosen = (places[view] for view in np.arange(len(places))[views])
        return np.concatenate([array.compact(np.s_[at : at + 1, rows]) for array, at in chosen])

    require_sane_size(folder, shape := (len(places), *shapes.pop()))
    dtype = np.result_type(*{array.dtype for array in arrays})
    block = max(array.block for array in arrays)
    return derived(replace(arrays[0], path=folder, dtype=dtype, block=block), shape, read)


def _roles(names: list[str]) -> list[str | None]:
    """Whether each file is a flat field, a dark field, or a view (None).

    A sample may be called "flatworm" too. So a word marks a field only in a name that has it more
    often than the views' names do.
    """
    if not names:
        return []
    counts = np.array([[name.count(word) for word in _WORDS] for name in names])
    kinds, sizes = np.unique(counts, axis=0, return_counts=True)
    has_plain_views = not kinds[0].any() and 10 * sizes[0] > sizes.max()
    excess = counts > kinds[0 if has_plain_views else sizes.argmax()]
    roles = ["dark" if dark else "flat" if flat or white else None for flat, white, dark in excess]
    named = (_ONLY_A_FIELD.search(name) for name in names)
    return [
        role if match is None else "dark" if match[1] in ("dark", "di") else "flat"
        for role, match in zip(roles, named, strict=True)
    ]
