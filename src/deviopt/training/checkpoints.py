"""Checkpoints that survive a kill at any moment, and that load without running code."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO

from deviopt.aliases import current_path
from deviopt.errors import InputError
from deviopt.files import refuse_existing, writing
from deviopt.tensor_files import load_tensors, save_tensors
from deviopt.training.schedule import USUAL_RATE

FORMAT, VERSION = "deviopt checkpoint", 1
CHECKPOINT = "checkpoints/last.ckpt"
_ADDED_LATER = ("optimiser", "adam"), ("scheduler", None)  # with their defaults


class SafeCheckpoints(CheckpointIO):
    """Writes atomically with a format version, and reads with `weights_only=True`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        save_tensors({**checkpoint, "format": FORMAT, "version": VERSION}, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        contents = load_tensors(Path(path), FORMAT, VERSION)
        return {key: value for key, value in contents.items() if key not in ("format", "version")}

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def resumes(
    folder: Path, settings: dict[str, Any], results: Sequence[str], overwrite: bool
) -> bool:
    """Whether the folder holds a checkpoint of this very run. Another run is refused or removed."""
    if overwrite:
        with writing(folder):
            for name in (CHECKPOINT, *results):
                (folder / name).unlink(missing_ok=True)
    if not (folder / CHECKPOINT).exists():
        refuse_existing(*(folder / name for name in results))
        return False
    checkpoint = SafeCheckpoints().load_checkpoint(folder / CHECKPOINT)
    earlier, now = _current(checkpoint["settings"]), _current(settings)
    # Earlier releases took the usual rate when none was named, and their runs go on with it.
    if "learning_rate" not in checkpoint and isinstance(now.get("training"), dict):
        now["training"]["learning_rate"] = now["training"].get("learning_rate") or USUAL_RATE
    if changed := [key for key in now | earlier if earlier.get(key) != now.get(key)]:
        raise InputError(
            f"{folder} holds a run with other settings for {', '.join(changed)}. "
            "Repeat those to resume it, choose another output, or set overwrite=true."
        )
    return True


def _current(settings: Any) -> Any:
    """The same settings, whichever release's module paths and keys they name."""
    if isinstance(settings, list | tuple):
        return [*map(_current, settings)]
    if not isinstance(settings, dict):
        return settings
    kept = {k: v for k, v in settings.items() if (k, v) not in _ADDED_LATER}
    return {k: current_path(v) if k == "_target_" else _current(v) for k, v in kept.items()}
