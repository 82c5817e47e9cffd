"""Folders as laboratory scanners leave them: the views, and a text file that describes the scan.

A format is a module with that file's `ENDING`, a `KEY` that only such a file has, and a function
`read` from its `Description` to a `RawScan`.
"""

from pathlib import Path

from deviopt.errors import InputError
from deviopt.tomography.measured.readers.raw import RawScan
from deviopt.tomography.measured.readers.scanners import flexray, helsinki, nikon, skyscan, waygate
from deviopt.tomography.measured.readers.scanners.description import Description

FORMATS = nikon, waygate, skyscan, helsinki, flexray
_LARGEST = 1 << 22  # bytes; a larger text file is something else


def read_scanners_folder(path: Path) -> RawScan | None:
    """`path` is the folder or its text file. None if it is of no known scanner."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    files = [file for file in files if file.is_file() and not file.name.startswith(".")]
    for kind in FORMATS:
        named = (file for file in files if file.name.lower().endswith(kind.ENDING))
        described = [Description(file) for file in named if file.stat().st_size < _LARGEST]
        is_only_its = kind.ENDING not in (".txt", ".log")  # then a missing key is an error
        if not (found := [one for one in described if is_only_its or one.text(kind.KEY)]):
            continue
        # A reconstruction's file copies the scan's, and adds to its name.
        first = min(found, key=lambda one: len(one.path.stem))
        copies = (f"{first.path.stem}_rec", f"{first.path.stem}rec")
        if others := [
            o.path for o in found if o is not first and not o.path.stem.startswith(copies)
        ]:
            raise InputError(
                f"{path} describes several scans, such as {first.path.name} and {others[0].name}. "
                "Give one of those files as the input."
            )
        return kind.read(first)
    return None
