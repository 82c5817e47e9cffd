"""One training run, as `deviopt.train` and `deviopt train` both make it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device, rank_zero_only
from torch import Tensor

from deviopt.errors import InputError
from deviopt.problems import Problem
from deviopt.problems.family import ExampleMaker
from deviopt.solvers import LearnedSolver, Proposer, Solver, save_solver
from deviopt.solvers.choice import fitting
from deviopt.training.base import Training
from deviopt.training.base_harness import BaseHarness
from deviopt.training.losses import Loss
from deviopt.training.module import SolverTraining
from deviopt.training.selection import Selection
from deviopt.training.validation import Validation

SOLVER = "solver.pt"
_FITTED_TO = 8  # problems, without a pool


@dataclass(frozen=True, kw_only=True)
class Harness(BaseHarness):
    """Trains `solver` in place.

    Args:
        optimum: Gives F*, or x*, to a loss that asks for it. `minimiser` gives x* to validation.
        baselines: Those that fit are validated beside the solver.
    """

    solver: LearnedSolver[Any]
    loss: Loss | Callable[..., Tensor]
    optimum: Callable[[Problem], Tensor]
    minimiser: Callable[[Problem], Tensor] | None = None
    validation_iterations: int = 10
    baselines: Mapping[str, Solver[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_learnable(self.solver)
        self.solver.check(self.first_problem)
        self.solver.remember_untrained()

    def run(self, on_start: Callable[[], None] = lambda: None, overwrite: bool = True) -> bool:
        if (fit := _fit_of(self.solver)) is not None:
            count = min(self.pool or _FITTED_TO, self.schedule.steps)
            batches = (move_data_to_device(self.batches[i], self.place) for i in range(count))
            fit(self.solver, [*map(self.family.training_problem, batches)])
        if any(p.requires_grad for p in self.solver.parameters()):
            return super().run(on_start, overwrite)
        if is_main := not getattr(rank_zero_only, "rank", 0):
            on_start()
        self.finish(self.record, self.folder if is_main else None, overwrite)
        return is_main

    def module(self) -> Training:
        return SolverTraining(
            self.solver, self.family, self.loss, self.schedule, self.optimum, self.settings
        )

    def validation(self, examples: list[ExampleMaker]) -> Selection:
        baselines = fitting(self.baselines, self.first_problem)
        return Validation(examples, baselines, None, self.validation_iterations, self.minimiser)

    def finish(self, record: dict[str, Any], folder: Path | None, overwrite: bool) -> None:
        scale = torch.as_tensor(self.first_problem.operator.unscaled()[0], dtype=torch.float64)
        horizon = max(self.schedule.unroll[1], getattr(self.loss, "longest", 0))
        self.solver.eval().trained_for = record | {
            "horizon": horizon,
            "operator_scale": scale.item(),
        }
        if folder is not None:
            save_solver(self.solver, folder / SOLVER, overwrite=overwrite)


def _fit_of(solver: LearnedSolver[Any]) -> Callable[..., None] | None:
    proposer = getattr(solver, "proposer", None)
    return getattr(proposer, "fit", None) if isinstance(proposer, Proposer) else None


def require_learnable(solver: object) -> None:
    """Refuse a solver that training could not change."""
    if not isinstance(solver, LearnedSolver) or not (
        _fit_of(solver) or any(p.requires_grad for p in solver.parameters())
    ):
        raise InputError(
            f"{type(solver).__name__} has nothing to learn. Choose a learned solver, or put a "
            "module with parameters under Guarded."
        )
