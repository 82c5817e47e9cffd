"""The Lightning module."""

import logging
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from deviopt.aliases import former_arguments
from deviopt.errors import InputError, require_count, require_positive
from deviopt.memory import reuse_memory
from deviopt.problems import Problem
from deviopt.problems.family import Family
from deviopt.solvers import LearnedSolver, solve
from deviopt.training.losses import LogRate, Loss, needs_minimiser
from deviopt.training.muon import Muon
from deviopt.training.rejections import Rejections
from deviopt.training.runs import Episode, RunPool

GAP = "val/gap"
log = logging.getLogger(__name__)


class TrainingError(InputError):
    """Training cannot go on."""


@dataclass(frozen=True)
class Schedule:
    """How a solver is trained.

    Args:
        unroll: The fewest and the most iterations of a step. Each step draws a number between.
        cosine_decay: Let the learning rate fall to zero over `steps`.
        recompute: Redo each iteration in the backward pass, for a fraction of the memory.
        patience: Stop after so many non-finite steps in a row.
        optimiser: "adam", or "muon", with which small networks learn in fewer steps.
    """

    steps: int = 500
    unroll: Sequence[int] = (10, 20)
    learning_rate: float = 3e-3
    cosine_decay: bool = True
    recompute: bool = True
    patience: int = 10
    seed: int = 0
    optimiser: str = "adam"

    def __post_init__(self) -> None:
        require_count("steps", self.steps)
        if self.optimiser not in ("adam", "muon"):
            raise InputError(f"optimiser must be 'adam' or 'muon', not {self.optimiser!r}.")
        require_count("patience", self.patience)
        require_count("seed", self.seed, least=0)
        require_positive("learning_rate", self.learning_rate)
        if not (isinstance(self.unroll, Sequence) and len(self.unroll) == 2):
            raise InputError(f"unroll must be [fewest, most], but is {self.unroll}.")
        require_count("unroll[1]", self.unroll[1], least=require_count("unroll[0]", self.unroll[0]))

    def iterations(self, step: int) -> int:
        """The unroll length. It depends on the step alone, so all processes agree on it."""
        random = np.random.default_rng([self.seed, step, 3])
        return int(random.integers(self.unroll[0], self.unroll[1] + 1))

    def rate(self, step: int) -> float:
        """The learning rate."""
        decay = (1 + math.cos(math.pi * step / self.steps)) / 2 if self.cosine_decay else 1
        return self.learning_rate * decay


class SolverTraining(LightningModule):
    """Unrolls a solver on a family's problems.

    `optimum` gives F*, or the minimiser to a loss that needs that. `settings` describe the run in
    plain values, for TensorBoard and the checkpoints.
    """

    @former_arguments(simulation="family")
    def __init__(
        self,
        solver: LearnedSolver[Any],
        family: Family,
        loss: Loss,
        schedule: Schedule,
        optimum: Callable[[Problem], Tensor],
        settings: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.solver, self.family, self.loss = solver, family, loss
        self.schedule, self.optimum, self.settings = schedule, optimum, settings or {}
        self._optima: dict[int, Tensor] = {}
        self._bad_steps = self._idle_steps = 0
        self._runs: RunPool | None = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.schedule.optimiser == "muon":
            return Muon(self.solver, self.schedule.learning_rate)
        return torch.optim.Adam(self.solver.parameters(), self.schedule.learning_rate)

    def on_train_start(self) -> None:
        reuse_memory()
        self.solver.train()
        if isinstance(self.logger, TensorBoardLogger):
            self.logger.log_hyperparams(self.settings, {GAP: math.nan}, self.global_step)

    def training_step(self, batch: dict[str, Any], _: int) -> Tensor:
        if isinstance(self.loss, LogRate) and (self._runs is None or self._is_first_of_its_epoch()):
            self._runs = RunPool(self.loss, self.solver)
        iterations, rejections = self.schedule.iterations(self.global_step), Rejections()
        by_distance = needs_minimiser(self.loss)
        if self._runs is None:
            episode = self._episode(batch)
        else:
            random = np.random.default_rng([batch["seed"], self.global_step, 4])
            episode = self._runs.take(random, partial(self._episode, batch), iterations)
        result = solve(
            episode.problem,
            self.solver,
            iterations,
            history=self.loss.needs_history and not by_distance,
            differentiable=True,
            recompute=self.schedule.recompute,
            resume=episode.result,
            callback=rejections,
        )
        if self._runs is not None:
            self._runs.put_back(episode, result)
        loss = self.loss(*episode.judged(result, by_distance))
        self.log("train/loss", loss.detach(), prog_bar=True)
        self.log("train/iterations", float(iterations))
        if rejections.rejected:
            self.log("train/rejected", rejections.share, prog_bar=True)
            loss = loss + rejections.loss(getattr(self.loss, "is_logarithmic", False))
        # Touching every parameter keeps DDP in step when a guard or a short unroll left some out.
        loss = loss + 0 * sum(p.sum().real for p in self.solver.parameters())
        # NaN gradients reach every process, which makes them all skip the same step.
        return loss if loss.isfinite() else loss * math.nan

    def _episode(self, batch: dict[str, Any]) -> Episode:
        seed, problem = batch["seed"], self.family.training_problem(batch)

        def optimum() -> Tensor:
            if seed not in self._optima:
                self._optima[seed] = self.optimum(problem)
            return self._optima[seed].to(problem.y.device)

        return Episode(problem, optimum)

    def _is_first_of_its_epoch(self) -> bool:
        """By the step count, since Lightning's count of epochs may slip when a run resumes."""
        batches = self.global_step * self.trainer.accumulate_grad_batches
        return batches % self.trainer.num_training_batches == 0

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:
            group["lr"] = self.schedule.rate(self.global_step)
        size = torch.nn.utils.get_total_norm(
            p.grad for p in self.parameters() if p.grad is not None
        )
        self._bad_steps = 0 if size.isfinite() else self._bad_steps + 1
        self.log_dict({"train/gradient_norm": size, "train/skipped": float(self._bad_steps > 0)})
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
        checkpoint.update(bad_steps=self._bad_steps, optima=self._optima, settings=self.settings)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._bad_steps, self._optima = checkpoint["bad_steps"], checkpoint["optima"]
