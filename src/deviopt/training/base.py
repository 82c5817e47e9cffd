"""The part of the Lightning module that is the same for a solver and for a prior."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from deviopt.errors import InputError
from deviopt.memory import reuse_memory
from deviopt.problems.family import Batch, Family
from deviopt.training.leaves import LeafWatch
from deviopt.training.schedule import USUAL_RATE, Schedule

SCORE = "val/score"
log = logging.getLogger(__name__)


class TrainingError(InputError):
    """Training cannot go on."""


class Training(LightningModule):
    """`settings` describe the run in plain values, for the loggers and the checkpoints."""

    headline: str
    """The tag that TensorBoard lists beside the settings."""

    def __init__(self, family: Family, schedule: Schedule, settings: dict[str, Any] | None) -> None:
        super().__init__()
        self.family, self.schedule, self.settings = family, schedule, settings or {}
        self.find_rate: Callable[[Training], float] = lambda _: USUAL_RATE
        self._bad_steps = self._idle_steps = 0
        self._leaves = LeafWatch(min(schedule.patience, schedule.steps))

    @property
    def model(self) -> nn.Module:
        """What is trained."""
        raise NotImplementedError

    def loss_at(self, batch: Batch, step: int, is_first: bool) -> tuple[Tensor, dict[str, Any]]:
        """The loss, and the scalars to log. `is_first` marks the first step of an epoch."""
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        reuse_memory()
        if self.schedule.lacks_a_rate:
            rate = self.trainer.strategy.broadcast(self.find_rate(self))
            self.schedule = replace(self.schedule, learning_rate=rate)
        optimiser = self.schedule.optimiser_for(self.model)
        self._first_rates = [group["lr"] for group in optimiser.param_groups]
        if (scheduler := self.schedule.scheduler_for(optimiser)) is None:
            return optimiser
        when: dict[str, Any] = {"interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            when = {"interval": "epoch", "monitor": SCORE}
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, **when}}

    def on_train_start(self) -> None:
        self.model.train()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                first = {self.headline: self.trainer.callback_metrics.get(self.headline, math.nan)}
                logger.log_hyperparams(self.settings, first, self.global_step)
            else:
                logger.log_hyperparams(self.settings)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        # By the step count, since Lightning's count of epochs may slip when a run resumes.
        batches = self.global_step * self.trainer.accumulate_grad_batches
        is_first = batches % self.trainer.num_training_batches == 0
        loss, scalars = self.loss_at(batch, self.global_step, is_first)
        for name, value in scalars.items():
            self.log(f"train/{name}", value, prog_bar=name in ("loss", "rejected"))
        self._leaves.note(loss, self.model)
        # Touching every parameter keeps DDP in step when a guard or a short unroll left some out.
        loss = loss + 0 * sum(p.sum().real for p in self.model.parameters())
        # NaN gradients reach every process, which makes them all skip the same step.
        return loss if loss.isfinite() else loss * math.nan

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.schedule.scheduler is None:
            for group, first in zip(optimizer.param_groups, self._first_rates, strict=True):
                group["lr"] = first * self.schedule.decay(self.global_step)
        size = torch.nn.utils.get_total_norm(
            p.grad for p in self.parameters() if p.grad is not None
        )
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

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        rate = self.schedule.learning_rate
        checkpoint.update(bad_steps=self._bad_steps, settings=self.settings, learning_rate=rate)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._bad_steps = checkpoint["bad_steps"]
        if self.schedule.lacks_a_rate:
            rate = checkpoint.get("learning_rate", USUAL_RATE)
            self.schedule = replace(self.schedule, learning_rate=rate)
