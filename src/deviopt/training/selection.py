"""Validate from step 0 on, keep the best weights, and say if training gained little."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from deviopt.devices import seeded
from deviopt.io.images.pictures import auto_window, picture
from deviopt.problems.family import Example, ExampleMaker, Window
from deviopt.training.base import SCORE
from deviopt.training.rates import FEWEST_STEPS

_DIFFERENCE_SHARE = 0.1  # of the window, from mid grey to white


class Selection(Callback):
    """A subclass measures the model. Its `SCORE` is the lower the better.

    With `keeps_best`, training ends with the weights that scored lowest after the first step.
    """

    def __init__(self, examples: Sequence[ExampleMaker | Tensor], window: Window | None) -> None:
        self.examples, self.window, self.keeps_best = examples, window, False
        self._made: list[Example] = []
        self._kept: dict[str, Any] = {}

    def measure(self, module: Any, board: Any, is_brief: bool) -> dict[str, float]:
        """The scalars by their tags. It draws on TensorBoard's `board`, if there is one."""
        raise NotImplementedError

    def complaint(self, first: float, last: float) -> str | None:
        """What to say if the score has fallen too little."""
        raise NotImplementedError

    def score(self, module: Any) -> float:
        return self._measured(module, None, is_brief=True)[SCORE]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step == 0:
            self._kept = {"first": self._validate(trainer, module)}

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        """By the step count, since Lightning's epochs may slip when a run resumes."""
        period = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
        is_due = trainer.global_step % period == 0 or trainer.global_step == trainer.max_steps
        if not is_due or trainer.fit_loop._should_accumulate():
            return
        score = self._validate(trainer, module)
        if self._kept and (not self.keeps_best or score <= self._kept.get("score", math.inf)):
            self._kept |= {"score": score, "step": trainer.global_step}
            if self.keeps_best:
                weights = module.model.state_dict().items()
                self._kept["weights"] = {name: values.cpu().clone() for name, values in weights}

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        kept = self._kept
        if "weights" in kept and kept["step"] != trainer.global_step:
            module.model.load_state_dict(kept["weights"])
            if trainer.is_global_zero:
                print(f"Keeping the weights of step {kept['step']}, the best by validation.")
        complaint = kept and self.complaint(kept["first"], kept.get("score", math.inf))
        if complaint and trainer.is_global_zero and trainer.global_step >= FEWEST_STEPS:
            warnings.warn(f"Training gained little: {complaint}", stacklevel=1)

    def state_dict(self) -> dict[str, Any]:
        return self._kept

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._kept = state

    def show(self, board: Any, step: int, name: str, x: Tensor, less: Tensor | None = None) -> None:
        """The first sample of the first problem, or its difference from another image."""
        first = self._made[0]
        x = (x if less is None else x - less.to(x.device)).reshape(-1, *first.problem.shape)[0]
        low, high = window = self.window = self.window or first.window or auto_window(x)
        if less is not None:
            reach = _DIFFERENCE_SHARE * (high - low)
            window = 0 if x.is_complex() else -reach, reach
        board.add_image(f"val/{name}", picture(x, window)[None], step)

    def _validate(self, trainer: Trainer, module: Any) -> float:
        loggers = trainer.loggers if trainer.is_global_zero else []
        board = next(
            (one.experiment for one in loggers if isinstance(one, TensorBoardLogger)), None
        )
        scalars = self._measured(module, board, is_brief=not trainer.loggers)
        # From here Lightning's own callbacks and schedulers read what they monitor.
        trainer.callback_metrics.update({tag: torch.tensor(v) for tag, v in scalars.items()})
        trainer.progress_bar_metrics[module.headline] = scalars[module.headline]
        for logger in loggers:
            logger.log_metrics(scalars, trainer.global_step)
            logger.save()
        if board is not None:
            board.flush()
        return scalars[SCORE]

    def _measured(self, module: Any, board: Any, is_brief: bool) -> dict[str, float]:
        with seeded(0):  # so that validation leaves training's random numbers alone
            self._made = self._made or [self._make(module, i) for i in range(len(self.examples))]
            module.model.eval()
            scalars = self.measure(module, board, is_brief)
            module.model.train()
        return scalars | {SCORE: math.inf} if math.isnan(scalars[SCORE]) else scalars

    def _make(self, module: Any, index: int) -> Example:
        if isinstance(item := self.examples[index], Tensor):  # an image, for a `Simulation`
            example: Example = module.family.example(item.to(module.device), index)
            return example
        return item(torch.device(module.device))
