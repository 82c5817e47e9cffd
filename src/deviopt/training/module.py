"""The Lightning module that trains a solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from deviopt.errors import InputError
from deviopt.problems import Problem
from deviopt.problems.family import Batch, Example, Family
from deviopt.runtime.devices import CPU
from deviopt.solvers import LearnedSolver, Proposer, State, solve
from deviopt.training.base import Training
from deviopt.training.losses import FunctionLoss, LogRate, Loss, as_loss, needs_minimiser
from deviopt.training.rejections import Rejections
from deviopt.training.runs import Episode, RunPool
from deviopt.training.schedule import Schedule

GAP = "val/gap"
_FITTED_TO = 8  # problems, without a pool


class SolverTraining(Training):
    """Unrolls a solver on a family's problems.

    `optimum` gives F*, or the minimiser to a loss that needs that.
    """

    headline = GAP

    def __init__(
        self,
        solver: LearnedSolver[Any],
        family: Family,
        loss: Loss | Callable[..., Tensor],
        schedule: Schedule,
        optimum: Callable[[Problem], Tensor],
        settings: dict[str, Any] | None = None,
        home: torch.device = CPU,
    ) -> None:
        super().__init__(family, schedule, settings, home)
        solver.check(self.first_problem)
        solver.remember_untrained()
        self.solver, self.loss, self.optimum = solver, as_loss(loss), optimum
        self._optima: dict[int, Tensor] = {}
        self._runs: RunPool | None = None

    @property
    def model(self) -> LearnedSolver[Any]:
        return self.solver

    def prepare(self, device: torch.device) -> None:
        if (fit := _fit_of(self.solver)) is not None:
            count = min(self.schedule.pool or _FITTED_TO, self.schedule.steps)
            batches = (move_data_to_device(self.batches[i], device) for i in range(count))
            fit(self.solver, [*map(self.family.training_problem, batches)])

    def loss_at(self, batch: Batch, step: int, is_first: bool) -> tuple[Tensor, dict[str, Any]]:
        if isinstance(self.loss, LogRate) and (self._runs is None or is_first):
            self._runs = RunPool(self.loss, self.solver.trainee())
        iterations, rejections = self.schedule.iterations(step), Rejections()
        by_distance, iterates = needs_minimiser(self.loss), list[Tensor]()
        if self._runs is None:
            episode = self._episode(batch)
        else:
            random = np.random.default_rng([batch["seed"], step, 4])
            episode = self._runs.take(random, partial(self._episode, batch), iterations)

        def note(n: int, state: State) -> None:
            rejections(n, state)
            if isinstance(self.loss, FunctionLoss):
                iterates.append(state.x)

        result = solve(
            episode.problem,
            self.solver.trainee(),
            iterations,
            history=self.loss.needs_history and not by_distance,
            differentiable=True,
            recompute=self.schedule.recompute,
            resume=episode.result,
            callback=note,
        )
        if self._runs is not None:
            self._runs.put_back(episode, result)
        if isinstance(self.loss, FunctionLoss):
            example = Example(episode.problem, episode.truth)
            loss = self.loss.of(example, iterates, result.objective, episode.optimum)
        else:
            loss = self.loss(*episode.judged(result, by_distance))
        scalars = {"loss": loss.detach(), "iterations": float(iterations)}
        if rejections.rejected:
            scalars["rejected"] = rejections.share
            loss = loss + self._for_rejections(rejections, loss)
        return loss, scalars

    def _for_rejections(self, rejections: Rejections, loss: Tensor) -> Tensor:
        if isinstance(self.loss, FunctionLoss):  # its units are not known, so it lends its size
            return rejections.loss(is_logarithmic=True) * loss.detach().abs()
        return rejections.loss(getattr(self.loss, "is_logarithmic", False))

    def _episode(self, batch: Batch) -> Episode:
        seed, truth = batch["seed"], None
        if isinstance(self.loss, FunctionLoss) and self.loss.needs_truth:
            problem, truth, _ = self.family.training_example(batch)
        else:
            problem = self.family.training_problem(batch)

        def optimum() -> Tensor:
            if seed not in self._optima:
                self._optima[seed] = self.optimum(problem)
            return self._optima[seed].to(problem.y.device)

        return Episode(problem, optimum, truth=truth)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if "optimizer_states" in checkpoint:  # and not the best weights alone
            checkpoint["optima"] = self._optima

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._optima = checkpoint["optima"]


def _fit_of(solver: LearnedSolver[Any]) -> Callable[..., None] | None:
    proposer = getattr(solver, "proposer", None)
    return getattr(proposer, "fit", None) if isinstance(proposer, Proposer) else None


def require_learnable(solver: object) -> None:
    if not isinstance(solver, LearnedSolver) or not (
        _fit_of(solver) or any(p.requires_grad for p in solver.parameters())
    ):
        raise InputError(
            f"{type(solver).__name__} has nothing to learn. Choose a learned solver, or put a "
            "module with parameters under Guarded."
        )
