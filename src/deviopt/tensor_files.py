"""Versioned files of tensors and plain values, which load without running code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deviopt.errors import InputError
from deviopt.files import PathLike, atomic_write, reading


def save_tensors(contents: dict[str, Any], path: PathLike, *, overwrite: bool = True) -> None:
    """`torch.save`, atomically."""
    buffer = io.BytesIO()  # torch reports a full disk as an obscure RuntimeError
    torch.save(contents, buffer)
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_bytes(buffer.getvalue())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a file of tensors and plain values, of this format and at most this version."""
    with reading(path, f"a {kind} file"):
        try:
            contents = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch's own message advises running the file's code
            raise ValueError("it is not a file of tensors and plain values") from error
        with zipfile.ZipFile(path) as archive:  # torch does not compare the checksums
            if part := archive.testzip():
                raise ValueError(f"its part {part} fails its checksum")
    if not isinstance(contents, dict) or contents.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file.")
    if contents.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path} has format version {contents.get('version')}, but this deviopt reads "
            f"up to version {version}. Upgrade deviopt."
        )
    return contents


def plain_values(value: Any) -> Any:
    """Turn NumPy's numbers into Python's, which `weights_only` can load."""
    if isinstance(value, dict):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, str | int | float | Tensor | None):
        raise InputError(f"Settings that are stored must be plain values, but one is {value!r}.")
    return value
