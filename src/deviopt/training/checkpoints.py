"""Checkpoints that survive a kill at any moment, and that load without running code."""

from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO

from deviopt.solvers.learned.storage import load_tensors, save_tensors

FORMAT, VERSION = "deviopt checkpoint", 1


class SafeCheckpoints(CheckpointIO):
    """Writes atomically with a format version, and reads with `weights_only=True`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        save_tensors({**checkpoint, "format": FORMAT, "version": VERSION}, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        contents = load_tensors(Path(path), FORMAT, VERSION)
        return {key: value for key, value in contents.items() if key not in ("format", "version")}

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
