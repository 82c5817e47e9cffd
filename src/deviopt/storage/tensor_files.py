"""Versioned files of tensors and plain values, which load without running code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deviopt.errors import InputError
from deviopt.storage.files import PathLike, atomic_write, reading

_NUMPYS_NUMBERS: list[Any] = [np.float64().__reduce__()[0], np.dtype]
_NUMPYS_NUMBERS += [type(np.dtype(code)) for code in "?bhilqBHILQefd"]


def save_tensors(contents: dict[str, Any], path: PathLike, *, overwrite: bool = True) -> None:
    """`torch.save`, atomically. What `load_tensors` would refuse is not written."""
    buffer = io.BytesIO()  # torch reports a full disk as an obscure RuntimeError
    torch.save(contents, buffer)
    buffer.seek(0)
    with torch.serialization.safe_globals(_NUMPYS_NUMBERS):
        if others := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
            raise InputError(
                f"{path} can hold only tensors and plain values, or it would not load again. It "
                f"was given {', '.join(sorted(others))}. Convert those where they are stored."
            )
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_bytes(buffer.getvalue())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a file of tensors and plain values, of this format and at most this version."""
    with reading(path, f"a {kind} file"):
        try:
            with torch.serialization.safe_globals(_NUMPYS_NUMBERS):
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
    """With Python's numbers for NumPy's, and lists for tuples."""
    if isinstance(value, dict):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, str | int | float | Tensor | None):
        raise InputError(f"Settings that are stored must be plain values, but one is {value!r}.")
    return value


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().cpu() for name, value in module.state_dict().items()}


def restore_weights(module: nn.Module, weights: dict[str, Tensor]) -> None:
    """`load_state_dict`, but each keeps the precision that it was stored in."""
    for name, own in module.state_dict(keep_vars=True).items():
        if name in weights:
            own.data = own.data.to(weights[name].dtype)
    module.load_state_dict(weights)
