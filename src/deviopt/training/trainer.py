"""Lightning's trainer, from the user's arguments and ours."""

import os
from collections.abc import Mapping
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback, ProgressBar, Timer
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from deviopt.errors import InputError
from deviopt.runtime.devices import CPU, is_available, usual_device
from deviopt.storage.files import as_file_name
from deviopt.training.base import Training
from deviopt.training.checkpoints import LAST, SafeCheckpoints
from deviopt.training.progress import StepBar
from deviopt.training.termination import Termination

_OURS = {"max_steps", "max_epochs", "enable_checkpointing", "reload_dataloaders_every_n_epochs"}


def likely_device(
    given: Mapping[str, Any] | None, device: torch.device | str | None
) -> torch.device:
    """Where training will run. If that is not there it is the CPU, and Lightning will say so."""
    accelerator = (given or {}).get("accelerator")
    named = {"cpu": "cpu", "gpu": "cuda", "cuda": "cuda", "mps": "mps"}.get(str(accelerator))
    return place if is_available(place := torch.device(device or named or usual_device())) else CPU


def trainer_for(
    module: Training,
    given: Mapping[str, Any],
    folder: Path | None,
    *,
    callbacks: list[Callback],
    device: torch.device | None,
    validates: bool,
    progress: bool,
    name: str,
) -> tuple[Trainer, Termination]:
    """The user's loggers, callbacks and plug-ins join ours."""
    options = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **given}
    if taken := options.keys() & _OURS:
        raise InputError(f"Leave {taken.pop()} out of the trainer: steps and output decide it.")
    plugins = [SafeCheckpoints(), *_listed(options.pop("plugins", None), "plugins", object)]
    plugins += _joined_to_a_cluster(options, plugins)
    options |= _placement(module, device, options.get("accelerator", "auto"), options["devices"])
    callbacks = [*_listed(options.pop("callbacks", None), "callbacks", Callback), *callbacks]
    loggers = _listed(logger := options.pop("logger", None), "logger", Logger)
    has_a_board = logger is False or any(isinstance(one, TensorBoardLogger) for one in loggers)
    if folder is not None and not has_a_board:
        loggers.append(
            TensorBoardLogger(folder, "tensorboard", as_file_name(name), default_hp_metric=False)
        )
    has_own_bar = options.get("enable_progress_bar") or any(
        isinstance(c, ProgressBar) for c in callbacks
    )
    usual: dict[str, Any] = {
        "default_root_dir": folder or gettempdir(),
        "enable_progress_bar": bool(has_own_bar),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "inference_mode": False,
        "limit_val_batches": float(validates),
    }
    try:
        # Left to Lightning, a time limit would end the run for good.
        clocks = [Timer(options.pop("max_time", None)), *callbacks]
        timers = [c for c in clocks if isinstance(c, Timer) and c.time_remaining() is not None]
        termination = Termination(folder and folder / LAST, timers)
        callbacks = [callback for callback in callbacks if callback not in timers]
        callbacks += [*[StepBar()] * (progress and not has_own_bar), termination]
        trainer = Trainer(
            max_steps=module.schedule.steps,
            logger=loggers or False,
            callbacks=callbacks,
            plugins=plugins,
            reload_dataloaders_every_n_epochs=1,
            **usual | options,
        )
    except Exception as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from error
    return trainer, termination


def _joined_to_a_cluster(options: dict[str, Any], plugins: list[Any]) -> list[ClusterEnvironment]:
    """Fill in how the processes are started, and return any plug-in that this takes.

    The user's own environment comes first, and then `torchrun`'s, even within a SLURM job.
    """
    given = [*plugins, getattr(options.get("strategy"), "cluster_environment", None)]
    added: list[ClusterEnvironment] = []
    if own := [plugin for plugin in given if isinstance(plugin, ClusterEnvironment)]:
        is_launched = own[0].creates_processes_externally
    elif is_launched := TorchElasticEnvironment.detect():
        here, everywhere = (int(os.environ[key]) for key in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
        for key, count in ("devices", here), ("num_nodes", everywhere // here):
            options[key] = count if options.get(key, 1) == 1 else options[key]
    elif is_launched := SLURMEnvironment.detect():
        added.append(SLURMEnvironment(auto_requeue=False))  # the launcher requeues
    if options["devices"] != 1 or options.get("num_nodes", 1) != 1:
        # Lightning's own launcher would run the command again, and with it a whole sweep.
        options.setdefault("strategy", "ddp" if is_launched else "ddp_spawn")
    return added


def _placement(
    module: Training, wanted: torch.device | None, accelerator: Any, devices: Any
) -> dict[str, Any]:
    """Lightning's own choice would include Apple's back end, which is untested."""
    if accelerator != "auto":
        if wanted is not None and wanted.type != {"gpu": "cuda"}.get(accelerator, accelerator):
            raise InputError(f"device={wanted} contradicts accelerator={accelerator}. Give one.")
        return {}
    if not module.family.follows_device:
        posed = module.first_problem.y.device
        if wanted is not None and (
            wanted.type != posed.type or wanted.index not in (None, posed.index)
        ):
            raise InputError(
                f"device={wanted}, but this family poses its problems on {posed}. Move them "
                "there in your function, or leave device out."
            )
        wanted = posed
    wanted = wanted or usual_device()
    is_one_gpu = wanted.type == "cuda" and wanted.index is not None and devices == 1
    return {"accelerator": wanted.type, "devices": [wanted.index] if is_one_gpu else devices}


def _listed(given: Any, name: str, kind: type) -> list[Any]:
    """One, a list, or a dict by name as a config has them."""
    items = given.values() if isinstance(given, Mapping) else given
    items = [*items] if isinstance(given, Mapping | list | tuple) else [given]
    items = [item for item in items if not isinstance(item, bool | None)]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise InputError(
            f"trainer.{name} takes Lightning's {kind.__name__} objects, not {wrong[0]!r}. In a "
            "config, write each as {_target_: its.module.Class, argument: value}."
        )
    return items
