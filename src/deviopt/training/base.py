"""The part of the Lightning module that is the same for a solver and for a prior."""

import logging
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.nn.utils import get_total_norm
from torch.optim.lr_scheduler import ReduceLROnPlateau

from deviopt.errors import InputError
from deviopt.problems.family import Batch, Example, ExampleMaker, Family
from deviopt.runtime.memory import reuse_memory
from deviopt.training.leaves import LeafWatch
from deviopt.training.rates import FEWEST_STEPS, found_rate
from deviopt.training.schedule import USUAL_RATE, Schedule
from deviopt.training.validation import SCORE, Validation

_UNSEEN = 1 << 30  # the number of a batch that training does not reach
log = logging.getLogger(__name__)


class TrainingError(InputError):
    """Training cannot go on."""


class Training(LightningModule):
    """`settings` describe the run in plain values, for the loggers and the checkpoints.

    `home` is the device that it is likely to train on.
    """

    headline: str
    """The tag that TensorBoard lists beside the settings."""

    def __init__(
        self,
        family: Family,
        schedule: Schedule,
        settings: dict[str, Any] | None,
        home: torch.device,
    ) -> None:
        super().__init__()
        self.family, self.schedule, self.settings = family, schedule, settings or {}
        self.batches = family.batches(schedule.seed, schedule.pool)
        self.first_problem = family.training_problem(move_data_to_device(self.batches[0], home))
        """A look at what the family poses, before anything is written."""
        self.validation: Validation
        self.scores: list[float] = []
        """Of each validation, from the one before the first step on."""
        self.keeps_best, self._first_headline = False, math.nan
        self._bad_steps = self._idle_steps = 0
        self._leaves = LeafWatch(min(schedule.patience, schedule.steps))

    @property
    def model(self) -> nn.Module:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process has no use for the first problem, which may not be one to pickle."""
        return super().__getstate__() | {"first_problem": None}

    def example(self, number: int, device: torch.device) -> Example:
        return self.family.training_example(move_data_to_device(self.batches[number], device))

    def validation_examples(self, count: int) -> list[ExampleMaker]:
        """Without held-out problems, an unseen one of training's still judges the learning rate."""
        if count and self.family.has_validation:
            return self.family.held_out("val", count)
        return [partial(self.example, _UNSEEN)]

    def prepare(self, device: torch.device) -> None:
        """Whatever is learned without gradients, before the first step."""

    def loss_at(self, batch: Batch, step: int, is_first: bool) -> tuple[Tensor, dict[str, Any]]:
        """The loss, and the scalars to log. `is_first` marks the first step of an epoch."""
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        reuse_memory()
        if self.schedule.lacks_a_rate:
            rate = self.trainer.strategy.broadcast(found_rate(self))
            self.schedule = replace(self.schedule, learning_rate=rate)
        optimiser = self.schedule.optimiser_for(self.model)
        scheduler = self.schedule.scheduler_for(optimiser)
        when: dict[str, Any] = {"interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            when = {"interval": "epoch", "monitor": SCORE}
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, **when}}

    def on_train_start(self) -> None:
        self.model.train()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                first = {self.headline: self._first_headline}
                logger.log_hyperparams(self.settings, first, self.global_step)
            else:
                logger.log_hyperparams(self.settings)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss, scalars = self.loss_at(batch, self.global_step, is_first=index == 0)
        for name, value in scalars.items():
            self.log(f"train/{name}", value, prog_bar=name in ("loss", "rejected"))
        self._leaves.note(loss, self.model)
        # Touching every parameter keeps DDP in step when a guard or a short unroll left some out.
        loss = loss + 0 * sum(p.sum().real for p in self.model.parameters())
        # NaN gradients reach every process, which makes them all skip the same step.
        return loss if loss.isfinite() else loss * math.nan

    def validation_step(self, *_: Any) -> None:
        """Lightning's check before training is the validation at step 0, and so is logged too."""
        if self.trainer.sanity_checking and self.global_step:
            return
        loggers = self.loggers if self.trainer.is_global_zero else []
        boards = (one.experiment for one in loggers if isinstance(one, TensorBoardLogger))
        scalars = self.validation.scalars(self, board := next(boards, None), not self.loggers)
        self.scores.append(scalars[SCORE])
        self._first_headline = scalars[self.headline]
        for name, value in scalars.items():
            self.log(name, value, prog_bar=name == self.headline, logger=False, batch_size=1)
        for logger in loggers:
            logger.log_metrics(scalars, self.global_step)
            logger.save()
        if board is not None:
            board.flush()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        size = get_total_norm(p.grad for p in self.parameters() if p.grad is not None)
        self._bad_steps = 0 if size.isfinite() else self._bad_steps + 1
        self.log_dict({"train/gradient_norm": size, "train/skipped": float(self._bad_steps > 0)})
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"])
        self._idle_steps = self._idle_steps + 1 if size == 0 else 0
        if self._idle_steps == min(self.schedule.patience, self.schedule.steps):
            warnings.warn(
                f"No gradient has reached the solver's weights in {self._idle_steps} steps, so it "
                "is not learning. Check that its network's output depends on them, and is not "
                "detached or passed through NumPy.",
                stacklevel=1,
            )
        if self._bad_steps:
            optimizer.zero_grad()  # Adam passes over parameters without a gradient
            log.warning("Step %d has a non-finite loss or gradient: skipped.", self.global_step)
        if self._bad_steps >= self.schedule.patience:
            raise TrainingError(
                f"Training stopped after {self._bad_steps} non-finite steps in a row. The last "
                "good checkpoint is kept. Try a lower learning rate, or a bounded solver."
            )

    def on_train_end(self) -> None:
        if self.scores[1:] and self.trainer.is_global_zero and self.global_step >= FEWEST_STEPS:
            last = min(self.scores[1:]) if self.keeps_best else self.scores[-1]
            if complaint := self.validation.complaint(self.scores[0], last):
                warnings.warn(f"Training gained little: {complaint}", stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(bad_steps=self._bad_steps, settings=self.settings, scores=self.scores)
        checkpoint["learning_rate"] = self.schedule.learning_rate

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._bad_steps, self.scores = checkpoint["bad_steps"], checkpoint["scores"]
        if self.schedule.lacks_a_rate:
            rate = checkpoint.get("learning_rate", USUAL_RATE)
            self.schedule = replace(self.schedule, learning_rate=rate)
        # Lightning's own way back into an epoch repeats or skips validations and hooks, by where
        # the run was cut off. So a new epoch begins here, and only the counts are taken over.
        del checkpoint["loops"]
        loop: Any = self.trainer.fit_loop
        step = checkpoint["global_step"]
        loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
        loop.epoch_loop._batches_that_stepped = step
        loop.epoch_progress.current.processed = checkpoint["epoch"]
