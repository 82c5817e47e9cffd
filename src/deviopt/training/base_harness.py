"""Lightning's trainer, set up in the same way for a solver and for a prior."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities import move_data_to_device
from torch.multiprocessing.spawn import ProcessRaisedException
from torch.utils.data import Dataset

from deviopt import __version__
from deviopt.devices import CPU, is_available, usual_device
from deviopt.errors import InputError
from deviopt.files import as_file_name
from deviopt.problems import Problem
from deviopt.problems.family import Batch, Example, ExampleMaker, Family
from deviopt.training.base import Training
from deviopt.training.batches import BatchFeed
from deviopt.training.checkpoints import CHECKPOINT, SafeCheckpoints
from deviopt.training.module import Schedule
from deviopt.training.progress import StepBar
from deviopt.training.rates import found_rate
from deviopt.training.selection import Selection
from deviopt.training.termination import Termination

_UNSEEN = 1 << 30  # the number of a batch that training does not reach


@dataclass(frozen=True, kw_only=True)
class BaseHarness:
    """Lightning around a `Training`.

    Args:
        settings: Plain values that describe the run. A checkpoint resumes only with the same.
        folder: For the checkpoint, TensorBoard and the result. With None nothing is written.
        epoch_steps: The steps between validations, and between checkpoints.
        device: Where to train, unless `trainer` names an accelerator. By default a CUDA GPU if
            there is one, or for a family that chooses its own device, that one.
        trainer: Arguments of Lightning's `Trainer`. Its loggers and callbacks join ours.
        name: Of the run in TensorBoard.
    """

    family: Family
    schedule: Schedule
    settings: dict[str, Any]
    folder: Path | None
    pool: int | None = None
    epoch_steps: int = 50
    workers: int = 0
    validation_problems: int = 2
    trainer: Mapping[str, Any] = field(default_factory=dict)
    progress: bool = True
    device: torch.device | None = None
    name: str = "training"

    def module(self) -> Training:
        raise NotImplementedError

    def validation(self, examples: list[ExampleMaker]) -> Selection:
        raise NotImplementedError

    def finish(self, record: dict[str, Any], folder: Path | None, overwrite: bool) -> None:
        """Note what the model was trained for, and save it if there is a folder."""
        raise NotImplementedError

    @cached_property
    def batches(self) -> Dataset[Batch]:
        return self.family.batches(self.schedule.seed, self.pool)

    @cached_property
    def first_problem(self) -> Problem:
        """A look at what the family poses, before anything is written."""
        place = self.place if is_available(self.place) else CPU  # Lightning says what is missing
        return self.family.training_problem(move_data_to_device(self.batches[0], place))

    @property
    def place(self) -> torch.device:
        """The device that it trains on, and that its result is to be tested on."""
        accelerator = self.trainer.get("accelerator", "auto")
        named = {"cpu": "cpu", "gpu": "cuda", "cuda": "cuda", "mps": "mps"}.get(accelerator)
        return self.device or torch.device(named or usual_device())

    def run(self, on_start: Callable[[], None] = lambda: None, overwrite: bool = True) -> bool:
        """Train, or go on from the folder's checkpoint. Returns whether this is the main process.

        That one alone calls `on_start`, and saves the result.
        """
        feed, module = BatchFeed(self.batches, self.epoch_steps, self.workers), self.module()
        judges = []
        if self.validation_problems and self.family.has_validation:
            judges.append(self.validation(self.family.held_out("val", self.validation_problems)))
            judges[0].keeps_best = self.schedule.lacks_a_rate
        judge = judges[0] if judges else self.validation([self._unseen_example])
        module.find_rate = partial(found_rate, batches=self.batches, score=judge.score)
        with _quiet_lightning():
            termination = Termination(self.folder and self.folder / CHECKPOINT)
            trainer = self._trainer(judges, termination)
            if trainer.is_global_zero:
                on_start()
            with termination.watching(trainer):
                self._fit(trainer, module, feed)
        rate = module.schedule.learning_rate
        record = self.record | ({"found_rate": rate} if rate and self.schedule.lacks_a_rate else {})
        self.finish(record, self.folder if trainer.is_global_zero else None, overwrite)
        return trainer.is_global_zero

    @property
    def record(self) -> dict[str, Any]:
        """For `trained_for`."""
        record = {k: v for k, v in self.settings.items() if k not in ("solver", "data")}
        return record | {"problems": self.family.problem_names, "deviopt": __version__}

    def _unseen_example(self, device: torch.device) -> Example:
        return self.family.training_example(move_data_to_device(self.batches[_UNSEEN], device))

    def _trainer(self, judges: list[Selection], termination: Termination) -> Trainer:
        options = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **self.trainer}
        if taken := options.keys() & {"max_steps", "max_epochs", "enable_checkpointing"}:
            raise InputError(f"Leave {taken.pop()} out of the trainer: steps and output decide it.")
        options |= self._placement(options.get("accelerator", "auto"), options["devices"])
        plugins = [SafeCheckpoints(), *_listed(options.pop("plugins", None), "plugins", object)]
        if SLURMEnvironment.detect():
            plugins.append(SLURMEnvironment(auto_requeue=False))  # the launcher requeues
        if self.trainer.get("devices", 1) != 1 or options.get("num_nodes", 1) != 1:
            # Lightning's own launcher would run the command again, and with it a whole sweep.
            is_launched = SLURMEnvironment.detect() or TorchElasticEnvironment.detect()
            options.setdefault("strategy", "ddp" if is_launched else "ddp_spawn")
        callbacks = [*judges, *_listed(options.pop("callbacks", None), "callbacks", Callback)]
        loggers = _listed(given := options.pop("logger", None), "logger", Logger)
        if self.folder is not None:
            if given is not False and not any(isinstance(x, TensorBoardLogger) for x in loggers):
                place = self.folder, "tensorboard", as_file_name(self.name)
                loggers.append(TensorBoardLogger(*place, default_hp_metric=False))
            last = self.folder / CHECKPOINT
            callbacks.append(ModelCheckpoint(last.parent, last.stem, enable_version_counter=False))
        has_own_bar = options.get("enable_progress_bar") or any(
            isinstance(callback, ProgressBar) for callback in callbacks
        )
        usual: dict[str, Any] = {
            "default_root_dir": self.folder or gettempdir(),
            "enable_progress_bar": bool(has_own_bar),
            "enable_model_summary": False,
            "use_distributed_sampler": False,
        }
        callbacks += [*[StepBar()] * (self.progress and not has_own_bar), termination]
        try:
            return Trainer(
                max_steps=self.schedule.steps,
                logger=loggers or False,
                callbacks=callbacks,
                plugins=plugins,
                enable_checkpointing=any(isinstance(c, ModelCheckpoint) for c in callbacks),
                **usual | options,
            )
        except Exception as error:
            raise InputError(f"Lightning refuses the trainer settings: {error}") from error

    def _placement(self, accelerator: Any, devices: Any) -> dict[str, Any]:
        """Lightning's own choice would include Apple's back end, which is untested."""
        wanted = self.device
        if accelerator != "auto":
            if wanted is not None and wanted.type != {"gpu": "cuda"}.get(accelerator, accelerator):
                raise InputError(
                    f"device={wanted} contradicts accelerator={accelerator}. Give one."
                )
            return {}
        if not self.family.follows_device:
            posed = self.first_problem.y.device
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

    def _fit(self, trainer: Trainer, module: Training, feed: BatchFeed) -> None:
        last = None if self.folder is None else self.folder / CHECKPOINT
        if resume := last if last and last.exists() else None:
            print(f"Resuming from {resume}")
        try:
            trainer.fit(module, feed, ckpt_path=resume)
        except ProcessRaisedException as error:  # a spawned process sends only its traceback's text
            kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
            if kind.startswith("deviopt."):
                raise InputError(message) from error
            raise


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


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
