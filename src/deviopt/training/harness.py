"""One training run, as `deviopt.train` and `deviopt train` both make it."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from torch.multiprocessing.spawn import ProcessRaisedException
from torch.utils.data import Dataset

from deviopt import __version__
from deviopt.devices import CPU, is_available, usual_device
from deviopt.errors import InputError
from deviopt.problems import Problem
from deviopt.problems.family import Batch, Family
from deviopt.solvers import LearnedSolver, Solver, save_solver
from deviopt.solvers.choice import fitting
from deviopt.training.batches import BatchFeed
from deviopt.training.checkpoints import CHECKPOINT, SafeCheckpoints
from deviopt.training.losses import Loss
from deviopt.training.module import Schedule, SolverTraining
from deviopt.training.progress import StepBar
from deviopt.training.termination import Termination
from deviopt.training.validation import Validation

SOLVER = "solver.pt"


@dataclass(frozen=True, kw_only=True)
class Harness:
    """Trains `solver` in place.

    Args:
        optimum: Gives F* to the validation, and to a loss that asks for it.
        settings: Plain values that describe the run. A checkpoint resumes only with the same.
        folder: For the checkpoint, TensorBoard and the solver. With None nothing is written.
        epoch_steps: The steps between validations, and between checkpoints.
        baselines: Those that fit are validated beside the solver.
        device: Where to train, unless `trainer` names an accelerator. By default a CUDA GPU if
            there is one, or for a family that chooses its own device, that one.
        trainer: Arguments of Lightning's `Trainer`.
    """

    solver: LearnedSolver[Any]
    family: Family
    loss: Loss
    schedule: Schedule
    optimum: Callable[[Problem], Tensor]
    settings: dict[str, Any]
    folder: Path | None
    pool: int | None = None
    epoch_steps: int = 50
    workers: int = 0
    validation_problems: int = 2
    validation_iterations: int = 10
    baselines: Mapping[str, Solver[Any]] = field(default_factory=dict)
    trainer: Mapping[str, Any] = field(default_factory=dict)
    progress: bool = True
    device: torch.device | None = None

    def __post_init__(self) -> None:
        require_learnable(self.solver)
        self.solver.check(self.first_problem)
        self.solver.remember_untrained()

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

        That one alone calls `on_start`, and saves the solver.
        """
        feed = BatchFeed(self.batches, self.epoch_steps, self.workers)
        module = SolverTraining(
            self.solver, self.family, self.loss, self.schedule, self.optimum, self.settings
        )
        with _quiet_lightning():
            termination = Termination(self.folder and self.folder / CHECKPOINT)
            trainer = self._trainer(termination)
            if trainer.is_global_zero:
                on_start()
            with termination.watching(trainer):
                self._fit(trainer, module, feed)
        self.solver.eval().trained_for = {
            **{key: value for key, value in self.settings.items() if key not in ("solver", "data")},
            "problems": self.family.problem_names,
            "horizon": max(self.schedule.unroll[1], getattr(self.loss, "longest", 0)),
            "operator_scale": torch.as_tensor(
                self.first_problem.operator.unscaled()[0], dtype=torch.float64
            ).item(),
            "deviopt": __version__,
        }
        if trainer.is_global_zero and self.folder is not None:
            save_solver(self.solver, self.folder / SOLVER, overwrite=overwrite)
        return trainer.is_global_zero

    def _trainer(self, termination: Termination) -> Trainer:
        options = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **self.trainer}
        options |= self._placement(options.get("accelerator", "auto"), options["devices"])
        plugins = list[Any]([SafeCheckpoints()])
        if SLURMEnvironment.detect():
            plugins.append(SLURMEnvironment(auto_requeue=False))  # the launcher requeues
        if self.trainer.get("devices", 1) != 1 or options.get("num_nodes", 1) != 1:
            # Lightning's own launcher would run the command again, and with it a whole sweep.
            is_launched = SLURMEnvironment.detect() or TorchElasticEnvironment.detect()
            options.setdefault("strategy", "ddp" if is_launched else "ddp_spawn")
        callbacks = [*options.pop("callbacks", ()), *[StepBar()] * self.progress]
        logger: TensorBoardLogger | bool = False
        if self.folder is not None:
            logger = TensorBoardLogger(
                self.folder, "tensorboard", "training", default_hp_metric=False
            )
            last = self.folder / CHECKPOINT
            saver = ModelCheckpoint(last.parent, last.stem, enable_version_counter=False)
            callbacks = [*self._validation(), saver, *callbacks]
        try:
            return Trainer(
                max_steps=self.schedule.steps,
                logger=logger,
                callbacks=[*callbacks, termination],
                plugins=plugins,
                default_root_dir=self.folder or gettempdir(),
                enable_checkpointing=self.folder is not None,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                **options,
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

    def _validation(self) -> list[Callback]:
        if not (self.validation_problems and self.family.has_validation):
            return []
        examples = self.family.held_out("val", self.validation_problems)
        baselines = fitting(self.baselines, self.first_problem)
        return [Validation(examples, baselines, None, self.validation_iterations)]

    def _fit(self, trainer: Trainer, module: SolverTraining, feed: BatchFeed) -> None:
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


def require_learnable(solver: object) -> None:
    """Refuse a solver that training could not change."""
    if not isinstance(solver, LearnedSolver) or not any(
        p.requires_grad for p in solver.parameters()
    ):
        raise InputError(
            f"{type(solver).__name__} has nothing to learn. Choose a learned solver, or put a "
            "module with parameters under Guarded."
        )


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
