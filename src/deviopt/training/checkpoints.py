"""Checkpoints that survive a kill at any moment, and that load without running code."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import CheckpointIO
from torch.utils._pytree import tree_map

from deviopt.storage import migrations
from deviopt.storage.tensor_files import load_tensors, save_tensors
from deviopt.training.validation import SCORE

FORMAT, VERSION = "deviopt checkpoint", 3
LAST, BEST = "checkpoints/last.ckpt", "checkpoints/best-weights.ckpt"
_ARRAY, _SIGNATURE = "NumPy array", "__signature__"


class SafeCheckpoints(CheckpointIO):
    """Writes atomically with a format version, and reads with `weights_only=True`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        save_tensors({**_plain(checkpoint), "format": FORMAT, "version": VERSION}, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        contents = migrations.checkpoint(load_tensors(Path(path), FORMAT, VERSION))
        contents = tree_map(
            lambda v: v[_ARRAY].numpy() if _is_array(v) else v, contents, is_leaf=_is_array
        )
        return {key: value for key, value in contents.items() if key not in ("format", "version")}

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _plain(contents: Any) -> Any:
    return tree_map(_without_numpy, contents, is_leaf=_has_a_signature)


def _has_a_signature(value: Any) -> bool:
    return isinstance(value, dict) and _SIGNATURE in value


def _without_numpy(value: Any) -> Any:
    """Users' schedulers and callbacks may keep its numbers and arrays."""
    if _has_a_signature(value):  # a scheduler stores what NumPy has cached on its function
        return _plain({key: entry for key, entry in value.items() if key != _SIGNATURE})
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {_ARRAY: torch.tensor(value.copy())}
    return value.item() if isinstance(value, np.generic) else value


def _is_array(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {_ARRAY}


class BestWeights(ModelCheckpoint):
    """Training ends with the weights that scored lowest in validation, after the first step."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / BEST
        place = self.path.parent, self.path.stem
        super().__init__(*place, SCORE, save_weights_only=True, enable_version_counter=False)

    def load_state_dict(self, _: dict[str, Any]) -> None:
        """The file itself says what has been best, even if its folder has moved."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        if best := self._stored(trainer):
            score, path = torch.tensor(best["scores"][-1]), str(self.path.resolve())
            self.best_k_models, self.best_model_score, self.kth_value = {path: score}, score, score
            self.best_model_path = self.kth_best_model_path = path

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if (best := self._stored(trainer)) and best["global_step"] != trainer.global_step:
            module.load_state_dict(best["state_dict"])
            if trainer.is_global_zero:
                print(f"Keeping the weights of step {best['global_step']}, the best by validation.")

    def _stored(self, trainer: Trainer) -> Any:
        is_there = trainer.is_global_zero and self.path.exists()
        return trainer.strategy.broadcast(is_there and SafeCheckpoints().load_checkpoint(self.path))
